"""`polarization_map`: its numbers against the full likelihood and the truth, and its products."""

import numpy as np
import pytest
from astromodels import Model
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from regions import CircleSkyRegion, Regions
from scipy import stats
from threeML import DataList, JointLikelihood

from benchmarks.studies import maps, remnants
from plugin_tests.builders import DEC, PLANE, RA, disk, point, sky
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    polarization_map,
    polarization_summary,
    results,
    simulate_observation,
    stokes,
    write_observation,
)
from threeml_ixpe.analyses.maps import measurement
from threeml_ixpe.analyses.maps.deconvolution import Imager
from threeml_ixpe.analyses.maps.polarization_map import _after_trials
from threeml_ixpe.cli import main

# East and north, and q and u, of two disks that the PSF blends, and of a star.
PLACES = {"east": (30, 0), "west": (-30, 0), "star": (0, 60)}
TRUTH = {"east": (0.4, 0.0), "west": (-0.2, 0.3), "star": (0.0, -0.3)}
NORM = 0.03


def scene(is_polarized=True):
    options = {
        name: dict(zip("qu", np.multiply(TRUTH[name], is_polarized), strict=True))
        | {"at": at, "norm": NORM}
        for name, at in PLACES.items()
    }
    return Model(
        *(disk(name, 14, **options[name]) for name in ("east", "west")),
        point("star", **options["star"]),
    )


def draw(rng=1, **options):
    options = {"exposure": 3e5, "pointing": (RA, DEC), "background_weight_factor": 1.3} | options
    return simulate_observation(scene(), rng=rng, **options)


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def plugin(data):
    return IXPELike("ixpe", data, radius=150)


@pytest.fixture(scope="module")
def found(plugin):
    return polarization_map(plugin)


@pytest.fixture(scope="module")
def reference(data):
    analysis = best_fit(JointLikelihood(scene(False), DataList(IXPELike("ixpe", data, radius=150))))
    return polarization_summary(analysis)


def assert_like(found, names, reference, sigmas=0.35, largest=1.04):
    """The same events give nearly the numbers of a fit that knows the true shapes."""
    for name, source in zip(names, PLACES, strict=True):
        ours, full = found[name], reference[source]
        assert (ours.q, ours.u) == pytest.approx((full.q, full.u), abs=sigmas * full.q_error)
        assert 0.98 < ours.q_error / full.q_error < largest


def circle(name, radius=25):
    return CircleSkyRegion(SkyCoord(*sky(*PLACES[name]), unit="deg"), radius * units.arcsec)


def test_squares_give_what_the_full_likelihood_does(found, reference, plugin):
    names = ["e1n0", "w1n0", "e0n2"]
    # Over 16 draws, the disks' errors are 1.051 times that fit's, with a scatter of 0.019.
    assert_like(found, names, reference, largest=1.11)
    table = found.to_table()
    assert set(table["name"][table["detected"]]) == set(names) and plugin.likelihood_model is None
    rows = table[np.isin(table["name"], names)]
    np.testing.assert_allclose(rows["intensity"], NORM * (1 / 2 - 1 / 8), rtol=0.04)
    # Light that a neighbour could account for adds to the Poisson error.
    over_poisson = rows["intensity_error"] / rows["intensity"] * rows["counts"] ** 0.5
    assert 1 < over_poisson.min() < 1.15 and over_poisson.max() < 3
    assert PLANE.to_plane(rows["ra"], rows["dec"]) == (
        pytest.approx([-30, 30, 0], abs=1e-6),
        pytest.approx([0, 0, 60], abs=1e-6),
    )


def test_cells_with_no_light_are_marked(found):
    table = found.to_table()
    dark = table[~table["measured"]]
    assert len(dark) > 80 and not dark["detected"].any()
    assert all(
        np.isnan(dark[name]).all() for name in ("q", "u", "q_error", "degree", "angle", "mdp99")
    )
    assert table["mdp99"][table["measured"]].max() < 1.05
    assert "too little light" in found["w4s2"].notes[0]
    assert np.array_equal(np.isnan(np.diag(found.covariance)), np.tile(~table["measured"], 2))
    np.testing.assert_allclose(
        np.sqrt(np.diag(found.covariance)), np.r_[table["q_error"], table["u_error"]]
    )


