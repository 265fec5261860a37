"""Does each of XSPEC's models work at any energies, in silence, or else say that it cannot?

    python -m benchmarks.studies.xspec_catalogue [NAME ...]

Each is evaluated at its default values on IXPE's grid, and on parts of it and others around it.
"""

import os
import sys
import tempfile
from collections import defaultdict

import numpy as np

from threeml_ixpe import IXPEError, xspec_model
from threeml_ixpe.model.xspec.catalogue import catalogue

GRID_KEV = np.linspace(1.02, 11.98, 275)
TOLERANCE = 0.02


def function_of(name):
    """A convolution acts on a disk with a tail, or on an absorber."""
    values = {"Redshift": 0.1} if name == "clumin" else {}
    function, entry = xspec_model(name, **values), catalogue()[name]
    if entry.kind != "con":
        return function
    seed = xspec_model("diskbb") + xspec_model("cutoffpl", PhoIndex=2)
    return function(xspec_model("tbabs") if entry.is_factor else seed)


def grid_dependence(function):
    """The largest change of a value with the other energies, as a share of the largest value."""
    whole = function(GRID_KEV)
    wide = np.r_[np.geomspace(0.1, 0.9, 100), GRID_KEV, np.geomspace(13, 200, 100)]
    changes = [function(wide)[100:-100] - whole, function(GRID_KEV[25:175]) - whole[25:175]]
    # A lone energy has a narrower bin, so lines and edges rightly differ there.
    is_smooth = np.abs(np.diff(whole, 2)) <= 1e-2 * np.abs(whole[1:-1])
    is_smooth = np.convolve(is_smooth, np.ones(5), "same") == 5
    for index in (30, 90, 134):
        changes.append((function(GRID_KEV[index]) - whole[index]) * is_smooth[index - 1])
    return max(np.abs(change).max() for change in changes) / np.abs(whole).max()


def verdict(name):
    try:
        function = function_of(name)
    except IXPEError:
        return "refused"
    with tempfile.TemporaryFile() as printed:
        saved = [os.dup(stream) for stream in (1, 2)]
        for stream in (1, 2):
            os.dup2(printed.fileno(), stream)
        try:
            values = function(np.geomspace(0.1, 200, 600))
            change = grid_dependence(function) if function(GRID_KEV).any() else 0.0
        finally:
            for stream, copy in enumerate(saved, 1):
                os.dup2(copy, stream)
                os.close(copy)
        if os.fstat(printed.fileno()).st_size:
            return "prints"
    if not (np.isfinite(values).all() and values.any()):
        return "zero or not finite"
    return "works" if change < TOLERANCE else f"depends on the grid by {change:.0%}"


def main():
    found = defaultdict(list)
    for name in sys.argv[1:] or catalogue():
        found[verdict(name)].append(name)
    for outcome, names in found.items():
        print(f"{outcome} ({len(names)}): {' '.join(names)}")


if __name__ == "__main__":
    main()
