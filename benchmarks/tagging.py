"""Time particle tagging from file to file, beside LeakageLib if it is at hand.

    python benchmarks/tagging.py [--events N] [--gzip] [--peer-python PATH | --no-peer]

Needs the calibration pack. Each tool runs in a process of its own, on the same synthetic files,
and first tags a small file, so that imports and compilation stay out of its rate.
"""

import argparse
import gzip
import importlib.util
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from plugin_tests.prepare.particles.synthetic import barycentred, draw_track

DISTINCT_TRACKS = 2000
PARTICLE_SHARE = 0.3
#: Level 2 holds all but one in this many of Level 1's rows.
DROP_EVERY = 4

LEVEL1_FORMS = {"TRG_ID": "J", "TIME": "D"}
LEVEL1_FORMS |= dict.fromkeys(["MIN_CHIPX", "MAX_CHIPX", "MIN_CHIPY", "MAX_CHIPY"], "I")
LEVEL1_FORMS |= {"NUM_PIX": "I", "EVT_FRA": "E", "TRK_BORD": "I", "PIX_PHAS": "QI(4000)"}
LEVEL2_FORMS = {"TRG_ID": "J", "TIME": "D", "STATUS": "16X", "STATUS2": "16X", "PI": "J"}
LEVEL2_FORMS |= {"W_MOM": "E", "X": "E", "Y": "E", "Q": "D", "U": "D"}
STORED_AS = {"J": ">i4", "D": ">f8", "I": ">i2", "E": ">f4", "16X": ">u2", "QI(4000)": "(2,)>i8"}

OURS = """
from threeml_ixpe.prepare.particles.tagging import tag_particles
def tag(level2, level1, output):
    tag_particles(level2, level1, output=output, overwrite=True, progress=False)
"""
PEER = """
from leakagelib_bkg import flag_background
def tag(level2, level1, output):
    flag_background(level1, level2, output)
"""
TIMER = """
import json, resource, sys, time
tag(*sys.argv[1:4])
wall, cpu = time.perf_counter(), time.process_time()
tag(*sys.argv[4:7])
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1e-6 if sys.platform == "darwin" else 1024e-6
print("\\n" + json.dumps([wall, cpu, peak]))
"""


def write_table(path, forms, n_rows, columns_in_runs, heap=(), **keywords):
    """Write a table a run of rows at a time, so that it may be larger than memory."""
    dtype = np.dtype([(name, STORED_AS[form]) for name, form in forms.items()])
    columns = [fits.Column(name, form) for name, form in forms.items()]
    header = fits.BinTableHDU.from_columns(columns, name="EVENTS").header
    header.update(NAXIS2=n_rows, PCOUNT=sum(map(len, heap)), DETNAM="DU1", **keywords)
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as out:
        out.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for values in columns_in_runs:
            rows = np.zeros(len(values["TIME"]), dtype)
            for name, column in values.items():
                rows[name] = column
            out.write(rows.tobytes())
        for piece in heap:
            out.write(piece)
        out.write(bytes(-out.tell() % 2880))


def write_files(folder, name, n_events, tracks, *, suffix=".fits", shifted=False):
    """A Level-2 file of about `n_events` and its Level-1 file, which repeats `tracks`."""
    n = len(tracks)
    n_kept = n - len(range(0, n, DROP_EVERY))
    n_runs = max(round(n_events / n_kept), 1)
    pixels = b"".join(track.astype(">i2").tobytes() for track in tracks)
    n_rows, n_columns = np.array([track.shape for track in tracks]).T
    sizes = n_rows * n_columns

    def identities(run):
        ids = run * n + np.arange(n)
        return ids, 1.8e8 + (ids + np.random.default_rng(run).uniform(0, 0.9, n)) / 50

    def level1_rows(run):
        ids, times = identities(run)
        places = np.column_stack([sizes, run * len(pixels) + 2 * (np.cumsum(sizes) - sizes)])
        corners = {"MAX_CHIPX": n_columns - 1, "MAX_CHIPY": n_rows - 1}
        return {"TRG_ID": ids, "TIME": times, "PIX_PHAS": places, **corners}

    def level2_rows(run):
        ids, times = (values[np.arange(n) % DROP_EVERY > 0] for values in identities(run))
        return {"TRG_ID": ids, "TIME": barycentred(times) if shifted else times, "PI": 100}

    level1, level2 = (folder / f"{name}_evt{level}{suffix}" for level in (1, 2))
    runs, system = range(n_runs), "TDB" if shifted else "TT"
    write_table(level1, LEVEL1_FORMS, n_runs * n, map(level1_rows, runs), [pixels] * n_runs)
    write_table(level2, LEVEL2_FORMS, n_runs * n_kept, map(level2_rows, runs), TIMESYS=system)
    return (level2, level1), n_runs * n_kept


def run_tool(label, python, code, warm_up, files, n_events, output):
    """Print one tool's figures, and return its wall and CPU seconds."""
    scratch = output.with_name("warm_" + output.name)
    command = [python, "-c", code + TIMER, *warm_up, scratch, *files, output]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{label} failed:\n{done.stderr}")
    wall, cpu, peak_mb = json.loads(done.stdout.splitlines()[-1])
    print(
        f"{label:13} {n_events / wall:7,.0f} tracks/s   wall {wall:6.1f} s   CPU {cpu:6.1f} s   "
        f"peak memory {peak_mb:5,.0f} MB"
    )
    return np.array([wall, cpu])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=60_000, help="Level-2 events")
    parser.add_argument("--gzip", action="store_true", help="gzip both input files")
    parser.add_argument("--barycentred", action="store_true", help="shift the Level-2 times")
    parser.add_argument("--peer-python", help="an interpreter with LeakageLib and TensorFlow")
    parser.add_argument("--no-peer", action="store_true", help="time this package alone")
    options = parser.parse_args()
    peer = options.peer_python or (importlib.util.find_spec("leakagelib_bkg") and sys.executable)

    rng = np.random.default_rng(0)
    tracks = [
        draw_track(rng, rng.random() < PARTICLE_SHARE, rng.integers(50, 200))
        for _ in range(DISTINCT_TRACKS)
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, suffix = Path(name), ".fits.gz" if options.gzip else ".fits"
        warm_up, _ = write_files(folder, "small", 1, tracks[:100])
        files, n_events = write_files(
            folder, "large", options.events, tracks, suffix=suffix, shifted=options.barycentred
        )
        level2_mb, level1_mb = (path.stat().st_size / 1e6 for path in files)
        print(f"{n_events:,} events; Level 2 {level2_mb:,.0f} MB, Level 1 {level1_mb:,.0f} MB")
        outputs = folder / "ours.fits", folder / "peer.fits"
        ours = run_tool("threeml-ixpe", sys.executable, OURS, warm_up, files, n_events, outputs[0])
        if options.no_peer or options.barycentred or not peer:
            print("LeakageLib was not run. It needs --peer-python, and times not barycentred.")
            return
        theirs = run_tool("LeakageLib", peer, PEER, warm_up, files, n_events, outputs[1])
        print("Speed-up: {:.1f} in wall time, {:.1f} in CPU time".format(*theirs / ours))
        first, second = (fits.getdata(path, "EVENTS")["BG_CHAR"] for path in outputs)
        print(f"Largest difference in BG_CHAR: {np.abs(first - second).max():.1e}")


if __name__ == "__main__":
    main()
