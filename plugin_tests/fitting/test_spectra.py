"""`best_fit` on lines, edges and other instruments, and what it says of its own fit."""

import io
import re
import sys
import warnings

import numpy as np
import pytest
from astromodels import Blackbody, Gaussian, Model, PointSource, Powerlaw, SpectralComponent, TbAbs
from astropy import units
from threeML import DataList, JointLikelihood
from threeML.minimizer.minimization import FitFailed

from benchmarks.studies import random_spectra
from benchmarks.studies.trials import generator
from plugin_tests.builders import DEC, RA, newton, point_model, pull
from plugin_tests.fitting.test_best_fit import CLEAN, assert_reaches, fitted
from plugin_tests.model.test_xspec import model_of
from threeml_ixpe import (
    DiskBlackbody,
    IXPELike,
    IXPEWarning,
    best_fit,
    polarization_summary,
    simulate_observation,
    stokes,
    xspec_model,
)
from threeml_ixpe.fitting.newton.minimizer import NewtonMinimizer
from threeml_ixpe.fitting.newton.objective import Objective, OtherPart, part_of
from threeml_ixpe.fitting.search.bands import bands_of
from threeml_ixpe.fitting.search.maxima import Search
from threeml_ixpe.fitting.search.quick_fit import QuickFit, SpectrumTerms
from threeml_ixpe.fitting.search.spectra import _Scan
from threeml_ixpe.likelihood.components.sky import SourceComponent
from threeml_ixpe.progress import progress


def drawn(model, exposure=5e4, rng=1):
    return simulate_observation(model, exposure=exposure, psf="round", rng=rng, **CLEAN)


def with_line(continuum, line, q=0.0):
    parts = [
        SpectralComponent("continuum", continuum, stokes(q, 0)),
        SpectralComponent("line", line),
    ]
    return Model(PointSource("src", RA, DEC, components=parts))


@pytest.fixture(scope="module")
def iron():
    truth = with_line(
        TbAbs(NH=5) * Powerlaw(K=0.2, index=-0.9), Gaussian(F=0.016, mu=6.5, sigma=0.25), -0.2
    )
    return truth, drawn(truth, 1.5e5)


@pytest.mark.filterwarnings("ignore:ln L is far from Gaussian")
@pytest.mark.parametrize("start", [{}, {"mu": 6.4}, {"F": -1e-3, "mu": 3, "sigma": 0.1}])
def test_a_line_is_found_from_any_start(iron, start):
    model = with_line(TbAbs() * Powerlaw(), Gaussian(**start))
    analysis = assert_reaches(model, *iron, background=False)
    assert abs(pull(analysis, model.src.spectrum.line.shape.mu, 6.5)) < 3
    result = polarization_summary(analysis)["src.continuum"]
    assert abs(result.q + 0.2) < 3 * result.q_error


def test_a_line_that_one_minimum_found_is_tried_with_the_continua_of_the_others(iron):
    model = with_line(TbAbs(NH=5) * Powerlaw(K=0.2, index=-0.9), Gaussian(F=0.016, mu=6.5))
    plugin = IXPELike("ixpe", iron[1], background=False)
    plugin.set_model(model)
    objective = Objective(list(model.free_parameters.values()), [part_of(plugin)])
    shapes = [own.shape for own in model.src.components.values()]
    terms = SpectrumTerms(shapes, objective.among(*shapes))
    fit = QuickFit(terms, bands_of(objective, "src"), lambda: None)

    def at(**values):
        return fit.at(np.array([a.position(values[a.parameter.static_name]) for a in fit.axes]))

    scan = _Scan(fit, np.random.default_rng(0))
    scan.found = [at(NH=0.1, index=2, mu=6.5, sigma=0.25), at(NH=5, index=-0.9, mu=2.5, sigma=0.02)]
    (crossed,) = scan._with_best_features()
    assert crossed.chi2 < 1.5 * fit.n_bands < fit.refined(scan.found[1]).chi2


def test_three_continua_are_sorted_out_from_a_runner_up():
    case = random_spectra.draw(generator("spectra", 42))
    objective = random_spectra.objective_of(random_spectra.analysis_of(case, case.truth))
    shape = objective.likelihoods[0].model.src.spectrum.main.shape
    terms = SpectrumTerms([shape], objective.among(shape))
    fit = QuickFit(terms, bands_of(objective, "src"), lambda: None)

    def near(*values):
        position = fit.start.copy()
        position[:5] = [axis.position(value) for axis, value in zip(fit.axes, values, strict=False)]
        return fit.refined(fit.at(position), 150, 1e-5)

    # The column, the two temperatures, the index and the cutoff at three side maxima.
    sides = (2.9, 0.52, 9.9, 1.9, 6.5), (3.6, 0.1, 9.5, 2.8, 180), (3.1, 7.1, 0.73, 2.3, 39)
    scan, top = _Scan(fit, np.random.default_rng(0)), fit.refined(fit.at(fit.start))
    scan.keep([near(*values) for values in sides])
    scan.improve(0)
    assert scan.found[0].chi2 > top.chi2 + 10
    scan.improve(1)
    assert scan.found[0].chi2 < top.chi2 + 0.5


