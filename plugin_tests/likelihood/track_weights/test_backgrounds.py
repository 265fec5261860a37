"""Backgrounds whose track weights differ from the source's."""

import numpy as np
import pytest
from astromodels import Model

from plugin_tests.builders import (
    AS_TABULATED,
    disk,
    error_of,
    newton,
    point_model,
    pull,
    stokes_parameters,
)
from plugin_tests.likelihood.track_weights.drawn import draw
from threeml_ixpe import Aperture, IXPELike, check_fit, polarization_ladder
from threeml_ixpe.analyses.estimators.aperture import weighted_spectral_fit
from threeml_ixpe.plugin.access import likelihood_of
from threeml_ixpe.results import event_probabilities

Q, U = 0.4, -0.3
# The drawn events are not vignetted by the dither.
PLAIN = {"dither": 0}


def fitted(data, model=None, **options):
    model = model or point_model()
    analysis = newton(model, IXPELike("ixpe", data, **PLAIN, **options))
    q, u = stokes_parameters(next(iter(model.sources.values())))
    return analysis, np.array([pull(analysis, q, Q), pull(analysis, u, U)]), error_of(analysis, q)


def counts_of(analysis):
    return analysis.data_list["ixpe"].expected_counts()


@pytest.mark.parametrize("column", ["w_mom", "modulation"])
@pytest.mark.parametrize("longer", [0.5, 1.8])
def test_the_degree_holds_under_a_bright_background_of_other_tracks(column, longer):
    data = draw(np.random.default_rng(1), 2e5, 2e6, longer=longer, column=column, disk=60)
    analysis, pulls, error = fitted(data, Model(disk("src")), radius=120)
    assert error < 0.025
    assert np.abs(pulls).max() < 3
    assert counts_of(analysis)["src.main"] == pytest.approx(2e5 * 0.97, rel=0.03)
    assert check_fit(analysis)["weight"].p_value > 1e-3
    if column == "modulation":
        assert (
            np.abs(fitted(data, Model(disk("src")), radius=120, event_modulation=False)[1]).max()
            < 3
        )
    aperture = Aperture(data, background=(130, 195))
    for result in (aperture.pcube(), aperture.mle()):
        assert abs(result.degree - 0.5) < 3 * result.q_error


def test_a_nebula_that_reaches_the_outskirts_keeps_its_flux():
    """No part of the region is free of it, so the background's own tracks are never seen alone."""
    rng = np.random.default_rng(2)
    data = draw(rng, 6e5, 1e6, longer=1.8, disk=100)
    # With free wings and gradient, such a narrow region leaves the flux itself uncertain.
    options = {"radius": 115, "wings": False, "uneven_background": False}
    analysis, pulls, _ = fitted(data, Model(disk("src", radius=100)), **options)
    without = fitted(data, Model(disk("src", radius=100)), event_modulation=False, **options)[0]
    assert counts_of(analysis)["src.main"] == pytest.approx(
        counts_of(without)["src.main"], rel=0.02
    )
    assert np.abs(pulls).max() < 3


def test_backgrounds_like_the_source_are_rarely_told_apart():
    rng = np.random.default_rng(3)
    plugins = [IXPELike("ixpe", draw(rng, 1000, 5000, spectrum=lambda e: 1 / e)) for _ in range(30)]
    assert sum(each.dataset.background_weights is not None for each in plugins) <= 1
    assert "shows no difference" in str(plugins[0])


def test_faint_sources_have_unit_pulls():
    """A short run of benchmarks/studies/track_weights.py."""
    rng = np.random.default_rng(4)
    pulls = np.array([fitted(draw(rng, 1500, 3000, 3000, longer=1.6))[1] for _ in range(30)])
    assert np.abs(pulls.mean(axis=0)).max() < 3 / np.sqrt(30)
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(120))


@pytest.fixture(scope="module")
def mixed():
    return draw(np.random.default_rng(5), 3e4, 3e4, 2e5, longer=1.3, tagged=True)


def test_the_weight_tells_untagged_particles_from_photons():
    data = draw(np.random.default_rng(6), 2e4, 0, 4e5)
    (analysis, pulls, error), plain = fitted(data), fitted(data, event_modulation=False)
    assert np.abs(pulls).max() < 3
    norms = [
        error_of(each, each.likelihood_model.src.spectrum.main.Powerlaw.K)
        for each in (analysis, plain[0])
    ]
    assert norms[0] < norms[1]
    assert error < 0.92 * plain[2]
    # Probabilities that are right add up to the expected counts in any range of the weight.
    table = event_probabilities(analysis)
    weights = np.concatenate(
        [d.events.w_mom[table["row"][table["detector"] == d.number]] for d in data.detectors]
    )
    source = draw(np.random.default_rng(7), 2e5)
    short = np.mean(np.concatenate([d.events.w_mom for d in source.detectors]) < 0.3)
    assert np.average(weights < 0.3, weights=table["src.main"]) == pytest.approx(short, abs=0.02)


