"""Columns and WCS in the forms that real files have."""

import logging
import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from plugin_tests.io.builders import (
    DEC,
    GTIS,
    RA,
    T0,
    assert_same_events,
    column_wcs,
    event_columns,
    rows,
    write_events,
)
from threeml_ixpe import IXPEError, IXPEWarning, read_observation


def test_the_clean_file(clean):
    columns, events = event_columns(), clean.events
    np.testing.assert_array_equal(events.time, columns["TIME"])
    np.testing.assert_array_equal(events.channel, columns["PI"])
    np.testing.assert_array_equal(events.w_mom, columns["W_MOM"])
    np.testing.assert_allclose([events.q, events.u], [columns["Q"] / 2, columns["U"] / 2], 1e-7)
    np.testing.assert_array_equal(clean.good_times, GTIS)
    assert sum(column.itemsize for column in events.columns().values()) == 34
    assert all(column.dtype.isnative for column in events.columns().values())
    assert clean.live_time_s == 1900
    assert clean.mjd_range == pytest.approx((60068.815616, 60068.850338), abs=1e-6)
    assert not (clean.barycentred or clean.from_xpobssim or clean.response_name)
    assert "TTYPE1" not in clean.header and clean.header["OBS_ID"] == "01002601"


@pytest.mark.parametrize(
    "change",
    [
        lambda c: dict(reversed(c.items())),
        lambda c: {name.lower(): values for name, values in c.items()},
        lambda c: {"NOTE": np.full(400, b"abc"), "TRACK": np.ones((400, 3))} | c,
        lambda c: c | {"PI": c["PI"].astype("i2")},
        lambda c: c | {"PI": c["PI"].astype("f4")},
        lambda c: c | {"PI": c["PI"] + np.resize([-1e-4, 0.3], 400)},
        lambda c: c | {"X": c["X"].astype("f8"), "Q": c["Q"].astype("f4")},
        lambda c: c | {"BG_CHAR": np.zeros(400, "f4")},
        lambda c: c | {"BG_PROB": np.full(400, np.nan)},
        lambda c: c | {"STATUS": np.ones((400, 16), bool)},
    ],
)
def test_column_layouts(load, clean, change):
    assert_same_events(load(change(event_columns())).events, clean.events)


def test_unsorted_times_keep_their_rows(load, clean):
    order = np.random.default_rng(1).permutation(400)
    unit = load(rows(event_columns(), order))
    assert_same_events(unit.events, clean.events.take(order), skip=["row"])


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        *[(name, np.nan, "NaN") for name in ("TIME", "X", "Y", "Q", "U")],
        ("X", np.inf, "NaN"),
        ("Q", 1e200, "further than 1"),
        ("U", -3.1, "further than 1"),
        ("PI", -1, "PI outside"),
        ("PI", 375, "PI outside"),
        ("PI", 65536 + 100, "PI outside"),
        ("TIME", T0 + 1500, "outside the good time"),
    ],
)
def test_bad_rows_are_dropped_and_counted(load, clean, caplog, name, value, cause):
    columns, bad = event_columns(), [0, 17, 399]
    columns[name][bad] = value
    with caplog.at_level(logging.INFO, "threeml_ixpe"):
        events = load(columns).events
    assert_same_events(events, clean.events.take(np.delete(np.arange(400), bad)))
    assert any("dropped 3 of 400" in line and cause in line for line in caplog.messages)


def test_many_bad_rows_warn_once_and_most_are_refused(tmp_path, load):
    columns = event_columns()
    columns["PI"][:], columns["Y"][:] = 100, 300
    columns["X"] = np.clip(columns["X"], 200, 400)
    columns["X"][:20] = np.nan
    files = [write_events(tmp_path / f"{unit}.fits", columns, unit=unit) for unit in (1, 2)]
    with pytest.warns(IXPEWarning, match=r"too low.*1\.fits \(5\.0%\).*2\.fits") as caught:
        read_observation(files)
    assert len(caught) == 1
    columns = event_columns()
    amplitude = np.hypot(columns["Q"], columns["U"])
    with pytest.raises(IXPEError, match=r"(\d+) of \1 rows.*2 cos 2psi"):
        load(columns | {"Q": columns["Q"] / amplitude, "U": columns["U"] / amplitude})


