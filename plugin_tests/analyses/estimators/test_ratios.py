"""The arithmetic of the aperture estimators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from threeml_ixpe.analyses.estimators.sample import ratio_of_sums, source_fractions
from threeml_ixpe.results.polarimetry.inference import from_gaussian
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA


@given(st.integers(0, 2**32), st.floats(0, np.pi), st.floats(1e-3, 1e3))
def test_turning_the_events_turns_the_estimate(seed, turn, scale):
    rng = np.random.default_rng(seed)
    psi, weights = rng.vonmises(0, 1, 50) / 2, rng.uniform(0.1, 1, 50)
    before, after = (
        from_gaussian("mle", *ratio, covariance, ONE_SIGMA)
        for angles, w in ((psi, weights), (psi + turn, scale * weights))
        for ratio, covariance in [ratio_of_sums(w * [np.cos(2 * angles), np.sin(2 * angles)], w)]
    )
    assert np.sin(np.radians(after.angle_deg - before.angle_deg) - turn) == pytest.approx(
        0, abs=1e-9
    )
    for name in ("degree", "degree_error", "angle_error_deg"):
        assert getattr(after, name) == pytest.approx(getattr(before, name))


@given(st.integers(0, 2**32), st.integers(1, 150), st.floats(0, 100), st.floats(0, 100))
def test_source_fractions_are_fractions(seed, n_channels, inside, outside):
    counts = np.random.default_rng(seed).poisson([[inside], [outside]], (2, n_channels))
    counts[0, 0] += 1
    fractions = source_fractions(2 + 0.04 * np.arange(n_channels), *counts, 0.3)
    assert ((fractions > 0) & (fractions <= 1)).all()


def test_source_fractions_follow_the_spectra():
    energies = np.linspace(2, 8, 150)
    source, background = 1e4 * energies**-1.0, 1e5 * energies**-3.0
    found = source_fractions(energies, source + background, background / 0.2, 0.2)
    assert found == pytest.approx(source / (source + background), abs=0.02)