def test_regions_and_a_point_source_off_its_catalogue_place(plugin, reference):
    regions = {name: circle(name) for name in ("east", "west")}
    with pytest.warns(IXPEWarning, match="Point source 1 was moved"):
        found = polarization_map(plugin, regions=regions, point_sources={"star": sky(6, 66)})
    assert list(found) == list(PLACES)
    assert_like(found, PLACES, reference, largest=1.06)
    row = found.to_table()[-1]
    assert PLANE.to_plane(row["ra"], row["dec"]) == pytest.approx(PLACES["star"], abs=0.5)


def test_a_point_source_keeps_its_place_beside_a_brighter_knot():
    truth = Model(disk(radius=5, norm=0.1, q=0.3), point(norm=0.03, at=(18, 0)))
    plugin = IXPELike("ixpe", simulate_observation(truth, exposure=3e5, rng=1), radius=100)
    found = polarization_map(plugin, 40, point_sources={"star": sky(18, 0)})
    assert abs(found["star"].q) < 3 * found["star"].q_error < 0.15
    with pytest.raises(IXPEError, match="same peak"):
        polarization_map(plugin, 40, point_sources=[sky(18, 0), sky(20, 1)])


def test_a_template_is_laid_on_an_image_that_is_off(tmp_path):
    offsets = {1: (9, -4), 2: (12, -3), 3: (10, -7)}
    data = draw(offsets=offsets, exposure=1e5)
    north, west = np.mgrid[-50:51, -50:51]
    fits.writeto(
        tmp_path / "sky.fits",
        1.0 * (np.hypot(np.abs(west) - 30, north) < 14),
        PLANE.wcs(1, (51, 51)).to_header(),
    )
    with pytest.warns(IXPEWarning, match="moved onto it"):
        found = polarization_map(
            IXPELike("ixpe", data, radius=150),
            template=tmp_path / "sky.fits",
            point_sources=sky(0, 60),
        )
    for name, source in zip(["e1n0", "w1n0", "point1"], PLACES, strict=True):
        assert (found[name].q, found[name].u) == pytest.approx(
            TRUTH[source], abs=3 * found[name].q_error
        )
        assert found[name].q_error < 0.025
    # With no template, the sky is where the detectors see it on average.
    note = polarization_map(IXPELike("ixpe", data, radius=150)).notes[-1]
    moves = [
        [float(x) for x in each.split(" ", 1)[1].split(",")]
        for each in note.split(": ")[1].removesuffix(" arcsec.").split("; ")
    ]
    expected = np.array(list(offsets.values()), float)
    np.testing.assert_allclose(moves, expected - expected.mean(axis=0), atol=0.5)


def test_a_band_and_events_with_their_own_modulation():
    options = {"detectors": [1], "misclassification": None, "leakage": "exact"}
    data = draw(modulation_scatter=0.4, exposure=2e5, **options)
    plugin = IXPELike("ixpe", data, radius=150)
    full = best_fit(
        JointLikelihood(scene(False), DataList(plugin.subset("hard", energy_range=(3, 8))))
    )
    found = polarization_map(plugin, energy_range=(3, 8))
    assert "3-8 keV" in str(found)
    assert_like(found, ["e1n0", "w1n0", "e0n2"], polarization_summary(full))


@pytest.fixture(scope="module")
def even():
    truth = Model(disk(radius=90, norm=0.1, q=0.2, u=-0.1))
    return IXPELike("ixpe", simulate_observation(truth, exposure=2e5, rng=1), radius=170)


def chi2_p(found):
    table = found.to_table()
    known = np.tile(table["measured"], 2)
    misses = np.r_[table["q"] - 0.2, table["u"] + 0.1][known]
    return stats.chi2.sf(
        misses @ np.linalg.solve(found.covariance[np.ix_(known, known)], misses), known.sum()
    )


def test_neighbours_are_anticorrelated_and_the_covariance_holds(even):
    found = polarization_map(even, 25)
    first, second = (list(found).index(name) for name in ("e0n0", "e1n0"))
    correlation = found.covariance[first, second] / (found["e0n0"].q_error * found["e1n0"].q_error)
    assert -0.6 < correlation < -0.2 and 0.005 < chi2_p(found) < 0.995


def test_cells_grow_until_they_reach_the_mdp(even):
    found = polarization_map(even, 15, mdp=0.2)
    table = found.to_table()
    table = table[table["measured"]]
    assert 10 < len(table) < 40 and table["mdp99"].max() < 0.2 and np.median(table["mdp99"]) > 0.12
    assert (
        table["counts"].sum() > 0.98 * found.to_table()["counts"].sum()
        and 0.005 < chi2_p(found) < 0.995
    )


