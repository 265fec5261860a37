"""The chance of a false peak in a bank, against closed forms and plain counting."""

import numpy as np
import pytest
from scipy import special, stats

from threeml_ixpe.fitting.search.banks import Bank, CellScores
from threeml_ixpe.results.searches import significance_of_search

N_CELLS = 64


def rotations(half_turns, turns_freely=True, signal=100.0):
    """With so strong a signal that any power can be asked about."""
    positions = (np.arange(N_CELLS) + 0.5) / N_CELLS
    cells = CellScores(positions, np.full(N_CELLS, signal + 0j), np.ones(N_CELLS))
    return Bank(cells, np.c_[half_turns], lambda rows: (1.0, 180 * rows * positions), turns_freely)


def chance(bank, power):
    return 2 * special.ndtr(-significance_of_search(bank, power).significance)


@pytest.mark.parametrize("turns_freely", [True, False])
@pytest.mark.parametrize("power", [5.0, 12.0, 30.0, 200.0])
def test_independent_curves_multiply_the_chance(power, turns_freely):
    single = stats.chi2.sf(power, 1 + turns_freely)
    expected = -np.expm1(20 * np.log1p(-single))
    assert chance(rotations(np.arange(20), turns_freely), power) == pytest.approx(
        expected, rel=0.08
    )


def test_one_curve_costs_nothing():
    test = significance_of_search(rotations([0.0]), 16.0)
    assert test.power99 == pytest.approx(9.21, abs=0.01) and test.dof == pytest.approx(2, abs=0.01)
    assert chance(rotations([0.0]), 16.0) == pytest.approx(np.exp(-8), rel=1e-3)


@pytest.mark.parametrize("power", [20.0, 40.0])
def test_a_range_of_rates_follows_rices_formula(power):
    """The expected number of upcrossings of a Rayleigh process (Davies 1987, Biometrika 74, 33)."""
    crossings = 20 * np.sqrt(np.pi * power / 6)
    bank = rotations(np.linspace(-10, 10, 801))
    assert chance(bank, power) == pytest.approx((1 + crossings) * np.exp(-power / 2), rel=0.08)


def test_one_draw_in_a_hundred_passes_the_99_percent_point():
    bank, rng = rotations(np.linspace(-10, 10, 181)), np.random.default_rng(1)
    noise = rng.normal(size=(N_CELLS, 40_000, 2)) @ [1, 1j]
    curves = np.exp(2j * np.pi * bank.settings * bank.cells.positions) / np.sqrt(N_CELLS)
    peaks = (np.abs(curves.conj() @ noise) ** 2).max(axis=0)
    share = np.mean(peaks > significance_of_search(bank, 10.0).power99)
    assert share == pytest.approx(0.01, abs=0.0017)
