"""How much the dither alone can change the count rate in bins of time or phase.

The likelihood uses the mean over the dither. Off axis the vignetting and the detector's edge make
the rate swing about that mean. The pattern's phase is not in a Level-2 file, so its size is allowed
for, and not its course.
"""

import numpy as np

from threeml_ixpe.instrument.dither import DETECTOR_HALF_SIDES_ARCSEC, dither_track
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.observation.timing.gti import in_intervals
from threeml_ixpe.typing import Array

_TRIALS, _PROBES, _TABLE_SIDE = 24, 128, 25
# A tenth of the dither's shortest period, and the limits on the number of such steps.
_STEP_S, _LEAST_STEPS, _MOST_STEPS = 10.0, 2000, 100_000
# The bins' swings are correlated, so an upper quantile of their size stands in for one sigma.
_QUANTILE = 0.9
_TYPICAL_KEV = 3.5


def dither_scatter(dataset: Dataset, rows: Array | slice, axis: str, edges: Array) -> Array:
    """The relative sigma in each bin, for the counts at the positions of these events."""
    telescope, selected = dataset.telescopes[0], dataset.selected
    positions = (selected.events.east[rows] + 1j * selected.events.north[rows]).astype(complex)
    # Our own simulator draws from the mean.
    is_dithered = telescope.is_real or selected.observation.detectors[0].from_xpobssim
    if not (is_dithered and telescope.dither_arcsec and len(positions)):
        return np.zeros(len(edges) - 1)
    rng = np.random.default_rng(0)
    times, bins = _epochs_in_bins(dataset, axis, edges)
    sizes = np.maximum(np.bincount(bins, minlength=len(edges) - 1), 1)
    probes = rng.choice(positions, _PROBES) - complex(*telescope.axis_arcsec)
    swings = []
    for _ in range(_TRIALS):
        table = _rate_by_pointing(telescope, probes * np.exp(2j * np.pi * rng.random()))
        x, y = np.rint((dither_track(times, rng) + 1) / 2 * (_TABLE_SIDE - 1)).astype(int)
        rate = table[x, y]
        swings.append(np.bincount(bins, rate / max(rate.mean(), 1e-9) - 1, len(sizes)) / sizes)
    return np.quantile(np.abs(swings), _QUANTILE, axis=0)


def _epochs_in_bins(dataset: Dataset, axis: str, edges: Array) -> tuple[Array, Array]:
    """Times spread evenly over the selected good time, and the bin of each."""
    live, ranges = dataset.selected.slices_by_du[0], dataset.selected.cuts.phase_ranges
    ends = np.cumsum(live.stop - live.start)
    count = int(np.clip(ends[-1] / _STEP_S, _LEAST_STEPS, _MOST_STEPS))
    elapsed = (np.arange(count) + 0.5) * (ends[-1] / count)
    index = np.searchsorted(ends, elapsed)
    times = live.stop[index] - (ends[index] - elapsed)
    if ranges is not None:
        times = times[in_intervals(live.phases_at(times) % 1, ranges)]
    epochs = times if axis == "time" else live.phases_at(times) % 1
    return times, np.searchsorted(edges[1:-1], epochs)


def _rate_by_pointing(telescope: Telescope, probes: Array) -> Array:
    """The probes' mean response on a grid of pointings. They are x + iy on the detector's axes."""
    steps = np.linspace(-1, 1, _TABLE_SIDE) * telescope.dither_arcsec
    offsets = probes - (steps[:, None] + 1j * steps)[..., None]
    response, (half_x, half_y) = telescope.response, DETECTOR_HALF_SIDES_ARCSEC
    vignetting = response.vignetting[np.searchsorted(response.energies_kev, _TYPICAL_KEV)]
    is_seen = (np.abs(offsets.real) < half_x) & (np.abs(offsets.imag) < half_y)
    return (np.interp(np.abs(offsets), response.angles_arcsec, vignetting) * is_seen).mean(axis=-1)
