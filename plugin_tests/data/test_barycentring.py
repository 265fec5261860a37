"""Times at the barycentre, against PINT's with the same planetary ephemeris."""

from dataclasses import replace
from io import StringIO

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.builders import DEC, RA, point_model
from threeml_ixpe import (
    Aperture,
    Ephemeris,
    IXPEError,
    IXPELike,
    IXPEWarning,
    barycenter,
    read_observation,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.data.solar_system import PLANETARY_EPHEMERIDES
from threeml_ixpe.resources import ixpeobssim_folder

START = 226e6
GOOD_TIMES = START + np.array([[0, 3000], [5800, 8800], [86400, 89400]])
PAR = "RAJ 12:26:37.68\nDECJ -62:46:12\nF0 {}\nPEPOCH 60369\nUNITS TDB\n"


def write_orbit(path, times):
    """A circle of 6,978 km, in the archive's layout."""
    angle, rate = 2 * np.pi * (times - START) / 5796, 2 * np.pi / 5796
    turn = 6.978e6 * np.exp(1j * angle)[:, None] * [1, -0.99j, -0.141j]
    columns = [times, *turn.real.T, *(1j * rate * turn).real.T]
    names = ["TIME", "X", "Y", "Z", "Vx", "Vy", "Vz"]
    table = fits.BinTableHDU(np.rec.fromarrays(columns, names=names), name="ORBIT")
    table.header.update(TIMESYS="TT", TIMEREF="LOCAL", MJDREFI=57754, MJDREFF=0.00080074074074)
    path.parent.mkdir(exist_ok=True)
    table.writeto(path)


@pytest.fixture(scope="module")
def local():
    drawn = simulate_observation(point_model(norm=0.1), good_times=GOOD_TIMES, detectors=[1], rng=0)
    return replace(drawn, obs_id="01009901", eclipses=START + np.array([[1000.0, 2500.0]]))


@pytest.fixture(scope="module")
def folder(local, tmp_path_factory):
    folder = write_observation(local, tmp_path_factory.mktemp("local"))
    write_orbit(folder / "hk/ixpe01009901_all_orb_v01.fits", START + np.arange(-600, 9e4, 60.0))
    return folder


def pints_times(times, orbit_file, planets):
    from astropy.time import Time
    from astropy.utils import data, iers
    from pint import models, solar_system_ephemerides, toa
    from pint.observatory.satellite_obs import get_satellite_observatory

    kernel = ixpeobssim_folder() / "instrument/data" / PLANETARY_EPHEMERIDES[planets]
    with iers.conf.set_temp("auto_download", False), data.conf.set_temp("allow_internet", False):
        solar_system_ephemerides.load_kernel(planets.lower(), path=str(kernel))
        get_satellite_observatory("ixpe", str(orbit_file), overwrite=True, apply_gps2utc=False)
        days, rest = np.divmod(times, 86400)
        dates = Time(57754 + days, (rest + 69.184) / 86400, format="mjd", scale="tt")
        arrivals = toa.get_TOAs_array(dates, "ixpe", ephem=planets.lower(), include_bipm=False)
        model = models.get_model(StringIO("PSR p\n" + PAR.format(1)))
        mjd = model.get_barycentric_toas(arrivals).value
    return ((mjd - 57754) * 86400 - np.longdouble("69.184")).astype(float)


@pytest.mark.parametrize("planets", PLANETARY_EPHEMERIDES)
def test_times_are_pints(folder, planets):
    before, (after,) = (
        read_observation(folder).detectors[0],
        barycenter(folder, planets=planets).detectors,
    )
    rows = np.linspace(0, len(before.events) - 1, 30).astype(int)
    times = np.r_[before.events.time[rows], before.good_times.ravel()]
    expected = pints_times(times, next(folder.glob("hk/*orb*")), planets)
    assert np.abs(np.r_[after.events.time[rows], after.good_times.ravel()] - expected).max() < 2e-7


def test_everything_follows_and_is_written(folder, local, tmp_path):
    moved = barycenter(folder)
    written = write_observation(moved, tmp_path / "moved")
    again, shift = read_observation(written), moved.detectors[0].good_times[0, 0] - START
    assert 10 < abs(shift) < 500 and np.abs(again.eclipses - local.eclipses - shift).max() < 0.3
    for name in ("good_times", "live_time_s", "mjd_range"):
        np.testing.assert_allclose(
            *(getattr(own.detectors[0], name) for own in (again, moved)), 1e-13
        )
    for hdu in fits.open(next(written.glob("event_l2/*"))):
        keywords = [hdu.header[name] for name in ("TIMESYS", "TIMEREF", "TREFPOS", "PLEPHEM")]
        assert keywords == ["TDB", "SOLARSYSTEM", "BARYCENTER", "JPL-DE430"]
    assert "JPL-DE430" in str(plugin := IXPELike("moved", written))
    assert (
        plugin.get_number_of_data_points() == IXPELike("local", folder).get_number_of_data_points()
    )
    twice = barycenter(written).detectors[0].events.time
    np.testing.assert_allclose(twice, moved.detectors[0].events.time, 0, 1e-7)


def test_another_position_is_named_and_can_be_corrected(folder, tmp_path):
    (tmp_path / "p.par").write_text(PAR.format(29.6))
    spin, beside = Ephemeris.from_par(tmp_path / "p.par"), barycenter(folder, (RA, DEC + 8 / 3600))
    with pytest.warns(IXPEWarning, match=r"8 arcsec from the ephemeris' position"):
        IXPELike("ixpe", beside, phase=spin)
    mended, direct = (barycenter(own, spin.position).detectors[0] for own in (beside, folder))
    np.testing.assert_allclose(mended.events.time, direct.events.time, 0, 1e-7)
    with pytest.raises(IXPEError, match="cannot be this source"):
        barycenter(folder, (RA, -DEC))


def test_a_par_file_barycentres_and_a_plain_ephemeris_does_not(folder, tmp_path):
    (tmp_path / "p.par").write_text(PAR.format(401))
    spin, plain = Ephemeris.from_par(tmp_path / "p.par"), Ephemeris(401, epoch_mjd=60369)

    def phases(data, phase):
        return IXPELike("ixpe", data, phase=phase).dataset.selected.events.phase

    expected = phases(barycenter(folder), plain)
    assert np.abs((phases(folder, spin) - expected + 0.5) % 1 - 0.5).max() < 1e-4
    cut = {"phase_ranges": (0.1, 0.3), "radius": 100}
    counts = [
        Aperture(*own[:1], phase=own[1], **cut).pcube().counts
        for own in [(folder, spin), (barycenter(folder), plain)]
    ]
    assert counts[0] == counts[1]
    with pytest.warns(IXPEWarning, match="not barycentred"):
        assert np.std((phases(folder, plain) - expected) % 1) > 0.2


def test_a_missing_orbit_is_named_only_if_it_matters(local, folder, tmp_path):
    exact, rough = (barycenter(own).detectors[0].events.time for own in (folder, local))
    assert 0.005 < np.abs(exact - rough).max() < 0.0233
    IXPELike("slow", barycenter(local), phase=Ephemeris(0.21, epoch=START))
    partial = write_observation(local, tmp_path / "partial")
    times = START + np.arange(-600, 9000, 30.0)
    write_orbit(partial / "hk/ixpe01009901_all_orb_v01.fits", np.r_[times, times[::-7]])
    for data, share in ((local, "no orbit file"), (partial, "no orbit for 33%")):
        with pytest.warns(IXPEWarning, match=f"{share}.* up to 0.69 cycles"):
            IXPELike("fast", barycenter(data), phase=Ephemeris(29.6, epoch=START))
    mixed = barycenter(partial).detectors[0].events.time
    np.testing.assert_allclose(mixed, np.where(exact < START + 5e4, exact, rough), 0, 1e-7)
    next(partial.glob("hk/*orb*")).write_text("cut short")
    with pytest.warns(IXPEWarning, match="An orbit file cannot be used"):
        assert read_observation(partial).orbit is None
