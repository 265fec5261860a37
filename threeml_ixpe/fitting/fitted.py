"""A finished 3ML fit of any kind, and the spread of quantities derived from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from astromodels import Model, Parameter
from astromodels.core.tree import Node
from threeML import BayesianAnalysis, JointLikelihood
from threeML.analysis_results import BayesianResults, MLEResults

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.components import has_polarization_links
from threeml_ixpe.likelihood.derivatives.stencil import make_stencil
from threeml_ixpe.model.view import ModelView, none_replaced
from threeml_ixpe.plugin.access import (
    check_took_part,
    likelihood_of,
    live_plugins,
    warn_of_absent_plugins,
)
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.plugin.own_parameters import views_in
from threeml_ixpe.private_api import (
    set_internal_value,
    stored_model,
    stored_values,
    values_restored,
)
from threeml_ixpe.typing import Array

#: A 3ML analysis: a model with its plugins, and its results once it has been run.
AnalysisLike: TypeAlias = JointLikelihood | BayesianAnalysis

_MOST_SAMPLES = 20_000
_STEP_IN_SIGMA = 1e-3


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model at its best fit, with either a covariance or posterior samples.

    Attributes
    ----------
    parameters : list
        The free ones, in the order of the rows of `covariance` or `samples`.
    covariance : ndarray or None
        Of the minimizer's own values, which for some parameters are logarithms.
    samples : ndarray of shape (parameters, samples), or None
    plugins : list of IXPELike
        Empty for a bare results object.
    viewer : str or None
        The plugin as which the model is seen, within `seen_by`.
    """

    model: Model
    parameters: Sequence[Parameter]
    covariance: Array | None
    samples: Array | None
    plugins: Sequence[IXPELike]
    viewer: str | None = None

    @cached_property
    def views(self) -> dict[str, ModelView]:
        """By plugin name."""
        views = {own.name: likelihood_of(own).view.within(self.model) for own in self.plugins}
        views = views or views_in(self.model)
        return views if self.viewer is None else {self.viewer: views[self.viewer]}

    def is_shared(self, *nodes: Node) -> bool:
        """Whether the nodes are the same for all plugins that count."""
        pairs = (pair for view in self.views.values() for pair in view.pairs)
        return self.viewer is not None or none_replaced(pairs, nodes)

    @contextmanager
    def seen_by(self, plugin: str) -> Iterator["Fitted"]:
        """The fit with that plugin's own values in the model."""
        plugins = [own for own in self.plugins if own.name == plugin]
        with self.views[plugin].applied():
            yield replace(self, plugins=plugins, viewer=plugin)

    def _as_seen(self, function: Callable[[], Array]) -> Array:
        with nullcontext() if self.viewer is None else self.views[self.viewer].applied():
            return function()

    def free_in(self, *nodes: Node) -> list[int]:
        """The indices of the free parameters on which the nodes depend, for any plugin."""
        views = [view for view in self.views.values() if view.pairs]
        views += [ModelView()] * (self.viewer is None or not views)
        used = {id(parameter) for view in views for parameter in view.inputs(nodes)}
        return [index for index, parameter in enumerate(self.parameters) if id(parameter) in used]

    def as_gaussian(self) -> "Fitted":
        """With a covariance, which for a posterior is that of its samples."""
        if self.samples is None:
            return self
        pairs = zip(self.parameters, self.samples, strict=True)
        values = [
            p.transformation.forward(row) if p.has_transformation() else row for p, row in pairs
        ]
        return replace(self, covariance=np.atleast_2d(np.cov(values)), samples=None)

    def slopes(self, function: Callable[[], Array], indices: list[int]) -> Array:
        """The derivatives of the function's values by some parameters; (parameters, values)."""
        assert self.covariance is not None
        steps = _STEP_IN_SIGMA * np.sqrt(np.diag(self.covariance)[indices])
        stencil = make_stencil([self.parameters[i] for i in indices], steps)
        return stencil.jacobian(partial(self._as_seen, function))

    def propagated(self, function: Callable[[], Array], indices: list[int]) -> Array:
        """The covariance of the function's values, to first order."""
        assert self.covariance is not None
        slopes = self.slopes(function, indices)
        return slopes.T @ self.covariance[np.ix_(indices, indices)] @ slopes

    def sampled(
        self, function: Callable[[], Array], indices: list[int], most: int = _MOST_SAMPLES
    ) -> Array:
        """The function's values over the posterior, shape (values, samples)."""
        assert self.samples is not None
        parameters, values = [self.parameters[index] for index in indices], []
        total = self.samples.shape[1]
        picked = np.linspace(0, total - 1, min(total, most)).astype(int)
        with values_restored(parameters):
            for sample in self.samples[indices][:, picked].T:
                for parameter, value in zip(parameters, sample, strict=True):
                    if parameter.has_transformation():
                        value = parameter.transformation.forward(value)
                    set_internal_value(parameter, float(value))
                values.append(self._as_seen(function))
        return np.transpose(values)


