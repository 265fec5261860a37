"""Tell a cut, which ends events at a sharp edge, from a rate that fades away."""

from dataclasses import dataclass

import numpy as np

from threeml_ixpe.arrays import Array

EDGE_EVENTS = 100
_NEAREST = 20
_GAPS_TRIED = 4
# Growth of the log density across the events at an edge, and their mean distance from it.
_GROWTH = np.linspace(1e-3, 40, 2000)
_MEAN_DISTANCE = 1 / -np.expm1(-_GROWTH) - 1 / _GROWTH


@dataclass(frozen=True)
class Stretch:
    """An interval with no event, and how many would be expected in its wanted part."""

    start: float
    stop: float
    missing: float


def emptiest_stretch(values: Array, probes: Array, probe_length: float, margin: float) -> Stretch:
    """The gap among sorted `values` that lacks the most events where they are wanted.

    Each of the sorted `probes` stands for `probe_length` of wanted axis. Those within `margin` of
    an event are not counted. The density beside a gap is continued into it as a falling
    exponential, so that the tail of a spectrum or of the PSF leaves few events missing.
    """
    worst = Stretch(0.0, 0.0, 0.0)
    if len(values) <= EDGE_EVENTS or not len(probes):
        return worst
    edges = np.r_[-np.inf, values, np.inf]
    gap_of_probe = np.searchsorted(values, probes)
    clear = (probes > edges[gap_of_probe] + margin) & (probes < edges[gap_of_probe + 1] - margin)
    probes, gap_of_probe = probes[clear], gap_of_probe[clear]
    gaps, counts = np.unique(gap_of_probe, return_counts=True)
    last = len(values) - 1
    below = values[np.clip(gaps - 1, 0, last)] - values[np.clip(gaps - 1 - _NEAREST, 0, last)]
    above = values[np.clip(gaps + _NEAREST, 0, last)] - values[np.clip(gaps, 0, last)]
    spacing = np.minimum(np.where(below > 0, below, np.inf), np.where(above > 0, above, np.inf))
    for gap in gaps[np.argsort(spacing / counts)[:_GAPS_TRIED]]:
        inside, start, stop = probes[gap_of_probe == gap], edges[gap], edges[gap + 1]
        density = np.maximum(
            _continued(start - values[:gap][::-1][1 : EDGE_EVENTS + 1], inside - start),
            _continued(values[gap + 1 : gap + EDGE_EVENTS + 1] - stop, stop - inside),
        )
        if (missing := float(density.sum() * probe_length)) > worst.missing:
            worst = Stretch(float(start), float(stop), missing)
    return worst


def _continued(distances: Array, depths: Array) -> Array:
    """The density at `depths` into a gap, from the rising distances of the events behind it."""
    if len(distances) < EDGE_EVENTS or not distances[_NEAREST - 1] > 0:
        return np.zeros(len(depths))
    span = distances[-1]
    slope = np.interp(distances.mean() / span, _MEAN_DISTANCE, _GROWTH) / span
    # A plateau with a soft rim fits a gentle slope, so the nearest events must agree with it.
    at_edge = min(n * slope / np.expm1(slope * distances[n - 1]) for n in (_NEAREST, EDGE_EVENTS))
    return np.asarray(at_edge * np.exp(-slope * depths))
