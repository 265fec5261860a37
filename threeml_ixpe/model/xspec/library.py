"""XSPEC's library of models: its catalogue, and the calls into it."""

import ctypes
import json
import keyword
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.typing import Array

# Points closer than this share of their energy are a grid, and their bins touch.
_GRID_GAP, _LONE_HALF_WIDTH = 0.042, 1e-3
_TRIAL = """
import json, sys, numpy as np, xspectrampoline
edges, out = np.linspace(1, 12, 276), np.zeros(275)
routine = xspectrampoline.get_libraries().get_model(sys.argv[1])
routine(edges, np.array(json.loads(sys.argv[2]), float), out, out.copy())
print("returned")
"""
_TROUBLE = ("fail", "cannot", "unable", "could not", "not found", "no such file", "error")


@dataclass(frozen=True)
class XspecParameter:
    """`bounds` are XSPEC's hard limits; a switch has none."""

    name: str
    unit: str
    value: float
    bounds: tuple[float, float] | None
    is_free: bool


@dataclass(frozen=True)
class XspecEntry:
    """One model. `symbol` is its routine with the C interface."""

    name: str
    symbol: str
    is_additive: bool
    depends_on_spectrum: bool
    lines: tuple[str, ...]

    def parameters(self) -> list[XspecParameter]:
        """In XSPEC's order, without the norm."""
        found: dict[str, XspecParameter] = {}
        for line in self.lines:
            word, *fields = shlex.split(line.replace("'", ""))
            name = _identifier(word)
            while name in found:
                name += "_"
            unit = fields.pop(0) if len(fields) > 1 and not _is_number(fields[0]) else ""
            numbers = [float(field.replace("d", "e")) for field in fields if _is_number(field)]
            bounds = (numbers[1], numbers[4]) if len(numbers) > 5 else None
            is_free = word[0] not in "$*" and bounds is not None and numbers[5] > 0
            found[name] = XspecParameter(name, unit.strip(), numbers[0], bounds, is_free)
        return list(found.values())


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEd][-+]?\d+)?", text) is not None


def _identifier(word: str) -> str:
    """astromodels keeps x, y and z for a function's variables."""
    name = re.sub(r"\W+", "_", word).strip("_")
    is_taken = name in ("x", "y", "z", "norm", "name", "path") or keyword.iskeyword(name)
    return f"p{name}" if name[0].isdigit() else name + "_" * is_taken


def _model_file() -> Path | None:
    package = find_spec("xspectrampoline")
    if package is None or package.origin is None:
        return None
    # Like xspectrampoline, prefer the user's own HEASoft.
    roots = list(Path(package.origin).parent.glob("LibXSPEC*"))
    if headas := os.environ.get("HEADAS"):
        roots = [Path(headas), Path(headas).parent, *roots]
    return next(filter(Path.exists, (root / "spectral/manager/model.dat" for root in roots)), None)


@cache
def catalogue() -> dict[str, XspecEntry]:
    """The additive and multiplicative models by lower-case name; none without xspectrampoline."""
    path, entries = _model_file(), {}
    lines = [] if path is None else path.read_text("latin-1").splitlines()
    for index, line in enumerate(lines):
        words = line.split()
        if len(words) > 6 and words[5] in ("add", "mul") and words[1].isdigit():
            name, routine = words[0], words[4]
            entries[name.lower()] = XspecEntry(
                name,
                routine if routine.startswith("C_") else f"C_{name}",
                words[5] == "add",
                words[7:8] == ["1"],
                tuple(lines[index + 1 : index + 1 + int(words[1])]),
            )
    return entries


@cache
def require_working(entry: XspecEntry) -> None:
    """Without its data files a routine returns zeros or ends the process, so it is tried apart."""
    values = json.dumps([parameter.value for parameter in entry.parameters()])
    command = [sys.executable, "-P", "-c", _TRIAL, entry.symbol, values]
    run = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    lines = [line.strip() for line in (run.stdout + run.stderr).splitlines()]
    complaints = [line for line in lines if any(word in line.lower() for word in _TROUBLE)]
    if complaints or "returned" not in lines:
        raise IXPEError(
            f"XSPEC's {entry.name} cannot run here; most likely its data files are absent. It "
            f"says: {(complaints or lines[-1:] or ['nothing'])[0]!r}. xspectrampoline has no "
            "spectral/modelData folder; set HEADAS to a HEASoft installation that has the files."
        )


@cache
def _libraries() -> Any:
    import xspectrampoline

    libraries = xspectrampoline.get_libraries()
    libraries.lib_xs_functions.FPCHAT(0)
    libraries.lib_xs_functions.FGSOLR.restype = ctypes.c_char_p
    return libraries


@cache
def _routine(symbol: str) -> Any:
    return _libraries().get_model(symbol)


def _bins_around(energies: Array) -> tuple[Array, Array]:
    """On a grid they touch, so that a narrow line is not lost between two points."""
    gaps = np.diff(energies)
    halves = np.r_[np.nan, np.where(gaps < _GRID_GAP * energies[:-1], gaps / 2, np.nan), np.nan]
    either = np.fmin(halves[:-1], halves[1:])
    either = np.where(np.isnan(either), _LONE_HALF_WIDTH * energies, either)
    below, above = (np.where(np.isnan(own), either, own) for own in (halves[:-1], halves[1:]))
    # Many routines work in single precision, and would round the edges themselves.
    low, high = np.array([energies - below, energies + above], np.float32)
    return low.astype(float), np.maximum(high, np.nextafter(low, np.inf)).astype(float)


def evaluate(
    entry: XspecEntry, energies_kev: Array, values: Sequence[float], abundances: str
) -> Array:
    """Photons / (keV cm^2 s) for a norm of 1, or the factor of a multiplicative model."""
    functions = _libraries().lib_xs_functions
    if functions.FGSOLR() != abundances.encode():
        functions.FPSOLR(abundances.encode(), ctypes.byref(ctypes.c_int()))
    distinct, places = np.unique(energies_kev, return_inverse=True)
    low, high = _bins_around(distinct)
    edges = np.union1d(low, high)
    found = np.zeros(len(edges) - 1)
    _routine(entry.symbol)(edges, np.array(values, float), found, np.zeros_like(found))
    found = found / np.diff(edges) if entry.is_additive else found
    own = np.searchsorted(edges, (low + high) / 2, "right") - 1
    return np.reshape(found[own][places], np.shape(energies_kev))
