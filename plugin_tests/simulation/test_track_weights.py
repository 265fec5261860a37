"""The simulator's W_MOM, against the official files."""

import numpy as np
import pytest
from astromodels import Gaussian, Model, PointSource

from plugin_tests.builders import DEC, RA, point_model
from plugin_tests.likelihood.plain import ENERGIES
from plugin_tests.likelihood.track_weights.drawn import official
from threeml_ixpe import (
    IXPEError,
    read_observation,
    simulate_observation,
    stokes,
    write_observation,
)

OPTIONS = {"detectors": [1], "psf": "caldb", "leakage": False, "rng": 1}


@pytest.fixture(scope="module")
def events():
    model = point_model(norm=2.0, index=-1.0, q=1.0)
    drawn = simulate_observation(model, background_rate=0, particle_rate=0, **OPTIONS)
    return drawn.detectors[0].events


@pytest.mark.parametrize("band", [(50, 60), (60, 80), (80, 120), (120, 200)])
def test_the_official_means_hold(events, band):
    def folded(kind, variant=""):
        rmf = official(1, "rmf", variant.removesuffix("simple"))[:, slice(*band)]
        return np.sum(official(1, kind, variant) / ENERGIES @ rmf)

    own = events.take((events.channel >= band[0]) & (events.channel < band[1]))
    error, simple = np.sqrt(2.4 / len(own)), "_alpha075simple"
    assert error < 0.004
    assert own.w_mom.mean() == pytest.approx(folded("arf", simple) / folded("arf"), rel=0.005)
    assert 2 * own.q.mean() == pytest.approx(folded("mrf") / folded("arf"), abs=3 * error)
    weighted = 2 * np.average(own.q, weights=own.w_mom)
    assert weighted == pytest.approx(folded("mrf", simple) / folded("arf", simple), abs=3 * error)


def test_the_spread_is_official_and_the_modulation_is_curved():
    line = Gaussian(F=0.3, mu=3.02, sigma=0.004)
    model = Model(PointSource("src", RA, DEC, line, polarization=stokes(1.0, 0.0)))
    drawn = simulate_observation(model, background_rate=0, particle_rate=0, **OPTIONS)
    own = drawn.detectors[0].events
    arf, simple, neff = (official(1, "arf", v)[50] for v in ("", "_alpha075simple", "_alpha075"))
    expected = simple / arf, simple / arf * np.sqrt(arf / neff - 1)
    assert (own.w_mom.mean(), own.w_mom.std()) == pytest.approx(expected, rel=0.005)
    terms, covariance = np.polyfit(own.w_mom.astype(float), 2 * own.q.astype(float), 2, cov=True)
    assert terms[0] > 4 * np.sqrt(covariance[0, 0])


@pytest.mark.parametrize(("column", "scatter"), [("w_mom", None), ("modulation", 0.3)])
def test_each_background_can_have_other_weights(column, scatter):
    def drawn(**options):
        options |= {"modulation_scatter": scatter, "misclassification": 0.001, "exposure": 1e6}
        events = simulate_observation(Model(), pointing=(RA, DEC), **OPTIONS, **options)
        events = events.detectors[0].events
        return events.take((events.channel >= 60) & (events.channel < 80))

    def means(events):
        is_particle = events.particle_character > 0.5
        return np.array([getattr(events, column)[k].mean() for k in (~is_particle, is_particle)])

    plain, other = drawn(), drawn(background_weight_factor=0.7, particle_weight_factor=2.0)
    assert means(other) / means(plain) == pytest.approx([0.7, 2.0], rel=0.02)
    if column == "w_mom":
        assert np.array_equal(plain.q, other.q)


def test_files_keep_the_weights(tmp_path):
    drawn = simulate_observation(point_model(), exposure=1e4, **OPTIONS)
    write_observation(drawn, tmp_path / "drawn")
    read = read_observation(tmp_path / "drawn")
    assert np.array_equal(read.detectors[0].events.w_mom, drawn.detectors[0].events.w_mom)


@pytest.mark.parametrize("factor", [0, -1, np.nan, np.inf])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(IXPEError, match="must be positive"):
        simulate_observation(point_model(), particle_weight_factor=factor)
