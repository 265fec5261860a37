"""A pulsar's Keplerian orbit, as the delay of its pulses."""

from dataclasses import dataclass

import numpy as np

from threeml_ixpe.typing import Array

_KEPLER_STEPS, _DELAY_STEPS = 50, 4


@dataclass(frozen=True)
class Orbit:
    """Times are mission seconds, angles radians, and rates per second.

    Attributes
    ----------
    epoch : float
        Of periastron, or of the ascending node if `is_from_node`.
    frequencies : tuple
        The orbital frequency at `epoch`, and its derivatives.
    axis : float
        The projected semi-major axis, in light seconds.
    gamma : float
        The amplitude of the Einstein delay, in seconds.
    advances_unevenly : bool
        Whether the periastron advances with the true anomaly, as in the DD model, or with time.
    """

    epoch: float
    is_from_node: bool
    frequencies: tuple[float, ...]
    axis: float
    eccentricity: float
    periastron: float
    axis_rate: float = 0.0
    eccentricity_rate: float = 0.0
    periastron_rate: float = 0.0
    gamma: float = 0.0
    advances_unevenly: bool = False

    def delay(self, arrival: Array) -> Array:
        """Seconds by which each time at the barycentre lags the pulsar's own."""
        delay = np.zeros(np.shape(arrival))
        # Each step gains a factor of v / c.
        for _ in range(_DELAY_STEPS):
            delay = self._delay_at(arrival - self.epoch - delay)
        return delay

    def _delay_at(self, elapsed: Array) -> Array:
        turns = np.zeros(np.shape(elapsed))
        for order, frequency in reversed(list(enumerate(self.frequencies, 1))):
            turns = (turns + frequency) * elapsed / order
        e = self.eccentricity + self.eccentricity_rate * elapsed
        omega = self.periastron + self.periastron_rate * elapsed
        mean = (2 * np.pi * turns - self.is_from_node * omega) % (2 * np.pi)
        anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(_KEPLER_STEPS):
            step = (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
            anomaly -= step
            if not (np.abs(step) > 1e-7).any():
                break
        if self.advances_unevenly and self.periastron_rate:
            ratio = e / (1 + np.sqrt(1 - e**2))
            true = anomaly + 2 * np.arctan2(ratio * np.sin(anomaly), 1 - ratio * np.cos(anomaly))
            omega = omega + self.periastron_rate * (true - mean) / (2 * np.pi * self.frequencies[0])
        # ELL1 leaves out the constant part of the delay.
        along = np.cos(anomaly) - e * (1 - 1.5 * self.is_from_node)
        height = np.sin(omega) * along + np.cos(omega) * np.sqrt(1 - e**2) * np.sin(anomaly)
        return (self.axis + self.axis_rate * elapsed) * height + self.gamma * np.sin(anomaly)
