"""Backgrounds, effective-area corrections, blur and pointing offsets."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Blackbody, Cutoff_powerlaw, Model, Powerlaw, TbAbs, clone_model

from plugin_tests.builders import (
    DEC,
    RA,
    error_of,
    newton,
    point,
    point_model,
    pull,
    stokes_parameters,
)
from plugin_tests.likelihood import plain
from threeml_ixpe import IXPEError, IXPELike, IXPEWarning, simulate_observation

OFFSETS = {1: (6.0, -4.0), 2: (-11.0, 2.5), 3: (0.5, 23.0)}


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(point_model(norm=0.05, q=0.2), exposure=2e4, rng=1)


@pytest.fixture(scope="module")
def shifted():
    return simulate_observation(
        point_model(norm=0.05), exposure=2e4, blur=8.8, offsets=OFFSETS, rng=2
    )


def test_backgrounds_need_no_set_up_and_start_near_the_truth():
    # The start counts the source's wings as background, and this PSF has few.
    source = point_model(norm=0.05, q=0.2)
    observation = simulate_observation(source, exposure=2e4, psf="caldb", rng=1)
    plugin = IXPELike("obs1", observation)
    parameters = plugin.nuisance_parameters
    assert len(parameters) == 12 + 4
    assert all(
        name.startswith("obs1_") and p.free and p.has_prior() for name, p in parameters.items()
    )
    for kind in ("bkg", "particle"):
        assert parameters[f"obs1_{kind}_log_rate_du2"].value == pytest.approx(-3, abs=0.1)
    untagged = IXPELike("obs1", observation, particle_weights=False).nuisance_parameters
    assert len(untagged) == 6 + 4
    assert untagged["obs1_bkg_log_rate_du2"].value == pytest.approx(np.log10(2e-3), abs=0.07)


def test_the_default_shape_follows_a_background_that_is_no_power_law():
    """A strong background folded through the ARF, under a faint source."""
    spectrum = plain.folded(1, plain.ENERGIES**-2.5, 0, 0, 1)[0]
    data = simulate_observation(
        point_model(norm=0.005, q=0.3),
        background_rate=0.02,
        background_spectrum=lambda energy: spectrum[(energy / 0.04).astype(int)],
        misclassification=None,
        exposure=5e4,
        rng=3,
    )
    model = point_model()
    flexible, source = newton(model, IXPELike("ixpe", data)), model.src.spectrum.main.Powerlaw
    for parameter, truth in (
        (source.K, 0.005),
        (source.index, -2),
        (stokes_parameters(model.src)[0], 0.3),
    ):
        assert abs(pull(flexible, parameter, truth)) < 3
    stiff = newton(point_model(), IXPELike("ixpe", data, background_spectrum=Powerlaw()))
    assert stiff.current_minimum > flexible.current_minimum + 100


def test_any_function_can_be_the_spectrum_and_is_left_unchanged():
    truth = Cutoff_powerlaw(index=-1.0, xc=3.0)
    data = simulate_observation(
        point_model(), background_spectrum=truth, background_rate=5e-3, exposure=4e4, rng=4
    )
    start = Cutoff_powerlaw(index=-1.5, xc=5.0)
    model = point_model()
    result = newton(
        model, IXPELike("ixpe", data, background_spectrum=start, particle_spectrum=Powerlaw())
    )
    truths = {
        "bkg_index": -1,
        "bkg_xc": 3,
        "bkg_log_rate_du1": np.log10(5e-3),
        "particle_index": -1.87,
    }
    for key, value in truths.items():
        assert abs(pull(result, model[f"ixpe_{key}"], value)) < 3, key
    assert "ixpe_bkg_K" not in model
    assert (start.index.value, start.xc.value) == (-1.5, pytest.approx(5.0))
    summed = IXPELike(
        "ixpe", data, background_spectrum=TbAbs() * (Powerlaw() + Blackbody(kT=1))
    ).nuisance_parameters
    assert "ixpe_bkg_K_2" not in summed
    assert {"ixpe_bkg_NH_1", "ixpe_bkg_K_3"} <= summed.keys()
    with pytest.raises(IXPEError, match="an instance of"):
        IXPELike("ixpe", data, background_spectrum=Powerlaw)


def test_each_detector_can_have_its_own_shape():
    indices = {1: -1.0, 2: -2.0, 3: -3.0}
    spectra = {number: Powerlaw(index=index) for number, index in indices.items()}
    data = simulate_observation(
        point_model(), background_spectrum=spectra, particle_rate=0, misclassification=None, rng=5
    )
    model = point_model()
    result = newton(
        model, IXPELike("ixpe", data, background_spectrum=Powerlaw(), background_per_detector=True)
    )
    for number, index in indices.items():
        assert abs(pull(result, model[f"ixpe_bkg_index_du{number}"], index)) < 3


def test_a_polarized_background_is_fitted_on_request():
    data = simulate_observation(
        point_model(norm=0.003),
        background_rate=0.03,
        background_stokes=(0.4, -0.3),
        exposure=4e4,
        rng=6,
    )
    model, plugin = point_model(), IXPELike("ixpe", data)
    assert "ixpe_bkg_q" not in plugin.nuisance_parameters
    plugin.free_background_polarization()
    result = newton(model, plugin)
    for parameter, truth in (
        (model.ixpe_bkg_q, 0.4),
        (model.ixpe_bkg_u, -0.3),
        (stokes_parameters(model.src)[0], 0),
    ):
        assert abs(pull(result, parameter, truth)) < 3
    assert error_of(result, model.ixpe_bkg_q) < 0.03


def test_effective_area_corrections_are_recovered(observation):
    # A detector that claims 10% more time than it had looks 9% less sensitive.
    first, second, third = observation.detectors
    data = replace(observation, detectors=(first, replace(second, live_time_s=2.2e4), third))
    model, plugin = point_model(), IXPELike("ixpe", data)
    plugin.use_effective_area_correction(0.7, 1.3)
    result = newton(model, plugin)
    assert "ixpe_cons_du1" not in model
    assert abs(pull(result, model.ixpe_cons_du2, 1 / 1.1)) < 3
    assert abs(pull(result, model.ixpe_cons_du3, 1)) < 3
    assert error_of(result, model.ixpe_cons_du2) < 0.02
    plugin.fix_effective_area_correction()
    unit = plugin.expected_counts()
    plugin.fix_effective_area_correction(1.5)
    assert plugin.expected_counts() == pytest.approx(unit | {"src.main": 1.5 * unit["src.main"]})
    assert not model.ixpe_cons_du1.free


def test_a_misaligned_image_warns_and_is_aligned_in_one_call(shifted):
    with pytest.warns(
        IXPEWarning, match=r"DU3 by \+0.\d east, \+2[23].\d north.*estimate_pointing_offsets"
    ):
        IXPELike("ixpe", shifted, align=False).set_model(point_model())
    plugin = IXPELike("ixpe", shifted)
    found = plugin.estimate_pointing_offsets(point_model(norm=30))
    for number, offset in OFFSETS.items():
        np.testing.assert_allclose(found[number], offset, atol=0.8)
        assert plugin.nuisance_parameters[f"ixpe_offset_north_du{number}"].value == found[number][1]


def test_two_sources_with_wrong_start_fluxes_raise_no_false_alarm():
    truth = Model(point(norm=0.005), point("bright", norm=0.1, at=(20, 0)))
    plugin = IXPELike("ixpe", simulate_observation(truth, exposure=2e4, rng=7))
    start = Model(point(norm=1), point("bright", norm=1e-3, at=(20, 0)))
    plugin.set_model(start)
    np.testing.assert_allclose(list(plugin.estimate_pointing_offsets().values()), 0, atol=0.7)


def test_an_empty_field_cannot_be_aligned():
    plugin = IXPELike(
        "ixpe", simulate_observation(Model(), pointing=(RA, DEC), exposure=2e4, rng=8)
    )
    with pytest.raises(IXPEError, match="no source clearly enough"):
        plugin.estimate_pointing_offsets(point_model())


def test_an_injected_blur_and_offset_are_fitted(shifted):
    model, plugin = point_model(), IXPELike("ixpe", shifted, detectors=[1], radius=120)
    plugin.use_psf_blur()
    plugin.use_pointing_offsets()
    result = newton(model, plugin)
    for key, truth in {"blur": 8.8, "offset_east_du1": 6, "offset_north_du1": -4}.items():
        assert abs(pull(result, model[f"ixpe_{key}"], truth)) < 3, key
        assert 0.1 < error_of(result, model[f"ixpe_{key}"]) < 0.4
    assert abs(pull(result, model.src.spectrum.main.Powerlaw.K, 0.05)) < 3


def test_a_new_plugin_of_the_same_name_does_not_inherit_the_old_ones_settings(observation):
    model, first = point_model(), IXPELike("ixpe", observation)
    first.fix_psf_blur(9)
    newton(model, first)
    second = IXPELike("ixpe", observation, detectors=(1, 3))
    newton(model, second)
    assert model.ixpe_blur.value == 0
    assert "ixpe_bkg_log_rate_du2" not in model


def test_the_plugins_own_settings_win_over_a_saved_models(observation):
    model, first = point_model(), IXPELike("ixpe", observation)
    first.fix_psf_blur(1)
    newton(model, first)
    second, saved = IXPELike("ixpe", observation), clone_model(model)
    second.fix_psf_blur(2)
    second.set_model(saved)
    assert saved.ixpe_blur.value == 2
    assert second.nuisance_parameters["ixpe_bkg_shape_1"].value == model.ixpe_bkg_shape_1.value


def test_per_event_modulation_factors_shrink_the_error():
    data = simulate_observation(
        point_model(norm=0.2, q=0.4), exposure=2e4, modulation_scatter=0.5, rng=9
    )
    errors = []
    for per_event in (True, False):
        model = point_model()
        result = newton(model, IXPELike("ixpe", data, event_modulation=per_event))
        assert abs(pull(result, stokes_parameters(model.src)[0], 0.4)) < 3
        errors.append(error_of(result, stokes_parameters(model.src)[1]))
    # The variance of a beta distribution adds to the mean square of the factors.
    own = np.concatenate(
        [
            d.events.modulation[(d.events.channel >= 50) & (d.events.channel < 200)]
            for d in data.detectors
        ]
    )
    assert errors[0] / errors[1] == pytest.approx(
        np.sqrt(1 - (0.25 * 0.19) / np.mean(own**2)), rel=0.06
    )


def test_a_cut_on_the_character_corrects_the_flux_for_lost_photons():
    data = simulate_observation(point_model(norm=0.3), misclassification=0.2, exposure=2e4, rng=10)
    model, plugin = point_model(), IXPELike("ixpe", data, particle_cut=0.5)
    model.src.spectrum.main.Powerlaw.index.fix = True
    newton(model, plugin)
    np.testing.assert_allclose(plugin.dataset.photon_efficiency, 0.8, atol=0.01)
    assert model.src.spectrum.main.Powerlaw.K.value == pytest.approx(0.3, rel=0.012)


def test_named_cuts_select_what_they_should(observation):
    def with_tracks(detector):
        events, n = detector.events, len(detector.events)
        odd = events.row % 2 == 1
        extra = {
            "NUM_PIX": np.full(n, 60),
            "EVT_FRA": np.where(odd, 0.95, 0.85),
            "TRK_BORD": np.zeros(n),
        }
        return replace(detector, events=replace(events, extra=extra, particle_flag=odd))

    data = replace(observation, detectors=tuple(map(with_tracks, observation.detectors)))
    rows = IXPELike("ixpe", data).dataset.selected.events.row
    for cut, kept in (
        ("dimarco", rows),
        ("dimarco-late", rows[rows % 2 == 0]),
        ("flag", rows[rows % 2 == 0]),
    ):
        np.testing.assert_array_equal(
            IXPELike("ixpe", data, particle_cut=cut).dataset.selected.events.row, kept
        )
    for cut, cause in (
        ("dimarco", "lacks NUM_PIX"),
        ("flag", "no particle flag"),
        (True, "must be one of"),
    ):
        with pytest.raises(IXPEError, match=cause):
            IXPELike("ixpe", observation, particle_cut=cut)


def test_an_untagged_event_carries_no_particle_information(observation):
    def log_like(value):
        def blanked(detector):
            character = np.where(
                detector.events.row % 3, detector.events.particle_character, np.float32(value)
            )
            return replace(detector, events=replace(detector.events, particle_character=character))

        plugin = IXPELike(
            "ixpe", replace(observation, detectors=tuple(map(blanked, observation.detectors)))
        )
        plugin.set_model(point_model(norm=0.05))
        return plugin.get_number_of_data_points(), plugin.get_log_like()

    assert log_like(np.nan) == log_like(0.5) != log_like(0.4)
