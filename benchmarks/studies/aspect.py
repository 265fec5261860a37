"""Is anything natural taken for a failed aspect solution, and how much of a real one is found?

The events are drawn here with NumPy alone: a point source of 0.003 to 30 counts/s on a flat
background that flares, in one or three detector units.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.studies.prior_cuts import (
    ORBIT_S,
    VISIBLE_S,
    bursts,
    dips,
    eclipses,
    in_spells,
    log_uniform,
    pulses,
    steady,
)
from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import DetectorData, Events, Observation
from threeml_ixpe.data.aspect import lost_aspect_times
from threeml_ixpe.data.good_times import in_intervals, intersect_intervals, total_length
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane

MOST_EVENTS = 150_000
PLANE = SkyPlane(0.0, 0.0)


def outbursts(rng, span_s):
    """Short bursts of 3 to 30 times the steady flux."""
    is_on, rise = in_spells(rng, span_s, log_uniform(rng, 5, 100), 0.01), log_uniform(rng, 3, 30)
    return lambda time: np.where(is_on(time), rise, 1)


def transient(rng, span_s):
    """A source that shines once, for a minute to an hour."""
    start, length_s = rng.uniform(0, span_s), log_uniform(rng, 60, 3600)
    return lambda time: (time > start) & (time < start + length_s)


@dataclass(frozen=True)
class Scene:
    """Each light curve is drawn from those listed. Rates are of all DUs together, in counts/s."""

    light_curves: tuple = (steady,)
    neighbour_curves: tuple = ()
    flare_factor: float = 5.0
    drift_arcsec: float = 0.0
    nebula_arcsec: float = 0.0
    rates: tuple = (0.03, 30.0)
    fails: bool = False


VARYING = dips, eclipses, pulses
NATURAL = {
    "dips, some total": Scene((dips,)),
    "total eclipses, and pulses with no flux between": Scene((eclipses, pulses)),
    "bursts": Scene((bursts, outbursts)),
    "flares of up to 100 times the background, and dips": Scene(VARYING, flare_factor=100.0),
    "boom drift of up to 40 arcsec to either side": Scene((steady, *VARYING), drift_arcsec=40.0),
    "a steady neighbour or nebula, and dips": Scene(VARYING, (steady,), nebula_arcsec=60.0),
    "a neighbour that bursts, dips or shines once": Scene((steady,), (bursts, dips, transient)),
    "a source of under 0.03 counts a second": Scene((steady, *VARYING), rates=(0.003, 0.03)),
}
# A neighbour's rare burst that happens to fill a dip looks just like a failure.
AMBIGUOUS = {
    "a neighbour that bursts or dips, and dips": Scene(VARYING, (bursts, outbursts, *VARYING)),
    "a neighbour that shines once, and dips": Scene(VARYING, (transient,)),
}


def failure_shift(time):
    """Arcsec north, as on Cen X-3: a minute at one far spot in each orbit, and a slide of 240 s."""
    in_orbit = time % ORBIT_S
    slide = np.where((in_orbit > 2000) & (in_orbit < 2240), 1.3 * (in_orbit - 2000), 0)
    return np.where(in_orbit < 60, -310.0, slide)


def draw(rng, scene):
    """The observation, and the times of the source's events that were moved by over 35 arcsec."""
    rate, background = log_uniform(rng, *scene.rates), log_uniform(rng, 0.2, 0.6)
    exposure_s = min(log_uniform(rng, 1e4, 3e5), MOST_EVENTS / (rate + background))
    starts = ORBIT_S * np.arange(max(np.ceil(exposure_s / VISIBLE_S), 3))
    gti, span_s = np.c_[starts, starts + VISIBLE_S], starts[-1] + VISIBLE_S

    def arrivals(mean_rate, curve):
        top = max(np.max(curve(rng.uniform(0, span_s, 20_000))), 1)
        count = rng.poisson(mean_rate * top * total_length(gti))
        time = rng.choice(starts, count) + rng.uniform(0, VISIBLE_S, count)
        return time[top * rng.random(count) < curve(time)]

    def point(mean_rate, curves, place, size=0.0):
        time = arrivals(mean_rate, rng.choice(curves)(rng, span_s))
        widths = rng.choice([8, 16, 60, 300], len(time), p=[0.45, 0.38, 0.1, 0.07])
        scatter = np.hypot(widths, size) * (rng.normal(size=(len(time), 2)) @ [1, 1j])
        return time, place + scatter

    def anywhere(nearest, farthest):
        return rng.uniform(nearest, farthest) * np.exp(2j * np.pi * rng.random())

    parts = [point(rate, scene.light_curves, anywhere(0, 33))]
    if scene.neighbour_curves:
        size = rng.choice([0, rng.uniform(0, scene.nebula_arcsec)])
        brightness = rate * log_uniform(rng, 0.1, 3)
        parts.append(point(brightness, scene.neighbour_curves, anywhere(40, 300), size))
    is_flare = in_spells(rng, span_s, log_uniform(rng, 30, 1000), 0.02)
    factor = log_uniform(rng, 1, scene.flare_factor)
    flat = arrivals(background, lambda time: np.where(is_flare(time), factor, 1))
    parts.append((flat, rng.uniform(-340, 340, (len(flat), 2)) @ [1, 1j]))
    time, place = map(np.concatenate, zip(*parts, strict=True))
    place += anywhere(0, scene.drift_arcsec) * np.sin(
        2 * np.pi * time / ORBIT_S + rng.uniform(0, 7)
    )
    is_seen = np.maximum(np.abs(place.real), np.abs(place.imag)) < 340
    place += 1j * scene.fails * failure_shift(time)
    n_units, units = rng.choice([1, 3]), []
    numbers = rng.integers(1, n_units + 1, len(time))
    for number in range(1, n_units + 1):
        rows = np.flatnonzero(is_seen & (numbers == number))
        rows, none = rows[np.argsort(time[rows])], np.zeros(len(rows))
        channel = rng.integers(50, 200, len(rows))
        events = Events(time[rows], channel, place[rows].real, place[rows].imag, none, none, none)
        units.append(DetectorData(number, "", events, gti, total_length(gti), PixelFrame(PLANE)))
    moved = parts[0][0][scene.fails * np.abs(failure_shift(parts[0][0])) > 35]
    return Observation("drawn", PLANE, (0.0, 0.0), (0.0, 0.0), tuple(units)), moved


def trial(rng, scene):
    observation, moved = draw(rng, scene)
    gti, lost = observation.detectors[0].good_times, lost_aspect_times(observation)
    return {
        "dropped": total_length(intersect_intervals(lost, gti)) / total_length(gti),
        "found": in_intervals(moved, lost).mean() if len(moved) else 0.0,
    }


def main():
    options, rows = command_line(__doc__, "aspect", 1000), []
    for name, scene in (NATURAL | AMBIGUOUS).items():
        table = run_trials(name, partial(trial, scene=scene), options.trials, options.output)
        cut = int((table["dropped"] > 0).sum())
        largest = f"{table['dropped'].max():.1%}"
        rows.append({"events": name, "trials": options.trials, "cut": cut, "at most": largest})
    print(markdown(rows))
    rows = []
    for rate in (0.03, 0.1, 0.3, 1.0, 10.0):
        scene = replace(Scene(fails=True), rates=(rate, rate))
        table = run_trials(f"{rate}", partial(trial, scene=scene), 50, options.output)
        means = {name: f"{table[name].mean():.1%}" for name in ("found", "dropped")}
        rows.append({"counts/s": f"{rate:g}", **means})
    print(markdown(rows))


if __name__ == "__main__":
    main()