def covariance_was_forced(analysis: AnalysisLike | MLEResults | BayesianResults) -> bool:
    """Whether Minuit stopped short of a minimum and patched its covariance, which 3ML ignores."""
    minuit = getattr(getattr(analysis, "minimizer", None), "minuit", None)
    state = None if minuit is None else minuit.fmin
    return state is not None and bool(state.has_made_posdef_covar)


def _results_of(
    analysis: AnalysisLike | MLEResults | BayesianResults,
) -> MLEResults | BayesianResults:
    if isinstance(analysis, MLEResults | BayesianResults):
        return analysis
    if not hasattr(analysis, "data_list"):
        raise IXPEError(
            "Pass a JointLikelihood, a BayesianAnalysis or one 3ML results object; got "
            f"{type(analysis).__name__}."
        )
    # A BayesianAnalysis with no sampler yet raises AttributeError here.
    results = getattr(analysis, "results", None)
    if results is None:
        raise IXPEError("The analysis has no results yet. Call its fit() or sample() first.")
    return results


def _samples_match(results: MLEResults | BayesianResults) -> bool:
    """Whether each parameter's samples lie around its own best value, and not another's."""
    samples, values = results.samples, stored_values(results)
    if samples.shape[1] < 50:
        return True
    slack = np.ptp(samples, axis=1) + 1e-9 * np.abs(values)
    return bool((np.abs(np.median(samples, axis=1) - values) <= slack).all())


def _posterior_samples(results: BayesianResults) -> Array:
    """Those with a finite probability. A walker that never had one has sampled nothing."""
    samples = np.asarray(results.samples, float)
    if results.log_probability is None or np.shape(results.log_probability) != samples.shape[1:]:
        return samples
    is_valid = np.isfinite(results.log_probability)
    if is_valid.mean() < 0.5:
        raise IXPEError(
            f"{1 - is_valid.mean():.0%} of this chain's samples have no finite probability, so it "
            "is no posterior. That happens to 3ML's samplers under parallel_computation(): use "
            "threeml_ixpe.sample_on_cluster. Otherwise start the chain inside its priors."
        )
    if not is_valid.all():
        warn(
            f"{np.sum(~is_valid)} of this chain's samples have no finite probability, and are left "
            "out. Start the chain inside its priors, or give it a longer burn-in."
        )
    return samples[:, is_valid]


@contextmanager
def fitted(analysis: AnalysisLike | MLEResults | BayesianResults) -> Iterator[Fitted]:
    """The fit in an analysis or a results object. Its parameters are put back afterwards."""
    results = _results_of(analysis)
    model = stored = stored_model(results)
    paths, plugins = list(stored.free_parameters), []
    is_sampled = results.analysis_type == "Bayesian"
    if analysis is not results:
        check_took_part(analysis)
        warn_of_absent_plugins(analysis, stored)
        plugins = live_plugins(analysis)
        # The stored clone may list its parameters in another order than the fit did.
        if is_sampled:
            paths = list(analysis.samples)
        elif analysis.minimizer is not None:
            paths = list(analysis.minimizer.parameters)
        live = analysis.likelihood_model
        # The clone will not do if it lost a link, or regained a transformation that was removed.
        if has_polarization_links(live) or any(
            live[path].has_transformation() != stored[path].has_transformation()
            for path in paths
            if path in live and path in stored
        ):
            model = live
    if len(paths) != len(results.samples) or not all(path in model for path in paths):
        raise IXPEError(
            "These results have lost some of the fit's parameters, as happens to a link on a "
            "polarization or a position. Pass the JointLikelihood or BayesianAnalysis itself."
        )
    if analysis is results and not _samples_match(results):
        raise IXPEError(
            "These results list their parameters in another order than their errors, as happens "
            "when a source is added after the analysis is made. Make the analysis anew and refit."
        )
    parameters = [model[path] for path in paths]
    with values_restored(parameters):
        for path, parameter in zip(paths, parameters, strict=True):
            if model is not stored and path in stored:
                parameter.value = stored[path].value
        if is_sampled:
            yield Fitted(model, parameters, None, _posterior_samples(results), plugins)
        else:
            yield Fitted(model, parameters, np.asarray(results.covariance_matrix), None, plugins)
