"""Seeded trials whose results are kept, so that a study can be stopped and resumed."""

import argparse
import json
import logging
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

OUTPUT = Path(__file__).resolve().parents[1] / "output"
FIGURES = Path(__file__).resolve().parents[2] / "docs" / "figures"


def generator(case, number):
    """The randomness of one trial, which depends on nothing that ran before it."""
    return np.random.default_rng([zlib.crc32(case.encode()), number])


def run_trials(case, trial, count, folder=None):
    """A table of ``trial(rng)`` for `count` seeds. Those already in `folder` are not run again."""
    path = None if folder is None else Path(folder) / f"{case}.jsonl"
    rows = []
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        rows = [json.loads(line) for line in path.read_text().splitlines()]
    for number in tqdm(range(len(rows), count), desc=case, disable=None, leave=False):
        rows.append(trial(generator(case, number)))
        if path is not None:
            with path.open("a") as stream:
                stream.write(json.dumps(rows[-1], default=float) + "\n")
    return pd.DataFrame(rows[:count])


def command_line(description, name, trials, cases=()):
    """The options that all studies share."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trials", type=int, default=trials, help="simulations for each case")
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT / name,
        help="folder of the results so far; delete it to start afresh",
    )
    parser.add_argument("--figures", type=Path, help=f"folder for the figure, such as {FIGURES}")
    if cases:
        parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    # 3ML logs a line for every fit.
    logging.disable(logging.WARNING)
    return parser.parse_args()


def markdown(rows):
    """A list of dictionaries with the same keys, as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def mean_text(values, digits=2):
    """The mean and its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):+.{digits}f} ± {error:.{digits}f}"


def save_figure(figure, options, name):
    """Write a small PNG beside the raw results, or in the folder that was asked for."""
    folder = options.figures or options.output
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
