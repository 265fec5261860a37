import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.prepare.particles.synthetic import barycentred
from threeml_ixpe.prepare.particles.pairing import AMBIGUOUS, MISSING, match_events, match_times


def triggers(rng, n, rate_hz, restart_every):
    gaps = rng.exponential(1 / rate_hz, n) * (rng.random(n) > 0.02)
    gaps[rng.random(n) < 0.002] += 2000  # the Earth hides the source
    return np.arange(n) % restart_every, (1.8e8 + np.cumsum(gaps)).round(6)


@given(
    seed=st.integers(0, 2**32),
    rate_hz=st.sampled_from([0.02, 1, 200]),
    restart_every=st.sampled_from([700, 1500, 10**6]),
    shifted=st.booleans(),
    lost=st.sampled_from([slice(0), slice(700, 1400), slice(0, None, 7), slice(2000, None)]),
)
def test_every_event_finds_its_own_track_or_none(seed, rate_hz, restart_every, shifted, lost):
    rng = np.random.default_rng(seed)
    ids, times = triggers(rng, 3000, rate_hz, restart_every)
    events = rng.permutation(3000)[:2000]
    tracks = rng.permutation(np.delete(np.arange(3000), lost))
    event_times = barycentred(times[events]) if shifted else times[events]
    found = match_events(ids[events], event_times, ids[tracks], times[tracks], shifted=shifted)
    has_track = np.isin(events, tracks)
    assert np.array_equal(found >= 0, has_track)
    assert np.array_equal(tracks[found[has_track]], events[has_track])


@pytest.mark.parametrize("rate_hz", [1, 200])
@pytest.mark.parametrize("shifted", [False, True])
def test_other_events_with_the_same_ids_never_match(rate_hz, shifted):
    rng = np.random.default_rng(3)
    ids, times = triggers(rng, 50_000, rate_hz, 10**6)
    others = times[0] + 0.5 + np.cumsum(rng.exponential(1 / rate_hz, len(ids)))
    assert (match_events(ids, times, ids, others, shifted=shifted) < 0).all()


def test_a_shift_that_the_header_does_not_declare_is_found():
    ids, times = triggers(np.random.default_rng(4), 100, 1, 1000)
    assert np.array_equal(match_events(ids, barycentred(times), ids, times, shifted=False), ids)


def test_shifts_that_contradict_each_other_are_not_believed():
    ids, times = np.arange(100), 1.8e8 + np.arange(100.0)
    found = match_events(ids, times + np.where(ids < 50, 100, 300), ids, times, shifted=True)
    assert (found == AMBIGUOUS).all()


def test_after_a_gap_a_lost_segment_does_not_borrow_tracks():
    ids = np.concatenate([np.arange(53), [50, 51, 52]])
    times = 1.8e8 + np.cumsum(np.random.default_rng(6).exponential(0.1, 56))
    times[50:] += 5000
    found = match_events(ids, barycentred(times), ids[:53], times[:53], shifted=True)
    assert np.array_equal(found[:40], np.arange(40))
    assert (found[53:] == AMBIGUOUS).all()


def test_two_segments_that_fit_equally_well_are_ambiguous():
    ids, times = triggers(np.random.default_rng(5), 100, 10, 1000)
    twice = np.tile(ids, 2), np.concatenate([times, times + 60])
    assert (match_events(ids, barycentred(times), *twice, shifted=True) == AMBIGUOUS).all()


def test_repeated_rows_and_undefined_times():
    ids, times = np.array([1, 2, 3]), np.array([5.0, 6.0, np.nan])
    rows = [0, 1, 1, 2]
    found = match_events(ids, times, ids[rows], times[rows], shifted=False)
    assert found.tolist() == [0, AMBIGUOUS, MISSING]


def test_times_alone_must_be_unique_on_both_sides():
    found = match_times(np.array([3, 1, 2, 2, 4, np.nan]), np.array([1, 1, 2, 3, np.nan]))
    assert found.tolist() == [3, AMBIGUOUS, AMBIGUOUS, AMBIGUOUS, MISSING, MISSING]