@pytest.mark.filterwarnings("ignore:ln L is far from Gaussian")
def test_a_line_that_can_absorb_leaves_the_emission_to_the_one_that_cannot():
    def model(continuum, first, **second):
        return model_of(continuum + first + xspec_model("lorentz", **second))

    dip, peak = Gaussian(F=-0.01, mu=3.1, sigma=0.1), Gaussian(F=0.03, mu=4.5, sigma=0.15)
    data = drawn(model_of(Powerlaw(K=1.0) + dip + peak))
    near = model(Powerlaw(K=1.0), Gaussian(F=-0.01, mu=3.1, sigma=0.1), LineE=4.5, norm=0.02)
    analysis = fitted(model(Powerlaw(), Gaussian()), data, background=False)
    reference = newton(near, IXPELike("ixpe", data, background=False))
    assert analysis.current_minimum < reference.current_minimum + 0.05


def test_a_missing_line_is_a_gross_misfit_and_a_missing_trace_of_absorption_is_not(iron):
    with pytest.warns(IXPEWarning, match=r"not describe the spectrum.*\+\d+% at 6\.\d+-"):
        analysis = fitted(model_of(TbAbs() * Powerlaw()), iron[1], background=False)
    assert "does not describe the spectrum" in str(polarization_summary(analysis))
    data = drawn(model_of(TbAbs(NH=0.5) * Powerlaw(K=1.0)))
    assert not fitted(point_model(), data, background=False).minimizer.notes


@pytest.mark.filterwarnings("ignore:ln L is far from Gaussian")
def test_an_edge_a_link_and_a_corona_that_only_another_instrument_measures():
    def model(disk, corona, edge):
        made = model_of(xspec_model("edge", **edge) * (disk + corona))
        made.link(corona.kT_bb, disk.kT)
        return made

    corona = xspec_model("nthcomp", Gamma=1.9, kT_e=12, norm=0.05)
    truth = model(DiskBlackbody(K=40, kT=0.8), corona, {"edgeE": 4.1, "MaxTau": 0.3})
    others = random_spectra.other_instruments(truth, np.random.default_rng(1), [1e3, 2e4], 150)
    data, corona = drawn(truth, 2e4), xspec_model("nthcomp")
    plugins = [[IXPELike("ixpe", data, background=False), *(own() for own in others)] for _ in "ab"]
    start = model(DiskBlackbody(), corona, {})
    analysis = best_fit(JointLikelihood(start, DataList(*plugins[0])))
    assert analysis.current_minimum < newton(truth, *plugins[1]).current_minimum + 0.05
    assert abs(pull(analysis, corona.kT_e, 12)) < 3


def test_the_profile_is_given_where_the_errors_do_not_hold():
    truth = model_of(Blackbody(K=0.02, kT=0.7) + Powerlaw(K=0.02, index=-1.5))
    data, thermal = drawn(truth), Blackbody()
    plugin, model = IXPELike("ixpe", data, background=False), model_of(thermal + Powerlaw())
    with pytest.warns(IXPEWarning) as caught:
        analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    said = " ".join(str(own.message) for own in caught)
    name, *ends = re.search(
        r"Gaussian.*?src\.main (\w+) (\S+) to (\S+?)(?:;|\.(?!\d))", said
    ).groups()
    parameter = model.src.spectrum.main.composite[name]
    best = {own: own.value for own in map(model.__getitem__, model.free_parameters)}
    parameter.fix = True
    for end in ends:
        for own, value in best.items():
            own.value = value
        parameter.value = float(end)
        fall = newton(model, plugin).current_minimum - analysis.current_minimum
        assert np.sqrt(2 * fall) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", [1, 4])
def test_a_column_on_its_bound_is_named_and_leaves_get_flux_sound(seed):
    data = drawn(model_of(Powerlaw(K=0.1, index=-2) + Powerlaw(K=0.3, index=-6)), rng=seed)
    np.random.seed(0)  # noqa: NPY002  3ML samples from it.
    with pytest.warns(IXPEWarning, match=r"on a bound in src\.main NH_1 = 0\.0001\."):
        analysis = fitted(model_of(TbAbs() * Powerlaw()), data, background=False)
    summary = polarization_summary(analysis)
    assert "on a bound in src.main NH_1" in str(summary)
    with warnings.catch_warnings(action="ignore"):
        row = analysis.results.get_flux(2 * units.keV, 8 * units.keV).iloc[0]
    half_width = (row["hi bound"] - row["low bound"]).value / 2
    unabsorbed = polarization_summary(fitted(point_model(), data, background=False))["src"]
    assert half_width == pytest.approx(unabsorbed.flux_error, rel=0.25)
    assert summary["src"].flux_error == pytest.approx(unabsorbed.flux_error, rel=0.1)