def test_the_sum_equals_numpy(mixed):
    plugin = IXPELike("ixpe", mixed, **AS_TABULATED)
    plugin.set_model(point_model(q=Q, u=U, norm=0.02))
    value, likelihood, dataset = plugin.get_log_like(), likelihood_of(plugin), plugin.dataset
    events, counts = dataset.selected.events, dataset.selected.counts.ravel()
    bins = np.repeat(np.arange(len(counts)), counts)
    z = dataset.weight_modulation.z_of(events.w_mom, bins // 150, events.channel)
    i, q, u, dq, du = likelihood.terms.tables[0, bins].T
    rate = likelihood.terms.at_events[0] * (i + events.q * (q + z * dq) + events.u * (u + z * du))
    measured = dataset.background_weights
    relative = events.w_mom / measured.unit[bins // 150, events.channel]
    cell = measured.groups[events.channel], np.digitize(relative, measured.edges, right=True)
    photons, particles = likelihood.terms.levels[1:, bins]
    character = np.clip(events.particle_character, 1e-5, 1 - 1e-5).astype(float)
    rate += photons * likelihood.density_ratios[cell]
    rate += particles * measured.particle_ratio[cell] * character / (1 - character)
    expected = np.log(rate).sum() - sum(plugin.expected_counts().values())
    assert value + dataset.log_like_offset - likelihood.log_constraint == pytest.approx(
        expected, abs=0.05
    )
    # Each is a density, so it has a mean of 1 under the source's.
    for ratio in (likelihood.density_ratios, measured.particle_ratio):
        assert np.sum(ratio * measured.source_density, axis=1) == pytest.approx(1)


def test_a_replica_gives_each_kind_its_own_weights(mixed):
    analysis, _, error = fitted(mixed)
    plugin = analysis.data_list["ixpe"]
    replica = plugin.get_simulated_dataset(rng=1)

    def mean_weights(each):
        events = each.dataset.selected.events
        is_near, is_photon = (
            np.hypot(events.east, events.north) < 15,
            events.particle_character < 0.01,
        )
        kinds = (is_near & is_photon, ~is_near & is_photon, events.particle_character > 0.99)
        return np.array([events.w_mom[kind].mean() for kind in kinds])

    assert mean_weights(replica) == pytest.approx(mean_weights(plugin), rel=0.02)
    assert np.diff(mean_weights(replica)).min() > 0.05
    model = point_model()
    again = newton(model, replica)
    for new, old in zip(
        stokes_parameters(model.src), stokes_parameters(analysis.likelihood_model.src), strict=True
    ):
        assert abs(pull(again, new, old.value)) < 3
        assert error_of(again, new) == pytest.approx(error, rel=0.05)


def test_the_ladder_has_the_missions_weighted_fit():
    ladder = polarization_ladder(draw(np.random.default_rng(8), 5e5, 1e4), background=(140, 195))
    areas = ladder.relative_areas
    for key in ("weights", "weighted_fit", "event_modulation", "spatial"):
        assert abs(ladder[key].degree - 0.5) < 3 * ladder[key].q_error
    # The official weighted analysis has 1.20 times the information of an unweighted one.
    assert areas["mle"] / areas["weighted_fit"] == pytest.approx(1.20, abs=0.04)
    assert areas["spatial"] < areas["event_modulation"] < 1.02 * areas["weighted_fit"]


@pytest.mark.parametrize("background", [{"background": 6e5, "longer": 1.6}, {"particles": 6e5}])
def test_a_nebula_that_fills_the_region_is_calibrated_on_the_whole_field(background):
    data = draw(np.random.default_rng(9), 6e5, disk=150, **background)
    wide = fitted(data, Model(disk("src", radius=150)), radius=195)[0].data_list["ixpe"]
    counts = []
    for is_weighted in (True, False):
        plugin = IXPELike("ixpe", data, radius=100, event_modulation=is_weighted, **PLAIN)
        for name, parameter in plugin.nuisance_parameters.items():
            parameter.value, parameter.fix = wide.nuisance_parameters[name].value, True
        model = Model(disk("src", radius=150))
        analysis = newton(model, plugin)
        q, u = stokes_parameters(model.src)
        assert max(abs(pull(analysis, q, Q)), abs(pull(analysis, u, U))) < 3
        assert ("own distributions" in str(plugin)) == is_weighted
        counts.append(plugin.expected_counts()["src.main"])
    assert counts[0] == pytest.approx(counts[1], rel=0.02)


def test_w_mom_is_not_used_where_nothing_stands_out():
    """The mean weight of a flat image may be anybody's."""
    plugin = IXPELike("ixpe", draw(np.random.default_rng(10), 0, 1e4, 1e4), radius=150)
    assert "modulation factor (by energy)" in str(plugin)


def test_a_replica_of_a_brighter_model_keeps_the_sources_weights():
    analysis = fitted(draw(np.random.default_rng(11), 1500, 6000, 6000, longer=1.6))[0]
    analysis.likelihood_model.src.spectrum.main.Powerlaw.K.value *= 300
    dataset = analysis.data_list["ixpe"].get_simulated_dataset(rng=1).dataset
    events, means = dataset.selected.events, dataset.track_weights.source.mean.mean(axis=0)
    is_near = np.hypot(events.east, events.north) < 30
    assert (events.w_mom / means[events.channel])[is_near].mean() == pytest.approx(1, abs=0.02)


def test_the_estimator_does_not_favour_a_backgrounds_long_tracks():
    aperture = Aperture(draw(np.random.default_rng(12), 2e4, 0, 5e5), background=(130, 195))
    own, plain = aperture.mle(), aperture.mle(event_modulation=False)
    assert own.q_error < plain.q_error
    assert abs(own.degree - 0.5) < 3 * own.q_error


def test_the_weighted_fit_holds_in_a_narrow_band():
    data = draw(np.random.default_rng(13), 1e6, 1e3)
    aperture = Aperture(data, energy_range=(3, 3.2))
    result, pcube = weighted_spectral_fit(aperture), aperture.pcube(weighted=True)
    assert result.q == pytest.approx(pcube.q, rel=0.04)
    # So narrow a band does not tell how many of its events come from higher energies.
    assert 1 < result.q_error / pcube.q_error < 1.5
