"""GTIs and live time, from headers as other tools leave them."""

import numpy as np
import pytest

from plugin_tests.io.builders import (
    GTIS,
    T0,
    event_columns,
    rows,
    table,
    xpselect_history,
)
from threeml_ixpe import IXPEError, IXPEWarning


def test_untidy_gtis_and_other_time_origins(load, clean):
    untidy = [GTIS[1], (T0, T0 + 700), (T0 + 300, T0 + 1000), (T0 + 1500, T0 + 1500), GTIS[1]]
    columns = event_columns()
    early = {"columns": columns | {"TIME": columns["TIME"] - 86400}, "gtis": np.add(GTIS, -86400)}
    start, stop = np.transpose(GTIS)
    for options in (
        {"gtis": untidy},
        {"gtis": None, "more": [table("STDGTI", {"Start": start, "Stop": stop})]},
        early | {"TIMEZERO": 86400.0},
        early | {"MJDREFI": 57755},
    ):
        unit = load(**options)
        np.testing.assert_allclose(unit.good_times, GTIS, rtol=0, atol=1e-6)
        np.testing.assert_allclose(unit.events.time, clean.events.time, rtol=0, atol=1e-6)
        assert unit.live_time_s == 1900
    with pytest.raises(IXPEError, match="stops before it starts"):
        load(gtis=[GTIS[0][::-1]])


def test_barycentred_times(load):
    columns, cards = event_columns(), {"TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM"}
    columns["TIME"] = T0 + 300 + (columns["TIME"] - T0) * 1.0001
    unit = load(columns, gtis=T0 + 300 + np.subtract(GTIS, T0) * 1.0001, **cards)
    assert (unit.barycentred, len(unit.events), unit.live_time_s) == (True, 400, 1900)
    with pytest.warns(IXPEWarning, match="barycentre both"):
        load(columns, **cards)
    with pytest.raises(IXPEError, match="400 of 400 rows have a time outside"):
        load(gtis=[(0, 2000)])


def test_missing_gtis_live_time_and_date(load, clean):
    unit = load(gtis=None)
    np.testing.assert_array_equal(unit.good_times, [clean.events.time[[0, -1]]])
    assert unit.live_time_s == 1900
    with pytest.warns(IXPEWarning, match="longer than the span"):
        load(rows(event_columns(), slice(100)), gtis=None)
    with pytest.warns(IXPEWarning, match="arbitrary"):
        assert load(LIVETIME=None).live_time_s == 2000
    assert load(LIVETIME=-1, exposure=70).live_time_s == 70
    assert load(MJDREFI=None).mjd_range is None
    assert load(MJDREFI=None, **{"DATE-OBS": "2023-02-25T12:00:00"}).mjd_range == (60000.5, 60000.5)


def _first_orbit():
    columns = event_columns()
    return rows(columns, columns["TIME"] < T0 + 1000)


@pytest.mark.parametrize(
    "options",
    [
        {"gtis": GTIS[:1]},
        {"gtis": GTIS[:1], "ONTIME": 1000.0, "DEADC": 0.95},
        {"history": [xpselect_history(tmax=T0 + 1500)]},
        {"history": [xpselect_history(tmin=np.float64(T0 + 1200), tinvert=True)]},
    ],
)
def test_a_stale_live_time_is_mended_and_said(load, options):
    with pytest.warns(IXPEWarning, match="LIVETIME does not match"):
        unit = load(_first_orbit(), **options)
    np.testing.assert_array_equal(unit.good_times, GTIS[:1])
    assert unit.live_time_s == pytest.approx(950)
    assert load(_first_orbit(), exposure=940, **options).live_time_s == 940


def test_a_live_time_that_was_updated_is_kept(load):
    cut = {"gtis": GTIS[:1], "LIVETIME": 950.0}
    assert load(_first_orbit(), **cut, ONTIME=1000.0).live_time_s == 950
    assert load(_first_orbit(), **cut, DEADC=0.95).live_time_s == 950
    # xpselect counts the 500 s of gap as on time, and takes 50 s of dead time from that.
    history = [xpselect_history(tmax=T0 + 1500, ltimeupdate=True, ltimealg="LTSCALE")]
    unit = load(_first_orbit(), history=history, TSTOP=T0 + 1500, ONTIME=1500.0, LIVETIME=1450.0)
    assert unit.live_time_s == 950


@pytest.mark.parametrize(("stated_s", "live_s"), [(1056.0, 1056.0), (1800.0, 1080.0)])
def test_deadc_tells_a_mended_live_time_from_a_stale_one(load, stated_s, live_s):
    # 60% of the time is kept. Its own live fraction is 0.88, and the whole file's 0.9.
    gtis = [GTIS[0], (T0 + 2000, T0 + 2200)]
    with pytest.warns(IXPEWarning, match="LIVETIME does not match"):
        unit = load(_first_orbit(), gtis=gtis, LIVETIME=stated_s, DEADC=0.9)
    assert unit.live_time_s == pytest.approx(live_s)
