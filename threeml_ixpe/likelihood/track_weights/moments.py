"""A sample of the events' track weights, and their mean and variance by channel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from threeml_ixpe.data.events import N_CHANNELS, channel_energy_kev, merged_bins
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.typing import Array

# This many events give the mean weight to 0.04%.
_LARGEST_SAMPLE = 1_500_000
# No track's weight is this many times the median, and one such value would spoil the variance.
_OUTLIER = 12.0
_GROUPS_PER_LOG_ENERGY = 8.6
_LEAST_IN_GROUP = 150

# Gaussian priors on the logarithm of a correction: its level, each DU's, and the first term in
# energy. The mean's level is free, so that nothing depends on the scale of the weights.
_MEAN_PRIORS, _VARIANCE_PRIORS = (100.0, 100.0, 0.2), (0.2, 0.07, 0.2)
_ORDERS_PER_LOG_ENERGY = 5.0
# The relative variance of one event's weight, and of its squared deviation.
_MEAN_DISPERSION, _VARIANCE_DISPERSION = 0.2, 3.0


@dataclass(frozen=True, eq=False)
class WeightSample:
    """Events that have a weight, with their `detector` (an index) and PI `channel`."""

    weights: Array
    detector: Array
    channel: Array
    n_detectors: int
    channels: range

    @cached_property
    def _entries(self) -> Array:
        return self.detector * N_CHANNELS + self.channel

    def at_events(self, table: Array) -> Array:
        """Each event's entry in a table of shape (detectors, 375)."""
        return np.take(table, self._entries)

    def summed(self, values: Array | None) -> Array:
        """The sums of the events' values, or their numbers, as such a table."""
        return np.bincount(self._entries, values, self.n_detectors * N_CHANNELS).reshape(
            -1, N_CHANNELS
        )

    def energy_groups(self) -> Array:
        """For each PI channel, its group: 12% wide, or wider where events are few."""
        energies = channel_energy_kev(self.channels)
        steps = (_GROUPS_PER_LOG_ENERGY * np.log(energies / energies[0])).astype(int)
        counts = np.bincount(steps[self.channel - self.channels.start], minlength=steps[-1] + 1)
        return padded(merged_bins(counts, _LEAST_IN_GROUP)[steps], self.channels)


def padded(values: Array, channels: range) -> Array:
    """A table over `channels` extended to all 375 with its end values."""
    from_first = np.clip(np.arange(N_CHANNELS) - channels.start, 0, len(channels) - 1)
    return values[..., from_first]


def without_outliers(weights: Array, detector: Array) -> Array:
    """A copy in double precision, in which absurd values are cut down."""
    weights = weights.astype(float)
    for index in np.flatnonzero(np.bincount(detector)):
        own = detector == index
        weights[own] = np.minimum(weights[own], _OUTLIER * np.median(weights[own]))
    return weights


def sample_weights(selected: SelectedEvents, column: str) -> tuple[WeightSample, Array]:
    """An even sample of the events whose weight is above zero, and their rows."""
    values = getattr(selected.events, column)
    rows = np.arange(0, len(values), len(values) // _LARGEST_SAMPLE + 1)
    rows = rows[values[rows] > 0]
    n_detectors, n_channels = selected.shape
    detector = np.searchsorted(selected.bin_starts[n_channels::n_channels], rows, side="right")
    weights = without_outliers(values[rows], detector)
    channel = selected.events.channel[rows].astype(np.intp)
    return WeightSample(weights, detector, channel, n_detectors, selected.cuts.channels), rows


@dataclass(frozen=True, eq=False)
class Moments:
    """The weight's mean, and its variance over the mean squared; shape (detectors, 375)."""

    mean: Array
    relative_variance: Array


def measure_moments(sample: WeightSample, shares: Array, expected: Moments) -> Moments:
    """The moments of one kind of event.

    Each event counts with its entry in `shares`, its probability of being of that kind.
    """
    mean = measure_mean(sample, shares, expected.mean)
    squares = (sample.weights / sample.at_events(mean) - 1) ** 2
    variance = _corrected(
        sample, squares, shares, expected.relative_variance, _VARIANCE_PRIORS, _VARIANCE_DISPERSION
    )
    return Moments(mean, variance)


def measure_mean(sample: WeightSample, shares: Array, expected: Array) -> Array:
    """The mean alone; see `measure_moments`."""
    sums = (sample.summed(sample.weights) / expected)[:, sample.channels].sum(axis=1)
    counts = sample.summed(None).sum(axis=1)
    scaled = expected * np.where(counts > 0, sums / np.maximum(counts, 1), 1.0)[:, None]
    return _corrected(sample, sample.weights, shares, scaled, _MEAN_PRIORS, _MEAN_DISPERSION)


def _corrected(
    sample: WeightSample,
    values: Array,
    shares: Array,
    expected: Array,
    priors: tuple[float, float, float],
    dispersion: float,
) -> Array:
    """`expected`, times the smooth factor that makes it the mean of `values` (a gamma GLM)."""
    channels, n_detectors = sample.channels, sample.n_detectors
    log_energy = np.log(channel_energy_kev(channels))
    span = float(np.ptp(log_energy))
    order = min(int(np.ceil(_ORDERS_PER_LOG_ENERGY * span)), len(channels) - 1)
    curves = legvander(2 * (log_energy - log_energy[0]) / (span or 1) - 1, order)
    design = np.c_[np.tile(curves, (n_detectors, 1)), np.eye(n_detectors).repeat(len(channels), 0)]
    in_energy = priors[2] * min(span, 1.0) / np.arange(1, order + 1) ** 1.5
    precision = np.r_[priors[0], in_energy, np.full(n_detectors, priors[1])] ** -2.0

    # Uncertain events are worth fewer than their shares add up to.
    worth = shares @ shares / shares.sum() / dispersion
    counts, sums = (
        worth * table[:, channels].ravel()
        for table in (sample.summed(shares), sample.summed(shares * values) / expected)
    )
    inverse = np.linalg.inv((design.T * counts) @ design + np.diag(precision))
    terms = np.zeros(len(precision))
    for _ in range(30):
        step = inverse @ ((sums / np.exp(design @ terms) - counts) @ design - precision * terms)
        change = np.abs(design @ step).max()
        terms += step / max(2 * change, 1.0)
        if change < 1e-9:
            break
    return expected * padded(np.exp(design @ terms).reshape(n_detectors, -1), channels)
