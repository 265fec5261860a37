"""PCUBE against ixpeobssim's xpbin, run on the same files."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.builders import point_model
from plugin_tests.xpobssim_runs import run_on_files
from threeml_ixpe import Aperture, simulate_observation, write_observation


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Three DUs, cut to 60 arcsec, with weights that grow with energy and scatter."""
    rng = np.random.default_rng(1)
    observation = simulate_observation(point_model(norm=0.1, q=0.4, u=-0.2), exposure=2e4, rng=rng)
    detectors = []
    for detector in observation.detectors:
        events = detector.events.take(np.hypot(detector.events.east, detector.events.north) < 59)
        weights = rng.beta(events.energy_kev, 3).astype(np.float32)
        detectors.append(replace(detector, events=replace(events, w_mom=weights)))
    folder = tmp_path_factory.mktemp("xpbin") / "observation"
    write_observation(replace(observation, detectors=tuple(detectors)), folder)
    return sorted(folder.glob("event_l2/*.fits"))


@pytest.mark.parametrize(("weighted", "corrected"), [(False, False), (False, True), (True, True)])
def test_pcube_equals_xpbin(files, weighted, corrected):
    cubes = run_on_files(
        "xpbin",
        files,
        f"cube{weighted:d}{corrected:d}",
        algorithm="PCUBE",
        irfname=f"ixpe:obssim20240101{'_alpha075' * weighted}:v13",
        weights=weighted,
        acceptcorr=corrected,
        ebinalg="LIST",
        ebinning="[2,3,3.2,8]",
    )
    tables = [fits.getdata(path, 1) for path in cubes]
    options = {"weighted": weighted, "acceptance_correction": corrected}
    for row, band in enumerate([(2, 3), (3, 3.2), (3.2, 8)]):
        total = {key: sum(t[key][row] for t in tables) for key in ("I", "Q", "U", "COUNTS")}
        ours = Aperture(files, energy_range=band).pcube(**options)
        assert ours.counts == total["COUNTS"]
        assert ours.q == pytest.approx(total["Q"] / total["I"], abs=1e-5)
        assert ours.u == pytest.approx(total["U"] / total["I"], abs=1e-5)

    # xpbin's error takes the band's mean mu for every event, which is right in a narrow band.
    one = Aperture(files, energy_range=(3, 3.2), detectors=[2]).pcube(**options)
    assert one.q == pytest.approx(tables[1]["QN"][1], abs=1e-5)
    assert one.q_error == pytest.approx(tables[1]["QN_ERR"][1], rel=0.01)
    assert one.u_error == pytest.approx(tables[1]["UN_ERR"][1], rel=0.01)
