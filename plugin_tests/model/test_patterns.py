"""A polarization that changes from place to place: its rates, its files and its fits."""

import pickle

import numpy as np
import pytest
from astromodels import (
    Constant,
    ExtendedSource,
    Line,
    Model,
    SpatialTemplate_2D,
    SpectralComponent,
    StokesPolarization,
    clone_model,
    load_model,
)
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from threeML import DataList, JointLikelihood, load_analysis_results

from plugin_tests.builders import (
    DEC,
    PLANE,
    RA,
    add_variable,
    disk,
    point,
    point_model,
    powerlaw,
    sky,
)
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    polarization_field,
    polarization_in_bins,
    polarization_summary,
    radial_stokes,
    simulate_observation,
    stokes,
    tabulated_profile,
)
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.prepare.chandra_files import write_template

CLEAN = {"background_rate": 0, "particle_rate": 0, "misclassification": None, "detectors": [1]}


def remnant(polarization=None, norm=0.1, **options):
    shape = clone_model(Model(disk(radius=70))).nebula.spatial_shape
    if "components" not in options:
        options |= {"spectral_shape": powerlaw(norm), "polarization": polarization}
    return Model(ExtendedSource("src", shape, **options))


def fitted(model, data):
    return best_fit(
        JointLikelihood(model, DataList(IXPELike("ixpe", data, radius=130, background=False)))
    )


def log_like(model, data, **options):
    plugin = IXPELike("ixpe", data, radius=130, align=False, **options)
    plugin.set_model(model)
    return plugin.get_log_like()


def write_maps(folder, first, second, pixel=5.0, **cards):
    header = PLANE.wcs(pixel, tuple((np.array(np.shape(first)[:-3:-1]) + 1) / 2)).to_header()
    paths = [folder / "first.fits", folder / "second.fits"]
    for path, image, own in zip(paths, (first, second), ({}, cards), strict=True):
        fits.writeto(path, np.asarray(image, float), fits.Header({**header, **own}), overwrite=True)
    return paths


@pytest.fixture(scope="module")
def data():
    truth = remnant(radial_stokes((RA, DEC), -0.3, 0.15), norm=0.2)
    return simulate_observation(truth, phase=lambda time: time / 7, rng=1, **CLEAN)


def test_the_events_angles_follow_the_radius(data):
    """By plain sums, well away from the centre. North of it a tangential vector has q < 0."""
    events = data.detectors[0].events
    keep = (np.abs(np.hypot(events.east, events.north) - 50) < 15) & (
        np.abs(events.energy_kev - 4) < 0.6
    )
    turned = (events.q + 1j * events.u) * np.exp(-2j * np.arctan2(events.east, events.north))
    mean, error = 2 * turned[keep].mean() / 0.37, np.sqrt(2 / keep.sum()) / 0.37
    # The PSF takes a seventh of the pattern away at this radius.
    assert abs(mean - 0.86 * (-0.3 + 0.15j)) < 3.5 * error < 0.25


@given(st.floats(-180, 180), st.floats(5, 300))
def test_the_pattern_turns_as_the_position_angle(angle, radius):
    pattern = PolarizationReader(radial_stokes(sky(10, -20))).pattern
    east, north = np.array([[10], [-20]]) + radius * np.array(
        [[np.sin(np.radians(angle))], [np.cos(np.radians(angle))]]
    )
    assert pattern.at(PLANE, east, north)[0] == pytest.approx(
        np.exp(2j * np.radians(angle)), abs=1e-3
    )


def test_a_pattern_equals_many_pieces_with_constant_polarizations(data, tmp_path):
    north, west = 1.5 * (np.mgrid[:90, :90] - 44.5)
    radius, direction = np.hypot(north, west), np.arctan2(-west, north) % np.pi
    ring, wcs, n_pieces = 1.0 * (np.abs(radius - 45) < 20), PLANE.wcs(1.5, (45.5, 45.5)), 12

    def source(name, image, polarization):
        write_template(tmp_path / f"{name}.fits", image, wcs, {})
        shape = SpatialTemplate_2D(fits_file=str(tmp_path / f"{name}.fits"))
        return ExtendedSource(
            name, shape, powerlaw(0.2 * image.sum() / ring.sum()), polarization=polarization
        )

    pieces = []
    for index in range(n_pieces):
        image = ring * (np.floor(direction / np.pi * n_pieces) == index)
        mean = (-0.3 + 0.15j) * np.average(np.exp(2j * direction), weights=image)
        pieces.append(source(f"piece{index}", image, stokes(mean.real, mean.imag)))
    plain, whole = (
        log_like(Model(source("ring", ring, each)), data, background=False)
        for each in (stokes(), radial_stokes((RA, DEC), -0.3, 0.15))
    )
    assert whole - plain > 50
    assert log_like(Model(*pieces), data, background=False) - plain == pytest.approx(
        whole - plain, rel=0.01
    )


