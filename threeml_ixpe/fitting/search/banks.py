"""Banks of polarization curves, matched with the events' scores in cells of one axis.

A curve is q + iu in each cell. For each, the best overall degree and angle follow in closed form.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from threeml_ixpe.likelihood.derivatives.scores import stokes_scores
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.typing import Array

_VALUES_IN_CHUNK = 1 << 21
_CONTENDERS, _MOST_PEAKS, _MOST_FLANKS = 400, 6, 4
# Squared overlaps: of a peak with the curves that it tops, and the largest of two starts.
_NEIGHBOURS, _SAME_START = 0.9, 0.97


@dataclass(frozen=True, eq=False)
class CellScores:
    """In each cell that has events: their mean position, score in q + iu, and information."""

    positions: Array
    scores: Array
    information: Array


def positions_of(likelihood: Likelihood, axis: str) -> Array:
    """Each event's "time", "phase" or measured "energy" in keV."""
    selected = likelihood.dataset.selected
    if axis != "energy":
        return np.asarray(getattr(selected.events, axis))
    return likelihood.dataset.energies_kev[selected.events.channel - selected.cuts.channels.start]


def sum_in_cells(positions: Array, scores: Array, width: float) -> CellScores:
    """From each event's position, and its scores of shape (2, events)."""
    origin = positions.min()
    cells = ((positions - origin) / width + 1e-6).astype(np.int64)
    weights = (scores[0] ** 2 + scores[1] ** 2) / 2
    information = np.bincount(cells, weights)
    used = information > 0
    q, u, places = (
        np.bincount(cells, column)[used] for column in (*scores, weights * (positions - origin))
    )
    return CellScores(origin + places / information[used], q + 1j * u, information[used])


def component_scores(
    likelihoods: Sequence[Likelihood], names: Collection[str], axis: str, width: float
) -> CellScores:
    """For some components together, from no polarization, in all plugins."""
    positions, scores = [], []
    for likelihood in likelihoods:
        own = [component for component in likelihood.sky if component.name in names]
        scores.append(stokes_scores(likelihood, own, from_zero=True))
        positions.append(positions_of(likelihood, axis))
    return sum_in_cells(np.concatenate(positions), np.concatenate(scores, axis=1), width)


@dataclass(frozen=True, eq=False)
class Bank:
    """Curves that differ in shape.

    Attributes
    ----------
    settings : ndarray, shape (curves, n)
    curves : callable
        From rows of `settings` to the degree, up to a factor, and the angle; both (rows, cells).
    turns_freely : bool
        Whether a constant can be added to the angle.
    """

    cells: CellScores
    settings: Array
    curves: Callable[[Array], tuple[Array, Array]]
    turns_freely: bool

    def _weighted(self, rows: Array | slice) -> Array:
        degrees, angles = self.curves(self.settings[rows])
        twice = np.radians(2 * (angles % 180)).astype(np.float32)
        sizes = (degrees * np.sqrt(self.cells.information)).astype(np.float32)
        return sizes * np.cos(twice) + 1j * (sizes * np.sin(twice))

    def unit_vectors(self, rows: Array | slice) -> Array:
        """The curves in units of each cell's noise, with a length of 1."""
        vectors = self._weighted(rows)
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)

    def chunks(self, width: int = 0) -> Iterator[Array]:
        """All unit vectors, in chunks whose product with `width` vectors is also small."""
        size = max(_VALUES_IN_CHUNK // max(len(self.cells.scores), width), 1)
        for first in range(0, len(self.settings), size):
            yield self.unit_vectors(slice(first, first + size))

    def power(self, matches: Array) -> Array:
        """Twice the rise in ln L, for products of unit vectors with whitened scores."""
        return matches.real**2 + matches.imag**2 if self.turns_freely else matches.real**2

    @cached_property
    def matches(self) -> Array:
        """Each curve's best complex amplitude, in units of its error."""
        data = (self.cells.scores / np.sqrt(self.cells.information)).astype(np.complex64)
        return np.concatenate([vectors.conj() @ data for vectors in self.chunks()])

    def peaks(self, window: float) -> list[int]:
        """The curves to start fits from: local peaks within `window` of the best ln L, and more."""
        power = self.power(self.matches)
        # The bank's spacing and the second-order expansion each err in proportion to the power.
        least = 0.88 * power.max() - 2 * window
        if self.settings.shape[1] == 1:
            return _peaks_along(self.settings[:, 0], power, least)[0][: 2 * _MOST_PEAKS].tolist()
        top = np.argsort(-power)[:_CONTENDERS]
        top = top[power[top] >= least]
        vectors = self.unit_vectors(top)
        overlaps = self.power(vectors.conj() @ vectors.T)
        is_peak = ~np.tril(overlaps > _NEIGHBOURS, -1).any(axis=1)
        chosen = list(np.flatnonzero(is_peak)[:_MOST_PEAKS])
        # Along a ridge in several parameters, maxima can lie closer together than that.
        for _ in range(_MOST_FLANKS):
            chosen += list(np.flatnonzero(overlaps[chosen].max(axis=0) < _SAME_START)[:1])
        return top[chosen].tolist()

    def aliases(self, window: float) -> Array:
        """In a bank of one parameter, its values at all peaks within `window` of the best ln L."""
        if self.settings.shape[1] != 1:
            return np.zeros(0)
        rows, heights = _peaks_along(self.settings[:, 0], self.power(self.matches), 0.0)
        return self.settings[rows[heights > heights[0] - 2 * window], 0]

    def best_curves(self, row: int) -> tuple[Array, Array]:
        """One curve's degree and angle in each cell, scaled and turned to match the events."""
        degrees, angles = (np.ravel(curve) for curve in self.curves(self.settings[row : row + 1]))
        amplitude = self.matches[row] / max(
            np.linalg.norm(self._weighted(slice(row, row + 1))), 1e-30
        )
        if not self.turns_freely:
            return degrees * float(amplitude.real), angles
        return degrees * float(abs(amplitude)), angles + float(np.degrees(np.angle(amplitude))) / 2


def _peaks_along(settings: Array, power: Array, least: float) -> tuple[Array, Array]:
    """Rows and heights, the highest first. Gaps in the data give aliases of nearly one curve."""
    order = np.argsort(settings)
    padded = np.pad(power[order], 1, "reflect") if len(order) > 1 else np.repeat(power, 3)
    left, middle, right = padded[:-2], padded[1:-1], padded[2:]
    peaks = np.flatnonzero((middle >= left) & (middle >= right) & (middle >= least))
    # The top of a parabola through three points ranks peaks that the grid straddles.
    heights = middle + (right - left) ** 2 / np.maximum(8 * (2 * middle - left - right), 1e-30)
    peaks = peaks[np.argsort(-heights[peaks])]
    return order[peaks], heights[peaks]
