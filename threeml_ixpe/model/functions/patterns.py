"""astromodels functions for a polarization that changes from place to place on a source.

Each pair holds one overall polarization. On the sky that is turned and scaled by a pattern, which
the likelihood asks for. Saved models name these classes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astromodels import Function1D, FunctionMeta, Parameter

from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.model.field_maps import FieldMap, load_field
from threeml_ixpe.typing import Array

# The direction has no limit at the centre. Fading it there keeps ln L smooth in a free centre.
_CORE_ARCSEC = 1.0


class PatternTerm:
    """Its first parameter is the overall value. Plugins that have no image see no polarization."""

    def _unresolved(self, energies: Any) -> Array:
        return np.zeros(np.shape(energies))


class RadialQ(Function1D, PatternTerm, metaclass=FunctionMeta):
    r"""
    description :
        Normalized Stokes q, measured from the direction away from a centre

    parameters :
        k :
            desc : Positive for a radial polarization, negative for a tangential one
            initial value : 0
        ra :
            desc : Right ascension of the centre, in degrees
            initial value : 0
            fix : yes
        dec :
            desc : Declination of the centre, in degrees
            initial value : 0
            fix : yes
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, k: Any, ra: Any, dec: Any) -> Any:
        return self._unresolved(x)


class RadialU(Function1D, PatternTerm, metaclass=FunctionMeta):
    r"""
    description :
        Normalized Stokes u, measured from the direction away from a centre

    parameters :
        k :
            desc : Positive for a polarization that is turned from radial as north is toward east
            initial value : 0
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, k: Any) -> Any:
        return self._unresolved(x)


class FieldDegree(Function1D, PatternTerm, metaclass=FunctionMeta):
    r"""
    description :
        Polarization degree of a pair of FITS maps, times a factor

    parameters :
        scale :
            desc : Factor on the maps' degree
            initial value : 1

    properties :
        first :
            desc : The path of the map of q, or of the degree
            initial value : none
        second :
            desc : The path of the map of u, or of the angle
            initial value : none
        form :
            desc : Whether the maps are Stokes parameters, or else the unit of the angle
            initial value : stokes
            allowed values : [stokes, deg, rad]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, scale: Any) -> Any:
        return self._unresolved(x)


class FieldAngle(Function1D, PatternTerm, metaclass=FunctionMeta):
    r"""
    description :
        What is added to the polarization angle of a pair of FITS maps, in degrees

    parameters :
        offset :
            desc : Added to the maps' angle, in degrees
            initial value : 0
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, offset: Any) -> Any:
        return self._unresolved(x)


@dataclass(frozen=True, eq=False)
class Pattern:
    """That of a `RadialQ` or a `FieldDegree`."""

    function: Any

    @property
    def is_radial(self) -> bool:
        """If not, it is a field from maps."""
        return isinstance(self.function, RadialQ)

    @property
    def inputs(self) -> list[Parameter]:
        """The parameters and properties that decide the pattern itself."""
        function = self.function
        return [function.ra, function.dec] if self.is_radial else list(function.properties.values())

    @property
    def field(self) -> FieldMap:
        """The maps of a pattern that is not radial."""
        return load_field(*(str(parameter.value) for parameter in self.inputs))

    @property
    def largest_degree(self) -> float:
        """What `at` is in units of."""
        return 1.0 if self.is_radial else self.field.largest_degree

    def at(self, plane: SkyPlane, east: Array, north: Array) -> Array:
        """The factor on the overall q + iu at some places. Its modulus is at most 1."""
        if not self.is_radial:
            return np.nan_to_num(self.field.at(plane, east, north)) / self.largest_degree
        centre = plane.to_plane(self.function.ra.value, self.function.dec.value)
        squared = ((north - centre[1]) + 1j * (east - centre[0])) ** 2
        return squared / np.hypot(np.abs(squared), _CORE_ARCSEC**2)
