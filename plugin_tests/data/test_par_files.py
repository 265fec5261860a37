"""Phases from .par files, against PINT's for times at the barycentre."""

import numpy as np
import pytest

from threeml_ixpe import Ephemeris, IXPEError, IXPEWarning

SPIN = """# A millisecond pulsar
PSRJ J1808-3658
RAJ 18:08:27.6
DECJ -36:58:43.9
F0 400.97520981234567 1 1.0D-10
F1 -5.5D-14
F2 1.0d-24
PEPOCH 60000.123456789012
UNITS TDB
TZRMJD 60369.25
TZRSITE @
TZRFRQ 0
"""
ORBITS = {
    "isolated": "",
    "BT": "BINARY BT\nPB 24.316\nA1 140.13\nECC 0.34\nOM 47.7\nT0 60101.3\nOMDOT 0.05\n"
    "PBDOT 3.1\nXDOT 2e-12\nGAMMA 0.002\n",
    "DD": "BINARY DD\nPB 24.316\nA1 140.13\nECC 0.74\nOM 247.7\nT0 60101.3\n",
    "ELL1": "BINARY ELL1\nPB 0.0839\nA1 0.0628\nTASC 60300.77\nEPS1 3e-4\nEPS2 -2e-4\n"
    "PBDOT 3e-12\n",
    "FB": "BINARY ELL1\nFB0 1.3795e-4\nFB1 -2e-19\nA1 0.0628\nTASC 60300.77\nEPS1 0\nEPS2 0\n",
}


@pytest.mark.parametrize("orbit", ORBITS)
def test_phases_are_pints(orbit, tmp_path):
    from astropy.time import Time
    from astropy.utils import iers
    from pint import models, toa

    path = tmp_path / "pulsar.par"
    path.write_text(SPIN + ORBITS[orbit])
    seconds = 226e6 + np.sort(np.random.default_rng(1).uniform(0, 3e6, 40))
    days, rest = np.divmod(seconds, 86400)
    dates = Time(57754 + days, (rest + 69.184) / 86400, format="mjd", scale="tdb")
    zero = Time(60369.25, format="mjd", scale="tdb")
    model = models.get_model(path)
    model.remove_component("AbsPhase")
    with iers.conf.set_temp("auto_download", False):
        arrivals = [toa.TOA(each, obs="barycenter", freq=np.inf) for each in (zero, *dates)]
        arrivals = toa.TOAs(toalist=arrivals)
        arrivals.compute_TDBs(ephem="builtin")
        arrivals.compute_posvels(ephem="builtin", planets=False)
    theirs = model.phase(arrivals, abs_phase=False).frac.value.astype(float)
    misses = (Ephemeris.from_par(path)(seconds) - theirs[1:] + theirs[0] + 0.5) % 1 - 0.5
    # PINT's BT stops at first order in v / c, which leaves A1 (v / c)^2. Its DD goes on.
    assert np.abs(misses).max() / 401 < (140 * 4.2e-4**2 if orbit == "BT" else 1.25e-7)


def test_terms_that_are_not_applied_are_named(tmp_path):
    text = SPIN.replace("TZRSITE @", "TZRSITE gbt") + "GLEP_1 60100\nGLF0_1 1e-6\nM2 0.0\nDM 50\n"
    (tmp_path / "a.par").write_text(text)
    with pytest.warns(IXPEWarning, match="not applied: TZRMJD, GLEP_1, GLF0_1. Phase 0 is at PEP"):
        assert Ephemeris.from_par(tmp_path / "a.par").phase == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_period_as_editors_write_it(tmp_path, encoding):
    text = "C old tempo\r\np0\t0.0338 # s\r\nP1 421.0\r\n\r\nPEPOCH 60369\r\n"
    (tmp_path / "a.par").write_bytes(text.encode(encoding))
    elapsed = np.array([1e3, 1e6])
    turns = np.log1p(421e-15 * elapsed / 0.0338) / 421e-15
    found = Ephemeris.from_par(tmp_path / "a.par")(elapsed + (60369 - 57754) * 86400 - 69.184)
    np.testing.assert_allclose(found, turns % 1, atol=1e-5)


def test_a_pasted_fortran_exponent():
    pasted, plain = (Ephemeris("29.6", [f"-3.67{e}-10"], epoch_mjd="59630") for e in "De")
    assert pasted(226e6) == plain(226e6)


def test_bad_files(tmp_path):
    for text, message in [
        ("", "has no F0"),
        ("F0 29.6", "has no PEPOCH"),
        ("F0 29,6\nPEPOCH 60000", "F0 is '29,6'"),
        ("F0 1e999999999\nPEPOCH 60000", "no number"),
        ("F0 29.6\nPEPOCH 2460000.5", "must be an MJD"),
        (SPIN + "F0 2", "F0 twice"),
        (SPIN.replace("TDB", "TCB"), "tcb2tdb"),
        (SPIN.replace("UNITS TDB", "EPHVER 5"), "tcb2tdb"),
        (SPIN + "A1 2", "binary model missing"),
        (SPIN + "BINARY BT\nPB 1\nA1 2", "has no T0"),
        (SPIN + ORBITS["BT"].replace("0.34", "1.2"), "eccentricity"),
    ]:
        (tmp_path / "a.par").write_text(text)
        with pytest.raises(IXPEError, match=rf"a\.par.*{message}"):
            Ephemeris.from_par(tmp_path / "a.par")
    with pytest.raises(IXPEError, match=r"Cannot read .*none\.par"):
        Ephemeris.from_par(tmp_path / "none.par")
