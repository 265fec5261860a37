"""Pulls and coverage on observations drawn by xpobssim, which shares no code with the plugin.

    python -m benchmarks.studies.xpobssim

Each case is one long run with xpobssim's template background, cut into stretches that share no
event. Each stretch is fitted as an observation of its own.
"""

import tempfile
from dataclasses import replace

import numpy as np

from benchmarks.studies.coverage import coverage_rows, pull_row
from benchmarks.studies.fitting import DEC, RA, Source, fit, recorded
from benchmarks.studies.trials import command_line, generator, markdown, run_trials
from plugin_tests.xpobssim_runs import (
    START_S,
    TEMPLATE_BACKGROUND,
    config_text,
    point_text,
    run_xpobssim,
)
from threeml_ixpe import IXPELike, read_observation
from threeml_ixpe.data.good_times import intersect_intervals, total_length

# The source, and each observation's length in seconds.
CASES = {
    "bright": (Source(0.1, 2.0, 0.15, -0.10), 8e3),
    "faint": (Source(5e-3, 2.0, 0.15, -0.10), 2e4),
}


def stretch(observation, start, stop):
    """The part of an observation between two times."""
    detectors = []
    for detector in observation.detectors:
        times, good = (
            detector.events.time,
            intersect_intervals(detector.good_times, np.array([[start, stop]])),
        )
        live_s = detector.live_time_s * total_length(good) / total_length(detector.good_times)
        events = detector.events.take((times >= start) & (times < stop))
        detectors.append(replace(detector, events=events, good_times=good, live_time_s=live_s))
    return replace(observation, detectors=tuple(detectors))


def observations(case, count):
    """`count` observations in a row. xpobssim runs when the first is asked for."""
    source, length_s = CASES[case]
    point = point_text((RA, DEC), norm=source.norm, index=-source.index, q=source.q, u=source.u)
    config = config_text((RA, DEC), point, TEMPLATE_BACKGROUND)
    seed = generator(case, count).integers(2**31)
    with tempfile.TemporaryDirectory() as folder:
        whole = read_observation(run_xpobssim(folder, config, duration=count * length_s, seed=seed))
    for start in START_S + length_s * np.arange(count):
        yield stretch(whole, start, start + length_s)


def run(case, count, folder=None):
    """The table of fits."""
    source, drawn = CASES[case][0], observations(case, count)
    # The stretches come in order, so a run that was stopped cannot go on from the middle.
    name = f"{case}-{count}"
    path = None if folder is None else folder / f"{name}.jsonl"
    if path and path.exists() and len(path.read_text().splitlines()) < count:
        path.unlink()

    def trial(_):
        return recorded(fit(source.start_model(), IXPELike("ixpe", next(drawn))))

    return run_trials(name, trial, count, folder)


def main():
    options = command_line(__doc__, "xpobssim", 500, CASES)
    tables = {
        case: (run(case, options.trials, options.output), CASES[case][0]) for case in options.cases
    }
    print(markdown([pull_row(case, *each) for case, each in tables.items()]), end="\n\n")
    print(markdown(coverage_rows(tables)))


if __name__ == "__main__":
    main()
