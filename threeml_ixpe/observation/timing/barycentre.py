"""The difference between the spacecraft's clock and barycentred times."""

import numpy as np
from astropy import constants, coordinates, units
from astropy.time import Time

from threeml_ixpe.observation.timing.gti import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.typing import Array

LARGEST_DELAY_S = 520.0
_NODES = 400


def barycentric_delay_s(times: Array, target_deg: tuple[float, float]) -> Array:
    """What barycorr adds to mission times, to 0.03 s; that is the light time of IXPE's orbit."""
    nodes = np.linspace(np.min(times), np.max(times), _NODES)
    dates = Time(MJD_REFERENCE + nodes / SECONDS_PER_DAY, format="mjd", scale="tdb")
    earth = coordinates.get_body_barycentric("earth", dates, ephemeris="builtin")
    direction = coordinates.UnitSphericalRepresentation(*(target_deg * units.deg))
    return np.interp(times, nodes, (earth.dot(direction) / constants.c).to_value(units.s))
