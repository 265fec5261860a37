"""Two observations of one target, a month apart and pointed differently."""

import numpy as np
import pytest
from astromodels import Model
from matplotlib import pyplot
from threeML import DataList, JointLikelihood

from plugin_tests.builders import point, point_model, sky
from threeml_ixpe import (
    IXPELike,
    best_fit,
    check_fit,
    event_probabilities,
    polarization_in_bins,
    polarization_map,
    polarization_summary,
    results,
    simulate_observation,
    steady_rotation,
)

TIMES = {"may": (226e6, 226e6 + 6e4), "june": (229e6, 229e6 + 3e4)}


def joint(q_of_june):
    plugins = []
    for seed, (name, q, at) in enumerate([("may", 0.3, (0, 0)), ("june", q_of_june, (40, -25))]):
        options = {"good_times": TIMES[name], "pointing": sky(*at), "detectors": [1], "rng": seed}
        data = simulate_observation(point_model(norm=0.1, q=q), **options)
        plugins.append(IXPELike(name, data, center=sky(), radius=120))
    return best_fit(JointLikelihood(point_model(), DataList(*plugins)))


@pytest.fixture(scope="module")
def analysis():
    return joint(0.3)


def test_each_is_checked_and_a_change_between_them_is_found(analysis):
    check = check_fit(analysis)
    assert check.passed and check["june.energy"] == check_fit(analysis.data_list["june"])["energy"]
    changed = joint(-0.1)
    assert check_fit(changed)["june.parameters"].p_value < 1e-4
    assert polarization_in_bins(changed, time=2).constancy().p_value < 1e-6


def test_time_bins_leave_out_the_gap(analysis):
    binned = polarization_in_bins(analysis, time=6)
    np.testing.assert_allclose(np.diff(binned.bins), 1.5e4)
    assert binned.constancy().p_value > 0.01 and all(each.detected for each in binned["src"])
    figure = results.plot_polarization_bins(binned)
    assert figure.axes[1].get_xlabel() == "MJD \N{MINUS SIGN} 60369"
    line = next(each for each in figure.axes[0].lines if each.get_label() == "fitted model")
    np.testing.assert_allclose(line.get_ydata(), 100 * polarization_summary(analysis)["src"].degree)
    for plot in (results.plot_stokes_contours, results.plot_polar_contours):
        plane, bar = plot(binned).axes
        assert bar.get_ylabel().startswith("MJD") and len(plane.get_legend().get_texts()) == 1
    pyplot.close("all")


@pytest.mark.parametrize(
    "name", ["image", "radial_profile", "spectrum", "modulation", "light_curve"]
)
def test_each_gets_its_panels(analysis, name):
    figure = getattr(results, f"plot_{name}")(analysis)
    assert sorted(filter(None, (ax.get_title("left") for ax in figure.axes))) == ["june", "may"]
    pyplot.close("all")


def test_the_vector_figure_and_the_probabilities(analysis, tmp_path):
    paths = results.write_event_probabilities(analysis, tmp_path / "out")
    assert [path.parents[1].name for path in paths if path.exists()] == ["may", "june"]
    assert results.plot_polarization_map(analysis).axes[0].images
    table = event_probabilities(analysis)
    assert (table["plugin"] == "june").sum() == analysis.data_list[
        "june"
    ].get_number_of_data_points()
    pyplot.close("all")


def test_one_map_of_both(analysis):
    found, full = polarization_map(analysis, 60), polarization_summary(analysis)["src"]
    assert found["e0n0"].q == pytest.approx(full.q, abs=0.35 * full.q_error)
    assert found["e0n0"].q_error == pytest.approx(full.q_error, rel=0.04)
    assert found.to_table()["intensity"].sum() == pytest.approx(0.1 * 0.375, rel=0.03)


