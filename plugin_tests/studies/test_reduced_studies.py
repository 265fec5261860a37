"""Each study of benchmarks/studies with few trials, held to what so few can show."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.studies import (
    analogues,
    background,
    calibration,
    coverage,
    dispersion,
    robustness,
    xpobssim,
)
from benchmarks.studies.fitting import QUANTITIES, Source, pulls, recorded
from benchmarks.studies.trials import generator, run_trials
from threeml_ixpe import polarization_summary
from threeml_ixpe.results.polarimetry import intervals


def assert_unit_gaussian(values):
    """Mean and width, each at 99.9% confidence."""
    values = np.ravel(values)
    assert abs(values.mean()) * np.sqrt(len(values)) < 3.3
    assert 0.0005 < stats.chi2.cdf(np.sum(values**2), len(values)) < 0.9995


def test_a_stopped_study_resumes_with_the_same_draws(tmp_path):
    calls = []

    def trial(rng):
        calls.append(1)
        return {"x": rng.random()}

    run_trials("case", trial, 2, tmp_path)
    resumed = run_trials("case", trial, 5, tmp_path)
    assert len(calls) == 5
    assert resumed.equals(run_trials("case", trial, 5))
    assert resumed.x.is_unique


def test_calibration():
    tables = {
        case: (run_trials(case, partial(calibration.trial, case), 6), source)
        for case, (source, _) in calibration.CASES.items()
    }
    for name in QUANTITIES:
        assert_unit_gaussian([pulls(table, source, name) for table, source in tables.values()])
    held = np.concatenate([coverage.outcomes(*each)["99% degree"][1] for each in tables.values()])
    assert held.sum() >= len(held) - 1
    assert len(calibration.figure_of(tables).axes) == len(QUANTITIES)


def test_the_study_judges_the_numbers_that_the_summary_reports():
    likelihood = calibration.fitted("unpolarized", generator("unpolarized", 0))
    result = polarization_summary(likelihood)["src"]
    measured = [each[0] for each in coverage.gaussians(pd.DataFrame([recorded(likelihood)]))]
    assert result.degree_interval == pytest.approx(np.array(intervals.degree_interval(*measured)))
    assert result.angle_interval == pytest.approx(np.array(intervals.angle_interval(*measured)))
    assert result.upper_limit == pytest.approx(intervals.upper_limit(*measured))
    significance = intervals.significance(intervals.chi_square(*measured))
    assert result.significance == pytest.approx(significance)


@pytest.mark.parametrize("source", [Source(1, 2, 0, 0), Source(1, 2, -0.5, 0.01)])
def test_the_study_notices_errors_that_are_too_small(source):
    q, u = np.random.default_rng(0).normal([source.q, source.u], 0.1, (2000, 2)).T
    for error, is_honest in ((0.1, True), (0.08, False)):
        table = pd.DataFrame({"q": q, "u": u, "q_error": error, "u_error": error})
        found = coverage.outcomes(table.assign(qu_covariance=0.0), source)
        for name in {"68% q-u ellipse", "68% degree", "68% angle", "false detection at 99%"} & {
            *found
        }:
            share, held = found[name]
            assert (stats.binomtest(held.sum(), len(held), share).pvalue > 1e-3) == is_honest


def test_xpobssim():
    table, source = xpobssim.run("bright", 5), xpobssim.CASES["bright"][0]
    assert_unit_gaussian([pulls(table, source, name) for name in QUANTITIES])


def test_background():
    tables = {
        ratio: run_trials(f"ratio-{ratio}", partial(background.trial, ratio, psf="caldb"), count)
        for ratio, count in ((0, 3), (10, 2))
    }
    assert tables[10].background_counts.mean() == pytest.approx(
        10 * background.SOURCE_COUNTS, rel=0.03
    )
    assert tables[0].net_counts.mean() == pytest.approx(background.SOURCE_COUNTS, rel=0.05)
    every = pd.concat(tables.values())
    for method in background.METHODS:
        offsets = every[[f"{method}_q", f"{method}_u"]] - [background.SOURCE.q, background.SOURCE.u]
        assert_unit_gaussian(offsets / every[[f"{method}_q_error", f"{method}_u_error"]].to_numpy())
    gains = [(table.pcube_q_error / table.fit_q_error).mean() for table in tables.values()]
    assert 1.1 < gains[0] < 1.5 < gains[1]


def test_dispersion_biases_the_estimators_but_not_the_plugin():
    record = dispersion.trial(-1, generator("dispersion", 0), exposure=3e4)
    for ratio, error, expected in record.values():
        assert abs(ratio - expected) < 3 * error
    ratio, error, _ = record["PCUBE"]
    assert ratio - 1 > 4 * error


@pytest.mark.parametrize("case", ["drift", "psf", "polarized", "spectrum"])
def test_robustness(case, request):
    if case == "psf":
        request.getfixturevalue("calibration_pack")
    record = robustness.trial(case, generator(case, 0), exposure=robustness.REFERENCE_S)
    found = {label: np.divide(*each) for label, each in record.items()}
    first, *others = found.values()
    assert np.abs(first).max() < 3.3
    # All are fits of the same events, so their differences are the bias with little noise.
    assert all(np.abs(other - first)[:2].max() < 0.7 for other in others)
    flux = {label: pulls[QUANTITIES.index("flux")] for label, pulls in found.items()}
    if case == "drift":
        assert flux["drift of 17 arcsec"] < flux["drift of 17 arcsec, blur fitted"] - 2
    if case == "psf":
        right = flux["sky PSF, fitted with it"]
        assert abs(flux["sky PSF, fitted as round"] - right) < 0.5
        assert flux["sky PSF, fitted as caldb"] < right - 8
    if case == "polarized":
        # Ignoring the background's polarization pulls the source's toward it.
        toward = robustness.BACKGROUND_STOKES / np.hypot(*robustness.BACKGROUND_STOKES)
        assert 0.25 < (first - others[0])[:2] @ toward < 0.75


@pytest.mark.parametrize(("case", "share"), [("crab", 0.2), ("b0540", 0.2), ("grb", 0.5)])
def test_analogues(case, share):
    record = analogues.trial(case, 0.4, generator(case, 0), exposure_share=share)
    for rungs in record.values():
        assert list(rungs)[-1] == ("particle" if case == "grb" else "phase")
        areas, *stokes_pulls = np.array(list(rungs.values())).T
        assert np.abs(stokes_pulls).max() < 3.3
        assert areas[-1] < rungs["spectral"][0] < rungs["mle"][0]
