"""A second look at a finished fit: is it the highest maximum, and are its errors right?"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from astromodels import Model
from threeML import JointLikelihood

from threeml_ixpe.fitting.components import short_name
from threeml_ixpe.fitting.fitted import AnalysisLike, Fitted
from threeml_ixpe.fitting.newton.climbing import Maximum, climb, covariance_at
from threeml_ixpe.fitting.newton.minimizer import NewtonMinimizer, is_plain_sum
from threeml_ixpe.fitting.newton.objective import Objective, parts_of
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.fitting.search.maxima import Search
from threeml_ixpe.fitting.search.polarizations import PolarizationSearch
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import to_internal, values_restored
from threeml_ixpe.typing import Array

_MOST_NAMED = 3

# ln L may differ by this much from the fit's, through the weights' precision.
_SAME_LIKELIHOOD = 0.05
_TOLERANCE, _SHORTFALL = 1e-3, 0.25


@dataclass(frozen=True)
class Rival:
    """Another maximum: how much lower its ln L is, and its values by path.

    `differing` names the sources' parameters that are more than their error away, farthest first.
    """

    delta_log_like: float
    values: Mapping[str, float]
    differing: tuple[str, ...]

    def __str__(self) -> str:
        named = [
            f"{short_name(path)} = {self.values[path]:.4g}" for path in self.differing[:_MOST_NAMED]
        ]
        side = "lower" if self.delta_log_like >= 0 else "higher"
        return f"{abs(self.delta_log_like):.1f} {side} in ln L, at {', '.join(named)}"


def rivals_of(
    objective: Objective, model: Model, maxima: Sequence[Maximum], covariance: Array
) -> tuple[Rival, ...]:
    """Those of the maxima after the first that its errors do not cover."""
    of_sources, rivals = set(map(id, objective.measured_in(*sky_sources(model)))), []
    errors = np.sqrt(np.diag(covariance))
    paths = [parameter.path for parameter in objective.parameters]
    is_shown = np.array([id(parameter) in of_sources for parameter in objective.parameters])
    kept = [maximum.values for maximum in maxima[:1]]
    for maximum in maxima[1:]:
        delta = maxima[0].log_like - maximum.log_like
        distances = np.abs(maximum.values - kept) / errors * is_shown
        # On the best maximum's own slope, a point is sqrt(2 delta) errors away at most.
        is_apart = distances[0].max() > max(1.5 * np.sqrt(2 * abs(delta)), 1)
        if delta < RIVAL_WINDOW and is_apart and (distances.max(axis=1) > 1).all():
            kept.append(maximum.values)
            with values_restored(objective.parameters):
                objective.move_to(maximum.values)
                values = {
                    parameter.path: float(parameter.value) for parameter in objective.parameters
                }
            differing = tuple(paths[i] for i in np.argsort(-distances[0]) if distances[0, i] > 1)
            rivals.append(Rival(delta, values, differing))
    return tuple(rivals)


def rivals_text(rivals: Sequence[Rival]) -> str:
    """A sentence for a warning or a note."""
    if len(rivals) == 1:
        return f"Another maximum fits nearly as well: {rivals[0]}. The errors do not cover it."
    return (
        f"{len(rivals)} other maxima fit nearly as well; the best is {rivals[0]}. The errors do "
        "not cover them."
    )


@dataclass(frozen=True, eq=False)
class Review:
    """The analysis' own model, and the maximum of ln L nearest to its fit.

    Attributes
    ----------
    values, covariance : ndarray
        At that maximum, for the parameters of `objective`, which are in the order of `Fitted`'s.
    shortfall : float
        How much higher than the fit's the highest ln L is that could be found.
    polarizations : dict
        By component, for those that are more than a constant q and u.
    """

    model: Model
    objective: Objective
    values: Array
    covariance: Array
    shortfall: float
    rivals: tuple[Rival, ...] = ()
    polarizations: dict[str, PolarizationSearch] = field(default_factory=dict)

    @property
    def is_highest(self) -> bool:
        """Whether the fit is at the highest maximum, as nearly as matters."""
        return self.shortfall <= _SHORTFALL

    @contextmanager
    def at_maximum(self) -> Iterator[None]:
        """Move the model there, and put it back afterwards."""
        with values_restored(self.objective.parameters):
            self.objective.move_to(self.values)
            yield


def _objective_of(analysis: AnalysisLike, fit: Fitted) -> Objective | None:
    """None if the likelihood that was fitted is no longer at hand."""
    model = analysis.likelihood_model
    others = [member for member in analysis.data_list.values() if not isinstance(member, IXPELike)]
    if any(getattr(plugin, "likelihood_model", model) is not model for plugin in others):
        return None
    if isinstance(analysis, JointLikelihood):
        if analysis.minimizer is None or not is_plain_sum(analysis):
            return None
        parameters = list(analysis.minimizer.parameters.values())
    elif all(path in model for path in analysis.samples):
        parameters = [model[path] for path in analysis.samples]
    else:
        return None
    return Objective(parameters, parts_of([*fit.plugins, *others]))


def review_fit(analysis: AnalysisLike, fit: Fitted) -> Review | None:
    """None if there are no events, or if the model or the plugins have changed since the fit."""
    objective = _objective_of(analysis, fit) if fit.plugins else None
    if objective is None:
        return None
    with values_restored(objective.parameters):
        pairs = zip(objective.parameters, fit.parameters, strict=True)
        best = np.array([to_internal(own, stored.value) for own, stored in pairs])
        if fit.samples is not None:
            objective.move_to(best)
            return _review(analysis.likelihood_model, objective, analysis.results, None)
        best = analysis.minimizer.fit_results["value"].to_numpy()
        log_like = objective.log_like(best)
        if not abs(log_like + analysis.current_minimum) < _SAME_LIKELIHOOD:
            return None
        return _review(analysis.likelihood_model, objective, analysis.minimizer, log_like)


def _review(model: Model, objective: Objective, owner: object, log_like: float | None) -> Review:
    """`owner` is the minimizer, or a chain's results; a chain has no `log_like` to fall short."""
    if isinstance(owner, NewtonMinimizer) and log_like is not None:
        own, covariance = Maximum(log_like, objective.values()), owner.covariance
    else:
        climbed = climb(objective, _TOLERANCE)
        own, covariance = (
            Maximum(climbed.log_like, climbed.values),
            covariance_at(objective, climbed),
        )
    search = Search(objective, model)
    found = owner.maxima if isinstance(owner, NewtonMinimizer) else None
    if found is None and search.is_needed:
        search.from_here()
    maxima = [own, *(search.maxima if found is None else found)]
    shortfall = max(maximum.log_like for maximum in maxima) - (
        own.log_like if log_like is None else log_like
    )
    objective.move_to(own.values)
    polarizations = {polarization.name: polarization for polarization in search.polarizations}
    for polarization in polarizations.values():
        polarization.make_conventional()
    # The search's maxima are in the conventional form, and must not pass for rivals of their equal.
    maxima[0] = Maximum(own.log_like, objective.values())
    rivals = rivals_of(objective, model, maxima, covariance)
    return Review(model, objective, own.values, covariance, shortfall, rivals, polarizations)
