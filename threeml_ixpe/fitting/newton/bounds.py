"""Parameters that end on a bound."""

import numpy as np
from astromodels import Model, Parameter

from threeml_ixpe.fitting.components import short_name
from threeml_ixpe.fitting.newton.climbing import ClimbResult, climb
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.likelihood.corrections import area_key, gain_keys, offset_keys
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

# A logarithm this uncertain, in decades, may be on its way to a bound that it never reaches.
_UNMEASURED = 0.5
_NO_LOSS = 0.01


def _logarithms(objective: Objective, model: Model) -> list[int]:
    """The indices of the sources' parameters that are fitted as logarithms."""
    own = set(map(id, objective.among(*sky_sources(model))))
    listed = enumerate(objective.parameters)
    return [index for index, p in listed if id(p) in own and p.has_transformation()]


def settled(objective: Objective, model: Model, climbed: ClimbResult) -> ClimbResult:
    """With each logarithm on its bound if ln L is no lower there. Its slope fades on the way."""
    values, curvature = climbed.values.copy(), np.diag(climbed.curvature)
    for index in _logarithms(objective, model):
        if curvature[index] < _UNMEASURED**-2 and values[index] not in objective.bounds[:, index]:
            for bound in filter(np.isfinite, objective.bounds[:, index]):
                trial = np.where(np.arange(len(values)) == index, bound, values)
                if objective.log_like(trial) > climbed.log_like - _NO_LOSS:
                    values = trial
                    break
    objective.move_to(values)
    return climbed if (values == climbed.values).all() else climb(objective)


def pinned_precisions(objective: Objective, model: Model) -> Array:
    """Extra curvature that keeps 3ML's samples of a logarithm on its bound where the data allow.

    ln L is flat there for decades and then plunges, which no Gaussian describes. Samples beyond the
    plunge would spoil every derived quantity, such as `get_flux`'s.
    """
    values, (lower, upper) = objective.values(), objective.bounds
    precisions = np.zeros(len(values))
    for index in _logarithms(objective, model):
        if lower[index] < values[index] < upper[index]:
            continue
        best, inward = objective.log_like(), 1 if values[index] <= lower[index] else -1
        step = inward * np.eye(len(values))[index]
        with values_restored(objective.parameters):
            for decades in min(upper[index] - lower[index], 8) / 2.0 ** np.arange(12):
                if objective.log_like(values + decades * step) > best - 0.5:
                    break
        precisions[index] = (2 / decades) ** 2
    return precisions


def on_bounds(objective: Objective) -> list[Parameter]:
    """Without the backgrounds and the blur, which rightly end on zero when there is none."""
    routine: set[int] = set()
    for likelihood in objective.likelihoods:
        named = {
            key
            for number in likelihood.dataset.detector_numbers
            for key in (area_key(number), *gain_keys(number), *offset_keys(number))
        }
        routine |= {id(own) for key, own in likelihood.nuisance.items() if key not in named}
    routine -= {id(pair.own) for pair in objective.own_pairs}
    is_pinned = np.isclose(objective.values(), objective.bounds, 1e-6, 1e-12).any(axis=0)
    pinned = (objective.parameters[index] for index in np.flatnonzero(is_pinned).tolist())
    return [parameter for parameter in pinned if id(parameter) not in routine]


def bounds_notes(objective: Objective) -> list[str]:
    """A sentence that names them, if there are any."""
    named = ", ".join(f"{short_name(own.path)} = {own.value:.4g}" for own in on_bounds(objective))
    text = (
        f"The fit ended on a bound in {named}. Such a value is a limit, and the other errors take "
        "it as known. Widen the bound if it is too tight, or else fix the parameter."
    )
    return [text] if named else []
