"""Fits of events rebuilt from the real image of Mrk 501, with each PSF.

    python -m benchmarks.studies.real_image

It needs THREEML_IXPE_REFERENCE and the calibration pack. plugin_tests/real/mrk501.py says what is
real in the events. Each trial draws the rest anew.
"""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astromodels import Model, PointSource, Powerlaw

from benchmarks.studies.cenx3 import PIECES, table_of
from benchmarks.studies.fitting import fit, recorded
from benchmarks.studies.trials import command_line, markdown, run_trials
from plugin_tests.real.mrk501 import CENTER, POSITION_ANGLE_DEG, TARGET, rebuild_mrk501
from threeml_ixpe import IXPELike, IXPEWarning, read_observation, stokes

INSIDE = {"center": CENTER, "radius": 57}
FITS = {
    "sky PSF": INSIDE | {"psf": "sky", "position_angles": {1: POSITION_ANGLE_DEG}},
    "no options": {},
    "round PSF": INSIDE,
    "round PSF, not aligned": INSIDE | {"align": False},
    "caldb PSF": INSIDE | {"psf": "caldb"},
    "caldb PSF, not aligned": INSIDE | {"psf": "caldb", "align": False},
}


def trial(rng):
    """For each fit: the flux and the background counts."""
    record = {}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", IXPEWarning)
        folder = rebuild_mrk501(Path(os.environ["THREEML_IXPE_REFERENCE"]), Path(scratch), rng)
        for name, options in FITS.items():
            plugin = IXPELike("ixpe", folder, **options)
            model = Model(PointSource("src", *TARGET, Powerlaw(), polarization=stokes()))
            found = recorded(fit(model, plugin))
            record[name] = [found["flux"], plugin.expected_counts()["background"]]
    return record


def pieces_table():
    """What each piece of the telescope's model does to one rebuild, with the sky PSF."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", IXPEWarning)
        folder = rebuild_mrk501(Path(os.environ["THREEML_IXPE_REFERENCE"]), Path(scratch), 1)
        tests = "radius", "sky", "energy"
        return table_of(read_observation(folder), PIECES, tests, **FITS["sky PSF"])


def main():
    options = command_line(__doc__, "real_image", 20)
    table = run_trials("mrk501", trial, options.trials, options.output)
    results = {name: np.array(list(table[name])) for name in FITS}
    rows = [
        {
            "fit": name,
            "flux / sky PSF's": f"{np.mean(each[:, 0] / results['sky PSF'][:, 0]):.3f}",
            "background counts": f"{each[:, 1].mean():.0f} ± {each[:, 1].std(ddof=1):.0f}",
        }
        for name, each in results.items()
    ]
    print(markdown(rows), pieces_table(), sep="\n\n")


if __name__ == "__main__":
    main()
