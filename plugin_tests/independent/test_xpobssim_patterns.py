"""Patterns and maps on the remnants that ixpeobssim ships, drawn by its own simulator."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astromodels import Disk_on_sphere, ExtendedSource, Model, Powerlaw, SpatialTemplate_2D
from astropy.io import fits
from astropy.wcs import WCS
from scipy import stats
from threeML import DataList, JointLikelihood

from plugin_tests.xpobssim_runs import run_on_files, run_tool, run_xpobssim
from threeml_ixpe import (
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    polarization_field,
    polarization_in_bins,
    polarization_map,
    polarization_summary,
    radial_stokes,
    stokes,
    tabulated_profile,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.prepare.chandra_files import write_template

CONFIG = Path(find_spec("ixpeobssim").origin).parent / "config"
DISK, CAS_A = SkyPlane(45, 45), SkyPlane(350.8664167, 58.8117778)
pytestmark = pytest.mark.filterwarnings("ignore:The region reaches the detector's edge")


def simulated(tmp_path_factory, name, duration):
    # The spectra are steady, and the default of 200 epochs costs seconds.
    text = (CONFIG / f"{name}.py").read_text()
    text += "\nfor each in ROI_MODEL.values():\n"
    text += "    getattr(each, 'set_count_spectrum_params', dict)(ny=5)\n"
    return run_xpobssim(tmp_path_factory.mktemp(name), text, duration=duration, seed=1)


def disk_fit(files, polarization):
    shape = Disk_on_sphere(lon0=45, lat0=45, radius=300 / 3600)
    shape.lon0.fix = shape.lat0.fix = shape.radius.fix = True
    model = Model(ExtendedSource("disk", shape, Powerlaw(), polarization=polarization))
    return best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", files, radius=360))))


def tangential_field(folder, plane, degree_at_1_arcsec):
    """A degree that grows with the radius, as maps of degree and angle."""
    north, west = 4.0 * np.mgrid[-90:91, -90:91]
    header = plane.wcs(4.0, (91, 91)).to_header()
    fits.writeto(
        folder / "degree.fits", np.minimum(degree_at_1_arcsec * np.hypot(north, west), 1), header
    )
    fits.writeto(folder / "angle.fits", np.degrees(np.arctan2(-west, north)) + 90, header)
    return polarization_field(degree=folder / "degree.fits", angle=folder / "angle.fits")


def map_pulls(found, files, plane, side, radial_q):
    """Against the mean polarization of the photons that truly came from each cell.

    `radial_q` takes their radius in arcsec, true energy and source number.
    """
    truth = np.concatenate([fits.getdata(path, "MONTE_CARLO") for path in files])
    truth = truth[(truth["MC_ENERGY"] > 2) & (truth["MC_ENERGY"] < 8) & (truth["SRC_ID"] < 2)]
    east, north = plane.to_plane(truth["MC_RA"], truth["MC_DEC"])
    stokes = radial_q(np.hypot(east, north), truth["MC_ENERGY"], truth["SRC_ID"]) * np.exp(
        2j * np.arctan2(east, north)
    )
    # A photon counts with its squared modulation factor; these are DU1's, weighted by W_MOM.
    weights = (
        np.interp(
            truth["MC_ENERGY"], [2, 2.5, 3, 4, 6, 8], [0.126, 0.232, 0.304, 0.377, 0.462, 0.513]
        )
        ** 2
    )
    squares = np.rint(east / side) + 1j * np.rint(north / side)
    table = found.to_table()
    is_measured = np.tile(table["measured"], 2)
    table, expected = table[table["measured"]], []
    for x, y in zip(*plane.to_plane(table["ra"], table["dec"]), strict=True):
        own = squares == np.rint(x / side) + 1j * np.rint(y / side)
        expected.append(np.average(stokes[own], weights=weights[own]))
    expected, fitted = np.r_[np.real(expected), np.imag(expected)], np.r_[table["q"], table["u"]]
    inverse = np.linalg.inv(found.covariance[np.ix_(is_measured, is_measured)])
    chi2, information = (
        (fitted - expected) @ inverse @ (fitted - expected),
        expected @ inverse @ expected,
    )
    scale, error = fitted @ inverse @ expected / information, information**-0.5
    print(
        f"{len(table)} cells: chi2 {chi2:.0f} for {len(fitted)}; scale {scale:.3f} +- {error:.3f}"
    )
    assert 0.001 < stats.chi2.sf(chi2, len(fitted)) < 0.999
    assert abs(scale - 1) < 3.5 * error < 0.2


@pytest.fixture(scope="module")
def radial(tmp_path_factory):
    return simulated(tmp_path_factory, "toy_radial_disk", 3e4)


def test_the_radial_disk_beats_xpstokesalign_and_pcube(radial):
    analysis = disk_fit(radial, radial_stokes((45, 45)))
    result = polarization_summary(analysis)["disk"]
    assert abs(result.q - 0.2) < 3 * result.q_error and abs(result.u) < 3 * result.u_error
    assert check_fit(analysis)["polarization_sky"].p_value > 0.01

    run_tool("xpstokesalign", *radial, mode="RAD")
    aligned = [path.with_name(f"{path.stem}_stokesalign.fits") for path in radial]
    options = {"algorithm": "PCUBE", "irfname": "ixpe:obssim20240101:v13", "ebins": 1}
    cubes = [fits.getdata(path, 1) for path in run_on_files("xpbin", aligned, "cube", **options)]
    weights = np.array([cube["QN_ERR"][0] for cube in cubes]) ** -2.0
    theirs, error = (
        np.average([cube["QN"][0] for cube in cubes], weights=weights),
        weights.sum() ** -0.5,
    )
    print(f"q = {result.q:.4f} +- {result.q_error:.4f}; xpstokesalign {theirs:.4f} +- {error:.4f}")
    assert abs(theirs - 0.2) < 3.5 * error and result.q_error < 0.9 * error


def test_a_constant_polarization_fails_the_check_on_the_radial_disk(radial):
    check = check_fit(disk_fit(radial, stokes()))
    assert not check.passed and check["polarization_sky"].p_value < 1e-20
    assert "from radial" in check["polarization_sky"].worst_bin


def test_the_radial_disks_map_also_when_it_fills_the_region(radial):
    with pytest.warns(IXPEWarning, match="taken as the source's light"):
        found = polarization_map(IXPELike("ixpe", radial, radius=250), 80)
    map_pulls(found, radial, DISK, 80, lambda *_: 0.2)


def test_the_tangential_disk(tmp_path_factory, tmp_path):
    """Its degree is 0.5 (r / 300 arcsec) (E / 8 keV)."""
    files = simulated(tmp_path_factory, "toy_tangential_disk", 5e4)
    found = polarization_map(IXPELike("ixpe", files, radius=360), 80)
    map_pulls(found, files, DISK, 80, lambda radius, energy, _: -radius * energy / 4800)

    analysis = disk_fit(files, tangential_field(tmp_path, DISK, 1 / 600))
    binned = polarization_in_bins(analysis, energy=[3, 4, 5.5])
    for result, energy in zip(binned["disk"], (3.45, 4.6), strict=True):
        scale, offset = result.parameters["scale"], result.parameters["offset"]
        print(f"{energy} keV: scale {scale.value:.3f} +- {scale.error:.3f}, true {energy / 8:.3f}")
        assert abs(scale.value - energy / 8) < 3 * scale.error < 0.15
        assert abs(offset.value) < 3 * offset.error


def test_cas_a(tmp_path_factory, tmp_path):
    """Only its non-thermal light is polarized: tangentially, with 0.5 at 168 arcsec."""
    files = simulated(tmp_path_factory, "toy_casa", 1e5)
    plugin = IXPELike("ixpe", files, radius=270)
    found = polarization_map(plugin, 45)
    map_pulls(
        found,
        files,
        CAS_A,
        45,
        lambda radius, _, source: -(source == 1).astype(float) * radius / 336,
    )

    energies = np.linspace(1, 12, 400)
    total, continuum = (
        np.interp(
            energies, *np.loadtxt(CONFIG / f"ascii/casa_{name}_spectrum.csv", delimiter=",").T
        )
        for name in ("total", "nonthermal")
    )

    def source(name, band, flux, polarization=None):
        image, header = fits.getdata(CONFIG / f"fits/casa_{band}_keV.fits", header=True)
        write_template(tmp_path / f"{name}.fits", image.astype(float), WCS(header).celestial, {})
        shape = SpatialTemplate_2D(fits_file=str(tmp_path / f"{name}.fits"))
        spectrum = tabulated_profile(energies, np.maximum(flux, 1e-9), variable="time")
        return ExtendedSource(name, shape, spectrum, polarization=polarization)

    model = Model(
        source("thermal", "1p5_3p0", total - continuum),
        source("shock", "4p0_6p0", continuum, tangential_field(tmp_path, CAS_A, 1 / 336)),
    )
    parameters = polarization_summary(best_fit(JointLikelihood(model, DataList(plugin))))[
        "shock"
    ].parameters
    scale, offset = parameters["scale"], parameters["offset"]
    print(scale, offset)
    assert abs(scale.value - 1) < 3 * scale.error < 0.1 and abs(offset.value) < 3 * offset.error
