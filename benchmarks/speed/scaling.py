"""Time and memory from 10^5 to 10^8 events, and the cost of importing, each in a new process."""

import ctypes
import gc
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from threeML import DataList, JointLikelihood

from benchmarks.speed import scenes

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "scaling.png"
_START_UP = """
import sys, time
import threeML
from astromodels import Model, PointSource, Powerlaw
spectrum = Powerlaw(K=0.01)
spectrum(2.0)  # astromodels compiles this itself, with or without us
start = time.perf_counter()
from threeml_ixpe import IXPELike, stokes
plugin = IXPELike("ixpe", sys.argv[1])
plugin.set_model(Model(PointSource("src", 83.633, 22.014, spectrum, polarization=stokes())))
plugin.get_log_like()
print(time.perf_counter() - start)
"""


def _last_line_of(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines()[-1]


def start_up(root, with_peer):
    folder = scenes.observation_folder(root, "point", 16e3)
    seconds = [float(_last_line_of("-c", _START_UP, folder)) for _ in range(4)]
    print(f"Import, set-up and first evaluation after threeML's: {np.median(seconds[1:]):.2f} s")


def _status_bytes(key):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])


def _resident_bytes():
    """What is in use, after freed memory has gone back to the system."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status_bytes("VmRSS")


def _measure(root, n_events):
    def ready(size):
        model = scenes.make_model("point", scenes.shares(size)[0] / 2, q=0, u=0)
        plugin = scenes.make_plugin(scenes.observation_folder(root, "point", size), "point")
        return model, plugin, JointLikelihood(model, DataList(plugin))

    ready(16e3)[2].fit(quiet=True)
    before = _resident_bytes()
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    start, user_start = time.perf_counter(), os.times().user
    model, plugin, likelihood = ready(n_events)
    plugin.get_log_like()
    load_s, n = time.perf_counter() - start, plugin.get_number_of_data_points()
    user_s = os.times().user - user_start
    held, peak = _resident_bytes() - before, _status_bytes("VmHWM") - before
    start = time.perf_counter()
    likelihood.fit(quiet=True)
    fit_s, main = time.perf_counter() - start, model.src.spectrum.main
    q = main.polarization.Q.Constant.k
    best, sigma = q.value, np.sqrt(np.diag(likelihood.covariance_matrix))
    pulls = (
        np.array([main.Powerlaw.index.value, best, main.polarization.U.Constant.k.value])
        - [scenes.INDEX, scenes.Q, scenes.U]
    ) / sigma[1:4]
    # Minuit's error is right if ln L falls by a half one sigma away.
    drops = []
    for q.value in (best - sigma[2], best + sigma[2]):
        drops.append(-likelihood.current_minimum - plugin.get_log_like())
    step_s = scenes.seconds_per_call(scenes.stepper(plugin, main.Powerlaw.index, q, size=1e-6))
    return {
        "n": n,
        "load": load_s,
        "user": user_s,
        "step": step_s,
        "fit": fit_s,
        "held": held,
        "peak": peak,
        "sigma": sigma[2],
        "drops": drops,
        "pulls": list(pulls),
    }


def scaling(root, with_peer, largest=1e8):
    print(
        "| Events | Load, s (user CPU) | Evaluation, ms | Fit, s | Held, B/event | Peak, B/event "
        "| Error of q | ln L drop at 1 sigma | Pulls of index, q, u |"
    )
    print("| --- " * 9 + "|")
    rows = []
    for n_events in (size for size in (1e5, 1e6, 1e7, 1e8) if size <= largest):
        _last_line_of("-m", __name__, "draw", root, n_events)
        row = json.loads(_last_line_of("-m", __name__, "measure", root, n_events))
        rows.append(row)
        n, drops = row["n"], ", ".join(f"{drop:.2f}" for drop in row["drops"])
        print(
            f"| {n:,} | {row['load']:.2f} ({row['user']:.2f}) "
            f"| {1e3 * row['step']:.3g} | {row['fit']:.1f} "
            f"| {row['held'] / n:.0f} | {row['peak'] / n:.0f} | {row['sigma']:.2g} | {drops} "
            f"| {', '.join(f'{pull:+.1f}' for pull in row['pulls'])} |",
            flush=True,
        )
    _plot(rows)


def _plot(rows):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    n = [row["n"] for row in rows]
    for key, label in (
        ("fit", "fit with errors"),
        ("load", "load and set up"),
        ("step", "one evaluation"),
    ):
        left.loglog(n, [row[key] for row in rows], "o-", label=label)
    for key, label in (("peak", "peak while loading"), ("held", "held")):
        right.loglog(n, [row[key] / 1e6 for row in rows], "o-", label=label)
    for axes, label in ((left, "Seconds"), (right, "Memory (MB)")):
        axes.set(xlabel="Events", ylabel=label)
        axes.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    task, folder, size = sys.argv[1], sys.argv[2], float(sys.argv[3])
    if task == "draw":
        print(scenes.observation_folder(folder, "point", size))
    else:
        print(json.dumps(_measure(folder, size)))
