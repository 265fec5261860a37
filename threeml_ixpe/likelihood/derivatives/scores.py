"""What each event says about a further polarization of some components.

To second order, ln L depends on a polarization only through sums of these scores in the cells of
time, phase or energy over which it is constant. So scans and tests need no further event.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from threeml_ixpe.likelihood.components.sky import SourceComponent
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.typing import Array

_UNITS = ((1.0, 0.0), (0.0, 1.0))


@contextmanager
def polarized(
    likelihood: Likelihood, components: Sequence[SourceComponent], q: float, u: float
) -> Iterator[None]:
    """Give some components this q and u for a while, and leave the model alone."""

    def refold() -> None:
        for component in components:
            component.state = None
        likelihood.update()

    with ExitStack() as stack:
        stack.callback(refold)
        for component in components:
            stack.enter_context(component.emission.polarization.replaced_by(q, u))
        refold()
        yield


def stokes_shares(
    likelihood: Likelihood, components: Sequence[SourceComponent], rates: Array
) -> Array:
    """What q = 1 and u = 1 would each add to the events' rates, over `rates`; (2, events)."""
    shares, rates = np.empty((2, len(rates)), np.float32), np.where(rates > 0, rates, np.inf)
    for out, unit in zip(shares, _UNITS, strict=True):
        with polarized(likelihood, components, *unit):
            np.divide(likelihood.rates_of(components, "QU"), rates, out=out, casting="same_kind")
    return shares


def stokes_scores(
    likelihood: Likelihood, components: Sequence[SourceComponent], *, from_zero: bool
) -> Array:
    """Each event's derivative of ln L by q and by u; shape (2, events).

    It is taken at the current model, or with `from_zero` where the components are unpolarized.
    """
    with polarized(likelihood, components if from_zero else [], 0.0, 0.0):
        rates = likelihood.total_rates()
    scores, counts = (
        stokes_shares(likelihood, components, rates),
        likelihood.dataset.selected.counts,
    )
    # Through leakage, a polarization also changes the expected counts.
    changes = changes_with_stokes(likelihood, components, likelihood.terms.expected_in_bins)
    for out, change in zip(scores, changes / np.maximum(counts.ravel(), 1), strict=True):
        out -= np.repeat(change.astype(np.float32), counts.ravel())
    return scores


def changes_with_stokes(
    likelihood: Likelihood, components: Sequence[SourceComponent], read: Callable[[], Array]
) -> Array:
    """What q = 1 and u = 1 each add to some expected counts."""
    counts = []
    for unit in ((0.0, 0.0), *_UNITS):
        with polarized(likelihood, components, *unit):
            counts.append(read())
    return np.array(counts[1:]) - counts[0]
