"""The kinds of argument that the package accepts."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import regions
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from astropy.units import Quantity

Array: TypeAlias = npt.NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]

#: An angle. A plain number is arcsec, unless the argument says degrees.
AngleLike: TypeAlias = float | Quantity
#: A duration. A plain number is seconds.
DurationLike: TypeAlias = float | Quantity
#: (low, high). Plain numbers are keV.
EnergyRange: TypeAlias = Sequence[float | Quantity] | Quantity | Array
#: (ra, dec) in ICRS degrees, or a position in any frame.
PositionLike: TypeAlias = Sequence[float | Quantity] | Array | SkyCoord
#: One (start, stop) pair, several, or an array of starts and one of stops.
Ranges: TypeAlias = (
    Sequence[float | Quantity] | Sequence[Sequence[float | Quantity]] | Quantity | Array
)
#: `Ranges` of mission seconds, MJDs or astropy Times; a GTI file; or a table of START and STOP.
TimeRanges: TypeAlias = Ranges | PathLike | Table | Time | Sequence[Time] | Sequence[Sequence[Time]]
#: A DS9 or CIAO file, or objects of the `regions` package.
RegionLike: TypeAlias = PathLike | regions.Region | regions.Regions | Sequence[regions.Region]
#: A source of randomness, or a seed for one.
RandomLike: TypeAlias = np.random.Generator | int | None