def test_smoothing_lowers_the_errors_and_says_so(even):
    found = polarization_map(even, 15, smooth=25)
    table = found.to_table()
    table = table[table["measured"]]
    assert len(table) > 90 and np.median(table["q_error"]) < 0.04
    assert "smoothed with a Gaussian of sigma 25" in str(found) and table.meta["smooth"] == 25
    assert np.average(table["q"], weights=table["counts"]) == pytest.approx(0.2, abs=0.035)
    assert 0.5 < np.std((table["q"] - 0.2) / table["q_error"]) < 1.5


@pytest.mark.usefixtures("calibration_pack")
def test_leakage_does_not_show():
    measures = maps.trial(np.random.default_rng(1), exposure=3e5, sides=[20])["20"]
    assert stats.chi2.sf(measures["plain_radial_chi2"], measures["radial_dof"]) < 1e-5
    assert measures["detections"] == 0
    assert stats.chi2.sf(measures["radial_chi2"], measures["radial_dof"]) > 0.005
    assert measures["variance"] == pytest.approx(1, abs=3.5 / np.sqrt(measures["cells"]))


def test_a_faint_shell_is_not_diluted_by_its_background(tmp_path):
    shell = remnants.shell(tmp_path, stokes(0.6, 0))
    shell.spectrum.main.Powerlaw.K.value = 0.01
    data = simulate_observation(Model(shell), exposure=1e6, background_rate=3e-3, rng=1)
    found = polarization_map(
        IXPELike("ixpe", data),
        regions=CircleSkyRegion(SkyCoord(RA, DEC, unit="deg"), 170 * units.arcsec),
    )
    assert abs(found["1"].q - 0.6) < 3 * found["1"].q_error < 0.1


def test_a_region_with_no_empty_sky_needs_the_background_rate():
    data = simulate_observation(Model(disk(norm=0.005, q=0.5)), exposure=6e5, rng=1)
    plugin = IXPELike("ixpe", data, radius=85)
    with pytest.warns(IXPEWarning, match="of the region is empty sky"):
        polarization_map(plugin, 500)
    found = polarization_map(plugin, 500, background_rate=1e-3)["e0n0"]
    analysis = best_fit(JointLikelihood(Model(disk()), DataList(plugin)))
    assert found.q == pytest.approx(polarization_summary(analysis)["nebula"].q, rel=0.03)


