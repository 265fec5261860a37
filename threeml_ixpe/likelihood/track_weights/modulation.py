"""Each event's modulation factor from W_MOM.

With the sources' mean m and relative variance v of the weight w in a channel, and the official
unweighted and weighted modulation factors mu and mu_w there,

    mu_i = mu + (mu_w - mu) z,    z = (w / m - 1) / v.

The mean of mu_i is then mu, and its mean weighted by w is mu_w, whatever the scale of w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, Observation, channel_energy_kev
from threeml_ixpe.errors import Option, warn
from threeml_ixpe.instrument.weighted_response import WeightedResponse
from threeml_ixpe.likelihood.track_weights.moments import Moments, WeightSample
from threeml_ixpe.typing import Array

LEAST_EVENTS = 20
_LARGEST_MODULATION = 0.98
_VARIANCE_TOLERANCE = 3.0


@dataclass(frozen=True, eq=False)
class WeightModulation:
    """The calibration of z. Arrays have shape (detectors, 375).

    Attributes
    ----------
    mean : ndarray
        Of the sources' weights in the selected events. z is measured from it.
    slope : ndarray
        1 / (m v).
    shift : ndarray
        The z of `mean`: zero, unless a cut has changed the weights' distribution.
    excess, limit : ndarray
        mu_w / mu - 1 for a typical spectrum, and the z at which mu_i would near 1.
    """

    responses: tuple[WeightedResponse, ...]
    mean: Array
    slope: Array
    shift: Array
    excess: Array
    limit: Array

    def z_of(self, weights: Array, detector: Array | int, channel: Array) -> Array:
        """z less `shift`; zero for an event with no weight."""
        z = (weights - self.mean[detector, channel]) * self.slope[detector, channel]
        return np.where(weights > 0, np.minimum(z, self.limit[detector, channel]), 0.0)

    def after_cut(self, mean: Array) -> "WeightModulation":
        """The same mu_i for each weight, for events whose sources have this mean weight."""
        moved = (mean - self.mean) * self.slope
        return WeightModulation(
            self.responses, mean, self.slope, self.shift + moved, self.excess, self.limit - moved
        )


def official_moments(responses: Sequence[WeightedResponse]) -> Moments:
    """Those of a typical spectrum."""
    return Moments(
        np.array([response.reference.mean for response in responses]),
        np.array([response.reference.relative_variance for response in responses]),
    )


def calibrate(
    responses: Sequence[WeightedResponse],
    sample: WeightSample,
    shares: Array,
    source: Moments,
    observation: Observation,
) -> WeightModulation | None:
    """For sources with these moments, as measured on `sample` before any cut on the tracks.

    None, with a warning, if the weights cannot be the pipeline's.
    """
    if fault := _unlike_w_mom(sample, shares, source, official_moments(responses)):
        warn(
            f"W_MOM in {observation.detectors[0].origin} {fault}, so it is not used. Give files "
            f"with the pipeline's own column, or pass {Option('event_modulation', False)}."
        )
        return None
    energies = channel_energy_kev(np.arange(N_CHANNELS))
    modulation = np.array([response.response.modulation_factor(energies) for response in responses])
    excess = np.array([response.reference.modulation_excess for response in responses])
    limit = (_LARGEST_MODULATION / np.maximum(modulation, 0.01) - 1) / np.maximum(excess, 0.01)
    slope = 1 / (source.mean * source.relative_variance)
    return WeightModulation(tuple(responses), source.mean, slope, 0 * slope, excess, limit)


def is_informative(weights: Array | None) -> bool:
    """Whether a W_MOM column is there and varies. Zero, as NaN is read, stands for no weight."""
    if weights is None:
        return False
    has_weight = weights > 0
    lowest = weights.min(where=has_weight, initial=np.inf)
    highest = weights.max(where=has_weight, initial=0)
    return bool(has_weight.sum() >= LEAST_EVENTS and highest > 1.001 * lowest)


def _unlike_w_mom(
    sample: WeightSample, shares: Array, source: Moments, official: Moments
) -> str | None:
    """How the weights differ from the pipeline's so far that the responses cannot hold for them."""
    ratios = sample.at_events(source.relative_variance / official.relative_variance)
    ratio = np.average(ratios, weights=shares)
    if not 1 / _VARIANCE_TOLERANCE < ratio < _VARIANCE_TOLERANCE:
        return f"scatters {np.sqrt(ratio):.2g} times as much as the calibration's"
    expected = np.log(sample.at_events(official.mean))
    if np.ptp(expected) < 0.5:
        return None
    measured = np.log(sample.at_events(source.mean))
    for values in (expected, measured):
        sums, counts = (
            np.bincount(sample.detector, weights) for weights in (shares * values, shares)
        )
        values -= (sums / np.where(counts == 0, 1, counts))[sample.detector]
    rise = shares @ (expected * measured) / (shares @ expected**2)
    return "does not rise with energy as the calibration's does" if rise < 0.35 else None
