"""The counts that a likelihood expects in bins of sky, energy, angle, time and phase.

All come from the likelihood's own tables, with leakage and exposure, and sum to its N_c.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.imaging import N_BASIS, psi_averaged
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.terms import Images, Term
from threeml_ixpe.typing import Array

_CELLS_ACROSS = 400
_SAMPLES_PER_CELL = 3


# Small square cells over the region, in which events and model images are counted alike.
#
# A bin of the sky is a set of cells, so its events and its expectation have exactly one outline.


def _spline_integrals(edges: Array, pixel_centres: Array) -> sparse.csr_array:
    """The integral of each pixel's B-spline over each cell, shape (cells, pixels)."""
    rising = BSpline.basis_element(np.arange(-2, 3)).antiderivative()
    distance = np.clip((edges[:, None] - pixel_centres) / PIXEL_ARCSEC, -2, 2)
    return sparse.csr_array(PIXEL_ARCSEC * np.diff(rising(distance), axis=0))


class SkyCells:
    """Cell [j, i] is centred `east[i]`, `north[j]` arcsec from the tangent point.

    Attributes
    ----------
    step_arcsec : float
    inside : ndarray, shape (rows, columns)
        The share of each cell that lies in the region.
    of_events : (ndarray, ndarray)
        Each event's row and column.
    """

    def __init__(self, dataset: Dataset) -> None:
        grid, region = dataset.grid, dataset.selected.cuts.region
        limits = [
            np.clip(ends, axis[2], axis[-3])
            for ends, axis in zip(
                np.reshape(region.bounds, (2, 2)), (grid.east, grid.north), strict=True
            )
        ]
        self.step_arcsec = step = float(np.ptp(limits, axis=1).max()) / _CELLS_ACROSS
        across, up = (
            low + step * np.arange(np.ceil((high - low) / step - 1e-6) + 1) for low, high in limits
        )
        self.east, self.north = across[1:] - step / 2, up[1:] - step / 2
        self._to_columns = _spline_integrals(across, grid.east)
        self._to_rows = _spline_integrals(up, grid.north)
        shifts = step * ((np.arange(_SAMPLES_PER_CELL) + 0.5) / _SAMPLES_PER_CELL - 0.5)
        samples = [(x, y) for x in shifts for y in shifts]
        self.inside = np.mean(
            [region.contains(self.east + x, self.north[:, None] + y) for x, y in samples], axis=0
        )
        events = dataset.selected.events
        self.of_events = tuple(
            np.clip((position - edges[0]) / step, 0, len(edges) - 2).astype(np.int16)
            for position, edges in ((events.north, up), (events.east, across))
        )

    def distance_from(self, east_arcsec: float, north_arcsec: float) -> Array:
        """Each cell's distance in arcsec."""
        return np.hypot(self.east - east_arcsec, self.north[:, None] - north_arcsec)

    def integrated(self, coefficients: Array) -> Array:
        """An image's integral over each cell's part of the region."""
        return self.inside * (self._to_rows @ (self._to_columns @ coefficients.T).T)

    def coverage(self, mask: Array) -> Array:
        """As `SkyGrid.coverage`, for the part of the region in the cells of `mask`."""
        return self._to_rows.T @ (self._to_columns.T @ (self.inside * mask).T).T


@dataclass(frozen=True, eq=False)
class TimeBins:
    """Bins of time or phase; see `Predictions.time_bins`.

    Attributes
    ----------
    shares : callable
        For a term's measured light curve, or None: the share of each detector's live time that
        lies in a cell of the model and a bin, weighted by it; (detectors, cells, bins).
    live_s : ndarray, shape (bins,)
        The detectors' mean.
    """

    edges: Array
    shares: Callable[[LightCurve | None], Array]
    live_s: Array


def in_angle_bins(harmonics: Array, psi_edges_rad: Array) -> Array:
    """Counts between angles, from `Predictions.harmonics`; the last axis becomes the bins."""
    orders = np.arange(1, harmonics.shape[-1])[:, None]
    waves = np.diff(np.exp(2j * orders * psi_edges_rad), axis=1) / (1j * orders)
    flat = harmonics[..., :1].real * np.diff(psi_edges_rad)
    return (flat + (harmonics[..., 1:] @ waves).real) / np.pi


