"""Spectra and polarizations of point sources, and astromodels' traps."""

import numpy as np
import pytest
from astromodels import (
    Constant,
    Gaussian,
    Line,
    LinearPolarization,
    Model,
    PointSource,
    Powerlaw,
    SpectralComponent,
    StokesPolarization,
    TbAbs,
    clone_model,
    get_units,
    use_astromodels_memoization,
)
from astropy import units
from astropy.coordinates import SkyCoord
from scipy.stats import norm

from plugin_tests.builders import (
    DEC,
    RA,
    error_of,
    fit,
    point,
    point_model,
    powerlaw,
    pull,
    sky,
    stokes_parameters,
)
from plugin_tests.likelihood import plain
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    simulate_observation,
    stokes,
    write_observation,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane

Q, U = 0.3 * np.cos(np.radians(220)), 0.3 * np.sin(np.radians(220))


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(point_model(norm=0.05, q=Q, u=U), exposure=2e4, rng=5)


def log_like(observation, model, **options):
    plugin = IXPELike("ixpe", observation, **options)
    plugin.set_model(model)
    return plugin.get_log_like()


@pytest.mark.parametrize("start", [5e-3, 0.5, 1.0])
def test_minuit_converges_from_no_polarization_and_a_wrong_flux(observation, start):
    model = point_model(norm=start, index=-2.01)
    result = fit(model, IXPELike("ixpe", observation))
    spectrum, (q, u) = model.src.spectrum.main.Powerlaw, stokes_parameters(model.src)
    for parameter, truth in ((spectrum.K, 0.05), (spectrum.index, -2), (q, Q), (u, U)):
        assert abs(pull(result, parameter, truth)) < 3, parameter.path
    assert result.current_minimum <= -log_like(observation, point_model(norm=0.05, q=Q, u=U))


def test_the_error_of_a_bright_source_is_the_analytic_one():
    data = simulate_observation(
        point_model(norm=0.3), exposure=2e4, background_rate=0, particle_rate=0, rng=1
    )
    model, plugin = point_model(), IXPELike("ixpe", data, event_modulation=False)
    result = fit(model, plugin)
    information = 0.0
    for number in (1, 2, 3):
        i, q, _ = (table[50:200] for table in plain.folded(number, plain.ENERGIES**-2.0, 1, 0, 1))
        information += (
            np.sum(q**2 / i) / i.sum() / 2 * plugin.dataset.selected.counts[number - 1].sum()
        )
    for parameter in stokes_parameters(model.src):
        assert error_of(result, parameter) == pytest.approx(information**-0.5, rel=0.02)


@pytest.mark.parametrize(
    ("polarization", "unit"),
    [
        (lambda: LinearPolarization(30.0, 110.0), "auto"),
        (lambda: LinearPolarization(Constant(k=0.3), Constant(k=110)), "auto"),
        (lambda: LinearPolarization(Constant(k=0.3), 110.0), "auto"),
        (lambda: LinearPolarization(30.0, Line(a=-70, b=0)), "auto"),
        (lambda: LinearPolarization(0.3, 110.0), "fraction"),
        (lambda: LinearPolarization(Constant(k=30), Constant(k=110)), "percent"),
        (lambda: StokesPolarization(Line(a=Q, b=0), Line(a=U, b=0)), "auto"),
    ],
)
def test_every_way_to_write_a_polarization_agrees(observation, polarization, unit):
    expected = log_like(observation, point_model(norm=0.05, q=Q, u=U))
    model = point_model(norm=0.05, polarization=polarization())
    assert log_like(observation, model, degree_unit=unit) == pytest.approx(expected, abs=1e-8)


def test_the_display_says_how_the_degree_is_read(observation):
    plugin = IXPELike("ixpe", observation)
    plugin.set_model(point_model(polarization=LinearPolarization(30.0, 110.0)))
    assert "src.main is read as percent" in str(plugin)


