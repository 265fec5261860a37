"""A stand-in for ln L near its maximum that touches no event, for tracing a spectrum's profiles.

Along a valley of ln L a spectrum's parameters move far, but its counts hardly do. So ln L stays
quadratic in each component's counts in each bin, and in the parameters that are not spectral.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from threeml_ixpe.fitting.newton.objective import Derivatives, EventPart, Objective
from threeml_ixpe.fitting.newton.profiles import QuadraticForm, Quantity
from threeml_ixpe.likelihood.derivatives.expansion import Expansion
from threeml_ixpe.likelihood.derivatives.stencil import Stencil
from threeml_ixpe.typing import Array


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
    quantity = Quantity(read, used.parameters, others.parameters)
    form = QuadraticForm(quantity, read(), matrix, np.r_[slope, expansion.gradient])
    return _CountsPart(likelihood, part.name, form=form, height=part.log_like())


def without_events(objective: Objective) -> Objective:
    """Around the current values. Check what it gives against the objective itself."""
    parts = [
        _in_counts(objective, part) if isinstance(part, EventPart) and part.likelihood.sky else part
        for part in objective.parts
    ]
    return replace(objective, parts=parts)
