"""The region, channels and phases that a file's recorded cuts keep."""

import ast
import logging
import re
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, DetectorData, channel_energy_kev
from threeml_ixpe.data.good_times import (
    LARGEST_DELAY_S,
    good_time_before,
    in_intervals,
    in_order,
    intersect_intervals,
    merge_intervals,
    total_length,
)
from threeml_ixpe.data.ranges import read_gti_file
from threeml_ixpe.data.solar_system import barycentric_delay_s
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io import headers
from threeml_ixpe.io.fits_tables import FitsFile, Table
from threeml_ixpe.io.headers import REGION_CUT_KEYWORD, number
from threeml_ixpe.io.prior_cuts.history import (
    Condition,
    conditions_on,
    kept_intervals,
    keywords_for_filters,
    named_file,
    xpselect_runs,
)
from threeml_ixpe.io.regions.shapes import Combination, Outside, Shape, circle
from threeml_ixpe.io.regions.sky_plane import SkyPlane, reproject
from threeml_ixpe.io.regions.text import parse_region_text, read_region_text
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

_SAMPLE_SIZE = 40_000
_UNREAD_REGION = "Cannot read the recorded region cut; inferring it from the events: %s"
# How many of a row's R and ROTANG values each shape of a FITS region table uses.
_PARAMETERS = {"circle": (1, 0), "annulus": (2, 0), "ellipse": (2, 1), "box": (2, 1)}
_PARAMETERS |= {"rotbox": (2, 1), "pie": (2, 2), "elliptannulus": (4, 1)}


# How well a cut can be placed on another clock.
_SLACK_S = 0.25
# A free shift must explain this many more missing events than either clock does.
_SHIFT_PENALTY = 8.0
_MOST_INTERVALS_TO_SHIFT = 2000
_STEPS, _STEPS_IF_PERIODIC = 10_000, 1_000_000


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
            shapes.append(parse_region_text(text, plane, unit.frame, unit.origin, is_filter=True))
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
        shape = parse_region_text(read(), plane, unit.frame, condition.text, is_filter=True)
    except IXPEError as error:
        _log.info(_UNREAD_REGION, error)
        return None
    return Outside(shape) if is_opposite else shape


def passes_sky_conditions(unit: DetectorData, plane: SkyPlane, east: Array, north: Array) -> Array:
    """Which positions obey the recorded formulas in X and Y, such as X > 300."""
    x, y = unit.frame.to_pixel(*reproject(east, north, plane, unit.frame.plane))
    kept = (condition.keeps({"X": x, "Y": y}) for condition in conditions_on(unit.header, "X", "Y"))
    return np.all([np.ones(len(x), bool), *(mask for mask in kept if mask is not None)], axis=0)


def unapplied_time_cuts(header: Mapping[str, Any]) -> list[Condition]:
    """The recorded conditions on TIME, from the first that is not in the GTIs."""
    applied = headers.number(header, headers.APPLIED_CUTS_KEYWORD) or 0
    return conditions_on(header, "TIME")[max(int(applied), 0) :]


def without_recorded_cuts(
    gti: Array, times: Array, header: dict[str, Any], path: Path, target_deg: tuple[float, float]
) -> Array:
    """The GTIs less what the recorded cuts removed. `header` gets the number that were applied."""
    conditions = unapplied_time_cuts(header)
    if not conditions or not len(times):
        return gti
    times, is_complete = in_order(times), True
    header[headers.UNCUT_GOOD_TIME_KEYWORD] = total_length(gti)
    for condition in conditions:
        kept = _recorded_intervals(condition, gti, header, path)
        if kept is not None:
            kept = _on_clock_of(times, kept, gti, headers.is_barycentred(header), target_deg)
        is_complete &= kept is not None
        if kept is not None:
            gti = intersect_intervals(gti, kept)
            _log.info("%s: the good times follow the recorded cut %s", path, condition.text)
        if not len(gti):
            raise IXPEError(f"{path}: the recorded cut {condition.text} left no good time.")
        if is_complete:
            applied = headers.number(header, headers.APPLIED_CUTS_KEYWORD) or 0
            header[headers.APPLIED_CUTS_KEYWORD] = int(applied) + 1
    return gti


