"""The figures put the right numbers in the right places, on the axes that they are given."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from plugin_tests.builders import PLANE
from plugin_tests.results.conftest import NEIGHBOUR_AT
from threeml_ixpe import IXPEError, polarization_summary, results
from threeml_ixpe.results import BinnedPolarization
from threeml_ixpe.results.polarimetry.inference import from_gaussian


def made_up(q, u, sigma=0.03):
    return from_gaussian("src.main", q, u, sigma**2 * np.eye(2), 0.6827)


def binned():
    rows = made_up(-0.3, 0.05), made_up(-0.3, -0.05), made_up(0.01, 0)
    return BinnedPolarization("energy", np.array([[2, 3], [3, 5], [5, 8.0]]), 0.68, {"src": rows})


@pytest.mark.parametrize("name", [name for name in results.__all__ if name.startswith("plot_")])
def test_each_draws_within_the_given_axes_and_returns_their_figure(analysis, name):
    figure = Figure(dpi=40)
    left, right = figure.subplots(1, 2)
    box, open_before = right.get_position(), pyplot.get_fignums()
    subject = binned() if name == "plot_polarization_bins" else analysis
    assert getattr(results, name)(subject, ax=right) is figure
    figure.draw_without_rendering()
    drawn = [ax for ax in figure.axes if ax is not left]
    assert all(ax.has_data() and ax.get_position().x0 > box.x0 - 1e-6 for ax in drawn)
    assert drawn and not left.has_data() and pyplot.get_fignums() == open_before


def test_images_put_a_source_at_its_coordinates(plugin):
    figure = results.plot_image(plugin, ["other", "data"], pixel=5)
    model, data = (ax.images[0].get_array().filled(0) for ax in figure.axes)
    for image, place in ((model, NEIGHBOUR_AT), (data, (0, 0))):
        rows, columns = np.nonzero(image > 0.1 * image.max() * (1 if image is model else 3))
        pixel = np.average([columns, rows], axis=1, weights=image[rows, columns])
        found = PLANE.to_plane(*figure.axes[0].wcs.pixel_to_world_values(*pixel))
        assert found == pytest.approx(place, abs=0.7)
    assert figure.axes[0].wcs.wcs.cdelt[0] < 0


def test_curves_are_rates_of_each_component(plugin):
    top = results.plot_spectrum(plugin).axes[0]
    lines = {patch.get_label(): patch.get_data() for patch in top.patches}
    counts = {name: 50e3 * line.values @ np.diff(line.edges) for name, line in lines.items()}
    expected = {name.removesuffix(".main"): n for name, n in plugin.expected_counts().items()}
    assert counts == pytest.approx(expected | {"model": sum(expected.values())})
    rates = results.plot_light_curve(plugin, "phase").axes[0].lines[0].get_ydata()
    assert 50e3 * np.mean(rates) == pytest.approx(plugin.get_number_of_data_points(), rel=1e-3)


def test_the_modulation_curve_peaks_at_the_angle(analysis):
    top = results.plot_modulation(analysis, radius=40, bins=90).axes[0]
    values, edges, _ = top.patches[0].get_data()
    angle = polarization_summary(analysis)["src"].angle
    assert edges[values.argmax()] + 1 == pytest.approx(angle, abs=2)


@pytest.mark.parametrize("stokes", [(0.2, 0.1), (-0.3, 0.001), (0.02, -0.03)])
def test_contours_lie_at_their_level_in_both_planes(stokes):
    result, radius = made_up(*stokes), 0.03 * np.sqrt(-2 * np.log(0.1))
    plane = results.plot_stokes_contours(result, levels=[0.9]).axes[0]
    polar = results.plot_polar_contours(result, levels=[0.9]).axes[0]
    q, u = plane.collections[1].get_paths()[0].vertices.T
    angle, percent = polar.collections[1].get_paths()[0].vertices.T
    for points in (q + 1j * u, percent / 100 * np.exp(2j * angle)):
        offsets = points - complex(*stokes)
        np.testing.assert_allclose(np.abs(offsets), radius, rtol=0.01)
        assert len(np.unique(np.floor(np.angle(offsets) * 8 / np.pi))) >= 16
    north, east = polar.transData.transform([(0, 1), (0.1, 1)])
    assert east[0] < north[0]
    pyplot.close("all")


def test_the_map_draws_a_bar_at_the_angle_and_a_circle_for_no_detection(analysis):
    bar, circle = results.plot_polarization_map(analysis).axes[0].lines
    east, north = np.diff(PLANE.to_plane(*bar.get_data()))[:, 0]
    angle = polarization_summary(analysis)["src"].angle
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(angle, abs=0.01)
    assert np.ravel(PLANE.to_plane(*circle.get_data())) == pytest.approx(NEIGHBOUR_AT, abs=0.01)


def test_bins_show_limits_as_arrows_and_the_tables_angles():
    top, bottom = results.plot_polarization_bins(binned()).axes
    (shaft,) = top.containers[1][2][1].get_segments()
    assert (
        shaft[1, 1] == pytest.approx(100 * binned()["src"][2].upper_limit)
        and shaft[0, 1] < shaft[1, 1]
    )
    assert bottom.containers[0][0].get_ydata() == pytest.approx([85.27, -85.27], abs=0.01)
    pyplot.close("all")


def test_a_limit_above_100_percent_is_drawn_only_if_nothing_else_is():
    def top_of(*rows):
        bins = np.array([[2, 4], [4, 8.0]])
        binned = BinnedPolarization("energy", bins, 0.68, {"src": rows})
        return results.plot_polarization_bins(binned).axes[0].get_ylim()[1]

    empty = made_up(0.1, 0, 0.6)
    assert 20 < top_of(made_up(0.2, 0), empty) < 30
    assert top_of(empty, empty) > 100 * empty.upper_limit > 100
    pyplot.close("all")


def test_bad_input(analysis):
    for call, message in [
        (lambda: results.plot_spectrum(analysis, "V"), "stokes must be"),
        (lambda: results.plot_image(analysis, "nebula"), "show must name"),
        (lambda: results.plot_light_curve(analysis, "orbit"), "variable must be"),
        (lambda: results.plot_radial_profile(analysis, bins=0), "positive whole number"),
        (lambda: results.plot_modulation(analysis.results), "Pass an IXPELike"),
        (lambda: results.plot_spectrum(analysis, ax=Figure().subplots(3)), "one Axes, or 2"),
        (lambda: results.plot_polar_contours(results.PolarizationResult("a")), "No component"),
    ]:
        with pytest.raises(IXPEError, match=message):
            call()