def test_no_polarization_means_zero(observation):
    bare = Model(PointSource("src", RA, DEC, powerlaw(0.05)))
    assert log_like(observation, bare) == log_like(observation, point_model(norm=0.05))


def test_polarizations_that_would_mislead_are_refused(observation):
    with pytest.raises(IXPEError, match=r"plain numbers.*stokes\(q, u\)"):
        log_like(observation, point_model(polarization=StokesPolarization(0.1, 0.2)))
    with pytest.raises(IXPEError, match="read as a fraction"):
        log_like(
            observation, point_model(polarization=LinearPolarization(Constant(k=30), Constant()))
        )
    with pytest.raises(IXPEError, match="not percent"):
        stokes(30, 0)


def test_stokes_is_a_stock_polarization_that_clones():
    polarization = stokes(-0.4, 0.2)
    assert type(polarization) is StokesPolarization
    twin = clone_model(point_model(polarization=polarization)).src
    assert [(p.value, p.bounds, p.free) for p in stokes_parameters(twin)] == [
        (-0.4, (-1, 1), True),
        (0.2, (-1, 1), True),
    ]


def test_memoization_changes_nothing(observation):
    # These two have equal parameter values, which is all that the memo's key holds.
    def model():
        polarization = LinearPolarization(Line(a=0.05, b=0.02), Gaussian(F=0.05, mu=0.02, sigma=3))
        return Model(PointSource("src", RA, DEC, Line(a=0.05, b=0.02), polarization=polarization))

    expected = log_like(observation, model())
    with use_astromodels_memoization(True):
        assert [log_like(observation, model()) for _ in range(2)] == [expected] * 2


def test_galactic_coordinates_give_the_same_source(observation):
    galactic = SkyCoord(RA, DEC, unit="deg").galactic
    source = PointSource("src", l=galactic.l.deg, b=galactic.b.deg, spectral_shape=powerlaw(0.05))
    assert log_like(observation, Model(source)) == pytest.approx(
        log_like(observation, point_model(norm=0.05)), abs=1e-3
    )


def test_another_energy_unit_gives_the_same_likelihood(observation):
    def model(per_kev):
        polarization = StokesPolarization(Line(a=0.0, b=0.05 / per_kev), Constant(k=0.1))
        spectrum = Powerlaw(K=0.05 / per_kev, index=-2, piv=per_kev)
        return Model(PointSource("src", RA, DEC, spectrum, polarization=polarization))

    expected = log_like(observation, model(1.0))
    get_units().energy = units.MeV
    try:
        assert log_like(observation, model(1e-3)) == pytest.approx(expected, abs=1e-6)
    finally:
        get_units().energy = units.keV


@pytest.mark.parametrize("width", [0.002, 0.01, 0.3])
def test_a_narrow_line_keeps_its_flux(observation, width):
    line = SpectralComponent("line", Gaussian(F=1e-3, mu=4.513, sigma=width))
    parts = [SpectralComponent("continuum", powerlaw(0.05)), line]
    plugin = IXPELike("ixpe", observation, detectors=[1], dither=0)
    plugin.set_model(Model(PointSource("src", RA, DEC, components=parts)))
    found = plugin.expected_counts()
    in_bins = 1e-3 * np.diff(norm.cdf(1 + 0.04 * np.arange(276), 4.513, width)) / 0.04
    line_counts, continuum_counts = (
        plain.folded(1, flux, 0, 0, 1)[0][50:200].sum()
        for flux in (in_bins, 0.05 * plain.ENERGIES**-2)
    )
    ratio = found["src.line"] / found["src.continuum"]
    assert ratio == pytest.approx(line_counts / continuum_counts, rel=1e-3)


