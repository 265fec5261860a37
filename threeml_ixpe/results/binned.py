"""`BinnedPolarization`: a result for each bin of energy, time, phase, state or track weight."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from astropy import units
from astropy.table import Table
from scipy import stats

from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.components import full_name
from threeml_ixpe.results.fluxes import ModelCurve
from threeml_ixpe.results.polarimetry.result import (
    PolarizationResult,
    PrintedTable,
    cells_of,
    flux_cells,
    parameter_cells,
)
from threeml_ixpe.results.summary import forecast_note, table_of, with_flux_columns
from threeml_ixpe.typing import Array

BIN_UNITS = {"energy": units.keV, "time": units.s, "phase": units.one, "weight": units.one}
BIN_UNITS |= {"hardness": units.one, "intensity": 1 / units.s}


@dataclass(frozen=True)
class ConstancyTest:
    """The bins' q and u against their weighted mean. NaN if there are not two separate bins."""

    chi2: float
    dof: int
    p_value: float


def unwrapping_turns(bins: Array, results: Sequence[PolarizationResult]) -> Array:
    """The multiple of 180 degrees that keeps each known angle nearest to the one before."""
    known = [n for n in np.argsort(bins[:, 0]) if np.ptp(results[n].angle_interval) < 179.9]
    angles, turns = np.array([results[n].angle for n in known]), np.zeros(len(results))
    turns[known] = np.unwrap(angles, period=180) - angles
    return turns


def _constancy(results: Sequence[PolarizationResult]) -> ConstancyTest:
    known = [own for own in results if own.q_error > 0 and np.linalg.cond(own.covariance) < 1e8]
    if len(known) < 2:
        return ConstancyTest(np.nan, 0, np.nan)
    stokes = np.array([(own.q, own.u) for own in known])
    weights = np.linalg.inv([own.covariance for own in known])
    misses = stokes - np.linalg.solve(weights.sum(axis=0), np.einsum("bij,bj->i", weights, stokes))
    chi2, dof = float(np.einsum("bi,bij,bj", misses, weights, misses)), 2 * len(stokes) - 2
    return ConstancyTest(chi2, dof, float(stats.chi2.sf(chi2, dof)))