def _recorded_intervals(
    condition: Condition, gti: Array, header: Mapping[str, Any], path: Path
) -> Array | None:
    """The mission times that a condition keeps; None if it cannot be evaluated."""
    offset = headers.time_offset_s(header, path)
    edges = [np.array(condition.numbers) + offset]

    @cache
    def intervals_in(name: str) -> Array:
        if not name.strip():  # the file's own
            return np.array([[-np.inf, np.inf]])
        if (found := named_file(name, path)) is None:
            raise KeyError(name)
        intervals = read_gti_file(found)[0]
        edges.append(intervals.ravel())
        return intervals

    def keeps(times: Array) -> Array | None:
        def gtifilter(name: str = "", values: Array = times - offset, *_: str) -> Array:
            return in_intervals(values + offset, intervals_in(name))

        known = {"TIME": times - offset, "GTIFILTER": gtifilter}
        return condition.keeps(keywords_for_filters(header) | known)

    first, last = gti[0, 0] - LARGEST_DELAY_S, gti[-1, 1] + LARGEST_DELAY_S
    if keeps(np.array([first, last])) is None:  # this also gathers the edges of GTI files
        return None
    assert condition.tree is not None
    is_periodic = any(isinstance(node, ast.BinOp) for node in ast.walk(condition.tree))
    grid = np.linspace(first, last, _STEPS_IF_PERIODIC if is_periodic else _STEPS)
    kept = kept_intervals(keeps, np.unique(np.clip(np.concatenate([grid, *edges]), first, last)))
    if kept is None or not len(kept):
        return None
    # A cut may repeat faster than the grid can follow.
    probes = np.random.default_rng(0).uniform(first, last, _STEPS)
    if np.mean(keeps(probes) != in_intervals(probes, kept)) > 1e-3:
        return None
    # A cut that is open at one end stays so under any shift.
    margin = 2 * LARGEST_DELAY_S
    return merge_intervals(kept - margin * (kept == first) + margin * (kept == last))


def _on_clock_of(
    times: Array, kept: Array, gti: Array, is_barycentred: bool, target_deg: tuple[float, float]
) -> Array | None:
    """The intervals as they hold these sorted times; None if the events contradict them.

    No header says whether the cut came before or after barycorr, so the events decide. Of the
    placements that hold them all, the one with the least good time is the most likely.
    """

    def good_s(placements: Array) -> Array:
        """Infinite for a placement that leaves events out."""
        starts, stops = placements[..., 0] - _SLACK_S, placements[..., 1] + _SLACK_S
        starts[:, 1:] = np.maximum(starts[:, 1:], stops[:, :-1])
        held = (np.searchsorted(times, stops) - np.searchsorted(times, starts)).sum(axis=1)
        lengths = np.diff(good_time_before(placements, gti))[..., 0].sum(axis=1)
        return np.where(held >= len(times) * (1 - 1e-4), lengths, np.inf)

    exact = [kept]
    if is_barycentred:
        reach = gti[0, 0] - LARGEST_DELAY_S, gti[-1, 1] + LARGEST_DELAY_S
        exact.append(kept + barycentric_delay_s(np.clip(kept, *reach), target_deg))
    lengths = good_s(np.array(exact))
    best = exact[int(lengths.argmin())] if np.isfinite(lengths).any() else None
    if (best is not None and not is_barycentred) or len(kept) > _MOST_INTERVALS_TO_SHIFT:
        return best
    # Times may also have been moved for another position, or for a binary's orbit.
    shifts = np.arange(-LARGEST_DELAY_S, LARGEST_DELAY_S, _SLACK_S)
    shifted = good_s(kept + shifts[:, None, None])
    least = shifted.min()
    if not 0 < least < np.inf or (lengths.min() / least - 1) * len(times) < _SHIFT_PENALTY:
        return best
    likeliest = shifts[shifted <= least + 1e-6]
    return merge_intervals(kept + likeliest[len(likeliest) // 2] + [-_SLACK_S, _SLACK_S])