def test_an_absorbed_spectrum_with_energy_dependent_polarization_is_recovered():
    def model(nh, slope):
        spectrum = TbAbs(NH=nh) * Powerlaw(K=0.5, index=-1.8)
        polarization = StokesPolarization(Line(a=-0.2, b=slope), Constant(k=0.1))
        return Model(PointSource("src", RA, DEC, spectrum, polarization=polarization))

    data, fitted = simulate_observation(model(3.0, 0.1), exposure=2e4, rng=6), model(1.0, 0.01)
    result, main = fit(fitted, IXPELike("ixpe", data)), fitted.src.spectrum.main
    truths = {
        "composite.NH_1": 3,
        "composite.index_2": -1.8,
        "polarization.Q.Line.b": 0.1,
        "polarization.Q.Line.a": -0.2,
    }
    for path, truth in truths.items():
        assert abs(pull(result, main[path], truth)) < 3, path
    assert error_of(result, main.polarization.Q.Line.b) < 0.02


def test_links_and_sources_added_after_set_model_count(observation):
    plugin, model = IXPELike("ixpe", observation), point_model(norm=0.05)
    plugin.set_model(model)
    model.add_source(point("other", norm=1e-4, index=-1, at=(60, 0)))
    before = plugin.expected_counts()["other.main"]
    model.link(model.other.spectrum.main.Powerlaw.K, model.src.spectrum.main.Powerlaw.K)
    assert plugin.expected_counts()["other.main"] == pytest.approx(500 * before)
    model.src.spectrum.main.Powerlaw.K.value = 0.1
    assert plugin.expected_counts()["other.main"] == pytest.approx(1000 * before)
    model.remove_source("other")
    assert "other.main" not in plugin.expected_counts()


def test_no_source_is_left_out_silently(observation):
    astray = PointSource("astray", DEC + 360, 10.0, powerlaw())
    with pytest.raises(IXPEError, match="No light from astray"):
        log_like(observation, Model(astray))
    with pytest.warns(IXPEWarning, match="No light from astray"):
        value = log_like(observation, Model(point(), clone_model(Model(astray)).astray))
    assert value == pytest.approx(log_like(observation, point_model()), abs=1e-8)


def test_empty_selections_name_the_file_and_the_cause(observation):
    with pytest.raises(IXPEError, match=r"simulated DU1.*off the detector"):
        IXPELike("ixpe", observation, center=sky(1500, 0))
    with pytest.raises(IXPEError, match=r"simulated DU1.*off the detector"):
        IXPELike("ixpe", observation, center=(10, 10))
    with pytest.raises(IXPEError, match=r"simulated DU1.*selection is empty"):
        IXPELike("ixpe", observation, time_ranges=(0, 100))
    with pytest.raises(IXPEError, match=r"IXPELike\(name, data\)"):
        IXPELike("01002601", observation)


def test_a_fit_that_ends_on_an_edge_of_the_angle_says_so():
    data = simulate_observation(point_model(norm=0.1, q=0.5, u=-0.25), exposure=2e4, rng=7)
    with pytest.warns(IXPEWarning, match="The fit ended with .*angle on its bound of 0"):
        fit(
            point_model(norm=0.1, polarization=LinearPolarization(50.0, 10.0)),
            IXPELike("ixpe", data),
        )


@pytest.mark.parametrize("pointing", [(0.01, 30.0), (123.0, 89.99), (300.0, -90.0)])
def test_a_field_across_ra_zero_or_at_a_pole_fits_like_any_other(pointing, tmp_path):
    def minimum_and_values(centre, folder):
        place = tuple(map(float, SkyPlane(*centre).to_sky(-70, 45)))
        truth = Model(PointSource("src", *place, powerlaw(0.05), polarization=stokes(Q, U)))
        drawn = simulate_observation(truth, pointing=centre, exposure=5e3, detectors=[1], rng=8)
        model = Model(PointSource("src", *place, powerlaw(), polarization=stokes()))
        plugin = IXPELike("ixpe", write_observation(drawn, folder), center=place, radius=150)
        log_like = plugin.dataset.log_like_offset - fit(model, plugin).current_minimum
        return [log_like, *(p.value for p in model.free_parameters.values())][:5]

    expected = minimum_and_values((RA, DEC), tmp_path / "usual")
    assert minimum_and_values(pointing, tmp_path / "odd") == pytest.approx(expected, abs=2e-3)