@dataclass(frozen=True, eq=False, repr=False)
class BinnedPolarization(PrintedTable, Mapping[str, tuple[PolarizationResult, ...]]):
    """For each source or component that was measured, a `PolarizationResult` for each bin.

    Attributes
    ----------
    variable : {"energy", "time", "phase", "weight", "hardness", "intensity"}
    bins : ndarray, shape (n, 2)
        Each bin's ends in keV (moved to the channels' edges), mission seconds, cycles or rank; or
        as hard over soft counts, or counts a second on one DU. For a union, its outer ends.
    intervals : tuple of ndarray, each of shape (k, 2)
        The parts of each bin, if any is a union: cycles for phases, and otherwise mission seconds.
    freed : tuple of str
        The names of what was given as `free`. Each result has its values among its `parameters`.
    level : float
        The probability within the intervals on degree and angle.
    model_curves : mapping
        The fitted model, for the figure. Its members may change between releases.
    exposure : float or None
        Of a forecast, in seconds.

    Examples
    --------
    >>> binned = polarization_in_bins(jl, energy=[2, 4, 8])
    >>> soft, hard = binned["src"]
    >>> binned.bins.tolist()
    [[2.0, 4.0], [4.0, 8.0]]
    """

    variable: str
    bins: Array
    level: float
    _results: dict[str, tuple[PolarizationResult, ...]]
    _: KW_ONLY
    model_curves: Mapping[str, ModelCurve] = field(default_factory=dict)
    exposure: float | None = None
    intervals: tuple[Array, ...] = ()
    freed: tuple[str, ...] = ()

    def constancy(self, name: str | None = None) -> ConstancyTest:
        """Test whether q and u are the same in all bins.

        Parameters
        ----------
        name : str, optional
            The source or component, if there are several.

        Returns
        -------
        ConstancyTest
            Its `chi2`, `dof` and `p_value`; NaN if the bins overlap.

        Examples
        --------
        >>> polarization_in_bins(jl, energy=3).constancy().dof
        4
        """
        if name is None and len(self) > 1:
            raise IXPEError(f"Name one of {list(self)}.")
        low, high = (np.concatenate(self.intervals) if self.intervals else self.bins).T
        if self.variable == "phase":
            low, high = low % 1, low % 1 + (high - low + (high < low))
            low, high = np.r_[low, low + 1], np.r_[high, high + 1]
        overlaps = (np.sort(high)[:-1] > np.sort(low)[1:] + 1e-9).any()
        return _constancy([] if overlaps else self[name or next(iter(self))])

    def __getitem__(self, name: str) -> tuple[PolarizationResult, ...]:
        # Crossed bins have a band after the name, which may still be the source's alone.
        source, _, band = name.partition(" ")
        if band and name not in self._results:
            ends = f" {band}"
            name = (
                full_name(source, (key.removesuffix(ends) for key in self if key.endswith(ends)))
                + ends
            )
        return self._results[name if name in self._results else full_name(name, self)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_table(self) -> Table:
        """The results as a table.

        Returns
        -------
        astropy.table.Table
            A row for each component and bin. Degrees are fractions, and angles lie within +-90
            degrees. Bins of time also have `angle_unwrapped`, which is what their figure shows.

        Examples
        --------
        >>> polarization_in_bins(jl, energy=2).to_table().colnames[:4]
        ['component', 'energy_low', 'energy_high', 'q']
        """
        results = [result for _, result in labelled_results(self)]
        table = with_flux_columns(table_of(results, self.level), results)
        ends = np.tile(self.bins, (len(self), 1)).T * BIN_UNITS[self.variable]
        table.add_columns(list(ends), [1, 1], [f"{self.variable}_low", f"{self.variable}_high"])
        if self.variable == "time":
            turns = np.concatenate([unwrapping_turns(self.bins, own) for own in self.values()])
            table["angle_unwrapped"] = table["angle"].quantity + turns * units.deg
        for name in self.freed:
            fitted = [result.parameters.get(name) for result in results]
            table[name] = [own.value if own else np.nan for own in fitted]
            table[f"{name}_error"] = [own.error if own else np.nan for own in fitted]
        return table

    def _cells(self) -> list[list[str]]:
        titles = {
            "energy": "keV",
            "time": "MJD",
            "weight": "rank of weight",
            "intensity": "counts/s",
        }
        title = titles.get(self.variable, self.variable)
        rows = [
            ({"": result.name} if len(self) > 1 else {})
            | {title: label}
            | cells_of(result)
            | flux_cells(result)
            | (parameter_cells(result) if self.freed else {})
            for label, result in labelled_results(self)
        ]
        headings = list(dict.fromkeys(heading for row in rows for heading in row))
        return [headings, *([row.get(heading, "-") for heading in headings] for row in rows)]

    def _footnotes(self) -> list[str]:
        notes = forecast_note(self.exposure)
        for name, results in self.items():
            if self.exposure is None and (test := self.constancy(name)).dof:
                notes.append(
                    f"{name}: a constant q and u gives chi2 = {test.chi2:.1f} for {test.dof} "
                    f"degrees of freedom, p = {test.p_value:.2g}."
                )
            shared = [note for note in results[0].notes if all(note in r.notes for r in results)]
            notes += [f"{name}: {note}" for note in shared]
            notes += [
                f"{name}, {label}: {note}"
                for label, result in labelled_results(self)
                if result in results
                for note in result.notes
                if note not in shared
            ]
        return [
            f"Degree and angle have {100 * self.level:.4g}% confidence intervals. Each "
            "significance is for its bin alone.",
            *notes,
        ]


def labelled_results(
    binned: BinnedPolarization, dash: str = "-"
) -> list[tuple[str, PolarizationResult]]:
    """Every result with its bin's label, such as "2-4", one component after another."""
    bins, form = binned.bins, ".4g"
    if binned.variable == "time":
        bins = MJD_REFERENCE + bins / SECONDS_PER_DAY
        form = f".{max(int(1.5 - np.log10(np.diff(bins).min())), 2)}f"
    labels = [f"{low:{form}}{dash}{high:{form}}" for low, high in bins]
    for index, parts in enumerate(binned.intervals if binned.variable in ("time", "phase") else ()):
        labels[index] += f" ({len(parts)} parts)" * (len(parts) > 1)
    return [row for results in binned.values() for row in zip(labels, results, strict=True)]
