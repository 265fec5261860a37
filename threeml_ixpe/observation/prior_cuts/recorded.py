"""The region, channels and phases that a file's recorded cuts keep."""

import ast
import logging
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fits.table import FitsFile, Table
from threeml_ixpe.observation.channels import N_CHANNELS, channel_energy_kev
from threeml_ixpe.observation.events import DetectorData
from threeml_ixpe.observation.headers import REGION_CUT_KEYWORD, number
from threeml_ixpe.observation.prior_cuts.expressions import Condition, kept_intervals
from threeml_ixpe.observation.prior_cuts.history import conditions_on, named_file, xpselect_runs
from threeml_ixpe.observation.timing.gti import intersect_intervals, merge_intervals
from threeml_ixpe.regions.shapes import Combination, Outside, Shape, circle
from threeml_ixpe.regions.sky_plane import SkyPlane, reproject
from threeml_ixpe.regions.text import parse_region_text, read_region_text
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

_SAMPLE_SIZE = 40_000
_UNREAD_REGION = "Cannot read the recorded region cut; inferring it from the events: %s"
# How many of a row's R and ROTANG values each shape of a FITS region table uses.
_PARAMETERS = {"circle": (1, 0), "annulus": (2, 0), "ellipse": (2, 1), "box": (2, 1)}
_PARAMETERS |= {"rotbox": (2, 1), "pie": (2, 2), "elliptannulus": (4, 1)}


def region_tables_as_text(file: FitsFile) -> str:
    """XSELECT's REG extensions as CIAO text in physical pixels, with / between them."""
    texts = []
    for hdu in file.hdus():
        if re.fullmatch(r"REG(ION|\d+)", hdu.name) and hdu.is_table:
            table = Table(file, hdu)
            if {"X", "Y", "SHAPE", "R"} <= table.columns.keys() and 0 < table.n_rows <= 200:
                texts.append(_table_text(table))
    return "/".join(texts)


def _table_text(table: Table) -> str:
    # XSELECT writes the numbers as arrays of variable length, empty where a shape needs none.
    present = table.columns.keys() & {"X", "Y", "R", "ROTANG", "COMPONENT"}
    columns = {name: table.cells(name) for name in present}
    components: dict[int, list[str]] = {}
    for row, raw_name in enumerate(table.read(["SHAPE"])["SHAPE"]):
        name = raw_name.decode("ascii", "replace").split("\0")[0].strip().lower()
        x, y, radii = (columns[key][row] for key in ("X", "Y", "R"))
        angles = np.r_[columns["ROTANG"][row] if "ROTANG" in columns else [], 0.0, 0.0]
        if not 0 < len(x) == len(y):
            raise table.file.damaged(f"a shape in {table.hdu.name} has no position")
        if name.lstrip("!") in _PARAMETERS:
            n_radii, n_angles = _PARAMETERS[name.lstrip("!")]
            values = [x[0], y[0], *radii[:n_radii], *angles[:n_angles]]
        else:
            # A polygon ends where its first corner comes again; the rest is padding.
            again = np.flatnonzero((x[1:] == x[0]) & (y[1:] == y[0]))
            values = list(np.column_stack([x, y])[: again[0] + 1 if len(again) else None].ravel())
        arguments = ",".join(f"{value:.7g}" for value in values)
        component = int(next(iter(columns["COMPONENT"][row]), 1)) if "COMPONENT" in columns else 1
        term = f"{name.replace('elliptannulus', 'ellipse')}({arguments})"
        components.setdefault(component, []).append(term)
    return "+".join("*".join(terms) for terms in components.values())


def kept_channels(header: Mapping[str, Any]) -> Array:
    """Which PI channels the recorded cuts keep."""
    channels = np.arange(N_CHANNELS)
    energies, kept = channel_energy_kev(channels), np.ones(N_CHANNELS, bool)
    for run in xpselect_runs(header):
        if "mc" not in run:
            inside = (energies >= run.get("emin", 0) - 1e-6) & (energies < run.get("emax", 99))
            kept &= ~inside if "einvert" in run else inside
    for condition in conditions_on(header, "PI", "ENERGY"):
        own = condition.keeps({"PI": channels, "ENERGY": energies})
        kept &= True if own is None else own
    low, high = number(header, "PHALCUT"), number(header, "PHAHCUT")
    return kept & (channels >= (low or 0)) & (channels <= (high or N_CHANNELS))