def test_a_factor_on_its_bound_is_named_and_an_absent_background_is_not():
    plugins = [
        IXPELike(f"ixpe{n}", drawn(point_model(norm=norm), 2e4, n))
        for n, norm in enumerate([0.05, 0.0625])
    ]
    plugins[1].use_effective_area_correction(0.9, 1.2, detectors="all")
    with pytest.warns(IXPEWarning, match=r"on a bound in \w*cons\w* = 1\.2\. "):
        best_fit(JointLikelihood(point_model(), DataList(*plugins)))


def test_a_search_that_missed_the_line_is_made_up_for(iron, monkeypatch):
    monkeypatch.setattr(Search, "from_scratch", lambda *_: None)
    line = Gaussian(F=1e-6, mu=30, sigma=0.2)
    model = with_line(TbAbs(NH=5) * Powerlaw(K=0.2, index=-1), line)
    with warnings.catch_warnings(action="ignore"):
        assert_reaches(model, *iron, background=False)


def test_minuit_takes_over_where_newton_fails(monkeypatch):
    def fail(_):
        raise FitFailed("The fit found no maximum.")

    monkeypatch.setattr(NewtonMinimizer, "_minimize", fail)
    truth = point_model(norm=0.05)
    with pytest.warns(IXPEWarning, match="Minuit ended this fit"):
        assert_reaches(point_model(), truth, drawn(truth, 2e4), background=False)


@pytest.mark.parametrize("calls", [3, 40])
def test_an_interrupted_fit_leaves_the_model_as_it_was_and_can_be_run_again(calls, monkeypatch):
    data, model = drawn(point_model(norm=0.05), 2e4), point_model()
    plugin = IXPELike("ixpe", data)
    analysis = JointLikelihood(model, DataList(plugin))
    given, before = [own.value for own in model.free_parameters.values()], plugin.get_log_like()
    fill, count = SourceComponent.fill, iter(range(calls, -1000, -1))

    def interrupted(*arguments):
        found = fill(*arguments)
        if next(count) == 0:
            raise KeyboardInterrupt
        return found

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SourceComponent, "fill", interrupted)
        best_fit(analysis)
    assert [own.value for own in model.free_parameters.values()] == given
    assert plugin.get_log_like() == pytest.approx(before, abs=1e-6)
    expected = fitted(point_model(), data).current_minimum
    assert best_fit(analysis).current_minimum == pytest.approx(expected, abs=0.01)


def test_progress_shows_in_a_terminal_and_a_notebook_but_not_in_a_file(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})
    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    for stream, is_shown in [(terminal(), True), (notebook(), True), (io.StringIO(), False)]:
        monkeypatch.setattr(sys, "stderr", stream)
        with progress("Working") as bar:
            bar.refresh()
        assert ("Working" in stream.getvalue()) == is_shown


@pytest.mark.parametrize("is_rebinned", [False, True])
def test_another_instruments_derivatives_are_those_of_its_plugin(is_rebinned):
    truth = model_of(TbAbs(NH=1) * (Blackbody(K=0.05, kT=0.8) + Powerlaw(K=0.1)))
    plugin = random_spectra.other_instruments(truth, np.random.default_rng(1), [1e3, 1], 100)[0]()
    if is_rebinned:
        plugin.rebin_on_source(2e4)
    plugin.set_model(truth)
    parameters = [*truth.src.spectrum.main.shape.free_parameters.values()]
    parameters += plugin.nuisance_parameters.values()
    ours, plain = (
        Objective(parameters, [part]).expand()
        for part in (part_of(plugin), OtherPart(plugin.inner_fit))
    )
    assert type(ours._parts[0]) is not type(plain._parts[0])
    sigmas = np.diag(plain.hessian) ** -0.5
    np.testing.assert_allclose(ours.gradient * sigmas, plain.gradient * sigmas, atol=0.01)
    scales = np.outer(sigmas, sigmas)
    np.testing.assert_allclose(ours.hessian * scales, plain.hessian * scales, atol=1e-4)


def test_a_line_gains_nothing_by_taking_counts_from_another_instruments_empty_channels():
    truth = with_line(Powerlaw(K=0.05, index=-4), Gaussian(F=0, mu=60, sigma=1))
    hard = random_spectra.other_instruments(truth, np.random.default_rng(1), [1e3, 1e4])[1]()
    hard.set_model(truth)
    part, line = part_of(hard), truth.src.spectrum.line.shape
    level = part.log_like()
    line.F.value = -1e-8
    assert part.log_like() == hard.get_log_like() < level + 5
    line.F.value = -0.02
    assert hard.get_log_like() > level + 100 and part.log_like() == -np.inf


def test_minuit_takes_over_where_the_check_leads_newton_astray(monkeypatch):
    def fail(_):
        raise FitFailed("The fit found no maximum.")

    def found_higher(*_):
        monkeypatch.setattr(NewtonMinimizer, "_minimize", fail)
        return True

    monkeypatch.setattr(sys.modules[best_fit.__module__], "_found_higher", found_higher)
    truth = point_model(norm=0.05)
    with pytest.warns(IXPEWarning, match="Minuit ended this fit"):
        assert_reaches(point_model(), truth, drawn(truth, 2e4), background=False)
