"""Calls into XSPEC's compiled models.

Run as a script, this tries one of them in a process of its own. So it imports nothing of the
package, which would take seconds.
"""

import ctypes
import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Routine(NamedTuple):
    """Where a model is computed.

    `interface` is "c", "fortran" or "table". `file` is a local model's library, or the table, whose
    `symbol` is "add", "mul" or "exp".
    """

    interface: str
    symbol: str
    file: str = ""


@cache
def libraries() -> Any:
    """xspectrampoline's handle on XSPEC's libraries."""
    import xspectrampoline

    found = xspectrampoline.get_libraries()
    functions = found.lib_xs_functions
    functions.FGSOLR.restype, functions.csmgh0.restype = ctypes.c_char_p, ctypes.c_float
    # The library starts with H0 = 0. These are the defaults of XSPEC's ``cosmo``.
    if not functions.csmgh0():
        functions.csmph0(ctypes.c_float(70))
        functions.csmpl0(ctypes.c_float(0.73))
    return found


@cache
def _compiled(routine: Routine) -> Any:
    own = libraries()
    library = ctypes.CDLL(routine.file) if routine.file else None
    return own.get_model(routine.symbol, "c" if routine.interface == "c" else None, library)


def call(
    routine: Routine, edges: NDArray[Any], values: Sequence[float], seed: NDArray[Any] | None = None
) -> NDArray[Any]:
    """The photons or the factor in each bin. A convolution works on those in `seed`."""
    precision = np.float64 if routine.interface == "c" else np.float32
    found = np.array(np.zeros(len(edges) - 1) if seed is None else seed, precision)
    arrays = np.array(edges, precision), np.array(values, precision), found, np.zeros_like(found)
    if routine.interface == "table":
        grid, parameters, *out = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        table = os.fsencode(routine.file), 1, routine.symbol.encode()
        libraries().lib_xs_functions.tabint(grid, len(found), parameters, len(values), *table, *out)
    else:
        _compiled(routine)(*arrays)
    return found.astype(float)


def use_abundances(name: str) -> None:
    """As XSPEC's ``abund``. The library has one table for all models."""
    functions = libraries().lib_xs_functions
    if functions.FGSOLR() != name.encode():
        functions.FPSOLR(name.encode(), ctypes.byref(ctypes.c_int()))


@cache
def _process() -> tuple[Any, int]:
    return ctypes.CDLL(None), os.open(os.devnull, os.O_WRONLY)


def _flush() -> None:
    """Fortran and C each keep a buffer of their own."""
    process = _process()[0]
    if flush_fortran := getattr(process, "_gfortran_flush_i4", None):
        flush_fortran(None)
    process.fflush(None)


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what compiled code prints. Many routines ignore XSPEC's chatter level."""
    _flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(_process()[1], stream)
        yield
    finally:
        _flush()
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)


def _try(routine: list[str], edges: list[float], sets: list[list[float]], has_seed: bool) -> None:
    seed = -np.diff(1 / np.array(edges)) if has_seed else None
    results = [call(Routine(*routine), np.array(edges), values, seed) for values in sets]
    _flush()
    print("returned", "values" if np.nan_to_num(results).any() else "zeros")


if __name__ == "__main__":
    _try(*json.loads(sys.argv[1]))
