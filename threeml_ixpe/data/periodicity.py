"""A search of weighted event times for a spin frequency and its derivative.

The statistic is Z^2 with weights (Kerr 2011, ApJ 732, 38), for the best number of harmonics.
Frequencies and derivatives hold at time zero, which should be the middle of the events.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

from threeml_ixpe.typing import Array

# Trials in one independent frequency, and the step in derivative times the span squared. Both are
# for the highest harmonic, which then loses about a tenth of its power between trials.
_OVERSAMPLING, _DERIVATIVE_STEP = 2, 4.0
_MOST_FREQUENCIES = 1 << 19
# The noise level is the median over so many independent frequencies, which gives it to 3%.
_NOISE_WINDOW = 2048
_CANDIDATES, _MOST_DRAWN = 12, 4000


class Peak(NamedTuple):
    """A local maximum. `score` is -ln of the chance of its power in one trial."""

    score: float
    power: float
    harmonics: int
    frequency: float
    derivative: float
    noise: float


def log_chi2_tail(power: Array | float, harmonics: int) -> Array:
    """ln of the chance of a larger Z^2 in one trial."""
    half = np.asarray(power) / 2
    series = sum(half**k / special.factorial(k) for k in range(harmonics))
    return np.log(series) - half


@dataclass(frozen=True, eq=False)
class Grid:
    """The trials for one set of events.

    Attributes
    ----------
    times, weights : ndarray
    frequencies, derivatives : (float, float)
        The ranges, in Hz and Hz/s.
    harmonics : int
        The most that are summed.
    """

    times: Array
    weights: Array
    frequencies: tuple[float, float]
    derivatives: tuple[float, float]
    harmonics: int

    @property
    def steps(self) -> tuple[float, float]:
        """In frequency and in its derivative."""
        span = float(np.ptp(self.times))
        return 1 / (
            _OVERSAMPLING * self.harmonics * span
        ), _DERIVATIVE_STEP / self.harmonics / span**2

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of frequencies and of derivatives."""
        sizes = np.ceil(np.ptp([self.frequencies, self.derivatives], axis=1) / self.steps) + 1
        return int(sizes[0]), int(sizes[1])

    def moments(self, frequency: float, derivative: float, harmonics: int) -> Array:
        """Each harmonic's sum over the events, scaled so that its squared size is Z^2."""
        turns = (frequency + derivative / 2 * self.times) * self.times
        first = np.exp(-2j * np.pi * (turns % 1))
        sums = [self.weights @ first**n for n in range(1, harmonics + 1)]
        return np.array(sums) * np.sqrt(2 / (self.weights @ self.weights))

    def _powers(self, centre: float, size: int, derivatives: Array) -> Iterator[Array]:
        """For each derivative, shape (harmonics, size), at frequencies around the centre."""
        step, times, middle = self.steps[0], self.times, float(np.mean(self.derivatives))
        drift = np.ptp(self.derivatives) * np.abs(times).max()
        # The events are mixed down to the centre. Bins of a sixth of the fastest beat lose little.
        length = fft.next_fast_len(int(3 * (size + drift / step)))
        wanted, turns = np.arange(size) - size // 2, (centre + middle / 2 * times) * times % 1
        series = []
        for n in range(1, self.harmonics + 1):
            width_s = 1 / (length * n * step)
            bins, place = np.unique(np.rint(times / width_s).astype(int), return_inverse=True)
            terms = self.weights * np.exp(-2j * np.pi * n * turns)
            sums = np.bincount(place, terms.real) + 1j * np.bincount(place, terms.imag)
            series.append((bins % length, sums, -np.pi * n * (bins * width_s) ** 2))
        gain = float(2 / (self.weights @ self.weights))
        for derivative in derivatives:
            padded = np.zeros((self.harmonics, length), np.complex64)
            for row, (bins, sums, bend) in zip(padded, series, strict=True):
                np.add.at(row, bins, sums * np.exp(1j * bend * (derivative - middle)))
            found = fft.fft(padded, overwrite_x=True)[:, wanted]
            yield (found.real**2 + found.imag**2) * gain

    def scan(self, on_trials: Callable[[int], object]) -> tuple[list[Peak], Array]:
        """The best peaks on the grid; and frequencies with the highest Z^2 near each, to draw."""
        (step, _), (n_frequencies, n_derivatives) = self.steps, self.shape
        derivatives = np.linspace(*self.derivatives, n_derivatives)
        window, peaks, curves = _NOISE_WINDOW * _OVERSAMPLING * self.harmonics, [], []
        group = max(n_frequencies // _MOST_DRAWN, 1)
        for first in range(0, n_frequencies, _MOST_FREQUENCIES):
            count = min(_MOST_FREQUENCIES, n_frequencies - first)
            size = -(-count // window) * window
            margin = (size - count) // 2
            trials = self.frequencies[0] + step * (first - margin + np.arange(size))
            own, noise = slice(margin, margin + count), None
            best, where, highest = np.zeros(count), np.zeros(count, int), np.zeros(count)
            for index, powers in enumerate(self._powers(trials[size // 2], size, derivatives)):
                noise = _noise_levels(powers, window)[:, own] if noise is None else noise
                sums = np.cumsum(powers[:, own] / noise, axis=0)
                score = np.max([-log_chi2_tail(z, n) for n, z in enumerate(sums, 1)], axis=0)
                where[score > best] = index
                best, highest = np.maximum(best, score), np.maximum(highest, sums[-1])
                on_trials(count)
            assert noise is not None
            padded = np.pad(best, 1)
            tops = np.flatnonzero((best >= padded[:-2]) & (best >= padded[2:]))
            peaks += [
                Peak(best[i], 0, 0, trials[own][i], derivatives[where[i]], noise[:, i].max())
                for i in tops[np.argsort(-best[tops])[:_CANDIDATES]]
            ]
            starts = np.arange(0, count, group)
            curves.append([trials[own][starts], np.maximum.reduceat(highest, starts)])
        return sorted(peaks, reverse=True)[:_CANDIDATES], np.hstack(curves)

    def refined(self, peak: Peak, may_leave: bool = False) -> Peak:
        """At the top of that peak, on the events themselves. If it `may_leave`, past the ranges."""
        steps, ranges = np.array(self.steps), np.array([self.frequencies, self.derivatives])
        if may_leave:
            ranges[np.ptp(ranges, axis=1) > 0] = -np.inf, np.inf
        start = np.array([peak.frequency, peak.derivative])

        def at(offsets: Array) -> Peak:
            place = np.clip(start + offsets * steps, *ranges.T).tolist()
            powers = np.abs(self.moments(place[0], place[1], self.harmonics)) ** 2 / peak.noise
            return max(
                Peak(float(-log_chi2_tail(z, n)), z, n, place[0], place[1], peak.noise)
                for n, z in enumerate(np.cumsum(powers).tolist(), 1)
            )

        simplex = np.array([[0, 0], [0.5, 0], [0, 0.5]])
        options = {
            "initial_simplex": simplex,
            "xatol": 0.02 / np.sqrt(1 + peak.score),
            "fatol": 0.01,
        }
        return at(
            optimize.minimize(
                lambda x: -at(x).score, [0, 0], method="Nelder-Mead", options=options
            ).x
        )

    def log_false_alarm(self, score: float) -> float:
        """ln of the chance that noise gives such a score anywhere in the ranges.

        It is the expected Euler characteristic of a chi-square field (Worsley 1994, Adv. Appl.
        Prob. 26, 13), summed over the numbers of harmonics, and so slightly too large.
        """
        basis = 2 * np.pi * np.array([self.times, self.times**2 / 2])
        sides = np.ptp([self.frequencies, self.derivatives], axis=1)
        metric = np.cov(basis * sides[:, None], aweights=self.weights**2, ddof=0)
        edges, area = np.sqrt(np.diag(metric)).sum(), np.sqrt(max(np.linalg.det(metric), 0))
        terms = []
        for n in range(1, self.harmonics + 1):
            z = optimize.brentq(lambda x, n=n: log_chi2_tail(x, n) + score, 0, 4 * score + 40 * n)
            z, rate = max(z, 2 * n), np.mean(np.arange(1, n + 1) ** 2) / (2 * np.pi)
            size = edges * np.sqrt(rate * z) + area * rate * (z - 2 * n + 1)
            density = (n - 1) * np.log(z / 2) - z / 2 - special.gammaln(n)
            terms += [-score, density + np.log(max(size, 1e-300))]
        return min(float(special.logsumexp(terms)), 0.0)

    def covariance(self, peak: Peak) -> Array:
        """Of frequency and derivative, from the scatter of the events' pulls on the template."""
        span, numbers = np.abs(self.times).max(), np.arange(1, peak.harmonics + 1)
        turns = (peak.frequency + peak.derivative / 2 * self.times) * self.times % 1
        slope, bend = np.zeros((2, len(turns)))
        moments = self.moments(peak.frequency, peak.derivative, peak.harmonics)
        for rate, moment in zip(2j * np.pi * numbers, moments, strict=True):
            wave = self.weights * moment * np.exp(rate * turns)
            slope, bend = slope + (rate * wave).real, bend + (rate**2 * wave).real
        is_free = np.array([True, True, self.derivatives[0] < self.derivatives[1]])
        basis = np.array([1 + 0 * turns, self.times / span, (self.times / span) ** 2 / 2])[is_free]
        inverse, whole = np.linalg.inv(basis * bend @ basis.T), np.zeros((3, 3))
        whole[np.ix_(is_free, is_free)] = inverse @ (basis * slope**2 @ basis.T) @ inverse
        return peak.noise * whole[1:, 1:] / np.outer([span, span**2], [span, span**2])


def _noise_levels(powers: Array, window: int) -> Array:
    """Over Poisson's. A source that flickers has more; a level that is not clearly higher is 1."""
    levels = np.median(powers.reshape(len(powers), -1, window), axis=2) / (2 * np.log(2))
    return np.repeat(np.where(levels > 1.1, levels, 1.0), window, axis=1)
