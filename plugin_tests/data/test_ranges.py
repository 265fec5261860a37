"""Time ranges in the forms that people have them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.builders import point_model
from plugin_tests.io.builders import DEC, RA, T0, event_columns, table, write_events
from threeml_ixpe import IXPEError, IXPELike, IXPEWarning, read_observation, simulate_observation
from threeml_ixpe.data.ranges import as_phase_ranges, as_time_ranges
from threeml_ixpe.data.solar_system import barycentric_delay_s

PAIRS = T0 + np.array([[100.0, 400], [600, 900], [2100, 2500]])
STARTS, STOPS = PAIRS.T
# Mission time starts at 2017-01-01 UTC, and no leap second has come since.
DATES = Time("2017-01-01T00:00:00", scale="utc") + PAIRS * units.s
MJDS = DATES.tt.mjd


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    return read_observation(write_events(tmp_path_factory.mktemp("ranges") / "events.fits"))


@pytest.mark.parametrize(
    "ranges",
    [
        (STARTS, STOPS),
        [STARTS.tolist(), STOPS.tolist()],
        (STARTS * units.s, (STOPS * units.s).to(units.ks)),
        Table({"Start": STARTS, "Stop": STOPS}),
        Table({"START": STARTS - T0, "STOP": STOPS - T0}, meta={"TIMEZERO": T0}),
        QTable({"tstart": DATES[:, 0], "tstop": DATES[:, 1]}),
        Table({"START": MJDS[:, 0], "STOP": MJDS[:, 1]}, units={"START": "d", "STOP": "d"}),
        table("GTI", {"START": STARTS, "STOP": STOPS}),
        table("GTI", {"START": STARTS, "STOP": STOPS}).data,
        pd.DataFrame({"stop": STOPS, "start": STARTS}),
        {"START": STARTS, "STOP": STOPS},
        DATES,
        (DATES[:, 0], DATES[:, 1]),
        [(start, stop) for start, stop in DATES],
        DATES.datetime64,
        pd.DataFrame({"start": DATES.datetime64[:, 0], "stop": DATES.datetime64[:, 1]}),
        [tuple(MJDS[0]), *PAIRS[1:]],
        MJDS,
        MJDS * units.day,
    ],
    ids=lambda ranges: type(ranges).__name__,
)
def test_every_form_gives_the_same_seconds(observation, ranges):
    np.testing.assert_allclose(as_time_ranges(ranges, observation), PAIRS, rtol=0, atol=1e-5)


def test_files(observation, tmp_path):
    table("STDGTI", {"START": STARTS, "STOP": STOPS}).writeto(tmp_path / "a.gti")
    Table({"START": STARTS, "STOP": STOPS}).write(tmp_path / "unnamed.fits")
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "a.gti").read_bytes()))
    np.savetxt(tmp_path / "plain.txt", PAIRS, header="good times")
    Table({"start": MJDS[:, 0], "stop": MJDS[:, 1]}).write(tmp_path / "dates.csv")
    for path in list(tmp_path.iterdir()):
        np.testing.assert_allclose(as_time_ranges(path, observation), PAIRS, rtol=0, atol=1e-5)
    (tmp_path / "three.txt").write_text("1 2\n3 4 5\n")
    (tmp_path / "sheet.csv").write_text("1,2\n#N/A,4\n")
    fits.PrimaryHDU().writeto(tmp_path / "image.fits")
    for name, cause in {
        "three.txt": "line 2",
        "sheet.csv": "line 2",
        "image.fits": "START and STOP",
        "no": "No such",
    }.items():
        with pytest.raises(IXPEError, match=f"{name}.*{cause}"):
            as_time_ranges(str(tmp_path / name), observation)


def test_an_open_end_beside_a_date(observation):
    assert as_time_ranges((MJDS[1, 0], np.inf), observation)[0, 0] == pytest.approx(
        STARTS[1], abs=1e-3
    )
    with pytest.warns(IXPEWarning, match="looks like MJDs"):
        as_time_ranges(MJDS, what="good_times")


def test_seconds_that_look_like_dates_stay_seconds():
    observation = simulate_observation(
        point_model(norm=1e-3), good_times=(0, 1e5), detectors=1, rng=1
    )
    assert as_time_ranges((59000, 61000), observation).tolist() == [[59000, 61000]]


@given(st.lists(st.integers(0, 10**6), min_size=4, max_size=4, unique=True), st.booleans())
def test_two_starts_and_two_stops_are_never_read_as_pairs_in_silence(edges, is_reversed):
    pairs = np.sort(edges).reshape(2, 2).astype(float)
    given_pairs = pairs[::-1] if is_reversed else pairs
    np.testing.assert_array_equal(as_time_ranges(given_pairs), pairs)
    with pytest.warns(IXPEWarning, match="two starts and two stops"):
        np.testing.assert_array_equal(as_time_ranges(tuple(pairs)), pairs)
    with pytest.warns(IXPEWarning, match="two starts and two stops"):
        np.testing.assert_array_equal(as_time_ranges(tuple(given_pairs.T)), pairs)


@given(st.lists(st.integers(0, 10**6), min_size=4, max_size=4, unique=True))
@pytest.mark.filterwarnings("ignore:.*two starts and two stops")
def test_a_list_of_two_arrays_holds_two_pairs(edges):
    pairs = np.sort(np.reshape(edges, (2, 2))).astype(float)
    first, second = pairs[np.argsort(pairs[:, 0])]
    union = [first, second] if first[1] < second[0] else [[pairs.min(), pairs.max()]]
    np.testing.assert_array_equal(as_time_ranges(list(pairs)), union)


def test_pairs_that_overlap_keep_their_meaning_with_a_warning():
    with pytest.warns(IXPEWarning, match="read as 0 to 3 and 2 to 5"):
        assert as_time_ranges([(0, 3), (2, 5)]).tolist() == [[0, 5]]
    with pytest.warns(IXPEWarning, match="phase_ranges could be"):
        ranges = as_phase_ranges((np.array([0.1, 0.6]), np.array([0.3, 0.8])))
    assert ranges.tolist() == [[0.1, 0.3], [0.6, 0.8]]
    with pytest.warns(IXPEWarning, match="read as 0.4 to 0.6 and 0.9 to 0.1"):
        as_phase_ranges((np.array([0.4, 0.9]), np.array([0.6, 0.1])))
    assert as_phase_ranges([(0.9, 0.1), (0.4, 0.5)]).tolist() == [[0, 0.1], [0.4, 0.5], [0.9, 1]]


def test_a_gti_on_the_other_clock_is_moved(tmp_path):
    path = write_events(tmp_path / "bary.fits", event_columns(), TIMESYS="TDB")
    local = Table({"START": STARTS, "STOP": STOPS}, meta={"TIMESYS": "TT", "TIMEREF": "LOCAL"})
    with pytest.warns(IXPEWarning, match="not barycentred.*moved by"):
        moved = as_time_ranges(local, read_observation(path))
    np.testing.assert_allclose(moved - PAIRS, barycentric_delay_s(PAIRS, (RA, DEC)), atol=1e-3)
    assert np.abs(moved - PAIRS).min() > 10


def test_the_plugin_and_its_subsets_take_them():
    data = simulate_observation(
        point_model(norm=0.1), good_times=(T0, T0 + 3000), detectors=1, rng=1
    )
    for plugin in (
        IXPELike("a", data, time_ranges=DATES),
        IXPELike("b", data).subset("c", time_ranges=MJDS),
    ):
        assert plugin.dataset.live_times_s == pytest.approx([1000])
