"""Written files are valid FITS, and read back as they were."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.io.builders import DEC, RA, assert_same_events, write_events
from threeml_ixpe import IXPEError, IXPEWarning, Observation, read_observation, write_observation
from threeml_ixpe.data.events import ExposureMap
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane


def observation_of(*units, obs_id="01002601"):
    return Observation(obs_id, SkyPlane(RA, DEC), (RA + 0.01, DEC), (RA, DEC - 0.01), units)


def test_everything_comes_back(tmp_path, clean):
    rng, n = np.random.default_rng(0), 70_001
    events = replace(
        clean.events.take(rng.integers(400, size=n)),
        row=np.arange(n, dtype="u4"),
        modulation=rng.uniform(0.1, 0.9, n).astype("f4"),
        particle_character=rng.random(n, "f4"),
        particle_flag=rng.random(n) < 0.3,
        extra={"PHASE": rng.random(n), "GOOD": rng.random(n) < 0.5, "TAG": np.full(n, b"ab")},
    )
    frame = PixelFrame(SkyPlane(RA + 0.03, DEC + 0.01), (300.5, 300.5))
    full = replace(
        clean,
        number=3,
        events=events,
        frame=frame,
        position_angle_rad=1.25,
        exposure_map=ExposureMap(np.linspace(0, 1, 35).reshape(5, 7), frame),
        response_name="ixpe:obssim20240101:v13",
        from_xpobssim=True,
        header={"OBJECT": "GX 301-2", "TIMEZERO": 5.0, "NAXIS2": 3, "HISTORY": "one\ntwo"},
    )
    bare = replace(clean, events=replace(clean.events, w_mom=None), mjd_range=None, live_time_s=1e5)
    original = observation_of(replace(bare, barycentred=True), replace(full, barycentred=True))
    folder = write_observation(original, tmp_path / "out")
    back = read_observation(folder, optional_columns=["good", "tag"])

    for name in ("obs_id", "plane", "target_deg", "pointing_deg"):
        assert getattr(back, name) == getattr(original, name)
    for found, unit in zip(back.detectors, original.detectors, strict=True):
        assert_same_events(found.events, unit.events, skip=["east", "north"])
        np.testing.assert_allclose(found.events.east, unit.events.east, atol=2e-4)
        np.testing.assert_allclose(found.events.north, unit.events.north, atol=2e-4)
        np.testing.assert_equal(dict(found.events.extra), dict(unit.events.extra))
        np.testing.assert_array_equal(found.good_times, unit.good_times)
        for name in ("number", "live_time_s", "frame", "mjd_range", "position_angle_rad"):
            assert getattr(found, name) == getattr(unit, name)
        for name in ("barycentred", "from_xpobssim", "response_name"):
            assert getattr(found, name) == getattr(unit, name)
    np.testing.assert_allclose(found.exposure_map.relative, full.exposure_map.relative, 1e-6)
    assert (found.header["OBJECT"], found.header["HISTORY"]) == ("GX 301-2", "one\ntwo")

    files = sorted(folder.glob("*/*"))
    assert [path.parent.name for path in files] == ["auxil", "event_l2", "event_l2", "hk"]
    for path in files:
        with fits.open(path) as hdus:
            hdus.verify("exception")
            assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
            assert hdus[0].header["TIXPEFMT"] == 1
    assert fits.getdata(files[0]).max() == 2000
    np.testing.assert_array_equal(fits.getdata(files[2])["STATUS"][:, 7], events.particle_flag)
    np.testing.assert_array_equal(fits.getdata(files[2])["Q"], 2 * events.q)


def test_a_date_apart_from_the_times_and_a_guessed_live_time_survive(tmp_path, clean):
    dated = observation_of(replace(clean, mjd_range=(61000.25, 61001.5)))
    back = read_observation(write_observation(dated, tmp_path / "dated"))
    assert back.detectors[0].mjd_range == (61000.25, 61001.5)
    with pytest.warns(IXPEWarning, match="arbitrary"):
        guessed = read_observation(write_events(tmp_path / "a.fits", LIVETIME=None))
    with pytest.warns(IXPEWarning, match="arbitrary"):
        read_observation(write_observation(guessed, tmp_path / "guessed"))
    given_one = read_observation(guessed, exposure=9)
    back = read_observation(write_observation(given_one, tmp_path / "given"))
    assert back.detectors[0].live_time_s == 9


def test_nothing_is_replaced_unasked_or_left_half_written(tmp_path, clean):
    two = observation_of(clean, replace(clean, number=2), obs_id="../é 1")
    folder = write_observation(two, tmp_path / "out")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.fits")}
    assert {path.parent for path in before} == {folder / "event_l2"}
    with pytest.raises(IXPEError, match="already exists"):
        write_observation(two, folder)
    with pytest.raises(IXPEError, match=r"det2.*would not be replaced"):
        write_observation(replace(two, detectors=(clean,)), folder, overwrite=True)
    bad = replace(clean, number=2, events=replace(clean.events, extra={"Z": np.ones(400, complex)}))
    changed = replace(clean, live_time_s=5.0)
    with pytest.raises(IXPEError, match="Column Z"):
        write_observation(replace(two, detectors=(changed, bad)), folder, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.fits")} == before
    write_observation(replace(two, detectors=(changed, two.detectors[1])), folder, overwrite=True)
    assert read_observation(folder).detectors[0].live_time_s == 5