def kept_phases(header: Mapping[str, Any]) -> Array | None:
    """The intervals of the PHASE column that were kept; None if no cut in phase is recorded."""
    kept = np.array([[0.0, 1.0]])
    for run in xpselect_runs(header):
        if "phasemin" in run or "phasemax" in run:
            low, high = run.get("phasemin", 0.0), run.get("phasemax", 1.0)
            pairs = [[0, low], [high, 1]] if "phaseinvert" in run else [[low, high]]
            kept = intersect_intervals(kept, merge_intervals(pairs))
    for condition in conditions_on(header, "PHASE"):
        edges = np.unique(np.clip([*np.linspace(0, 1, 1001), *condition.numbers], 0, 1))
        own = kept_intervals(partial(_keeps_phases, condition), edges)
        kept = kept if own is None else intersect_intervals(kept, own.round(9))
    return None if np.array_equal(kept, [[0, 1]]) else kept


def _keeps_phases(condition: Condition, phases: Array) -> Array | None:
    return condition.keeps({"PHASE": phases})


def record_holds(is_kept: Array) -> bool:
    """Whether nearly all events obey a recorded cut. A simulation may have copied the header."""
    return bool(np.count_nonzero(~is_kept) <= 0.02 * len(is_kept))


def kept_area(unit: DetectorData, plane: SkyPlane) -> Shape | None:
    """The area that the recorded cuts keep; None if there is none, or the events contradict it."""
    area = _recorded_area(unit, plane)
    if area is None:
        return None
    stride = len(unit.events) // _SAMPLE_SIZE + 1
    east, north = (axis[::stride].astype(float) for axis in (unit.events.east, unit.events.north))
    # A cut on whole pixels lets events spill over the outline a little.
    shifts = [(0, 0), (2, 2), (2, -2), (-2, 2), (-2, -2)]
    is_kept = np.any([area.contains(east + a, north + b) for a, b in shifts], axis=0)
    return area if record_holds(is_kept) else None


def _recorded_area(unit: DetectorData, plane: SkyPlane) -> Shape | None:
    shapes: list[Shape] = []
    for run in xpselect_runs(unit.header):
        if "ra" in run and "dec" in run:
            east, north = map(float, plane.to_plane(run["ra"], run["dec"]))
            if "rad" in run:
                shapes.append(circle(east, north, 60 * run["rad"]))
            if "innerrad" in run:
                shapes.append(Outside(circle(east, north, 60 * run["innerrad"])))
    for text in filter(None, str(unit.header.get(REGION_CUT_KEYWORD, "")).split("/")):
        # The parser refuses text with only exclusions, so they are taken from a huge circle.
        text = f"circle(0,0,1e6)*{text}" if text.startswith("!") else text
        try:
            shapes.append(parse_region_text(text, plane, unit.frame, unit.origin))
        except IXPEError as error:
            _log.info(_UNREAD_REGION, error)
    shapes += filter(
        None, (_shape_of(c, unit, plane) for c in conditions_on(unit.header, "X", "Y"))
    )
    return Combination("and", tuple(shapes)) if shapes else None


def _shape_of(condition: Condition, unit: DetectorData, plane: SkyPlane) -> Shape | None:
    """For CFITSIO's regfilter("file") and circle(x, y, r, X, Y), or their opposites."""
    tree, is_opposite = condition.tree, False
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not):
        tree, is_opposite = tree.operand, True
    match tree:
        case ast.Call(func=ast.Name(id="CIRCLE")) if len(condition.numbers) == 3:
            read = partial("physical;circle({},{},{})".format, *condition.numbers)
        case ast.Call(func=ast.Name(id="REGFILTER"), args=[ast.Constant(value=str(name)), *_]) if (
            path := named_file(name, unit.path)
        ):
            read = partial(read_region_text, path)
        case _:
            return None
    try:
        shape = parse_region_text(read(), plane, unit.frame, condition.text)
    except IXPEError as error:
        _log.info(_UNREAD_REGION, error)
        return None
    return Outside(shape) if is_opposite else shape


def passes_sky_conditions(unit: DetectorData, plane: SkyPlane, east: Array, north: Array) -> Array:
    """Which positions obey the recorded formulas in X and Y, such as X > 300."""
    x, y = unit.frame.to_pixel(*reproject(east, north, plane, unit.frame.plane))
    kept = (each.keeps({"X": x, "Y": y}) for each in conditions_on(unit.header, "X", "Y"))
    return np.all([np.ones(len(x), bool), *(each for each in kept if each is not None)], axis=0)
