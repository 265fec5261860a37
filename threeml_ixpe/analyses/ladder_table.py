"""`Ladder`: the rungs of the paper's Fig. 4, as a table and as a figure."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from matplotlib import pyplot
from matplotlib.figure import Figure

from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA
from threeml_ixpe.results.polarimetry.result import PolarizationResult, PrintedTable, cells_of
from threeml_ixpe.results.summary import table_of

# What each rung adds to those before it, by key.
LABELS = {
    "pcube": "PCUBE",
    "weights": "+ W_MOM weights",
    "particle_cut": "+ particle cut",
    "weighted_fit": "weighted I, Q, U fit",
    "mle": "MLE",
    "event_modulation": "+ per-event modulation",
    "spectral": "+ spectral weights",
    "spatial": "+ spatial weights",
    "particle": "+ particle weights",
    "phase": "+ phase weights",
}
_SHOWN = ("q", "u", "degree (%)", "99% limit (%)")


@dataclass(frozen=True, eq=False, repr=False)
class Ladder(PrintedTable, Mapping[str, PolarizationResult]):
    """A `PolarizationResult` for each rung that the data support, by the rung's key.

    Attributes
    ----------
    left_out : dict
        The reason for each rung that is missing.

    Examples
    --------
    >>> ladder = polarization_ladder(data)
    >>> ladder["spatial"].q_error < ladder["pcube"].q_error
    True
    >>> ladder.left_out["phase"]
    'It needs phase and off_pulse, or a model that follows the phase.'
    """

    _results: tuple[PolarizationResult, ...]
    left_out: Mapping[str, str]

    def __getitem__(self, key: str) -> PolarizationResult:
        if key in self.left_out:
            raise KeyError(f"The rung {key!r} was left out: {self.left_out[key]}")
        return {result.name: result for result in self._results}[key]

    def __iter__(self) -> Iterator[str]:
        return (result.name for result in self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def relative_areas(self) -> dict[str, float]:
        """Each rung's sigma_q sigma_u over PCUBE's. A value of 0.5 is worth twice the exposure."""
        areas = {result.name: result.q_error * result.u_error for result in self._results}
        return {key: area / areas["pcube"] for key, area in areas.items()}

    def to_table(self) -> Table:
        """The results as a table.

        Returns
        -------
        astropy.table.Table
            A row for each rung. Degrees are fractions.

        Examples
        --------
        >>> polarization_ladder(data).to_table().write("ladder.ecsv")
        """
        table = table_of(self._results, ONE_SIGMA)
        table.rename_column("component", "rung")
        table.add_column(list(self.relative_areas.values()), name="relative_area", index=1)
        table.meta["left_out"] = dict(self.left_out)
        return table

    def plot(self) -> Figure:
        """Draw each rung's degree and relative area.

        A cross marks the 99% upper limit where polarization is not detected.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> polarization_ladder(data).plot().savefig("ladder.png")
        """
        size = (8, 1.2 + 0.35 * len(self))
        figure, (left, right) = pyplot.subplots(
            1, 2, sharey=True, figsize=size, layout="constrained"
        )
        rows = np.arange(len(self))
        degrees = 100 * np.array([[r.degree, *r.degree_interval] for r in self._results]).T
        left.errorbar(degrees[0], rows, xerr=np.abs(degrees[1:] - degrees[0]), fmt="o")
        left.plot([100 * result.upper_limit for result in self._results], rows, "x", color="red")
        left.set_yticks(rows, [LABELS[key] for key in self])
        left.set_xlabel("Polarization degree (%)")
        left.invert_yaxis()
        right.bar_label(right.barh(rows, list(self.relative_areas.values())), fmt="%.2f", padding=3)
        right.margins(x=0.25)
        right.set_xlabel(r"$\sigma_q \sigma_u$ relative to PCUBE")
        return figure

    def _cells(self) -> list[list[str]]:
        rows = [["", *_SHOWN, "relative area"]]
        for result, area in zip(self._results, self.relative_areas.values(), strict=True):
            cells = cells_of(result)
            rows.append([LABELS[result.name], *(cells[key] for key in _SHOWN), f"{area:.3f}"])
        return rows

    def _footnotes(self) -> list[str]:
        notes = [f"{LABELS[r.name]}: {note}" for r in self._results for note in r.notes]
        notes += [f"{LABELS[key]} is left out. {why}" for key, why in self.left_out.items()]
        return ["The area is sigma_q sigma_u over PCUBE's.", *notes]
