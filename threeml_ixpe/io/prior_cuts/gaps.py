"""Find the gaps that an unrecorded cut leaves in the events: in place, energy, phase and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, stats
from scipy.spatial import ConvexHull, KDTree, QhullError

from threeml_ixpe.data.good_times import good_time_before, total_length
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.io.regions.region import Region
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

_CHANCE = 1e-4
_LEAST_SHARE = 0.01
# In mean waits between events: the shortest stretch to test, and one that chance never gives.
_LONG, _VERY_LONG = 6.0, 30.0
_NEIGHBOURS = 10
# More events than this are thinned in a way that keeps the long waits.
_MOST_EVENTS, _CHUNK = 500_000, 1 << 20
# The search for a period: the events in its successive rounds, its Fourier bins, the least Leahy
# power that is followed up, and the ratio of the frequency bands that each give one candidate.
_FOLDED_EVENTS = (3000, 12_000, 48_000, 192_000)
_FOURIER_BINS, _LEAST_POWER, _BAND_RATIO = 1 << 19, 32.0, 6.0
_PHASE_EDGES = np.linspace(0.0, 1.0, 513)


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


# Find good time from which every event was removed, and tell it from dips and eclipses.
#
# A source may go out, but the background stays. For any Poisson process whose rate stays above b,
# stretches of length w that hold one event in their middle half are at least b w / 2 times as
# common as stretches that hold none. A cut leaves only the empty kind.


@dataclass(frozen=True)
class Background:
    """Counts per second: the least that the file can have, and what a whole detector has."""

    least: float
    usual: float


@dataclass(frozen=True)
class EmptyTime:
    """A share of the good time that has no event, in `count` gaps or once in each period."""

    share: float
    count: int
    period_s: float | None = None

    def __str__(self) -> str:
        if self.period_s is not None:
            return f"{self.share:.0%} of the good time, in a gap every {self.period_s:.5g} s"
        gaps = "one gap" if self.count == 1 else f"{self.count} gaps"
        return f"at least {self.share:.0%} of the good time, in {gaps}"


def find_gaps(
    times: list[Array], gti: Array, background: Background, shortest_s: float = 0.0
) -> EmptyTime | None:
    """The gaps that some detectors share. Each one's `times` are sorted."""
    good_s = total_length(gti)
    cell_s = 2 * good_s / _MOST_EVENTS if max(map(len, times)) > _MOST_EVENTS else 0.0
    elapsed = [_elapsed(arrivals, gti, cell_s) for arrivals in times]
    points = np.sort(np.concatenate([[0.0], *elapsed, [good_s]]), kind="stable")
    return _unnatural_gaps(points, background, max(4 * cell_s, shortest_s))


def _elapsed(times: Array, gti: Array, cell_s: float) -> Array:
    """The good time before each event in the GTIs, or before the first and last of each cell."""
    parts = [np.zeros(0)]
    for first in range(0, len(times), _CHUNK):
        part = times[first : first + _CHUNK]
        # Every other run between the GTIs' edges lies inside one.
        runs = np.diff(np.r_[0, np.searchsorted(part, gti.ravel()), len(part)])
        part = good_time_before(part[np.repeat(np.arange(len(runs)) % 2 == 1, runs)], gti)
        if cell_s and len(part):
            is_last = np.diff((part / cell_s).astype(np.int64)) > 0
            part = part[np.r_[True, is_last] | np.r_[is_last, True]]
        parts.append(part)
    return np.concatenate(parts)


