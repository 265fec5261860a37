"""Readers for the OGIP response files (CAL/GEN/92-002 and 92-021)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits

from threeml_ixpe.data.events import N_CHANNELS, channel_energy_kev
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.typing import Array


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """One response file. `values` has true energy as its first axis.

    It is cm^2 for an ARF or MRF, probability per channel for an RMF, and a fraction for each of
    `angles_arcsec` for the vignetting.
    """

    energy_edges_kev: Array
    values: Array
    is_weighted: bool
    angles_arcsec: Array | None = None

    @property
    def energies_kev(self) -> Array:
        """The centres of the true-energy bins."""
        return (self.energy_edges_kev[:-1] + self.energy_edges_kev[1:]) / 2


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[fits.HDUList]:
    try:
        with open(path, "rb") as stream, fits.open(stream, memmap=False) as hdus:
            yield hdus
    except IXPEError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError) as error:
        raise IXPEError(
            f"{path} cannot be read as an IXPE {kind} file: {error}. Check the path, or get the "
            "file again."
        ) from error


def _in_unit(hdu: fits.BinTableHDU, column: str, unit: units.UnitBase) -> Array:
    values = np.asarray(hdu.data[column], float).ravel()
    given = units.Unit(hdu.columns[column].unit or unit, parse_strict="silent")
    return values * given.to(unit) if given.is_equivalent(unit) else values


def _energy_edges(hdu: fits.BinTableHDU, path: Path) -> Array:
    low, high = _in_unit(hdu, "ENERG_LO", units.keV), _in_unit(hdu, "ENERG_HI", units.keV)
    if not np.allclose(low[1:], high[:-1], rtol=1e-5) or (high <= low).any():
        raise IXPEError(f"{path}: the energy bins must rise and touch. Use a standard response.")
    return np.r_[low, high[-1]].round(5)


def _is_weighted(hdu: fits.BinTableHDU, path: Path) -> bool:
    header = hdu.header
    words = " ".join(str(value) for key, value in header.items() if key.startswith("CBD"))
    return (
        "ALPHA" in words.upper()
        or "alpha075" in path.name.lower()
        or str(header.get("STOKESWT", "")).upper() in ("NEFF", "SIMPLE")
        or str(header.get("POLWCOL", "")).upper() == "W_MOM"
    )


def _checked(values: Array, path: Path) -> Array:
    if not np.isfinite(values).all() or values.min() < -1e-9 or not values.any():
        raise IXPEError(f"{path} holds NaN or negative values, or only zeros. Get the file again.")
    return values


def _read_area(path: Path) -> ResponseTable:
    with _opened(path, "ARF or MRF") as hdus:
        hdu = hdus["SPECRESP"]
        area = _checked(_in_unit(hdu, "SPECRESP", units.cm**2), path)
        return ResponseTable(_energy_edges(hdu, path), area, _is_weighted(hdu, path))


def _read_redistribution(path: Path) -> ResponseTable:
    with _opened(path, "RMF") as hdus:
        hdu = hdus["MATRIX"] if "MATRIX" in hdus else hdus["SPECRESP MATRIX"]
        bounds = hdus["EBOUNDS"]
        centres = (_in_unit(bounds, "E_MIN", units.keV) + _in_unit(bounds, "E_MAX", units.keV)) / 2
        expected = channel_energy_kev(np.arange(N_CHANNELS))
        if centres.shape != expected.shape or not np.allclose(centres, expected, atol=0.005):
            raise IXPEError(f"{path} does not have IXPE's 375 channels of 40 eV. Use an IXPE RMF.")
        position = [name.upper() for name in hdu.columns.names].index("F_CHAN") + 1
        first_channel = int(hdu.header.get(f"TLMIN{position}", bounds.data["CHANNEL"][0]))
        matrix = np.zeros((len(hdu.data), N_CHANNELS), np.float32)
        columns = (hdu.data[name] for name in ("N_GRP", "F_CHAN", "N_CHAN", "MATRIX"))
        for row, n_groups, firsts, lengths, packed in zip(matrix, *columns, strict=True):
            groups = zip(np.ravel(firsts)[:n_groups], np.ravel(lengths)[:n_groups], strict=True)
            used = 0
            for first, length in groups:
                start = first - first_channel
                row[start : start + length] = np.ravel(packed)[used : used + length]
                used += length
        if matrix.sum(axis=1).max() > 1.05:
            raise IXPEError(f"{path} has the effective area folded in. Give a plain RMF.")
        edges = _energy_edges(hdu, path)
        return ResponseTable(edges, _checked(matrix, path), _is_weighted(hdu, path))


def _read_vignetting(path: Path) -> ResponseTable:
    with _opened(path, "vignetting") as hdus:
        hdu = hdus[1]
        edges, angles = _energy_edges(hdu, path), 60 * _in_unit(hdu, "THETA", units.arcmin)
        column = next(name for name in hdu.columns.names if name.upper().startswith("VIGNET"))
        table = np.asarray(hdu.data[column], float).reshape(len(angles), len(edges) - 1)
        return ResponseTable(edges, _checked(table.T, path), False, angles)


_READERS = {
    "arf": _read_area,
    "mrf": _read_area,
    "rmf": _read_redistribution,
    "vign": _read_vignetting,
}


@lru_cache(maxsize=48)
def _read(path: Path, kind: str, _modified_ns: int) -> ResponseTable:
    """The time of modification is part of the cache's key, so a changed file is read again."""
    return _READERS[kind](path)


def read_response(path: Path, kind: str) -> ResponseTable:
    """Read an "arf", "mrf", "rmf" or "vign" file. Callers share the arrays: do not change them."""
    if not path.is_file():
        raise IXPEError(f"The response file {path} does not exist. Check the path.")
    return _read(path, kind, path.stat().st_mtime_ns)


@lru_cache(maxsize=12)
def read_psf_parameters(path: Path) -> tuple[float, ...]:
    """W, sigma, N, r_c and eta of the "caldb" PSF."""
    with _opened(path, "PSF") as hdus:
        row = hdus["PSF"].data[0]
        return tuple(float(row[name]) for name in ("W", "SIGMA", "N", "R_C", "ETA"))


def detector_of(path: Path) -> int | None:
    """The DU that a response file's header names."""
    with _opened(path, "response") as hdus:
        names = [str(hdu.header.get("DETNAM", "")).upper() for hdu in hdus]
    return next((int(name[2]) for name in names if name in ("DU1", "DU2", "DU3")), None)
