"""The built-in round PSF against the pack's images, and the simulator against it."""

import numpy as np
import pytest
from astromodels import ExtendedSource, Gaussian_on_sphere, Model
from astropy.io import fits
from scipy.stats import chisquare

from plugin_tests.builders import (
    DEC,
    RA,
    newton,
    point,
    point_model,
    powerlaw,
    pull,
    stokes_parameters,
)
from threeml_ixpe import IXPELike, simulate_observation, stokes
from threeml_ixpe.instrument.psf import round_psf
from threeml_ixpe.instrument.telescope import build_telescopes
from threeml_ixpe.simulation.offsets import draw_offsets

RADII = np.arange(0.005, 3000, 0.01)


def encircled(number, radii):
    rings = round_psf(number).density(0.6 * RADII, 0.8 * RADII) * 2 * np.pi * RADII * 0.01
    return np.interp(radii, RADII + 0.005, np.cumsum(rings))


def finer(image, factor):
    """The band-limited image through the pixels' values, with `factor` samples to a pixel."""
    padded = np.pad(np.fft.fftshift(np.fft.fft2(image)), len(image) * (factor - 1) // 2)
    return np.fft.ifft2(np.fft.ifftshift(padded)).real


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_encircled_energy_is_the_sky_psfs(calibration_pack, number):
    path = calibration_pack / f"sky-psfs/merge-nn/PSF_MMA{number}.fits"
    image, header = fits.getdata(path, 1, header=True)
    fine, step = finer(image / image.sum(), 7), header["PIXANG"] / 7
    distance = np.hypot(*(np.indices(fine.shape) - 206 * 7)).ravel() * step
    radii = np.geomspace(5, 480, 40)
    # A sample on the circle counts by its share inside.
    sky = [fine.ravel() @ np.clip((radius - distance) / step + 0.5, 0, 1) for radius in radii]
    errors = encircled(number, radii) / sky - 1
    print(np.abs(errors).max())
    assert np.abs(errors).max() < 0.005


@pytest.mark.parametrize("number", [1, 2, 3])
def test_all_the_light_sums_to_one(number):
    assert encircled(number, 3000) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_draws_follow_the_density(number, monkeypatch):
    monkeypatch.setattr("threeml_ixpe.simulation.offsets._reconstruction_error", lambda *_: 0)
    data = simulate_observation(point_model(), exposure=10, detectors=[number], rng=1)
    (telescope,), n = build_telescopes(data, psf="round"), 500_000
    east, north = draw_offsets(
        telescope, np.full(n, 75), np.zeros(n), np.random.default_rng(number), {}
    )
    edges = np.r_[0, np.geomspace(1, 700, 25), 3000]
    sectors = np.linspace(-np.pi, np.pi, 9)
    found = np.histogram2d(np.hypot(east, north), np.arctan2(east, north), (edges, sectors))[0]
    expected = np.repeat(np.diff(encircled(number, edges)), 8)
    assert chisquare(found.ravel(), expected * n / expected.sum()).pvalue > 1e-3


def test_blur_and_leakage_come_on_top_in_the_simulator_and_the_likelihood():
    model = point_model(norm=0.5)
    data = simulate_observation(model, psf="round", leakage="exact", detectors=[1], rng=1)
    plugin, without = IXPELike("ixpe", data), IXPELike("without", data, leakage=False)
    plugin.use_psf_blur()
    result = newton(model, plugin)
    assert abs(pull(result, model.src.spectrum.main.Powerlaw.K, 0.5)) < 3
    # The reconstruction alone would be a blur of 3 arcsec.
    (blur,) = (p for name, p in plugin.nuisance_parameters.items() if "blur" in name)
    assert blur.value < 1
    newton(point_model(norm=0.5), without)
    assert plugin.get_log_like() > without.get_log_like() + 100


def test_a_nebula_drawn_through_the_sky_psf_is_fitted_without_bias(calibration_pack):
    def model(pulsar_q, nebula_q):
        shape = Gaussian_on_sphere(lon0=RA, lat0=DEC, sigma=35 / 3600)
        for parameter in shape.parameters.values():
            parameter.fix = True
        nebula = ExtendedSource("nebula", shape, powerlaw(0.05), polarization=stokes(nebula_q))
        return Model(point("pulsar", 0.05, q=pulsar_q), nebula)

    data = simulate_observation(model(0.4, -0.3), exposure=1.5e6, psf="sky", rng=1)
    pulls = {}
    for psf in ("round", "caldb"):
        fitted = model(0, 0)
        result, q = (
            newton(fitted, IXPELike("ixpe", data, psf=psf)),
            stokes_parameters(fitted.nebula)[0],
        )
        pulls[psf] = pull(result, q, -0.3)
    assert abs(pulls["round"]) < 3
    assert pulls["caldb"] > 6
