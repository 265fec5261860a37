"""Find gaps among the events, and tell the sharp edge of a cut from a rate that fades away."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, KDTree, QhullError

from threeml_ixpe.regions.region import Region
from threeml_ixpe.typing import Array

# The fewest events from which the density at an edge is estimated.
EDGE_EVENTS = 50
_GAPS_TRIED = 3
# The emptiest of thousands of places lacks about this many events by chance.
_LOG_TRIALS = 10.0
# The PSF blurs any edge on the sky over about this length.
_FADE_ARCSEC = 15.0
# The sky PSFs' density times r^2 stays above this from 5 to 480 arcsec.
_LEAST_WING = 0.005
# A table for an exponential density on [0, 1]: its growth in e-folds, and the resulting mean.
_GROWTH = np.linspace(1e-3, 40, 2000)
_MEAN_DISTANCE = 1 / -np.expm1(-_GROWTH) - 1 / _GROWTH


@dataclass(frozen=True)
class Gap:
    """An interval with no event. `missing` is the least number expected in its selected part."""

    start: float
    stop: float
    missing: float


def ranges_text(pairs: Sequence[Array] | Array) -> str:
    """Intervals in words."""
    return " and ".join(f"{low:.4g}-{high:.4g}" for low, high in pairs) or "nothing"


def emptiest_gap(
    values: Array, probes: Array, probe_length: ArrayLike, fade: float, margin: float
) -> Gap:
    """The gap among sorted `values` that lacks the most events within the selection.

    The `probes` sample the selected part of the axis, and each stands for `probe_length` of it.
    Those within `margin` of an event are ignored.

    The density beside a gap is extrapolated into it as an exponential. This falls as steeply as
    the events do, and by at least a factor e over the length `fade`. So few events are missing
    beyond the tail of a spectrum or of the PSF, or beyond an edge that the instrument has blurred.
    """
    worst = Gap(0.0, 0.0, 0.0)
    if len(values) <= EDGE_EVENTS or not len(probes):
        return worst
    edges = np.concatenate([[-np.inf], values, [np.inf]])
    gap_of = np.searchsorted(values, probes)
    clear = (probes > edges[gap_of] + margin) & (probes < edges[gap_of + 1] - margin)
    weights = np.broadcast_to(probe_length, probes.shape)[clear]
    probes, (gaps, member_of) = probes[clear], np.unique(gap_of[clear], return_inverse=True)
    starts, stops = edges[gaps], edges[gaps + 1]
    # Where events are dense, a probe stands for more than the gap that it happens to fall in.
    lengths = np.minimum(np.bincount(member_of, weights), stops - starts)
    nearby = np.searchsorted(values, stops + fade) - np.searchsorted(values, starts - fade)
    for index in np.argsort(-nearby * np.minimum(lengths, 2 * fade))[:_GAPS_TRIED]:
        gap, start, stop, inside = gaps[index], starts[index], stops[index], member_of == index
        density = np.maximum(
            _extrapolated_density(start - values[:gap][::-1][1:], probes[inside] - start, fade),
            _extrapolated_density(values[gap + 1 :] - stop, stop - probes[inside], fade),
        )
        missing = float(np.average(density, weights=weights[inside]) * lengths[index])
        if missing > worst.missing:
            worst = Gap(float(start), float(stop), missing)
    return worst


def _extrapolated_density(distances: Array, depths: Array, fade: float) -> Array:
    """The density at `depths` into a gap, from the events' sorted distances to its edge."""
    count = max(int(np.searchsorted(distances, fade)), EDGE_EVENTS)
    if len(distances) < count or not distances[count // 4 - 1] > 0:
        return np.zeros(len(depths))
    # The nearest events give a tail's slope best, unless they span no more than a ragged edge.
    if distances[EDGE_EVENTS - 1] > fade / 4 and _growth(distances[:EDGE_EVENTS]) > 2:
        count = EDGE_EVENTS
    slope = _growth(distances[:count]) / distances[count - 1]
    # A plateau with a soft edge also fits a gentle slope, so the nearest quarter sets a limit.
    at_edge = min(n * slope / np.expm1(slope * distances[n - 1]) for n in (count // 4, count))
    return np.asarray(at_edge * np.exp(-max(slope, 1 / fade) * depths))


def _growth(distances: Array) -> float:
    """By how many e-folds the density grows across these events, by maximum likelihood."""
    return float(np.interp(distances.mean() / distances[-1], _MEAN_DISTANCE, _GROWTH))


def emptiest_area(events: Array, probes: Array, step: float, region: Region) -> tuple[Gap, str]:
    """The sharp-edged part of a region that lacks the most events, and a phrase for its place.

    `events` and `probes` are rows of (east, north); the probes lie on a grid of spacing `step`.
    A convex cut shows as a gap beyond the events' outline, and a ring or a hole as a gap in the
    distance from its centre.
    """
    found = [(Gap(0.0, 0.0, 0.0), "")]
    if len(events) <= EDGE_EVENTS or not len(probes):
        return found[0]
    try:
        outline = ConvexHull(events)
    except QhullError:  # all on one line
        return found[0]
    distances, probe_distances = (
        np.sort(_distance_outside(events, outline)),
        _distance_outside(probes, outline),
    )
    beyond = probe_distances[probe_distances > 0]
    # The outline's corners lie on it by construction, so they count as one event.
    distances = distances[: len(distances) + 1 - len(outline.vertices)]
    # In two dimensions, ConvexHull.area is the perimeter.
    lengths = step**2 / (outline.area + 2 * np.pi * beyond)
    # A small outline may trace the PSF's core, which is steeper than its wings.
    fade = min(_FADE_ARCSEC, outline.area / 50)
    gap = emptiest_gap(distances, beyond, lengths, fade, 1.0)
    found.append((gap, "none in the outer part of the region"))
    holes = _likely_holes(events, probes[probe_distances < 0])
    middle = np.reshape(region.bounds, (2, 2)).mean(axis=1)
    for center, by_chance in ((middle, 0.0), *((hole, _LOG_TRIALS) for hole in holes)):
        radii, probe_radii = np.sort(np.hypot(*(events - center).T)), np.hypot(*(probes - center).T)
        lengths = step**2 / (2 * np.pi * np.maximum(probe_radii, step))
        gap = emptiest_gap(radii, probe_radii, lengths, _FADE_ARCSEC, 1.0)
        gap = replace(gap, missing=gap.missing - by_chance)
        ra, dec = region.plane.to_sky(*center)
        span = f"{max(gap.start, 0):.0f} to {min(gap.stop, probe_radii.max()):.0f} arcsec"
        found.append((gap, f"none from {span} around ({ra:.4f}, {dec:.4f})"))
    return max(found, key=lambda entry: entry[0].missing)


def missing_from_wings(events: Array, probes: Array, step: float) -> float:
    """The least number of events that the mirrors' wings put at probes beyond the events' outline.

    This reveals a cut around a source that is too faint to have a sharp edge.
    """
    if len(events) <= EDGE_EVENTS:
        return 0.0
    try:
        beyond = probes[_distance_outside(probes, ConvexHull(events)) > 0]
    except QhullError:  # all on one line
        return 0.0
    mean_squared = ((beyond - events.mean(axis=0)) ** 2).sum(axis=1) + events.var(axis=0).sum()
    return float(len(events) * np.sum(_LEAST_WING / mean_squared) * step**2)


def _distance_outside(points: Array, outline: ConvexHull) -> Array:
    """The distance outside a convex outline; negative within."""
    east, north = np.ascontiguousarray(points.T)
    distance = np.full(len(points), -np.inf)
    for a, b, offset in outline.equations:
        np.maximum(distance, a * east + b * north + offset, out=distance)
    return distance


def _likely_holes(events: Array, probes: Array) -> list[Array]:
    """Centres of empty discs that have many events just outside them."""
    tree = KDTree(events, balanced_tree=False, compact_nodes=False)
    probes = probes[:: len(probes) // 5000 + 1]
    clearance = tree.query(probes)[0]
    probes, clearance = probes[clearance > 5], clearance[clearance > 5]
    rim = tree.query_ball_point(probes, clearance + _FADE_ARCSEC / 2, return_length=True)
    return [probes[np.argmax(rim * clearance)], probes[np.argmax(clearance)]] if len(rim) else []
