"""`sample_on_cluster`: emcee on ipyparallel engines.

3ML hands its engines a weak reference to the posterior, which is dead there. Here each engine is
sent the model and the plugins once, keeps them, and then receives only parameter values.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from threeML import BayesianAnalysis, threeML_config
from threeML.bayesian.emcee_sampler import EmceeSampler

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.private_api import set_sampler
from threeml_ixpe.typing import Array

# On an engine: the posteriors of the chains that are running, by their keys.
_RESIDENT: dict[str, Callable[[Array], float]] = {}


def _keep(key: str, posterior: Callable[[Array], float]) -> None:
    _RESIDENT[key] = posterior


def _forget(key: str) -> None:
    _RESIDENT.pop(key, None)


def _posterior(key: str, values: Array) -> float:
    return float(_RESIDENT[key](values))


# The engines of the chains that are running. A sampler that held its own could not be sent to them.
_ENGINES: dict[str, Any] = {}


class _ClusterEmcee(EmceeSampler):
    def __init__(self, bayes: BayesianAnalysis) -> None:
        super().__init__(bayes.likelihood_model, bayes.data_list)
        self.key, self._model = uuid.uuid4().hex, bayes.likelihood_model

    def get_posterior_proxy(self) -> Callable[[Array], float]:
        """Send the posterior to the engines, and check that it gives there what it gives here."""
        if self.key not in _ENGINES:
            return self.get_posterior
        engines, posterior = _ENGINES[self.key], partial(_posterior, self.key)
        values = np.array([parameter.value for parameter in self._model.free_parameters.values()])
        if not np.isfinite(here := self.get_posterior(values)):
            raise IXPEError(
                "The model's values lie outside its priors. Start the chain inside them."
            )
        engines.apply_sync(_keep, self.key, self.get_posterior)
        there = engines.apply_sync(_posterior, self.key, values)
        if not np.allclose(there, here, 1e-9, 1e-3):
            raise IXPEError(
                f"The log-probability is {here:.3f} here, but {there} on the engines. Give them "
                "the same versions of all packages, and the same template files."
            )
        return posterior


@contextmanager
def _engines(profile: str | None) -> Iterator[Any]:
    """As 3ML's `parallel_computation`, but undone after an error too."""
    from threeML.parallel.parallel_client import ParallelClient

    config = threeML_config.parallel
    before = config.use_parallel, config.profile_name
    try:
        config.use_parallel, config.profile_name = True, profile or config.profile_name
        try:
            client = ParallelClient()
            engines = client[:]
        except Exception as error:  # ipyparallel has many kinds, or may not be installed.
            raise IXPEError(
                f"No engines answer for the profile {config.profile_name!r} ({error}). Install "
                "ipyparallel, and start a cluster, for example with `ipcluster start -n 8`."
            ) from error
        with client:
            yield engines
    finally:
        config.use_parallel, config.profile_name = before


def sample_on_cluster(
    bayes: BayesianAnalysis,
    n_iterations: int,
    *,
    n_burn_in: int | None = None,
    n_walkers: int | None = None,
    seed: int | None = None,
    profile: str | None = None,
) -> BayesianAnalysis:
    """Run emcee on the engines of an ipyparallel cluster that is already running.

    Use this in place of ``bayes.sample()`` under ``parallel_computation()``, where every
    log-probability comes back as -inf. It pays when one evaluation takes over about 5 ms.

    Parameters
    ----------
    bayes : BayesianAnalysis
        It is left as its own ``sample()`` leaves it. The walkers start around its model's values.
    n_iterations, n_burn_in, n_walkers, seed : int
        As for 3ML's emcee. By default there are three walkers for each free parameter.
    profile : str, optional
        The cluster's IPython profile; by default the one in 3ML's configuration.

    Returns
    -------
    BayesianAnalysis
        The same one.

    Examples
    --------
    >>> sample_on_cluster(bayes, 1000, n_burn_in=500, profile="job_17")  # doctest: +SKIP
    """
    if not isinstance(bayes, BayesianAnalysis):
        raise IXPEError(f"sample_on_cluster takes a BayesianAnalysis; got {type(bayes).__name__}.")
    n_free = len(bayes.likelihood_model.free_parameters)
    if n_walkers is not None and n_walkers < 2 * n_free:
        raise IXPEError(f"emcee needs at least {2 * n_free} walkers for {n_free} free parameters.")
    sampler = _ClusterEmcee(bayes)
    sampler.setup(n_iterations, n_burn_in, n_walkers or max(3 * n_free, 20), seed)
    with _engines(profile) as engines:
        _ENGINES[sampler.key] = engines
        try:
            sampler.sample(quiet=True)
        finally:
            _ENGINES.pop(sampler.key).apply(_forget, sampler.key).wait(10)
    set_sampler(bayes, sampler)
    return bayes
