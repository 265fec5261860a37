"""Eq. 5 against LeakageLib's values, and the sky PSF's needs."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model

from plugin_tests.builders import point_model
from threeml_ixpe import IXPEError, IXPELike, IXPEWarning, simulate_observation
from threeml_ixpe.instrument.psf import load_sky_psf, reconstruction_moments, series_coefficients
from threeml_ixpe.likelihood.imaging import basis_images, convolved, event_densities
from threeml_ixpe.likelihood.sky_grid import SkyGrid


def densities(rows, leakage):
    grid = SkyGrid(-30, -30, np.ones((61, 61)), np.ones((1, 61, 61)))
    psf = load_sky_psf(int(rows["du"][0]), float(rows["padyn_rad"][0]))
    basis = basis_images(convolved(np.zeros(1), np.zeros(1), np.ones(1), psf, 0.0, grid))
    coefficients = series_coefficients(
        reconstruction_moments(rows["energy_kev"], False), True, leakage
    )
    twice = np.radians(2 * rows["psi_deg"])
    columns = [rows["east_arcsec"], rows["north_arcsec"], np.cos(twice), np.sin(twice)]
    events = (*(c.astype(np.float32) for c in columns), np.arange(len(rows), dtype=np.int16))
    out = np.empty(len(rows))
    event_densities(0, len(rows), events, 0, coefficients, basis, grid.origin, out)
    return out


@pytest.mark.parametrize("leakage", [True, False])
def test_the_density_meets_leakagelibs(calibration_pack, reference_data, leakage):
    table = np.genfromtxt(reference_data / "leakage_density.csv", delimiter=",", names=True)
    errors = []
    for du, angle in {(row["du"], row["padyn_rad"]) for row in table}:
        rows = table[(table["du"] == du) & (table["padyn_rad"] == angle)]
        errors += list(densities(rows, leakage) / rows["density_per_arcsec2"] - 1)
    assert len(errors) == 180
    print(np.abs(errors).max(), np.sqrt(np.mean(np.square(errors))))
    assert (np.abs(errors).max() < 0.03) == leakage


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(point_model(), exposure=3e3, rng=1)


def test_the_sky_psf_without_a_pack_says_how_to_get_it(observation, monkeypatch, tmp_path):
    monkeypatch.setenv("THREEML_IXPE_DATA", str(tmp_path))
    with pytest.raises(IXPEError, match=r"PSF_MMA1.fits is missing.*fetch-calibration"):
        IXPELike("ixpe", observation, psf="sky")


def test_the_sky_psf_without_an_angle_says_how_to_give_it(observation, calibration_pack):
    blind = replace(
        observation,
        detectors=tuple(replace(d, position_angle_rad=None) for d in observation.detectors),
    )
    with pytest.warns(IXPEWarning, match=r"turned wrongly.*no attitude file.*position_angles"):
        IXPELike("ixpe", blind, psf="sky")
    given = IXPELike("ixpe", blind, psf="sky", position_angles={1: 20, 2: 260, 3: 140})
    read = IXPELike("ixpe", observation, psf="sky")
    for plugin in (given, read):
        plugin.set_model(point_model())
    assert given.get_log_like() == pytest.approx(read.get_log_like(), abs=1e-6)


@pytest.mark.filterwarnings("ignore:The sky PSF fits the image worse")
def test_the_data_prefer_the_angle_and_leakage_that_they_were_drawn_with(calibration_pack):
    model = point_model(norm=0.2)
    data = simulate_observation(model, exposure=3e4, psf="sky", detectors=[2], rng=4)

    def log_like(**options):
        plugin = IXPELike("ixpe", data, **options)
        plugin.set_model(Model(point_model(norm=0.2).src))
        return plugin.get_log_like()

    right = log_like(psf="sky")
    for wrong in (
        {"position_angles": {2: -260}},
        {"position_angles": {2: 80}},
        {"leakage": False},
    ):
        assert log_like(psf="sky", **wrong) < right - 30, wrong
    assert log_like(psf="caldb") < right - 30
