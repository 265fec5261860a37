"""Pieces must add up to the template, pixel by pixel, and make a model that can be stored."""

import pickle

import numpy as np
import pytest
from astromodels import (
    Blackbody,
    Line,
    Log_uniform_prior,
    Model,
    Powerlaw,
    TbAbs,
    clone_model,
    load_model,
)
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from plugin_tests.builders import newton, stokes_parameters
from plugin_tests.independent.checks import assert_recovered
from plugin_tests.prepare.templates.msh1552 import PULSAR, circle, nebula_template, offset
from threeml_ixpe import IXPEError, IXPELike, simulate_observation, split_template

PIXEL_SR = np.radians(3 / 3600) ** 2
ENERGIES_KEV = np.array([2.0, 4.0, 8.0])


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A noisy Gaussian of sigma 30 arcsec, in turned Galactic coordinates, and not normalized."""
    rows, columns = np.mgrid[-35:35, -40:40]
    image = np.exp(-(rows**2 + columns**2) / 200) * np.random.default_rng(0).uniform(1, 2, (70, 80))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["GLON-TAN", "GLAT-TAN"], [41, 36]
    wcs.wcs.crval = [PULSAR.galactic.l.deg, PULSAR.galactic.b.deg]
    wcs.wcs.cd = 3 / 3600 * np.array([[-0.8, 0.6], [0.6, 0.8]])
    path = tmp_path_factory.mktemp("whole") / "whole.fits"
    fits.writeto(path, image, wcs.to_header())
    return path


def laid_on(template, source):
    """A piece's file on the template's pixels, placed by astropy."""
    image, header = fits.getdata(source.spatial_shape.fits_file.value, header=True)
    whole, whole_header = fits.getdata(template, header=True)
    x, y = WCS(whole_header).world_to_pixel(WCS(header).pixel_to_world(0, 0))
    assert (x, y) == pytest.approx(np.rint([x, y]), abs=1e-4)
    canvas = np.zeros(whole.shape)
    canvas[round(float(y)) :, round(float(x)) :][: image.shape[0], : image.shape[1]] = image
    return canvas * PIXEL_SR


def assert_adds_up(template, sources, spectrum):
    whole, images = fits.getdata(template), np.array([laid_on(template, s) for s in sources])
    assert images.sum(axis=(1, 2)) == pytest.approx(1, rel=1e-5)
    assert ((images > 0).sum(axis=0) == 1).all()
    fluxes = np.array([source.spectrum.main.shape(ENERGIES_KEV) for source in sources])
    expected = np.multiply.outer(spectrum(ENERGIES_KEV), whole / whole.sum())
    np.testing.assert_allclose(np.tensordot(fluxes, images, (0, 0)), expected, rtol=1e-5)


def owner_at(template, sources, east, north):
    row, column = WCS(fits.getheader(template)).world_to_array_index(offset(east, north))
    (name,) = (source.name for source in sources if laid_on(template, source)[row, column])
    return name


@settings(max_examples=5)
@given(side=st.floats(45, 300), min_share=st.floats(0.01, 0.6), east=st.floats(-50, 50))
def test_grid_adds_up_and_has_no_faint_piece(template, tmp_path_factory, side, min_share, east):
    spectrum, folder = Powerlaw(K=0.3), tmp_path_factory.mktemp("pieces")
    sources = split_template(
        template, folder, grid=side, center=offset(east, 0), min_share=min_share, spectrum=spectrum
    )
    assert_adds_up(template, sources, spectrum)
    assert min(source.spectrum.main.shape.K.value for source in sources) >= 0.3 * min_share


def test_cells_are_named_by_their_place_on_the_sky(template, tmp_path):
    sources = split_template(template, tmp_path, grid=50, name="pwn")
    places = {"pwn_e0n0": (0, 0), "pwn_e1n0": (50, 0), "pwn_w1n1": (-40, 40), "pwn_e0s1": (0, -50)}
    for name, at in places.items():
        assert owner_at(template, sources, *at) == name


def test_first_region_takes_the_overlap_and_the_rest_is_kept(template, tmp_path):
    spectrum = TbAbs(NH=1.0) * (Powerlaw() + Blackbody(K=0.1, kT=1.0))
    regions = {"jet": circle(20, -20, 20), "core": circle(0, 0, 25)}
    sources = split_template(template, tmp_path, regions=regions, spectrum=spectrum)
    assert_adds_up(template, sources, spectrum)
    for name, at in {"jet": (11, -11), "core": (-10, 10), "rest": (-50, 0)}.items():
        assert owner_at(template, sources, *at) == f"nebula_{name}"


def test_region_file_gives_a_piece_for_each_shape(template, tmp_path):
    ra, dec = PULSAR.ra.deg, PULSAR.dec.deg
    path, spectrum = tmp_path / "rings.reg", Powerlaw()
    path.write_text(f'fk5\ncircle({ra},{dec},30")\nannulus({ra},{dec},30",110")\n')
    sources = split_template(template, tmp_path / "rings", regions=path, spectrum=spectrum)
    assert [source.name for source in sources] == ["nebula_1", "nebula_2"]
    assert sources[0].spectrum.main.shape.K.value == pytest.approx(1 - np.exp(-0.5), abs=0.01)
    assert_adds_up(template, sources, spectrum)


@pytest.mark.parametrize(
    ("fluxes", "others", "free"),
    [("free", "linked", (2, 1)), ("linked", "free", (1, 2)), ("fixed", "fixed", (0, 0))],
)
def test_freedom_and_links_survive_storing(template, tmp_path, monkeypatch, fluxes, others, free):
    monkeypatch.chdir(tmp_path)
    options = {"fluxes": fluxes, "spectral_parameters": others}
    model = Model(*split_template(template, "pieces", regions=[circle(0, 0, 30)], **options))
    model.save("model.yml")
    monkeypatch.chdir(template.parent)
    copies = (
        load_model(tmp_path / "model.yml"),
        clone_model(model),
        pickle.loads(pickle.dumps(model)),
    )
    for each in (*copies, model):
        names = [parameter.name for parameter in each.free_parameters.values()]
        assert (names.count("K"), names.count("index"), names.count("k")) == (*free, 4)
        assert len(names) == sum(free) + 4
        core, rest = each.nebula_1.spectrum.main.shape, each.nebula_rest.spectrum.main.shape
        before = core.K.value
        rest.K, rest.index = 2 * rest.K.value, -1.5
        assert core.K.value == pytest.approx(before * (2 if fluxes == "linked" else 1))
        assert core.index.value == (-1.5 if others == "linked" else -2.0)


def test_bounds_and_prior_of_the_flux_are_shared_out_too(template, tmp_path):
    spectrum = Powerlaw(K=1.0)
    spectrum.K.bounds, spectrum.K.prior = (
        (0.5, 2),
        Log_uniform_prior(lower_bound=0.5, upper_bound=2),
    )
    for source in split_template(template, tmp_path, regions=circle(0, 0, 20), spectrum=spectrum):
        norm = source.spectrum.main.shape.K
        assert norm.bounds == pytest.approx((norm.value / 2, norm.value * 2))
        assert (norm.prior.lower_bound.value, norm.prior.upper_bound.value) == norm.bounds
    assert (spectrum.K.value, spectrum.K.bounds) == (1.0, (0.5, 2))


def test_msh1552_is_fitted_as_several_regions_with_leakage(tmp_path):
    regions = {"inner": circle(0, 0, 40), "jet": circle(70, -90, 60), "north": circle(0, 110, 60)}
    whole = nebula_template(tmp_path / "msh1552.fits")
    model = Model(
        *split_template(whole, tmp_path / "pieces", regions=regions, spectrum=Powerlaw(K=0.15))
    )
    pairs = [stokes_parameters(source) for source in model.sources.values()]
    values = [(0.3, -0.3), (-0.2, -0.5), (0.0, 0.5), (-0.3, 0.1)]
    for parameter, value in zip(np.ravel(np.array(pairs, object)), np.ravel(values), strict=True):
        parameter.value = value
    truths = {parameter: parameter.value for parameter in model.free_parameters.values()}
    data = simulate_observation(model, exposure=2e5, pointing=PULSAR, rng=1)
    for parameter, truth in truths.items():
        parameter.value = 0.0 if parameter.name == "k" else 0.8 * truth
    likelihood = newton(model, IXPELike("ixpe", data, radius=240))
    for parameter, truth in truths.items():
        largest = 0.04 if parameter.name == "k" else 0.03 * abs(truth)
        assert_recovered(likelihood, parameter, truth, largest_error=largest)


def test_bad_input_is_named_and_writes_nothing(template, tmp_path):
    image, header = fits.getdata(template, header=True)
    for name, values in {"nan": image * np.nan, "negative": image - 0.1, "zero": image * 0}.items():
        fits.writeto(tmp_path / name, values, header)
    fits.writeto(tmp_path / "bare", image)
    fits.writeto(tmp_path / "nebula_1.fits", image, header)
    (tmp_path / "pixels.reg").write_text("physical\ncircle(4096,4096,30)\n")
    core = circle(0, 0, 30)
    cases = {
        "NaN or infinite pixels": {"template": tmp_path / "nan"},
        "negative pixels": {"template": tmp_path / "negative"},
        "zero everywhere": {"template": tmp_path / "zero"},
        "celestial WCS": {"template": tmp_path / "bare"},
        "Cannot read": {"template": tmp_path / "missing"},
        "either regions": {"grid": 30},
        "at least 5 arcsec": {"regions": None, "grid": 0.5},
        "too many": {"regions": None, "grid": 6, "min_share": 0},
        "regions is empty": {"regions": []},
        "Region 2 gets none.*coordinates": {"regions": [core, circle(900, 0, 30)]},
        "Region 2 gets none.*earlier": {"regions": [core, circle(0, 0, 10)]},
        "save the region in fk5": {"regions": tmp_path / "pixels.reg"},
        "cannot name a source": {"regions": {"north arc": core}},
        "'rest' is taken": {"regions": {"rest": core}},
        "fluxes must be": {"fluxes": "tied"},
        "min_share": {"min_share": 5},
        "function of energy": {"spectrum": Powerlaw},
        "no normalization": {"spectrum": Line(a=1.0, b=1.0)},
        "already exists": {"folder": tmp_path},
        "would replace": {
            "template": tmp_path / "nebula_1.fits",
            "folder": tmp_path,
            "overwrite": True,
        },
    }
    before = sorted(tmp_path.iterdir())
    for message, options in cases.items():
        usual = {"template": template, "folder": tmp_path / "pieces", "regions": [core]}
        with pytest.raises(IXPEError, match=message):
            split_template(**usual | options)
    assert sorted(tmp_path.iterdir()) == before
