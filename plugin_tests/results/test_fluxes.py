"""Fluxes, totals and the test of constancy, against closed forms."""

import numpy as np
import pytest
from astromodels import Line, Model, PointSource, SpectralComponent
from scipy import stats
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, RA, add_variable, point_model, powerlaw
from threeml_ixpe import (
    BinnedPolarization,
    DiskBlackbody,
    IXPELike,
    best_fit,
    polarization_in_bins,
    polarization_summary,
    simulate_observation,
    stokes,
)
from threeml_ixpe.results.polarimetry.inference import from_gaussian

ERG, START = 1.602177e-9, 226e6
CLEAN = {"background_rate": 0, "particle_rate": 0, "detectors": [1], "psf": "caldb"}


def fitted_to(truth, start, rng=1, **options):
    data = simulate_observation(truth, rng=rng, **CLEAN | options)
    return best_fit(JointLikelihood(start, DataList(IXPELike("ixpe", data, background=False))))


def test_the_flux_and_its_error():
    analysis = fitted_to(point_model(norm=0.1), point_model())
    result = polarization_summary(analysis)["src"]
    assert abs(result.flux - 0.1 * np.log(4) * ERG) < 3 * result.flux_error
    table = analysis.results.get_data_frame()
    index, samples = (analysis.results.get_variates(path) for path in table.index[1::-1])
    fluxes = samples * (8 ** (index + 2) - 2 ** (index + 2)) / (index + 2) * ERG
    assert (result.flux, result.flux_error) == pytest.approx(
        (np.mean(fluxes.samples), np.std(fluxes.samples)), rel=0.05, abs=0
    )
    hard = polarization_summary(analysis.results, energy=(4, 8))
    assert hard["src"].flux == pytest.approx(result.flux / 2, rel=0.02, abs=0) and "4-8 keV" in str(
        hard
    )
    assert hard.to_table()["flux"][0] == hard["src"].flux and "e-10" in str(hard)


def test_a_fading_source_has_its_mean_flux_and_a_flux_in_each_bin():
    def fading(norm):
        model = point_model()
        law = Line(a=norm * (1 + START / 1.25e5), b=-norm / 1.25e5)
        law.a.fix = law.b.fix = True
        model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "time"), law)
        model.time.value = START
        return model

    analysis = fitted_to(fading(0.1), fading(0.1))
    at_start = 0.1 * np.log(4) * ERG
    assert polarization_summary(analysis)["src"].flux / at_start == pytest.approx(0.6, rel=0.02)
    assert np.isnan(polarization_summary(analysis.results)["src"].flux)
    steady = best_fit(JointLikelihood(point_model(), analysis.data_list))
    for result, share in zip(polarization_in_bins(steady, time=2)["src"], (0.8, 0.4), strict=True):
        assert result.flux / at_start == pytest.approx(share, rel=0.03)


def binary(disk=stokes, tail=stokes, norm=20):
    parts = [("disk", DiskBlackbody(K=norm), disk()), ("tail", powerlaw(0.1, -1.5), tail())]
    parts[1][1].index.fix = True
    return Model(PointSource("src", RA, DEC, components=[SpectralComponent(*p) for p in parts]))


def test_the_total_of_two_components_has_honest_errors():
    truth = binary(lambda: stokes(0.3), lambda: stokes(-0.1, 0.2), norm=30)
    energies = np.linspace(2, 8, 2001)
    photons = np.array([each.shape(energies).sum() for each in truth.src.components.values()])
    expected = photons @ [[0.3, 0], [-0.1, 0.2]] / photons.sum()
    flux, pulls = np.trapezoid(truth.src(energies) * energies, energies) * ERG, []
    for seed in range(12):
        summary = polarization_summary(fitted_to(truth, binary(), rng=seed, exposure=5e4))
        total = summary["src"]
        errors = total.q_error, total.u_error, total.flux_error
        pulls.append(np.subtract([total.q, total.u, total.flux], [*expected, flux]) / errors)
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / 12**0.5 and 0.65 < np.std(pulls) < 1.4
    assert list(summary) == ["src.disk", "src.tail"] and "src (total)" in str(summary)
    assert total.flux == pytest.approx(sum(each.flux for each in summary.values()), rel=1e-9, abs=0)


def test_a_sources_name_is_still_its_one_polarized_component():
    def model():
        return binary(lambda: None, lambda: stokes(0.5))

    analysis = fitted_to(model(), model())
    summary = polarization_summary(analysis)
    assert summary["src"].name == "src.tail" and summary.totals["src"].q < 0.8 * summary["src"].q
    # A bin of time measures its own spectrum, as the whole fit does. A bin of energy does not.
    (in_time,) = polarization_in_bins(analysis, time=1)["src"]
    assert in_time.flux_error == pytest.approx(summary.totals["src"].flux_error, rel=0.25)
    (whole,) = polarization_in_bins(analysis, energy=1)["src"]
    n_events = analysis.data_list["ixpe"].get_number_of_data_points()
    assert whole.flux_error / whole.flux == pytest.approx(n_events**-0.5, rel=0.02)


def test_constancy_is_a_chi_square_and_needs_separate_bins():
    rows = [from_gaussian("a.b", q, 0.0, 0.01**2 * np.eye(2), 0.68) for q in (0.1, 0.13, 0.16)]
    edges = np.array([[0.9, 0.1], [0.1, 0.5], [0.5, 0.9]])
    binned = BinnedPolarization("phase", edges, 0.68, {"a.b": rows})
    test = binned.constancy()
    assert (test.chi2, test.dof, test.p_value) == pytest.approx((18, 4, stats.chi2.sf(18, 4)))
    assert "chi2 = 18.0 for 4" in str(binned)
    edges[0, 1] = 0.2
    assert np.isnan(binned.constancy("a").p_value)


def test_time_bins_share_one_band_and_need_a_free_normalization():
    plugins = []
    for seed, band in enumerate([(2, 4), (3, 8)]):
        times = START + 2e5 * seed + np.array([0, 1e5])
        data = simulate_observation(point_model(norm=0.1), good_times=times, rng=seed, **CLEAN)
        plugins.append(IXPELike(f"ixpe{seed}", data, energy_range=band, background=False))
    model = point_model()
    analysis = best_fit(JointLikelihood(model, DataList(*plugins)))
    for result in polarization_in_bins(analysis, time=2)["src"]:
        assert result.flux / (0.1 * np.log(4) * ERG) == pytest.approx(1, abs=0.03)
    wide = polarization_summary(analysis, energy=(0.1, 1000))["src"].flux
    norm, _, index = (each.value for each in model.src.spectrum.main.shape.parameters.values())
    exact = norm * np.diff(np.power([0.1, 1000], index + 2))[0] / (index + 2) * ERG
    assert wide / exact == pytest.approx(1, abs=1e-3)
    model.src.spectrum.main.Powerlaw.K.fix = True
    binned = polarization_in_bins(analysis, time=2)
    assert np.isnan(binned.to_table()["flux"]).all() and "not measured" in str(binned)
