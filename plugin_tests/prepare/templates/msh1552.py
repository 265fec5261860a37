"""The real Chandra observation 754 of MSH 15-52, which ixpeobssim installs."""

from astropy import units
from astropy.coordinates import SkyCoord
from regions import CircleSkyRegion

from threeml_ixpe import chandra_template
from threeml_ixpe.instrument.response_files import installed_caldb

EVENTS = installed_caldb().parents[1] / "config" / "fits" / "msh1552_acis_evt2_filtered.fits"
ARF = installed_caldb().parents[1] / "irf" / "fits" / "chandra_acis_i.arf"
# The origin of all offsets, within 2 arcsec of PSR B1509-58.
PULSAR = SkyCoord("15h13m55.7s -59d08m09s")


def offset(east, north):
    """The position at an offset in arcsec from the pulsar."""
    return PULSAR.spherical_offsets_by(east * units.arcsec, north * units.arcsec)


def circle(east, north, radius):
    return CircleSkyRegion(offset(east, north), radius * units.arcsec)


def nebula_template(output):
    """The inner nebula, less the pulsar and the background."""
    return chandra_template(
        EVENTS,
        ARF,
        output,
        region=circle(0, 0, 200),
        background_region=circle(-330, -250, 80),
        exclude=circle(0, 0, 5),
    )
