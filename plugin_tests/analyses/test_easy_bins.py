"""A bin with many counts skips the search and the Hessian, and must not differ for that."""

import numpy as np
import pytest
from astromodels import Model
from threeML import DataList, JointLikelihood

from plugin_tests import altered
from plugin_tests.builders import disk, point, point_model, with_added
from threeml_ixpe import IXPELike, best_fit, polarization_in_bins, simulate_observation
from threeml_ixpe.analyses import bins

EXPOSURE_S = 3e4
SMALL = {"exposure": EXPOSURE_S, "detectors": [1], "psf": "round"}


def assert_same_as_thorough(analysis, monkeypatch, **options):
    quick = polarization_in_bins(analysis, **options)
    with monkeypatch.context() as patch:
        patch.setattr(bins, "_MANY_COUNTS", np.inf)
        thorough = polarization_in_bins(analysis, **options)
    pairs = [pair for name in quick for pair in zip(quick[name], thorough[name], strict=True)]
    assert any(own.q != other.q for own, other in pairs)
    for own, other in pairs:
        for key in ("q", "u", "flux"):
            error = getattr(other, f"{key}_error")
            assert getattr(own, key) == pytest.approx(getattr(other, key), abs=0.02 * error)
            assert getattr(own, f"{key}_error") == pytest.approx(error, rel=0.02)


def redistributed(data, shares, rng):
    """With these shares of the events in equal spans of time."""
    cumulative, seconds = np.r_[0, np.cumsum(shares)], np.linspace(0, EXPOSURE_S, len(shares) + 1)
    return altered.with_times(data, lambda x: np.interp(x, cumulative, seconds), rng)


def no_background(rng):
    data = simulate_observation(point_model(norm=0.3, q=0.3), background_rate=0, rng=rng, **SMALL)
    return point_model(), IXPELike("ixpe", data)


def with_a_nebula(rng):
    truth = Model(point(norm=0.3, q=0.3), disk(norm=0.4, index=-2.5, u=-0.4))
    return Model(point(), disk()), IXPELike("ixpe", simulate_observation(truth, rng=rng, **SMALL))


def eclipsed_under_a_flare(rng):
    """The middle bin has events enough, but few are the source's."""
    source = simulate_observation(point_model(norm=0.4, q=0.2), background_rate=0, rng=rng, **SMALL)
    rest = simulate_observation(
        Model(), pointing=source.target_deg, background_rate=6e-3, rng=rng, **SMALL
    )
    source = redistributed(source, [0.7, 0.005, 0.295], rng)
    rest = redistributed(rest, [0.05, 0.9, 0.05], rng)
    return point_model(), IXPELike("ixpe", with_added(source, [rest.detectors[0].events]))


@pytest.mark.parametrize("scene", [no_background, with_a_nebula, eclipsed_under_a_flare])
def test_values_and_errors_are_those_of_the_thorough_fit(scene, monkeypatch):
    model, plugin = scene(np.random.default_rng(1))
    analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    assert_same_as_thorough(analysis, monkeypatch, time=3)
    assert_same_as_thorough(analysis, monkeypatch, energy=[2, 2.6, 8])


def test_the_errors_match_the_scatter_of_many_bins():
    data = simulate_observation(point_model(norm=0.3, q=0.3), rng=2, **SMALL | {"exposure": 2.4e5})
    analysis = best_fit(JointLikelihood(point_model(), DataList(IXPELike("ixpe", data))))
    table = polarization_in_bins(analysis, time=60).to_table()
    for key, true in {"q": 0.3, "u": 0, "flux": 0.3 * np.log(4) * 1.602177e-9}.items():
        pulls = (np.array(table[key]) - true) / np.array(table[f"{key}_error"])
        # Three standard errors of each.
        assert abs(pulls.mean()) < 0.39 and abs(pulls.std(ddof=1) - 1) < 0.28
