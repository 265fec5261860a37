"""`PolarizationResult`: its derived values and its printed forms."""

import numpy as np
import pytest

from threeml_ixpe import PolarizationResult
from threeml_ixpe.results.polarimetry.inference import from_gaussian, from_one_parameter
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA


def made_up(q, u):
    return from_gaussian("src.main", q, u, np.diag([0.03, 0.04]) ** 2, ONE_SIGMA)


def test_linear_errors_lie_along_and_across_the_polarization():
    result = made_up(0.0, 0.4)
    assert (result.degree_error, result.angle_deg) == pytest.approx((0.04, 45))
    assert result.angle_error_deg == pytest.approx(np.degrees(0.03 / 0.8))


def test_a_degree_of_zero_has_no_angle():
    result = made_up(0.0, 0.0)
    assert np.isnan(result.angle) and (result.angle_deg, result.angle_error_deg) == (0, np.inf)


@pytest.mark.parametrize("turn", np.linspace(0, 3, 20))
def test_a_fixed_angle_has_no_error(turn):
    along = np.array([np.cos(turn), np.sin(turn)])
    result = from_one_parameter("src.main", *(0.3 * along), 1e-4 * np.outer(along, along), 0.68)
    assert (result.degree_error, result.angle_error_deg) == pytest.approx((0.01, 0), abs=1e-6)


def test_a_fit_has_no_aperture():
    result = made_up(0.3, 0.0)
    assert result.counts is None and np.isnan([result.background_counts, *result.leakage]).all()
    assert "aperture" not in str(result)


def test_it_prints_as_a_table_and_as_one_line_in_a_list():
    result = made_up(0.3, 0.0)
    assert repr(result) == "<PolarizationResult src.main: q = 0.300 +- 0.030, u = 0.000 +- 0.040>"
    assert "degree (%)     30.0 -3.0 +3.0" in str(result)
    assert "<td>significance</td>" in result._repr_html_()
    turning = PolarizationResult("src.main", degree=0.3, notes=("The angle varies.",))
    assert repr(turning) == "<PolarizationResult src.main: degree (%) = 30.0>"
    assert str(turning).endswith("The angle varies.")
