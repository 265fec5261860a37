"""The angles of simulated events, with a W_MOM or a W_NN that goes with them."""

from collections.abc import Mapping

import numpy as np
from scipy.special import poch

from threeml_ixpe.instrument.weighted_response import WeightedResponse
from threeml_ixpe.simulation.sampling import (
    Arrivals,
    Columns,
    TrackSampler,
    draw_angles,
    side_generator,
)
from threeml_ixpe.typing import Array

# The modulation rises as this power of W_MOM, so that the likelihood's straight line is tested.
_POWER = 1.5
_LARGEST_MEAN = 0.9


def w_nn_sampler(
    scatter: float, factors: Mapping[str, float], rng: np.random.Generator
) -> TrackSampler:
    """A beta distribution around the response's modulation factor, times each kind's factor."""
    concentration = scatter**-2 - 1

    def draw(arrivals: Arrivals) -> tuple[Array, Columns]:
        mean = np.clip(arrivals.modulation * factors[arrivals.kind], 0.01, 0.99)
        own = np.clip(rng.beta(concentration * mean, concentration * (1 - mean)), 1e-4, 1 - 1e-4)
        return draw_angles(arrivals.modulated_stokes(own), rng), {"modulation": own}

    return draw


def w_mom_sampler(
    response: WeightedResponse, factors: Mapping[str, float], rng: np.random.Generator
) -> TrackSampler:
    """A beta distribution with the official moments, whose mean is times each kind's factor.

    The weight is drawn given the angle, from a generator of its own, so that a seed gives the same
    times, places and angles whatever the weights are.
    """

    def draw(arrivals: Arrivals) -> tuple[Array, Columns]:
        psi = draw_angles(arrivals.modulated_stokes(arrivals.modulation), rng)
        if arrivals.energy is None:
            typical, channel = response.reference, arrivals.channel
            mean, variance = typical.mean[channel], typical.relative_variance[channel]
            excess = typical.modulation_excess[channel]
        else:
            energy = arrivals.energy
            mean = response.mean[energy] * response.channel_ratio[energy, arrivals.channel]
            variance = response.variance_in_channel[energy]
            excess = response.modulation_ratio[energy] - 1
        mean = np.clip(mean * factors[arrivals.kind], 0.01, _LARGEST_MEAN)
        concentration = np.maximum((1 - mean) / (mean * variance) - 1, 2.0)
        along = np.sum(arrivals.stokes * [np.cos(2 * psi), np.sin(2 * psi)], axis=0)
        weights = _given_angles(
            mean * concentration,
            (1 - mean) * concentration,
            arrivals.modulation,
            excess,
            np.clip(along, -1, 1) * (arrivals.kind != "particle"),
            side_generator(rng),
        )
        return psi, {"w_mom": weights}

    return draw


def _given_angles(
    a: Array, b: Array, modulation: Array, excess: Array, along: Array, rng: np.random.Generator
) -> Array:
    """w from Beta(a, b) times 1 + mu(w) `along`, by rejection.

    mu(w) has the mean `modulation`, and its mean weighted by w is 1 + `excess` times that.
    """
    mean_power = poch(a, _POWER) / poch(a + b, _POWER)
    rise = excess / ((a + _POWER) * (a + b) / (a * (a + b + _POWER)) - 1)
    weights, waiting = np.empty(len(a)), np.arange(len(a))
    while len(waiting):
        weights[waiting] = trial = np.maximum(rng.beta(a[waiting], b[waiting]), 1e-4)
        own = modulation[waiting] * (1 + rise[waiting] * (trial**_POWER / mean_power[waiting] - 1))
        chance = (1 + np.clip(own, -1, 1) * along[waiting]) / (1 + np.abs(along[waiting]))
        waiting = waiting[rng.random(len(waiting)) > chance]
    return weights
