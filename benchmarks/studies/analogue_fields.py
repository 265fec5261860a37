"""Simulated fields like the paper's three, each with the analysis of its appendix C.

Apertures, bands, the Crab's phase windows and B0540's blur are the paper's. Fluxes, pulse shapes,
polarizations and dust distances are round figures of the right order, not fits to real data.
"""

from dataclasses import dataclass, field

import numpy as np
from astromodels import (
    ExtendedSource,
    Gaussian_on_sphere,
    IndependentVariable,
    Model,
    PointSource,
    Powerlaw,
    SpatialTemplate_2D,
)
from astropy import constants, units
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.studies.fitting import spin_phase
from threeml_ixpe import stokes, tabulated_profile
from threeml_ixpe.instrument.response_files import installed_caldb
from threeml_ixpe.simulation.observation import DEFAULT_START_S

DAY_S = 86400.0
_PHASES = np.arange(500) / 500


@dataclass(frozen=True)
class Analogue:
    """A true model, the options of its simulation, and those of each ladder, by its title."""

    model: Model
    true_stokes: tuple[float, float]
    simulation: dict
    ladders: dict = field(default_factory=dict)


def ring_radius_deg(delay_s, distance_kpc):
    """sqrt(2 c t / D), as in appendix A."""
    squared = 2 * constants.c * delay_s * units.s / (distance_kpc * units.kpc)
    return np.degrees(np.sqrt(squared.to_value(units.one)))


def _point(name, position, norm, index, polarization):
    spectrum = Powerlaw(K=norm, index=-index)
    return PointSource(name, *position, spectrum, polarization=stokes(*polarization))


def _from(centre):
    return (_PHASES - centre + 0.5) % 1 - 0.5


def _pulsed(model, shape):
    norm = model.pulsar.spectrum.main.shape.K
    model.add_independent_variable(phase := IndependentVariable("phase", 0.0, ""))
    model.link(norm, phase, tabulated_profile(_PHASES, shape / shape.mean(), scale=norm.value))
    return model


def _template(path, image, wcs):
    image = image / (image.sum() * wcs.proj_plane_pixel_area().to_value(units.sr))
    fits.writeto(path, image, wcs.to_header(), overwrite=True)
    return SpatialTemplate_2D(fits_file=str(path))


def _crab_template(folder):
    """ixpeobssim's Chandra image of the nebula, in pixels of 2 arcsec."""
    path = installed_caldb().parents[1] / "config" / "fits" / "crab_0p3_10p0_keV.fits"
    image, header = fits.getdata(path, header=True)
    wcs = _wcs((header["CRVAL1"], header["CRVAL2"]), 8 * header["CDELT2"], 128)
    binned = image.astype(float).reshape(128, 8, 128, 8).sum(axis=(1, 3))
    return _template(folder / "crab.fits", binned, wcs)


def _ring_template(path, centre, radii_deg):
    """A ring, 10% as wide as its radius, averaged over the radii through which it grows."""
    pixel_deg, size = 3 / 3600, 280
    offsets = (np.arange(size) - (size - 1) / 2) * pixel_deg
    distance = np.hypot(offsets, offsets[:, None])
    image = sum(np.exp(-0.5 * ((distance / r - 1) / 0.1) ** 2) / r**2 for r in radii_deg)
    return _template(path, image * (image > 1e-4 * image.max()), _wcs(centre, pixel_deg, size))


def _wcs(centre, pixel_deg, size):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], centre
    wcs.wcs.cunit = ["deg", "deg"]
    wcs.wcs.crpix, wcs.wcs.cdelt = [(size + 1) / 2] * 2, [-pixel_deg, pixel_deg]
    return wcs


def crab(folder):
    """A double-peaked pulsar in a resolved nebula."""
    truth = (-0.10, -0.10)

    def steady(pulsar_stokes, nebula_stokes):
        pulsar = _point("pulsar", (83.63308, 22.01450), 0.5, 1.6, pulsar_stokes)
        spectrum, polarization = Powerlaw(K=7.0, index=-1.9), stokes(*nebula_stokes)
        nebula = ExtendedSource(
            "nebula", _crab_template(folder), spectrum, polarization=polarization
        )
        return Model(pulsar, nebula)

    shape = 1 / (1 + (_from(0.205) / 0.02) ** 2) + 0.6 / (1 + (_from(0.61) / 0.035) ** 2)
    shape += 0.1 * np.exp(-0.5 * (_from(0.45) / 0.1) ** 2)
    common = {
        "model": steady((0, 0), (0, 0)),
        "phase": spin_phase,
        "off_pulse": (0.75, 0.05),
        "radius": 25,
        "fit_radius": 25,
    }
    return Analogue(
        _pulsed(steady(truth, (0.05, -0.25)), np.maximum(shape - 0.04, 0)),
        truth,
        {"exposure": 1e4, "phase": spin_phase},
        {
            "Crab peak 1": common | {"phase_ranges": (0.17, 0.24)},
            "Crab peak 2": common | {"phase_ranges": (0.565, 0.65)},
        },
    )


def b0540(folder):
    """A broad pulse, with a steady level of 8% of its height, in an unresolved nebula."""
    position, truth, blur = (85.04667, -69.33171), (0.3, -0.3), 8.8
    extent = Gaussian_on_sphere(lon0=position[0], lat0=position[1], sigma=2.5 / 3600)
    spectrum = Powerlaw(K=1.4e-2, index=-2.1)
    nebula = ExtendedSource("nebula", extent, spectrum, polarization=stokes(-0.15, 0.2))
    model = Model(_point("pulsar", position, 2.5e-3, 1.7, truth), nebula)
    ladder = {
        "phase": spin_phase,
        "off_pulse": (0.0, 0.45),
        "phase_ranges": (0.5, 0.95),
        "energy_range": (4, 6),
        "radius": 60,
        "fit_radius": 278,
        "prepare": lambda plugin: plugin.fix_psf_blur(blur),
    }
    return Analogue(
        _pulsed(model, 0.08 + np.exp(-((_from(0.725) / 0.18) ** 4))),
        truth,
        {"exposure": 1e6, "phase": spin_phase, "blur": blur},
        {"B0540": ladder},
    )


def grb(folder):
    """A fading, unpolarized afterglow inside two dust rings, from 2 to 4 days after the burst."""
    position, delay_s = (288.26452, 19.77350), np.linspace(2, 4, 41) * DAY_S
    times = DEFAULT_START_S + delay_s - delay_s[0]
    model = Model(_point("afterglow", position, 1e-2, 2.0, (0, 0)))
    model.add_independent_variable(time := IndependentVariable("time", times[0], "s"))
    fading = tabulated_profile(times, (delay_s / (3 * DAY_S)) ** -1.5, scale=1e-2, variable="time")
    model.link(model.afterglow.spectrum.main.shape.K, time, fading)
    for name, distance_kpc, norm in (("inner", 14.0, 3e-2), ("outer", 4.0, 2e-2)):
        radii = ring_radius_deg(delay_s, distance_kpc)
        ring = _ring_template(folder / f"{name}.fits", position, radii)
        model.add_source(ExtendedSource(name, ring, Powerlaw(K=norm, index=-4.0)))
    return Analogue(
        model,
        (0.0, 0.0),
        {"exposure": 1e5, "good_times": (times[0], times[-1])},
        {"GRB 221009A": {"radius": 26, "background": (160, 200), "fit_radius": 60}},
    )