def _unnatural_gaps(points: Array, background: Background, shortest_s: float) -> EmptyTime | None:
    """`points` are sorted seconds of good time: its start, the events and its end."""
    waits = np.diff(points)
    if len(waits) < 5 * _NEIGHBOURS:
        return None
    usual_wait = np.median(waits[:: len(waits) // 20_000 + 1]) / np.log(2)
    shortest_s = max(shortest_s, _LONG * usual_wait)
    spans = waits[:-1] + waits[1:]
    long = np.flatnonzero(spans > shortest_s)
    singles = np.sort(spans[long][np.minimum(waits[long], waits[long + 1]) > spans[long] / 4])
    gaps = np.flatnonzero(waits > shortest_s)
    if not len(gaps):
        return None
    gaps = gaps[np.argsort(-waits[gaps])]
    # With no event in any long stretch, nothing suggests that the background is unusually low.
    is_clean = not len(singles) or singles[-1] < max(_VERY_LONG * usual_wait, shortest_s)
    least = max(background.least, background.usual * is_clean)
    # Where there is no background, as in some simulations, a rate may also fade away slowly.
    rate = np.minimum(least, _rate_beside(points, gaps) / 4)
    expected = np.cumsum(rate * waits[gaps] / 2)
    seen = len(singles) - np.searchsorted(singles, waits[gaps])
    is_unnatural = (stats.poisson.cdf(seen, expected) < _CHANCE) & (seen < expected / 3)
    if not is_unnatural.any():
        return None
    count = int(np.argmax(np.where(is_unnatural, expected - 3 * seen, -np.inf))) + 1
    # Where the gaps stand clear of chance, the ordinary waits below them are not counted.
    n_clear = int(np.count_nonzero(waits[gaps] > np.log(len(waits) * 10) * usual_wait))
    count = min(count, n_clear) if n_clear > count / 4 else count
    share = float(np.sum(waits[gaps[:count]] - 2 * usual_wait) / points[-1])
    return EmptyTime(share, count) if share > _LEAST_SHARE else None


def _rate_beside(points: Array, gaps: Array) -> Array:
    """The lower of the rates just before and just after each wait."""
    spans = np.zeros(len(gaps))
    for near, far in ((gaps, gaps - _NEIGHBOURS), (gaps + 1, gaps + 1 + _NEIGHBOURS)):
        far = np.clip(far, 0, len(points) - 1)
        mean_wait = np.abs(points[far] - points[near]) / np.maximum(np.abs(far - near), 1)
        spans = np.maximum(spans, mean_wait)
    return 1 / np.maximum(spans, 1e-9)


def find_periodic_gap(times: list[Array], gti: Array, background: Background) -> EmptyTime | None:
    """A gap that repeats, as with the orbit or a pulsar's spin, however few events each lacks."""
    count = _FOLDED_EVENTS[-1]
    starts = [np.searchsorted(arrivals, gti[0, 0]) for arrivals in times]
    parts = [arrivals[start : start + count] for arrivals, start in zip(times, starts, strict=True)]
    end = min([gti[-1, 1], *(part[-1] for part in parts if len(part) == count)])
    events = np.sort(np.concatenate(parts), kind="stable")
    is_inside = np.searchsorted(gti.ravel(), events, side="right") % 2 == 1
    events = events[is_inside & (events <= end)]
    if len(events) < 10 * _NEIGHBOURS:
        return None
    for frequency in _strongest_frequencies(*_stretch(events, gti, _FOLDED_EVENTS[0])):
        if found := _follow(frequency, events, gti, background):
            return found
    return None


def _stretch(events: Array, gti: Array, count: int) -> tuple[Array, Array]:
    """The first `count` events and their GTIs, in seconds from the first."""
    times = events[:count] - events[0]
    within = np.clip(gti - events[0], 0.0, times[-1])
    return times, within[within[:, 1] > within[:, 0]]


def _strongest_frequencies(times: Array, gti: Array) -> list[float]:
    """The highest peak of the power spectrum in each band, since red noise may outshine it."""
    if not len(gti):
        return []
    edges = np.linspace(0.0, times[-1], _FOURIER_BINS + 1)
    steady = np.diff(good_time_before(edges, gti)) * (len(times) / total_length(gti))
    counts = np.bincount(np.minimum(times / edges[1], _FOURIER_BINS - 1).astype(int))
    amplitudes = fft.rfft((counts - steady).astype(np.float32))
    # The difference of neighbours recovers a peak that lies between them.
    between = np.abs(np.diff(amplitudes)) * (np.pi / 4)
    power = 2 * np.column_stack([np.abs(amplitudes[:-1]), between]).ravel() ** 2 / len(times)
    ends = (6 * _BAND_RATIO ** np.arange(np.log(len(power) / 6) / np.log(_BAND_RATIO))).astype(int)
    peaks = [low + power[low : int(low * _BAND_RATIO)].argmax() for low in ends]
    peaks = [peak for peak in peaks if power[peak] > _LEAST_POWER]
    return [peak / 2 / times[-1] for peak in sorted(peaks, key=lambda peak: -power[peak])]


def _follow(
    frequency: float, events: Array, gti: Array, background: Background
) -> EmptyTime | None:
    """Fold ever more events, for as long as a gap stays empty."""
    share, reach = 0.0, 1.0
    for count in _FOLDED_EVENTS:
        times, within = _stretch(events, gti, count)
        for width in (reach / times[-1], reach / 10 / times[-1]):
            trials = frequency + width * np.linspace(-0.6, 0.6, 13)
            folds = [_folded_waits(times, within, trial) for trial in trials]
            best = int(np.argmax([waits.max() for waits in folds]))
            frequency, waits = float(trials[best]), folds[best]
        previous, share, reach = share, waits.max() / waits.sum(), 0.5
        if share < max(_LEAST_SHARE, previous / 2, _VERY_LONG / len(waits)):
            return None
        centred = np.roll(waits, len(waits) // 2 - waits.argmax())
        if found := _unnatural_gaps(np.r_[0.0, np.cumsum(centred)], background, 0.0):
            return EmptyTime(found.share, found.count, 1 / frequency)
        if count >= len(events):
            break
    return None


def _folded_waits(times: Array, gti: Array, frequency: float) -> Array:
    """The seconds of good time whose phase lies between each event's and the next one's."""
    start, stop = gti.T
    phases = start * frequency % 1, (stop - start) * frequency
    slices = LiveTimeSlices(start, stop, np.ones(len(gti)), None, *phases)
    below = np.r_[0.0, np.cumsum(slices.live_seconds(None, _PHASE_EDGES)[0])]
    points = np.interp(np.sort(times * frequency % 1), _PHASE_EDGES, below)
    return np.diff(points, append=points[0] + below[-1])
