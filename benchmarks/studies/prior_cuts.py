"""How often are natural light curves taken for cuts, and how often is a cut in time found?

The events are drawn here with NumPy alone: a point source of 0.01 to 30 counts/s on a flat
background that varies with the orbit and flares, in one or three detector units.
"""

import warnings
from functools import partial

import numpy as np

from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import DetectorData, Events, IXPEWarning
from threeml_ixpe.errors import DeferredWarnings
from threeml_ixpe.io.prior_cuts.time_checks import check_times
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane

ORBIT_S, VISIBLE_S = 5790.0, 3400.0
MOST_EVENTS = 60_000


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def in_spells(rng, span_s, length_s, share):
    """A function of time that is true in random spells, which cover about `share` of it."""
    count = int(2 * span_s * share / length_s) + 8
    steps = np.c_[rng.exponential((1 / share - 1), count), rng.uniform(0.5, 1.5, count)]
    edges = np.cumsum(steps * length_s)
    return lambda time: np.searchsorted(edges, time) % 2 == 1


def in_phases(rng, period_s, share):
    start = rng.random()
    return lambda time: (time / period_s + start) % 1 < share


def dips(rng, span_s):
    is_low = in_spells(rng, span_s, log_uniform(rng, 1, 500), rng.uniform(0.02, 0.5))
    depth = rng.choice([0, 0.01, 0.1, 0.3])
    return lambda time: np.where(is_low(time), depth, 1)


def eclipses(rng, span_s):
    is_hidden = in_phases(rng, log_uniform(rng, 600, 50_000), rng.uniform(0.02, 0.4))
    return lambda time: ~is_hidden(time)


def bursts(rng, span_s):
    is_on = in_spells(rng, span_s, log_uniform(rng, 1, 100), log_uniform(rng, 0.003, 0.2))
    quiet = rng.choice([0, 0.01, 0.1])
    return lambda time: np.where(is_on(time), 1, quiet)


def pulses(rng, span_s):
    is_off = in_phases(rng, log_uniform(rng, 0.03, 500), rng.uniform(0.1, 0.9))
    return lambda time: ~is_off(time)


def steady(rng, span_s):
    return np.ones_like


LIGHT_CURVES = {
    "steady": steady,
    "dips, some total": dips,
    "total eclipses": eclipses,
    "bursts": bursts,
    "pulses with no flux between": pulses,
}
# Each gives the times that are removed, 13 to 65% of all.
CUTS = {
    "one interval": lambda rng, span, share: lambda t: np.abs(t / span - 0.35) < share / 2,
    "part of each orbit": lambda rng, _, share: lambda t: t % ORBIT_S < share * VISIBLE_S,
    "flares of 100-1000 s": lambda rng, span, share: in_spells(
        rng, span, log_uniform(rng, 100, 1000), share
    ),
    "flares of 10-100 s": lambda rng, span, share: in_spells(
        rng, span, log_uniform(rng, 10, 100), share
    ),
    "flares of 1-10 s": lambda rng, span, share: in_spells(
        rng, span, log_uniform(rng, 1, 10), share
    ),
    "phases of a period of 0.1-1000 s": lambda rng, _, share: in_phases(
        rng, log_uniform(rng, 0.1, 1000), share
    ),
}


def draw_units(rng, light_curve=steady, cut=None):
    # A real detector has 0.55 counts/s; about 0.09 are left after cuts on particles and energy.
    peak, background = log_uniform(rng, 0.01, 30), log_uniform(rng, 0.08, 0.6)
    exposure_s = min(log_uniform(rng, 1e4, 3e5), max(MOST_EVENTS / (peak + background), 5000))
    starts = ORBIT_S * np.arange(np.ceil(exposure_s / VISIBLE_S))
    gti, good_s = np.c_[starts, starts + VISIBLE_S], len(starts) * VISIBLE_S
    shape, flares = light_curve(rng, gti[-1, 1]), in_spells(rng, gti[-1, 1], 500, 0.03)
    is_removed = None if cut is None else cut(rng, gti[-1, 1], rng.uniform(0.13, 0.65))

    def swing(time):
        return (1 + 0.3 * np.sin(2 * np.pi * time / ORBIT_S)) * (1 + 4 * flares(time)) / 6.5

    def arrivals(rate, chance):
        count = rng.poisson(rate * good_s)
        time = rng.choice(starts, count) + rng.uniform(0, VISIBLE_S, count)
        return time[rng.random(count) < chance(time)]

    units = []
    for number in range(1, rng.choice([1, 3]) + 1):
        source, flat = arrivals(peak, shape), arrivals(6.5 * background, swing)
        widths = rng.choice([8, 30, 90, 300], len(source), p=[0.7, 0.17, 0.06, 0.07])
        sky = np.c_[
            widths * rng.normal(size=(2, len(source))), rng.uniform(-340, 340, (2, len(flat)))
        ]
        time = np.r_[source, flat]
        keep = (np.abs(sky) < 340).all(axis=0) & (True if cut is None else ~is_removed(time))
        rows = np.flatnonzero(keep)[np.argsort(time[keep])]
        channel, none = rng.integers(50, 200, len(rows)), np.zeros(len(rows))
        events = Events(time[rows], channel, *sky[:, rows], none, none, none)
        frame = PixelFrame(SkyPlane(0.0, 0.0))
        live_s = good_s - 1.2e-3 * len(time)
        units.append(DetectorData(number, f"DU{number}", events, gti, live_s, frame))
    return units


def trial(rng, **scene):
    deferred = DeferredWarnings()
    check_times(dict.fromkeys(draw_units(rng, **scene), 0.0), None, deferred)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IXPEWarning)
        deferred.warn()
    return {"warned": len(caught)}


def main():
    options, rows = command_line(__doc__, "prior_cuts", 1000), []
    for key, cases, count in (
        ("light_curve", LIGHT_CURVES, options.trials),
        ("cut", CUTS, options.trials // 5),
    ):
        for name, case in cases.items():
            table = run_trials(name, partial(trial, **{key: case}), count, options.output)
            rows.append({"events": name, "trials": count, "warned": int(table["warned"].sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
