"""The selections that other tools record in a header, as conditions on its columns."""

import os
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from threeml_ixpe.fits.table import Table
from threeml_ixpe.observation.headers import number
from threeml_ixpe.observation.prior_cuts.expressions import Condition, conditions_of

#: Stands for the rows' order or for a mask, which say nothing of the events that were removed.
ROW = "ROW"
_CARD_TEXT = 72
_TIME_LIMITS = {"tmin": ">=", "tmax": "<"}
_CFITSIO = "CFITSIO used the following filtering expression"
_FTSELECT = re.compile(r"START PARAMETER list for ftselect.*?(?:END PARAMETER[^\n]*|\Z)", re.DOTALL)
# Header keywords that a filter may name beside its columns.
_KEYWORDS = frozenset({"TSTART", "TSTOP", "TIMEZERO"})


def xpselect_runs(header: Mapping[str, Any]) -> list[dict[str, float]]:
    """The options of each xpselect run in the HISTORY: numbers, and 1 for a switch or a file."""
    return list(_xpselect_runs(str(header.get("HISTORY", ""))))


def _xpselect_runs(history: str) -> Iterator[dict[str, float]]:
    # Cards break the text anywhere, and lose the blanks at their ends.
    text = re.sub(r"\s", "", history)
    for arguments in re.findall(r"xpselectwitharguments\{(.*?)\}\.", text):
        run = {}
        for name, value in re.findall(r"'(\w+)':(?:np\.float\d+\()?('[^']*'|[^,)]*)", arguments):
            if value not in ("None", "False", "[]"):
                parsed = number({name: value}, name)
                run[name] = 1.0 if parsed is None else parsed
        if "'ltimealg':'LTSCALE'" in arguments:
            run["ltscale"] = 1.0
        yield run


def recorded_conditions(header: Mapping[str, Any]) -> list[Condition]:
    """What the HISTORY records, in its order, and then XSELECT's ranges of columns."""
    ranges = [condition for text in _subspace(header) for condition in conditions_of(text)]
    return [*_in_history(str(header.get("HISTORY", ""))), *ranges]


def columns_of(condition: Condition) -> frozenset[str]:
    """The columns that a condition names."""
    return condition.names - _KEYWORDS


def conditions_on(header: Mapping[str, Any], *columns: str) -> list[Condition]:
    """The recorded conditions that name some of these columns, and no other."""
    return [c for c in recorded_conditions(header) if frozenset() < columns_of(c) <= set(columns)]


def keywords_for_filters(header: Mapping[str, Any]) -> dict[str, float]:
    """The values of the keywords that a condition may name."""
    return {name: value for name in _KEYWORDS if (value := number(header, name)) is not None}


def later_history(table: Table) -> list[str]:
    """The runs of ftselect on this table. That tool records them in the file's last HDU."""
    runs = (
        run
        for hdu in table.file.hdus()
        if hdu.data_start > table.hdu.data_start
        for run in _FTSELECT.findall(hdu.history)
    )
    # A GTI table may bring the history of the housekeeping file that it was made from.
    known = table.columns.keys() | {ROW}
    return [run for run in runs if all(columns_of(c) <= known for c in _in_history(run))]


def named_file(name: str, event_path: Path | None) -> Path | None:
    """A file that a filter names. The folder in which the tool ran is not recorded."""
    given = Path(re.sub(r"(\[.*\]|\+\d+)$", "", name.strip()))
    folders = [] if event_path is None else [event_path.parent, *event_path.absolute().parents[1:3]]
    places = [folder / part for part in (given, given.name) for folder in (*folders, Path())]
    return next((place for place in places if os.path.isfile(place)), None)


@lru_cache(maxsize=16)
def _in_history(history: str) -> tuple[Condition, ...]:
    # Each record starts a new line, and its text runs on to the next record.
    starts = rf"(?m)^(?={_CFITSIO}|START PARAMETER list|TASK: FSELECT|Processed with xpselect)"
    found: list[Condition] = []
    for record in re.split(starts, history):
        for run in _xpselect_runs(record):
            found += _xpselect_conditions(run)
        for expression in _filters(record):
            found += conditions_of(expression)
    return tuple(found)


def _xpselect_conditions(run: Mapping[str, float]) -> list[Condition]:
    """Of its cuts in time and by a mask. It applies only the first of time, phase and mask."""
    limits = [f"TIME {sign} {run[key]!r}" for key, sign in _TIME_LIMITS.items() if key in run]
    if limits:
        return conditions_of(("!({})" if "tinvert" in run else "{}").format(" && ".join(limits)))
    if "mask" in run and not run.keys() & {"phasemin", "phasemax"}:
        return [Condition("xpselect --mask", None, frozenset({ROW}))]
    return []


def _filters(record: str) -> list[str]:
    """The row filters of one record of CFITSIO, ftselect or fselect."""
    lines = [line.ljust(_CARD_TEXT) for line in record.splitlines()]
    if record.startswith(_CFITSIO):
        brackets = _brackets("".join(lines[1:]))
        is_hdu = r"\s*(\w+(\s*,\s*\w+)*)?\s*"
        is_filter = [not re.match(rf"(?i){is_hdu}$|\s*(col|bin\w?)\s", each) for each in brackets]
        return [each for each, keep in zip(brackets, is_filter, strict=True) if keep]
    if _FTSELECT.match(record) and (match := re.search(r"(?m)^(P\d+ )expression = ", record)):
        own = "".join(line.removeprefix(match[1]) for line in lines if line.startswith(match[1]))
        return [own.removeprefix("expression = ")]
    if record.startswith("TASK: FSELECT") and (match := re.search(r"Expression: (.*)", record)):
        after = record[match.start() :].splitlines()
        last = next((n for n, line in enumerate(after) if len(line) < _CARD_TEXT - 2), len(after))
        return ["".join(line.ljust(_CARD_TEXT) for line in after[: last + 1])[len("Expression:") :]]
    return []


def _brackets(text: str) -> list[str]:
    """What the first run of [...][...] holds."""
    found, depth, start = [], 0, 0
    for index in range(max(text.find("["), 0), len(text)):
        if text[index] == "[":
            start, depth = start if depth else index + 1, depth + 1
        elif not depth:
            break
        elif text[index] == "]" and not (depth := depth - 1):
            found.append(text[start:index])
    return found


def _subspace(header: Mapping[str, Any]) -> Iterator[str]:
    """The ranges of the DSTYP and DSVAL keywords. XSELECT puts times in the GTIs."""
    for key, value in header.items():
        name = str(value).strip().upper()
        if key.startswith("DSTYP") and name.isidentifier() and name != "TIME":
            text = str(header.get(f"DSVAL{key.removeprefix('DSTYP')}"))
            pairs = re.findall(r"([-+.\deE]*)\s*:\s*([-+.\deE]*)", text)
            if pairs and ("", "") not in pairs:
                yield " || ".join(f"{name}={low or -1e99}:{high or 1e99}" for low, high in pairs)
