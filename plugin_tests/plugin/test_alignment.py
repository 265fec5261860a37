"""The automatic alignment, and the check of the position angle."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, clone_model
from threeML import DataList, GoodnessOfFit, JointLikelihood

from plugin_tests.builders import (
    AS_TABULATED,
    DEC,
    PLANE,
    RA,
    disk,
    fit,
    point,
    point_model,
    pull,
    stokes_parameters,
)
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    polarization_in_bins,
    polarization_ladder,
    polarization_summary,
    simulate_observation,
)

OFFSETS = {1: (9.0, -6.0), 2: (12.0, -4.5), 3: (10.5, -9.0)}
MOVED, OFF = "moved onto it", "not where the model puts it"


def drawn(model, offset=(0, 0), seed=1, detectors=(1,), **options):
    offsets = offset if isinstance(offset, dict) else dict.fromkeys(detectors, offset)
    options = {"exposure": 2e4, "misclassification": None, "pointing": (RA, DEC)} | options
    return simulate_observation(model, offsets=offsets, detectors=detectors, rng=seed, **options)


@pytest.fixture(scope="module")
def shifted():
    return drawn(point_model(norm=0.05), OFFSETS, detectors=(1, 2, 3))


def offsets_of(plugin, numbers=(1, 2, 3)):
    parameters = plugin.nuisance_parameters
    names = [[f"{plugin.name}_offset_{axis}_du{n}" for axis in ("east", "north")] for n in numbers]
    return np.array(
        [[parameters[name].value if name in parameters else 0.0 for name in row] for row in names]
    )


def aligned(data, model, **options):
    plugin = IXPELike("ixpe", data, **options)
    with pytest.warns(IXPEWarning, match=MOVED) as said:
        JointLikelihood(model, DataList(plugin))
    assert len(said) == 1
    return plugin


def test_the_model_is_moved_once_and_the_flux_comes_out_right(shifted):
    model = point_model(norm=30)
    plugin = aligned(shifted, model)
    np.testing.assert_allclose(offsets_of(plugin), list(OFFSETS.values()), atol=0.8)
    model.src.spectrum.main.Powerlaw.K.value = 0.01
    assert abs(pull(fit(model, plugin), model.src.spectrum.main.Powerlaw.K, 0.05)) < 3
    assert (model.src.position.ra.value, model.ixpe_offset_east_du2.free) == (RA, False)
    assert "offset_east_du1 = " in str(plugin)


def test_null_models_subsets_replicas_and_bins_keep_it(shifted):
    model = point_model()
    plugin = aligned(shifted, model, rng=1)
    result, found = fit(model, plugin), offsets_of(plugin)
    result.compute_TS("src", result.results.get_statistic_frame())
    assert (
        GoodnessOfFit(result).by_mc(3)[2]["-log(likelihood)"].max() < result.current_minimum + 300
    )
    polarization_in_bins(result, energy=2)
    replica, part = plugin.get_simulated_dataset(), plugin.subset("hard", energy_range=(7, 8))
    np.testing.assert_allclose(
        list(plugin.get_simulated_dataset().estimate_pointing_offsets().values()), found, atol=0.8
    )
    with_a_test_source = Model(point(), point("test", at=(80, 0)))
    for each, other in itertools.product(
        (plugin, replica, part), (Model(), point_model(), clone_model(model), with_a_test_source)
    ):
        each.set_model(other)
        np.testing.assert_array_equal(offsets_of(each), found)


def test_the_ladder_aligns_once():
    tagged = drawn(point_model(norm=0.05), (10, -8), misclassification=0.05)
    with pytest.warns(IXPEWarning, match="the circle was centred there") as said:
        assert {"spatial", "particle"} <= polarization_ladder(tagged).keys()
    assert sum(each.category is IXPEWarning for each in said) == 1


def test_align_false_only_warns(shifted):
    plugin = IXPELike("ixpe", shifted, align=False)
    with pytest.warns(IXPEWarning, match=rf"{OFF}: DU1 by \+[89].\d east, -[56].\d north"):
        plugin.set_model(point_model())
    assert not offsets_of(plugin).any()


@pytest.mark.parametrize("set_first", [True, False])
def test_offsets_that_the_user_set_or_freed_are_left_alone(shifted, set_first):
    plugin, model = IXPELike("ixpe", shifted), point_model()
    steps = [
        lambda: plugin.fix_pointing_offsets({1: (8.0, -5.0)}),
        lambda: plugin.use_pointing_offsets(detectors=[2]),
        lambda: plugin.fix_psf_blur(4),
        lambda: plugin.set_model(model),
    ]
    with pytest.warns(IXPEWarning, match=MOVED):
        for step in steps if set_first else steps[::-1]:
            step()
    fit(model, plugin)
    found = offsets_of(plugin)
    assert (tuple(found[0]), model.ixpe_offset_east_du2.free) == ((8, -5), True)
    np.testing.assert_array_equal(found[2], offsets_of(aligned(shifted, point_model()))[2])


def test_offsets_fixed_at_zero_or_edited_in_the_model_are_the_users_too(shifted):
    plugin = IXPELike("ixpe", shifted)
    plugin.fix_pointing_offsets()
    with pytest.warns(IXPEWarning, match=OFF):
        plugin.set_model(point_model())
    assert not offsets_of(plugin).any()
    model = point_model()
    aligned(shifted, model)
    model.ixpe_offset_east_du1.value = 8.0
    other = IXPELike("ixpe", shifted)
    other.set_model(clone_model(model))
    assert offsets_of(other)[0, 0] == 8


def test_a_free_position_is_fitted_and_not_aligned(shifted):
    model, plugin = point_model(), IXPELike("ixpe", shifted, detectors=[1])
    model.src.position.free()
    fit(model, plugin)
    assert not offsets_of(plugin).any()
    place = PLANE.to_plane(model.src.position.ra.value, model.src.position.dec.value)
    np.testing.assert_allclose(place, OFFSETS[1], atol=0.8)


def test_a_position_freed_after_the_alignment_gets_a_warning(shifted):
    model = point_model()
    plugin = aligned(shifted, model, detectors=[1])
    model.src.position.free()
    with pytest.warns(IXPEWarning, match="fitted relative to that shift"):
        fit(model, plugin)


def correct(model):
    model.src.position.ra, model.src.position.dec = map(float, PLANE.to_sky(*OFFSETS[1]))


def test_a_position_corrected_after_the_analysis_was_made_is_not_shifted_twice(shifted):
    model, plugin = point_model(), IXPELike("ixpe", shifted, detectors=[1])
    with pytest.warns(IXPEWarning, match=MOVED):
        likelihood = JointLikelihood(model, DataList(plugin))
    correct(model)
    with pytest.warns(IXPEWarning, match="alignment was undone"):
        likelihood.fit(quiet=True)
    assert not offsets_of(plugin).any()
    assert abs(pull(likelihood, model.src.spectrum.main.Powerlaw.K, 0.05)) < 3
    model.src.position.dec = DEC + 10 / 3600
    with pytest.warns(IXPEWarning, match=OFF):
        likelihood.fit(quiet=True)
    assert not offsets_of(plugin).any()


def test_a_model_that_could_not_be_aligned_does_not_stop_the_next(shifted):
    plugin, candidate = IXPELike("ixpe", shifted, detectors=[1]), point("candidate", at=(120, 0))
    candidate.position.free()
    with pytest.warns(IXPEWarning, match=OFF):
        plugin.set_model(Model(point(), candidate))
    with pytest.warns(IXPEWarning, match=MOVED):
        plugin.set_model(point_model())
    np.testing.assert_allclose(offsets_of(plugin, [1]), [OFFSETS[1]], atol=0.8)


def sized_freely(radius, at):
    nebula = disk(radius=radius, at=at)
    nebula.spatial_shape.radius.free = True
    return Model(point(), nebula)


def test_the_start_value_of_a_free_size_moves_nothing():
    data = drawn(Model(point(norm=0.01), disk(norm=0.3, at=(20, 0))))
    model, plugin = sized_freely(120, (20, 0)), IXPELike("ixpe", data)
    with pytest.warns(IXPEWarning, match=f"{OFF}.*yet to be fitted"):
        result = fit(model, plugin)
    assert not offsets_of(plugin, [1]).any()
    assert abs(pull(result, model.src.spectrum.main.Powerlaw.K, 0.01)) < 3
    polarization_summary(result)


def test_an_offset_that_no_start_value_changes_is_taken():
    data = drawn(Model(point(norm=0.1), disk(norm=0.05, radius=40)), (10, -8))
    model = sized_freely(30, (0, 0))
    plugin = aligned(data, model, **AS_TABULATED)
    polarization_summary(fit(model, plugin))
    np.testing.assert_allclose(offsets_of(plugin, [1]), [(10, -8)], atol=0.8)
    plugin.fix_pointing_offsets()
    for parameter in stokes_parameters(model.src):
        parameter.fix = True  # A pulsar beside its image cannot measure them.
    result = fit(model, plugin)
    with pytest.warns(IXPEWarning, match=OFF):
        polarization_summary(result)


def test_a_detector_with_no_source_does_not_stop_the_others():
    offsets = {1: (12, 0), 2: (-10, 0)}
    lit, dark = (
        drawn(point_model(norm=0.05), offsets, detectors=(1, 2)),
        drawn(Model(), detectors=(3,)),
    )
    plugin = aligned(replace(lit, detectors=lit.detectors + dark.detectors), point_model())
    np.testing.assert_allclose(offsets_of(plugin), [(12, 0), (-10, 0), (0, 0)], atol=0.8)


def test_a_corrected_position_undoes_the_alignment(shifted):
    model = point_model()
    plugin = aligned(shifted, model, detectors=[1])
    for each in (clone_model(model), model):
        correct(each)
        JointLikelihood(each, DataList(plugin))
        assert not offsets_of(plugin).any()


def test_a_saved_alignment_serves_its_own_events_and_no_others(shifted):
    model = point_model()
    first = aligned(shifted, model, detectors=[1])
    again = IXPELike("ixpe", shifted, detectors=[1])
    again.set_model(clone_model(model))
    assert again.get_log_like() == pytest.approx(first.get_log_like(), abs=1e-8)
    for cuts in ({"energy_range": (7, 8)}, {"radius": 17}):
        part = IXPELike("ixpe", shifted, detectors=[1], **cuts)
        part.set_model(clone_model(model))
        np.testing.assert_array_equal(offsets_of(part), offsets_of(first))
    for offset in ((0, 0), (-10, 5)):
        other = IXPELike("ixpe", drawn(point_model(norm=0.05), offset, seed=2))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{MOVED}")
            other.set_model(clone_model(model))
        np.testing.assert_allclose(offsets_of(other, [1]), [offset], atol=0.8)


def test_detectors_with_few_counts_share_one_offset():
    data = drawn(point_model(norm=1.2e-3), (11, -8), detectors=(1, 2, 3))
    found = offsets_of(aligned(data, point_model()))
    np.testing.assert_allclose(found, [(11, -8)] * 3, atol=3)


@pytest.mark.parametrize("seed", range(8))
def test_noise_moves_nothing(seed):
    data = drawn(Model(), seed=seed, detectors=(1, 2, 3), background_rate=0.02)
    plugin = IXPELike("ixpe", data)
    plugin.set_model(point_model())
    assert not offsets_of(plugin).any()


@pytest.mark.parametrize("seed", range(4))
def test_noise_on_a_bright_flat_nebula_moves_no_point_source(seed):
    plugin = IXPELike("ixpe", drawn(Model(disk(radius=150, norm=3)), seed=seed))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{OFF}")
        plugin.set_model(point_model())
    assert not offsets_of(plugin, [1]).any()


@pytest.mark.parametrize("distance", [20, 45])
@pytest.mark.parametrize("start_fluxes", [(1, 1e-4), (1e-4, 1)])
def test_a_faint_source_is_not_moved_onto_its_bright_neighbour(distance, start_fluxes):
    """The offset points at the neighbour, whose image at 20 arcsec is nearest the faint source."""

    def pair(faint, bright):
        return Model(point(norm=faint), point("neighbour", norm=bright, at=(-distance, 0)))

    plugin = aligned(drawn(pair(0.02, 0.3), (13, 0)), pair(*start_fluxes))
    np.testing.assert_allclose(offsets_of(plugin, [1]), [(13, 0)], atol=0.8)


@pytest.mark.parametrize("north", [-13, -12, -11])
def test_an_image_halfway_between_two_sources_is_not_taken_for_both(north):
    def pair(faint, bright):
        return Model(point(norm=faint), point("neighbour", norm=bright, at=(0, 22)))

    plugin = aligned(drawn(pair(0.01, 0.2), (0, north), exposure=6e4), pair(0.2, 0.01))
    np.testing.assert_allclose(offsets_of(plugin, [1]), [(0, north)], atol=0.8)


@pytest.mark.parametrize("norm", [0.05, 3.0])
def test_one_image_that_either_of_two_sources_could_be_moves_nothing(norm):
    neighbour = {"name": "neighbour", "norm": norm, "at": (-22, 0)}
    plugin = IXPELike("ixpe", drawn(Model(point(**neighbour)), (13, 0)))
    with pytest.warns(IXPEWarning, match=f"{OFF}.*about equally well"):
        plugin.set_model(Model(point(), point(**neighbour)))
    assert not offsets_of(plugin, [1]).any()
    with pytest.raises(IXPEError, match="about equally well"):
        plugin.estimate_pointing_offsets()


def test_a_source_in_place_is_not_moved_onto_a_brighter_one_that_the_model_lacks():
    plugin = IXPELike("ixpe", drawn(Model(point(), point("missed", norm=0.1, at=(50, 0)))))
    with pytest.warns(IXPEWarning, match=f"{OFF}.*that the model lacks"):
        plugin.set_model(point_model())
    assert not offsets_of(plugin, [1]).any()


def test_a_pulsar_in_its_nebula_is_aligned():
    truth = Model(point(norm=0.02), disk(norm=0.1, at=(10, 0), radius=40))
    plugin = aligned(drawn(truth, (-8, 12)), Model(point(), disk(at=(10, 0), radius=40)))
    np.testing.assert_allclose(offsets_of(plugin, [1]), [(-8, 12)], atol=1)


@pytest.mark.parametrize("blur", [0, 9])
def test_the_right_position_angle_is_not_doubted(calibration_pack, blur):
    data = drawn(point_model(norm=0.5), (2, -1), blur=blur, detectors=(1, 2, 3))
    plugin = IXPELike("ixpe", data)
    plugin.set_model(point_model())
    assert "sky (" in str(plugin)


@pytest.mark.parametrize("error_deg", [90, 180])
def test_a_wrong_position_angle_gets_a_warning(calibration_pack, error_deg):
    data = drawn(point_model(norm=0.5), position_angle=20)
    angles = {1: 20 + error_deg}
    with pytest.warns(IXPEWarning, match="sky PSF fits the image worse than the round one on DU1"):
        IXPELike("ixpe", data, position_angles=angles).set_model(point_model())
    IXPELike("ixpe", drawn(point_model(norm=3e-3)), position_angles=angles).set_model(point_model())
