"""The parts of the instrument that are known only roughly, and so are fitted under priors.

docs/calibration.md says where each figure comes from.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.io.headers import SimulationRecord
from threeml_ixpe.typing import Array

WING_KEYS = LEVEL_KEY, SLOPE_KEY = "wing_level", "wing_slope"
LEAKAGE_KEY, GRADIENT_KEY = "leakage", "bkg_gradient"

# The wings have their nominal level at the first energy, and stop growing at the second.
_PIVOT_KEV, _PLATEAU_KEV = 3.0, 6.5
# The background's gradient is its relative rise over this distance from the detector's centre.
GRADIENT_ARCSEC = 387.0


@dataclass(frozen=True)
class Prior:
    """A Gaussian on a nuisance parameter, which ln L includes."""

    mean: float
    sigma: float
    bounds: tuple[float, float]
    description: str


IN_FLIGHT = {
    LEVEL_KEY: Prior(1.0, 0.2, (0.1, 4.0), "factor on the PSF's wings at 3 keV"),
    SLOPE_KEY: Prior(0.12, 0.06, (-0.2, 0.4), "rise of ln(wings) per keV"),
    LEAKAGE_KEY: Prior(1.05, 0.12, (0.4, 1.7), "factor on the polarization leakage"),
    GRADIENT_KEY: Prior(0.1, 0.1, (-0.6, 0.8), "rise of the background over 387 arcsec"),
}
# The PSF and the leakage as they are tabulated, and a flat background.
AS_TABULATED = {LEVEL_KEY: 1.0, SLOPE_KEY: 0.0, LEAKAGE_KEY: 1.0, GRADIENT_KEY: 0.0}


def chosen_priors(
    record: SimulationRecord | None, asked: Mapping[str, bool | None]
) -> dict[str, Prior]:
    """Those that were asked for, or by default apply. A simulation's lie around what it drew."""
    drawn = {key: own.mean for key, own in IN_FLIGHT.items()} if record is None else record.drawn
    priors = {}
    for key, prior in IN_FLIGHT.items():
        if key in drawn if asked[key] is None else asked[key]:
            mean = drawn.get(key, AS_TABULATED[key])
            low, high = prior.bounds
            bounds = min(low, mean - 3 * prior.sigma), max(high, mean + 3 * prior.sigma)
            priors[key] = replace(prior, mean=mean, bounds=bounds)
    return priors


def wing_excess(values: Mapping[str, float], energies_kev: Array) -> Array:
    """The wings over the tabulated PSF's, less 1, at some measured energies."""
    level, slope = (values.get(key, AS_TABULATED[key]) for key in WING_KEYS)
    return level * np.exp(slope * (np.minimum(energies_kev, _PLATEAU_KEV) - _PIVOT_KEV)) - 1
