"""A point source's own light curve, from the events around it.

The curve gives only the shape of the changes. The share of the flux that follows it is fitted, so
no estimate of what lies beneath the source enters, and the flux stays the mean over the live time.
"""

import numpy as np

from threeml_ixpe.data.aspect import peak_at
from threeml_ixpe.data.good_times import merge_intervals
from threeml_ixpe.data.light_curves import LightCurve, fine_edges, poisson_blocks, step_curve
from threeml_ixpe.instrument.calibration import Prior
from threeml_ixpe.likelihood.dataset import Dataset

# So wide that it matters only if the source is steady, and the share has no effect.
SHARE_PRIOR = Prior(0.5, 1.0, (0.0, 1.0), "share of the flux that follows the measured curve")
_RADIUS_ARCSEC, _CELL_S = 30.0, 1.0
# A steady source gets a second block about one time in a hundred.
_BLOCK_PENALTY = 8.0


def share_key(source_name: str) -> str:
    """The key of a variable source's nuisance parameter."""
    return f"varying_share_{source_name}"


def measure_light_curve(dataset: Dataset, east: float, north: float) -> LightCurve | None:
    """The rate above its lowest level, with a mean of 1; None if the source is steady."""
    selected, events = dataset.selected, dataset.selected.events
    if peak := peak_at(dataset.peaks, east, north):
        east, north = peak.east, peak.north
    is_near = np.hypot(events.east - east, events.north - north) < _RADIUS_ARCSEC
    if events.particle_character is not None:
        is_near &= ~(events.particle_character > 0.5)
    if not is_near.any():
        return None
    slices_by_du, phases = selected.slices_by_du, selected.cuts.phase_ranges
    good = merge_intervals(np.vstack([np.c_[slices.start, slices.stop] for slices in slices_by_du]))
    edges = fine_edges(good, _CELL_S)
    live_s = np.sum([slices.live_seconds_within(edges, phases) for slices in slices_by_du], axis=0)
    counts = np.histogram(events.time[is_near], edges)[0] * (live_s > 0)
    solar = np.zeros(len(counts))
    if dataset.solar is not None:
        rates = dataset.solar.rates[:, selected.cuts.channels].sum(axis=1)
        for rate, slices in zip(np.pi * _RADIUS_ARCSEC**2 * rates, slices_by_du, strict=True):
            solar += rate * slices.weighted(dataset.solar.curve).live_seconds_within(edges, phases)
    steady = live_s * max(counts.sum() - solar.sum(), 0.05 * counts.sum()) / live_s.sum()
    blocks = poisson_blocks(counts * 1.0, steady + solar, _BLOCK_PENALTY)
    levels = np.maximum(np.bincount(blocks, counts - solar), 0) / np.bincount(blocks, live_s)
    if not np.ptp(levels):
        return None
    curve = step_curve(edges, (levels - levels.min())[blocks])
    return curve.scaled(1 / selected.mean_of(curve))