def test_a_fit_finds_the_pattern_its_centre_and_its_bins(data, tmp_path):
    analysis = fitted(remnant(radial_stokes(sky(15, -12), free_center=True), norm=1), data)
    result = polarization_summary(analysis)["src"]
    assert (
        abs(result.q + 0.3) < 3 * result.q_error < 0.08
        and abs(result.u - 0.15) < 3 * result.u_error
    )
    for name, truth in (("ra", RA), ("dec", DEC)):
        assert (
            abs(result.parameters[name].value - truth) < 3 * result.parameters[name].error < 0.008
        )
    assert "tangential" in str(result) and check_fit(analysis).passed
    for each in polarization_in_bins(analysis, time=2)["src"]:
        assert abs(each.q + 0.3) < 3 * each.q_error < 3.3 * np.sqrt(2) * result.q_error
    analysis.results.write_to(str(tmp_path / "results.fits"))
    loaded = polarization_summary(load_analysis_results(str(tmp_path / "results.fits")))["src"]
    assert (loaded.q, loaded.q_error) == pytest.approx((result.q, result.q_error))


def radial_maps(folder, degree=0.5):
    north, west = np.mgrid[:100, :100] - 49.5
    return write_maps(
        folder, np.full(north.shape, degree), np.degrees(np.arctan2(-west, north)), 1.5
    )


def test_a_field_gives_what_the_same_radial_pattern_does(data, tmp_path):
    degree, angle = radial_maps(tmp_path)
    analysis = fitted(remnant(polarization_field(degree=degree, angle=angle)), data)
    field = polarization_summary(analysis)["src"]
    radial = polarization_summary(fitted(remnant(radial_stokes((RA, DEC))), data))["src"]
    assert (field.q, field.u, field.q_error) == pytest.approx(
        (radial.q, radial.u, radial.q_error), rel=5e-3
    )
    assert field.parameters["scale"].value == pytest.approx(2 * radial.degree, rel=5e-3)
    assert field.parameters["offset"].value == pytest.approx(radial.angle, abs=0.1)
    (whole,) = polarization_in_bins(analysis, time=1)["src"]
    assert whole.q == pytest.approx(field.q, abs=0.1 * field.q_error)


def test_an_even_field_in_any_form_is_a_constant_polarization(data, tmp_path):
    expected, even = log_like(remnant(stokes(0.2, 0.2 * np.sqrt(3))), data), np.ones((40, 40))
    for first, second, cards, names in (
        (0.1 * even, 0.1 * np.sqrt(3) * even, {}, ("q", "u")),
        (0.2 * even[None, None], 30 * even[None, None], {}, ("degree", "angle")),
        (0.2 * even, np.pi / 6 * even, {"BUNIT": "rad"}, ("degree", "angle")),
    ):
        paths = dict(zip(names, write_maps(tmp_path, first, second, **cards), strict=True))
        assert log_like(remnant(polarization_field(**paths, scale=2)), data) == pytest.approx(
            expected, abs=0.02
        )


@pytest.mark.parametrize("is_radial", [True, False])
def test_patterns_save_load_and_pickle(data, tmp_path, is_radial):
    degree, angle = radial_maps(tmp_path)
    made = (
        radial_stokes(sky(5, 3), -0.2, 0.1)
        if is_radial
        else polarization_field(degree=degree, angle=angle, offset=70)
    )
    model = remnant(made)
    model.save(str(tmp_path / "model.yml"))
    copies = (
        clone_model(model),
        load_model(str(tmp_path / "model.yml")),
        pickle.loads(pickle.dumps(model)),
    )
    expected = log_like(model, data)
    assert expected > log_like(remnant(stokes()), data) + 20
    assert [log_like(each, data) for each in copies] == pytest.approx([expected] * 3, abs=1e-6)