def test_a_mosaic_shows_all_its_pointings():
    places = {"west": (-230, 0), "middle": (0, 0), "east": (230, 60)}
    truths = dict(zip(places, [(0.2, 0.3), (0.1, 0.0), (0.15, -0.3)], strict=True))
    model = Model(*(point(n, norm, q=q, at=places[n]) for n, (norm, q) in truths.items()))
    plugins = []
    for seed, at in enumerate([(-120, 0), (120, 30)]):
        data = simulate_observation(model, exposure=5e4, pointing=sky(*at), detectors=[1], rng=seed)
        plugins.append(IXPELike(f"part{seed}", data, center=sky(*at), radius=190))
    points = {name: sky(*at) for name, at in places.items() if name != "middle"}
    analysis = JointLikelihood(model, DataList(*plugins))
    found = polarization_map(analysis, 60, center=sky(), point_sources=points)
    table = found.to_table()
    table.add_index("name")
    for name, (norm, q) in zip(["west", "e0n0", "east"], truths.values(), strict=True):
        assert found[name].q == pytest.approx(q, abs=3 * found[name].q_error)
        assert table.loc[name]["intensity"] == pytest.approx(norm * 0.375, rel=0.08)
    ax = found.plot().axes[0]
    image = ax.images[0].get_array()
    for at in places.values():
        column, row = np.rint(ax.wcs.world_to_pixel_values(*sky(*at))).astype(int)
        assert image[row, column] > 30 * np.ma.median(image)
    pyplot.close("all")


def test_no_legend_lies_on_a_panel(analysis):
    names = ["radial_profile", "spectrum", "modulation", "light_curve", "stokes_contours"]
    figures = [getattr(results, f"plot_{name}")(analysis) for name in [*names, "polarization_map"]]
    figures.append(results.plot_polarization_bins(polarization_in_bins(analysis, time=2)))
    for figure in figures:
        figure.canvas.draw()
        panels = [own for ax in figure.axes for own in (ax, *ax.child_axes)]
        legends = [ax.get_legend().get_window_extent() for ax in panels if ax.get_legend()]
        assert legends and not any(
            box.count_overlaps([ax.bbox for ax in panels]) for box in legends
        )
        assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in legends)
    pyplot.close("all")


def test_a_faint_sources_spectrum_is_mostly_its_own():
    model = point_model(norm=1e-3)
    plugin = IXPELike("faint", simulate_observation(model, exposure=3e5, detectors=[1], rng=3))
    best_fit(JointLikelihood(model, DataList(plugin)))
    shares = []
    for radius in (None, 300):
        top = results.plot_spectrum(plugin, radius=radius).axes[0]
        curves = {patch.get_label(): patch.get_data().values.sum() for patch in top.patches}
        shares.append(curves["src"] / curves["model"])
        assert ("Within" in top.get_legend().get_title().get_text()) == (radius is None)
    assert shares[0] > 0.6 and shares[1] < 0.3
    pyplot.close("all")


def test_figures_and_tables_give_the_same_angles():
    def turning(rate):
        model = point_model(
            norm=0.3, polarization=steady_rotation(0.5, -70, rate, variable="time", reference=0)
        )
        data = simulate_observation(model, good_times=(0, 86400), detectors=[1], rng=0)
        fitted = point_model()
        return best_fit(JointLikelihood(fitted, DataList(IXPELike("ixpe", data, radius=80))))

    ax = results.plot_polar_contours(turning(0)).axes[0]
    marks = [text.get_text().split("°")[0].replace("−", "-") for text in ax.get_xticklabels()]  # noqa: RUF001
    assert "-70" in marks and all(abs(int(mark)) <= 90 for mark in marks)
    binned = polarization_in_bins(turning(400), time=10)
    table, drawn = binned.to_table(), results.plot_polarization_bins(binned).axes[1]
    np.testing.assert_allclose(
        drawn.containers[0][0].get_ydata().astype(float), table["angle_unwrapped"]
    )
    assert np.ptp(table["angle_unwrapped"]) > 300 and abs(table["angle"]).max() <= 90
    pyplot.close("all")
