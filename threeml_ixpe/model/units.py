"""astromodels' configurable units, against the keV, cm^2 and s of the responses."""

from astromodels import get_units
from astropy import units

from threeml_ixpe.errors import IXPEError


def model_energy_per_kev() -> float:
    """One keV in the model's energy unit."""
    return float(units.keV.to(get_units().energy))


def model_flux_in_cgs() -> float:
    """The model's unit of photon flux density, in photons / (keV cm^2 s)."""
    current = get_units()
    return float(
        (units.keV * units.cm**2 * units.s).to(current.energy * current.area * current.time)
    )


def require_degrees() -> None:
    """astromodels' shapes assume degrees whatever its angle unit says."""
    if get_units().angle != units.deg:
        raise IXPEError(
            f"astromodels' angle unit is {get_units().angle}, but its spatial shapes are only "
            "right in degrees. Leave get_units().angle at degrees."
        )