@given(st.floats(0.1, 30), st.integers(1, 3000))
def test_the_significance_allows_for_the_number_of_cells(sigmas, n_cells):
    single = 2 * stats.norm.sf(sigmas)
    chance = 2 * stats.norm.sf(_after_trials(np.array([sigmas]), n_cells)[0])
    assert chance == pytest.approx(stats.binom.sf(0, n_cells, single), rel=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_back_projection_is_the_adjoint(plugin, seed):
    rng = np.random.default_rng(seed)
    imager = Imager(plugin.dataset, {"blur": rng.uniform(0, 5)}, rng.uniform(-9, 9, (3, 2)))
    sky_image, transfers = rng.uniform(size=imager.sky_shape.prod()), imager.transfers(slice(0, 50))
    images = imager.images(sky_image, transfers)
    weights = rng.normal(size=images.shape)
    assert np.vdot(images, weights) == pytest.approx(
        sky_image @ imager.back_projection(weights, transfers)
    )


def test_the_files_put_each_cell_and_vector_in_its_place(found, tmp_path):
    path = found.write(tmp_path / "map.fits", magnetic=True)
    with fits.open(path, checksum=True) as hdus:
        for name, source in (("e1n0", "east"), ("e0n2", "star")):
            for key in ("q", "u_error", "angle", "significance"):
                x, y = WCS(hdus[key].header).world_to_pixel_values(*sky(*PLACES[source]))
                assert (x % 1 + 0.5) % 1 == pytest.approx(0.5, abs=1e-6)
                assert hdus[key].data[round(float(y)), round(float(x))] == pytest.approx(
                    getattr(found[name], key)
                )
        assert np.nansum(hdus[0].data) * 900 == pytest.approx(3 * NORM * 0.375, rel=0.02)
        peak = np.unravel_index(np.nanargmax(hdus["COUNTS"].data), hdus["COUNTS"].shape)
        assert PLANE.to_plane(
            *WCS(hdus["COUNTS"].header).pixel_to_world_values(*peak[::-1])
        ) == pytest.approx((0, 60), abs=3)
        np.testing.assert_array_equal(hdus["COVARIANCE"].data, found.covariance)
    assert Table.read(path, "CELLS").colnames == found.to_table().colnames
    lines = Regions.read(tmp_path / "map.reg")
    east = SkyCoord(*sky(30, 0), unit="deg")
    line = min(lines, key=lambda each: each.start.separation(east) + each.end.separation(east))
    angle = line.start.position_angle(line.end).deg
    assert (angle - found["e1n0"].angle) % 180 == pytest.approx(90, abs=0.1)
    with pytest.raises(IXPEError, match="already exists"):
        found.write(path)
    path.unlink()
    with pytest.raises(IXPEError, match=r"map\.reg already exists"):
        found.write(path)
    assert not path.exists()


@pytest.mark.parametrize("magnetic", [False, True])
def test_the_figure_draws_each_vector_at_its_angle(found, magnetic):
    ax = results.plot_polarization_map(found, magnetic=magnetic).axes[0]
    bars = [line.get_xydata() for line in ax.lines if line.get_linewidth() > 2]
    angles = sorted(
        SkyCoord(*a, unit="deg").position_angle(SkyCoord(*b, unit="deg")).deg % 180 for a, b in bars
    )
    expected = sorted(
        (found[name].angle + 90 * magnetic) % 180 for name in ("e1n0", "w1n0", "e0n2")
    )
    assert angles == pytest.approx(expected, abs=0.1)
    assert ("Magnetic" in ax.get_legend().get_title().get_text()) is magnetic
    pyplot.close("all")


def test_the_command(data, tmp_path, capsys):
    folder, out = write_observation(data, tmp_path / "obs"), tmp_path / "out"
    star = map(str, sky(0, 60))
    assert (
        main(
            [
                "map",
                str(folder),
                "-o",
                str(out),
                "--radius",
                "150",
                "--point-source",
                *star,
                "--magnetic",
            ]
        )
        == 0
    )
    assert {path.name for path in out.iterdir()} == {
        "map.fits",
        "map.reg",
        "map.csv",
        "quiet_times.gti",
        "map.png",
        "settings.yml",
        "summary.txt",
    }
    assert (
        "point1" in capsys.readouterr().out
        and "3 are detected" in (out / "summary.txt").read_text()
    )
    assert (
        main(["map", str(folder), "-o", str(out)]) == 1
        and "already exists" in capsys.readouterr().err
    )
    assert main(["map", str(folder), "-o", str(tmp_path / "none"), "--cell", "0.5"]) == 1
    assert not (tmp_path / "none").exists()


def test_a_map_too_large_is_refused_with_a_cell_that_fits(plugin, monkeypatch):
    monkeypatch.setattr(measurement, "available_bytes", lambda: 200_000_000)
    with pytest.raises(IXPEError, match="GB of memory") as error:
        polarization_map(plugin, 5)
    side = float(str(error.value).split("Cells of ")[1].split()[0])
    assert 5 < side < 30 and len(polarization_map(plugin, side)) > 100


def test_bad_input(plugin, tmp_path):
    empty = simulate_observation(Model(), pointing=(RA, DEC), detectors=[1], rng=1)
    far = CircleSkyRegion(SkyCoord(RA, DEC + 1, unit="deg"), 20 * units.arcsec)
    for options, message in [
        ({"cell": 1 * units.arcsec}, "at least 5"),
        ({"mdp": 10}, "mdp is a fraction"),
        ({"mdp": 0.1, "regions": circle("east")}, "not regions"),
        ({"smooth": 0}, "above 0"),
        ({"regions": {"jet": far}}, "Region jet holds none"),
        ({"point_sources": [(RA, DEC + 1)]}, "point1 .* outside"),
        ({"template": tmp_path / "none.fits"}, "none.fits"),
        ({"energy_range": (1, 4)}, "beyond the plugin's"),
        ({"background_rate": -1}, "background_rate"),
    ]:
        with pytest.raises(IXPEError, match=message):
            polarization_map(plugin, **options)
    with pytest.raises(IXPEError, match="No source stands out"):
        polarization_map(IXPELike("ixpe", empty))


def test_a_summary_of_many_components_reads_as_rows():
    model = Model(*(point(f"star{n}", norm=0.05, at=(40 * n - 60, 0)) for n in range(4)))
    data = simulate_observation(model, exposure=1e4, pointing=(RA, DEC), detectors=[1], rng=1)
    lines = str(
        polarization_summary(best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", data)))))
    ).splitlines()
    assert lines[0].split()[:2] == ["q", "u"] and [line.split()[0] for line in lines[2:6]] == [
        f"star{n}.main" for n in range(4)
    ]