@pytest.mark.filterwarnings("error")
def test_a_file_is_judged_by_its_rows_in_the_band_and_the_inner_field(load):
    columns = event_columns(4000)
    radius = 2.6 * np.hypot(columns["X"] - 300, columns["Y"] - 300)
    matters = (columns["PI"] >= 50) & (columns["PI"] < 200) & (radius < 310)
    # As in real files, where the spurious modulation is large at low energy and at the edge.
    wild = np.where(matters, 1, np.resize([1, 9.5, 0.2], 4000))

    def scaled(factor):
        return columns | {name: factor * columns[name] for name in "QU"}

    assert len(load(scaled(wild)).events) == np.sum(wild == 1)
    with pytest.raises(IXPEError, match=r"rows in 2-8 keV and the inner field.*2 cos 2psi"):
        load(scaled(wild * 0.7 * columns["W_MOM"]))
    with pytest.warns(IXPEWarning, match="further than 1"):
        load(scaled(wild * np.sqrt(columns["W_MOM"])))


@pytest.mark.parametrize("name", ["TIME", "PI", "X", "Y", "Q", "U"])
def test_a_missing_column_is_named(load, name):
    with pytest.raises(IXPEError, match=rf"events\.fits has no column {name} "):
        load({key: values for key, values in event_columns().items() if key != name})


def test_extra_columns(tmp_path):
    added = {"Phase": np.linspace(0, 1, 400), "ORBIT": np.arange(400), "NUM_PIX": np.ones(400)}
    columns = event_columns() | added
    columns["Q"][5] = np.nan
    path = write_events(tmp_path / "events.fits", columns)
    observation = read_observation(path, columns=["orbit"], optional_columns=["trg_id", "none"])
    extra = observation.detectors[0].events.extra
    assert extra.keys() == {"PHASE", "ORBIT", "NUM_PIX", "TRG_ID"}
    np.testing.assert_array_equal(extra["ORBIT"], observation.detectors[0].events.row)
    with pytest.raises(IXPEError, match=r"events\.fits has no column NONE"):
        read_observation(path, columns="none")


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 300), (0.02, 300.0)])
def test_a_null_is_found_before_scaling(load, scale, zero):
    columns = event_columns()
    columns["X"] = np.arange(400, dtype="i2")
    events = load(columns, TNULL7=7, TSCAL7=scale, TZERO7=zero).events
    np.testing.assert_array_equal(events.row, np.delete(np.arange(400), 7))


def test_particle_character_and_flag(load):
    character = np.linspace(0, 1, 400, dtype="f4")
    character[3] = np.nan
    for added in ({"BG_CHAR": character}, {"BG_CHAR": np.zeros(400), "BG_PROB": character}):
        events = load(event_columns() | added).events
        np.testing.assert_array_equal(events.particle_character, character)
    with pytest.raises(IXPEError, match="probability"):
        load(event_columns() | {"BG_CHAR": 100 * character})
    columns, flagged = event_columns(), np.arange(400) % 3 == 0
    columns["STATUS"][:, [6, 8]], columns["STATUS"][:, 7] = True, flagged
    np.testing.assert_array_equal(load(columns, XPFLGBGD=True).events.particle_flag, flagged)
    assert load(columns, XPFLGBGD=False).events.particle_flag is None


def test_neural_net_files(load, clean):
    columns = {"W_NN": np.full(400, 0.4, "f4")} | event_columns()
    columns["W_NN"][:4] = 0, 1, np.nan, -0.1
    with pytest.warns(IXPEWarning, match="neural-net"):
        assert load(columns).live_time_s == 1900
    unit = load(columns, gtis=GTIS[:1], exposure=1.5 * units.ks)
    np.testing.assert_array_equal(unit.events.east, clean.events.east[4:])
    np.testing.assert_array_equal(unit.events.modulation, np.float32(0.4))
    np.testing.assert_allclose(unit.good_times, GTIS, rtol=0, atol=40)
    assert unit.live_time_s == 1500


