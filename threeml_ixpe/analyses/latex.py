"""Results as a LaTeX table for a paper."""

import io
from collections.abc import Mapping

from astropy.io import ascii
from astropy.table import Table

from threeml_ixpe.polarimetry.result import PolarizationResult, cells_of, flux_cells
from threeml_ixpe.polarimetry.text import LATEX

_HEADINGS = {
    "q": "$q$",
    "u": "$u$",
    "degree (%)": r"PD (\%)",
    "angle (deg)": "PA (deg)",
    "significance": "Significance",
    "MDP99 (%)": r"MDP$_{99}$ (\%)",
    "flux (erg/s/cm2)": "Flux (erg s$^{-1}$ cm$^{-2}$)",
}


def _row(label: str, result: PolarizationResult) -> list[str]:
    cells = cells_of(result, LATEX) | flux_cells(result, LATEX)
    if result.upper_limit > 0:
        cells |= {"degree (%)": cells["99% limit (%)"], "angle (deg)": ""}
    values = (f"${cells[name]}$" if cells.get(name) else "--" for name in _HEADINGS)
    return [label.replace("_", r"\_"), *values]


def latex_table(results: Mapping[str, PolarizationResult], caption: str) -> str:
    """A row for each result, by its label. With no detection the degree is the 99% limit."""
    rows = [_row(label, result) for label, result in results.items()]
    text = io.StringIO()
    style = {"header_start": r"\hline", "header_end": r"\hline", "data_end": r"\hline"}
    table = Table(rows=rows, names=["~", *_HEADINGS.values()])
    ascii.write(table, text, format="latex", latexdict=style, caption=caption)
    return text.getvalue()
