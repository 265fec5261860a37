"""A PSF with a parameter and a dependence on energy serves fits, alignment and maps."""

from dataclasses import replace

import numpy as np
import pytest
from threeML import DataList, JointLikelihood

from plugin_tests.builders import point_model, pull
from threeml_ixpe import IXPELike, IXPEWarning, best_fit, polarization_map, simulate_observation
from threeml_ixpe.instrument.psf import Halo, RoundPSF
from threeml_ixpe.settings import Settings

SIGMA_ARCSEC, SHARE = 45.0, 0.25
HALO = Halo(
    RoundPSF((1.0,), (SIGMA_ARCSEC,)),
    lambda values, kev: values["halo"] * (2 / kev),
    {"halo": (0.0, (-0.5, 0.5), "share at 2 keV")},
)


@pytest.fixture(autouse=True)
def _with_halo(monkeypatch):
    plain = Settings.telescopes
    monkeypatch.setattr(
        Settings, "telescopes", lambda *a: tuple(replace(t, halos=(HALO,)) for t in plain(*a))
    )


@pytest.fixture(scope="module")
def data():
    """Scattered by measured energy, and 12 arcsec off."""
    rng, model = np.random.default_rng(1), point_model(norm=0.2, q=0.3)
    drawn = simulate_observation(model, detectors=[1], offsets={1: (12, 0)}, rng=rng)
    (unit,), events = drawn.detectors, drawn.detectors[0].events
    is_scattered = rng.random(len(events)) < SHARE * 2 / events.energy_kev
    east, north = rng.normal([[12], [0]], SIGMA_ARCSEC, (2, len(events))).astype(np.float32)
    is_scattered &= np.hypot(events.east, events.north) < 250
    events = replace(
        events,
        east=np.where(is_scattered, east, events.east),
        north=np.where(is_scattered, north, events.north),
    )
    return replace(drawn, detectors=(replace(unit, events=events),))


def test_a_halo_is_fitted_on_an_aligned_image(data):
    plugin, model = IXPELike("ixpe", data), point_model()
    plugin._nuisance.set("halo", 0.01, free=True)
    with pytest.warns(IXPEWarning, match=r"DU1 \+1[12]\.\d east, [-+]0\.[0-3] north"):
        analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    assert model.ixpe_halo.value == pytest.approx(SHARE, rel=0.2)
    assert abs(pull(analysis, model.src.spectrum.main.Powerlaw.index, -2)) < 3.5


def test_a_map_returns_a_halos_light_to_its_cell(data):
    shares = []
    for halo in (0.0, SHARE):
        plugin = IXPELike("ixpe", data, radius=150)
        plugin._nuisance.set("halo", halo, free=False)
        intensity = polarization_map(plugin, cell=60).to_table()["intensity"]
        shares.append(intensity.max() / intensity.sum())
    assert shares[0] < 0.9 < 0.97 < shares[1]
