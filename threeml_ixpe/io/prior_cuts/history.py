"""The selections that other tools record in a header, as conditions on its columns."""

import ast
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.io.fits_tables import Table
from threeml_ixpe.io.headers import number
from threeml_ixpe.typing import Array

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
# From CFITSIO's spellings to Python's, in this order. The text is in upper case.
_SPELLINGS = (
    (r"&&|\.AND\.", " and "),
    (r"\|\||\.OR\.", " or "),
    (r"!(?!=)|\.NOT\.", " not "),
    (r"=>|\.GE\.", ">="),
    (r"=<|\.LE\.", "<="),
    (r"\.GT\.", ">"),
    (r"\.LT\.", "<"),
    (r"\.NE\.", "!="),
    (r"\.EQ\.", "=="),
    (rf"(\w+)\s*=\s*({_NUMBER})\s*:\s*({_NUMBER})", r"(\2<=\1<=\3)"),
    (r"(?<![<>=!])=(?!=)", "=="),
    (r"\^", "**"),
    (r"#PI\b", repr(np.pi)),
    (r"\bB[01X]+\b", "0"),  # a bit mask, which is not evaluated
    (r"[#$]", ""),
)

#: Stands for the rows' order or for a mask, which say nothing of the events that were removed.
ROW = "ROW"
_CARD_TEXT = 72
_TIME_LIMITS = {"tmin": ">=", "tmax": "<"}
_CFITSIO = "CFITSIO used the following filtering expression"
_FTSELECT = re.compile(r"START PARAMETER list for ftselect.*?(?:END PARAMETER[^\n]*|\Z)", re.DOTALL)
# Header keywords that a filter may name beside its columns.
_KEYWORDS = frozenset({"TSTART", "TSTOP", "TIMEZERO"})


# Read and evaluate the common part of CFITSIO's row filters, such as "TIME > 1e8 && PI < 200".
#
# The text comes from a file's header, so it is parsed and walked, and never run.


def _divide(top: Array, bottom: Array) -> Array:
    """As in C, the quotient of two integers is an integer."""
    is_whole = np.result_type(top, bottom).kind == "i"
    return np.trunc(top / bottom).astype(np.int64) if is_whole else top / bottom


_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: _divide,
    ast.Mod: np.fmod,
    ast.Pow: np.float_power,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS = {"ABS": np.abs, "SQRT": np.sqrt, "SIN": np.sin, "COS": np.cos, "FLOOR": np.floor}
# The columns that these functions use if they are given only a file.
_IMPLIED_COLUMNS = {"GTIFILTER": {"TIME"}, "REGFILTER": {"X", "Y"}}
_LONGEST_TEXT = 5000


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition that every row of a file has met. `tree` is None if it is not understood."""

    text: str
    tree: ast.expr | None
    names: frozenset[str]

    def keeps(self, values: Mapping[str, Any]) -> Array | None:
        """Which rows pass, given columns, keywords and functions by name; None if unknown."""
        if self.tree is None:
            return None
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(_value(self.tree, {**_FUNCTIONS, **values}))
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            return None
        return result if result.dtype == bool and result.ndim else None

    @property
    def numbers(self) -> list[float]:
        """Those written in it."""
        nodes = ast.walk(self.tree) if self.tree else ()
        values = (node.value for node in nodes if isinstance(node, ast.Constant))
        return [float(v) for v in values if isinstance(v, int | float) and abs(v) < 1e300]


def conditions_of(expression: str) -> list[Condition]:
    """The parts of a filter that are joined by "and"."""
    pieces = re.split(r"""("[^"]*"|'[^']*')""", expression)
    code = "".join(
        repr(piece[1:-1]) if index % 2 else _as_python(piece) for index, piece in enumerate(pieces)
    )
    try:
        if len(code) > _LONGEST_TEXT:
            raise ValueError
        parts = _conjuncts(ast.parse(code.strip(), mode="eval").body)
        return [Condition(_as_typed(part), part, _names_in(part)) for part in parts]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return [Condition(expression.strip(), None, frozenset())]


def _as_python(text: str) -> str:
    return reduce(lambda code, rule: re.sub(rule[0], rule[1], code), _SPELLINGS, text.upper())


def _as_typed(tree: ast.expr) -> str:
    return re.sub(r"\b[A-Z]+\(", lambda call: call[0].lower(), ast.unparse(tree))


def _conjuncts(tree: ast.expr) -> list[ast.expr]:
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        return [part for value in tree.values for part in _conjuncts(value)]
    return [tree]


def _names_in(tree: ast.expr) -> frozenset[str]:
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            names.discard(node.func.id)
            if len(node.args) < 2:
                names |= _IMPLIED_COLUMNS.get(node.func.id, set())
    return frozenset(names)


def _value(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.Constant(value=int(number) | float(number)):
            return np.int64(number) if isinstance(number, int) else np.float64(number)
        case ast.Name(id=name):
            return values[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATIONS[type(op)](_value(operand, values))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATIONS[type(op)](_value(left, values), _value(right, values))
        case ast.BoolOp(op=op, values=parts):
            return reduce(_OPERATIONS[type(op)], (_value(part, values) for part in parts))
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = [_value(side, values) for side in (left, *others)]
            tests = (_OPERATIONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
            return reduce(np.logical_and, tests)
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return values[name](*(_value(argument, values) for argument in arguments))
    raise ValueError(type(node).__name__)


def kept_intervals(keeps: Callable[[Array], Array | None], edges: Array) -> Array | None:
    """Where a condition on one variable holds, if it changes at most once around each edge."""
    middles = (edges[:-1] + edges[1:]) / 2
    is_kept = keeps(middles)
    if is_kept is None:
        return None
    changes = np.flatnonzero(is_kept[:-1] != is_kept[1:])
    low, high = middles[changes], middles[changes + 1]
    for _ in range(52):
        middle = (low + high) / 2
        is_same = keeps(middle) == is_kept[changes]
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    ends = np.r_[edges[0], high, edges[-1]]
    return np.column_stack([ends[:-1], ends[1:]])[0 if is_kept[0] else 1 :: 2]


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
        is_filter = [
            not re.match(rf"(?i){is_hdu}$|\s*(col|bin\w?)\s", bracket) for bracket in brackets
        ]
        return [bracket for bracket, keep in zip(brackets, is_filter, strict=True) if keep]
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
