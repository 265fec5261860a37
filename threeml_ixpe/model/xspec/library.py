"""XSPEC's models at any energies. XSPEC itself knows only bins."""

import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.xspec import routines
from threeml_ixpe.model.xspec.catalogue import XspecEntry
from threeml_ixpe.typing import Array

# Points closer than this share of their energy are a grid, and their bins touch.
_GRID_GAP, _LONE_HALF_WIDTH = 0.042, 1e-3
_LONGEST_TRIAL_S, _CLUMIN_REDSHIFT_INDEX = 60, 2
_TROUBLE = ("fail", "cannot", "unable", "could not", "not found", "no such file", "error")


def _log_edges(ends: Sequence[float], steps: Sequence[float]) -> Array:
    """Many routines work in single precision, and would round the edges themselves."""
    pieces = [
        np.geomspace(low, high, round(np.log(high / low) / step) + 1)
        for low, high, step in zip(ends, ends[1:], steps, strict=False)
    ]
    return np.unique(np.concatenate(pieces).astype(np.float32)).astype(float)


#: The bins on which convolutions work, in keV.
WIDE_EDGES = _log_edges([0.01, 0.3, 15, 1000], [0.025, 0.004, 0.02])
WIDE_ENERGIES = (WIDE_EDGES[1:] + WIDE_EDGES[:-1]) / 2
# Some routines normalize over the grid or scatter across it, so it always spans this.
_SCAFFOLD = _log_edges([0.01, 1000], [0.12])
_BEYOND_ANY_LINE_KEV = 1e10
# These depend on the widths of the bins too.
_ON_WIDE_GRID = ("diskir", "nteea", "posm")
# These are slow, and the exponential of their first parameter, the column.
_ABSORBERS = ("phabs", "tbabs", "tbfeo", "tbgas", "tbvarabs", "vphabs", "zphabs", "ztbabs")


@cache
def _switched_on(entry: XspecEntry) -> dict[int, float]:
    """A part that is off by default, as reflection is, may be the one that needs a file."""
    return {
        index: min(1.0, own.bounds[1] / 2)
        for index, own in enumerate(entry.parameters())
        if own.is_free and own.bounds and own.value == 0
    }


def require_working(entry: XspecEntry) -> None:
    """Refuse a model that fails even at its default values."""
    if (failure := _failure(entry, True)) and _switched_on(entry):
        failure = _failure(entry, False)
    if failure:
        raise IXPEError(failure)


@cache
def _failure(entry: XspecEntry, with_all_parts: bool) -> str:
    """Without its data files a routine returns zeros or ends the process, so it is tried apart."""
    defaults = [parameter.value for parameter in entry.parameters()]
    if entry.name == "clumin":
        defaults[_CLUMIN_REDSHIFT_INDEX] = 0.1
    sets = [defaults]
    if with_all_parts and (parts := _switched_on(entry)):
        sets.append([parts.get(index, value) for index, value in enumerate(defaults)])
    trial = json.dumps([entry.routine, _SCAFFOLD.tolist(), sets, entry.kind == "con"])
    command = [sys.executable, "-P", routines.__file__, trial]
    earlier = set(Path().glob("fort.*"))
    try:
        run = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_LONGEST_TRIAL_S,
        )
    except subprocess.TimeoutExpired:
        raise IXPEError(
            f"XSPEC's {entry.name} did not return within {_LONGEST_TRIAL_S} s at its default "
            "values, so it cannot be fitted. Set HEADAS to use a HEASoft installation's."
        ) from None
    # Fortran makes an empty one when it reads from a file that it could not open.
    for stray in set(Path().glob("fort.*")) - earlier:
        with suppress(OSError):
            if not stray.stat().st_size:
                stray.unlink()
    lines = [line.strip() for line in (run.stdout + run.stderr).splitlines()]
    complaints = [line for line in lines if any(word in line.lower() for word in _TROUBLE)]
    if not complaints and "returned values" in lines:
        return ""
    said = (complaints or lines[-1:] or ["nothing"])[0]
    symptom = "It is zero everywhere" if said == "returned zeros" else f"It says: {said!r}"
    if entry.routine.file:
        return f"{entry.routine.file}: XSPEC cannot run {entry.name}. {symptom}."
    return (
        f"XSPEC's {entry.name} cannot run here; most likely its data files are absent. {symptom}. "
        "Set XSPEC_MDATA_DIR to a copy of HEASoft's spectral/modelData folder, or HEADAS to a "
        "HEASoft installation, and start Python anew."
    )


@cache
def _least_values(entry: XspecEntry) -> list[float]:
    """A link ignores the bounds, and a routine may crash where a positive quantity is near zero."""
    lows = (own.bounds[0] if own.bounds else 0.0 for own in entry.parameters())
    return [low / 1000 if low > 0 else -np.inf for low in lows]