def test_a_pattern_sums_with_other_components_and_follows_a_pulse():
    def model(pattern, plain):
        shock = SpectralComponent("shock", powerlaw(0.1, -1.5), pattern)
        made = remnant(components=[SpectralComponent("thermal", powerlaw(0.3, -4)), shock])
        made.add_source(point("star", norm=0.05, polarization=plain))
        for name in ("thermal", "shock"):
            made.src.spectrum[name].Powerlaw.index.fix = True
        law = tabulated_profile([0, 0.5], [1.5, 0.5], scale=0.1)
        made.link(shock.shape.K, add_variable(made, "phase"), law)
        return made

    truth = model(radial_stokes((RA, DEC), 0.5), stokes(0, 0.4))
    data = simulate_observation(truth, phase=lambda time: time / 7, rng=2, **CLEAN)
    plugin = IXPELike("ixpe", data, radius=130, phase="PHASE", background=False)
    analysis = best_fit(
        JointLikelihood(model(radial_stokes((RA, DEC)), stokes()), DataList(plugin))
    )
    summary = polarization_summary(analysis)
    for name, expected in (("src", (0.5, 0)), ("star", (0, 0.4))):
        assert (summary[name].q, summary[name].u) == pytest.approx(
            expected, abs=3 * summary[name].q_error
        )
        assert summary[name].q_error < 0.05
    replica = plugin.get_simulated_dataset(rng=1)
    assert check_fit(replica)["polarization_sky"].p_value > 0.01
    (diluted,) = polarization_in_bins(analysis, energy=[2, 3], components="src")["src"]
    assert 0.2 < diluted.q < 0.45


def test_a_q_that_follows_the_phase_turns_with_the_pattern(data):
    linked = remnant(radial_stokes((RA, DEC), 0, 0.15))
    linked.link(
        linked.src.spectrum.main.polarization.Q.RadialQ.k,
        add_variable(linked, "phase"),
        Line(a=-0.3, b=0),
    )
    with pytest.warns(IXPEWarning, match="astromodels drops it"):
        value = log_like(linked, data, phase="PHASE")
    assert value == pytest.approx(
        log_like(remnant(radial_stokes((RA, DEC), -0.3, 0.15)), data), abs=1e-3
    )


def test_bad_patterns(data, tmp_path):
    on_point = point_model(polarization=radial_stokes((RA, DEC)))
    mixed = remnant(StokesPolarization(Q=radial_stokes((RA, DEC)).Q.value, U=Constant()))
    even, first, second = np.ones((40, 40)), tmp_path / "first.fits", tmp_path / "second.fits"

    def field(one, other, **cards):
        write_maps(tmp_path, one, other, **cards)
        return polarization_field(degree=first, angle=second)

    for call, message in [
        (lambda: log_like(on_point, data), "src is a point source"),
        (lambda: simulate_observation(on_point), "src.main is a point source"),
        (lambda: log_like(mixed, data), "mixes a pattern's functions"),
        (lambda: radial_stokes((RA, DEC), q=20), "not percent"),
        (lambda: polarization_field(q=first, angle=second), "q and u, or else"),
        (lambda: polarization_field(q=first, u=second), "Cannot read.*first.fits"),
        (lambda: field(20 * even, 30 * even), "first.fits.* is 20, but degrees are fractions"),
        (lambda: field(0.2 * even, even), "second.fits could be degrees or radians"),
        (lambda: field(0.2 * even, 30 * even[1:]), "different pixels"),
        (
            lambda: field(0.2 * even, 30 * even, CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN"),
            "frame's north",
        ),
        (lambda: field(0.2 * even, np.full((3, 40, 40), 30)), "one two-dimensional image"),
    ]:
        with pytest.raises(IXPEError, match=message):
            call()
    with pytest.warns(IXPEWarning, match="5.% of the light of src.main lies where"):
        log_like(
            remnant(field(np.where(np.arange(40) < 20, np.nan, 0.2) * even, 30 * even, pixel=3.0)),
            data,
        )
