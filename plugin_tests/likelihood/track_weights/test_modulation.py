"""Each event's modulation factor from W_MOM, against events drawn from the official files."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astromodels import Line, Model, PointSource, Powerlaw
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from plugin_tests.builders import (
    DEC,
    RA,
    add_variable,
    disk,
    error_of,
    newton,
    point,
    point_model,
    stokes_parameters,
)
from plugin_tests.likelihood.plain import ENERGIES
from plugin_tests.likelihood.track_weights.drawn import draw, official, with_weights
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    check_fit,
    polarization_in_bins,
    stokes,
    write_observation,
)
from threeml_ixpe.instrument.response_files import installed_caldb
from threeml_ixpe.plugin.access import likelihood_of
from threeml_ixpe.results import plot_polarization_bins

Q, U = 0.4, -0.3


def measured(data, **options):
    """The degree over the true one, and its error."""
    model = point_model()
    analysis = newton(model, IXPELike("ixpe", data, **options))
    q, u = stokes_parameters(model.src)
    return (Q * q.value + U * u.value) / 0.25, np.sqrt(
        error_of(analysis, q) * error_of(analysis, u)
    ) / 0.5


def log_like(data, **options):
    """The rise in ln L from no polarization to the true one."""
    plugin, values = IXPELike("ixpe", data, **options), []
    for q, u in ((Q, U), (0, 0)):
        plugin.set_model(point_model(norm=3e-3, q=q, u=u))
        values.append(plugin.get_log_like())
    return values[0] - values[1]


@pytest.fixture(scope="module")
def small():
    return draw(np.random.default_rng(1), 5000, 500)


@pytest.fixture(scope="module")
def bright():
    return draw(np.random.default_rng(2), 5e5, 2e3, stokes=(2 * Q, 2 * U))


def test_a_bright_source_gains_a_fifth_and_keeps_its_degree():
    data = draw(np.random.default_rng(3), 1e7)
    (ratio, error), (_, plain_error) = (
        measured(data, background=False, event_modulation=each) for each in (True, False)
    )
    assert error < 0.0033
    assert ratio == pytest.approx(1, abs=0.01)
    assert (plain_error / error) ** 2 > 1.19


@pytest.mark.parametrize(("date", "gray"), [("20240101", False), ("20220702", True)])
def test_both_official_means_hold_for_the_fitted_spectrum(date, gray):
    """In every channel, for a spectrum so hard that the tail of the RMF matters."""
    data = draw(np.random.default_rng(4), 3e5, spectrum=lambda e: e, date=date, gray=gray)
    model = point_model(index=1.0, q=1.0)
    plugin = IXPELike("ixpe", data, background=False, dither=0)
    plugin.set_model(model)
    terms, dataset = likelihood_of(plugin).terms, plugin.dataset
    i, q, slope = terms.tables[0, :150].T[[0, 1, 3]]

    def folded_modulation(variant, rmf_variant):
        rmf = official(1, "rmf", rmf_variant, date)[:, 50:200]
        arf, mrf = (official(1, kind, variant + "_gray" * gray, date) for kind in ("arf", "mrf"))
        return (ENERGIES * mrf) @ rmf / ((ENERGIES * arf) @ rmf)

    weighted = folded_modulation("_alpha075simple", "_alpha075")
    assert q / i == pytest.approx(folded_modulation("", ""), rel=1e-4)
    assert (q + slope) / i == pytest.approx(weighted, rel=1e-4)
    # And z has a mean of 0, and a mean of 1 when weighted by W_MOM.
    events = dataset.selected.events.take(dataset.selected.rows_of(0))
    unlimited = replace(dataset.weight_modulation, limit=np.full((3, 375), np.inf))
    z = unlimited.z_of(events.w_mom, 0, events.channel)
    relative = events.w_mom / dataset.weight_modulation.mean[0, events.channel]
    for part in np.array_split(np.arange(len(z)), 4):
        assert z[part].mean() == pytest.approx(0, abs=0.05)
        assert np.average(z[part], weights=relative[part]) == pytest.approx(1, abs=0.07)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 100), min_size=3, max_size=3))
def test_the_scale_of_each_detectors_weights_does_not_matter(small, scales):
    scaled = with_weights(small, lambda d: d.events.w_mom * np.float32(scales[d.number - 1]))
    assert log_like(scaled) == pytest.approx(log_like(small), abs=1e-3)


@pytest.mark.parametrize("value", [None, 1.0, 0.0, "one or none"])
def test_a_column_that_says_nothing_changes_nothing(small, value):
    def column(detector):
        n = len(detector.events)
        if value == "one or none":
            return (np.arange(n) % 2).astype(np.float32)
        return None if value is None else np.full(n, value, np.float32)

    data = with_weights(small, column)
    assert log_like(data) == log_like(small, event_modulation=False) != log_like(small)
    assert "W_MOM" not in str(IXPELike("ixpe", data))


def test_events_and_detectors_without_a_weight_get_the_mean_factor(bright, tmp_path):
    def holed(detector):
        weights = detector.events.w_mom.copy()
        weights[:: {1: 2, 2: 3, 3: 1}[detector.number]] = np.nan
        weights[1] = 1e30 if detector.number == 1 else weights[1]
        return weights

    write_observation(with_weights(bright, holed), tmp_path / "holed")
    ratio, error = measured(tmp_path / "holed")
    assert ratio == pytest.approx(2, abs=3 * error)
    assert measured(bright)[1] < error < measured(bright, event_modulation=False)[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda w: np.random.default_rng(0).permutation(w), "does not rise with energy"),
        (lambda w: 1 + 0.01 * w, "scatters"),
    ],
)
def test_a_column_that_is_not_the_pipelines_is_left_out(small, change, words):
    data = with_weights(small, lambda detector: change(detector.events.w_mom))
    with pytest.warns(IXPEWarning, match=f"simulated DU1 {words}"):
        assert log_like(data) == log_like(small, event_modulation=False)


def test_a_cut_that_takes_long_tracks_keeps_the_degree(bright):
    """The events that are left have a lower mean modulation than the responses say."""
    detectors = []
    for detector in bright.detectors:
        events = detector.events
        is_long = events.w_mom > 1.15 * np.interp(
            events.energy_kev, [2, 3, 4, 6], [0.2, 0.27, 0.4, 0.62]
        )
        flagged = is_long & (np.arange(len(events)) % 4 > 0)
        detectors.append(replace(detector, events=replace(events, particle_flag=flagged)))
    data = replace(bright, detectors=tuple(detectors))
    ratio, error = measured(data, particle_cut="flag")
    assert ratio == pytest.approx(2, abs=3 * error)
    assert measured(data, particle_cut="flag", event_modulation=False)[0] < 2 - 10 * error
    estimate = Aperture(data, particle_cut="flag").mle()
    assert estimate.degree == pytest.approx(0.985, abs=0.03)
    analysis = newton(point_model(), IXPELike("ixpe", data, particle_cut="flag"))
    assert check_fit(analysis)["psi"].p_value > 1e-3


def test_the_users_own_responses_get_the_official_ratios(small, tmp_path):
    paths = []
    for kind in ("arf", "mrf"):
        name = f"ixpe_d1_obssim20240101_v013.{kind}"
        paths.append(shutil.copy(installed_caldb() / "gpd/cpf" / kind / name, tmp_path))
    with fits.open(paths[1], mode="update") as hdus:
        hdus[1].data["SPECRESP"] *= 0.96
    own = measured(small, detectors=[1], responses=paths)
    assert np.multiply(own, 0.96) == pytest.approx(measured(small, detectors=[1]), rel=2e-3)
    shown = str(IXPELike("ixpe", small, detectors=[1], responses=paths))
    assert "ratios of ixpe_d1_obssim20240101_alpha075simple_v013.arf" in shown


def test_a_spectrum_that_varies_has_the_steady_ones_slopes(small):
    plugin, values = IXPELike("ixpe", small), []
    for is_linked in (False, True):
        spectrum = Powerlaw(K=3e-3, index=-2.0)
        model = Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(Q, U)))
        if is_linked:
            model.link(spectrum.index, add_variable(model, "time"), Line(a=-2.0, b=1e-18))
        plugin.set_model(model)
        values.append(plugin.get_log_like())
    assert values[1] == pytest.approx(values[0], abs=1e-3)


def test_subsets_and_copies_keep_the_calibration(small):
    plugin = IXPELike("ixpe", small, background=False)
    parts = [plugin.subset("part", energy_range=band) for band in ((2, 3), (3, 8))]
    rises = []
    for each in (*parts, pickle.loads(pickle.dumps(plugin))):
        each.set_model(point_model(q=Q, u=U))
        rises.append(np.log1p(-likelihood_of(each).polarized_shares()).sum())
    assert rises[0] + rises[1] == pytest.approx(rises[2], rel=1e-5)


def test_the_degree_is_flat_in_the_weight_only_if_the_calibration_holds():
    data = draw(np.random.default_rng(5), 2e5, 1e4)
    analysis = newton(point_model(), IXPELike("ixpe", data))
    binned = polarization_in_bins(analysis, weight=3)
    assert all(abs(each.degree - 0.5) < 3 * each.q_error for each in binned["src"])
    assert binned["src"][2].q_error < binned["src"][0].q_error / 2
    assert check_fit(analysis)["weight"].p_value > 0.01
    assert "weight_low" in binned.to_table().colnames
    assert plot_polarization_bins(binned).axes[1].get_xlabel() == "Rank of the track weight"

    def shuffled_within_channels(detector):
        channel, weights = detector.events.channel, np.empty_like(detector.events.w_mom)
        order = np.argsort(channel, kind="stable")
        weights[order] = detector.events.w_mom[np.lexsort((-detector.events.time, channel))]
        return weights

    analysis = newton(point_model(), IXPELike("ixpe", with_weights(data, shuffled_within_channels)))
    low, high = polarization_in_bins(analysis, weight=[0, 0.5, 1])["src"]
    assert low.degree > 1.5 * high.degree
    assert check_fit(analysis)["weight"].p_value < 1e-6


@pytest.mark.parametrize(
    ("options", "bins", "words"),
    [
        ({"event_modulation": False}, 2, "uses no track weights"),
        ({}, [0, 50, 100], "within 0 to 1"),
    ],
)
def test_bad_bins_of_weight(small, options, bins, words):
    analysis = newton(point_model(), IXPELike("ixpe", small, **options))
    with pytest.raises(IXPEError, match=words):
        polarization_in_bins(analysis, weight=bins)


def test_the_slopes_are_smooth_in_the_index_of_a_wide_source():
    """Its image terms change sign with energy, so they have no mean weight of their own."""
    model = Model(disk("src", radius=220, norm=0.1, q=Q, u=U))
    plugin = IXPELike("ixpe", draw(np.random.default_rng(6), 2e5, disk=220), background=False)
    plugin.set_model(model)
    terms, slopes = likelihood_of(plugin).terms, []
    assert terms.tables[1, :, 0].min() < 0 < terms.tables[1, :, 0].max()
    for index in np.linspace(-2.5, -1.5, 200):
        model.src.spectrum.main.Powerlaw.index.value = index
        plugin.get_log_like()
        slopes.append(terms.tables[:2, :, 3] / terms.tables[:2, :, 0].sum(axis=0))
    assert np.abs(np.diff(slopes, 2, axis=0)).max() < 1e-5


def test_a_hard_source_beside_a_soft_one_has_its_own_mean_weight():
    """Its events at low energy are the RMF's tail, and have higher weights than its neighbour's."""
    rng = np.random.default_rng(7)
    hard, soft = draw(rng, 3e5, spectrum=lambda e: e), draw(rng, 2e6, spectrum=lambda e: e**-4.0)
    detectors = []
    for one, other in zip(hard.detectors, soft.detectors, strict=True):
        moved = replace(other.events, east=other.events.east + np.float32(120)).columns()
        joined = {name: np.r_[own, moved[name]] for name, own in one.events.columns().items()}
        detectors.append(replace(one, events=replace(one.events, **joined)))
    data = replace(hard, detectors=tuple(detectors))
    plugin = IXPELike("ixpe", data, energy_range=(2, 3), background=False)
    newton(
        Model(point(index=1.0, norm=1e-3), point("soft", index=-4.0, norm=1, at=(120, 0))), plugin
    )
    terms, own = likelihood_of(plugin).terms, hard.detectors[0].events
    own = own.take(own.channel < 75)
    z, bins = plugin.dataset.weight_modulation.z_of(own.w_mom, 0, own.channel), own.channel - 50
    assert z.mean() > 0.15
    used = terms.tables[0, bins, 1] + z * terms.tables[0, bins, 3]
    assert np.mean(used / terms.components[0].terms[0].table[bins, 1]) == pytest.approx(
        1, abs=0.015
    )
