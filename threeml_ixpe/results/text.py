"""Small tables for the terminal and for Jupyter."""

from collections.abc import Sequence
from html import escape
from textwrap import fill


class PrintedTable:
    """Prints as aligned text, and as HTML in Jupyter. Subclasses give the cells and the notes."""

    def _cells(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def _footnotes(self) -> Sequence[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines.insert(1, "  ".join("-" * width for width in widths))
        notes = [fill(note, 100, subsequent_indent="  ") for note in self._footnotes()]
        return "\n".join(lines + notes)

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(self._cells())
            for tag in ["td" if number else "th"]
        ]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "<br>".join(map(escape, self._footnotes()))
        return f"<table>{table}</table><p><small>{notes}</small></p>"
