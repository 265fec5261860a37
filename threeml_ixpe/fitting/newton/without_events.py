"""A stand-in for ln L near its maximum that touches no event, for tracing a spectrum's profiles.

Along a valley of ln L a spectrum's parameters move far, but its counts hardly do. So ln L stays
quadratic in each component's counts in each bin, and in the parameters that are not spectral.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astromodels import Parameter
from scipy import sparse

from threeml_ixpe.fitting.newton.objective import Derivatives, EventPart, Objective
from threeml_ixpe.fitting.newton.profiles import (
    Profile,
    QuadraticForm,
    Quantity,
    internal_quantity,
    intervals_of,
)
from threeml_ixpe.likelihood.derivatives.expansion import Expansion
from threeml_ixpe.likelihood.derivatives.stencil import Stencil
from threeml_ixpe.typing import Array

# By how many sigma the stand-in may be off at an interval's ends.
_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class _CountsPart(EventPart):
    form: QuadraticForm
    height: float

    def log_like(self) -> float:
        return self.height + self.form.log_like()

    def expand(self, stencil: Stencil) -> Derivatives:
        return self.form.expand(stencil)


def _in_counts(objective: Objective, part: EventPart) -> _CountsPart:
    likelihood = part.likelihood
    used = objective.only(p for p in objective.parameters if id(p) in part.parameter_ids)
    # A light curve's parameters act on more than the counts.
    spectra = [own.emission.shape for own in likelihood.sky if not own.n_curves]
    others = used.without(objective.measured_in(*spectra))

    def counts() -> Array:
        likelihood.update()
        return np.ravel([component.expected() for component in likelihood.sky], "F")

    stencil = others.stencil()
    expansion = Expansion(likelihood, stencil, likelihood.sky)
    by_scale, within, across = expansion.in_scales()
    slopes, centre = stencil.jacobian(counts), counts()
    inverse = np.divide(1, centre, out=np.zeros_like(centre), where=np.abs(centre) > 1e-30)

    def read() -> Array:
        moves = others.values() - stencil.centre
        # What the other parameters do to the counts is in their own terms, to first order.
        return np.concatenate([(counts() - centre - moves @ slopes) * inverse, moves])

    across = across.reshape(len(centre), len(stencil))
    blocks = [[sparse.block_diag(within), across], [across.T, expansion.information]]
    matrix, slope = sparse.block_array(blocks, format="csr"), by_scale.ravel() - centre
    slope = np.r_[slope, expansion.gradient]
    form = QuadraticForm(Quantity(read, used.parameters), read(), matrix, slope)
    return _CountsPart(likelihood, part.name, form=form, height=part.log_like())


def without_events(objective: Objective) -> Objective:
    """Around the current values."""
    parts = [
        _in_counts(objective, part) if isinstance(part, EventPart) and part.likelihood.sky else part
        for part in objective.parts
    ]
    # In a valley the Hessian saves fewer steps than it costs.
    return replace(objective, parts=parts, has_hessian=False)


def trace_parameters(
    objective: Objective,
    covariance: Array,
    parameters: Sequence[Parameter],
    sigmas: float,
    most_rise: float = np.inf,
) -> tuple[list[Profile], Array]:
    """Their profiles and `intervals_of` those; on the events where the stand-in proves wrong."""
    stand_in, quantities = without_events(objective), list(map(internal_quantity, parameters))
    profiles = [Profile(stand_in, covariance, quantity) for quantity in quantities]
    ends = intervals_of(profiles, sigmas, most_rise)
    is_right = [own.holds_for(objective, sigmas, _TOLERANCE * sigmas) for own in profiles]
    if all(is_right):
        return profiles, ends
    again = np.flatnonzero(np.logical_not(is_right) | np.isnan(ends[:, 0]))
    for index in again:
        guide, profiles[index] = profiles[index], Profile(objective, covariance, quantities[index])
        profiles[index].take_leads([guide], sigmas)
    ends[again] = intervals_of([profiles[index] for index in again], sigmas, most_rise)
    return profiles, ends