def stokes_counts(harmonics: Array) -> Array:
    """The expected sums of 1, 2 cos 2psi and 2 sin 2psi, along the last axis."""
    first = harmonics[..., 1]
    return np.stack([harmonics[..., 0].real, 2 * first.real, -2 * first.imag], axis=-1)


@dataclass(frozen=True, eq=False)
class _SeenTerm:
    """A term with its component's name, the factors that its table lacks, and its image."""

    name: str
    term: Term
    modulation: Array
    basis: Array
    scales: Array
    curve: LightCurve | None

    def mean_table(self) -> Array:
        return self.term.mean_table().reshape(self.modulation.shape) * self.modulation


class Predictions:
    """Expected counts by component, at the parameters' values when a method is called.

    An `aperture` is the `SkyCells.coverage` of some cells; None is the whole region.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.dataset = likelihood, likelihood.dataset
        self.cells = SkyCells(self.dataset)
        centres = np.meshgrid(self.dataset.grid.east, self.dataset.grid.north)
        self._exposure = np.array([t.relative_exposure(*centres) for t in self.dataset.telescopes])
        self._bases: dict[tuple[Images, int], tuple[int, Array]] = {}
        self._shape = self.dataset.selected.shape

    def _basis(self, images: Images, number: int) -> Array:
        """`Images.basis` and then `extra`, times the exposure; (detectors, pixels, 10 or 2)."""
        version, basis = self._bases.get((images, number), (-1, np.zeros(0)))
        if version != images.version:
            plain = [
                np.dstack([images.basis(number, index), images.extra(number, index)])
                for index in range(self._shape[0])
            ]
            basis = np.multiply(plain, self._exposure[..., None])
            basis = basis.reshape(len(plain), -1, basis.shape[-1])
            self._bases[images, number] = images.version, basis
        return basis

    def _terms(self) -> Iterator[_SeenTerm]:
        self.likelihood.update()
        for component in self.likelihood.components:
            modulation, images = self.dataset.mean_modulation(component.tracks), component.images
            for number, term in enumerate(component.terms):
                seen = self._basis(images, number), images.scales, images.curves[number]
                yield _SeenTerm(component.name, term, modulation, *seen)

    def _series(self, seen: _SeenTerm, aperture: Array | None) -> tuple[Array, Array, Array]:
        """S over the aperture, as its terms in 1, exp(2 i psi) and exp(4 i psi); by bin."""
        coverage = self.dataset.grid.coverage if aperture is None else aperture
        *nominal, extra = (coverage.ravel() @ seen.basis).T[..., None]
        b = [*nominal, *[0.0] * (N_BASIS - len(nominal))]
        c, (core, leakage, more) = (
            np.moveaxis(own, -1, 0) for own in (self.dataset.series_coefficients, seen.scales)
        )
        return (
            core * (b[0] + c[0] * b[1] + c[1] * b[2]) + more * extra,
            leakage * (c[2] * (b[3] - 1j * b[4]) + c[3] * (b[5] - 1j * b[6])) / 2,
            leakage * c[4] * (b[7] - 2j * b[8]) / 2,
        )

    def images(self) -> dict[str, Array]:
        """Each component's spline coefficients; `cells.integrated` makes them counts."""
        images: dict[str, Array] = {}
        # What each of the nine images adds to I, Q and U; shape (detectors, 9, channels, 3).
        series = self.dataset.series_coefficients
        mixing = np.array([psi_averaged(np.eye(N_BASIS), own) for own in series])
        for seen in self._terms():
            table, n_nominal = seen.mean_table(), seen.basis.shape[-1] - 1
            scaled = table * seen.scales[..., [0, 1, 1]]
            amounts = np.einsum("dnks,dks->dn", mixing[:, :n_nominal], scaled)
            amounts = np.c_[amounts, np.sum(table[..., 0] * seen.scales[..., 2], axis=1)]
            image = sum(map(np.dot, seen.basis, amounts), np.zeros(seen.basis.shape[1]))
            images[seen.name] = images.get(seen.name, 0.0) + image.reshape(self.dataset.grid.shape)
        return images

    def harmonics(self, aperture: Array | None = None) -> dict[str, Array]:
        """The expected sums of exp(-2 i n psi) for n = 0 to 3; shape (detectors, channels, 4)."""
        found: dict[str, Array] = {}
        for seen in self._terms():
            s0, s1, s2 = self._series(seen, aperture)
            i, q, u = np.moveaxis(seen.mean_table(), -1, 0)
            t1 = (q - 1j * u) / 2
            series = [
                s0 * i + 2 * (s1 * t1.conj()).real,
                s0 * t1 + s1 * i + s2 * t1.conj(),
                s1 * t1 + s2 * i,
                s2 * t1,
            ]
            found[seen.name] = found.get(seen.name, 0.0) + np.stack(series, axis=-1)
        return found

    def time_span(self) -> tuple[float, float]:
        """The first and last good time, in mission seconds."""
        slices_by_du = self.dataset.selected.slices_by_du
        return min(slices.start[0] for slices in slices_by_du), max(
            slices.stop[-1] for slices in slices_by_du
        )

    def time_bins(self, axis: str, edges: Array) -> TimeBins:
        """How the live time falls into bins that span all of "time" or "phase"."""
        grid, ranges = self.likelihood.time_grid, self.dataset.selected.cuts.phase_ranges
        model = {"time": grid.time_edges, "phase": grid.phase_edges}
        parts = {"time": [model["time"]], "phase": [model["phase"], ranges]}
        parts[axis].append(edges)
        fine, middles = {}, {}
        for name, given in parts.items():
            present = [np.ravel(bounds) for bounds in given if bounds is not None]
            own = fine[name] = np.unique(np.concatenate(present)) if present else None
            middles[name] = np.zeros(1) if own is None else (own[:-1] + own[1:]) / 2
        middles["time"] = middles["time"][:, None]

        def index(name: str, bounds: Array | None) -> Array:
            return np.searchsorted([] if bounds is None else bounds[1:-1], middles[name])

        cell = index("time", model["time"]) * grid.shape[1] + index("phase", model["phase"])
        n_cells, n_bins = len(grid.node_weights), len(edges) - 1
        labels = (cell * n_bins + index(axis, edges)).ravel()
        is_kept = True if ranges is None else in_intervals(middles["phase"], ranges)

        @cache
        def seconds(curve: LightCurve | None) -> Array:
            by_detector = (
                slices.weighted(curve).live_seconds(fine["time"], fine["phase"]) * is_kept
                for slices in self.dataset.selected.slices_by_du
            )
            sums = [np.bincount(labels, own.ravel(), n_cells * n_bins) for own in by_detector]
            return np.reshape(sums, (-1, n_cells, n_bins))

        totals, live_s = seconds(None).sum(axis=(1, 2), keepdims=True), seconds(None).sum(axis=1)
        return TimeBins(edges, cache(lambda curve: seconds(curve) / totals), live_s.mean(axis=0))

    def light_curves(self, bins: TimeBins, aperture: Array | None = None) -> dict[str, Array]:
        """Counts in each bin of time or phase."""
        found: dict[str, Array] = {}
        for seen in self._terms():
            term, (s0, s1, _), shares = (
                seen.term,
                self._series(seen, aperture),
                bins.shares(seen.curve),
            )
            table = (term.table[:, :3] * term.level[:, None]).reshape(seen.modulation.shape)
            counts = table * seen.modulation * np.stack([s0, s1.real, -s1.imag], axis=-1)
            if not len(term.factors):
                curve = counts.sum(axis=(1, 2)) @ shares.sum(axis=1)
            elif len(term.factors) == 1:
                curve = np.tensordot(counts.sum(axis=1) @ term.factors[0].T, shares, 2)
            else:
                factors = term.factors.reshape(*self._shape, -1, 3)
                curve = np.tensordot(np.einsum("dks,dkcs->dc", counts, factors), shares, 2)
            found[seen.name] = found.get(seen.name, 0.0) + curve
        return found