def _call(
    entry: XspecEntry, edges: Array, values: Sequence[float], abundances: str, seed: Array | None
) -> Array:
    """Per keV, unless it is a factor."""
    if failure := _failure(entry, True):
        parts = _switched_on(entry)
        if any(values[index] for index in parts):
            names = ", ".join(entry.parameters()[index].name for index in parts)
            raise IXPEError(f"{failure} Without that, keep {names} fixed at 0.")
    if not all(value >= least for value, least in zip(values, _least_values(entry), strict=False)):
        return np.full(len(edges) - 1, np.nan)
    widths = 1.0 if entry.is_factor else np.diff(edges)
    with routines.silenced():
        routines.use_abundances(abundances)
        found = routines.call(entry.routine, edges, values, None if seed is None else seed * widths)
    return found / widths


def _bins_around(energies: Array) -> tuple[Array, Array]:
    """On a grid they touch, so that a narrow line is not lost between two points."""
    gaps = np.diff(energies)
    halves = np.r_[np.nan, np.where(gaps < _GRID_GAP * energies[:-1], gaps / 2, np.nan), np.nan]
    either = np.fmin(halves[:-1], halves[1:])
    either = np.where(np.isnan(either), _LONE_HALF_WIDTH * energies, either)
    below, above = (np.where(np.isnan(own), either, own) for own in (halves[:-1], halves[1:]))
    low, high = np.array([energies - below, energies + above], np.float32)
    return low.astype(float), np.maximum(high, np.nextafter(low, np.inf)).astype(float)


@lru_cache(32)
def _grid_for(energies: bytes) -> tuple[Array, Array]:
    """The edges, and the number of each energy's bin."""
    distinct, places = np.unique(np.frombuffer(energies), return_inverse=True)
    low, high = _bins_around(distinct)
    is_between = np.searchsorted(low, _SCAFFOLD * 1.01) == np.searchsorted(high, _SCAFFOLD * 0.99)
    edges = np.unique(np.r_[low, high, _SCAFFOLD[is_between]])
    return edges, (np.searchsorted(edges, (low + high) / 2, "right") - 1)[places]


# A fit moves one parameter at a time, so most calls repeat a recent one.
@lru_cache(256)
def _evaluated(
    entry: XspecEntry, energies: bytes, values: tuple[float, ...], abundances: str
) -> Array:
    if entry.name in _ON_WIDE_GRID:
        found = _call(entry, WIDE_EDGES, values, abundances, None)
        return from_wide_grid(entry, np.frombuffer(energies), found)
    edges, bins = _grid_for(energies)
    # gabs and its kin end the process if their line lies beyond the last edge.
    if entry.kind == "mul" and entry.lines and entry.lines[0].startswith("LineE"):
        edges = np.r_[edges, _BEYOND_ANY_LINE_KEV]
    return _call(entry, edges, values, abundances, None)[bins]


def evaluate(
    entry: XspecEntry, energies_kev: Array, values: Sequence[float], abundances: str
) -> Array:
    """Photons / (keV cm^2 s) for a norm of 1, or the factor. The array must not be changed."""
    energies = np.asarray(energies_kev, float)
    if not energies.size:
        return energies
    if entry.name.lower() in _ABSORBERS and values[0] > 0:
        column = 2.0 ** round(np.log2(values[0]))
        found = _evaluated(entry, energies.tobytes(), (column, *values[1:]), abundances)
        return found.reshape(energies.shape) ** (values[0] / column)
    return _evaluated(entry, energies.tobytes(), tuple(values), abundances).reshape(energies.shape)


@lru_cache(64)
def _convolved(entry: XspecEntry, seed: bytes, values: tuple[float, ...], abundances: str) -> Array:
    return _call(entry, WIDE_EDGES, values, abundances, np.frombuffer(seed))


def convolve(entry: XspecEntry, seed: Array, values: Sequence[float], abundances: str) -> Array:
    """Both `seed` and the result are at `WIDE_ENERGIES`, in the units of `evaluate`."""
    if not np.isfinite(seed).all():
        return np.full_like(seed, np.nan)
    if entry.name == "clumin" and values[_CLUMIN_REDSHIFT_INDEX] <= 0:
        raise IXPEError("clumin needs a Redshift above 0. For a distance in kpc, use cglumin.")
    return _convolved(entry, np.asarray(seed, float).tobytes(), tuple(values), abundances)


def from_wide_grid(entry: XspecEntry, energies_kev: Array, values: Array) -> Array:
    """Beyond the grid a spectrum is zero, and a factor keeps its last value."""
    found = np.interp(energies_kev, WIDE_ENERGIES, values)
    is_inside = (energies_kev >= WIDE_EDGES[0]) & (energies_kev <= WIDE_EDGES[-1])
    return found if entry.is_factor else found * is_inside
