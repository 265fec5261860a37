"""Tables kept as text in a function's property, so that they are saved with the model."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from threeml_ixpe.data.ranges import as_model_times
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.typing import Array


def checked_variable(variable: str) -> str:
    """The name of a variable that follows the events, or an error."""
    if variable not in ("phase", "time"):
        raise IXPEError(f'variable must be "phase" or "time"; got {variable!r}.')
    return variable


def table_to_text(x: ArrayLike, *columns: ArrayLike, periodic: bool) -> str:
    """Rows parted by semicolons, values by commas, sorted by x; phases are wrapped first."""
    x = x if periodic else as_model_times(x, "The table's times")
    try:
        rows = np.column_stack([np.asarray(column, float) for column in (x, *columns)])
    except ValueError as error:
        raise IXPEError(
            f"The table's columns must be numbers, and of one length: {error}"
        ) from error
    if len(rows) < 2 or rows.shape[1] != len(columns) + 1 or not np.isfinite(rows).all():
        raise IXPEError("A table needs one-dimensional columns of two or more finite numbers.")
    if periodic:
        if np.ptp(rows[:, 0]) > 1 + 1e-9:
            raise IXPEError(
                f"The table's phases span {np.ptp(rows[:, 0]):g}. Give one cycle, in cycles, or "
                'pass variable="time".'
            )
        closes = np.isclose(rows[:, 0], rows[:, 0].min() + 1, rtol=0, atol=1e-9)
        rows = rows[~closes]
        rows[:, 0] %= 1.0
    rows = rows[np.argsort(rows[:, 0])]
    if (np.diff(rows[:, 0]) == 0).any():
        raise IXPEError("The table gives one time or phase twice. Remove one of the rows.")
    return "; ".join(",".join(map(repr, row)) for row in rows.tolist())


@lru_cache(maxsize=32)
def _columns(text: str) -> Array:
    try:
        return np.array([row.split(",") for row in text.split(";")], float).T.copy()
    except ValueError as error:
        raise IXPEError(f"A table in the model is damaged ({error}). Build it again.") from error


def table_span(text: str) -> Array:
    """Its first and last time."""
    return _columns(text)[0][[0, -1]]


def interpolate_table(text: str, x: Array, periodic: bool) -> list[Array]:
    """Each column at x, linearly; constant beyond the ends unless periodic."""
    known, *columns = _columns(text)
    return [np.interp(x, known, column, period=1.0 if periodic else None) for column in columns]
