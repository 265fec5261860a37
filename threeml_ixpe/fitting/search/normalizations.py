"""Start values for the normalizations, from the number of events."""

from collections.abc import Sequence

import numpy as np
from astromodels import Model, Parameter

from threeml_ixpe.fitting.components import normalizations
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import set_internal_value, to_internal, values_restored
from threeml_ixpe.typing import Array

# A component that starts with fewer counts than this has too little slope to grow.
_LEAST_COUNTS = 10.0
_LEAST_SKY_SHARE = 0.05


def set_value(parameter: Parameter, value: float) -> None:
    """Set it past its bounds, to which a climb brings it back."""
    set_internal_value(parameter, to_internal(parameter, value))


def _sky_and_background(objective: Objective) -> tuple[float, float]:
    sky = total = 0.0
    for likelihood in objective.likelihoods:
        sky += likelihood.source_counts()
        total += float(likelihood.terms.expected_in_bins().sum())
    return sky, total - sky


def _counts_per_unit(objective: Objective, norm: Parameter, sky: float) -> float:
    """The probe grows until its counts show beside those of the other components."""
    value = float(norm.value)
    with values_restored([norm]):
        for step in (value or 1e-30) * 1e8 ** np.arange(6):
            set_value(norm, value + step)
            if (more := _sky_and_background(objective)[0] - sky) > 1e-8 * abs(sky):
                return more / step
    return 0.0


def set_normalizations(
    objective: Objective, norms: Sequence[Parameter], backgrounds: Sequence[tuple[Parameter, float]]
) -> None:
    """Move to the best of a few starts that expect as many events as there are.

    `backgrounds` are the backgrounds' parameters, with the start values that the data gave them.
    """
    given, (sky, _) = objective.values(), _sky_and_background(objective)
    rates = [(norm, _counts_per_unit(objective, norm, sky)) for norm in norms]
    norms, per_unit = [n for n, rate in rates if rate > 0], np.array([r for _, r in rates if r > 0])
    counts = per_unit * [norm.value for norm in norms]
    if not (len(norms) and np.isfinite(counts).all()):
        return

    def with_counts(wanted: Array) -> Array:
        for norm, value in zip(norms, np.maximum(wanted, _LEAST_COUNTS) / per_unit, strict=True):
            set_value(norm, value)
        return np.clip(objective.values(), *objective.bounds)

    starts = [with_counts(counts)]
    free = set(map(id, objective.parameters))
    for parameter, value in backgrounds:
        if id(parameter) in free:
            set_value(parameter, value)
    n_events = sum(len(likelihood.dataset.selected.events) for likelihood in objective.likelihoods)
    held = max(sky - counts.sum(), 0) + _sky_and_background(objective)[1]
    total = max(n_events - held, _LEAST_SKY_SHARE * n_events)
    starts.append(with_counts(counts * total / max(counts.sum(), 1e-300)))
    if len(norms) > 1:
        starts.append(with_counts(np.full(len(norms), total / len(norms))))
    scores = [objective.log_like(start) for start in starts]
    # Another instrument may see a component that rightly gives IXPE no counts.
    if n_raised := int(np.sum(counts < _LEAST_COUNTS)):
        starts.append(given)
        scores.append(objective.log_like(given) - 3 * _LEAST_COUNTS * n_raised)
    objective.move_to(starts[int(np.argmax(scores))])


def free_normalizations(objective: Objective, model: Model) -> list[Parameter]:
    """Those of all sources that the objective varies."""
    found = [norm for source in sky_sources(model) for norm in normalizations(source)]
    return list(objective.only(found).parameters)
