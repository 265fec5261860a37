"""Read and evaluate the common part of CFITSIO's row filters, such as "TIME > 1e8 && PI < 200".

The text comes from a file's header, so it is parsed and walked, and never run.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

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
            return values[name](*(_value(each, values) for each in arguments))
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