@pytest.mark.parametrize(
    "second",
    [
        column_wcs(),
        column_wcs(crpix=(301.3, 297.2)),
        column_wcs(RA + 0.05, DEC - 0.02, (300.5, 300.5)),
        column_wcs(359.999, 12),
        column_wcs(-0.001, 12),
        column_wcs(40, 89.97),
    ],
)
def test_positions_agree_with_astropy(tmp_path, second):
    ra, dec = second.wcs.crval
    frames = {1: column_wcs((ra + 0.004) % 360, dec + 0.01), 2: second}
    files = [write_events(tmp_path / f"{n}.fits", unit=n, wcs=wcs) for n, wcs in frames.items()]
    observation = read_observation(files)
    for unit in observation.detectors:
        columns = event_columns(seed=unit.number - 1)
        expected = frames[unit.number].pixel_to_world(columns["X"] - 1.0, columns["Y"] - 1.0)
        found = SkyCoord(*observation.plane.to_sky(unit.events.east, unit.events.north), unit="deg")
        assert found.separation(expected).arcsec.max() < 1e-3


@pytest.mark.parametrize(
    "cards",
    [
        {"TCUNI7": "pixels", "TCUNI8": "pixels"},
        {"TCUNI7": None, "TCRPX7": "299"},
        {"OBS_ID": 1002601},
        {"OBS_ID": " 1002601"},
        {"RA_OBJ": 0.0, "DEC_OBJ": 0.0},
    ],
)
def test_header_spellings(tmp_path, clean, cards):
    observation = read_observation(write_events(tmp_path / "events.fits", **cards))
    assert observation.obs_id == "01002601"
    assert observation.target_deg == observation.pointing_deg == (RA, DEC)
    assert_same_events(observation.detectors[0].events, clean.events)


def test_target_and_pointing(tmp_path):
    cards = {"RA_OBJ": 186.6, "DEC_OBJ": -62.7, "RA_PNT": 186.7, "DEC_PNT": -62.8}
    observation = read_observation(write_events(tmp_path / "events.fits", **cards))
    assert (*observation.target_deg, *observation.pointing_deg) == tuple(cards.values())


@pytest.mark.parametrize(
    "cards",
    [{"TCRVL7": None}, {"TCTYP7": "GLON-TAN"}, {"TCDLT8": 2.6}, {"TCROT8": 9}, {"TCUNI7": "rad"}],
)
def test_an_unusable_wcs_is_refused(load, cards):
    with pytest.raises(IXPEError, match=f"WCS.*{next(iter(cards))}"):
        load(**cards)


def test_a_file_with_no_events(load):
    assert len(load(event_columns(0)).events) == 0
    with pytest.raises(IXPEError, match="too few events"):
        load(event_columns(0), gtis=None)


def test_a_large_file_is_read_in_chunks(tmp_path):
    columns = event_columns(600_000)
    columns["X"][::1000], columns["TIME"][1::1000] = np.nan, 0.0
    path = write_events(tmp_path / "events.fits", columns)
    tracemalloc.start()
    events = read_observation(path).detectors[0].events
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * 600_000
    np.testing.assert_array_equal(events.row, np.flatnonzero(np.arange(600_000) % 1000 > 1))
    np.testing.assert_array_equal(events.time, columns["TIME"][events.row])
    np.testing.assert_array_equal(events.channel, columns["PI"][events.row])


def test_leakagelib_examples_load_whole(reference_data):
    with pytest.warns(IXPEWarning, match="arbitrary") as caught:
        unit = read_observation(reference_data / "leakagelib-examples/ps").detectors[0]
    assert (len(caught), len(unit.events), unit.position_angle_rad) == (1, 22176, 0.0)
    assert unit.mjd_range is unit.events.particle_character is unit.events.particle_flag is None
