"""The spacecraft's orbit, as far as it sets the times of eclipse."""

import numpy as np

from threeml_ixpe.typing import Array

#: The period at launch. It shortens as the orbit decays.
ORBIT_S = 5796.0
_PERIODS_S = (5500.0, 5850.0)
_PHASE_BINS, _BINS_IN_ECLIPSE = 64, 23
# Neighbouring trial periods drift apart by one part in this many of an orbit.
_TRIALS_PER_CYCLE = 16


def regular_eclipses(span: Array, first_s: float, period_s: float = ORBIT_S) -> Array:
    """Those that reach into a span of mission seconds, if one starts at `first_s`."""
    first, last = np.floor((np.asarray(span) - first_s) / period_s)
    starts = first_s + period_s * np.arange(first, last + 1)
    return starts[:, None] + [0, period_s * _BINS_IN_ECLIPSE / _PHASE_BINS]


def best_eclipses(edges: Array, residuals: Array, variances: Array) -> Array:
    """The regular eclipses in which the counts between these edges most clearly fall short."""
    elapsed = (edges[:-1] + edges[1:]) / 2 - edges[0]
    lowest, highest = 1 / np.array(_PERIODS_S[::-1])
    n_trials = int((highest - lowest) * elapsed[-1] * _TRIALS_PER_CYCLE) + 2
    frequencies = np.linspace(lowest, highest, n_trials)
    folded = np.empty((2, n_trials, _PHASE_BINS))
    for trial, frequency in enumerate(frequencies):
        bins = (elapsed * (frequency * _PHASE_BINS)).astype(np.int64) % _PHASE_BINS
        folded[:, trial] = [np.bincount(bins, own, _PHASE_BINS) for own in (residuals, variances)]
    # Row i of this matrix picks the eclipse that starts at bin i.
    boxes = (np.arange(_PHASE_BINS) - np.arange(_PHASE_BINS)[:, None]) % _PHASE_BINS
    dark, variance = folded @ (boxes < _BINS_IN_ECLIPSE).T
    share = variance / max(variances.sum(), 1e-300)
    sigmas = (share * residuals.sum() - dark) / np.sqrt(np.abs(variance * (1 - share)) + 1)
    trial, start = np.unravel_index(sigmas.argmax(), sigmas.shape)
    period_s = float(1 / frequencies[trial])
    return regular_eclipses(edges[[0, -1]], edges[0] + period_s * start / _PHASE_BINS, period_s)
