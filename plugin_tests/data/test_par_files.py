"""Phases from .par files, against PINT's for times at the barycentre."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from threeml_ixpe import Ephemeris, IXPEError, IXPEWarning
from threeml_ixpe.data import par_files
from threeml_ixpe.data.phases import position_at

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
    "advance": "BINARY DD\nPB 0.323\nA1 2.34\nECC 0.617\nOM 292\nT0 60101.3\nOMDOT 4.2\n",
    "Shapiro": "BINARY ELL1\nPB 8.7\nA1 11.3\nTASC 60300.7\nEPS1 0\nEPS2 0\nM2 0.5\nSINI 0.999\n",
    "moving periastron": "BINARY ELL1\nPB 0.08\nA1 0.06\nTASC 60300.77\nEPS1 3e-4\nEPS2 0\n"
    "EPS1DOT 900\nEPS2DOT 0\n",
    "glitch": "GLEP_1 60200\nGLF0_1 1.4e-5\nGLF1_1 -1e-14\nGLF0D_1 1e-7\nGLTD_1 100\n",
    "waves": "WAVEEPOCH 60000\nWAVE_OM 0.02\nWAVE1 0.01 -0.02\nWAVE2 0.003 0.001\n",
    "ELL1": "BINARY ELL1\nPB 0.0839\nA1 0.0628\nTASC 60300.77\nEPS1 3e-4\nEPS2 -2e-4\n"
    "PBDOT 3e-12\n",
    "FB": "BINARY ELL1\nFB0 1.3795e-4\nFB1 -2e-19\nA1 0.0628\nTASC 60300.77\nEPS1 0\nEPS2 0\n",
}


@pytest.mark.parametrize("orbit", ORBITS)
def test_phases_are_pints(orbit, tmp_path):
    """Also after a trip through `write_par`."""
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
    written = Ephemeris.from_par(Ephemeris.from_par(path).write_par(tmp_path / "again.par"))
    change = (written(seconds) - Ephemeris.from_par(path)(seconds) + 0.5) % 1 - 0.5
    assert np.abs(change).max() / 401 < 1e-7
    assert written.position == pytest.approx((272.115, -36.978861), abs=1e-6)


def read(tmp_path, text):
    (tmp_path / "a.par").write_text(text, "utf-8")
    return Ephemeris.from_par(tmp_path / "a.par")


def test_harmless_terms_are_silent_and_unknown_ones_named(tmp_path):
    harmless = "M2 0.2\nSINI 0.9\nDM 50\nDMX_0001 1e-3\nS400 12\nGLF0_1 0\nTNRedAmp -14\nPX 2\n"
    text = SPIN.replace("TZRSITE @", "TZRSITE gbt") + ORBITS["ELL1"] + harmless
    assert read(tmp_path, text).phase == 0
    with pytest.warns(IXPEWarning, match="unknown, and not applied: F1X, PBDOTT"):
        read(tmp_path, text + "F1X 2\nPBDOTT 3e-12")


def test_public_files_are_silent():
    examples = Path(find_spec("pint").origin).parent / "data/examples"
    times = 226e6 + np.arange(3.0)
    for name in ("NGC6440E", "B1855+09_NANOGrav_9yv1.gls", "J1614-2230_NANOGrav_12yv3.wb.gls"):
        assert np.isfinite(Ephemeris.from_par(examples / f"{name}.par")(times)).all()


def test_without_pint_what_matters_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(par_files, "has_pint", lambda: False)
    plain = "F0 11.18\nPEPOCH 60000\n"
    glitching = read(tmp_path, plain + "GLEP_1 60400\nGLF0_1 1.4e-5")
    assert glitching(226e6) == read(tmp_path, plain)(226e6)
    with pytest.raises(IXPEError, match=r"a\.par.*GLF0_1.*\[timing\]"):
        glitching([226e6, 236e6])
    with pytest.raises(IXPEError, match=r"WAVE1.*\[timing\]"):
        read(tmp_path, plain + ORBITS["waves"])


@pytest.mark.parametrize(
    "typed",
    [
        "29.596 512 3",
        "29.596 51",
        "33.7 mHz",
        "2.96 x 10^1",
        "2.96 e+1",
        "29.6 0.1 kHz",
        "29.6 or so",
    ],
)
def test_a_value_that_goes_on_is_refused(tmp_path, typed):
    with pytest.raises(IXPEError, match=r"a\.par: F0 is .* Write one number"):
        read(tmp_path, f"F0 {typed}\nPEPOCH 60000")


@pytest.mark.parametrize("more", ["1", "0 1e-9", "1.0D-9", "Hz", "+- 0.1", "(3)", "15 ljg+15", "Y"])
def test_flags_errors_and_references_are_passed_over(tmp_path, more):
    assert float(read(tmp_path, f"F0 29.6 {more}\nPEPOCH 60000").frequency) == 29.6


def test_positions_in_both_frames_move(tmp_path):
    motion = {"pm_ra_cosdec": 120 * units.mas / units.yr, "pm_dec": -70 * units.mas / units.yr}
    place = SkyCoord(69.3, -47.25, unit="deg", **motion)
    ecliptic = place.transform_to("barycentricmeanecliptic")
    texts = [
        "RAJ 04:37:12\nDECJ -47:15:00\nPMRA 120\nPMDEC -70",
        f"ELONG {ecliptic.lon.deg}\nELAT {ecliptic.lat.deg}\nPMELAT {ecliptic.pm_lat.value}\n"
        f"PMELONG {ecliptic.pm_lon_coslat.value}",
    ]
    for text in texts:
        spin = read(tmp_path, f"F0 173.7\nPEPOCH 60000\nPOSEPOCH {57754 - 3652.5}\n{text}")
        moved = place.spherical_offsets_to(SkyCoord(*position_at(spin, 0.0), unit="deg"))
        # tempo's ecliptic leaves out the 0.02 arcsec between the ICRS and J2000.
        assert [own.arcsec for own in moved] == pytest.approx([1.2, -0.7], abs=0.03)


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
        (SPIN + "P2 1e-20", "PINT cannot apply them: it does not know P2"),
        (SPIN.replace("18:08:27.6", "18 08 27.6"), "Write RAJ as"),
        (SPIN.replace("18:08:27.6", "272.115"), "Write RAJ as"),
        (SPIN + "A1 2", "binary model missing"),
        (SPIN + "BINARY BT\nPB 1\nA1 2", "has no T0"),
        (SPIN + ORBITS["BT"].replace("0.34", "1.2"), "eccentricity"),
    ]:
        (tmp_path / "a.par").write_text(text)
        with pytest.raises(IXPEError, match=rf"a\.par.*{message}"):
            Ephemeris.from_par(tmp_path / "a.par")
    with pytest.raises(IXPEError, match=r"Cannot read .*none\.par"):
        Ephemeris.from_par(tmp_path / "none.par")
