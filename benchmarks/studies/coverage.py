"""Pulls and coverage of a table of fits, by the intervals that `polarization_summary` reports."""

import numpy as np
from scipy import stats

from benchmarks.studies.fitting import QUANTITIES, pulls
from benchmarks.studies.trials import mean_text
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.intervals import DETECTION_LEVEL, ONE_SIGMA


def gaussians(table):
    """q, u and their covariance matrix, for each trial."""
    cross = table["qu_covariance"]
    covariance = np.array([[table["q_error"] ** 2, cross], [cross, table["u_error"] ** 2]])
    return table["q"].to_numpy(), table["u"].to_numpy(), np.moveaxis(covariance, -1, 0)


def outcomes(table, source):
    """For each statement, the share of trials in which it should hold, and where it did."""
    measured = q, u, covariance = gaussians(table)
    degree, angle = intervals.degree_and_angle(source.q, source.u)
    distance = intervals.chi_square(q - source.q, u - source.u, covariance)
    found = {}
    for level in (ONE_SIGMA, DETECTION_LEVEL):
        found[f"{level:.0%} q-u ellipse"] = level, distance < stats.chi2.ppf(level, 2)
        low, high = intervals.degree_interval(*measured, level)
        found[f"{level:.0%} degree"] = level, (low <= degree) & (degree <= high)
        if degree:
            low, high = intervals.angle_interval(*measured, level)
            found[f"{level:.0%} angle"] = level, (angle - low) % 180 <= high - low
    if degree:
        found["99% upper limit"] = DETECTION_LEVEL, degree <= intervals.upper_limit(*measured)
    else:
        sigmas = intervals.significance(intervals.chi_square(*measured))
        for chance in (0.01, 0.1):
            detected = sigmas > stats.norm.isf(chance / 2)
            found[f"false detection at {1 - chance:.0%}"] = chance, detected
    return found


def pull_row(case, table, source):
    """The mean and the width of each quantity's pulls."""
    row = {"case": case, "trials": len(table), "source counts": f"{table.source_counts.mean():.0f}"}
    row["error of q"] = f"{table.q_error.mean():.3f}"
    for name in QUANTITIES:
        values = pulls(table, source, name)
        row[name] = f"{mean_text(values)}; {values.std(ddof=1):.2f}"
    return row


def coverage_rows(tables):
    """A row for each statement, from a mapping of cases to (table, source)."""
    found = {case: outcomes(*each) for case, each in tables.items()}
    nominal = {name: share for each in found.values() for name, (share, _) in each.items()}
    return [
        {"statement": name, "nominal (%)": f"{100 * share:.1f}"}
        | {
            case: f"{100 * each[name][1].mean():.1f}" if name in each else "-"
            for case, each in found.items()
        }
        for name, share in nominal.items()
    ]
