"""Choosing and reading responses, and the warnings about calibration."""

import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astromodels import Gaussian, Model, PointSource
from astropy.io import fits

from plugin_tests.builders import newton, point_model, pull, sky, stokes_parameters
from plugin_tests.likelihood import plain
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.instrument.dither import mean_vignetting
from threeml_ixpe.instrument.ogip import read_response
from threeml_ixpe.instrument.response import load_responses
from threeml_ixpe.instrument.response_files import installed_caldb


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(point_model(), exposure=3e3, rng=1)


def changed(observation, **values):
    return replace(
        observation, detectors=tuple(replace(d, **values) for d in observation.detectors)
    )


def installed(kind, number=1, intent="20240101"):
    return installed_caldb() / f"gpd/cpf/{kind}/ixpe_d{number}_obssim{intent}_v013.{kind}"


def one_warning(pattern, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    ours = [w for w in caught if w.category is IXPEWarning]
    assert len(ours) == 1, [str(w.message) for w in ours]
    assert pattern in str(ours[0].message)
    return result


@pytest.mark.parametrize(
    ("mjd", "epoch"),
    [(59500, "20211209"), (59761.5, "20211209"), (59762.1, "20220702"), (60500, "20240701")],
)
def test_responses_are_chosen_by_date(observation, mjd, epoch):
    for number, response in enumerate(
        load_responses(changed(observation, mjd_range=(mjd, mjd + 0.1))), 1
    ):
        assert response.files[0] == f"ixpe_d{number}_obssim{epoch}_v013.arf"
        np.testing.assert_array_equal(
            response.area_cm2, fits.getdata(installed("arf", number, epoch))["SPECRESP"]
        )


def test_two_epochs_are_averaged_by_good_time(observation):
    days = np.array([[0, 1], [2, 2.5], [3.5, 6]]) * 86400
    spanning = changed(observation, mjd_range=(60489, 60495), good_times=days)
    before, after = (
        fits.getdata(installed("arf", 1, e))["SPECRESP"] for e in ("20240101", "20240701")
    )
    np.testing.assert_allclose(
        load_responses(spanning)[0].area_cm2, (1.5 * before + 2.5 * after) / 4, rtol=1e-6
    )


def test_no_date_and_a_date_beyond_the_responses_warn_once(observation):
    one_warning("has no date", lambda: IXPELike("ixpe", changed(observation, mjd_range=None)))
    future = changed(observation, mjd_range=(70000, 70001))
    one_warning("newer than the newest", lambda: IXPELike("ixpe", future, detectors=(1, 3)))


def test_late_du2_warns_once(observation):
    late = changed(observation, mjd_range=(60800, 60801))
    one_warning("DU2 has behaved differently", lambda: IXPELike("ixpe", late))
    assert IXPELike("ixpe", late, detectors=(1, 3)).get_number_of_data_points() > 0


def test_the_detectors_edge_warns_only_without_an_exposure_map(observation):
    mapped = IXPELike("ixpe", observation, center=sky(150, 0))
    unmapped = changed(observation, exposure_map=None)
    nominal = one_warning("no exposure map", lambda: IXPELike("ixpe", unmapped, center=sky(150, 0)))
    IXPELike("ixpe", unmapped)
    true_area, guessed_area = (
        p.dataset.grid.exposed_area_arcsec2.mean() for p in (mapped, nominal)
    )
    assert true_area < 0.99 * np.pi * 200**2
    assert guessed_area == pytest.approx(true_area, rel=0.003)


def test_heasarc_caldb_gives_the_same_likelihood(observation, tmp_path, monkeypatch):
    for kind in ("arf", "mrf", "rmf"):
        folder = tmp_path / "data/ixpe/gpd/cpf" / kind
        folder.mkdir(parents=True)
        for number in (1, 2, 3):
            shutil.copy(installed(kind, number), folder / f"ixpe_d{number}_20240101_02.{kind}")
            for decoy in ("20240101_01", "20240101_alpha075_03", "20240101_g_03", "20230702_05"):
                shutil.copy(
                    installed(kind, number, "20211209_alpha075"),
                    folder / f"ixpe_d{number}_{decoy}.{kind}",
                )
    monkeypatch.setenv("CALDB", str(tmp_path))
    plugins = IXPELike("a", observation, responses="caldb"), IXPELike("b", observation)
    for plugin in plugins:
        plugin.set_model(point_model())
    assert plugins[0].get_log_like() == plugins[1].get_log_like()
    assert "ixpe_d2_20240101_02.mrf" in str(plugins[0])
    assert (
        load_responses(observation, "caldb", gray_filter=True)[0].files[0]
        == "ixpe_d1_20240101_g_03.arf"
    )
    monkeypatch.delenv("CALDB")
    with pytest.raises(IXPEError, match=r"\$CALDB.*not set"):
        IXPELike("a", observation, responses="caldb")


def test_given_files_are_sorted_by_their_headers(observation):
    files = [installed(kind, n, "20230702") for kind in ("mrf", "arf") for n in (3, 1, 2)]
    for choice in (files, {n: [str(f) for f in files if f"_d{n}_" in f.name] for n in (1, 2, 3)}):
        names = load_responses(observation, choice)[2].files
        assert names[:3] == (files[3].name, files[0].name, installed("rmf", 3).name)


def test_a_given_arf_settles_the_gray_filter(observation):
    gray, clear = (
        [installed(kind, n, intent) for kind in ("arf", "mrf") for n in (1, 2, 3)]
        for intent in ("20240101_gray", "20240101")
    )
    for gray_filter in (False, True):
        assert load_responses(observation, gray, gray_filter)[0].files[0] == gray[0].name
    with pytest.raises(IXPEError, match="is for the open filter"):
        load_responses(observation, clear, gray_filter=True)


def test_given_files_stand_in_for_a_simulations_missing_response(observation):
    foreign = changed(observation, response_name="ixpe:obssim20990101:v99")
    with pytest.raises(IXPEError, match="give the files with responses="):
        load_responses(foreign)
    files = [installed(kind, n, "20230702") for kind in ("arf", "mrf", "rmf") for n in (1, 2, 3)]
    assert load_responses(foreign, files)[0].files[:3] == tuple(f.name for f in files[::3])
    with pytest.raises(IXPEError, match="is a folder"):
        load_responses(foreign, installed_caldb())


def scaled(tmp_path, kind, factor):
    with fits.open(installed(kind)) as hdus:
        hdus[1].data["SPECRESP"] *= factor
        hdus.writeto(tmp_path / f"mine.{kind}", overwrite=True)
    return tmp_path / f"mine.{kind}"


def test_weighted_and_aperture_corrected_responses_are_caught(observation, tmp_path):
    def plugin(*files):
        return IXPELike("ixpe", observation, detectors=[1], responses=files)

    renamed = [
        shutil.copy(installed(k, 1, "20240101_alpha075"), tmp_path / f"w.{k}")
        for k in ("arf", "mrf")
    ]
    with pytest.raises(IXPEError, match=r"w.arf is a weighted"):
        plugin(*renamed)
    one_warning(
        "count twice", lambda: plugin(scaled(tmp_path, "arf", 0.85), scaled(tmp_path, "mrf", 0.85))
    )
    one_warning(
        "standard modulation",
        lambda: plugin(scaled(tmp_path, "arf", 0.85), scaled(tmp_path, "mrf", 1)),
    )
    with pytest.raises(IXPEError, match="give both"):
        plugin(installed("arf"))
    with pytest.raises(IXPEError, match="swapped"):
        plugin(
            shutil.copy(installed("arf"), tmp_path / "s.mrf"),
            shutil.copy(installed("mrf"), tmp_path / "s.arf"),
        )
    (tmp_path / "page.rmf").write_text("<html>404</html>")
    with pytest.raises(IXPEError, match=r"page.rmf cannot be read"):
        plugin(tmp_path / "page.rmf")


def test_a_compressed_rmf_that_counts_channels_from_one_reads_the_same(tmp_path):
    matrix = plain.responses(1)[2].astype(np.float32)
    matrix[:, 100:110] = 0
    with fits.open(installed("rmf")) as hdus:
        columns = [
            *hdus[1].columns[:2],
            fits.Column("N_GRP", "I", array=[2] * 275),
            fits.Column("F_CHAN", "PI()", array=[np.array([1, 111])] * 275),
            fits.Column("N_CHAN", "PI()", array=[np.array([100, 265])] * 275),
            fits.Column("MATRIX", "PE()", array=[np.r_[row[:100], row[110:]] for row in matrix]),
        ]
        hdus[1] = fits.BinTableHDU.from_columns(columns, name="MATRIX")
        hdus[2].data["CHANNEL"] += 1
        hdus.writeto(tmp_path / "packed.rmf")
    np.testing.assert_array_equal(read_response(tmp_path / "packed.rmf", "rmf").values, matrix)


def test_dithering_costs_an_on_axis_source_about_one_percent(observation):
    response = load_responses(observation)[0]
    assert mean_vignetting(response, 0.0, False)[0, 50] == pytest.approx(1, abs=1e-6)
    assert mean_vignetting(response, 96.0, False)[0, 50] == pytest.approx(0.99, abs=0.004)


def test_real_files_get_the_vignetting_of_ixpecalcarf(observation):
    """The shares of the on-axis area in its ARFs of observations 01250401 and 02001899."""
    shares = {2.5: 0.969, 4: 0.969, 6: 0.969, 6.5: 0.953, 7: 0.941, 7.5: 0.938, 7.9: 0.935}
    real = replace(
        observation, detectors=tuple(replace(d, header={}) for d in observation.detectors)
    )
    for energy, share in shares.items():
        counts = []
        for data, dither in ((real, 96), (observation, 0)):
            plugin = IXPELike("ixpe", data, dither=dither, psf="round", radius=100, wings=False)
            line = Gaussian(F=1e-2, mu=energy, sigma=0.05)
            plugin.set_model(Model(PointSource("line", *observation.target_deg, line)))
            counts.append(plugin.expected_counts()["line.main"])
        assert counts[0] / counts[1] == pytest.approx(share, rel=0.01), energy


def test_a_band_beyond_the_response_is_refused(observation):
    with pytest.raises(IXPEError, match="covers 1-12 keV"):
        IXPELike("ixpe", observation, energy_range=(0.5, 8))
    one_warning("far beyond", lambda: IXPELike("ixpe", observation, energy_range=(1.2, 8)))


def test_the_gray_filter_is_suspected_and_fitted():
    data = simulate_observation(point_model(norm=5, q=0.2), exposure=2e3, gray_filter=True, rng=2)
    data = changed(data, header={})
    one_warning("gray_filter=True", lambda: IXPELike("ixpe", data))
    model = point_model(norm=1)
    result = newton(model, IXPELike("ixpe", data, gray_filter=True))
    spectrum = model.src.spectrum.main.Powerlaw
    for parameter, truth in (
        (spectrum.K, 5),
        (spectrum.index, -2),
        (stokes_parameters(model.src)[0], 0.2),
    ):
        assert abs(pull(result, parameter, truth)) < 3
    is_open = simulate_observation(point_model(norm=1), exposure=1e3, rng=2)
    one_warning("more soft counts", lambda: IXPELike("ixpe", is_open, gray_filter=True))


def test_a_moved_filter_wheel_warns_once_unless_the_filter_was_chosen(observation):
    moved = changed(observation, header={"FCW_POS": 2})
    for make in (partial(IXPELike, "ixpe"), Aperture):
        one_warning("simulated DU3 has FCW_POS = 2", partial(make, moved))
        make(changed(observation, header={"FCW_POS": 0}))
        make(moved, gray_filter=False)
        make(moved, gray_filter=True)
        make(moved, detectors=[1], responses=[installed("arf"), installed("mrf")])
    one_warning(
        "gray_filter=False", lambda: Aperture(moved, detectors=[1], responses=installed("rmf"))
    )
    gray = simulate_observation(point_model(norm=5), exposure=2e3, gray_filter=True, rng=2)
    one_warning("FCW_POS", lambda: IXPELike("ixpe", changed(gray, header={"FCW_POS": 2})))


@pytest.mark.parametrize("by_arf", [False, True])
def test_a_fit_follows_the_simulations_filter(by_arf, tmp_path):
    files = [installed(kind, 1, "20240101_gray") for kind in ("arf", "mrf")]
    options = {"responses": files} if by_arf else {"gray_filter": True}
    data = simulate_observation(
        point_model(norm=0.5), detectors=[1], exposure=2e4, rng=2, **options
    )
    folder, model = write_observation(data, tmp_path / "gray"), point_model()
    plugin = IXPELike("ixpe", folder)
    assert "gray (as simulated)" in str(plugin)
    assert abs(pull(newton(model, plugin), model.src.spectrum.main.Powerlaw.K, 0.5)) < 3
    assert Aperture(folder).pcube().q == Aperture(folder, gray_filter=True).pcube().q
    assert "open (as asked)" in str(IXPELike("ixpe", folder, gray_filter=False))


def test_a_simulations_known_filter_is_not_doubted():
    IXPELike("ixpe", simulate_observation(point_model(norm=0.1, index=1), exposure=2e3, rng=2))


def test_responses_are_found_without_importing_ixpeobssim():
    code = (
        "import sys; sys.argv[0] = 'threeml-ixpe'\n"
        "from threeml_ixpe.instrument.response_files import installed_caldb\n"
        "print(installed_caldb().is_dir(), 'ixpeobssim' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "True",
        "False",
    ]


def test_one_stray_pixel_in_an_exposure_map_does_not_scale_the_flux(observation, tmp_path):
    folder = write_observation(observation, tmp_path / "obs")
    before = IXPELike("ixpe", folder).dataset.grid.exposed_area_arcsec2
    with fits.open(next((folder / "auxil").glob("*det1*")), mode="update") as hdus:
        hdus[0].data[300, 310] *= 1.3
    np.testing.assert_allclose(
        IXPELike("ixpe", folder).dataset.grid.exposed_area_arcsec2, before, rtol=1e-4
    )
