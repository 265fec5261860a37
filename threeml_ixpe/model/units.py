"""astromodels' configurable units, against the keV, cm^2 and s of the responses."""

from functools import cache
from typing import Any

import numpy as np
from astromodels import get_units
from astropy import units

from threeml_ixpe.errors import IXPEError

_FLUX_UNIT = 1 / (units.keV * units.cm**2 * units.s)


def model_energy_per_kev() -> float:
    """One keV in the model's energy unit."""
    return _per_kev(get_units().energy)


@cache
def _per_kev(energy: Any) -> float:
    return float(units.keV.to(energy))


def model_flux_in_cgs() -> float:
    """The model's unit of photon flux density, in photons / (keV cm^2 s)."""
    current = get_units()
    return _in_cgs(current.energy, current.area, current.time)


@cache
def _in_cgs(energy: Any, area: Any, time: Any) -> float:
    return float((units.keV * units.cm**2 * units.s).to(energy * area * time))


def require_degrees() -> None:
    """astromodels' shapes assume degrees whatever its angle unit says."""
    if get_units().angle != units.deg:
        raise IXPEError(
            f"astromodels' angle unit is {get_units().angle}, but its spatial shapes are only "
            "right in degrees. Leave get_units().angle at degrees."
        )


class KevFunction:
    """For astromodels functions that work in keV, cm^2 and s, whatever the model's units are."""

    #: Whether it multiplies a spectrum, rather than being one.
    is_factor = False

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        """The function, with plain numbers in and out."""
        raise NotImplementedError

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def has_fixed_units(self) -> bool:
        """So that a product with a spectrum has the spectrum's unit."""
        return self.is_factor

    @property
    def fixed_units(self) -> tuple[Any, Any] | None:
        """Of x and y, for a factor."""
        return (get_units().energy, units.dimensionless_unscaled) if self.is_factor else None

    def in_model_units(self, x: Any, *values: Any) -> Any:
        """For `evaluate`, which gets either quantities or numbers in the model's units."""
        numbers = [np.asarray(value, float).item() for value in values]
        if isinstance(x, units.Quantity):
            found = self.in_kev(x.to_value(units.keV), *numbers)
            return found * (units.one if self.is_factor else _FLUX_UNIT)
        found = self.in_kev(np.asarray(x, float) / model_energy_per_kev(), *numbers)
        return found if self.is_factor else found / model_flux_in_cgs()
