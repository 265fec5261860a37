"""Find good time from which every event was removed, and tell it from dips and eclipses.

A source may go out, but the background stays. For any Poisson process whose rate stays above b,
stretches of length w that hold one event in their middle half are at least b w / 2 times as common
as stretches that hold none. A cut leaves only the empty kind.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

from threeml_ixpe.observation.timing.gti import good_time_before, total_length
from threeml_ixpe.observation.timing.slices import LiveTimeSlices
from threeml_ixpe.typing import Array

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
    elapsed = [_elapsed(each, gti, cell_s) for each in times]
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
    starts = [np.searchsorted(each, gti[0, 0]) for each in times]
    parts = [each[start : start + count] for each, start in zip(times, starts, strict=True)]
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
    slices = LiveTimeSlices(start, stop, 1.0, start * frequency % 1, (stop - start) * frequency)
    below = np.r_[0.0, np.cumsum(slices.live_seconds(None, _PHASE_EDGES)[0])]
    points = np.interp(np.sort(times * frequency % 1), _PHASE_EDGES, below)
    return np.diff(points, append=points[0] + below[-1])
