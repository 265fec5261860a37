"""PI channels and their measured energies."""

import numpy as np
from numpy.typing import ArrayLike

from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.quantities import as_kev, as_pair
from threeml_ixpe.typing import Array, EnergyRange

N_CHANNELS = 375
CHANNEL_WIDTH_KEV = 0.04


def channel_energy_kev(channel: ArrayLike) -> Array:
    """The centre of a PI channel."""
    return (np.asarray(channel, float) + 0.5) * CHANNEL_WIDTH_KEV


def channel_range(energy_range: EnergyRange) -> range:
    """The PI channels whose centre lies inside (low, high), given in keV or as Quantities."""
    pair = as_pair(energy_range, f"{Option('energy_range')} must be (low, high) in keV")
    low, high = (as_kev(value, f"{Option('energy_range')}") for value in pair)
    given = f"{Option('energy_range')} ({low:g}, {high:g}) keV"
    top = N_CHANNELS * CHANNEL_WIDTH_KEV
    if low > high:
        raise IXPEError(f"{given} is reversed. Give (low, high).")
    if low < 0 or high > top + 1e-9:
        hint = " It looks like eV or channels: give keV, or a Quantity." if high > 40 else ""
        raise IXPEError(f"{given} reaches outside IXPE's channels, 0 to {top:g} keV.{hint}")
    # A centre on an edge goes to the band above, so that adjoining bands share no channel.
    centres = channel_energy_kev(np.arange(N_CHANNELS))
    first, stop = np.searchsorted(centres, [low - 1e-9, high - 1e-9])
    if first == stop:
        raise IXPEError(f"{given} is empty: it holds no channel's centre. Channels are 0.04 keV.")
    return range(first, stop)
