"""Files made by the real xpobssim, xpphase and xpselect."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.io.prior_cuts.test_prior_cuts import check
from threeml_ixpe import IXPEError, IXPEWarning, read_observation

SCRIPT = """
import os
from astropy.io import fits
from ixpeobssim import IXPEOBSSIM_CONFIG
from ixpeobssim.core import pipeline

model = os.path.join(IXPEOBSSIM_CONFIG, "toy_point_source.py")
outfile = os.path.abspath("sim/toy")
path = pipeline.xpobssim(configfile=model, duration=60, outfile=outfile, seed=1)[0]
start = fits.getval(path, "TSTART")
phased = pipeline.xpphase(path, suffix="folded", met0=start, nu0=3.3)[0]
pipeline.xpselect(path, suffix="area", rad=1.0, emin=3.0, emax=6.0)
pipeline.xpselect(path, suffix="stale", tmin=start + 20)
pipeline.xpselect(path, suffix="updated", tmin=start + 20, tmax=start + 60, ltimeupdate=True)
pipeline.xpselect(phased, suffix="stale", phasemin=0.25, phasemax=0.5)
pipeline.xpselect(phased, suffix="updated", phasemin=0.25, phasemax=0.5, ltimeupdate=True)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("xpobssim")
    (home / "sim").mkdir()
    environment = os.environ | {"HOME": str(home), "MPLBACKEND": "Agg"}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return home / "sim"


def test_columns_mean_what_we_take_them_to(folder):
    observation = read_observation([folder / f"toy_du{number}.fits" for number in (1, 2, 3)])
    for unit in observation.detectors:
        events, rows = unit.events, fits.getdata(unit.origin, "EVENTS")
        assert len(events) == len(rows) > 500
        east, north = observation.plane.to_plane(rows["RA"], rows["DEC"])
        np.testing.assert_allclose([events.east, events.north], [east, north], atol=0.02)
        np.testing.assert_allclose(events.q + 1j * events.u, np.exp(2j * rows["PHI"]), atol=1e-5)
        np.testing.assert_allclose(events.energy_kev, rows["ENERGY"], atol=0.02001)
        assert unit.live_time_s == pytest.approx(rows["LIVETIME"].sum() / 1e6)
        assert unit.from_xpobssim and unit.response_name.startswith("ixpe:obssim")
    check(observation, (1, 12), radius=500)


def test_a_cut_in_region_and_energy(folder):
    observation = read_observation(folder / "toy_du1_area.fits")
    check(observation, (3, 6), radius=60)
    check(observation, (3, 6))
    with pytest.raises(IXPEError, match="cut in region"):
        check(observation, (3, 6), radius=200)
    with pytest.raises(IXPEError, match="cut in energy to 3-6"):
        check(observation, radius=60)


def test_cuts_in_time_and_phase_leave_the_true_live_time(folder):
    whole_s = fits.getval(folder / "toy_du1.fits", "LIVETIME")
    with pytest.warns(IXPEWarning, match="LIVETIME does not match"):
        stale = read_observation(folder / "toy_du1_stale.fits")
    for observation in (stale, read_observation(folder / "toy_du1_updated.fits")):
        unit = observation.detectors[0]
        assert np.ptp(unit.good_times) == pytest.approx(40)
        assert unit.live_time_s == pytest.approx(whole_s * 2 / 3, rel=0.01)
        check(observation)
    for suffix in ("stale", "updated"):
        observation = read_observation(folder / f"toy_du1_folded_{suffix}.fits")
        assert observation.detectors[0].live_time_s == pytest.approx(whole_s, rel=0.01)
        check(observation, phased=True, phase_ranges=[[0.25, 0.5]])
        with pytest.raises(IXPEError, match=r"PHASE 0\.25-0\.5"):
            check(observation)
