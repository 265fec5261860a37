"""Measurements as text, and small tables for the terminal and for Jupyter."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np


def _decimals(error: float, otherwise: int) -> int:
    """Enough for two digits of the error."""
    return int(np.clip(1 - np.floor(np.log10(error)), 0, 8)) if error > 0 else otherwise


@dataclass(frozen=True)
class Notation:
    """How measurements are written. The defaults are for a terminal."""

    error: str = "{} +- {}"
    interval: str = "{} -{} +{}"
    power: str = "{}e{}"
    sigmas: str = "{:.1f} sigma"
    missing: str = "-"
    unconstrained: str = "unconstrained"

    def _written(self, form: str, digits: int, value: float, *errors: float) -> str:
        text = self.missing if np.isnan(value) else f"{value:.{digits}f}"
        return form.format(text, *(f"{e:.{digits}f}" for e in errors)) if errors[-1] > 0 else text

    def with_error(self, value: float, error: float) -> str:
        """Such as "0.301 +- 0.012". A NaN error is left out."""
        return self._written(self.error, _decimals(error, 3), value, error)

    def with_interval(self, value: float, ends: tuple[float, float], scale: float = 1.0) -> str:
        """Such as "30.1 -1.2 +1.3", after multiplying by `scale`."""
        value, below, above = scale * np.array([value, value - ends[0], ends[1] - value])
        return self._written(self.interval, _decimals(max(below, above), 1), value, below, above)


PLAIN = Notation()
#: For math mode, in which a missing value is nothing at all.
LATEX = Notation(
    r"{} \pm {}", "{}_{{-{}}}^{{+{}}}", r"{} \times 10^{{{}}}", r"{:.1f}\sigma", "", ""
)


class PrintedTable:
    """Prints as aligned text, and as HTML in Jupyter. Subclasses give the cells and the notes."""

    def _headlines(self) -> Sequence[str]:
        return []

    def _cells(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def _footnotes(self) -> Sequence[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines.insert(1, "  ".join("-" * width for width in widths))
        above, below = (
            [fill(note, 100, subsequent_indent="  ") for note in notes]
            for notes in (self._headlines(), self._footnotes())
        )
        return "\n".join(above + [""] * bool(above) + lines + below)

    def _repr_html_(self) -> str:
        heading, *body = self._cells()
        table = _html_row(heading, "th") + "".join(_html_row(row, "td") for row in body)
        notes = "<br>".join(map(escape, self._footnotes()))
        above = "".join(f"<p>{escape(line)}</p>" for line in self._headlines())
        return f"{above}<table>{table}</table><p><small>{notes}</small></p>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
