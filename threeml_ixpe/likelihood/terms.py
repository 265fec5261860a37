"""Components, and the terms that they are made of.

Whatever makes events is a `Component`, and an event's rate is the sum over all their terms of

    image[event] * tracks[event] * level[bin] * (I + q Q + u U)[bin] * factors[cell]

A bin is one channel of one DU, and a cell is a stretch of time or phase. `tracks` is the density
of the event's track weight and particle character, over that of a source's photons.

An image is that of the nominal telescope, times 1 + departure[bin] * slope[event] for each
departure from it: the wings and the leakage for a source, and the gradient for a flat background.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.likelihood.corrections import Corrections
from threeml_ixpe.likelihood.sum_kernels import (
    LEVEL,
    NONE,
    ROW,
    Tracks,
    centre_tables,
    integrate,
)
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.typing import Array

# Keeps a ratio defined in channels that a spectrum does not reach.
TINY = 1e-300


class Images(ABC):
    """Where the events of some terms land: one image for each term. Components may share them.

    Attributes
    ----------
    acceptance : ndarray, shape (images, bins, 3)
        What I, Q and U in a bin each add to the expected counts (Eq. 6).
    in_outskirts : ndarray, shape (images, bins)
        Each image's mean where the backgrounds' track weights were measured.
    curves : list of LightCurve or None
        For each image, a measured light curve that its values at the events include.
    is_flat : bool
        Whether the images are 1 but for the gradient, and so need no value for each event.
    version : int
        Counts the changes of the nominal images.
    scales : ndarray, shape (detectors, channels, 3)
        The factors on the nominal images' I, on their leakage, and on the `extra` images.
    """

    def __init__(
        self, curves: list[LightCurve | None], corrections: Corrections, is_flat: bool = False
    ) -> None:
        self.curves, self.is_flat, self.version = curves, is_flat, 0
        self._corrections, self._dataset = corrections, corrections.dataset
        shape = len(curves), *self._dataset.selected.shape
        self._nominal_acceptance = np.zeros((*shape, 3))
        # The nominal and the extra image's means in the outskirts, and the extra's integral.
        self._nominal_outskirts, self._extra_outskirts, self._extra_acceptance = np.zeros(
            (3, *shape[:2], 1)
        )
        self.scales = np.zeros(0)
        self._calibrated_version = -1

    def __len__(self) -> int:
        return len(self.curves)

    @abstractmethod
    def update(self, at_events: Array, slopes: Array) -> None:
        """Follow the parameters, and keep each image's rows of these arrays filled."""

    @abstractmethod
    def forget(self) -> None:
        """Make the next `update` compute everything."""

    @abstractmethod
    def basis(self, number: int, index: int) -> Array:
        """Nominal image `number` on the DU at `index`, as spline coefficients on the grid.

        The shape is (rows, columns, 9) for the images of Eq. 5, or (rows, columns, 1) for the
        first of them if there is no leakage.
        """

    @abstractmethod
    def extra(self, number: int, index: int) -> Array:
        """Likewise, the one image that a departure adds: the wings', or the gradient's."""

    @abstractmethod
    def current_scales(self) -> Array:
        """`scales` for the parameters' values. It is the same object until they change."""

    def calibrate(self) -> None:
        """Bring `acceptance` and `in_outskirts` up to date, after `update`."""
        scales = self.current_scales()
        if scales is self.scales and self.version == self._calibrated_version:
            return
        acceptance = self._nominal_acceptance * scales[..., [0, 1, 1]]
        acceptance[..., 0] += self._extra_acceptance * scales[..., 2]
        outskirts = (
            self._nominal_outskirts * scales[..., 0] + self._extra_outskirts * scales[..., 2]
        )
        self.acceptance = acceptance.reshape(len(self), -1, 3)
        self.in_outskirts = outskirts.reshape(len(self), -1)
        self.scales, self._calibrated_version = scales, self.version


@dataclass(frozen=True, eq=False)
class Term:
    """One term's part of the arrays in `Terms`. Its component fills all but the last two.

    Attributes
    ----------
    table : ndarray, shape (bins, 5)
        I, Q and U, and the slopes of Q and U with an event's z, which comes from W_MOM.
    level : ndarray, shape (bins,)
        A factor on the table. Any number of parameters that act through it cost the derivatives
        one column. All sources share one, the DUs' area factors.
    factors : ndarray, shape (curves, cells, 3)
        On I, Q and U. A steady term has no curve; others have one, or one for each bin.
    mean_z, mean_weight : ndarray, shape (bins,)
        Of the term's events. A background gives the first, and a source the second.
    mean_factors : ndarray, shape (bins, 3)
        `factors` and any measured light curve, averaged over the selected time.
    expected : ndarray, shape (bins,)
        The counts, at a level of 1.
    """

    table: Array
    level: Array
    factors: Array
    mean_z: Array
    mean_weight: Array
    mean_factors: Array
    expected: Array

    def mean_table(self) -> Array:
        """I, Q and U with the level, averaged over the selected time; shape (bins, 3)."""
        return self.table[:, :3] * self.mean_factors * self.level[:, None]


class Component(ABC):
    """Something that makes events, with a term for each of its images.

    Attributes
    ----------
    name : str
        As in `IXPELike.expected_counts`.
    tracks : Tracks
        Which kind of event it makes.
    n_curves : int
        See `Term.factors`.
    log_constraint : float
        What its priors add to ln L.
    terms, span : list of Term, and slice
        Given by `Terms`: the component's terms, and where they lie among all.
    state : list or None
        What `read_state` gave when the terms were last filled.
    scales : ndarray
        Its images', when its counts were last integrated.
    """

    def __init__(self, name: str, tracks: Tracks, images: Images, n_curves: int) -> None:
        self.name, self.tracks, self.images, self.n_curves = name, tracks, images, n_curves
        self.log_constraint = 0.0
        self.terms: list[Term] = []
        self.span = slice(0)
        self.state: list[Any] | None = None
        self.scales = images.scales

    @property
    def is_source(self) -> bool:
        """Whether its light came through the mirrors."""
        return self.tracks == Tracks.SOURCE

    @abstractmethod
    def read_state(self) -> list[Any]:
        """All values on which its terms depend."""

    @abstractmethod
    def fill(self) -> None:
        """Write its terms for the current values."""

    def expected(self) -> Array:
        """Its counts in each bin."""
        return np.sum([term.expected * term.level for term in self.terms], axis=0)


class Terms:
    """All components' terms in the arrays that the kernels take, with steady sources first.

    Attributes
    ----------
    layout : ndarray, shape (terms, 5)
        Where each term's parts lie; see `sum_kernels`.
    tables : ndarray, shape (terms, bins, 5)
        The terms' tables, moved from their own mean z to z = 0.
    levels : ndarray, shape (levels, bins)
        The first is the sources'.
    at_events : ndarray, shape (rows, events)
        The nominal images that are not flat.
    slopes : ndarray, shape (sources' rows, 2, events)
        Their relative derivatives by the wings' and the leakage's departure, in `SLOPE_STEP`.
    centring : ndarray, shape (bins,)
        One over the mean W_MOM of all sources together, if there are several.
    """

    def __init__(
        self, components: Sequence[Component], corrections: Corrections, grid: TimeGrid
    ) -> None:
        dataset, self._corrections = corrections.dataset, corrections
        self.components = sorted(components, key=lambda c: (not c.is_source, c.n_curves > 0))
        self._dataset, self._grid = dataset, grid
        self._rows: dict[Images, slice] = {}
        self._n_rows = n_lines = n_levels = 0
        layout: list[tuple[int, ...]] = []
        for component in self.components:
            images, n_curves = component.images, component.n_curves
            if images not in self._rows:
                first, self._n_rows = (
                    self._n_rows,
                    self._n_rows + len(images) * (not images.is_flat),
                )
                self._rows[images] = slice(first, self._n_rows)
            n_levels += not component.is_source
            component.span = slice(len(layout), len(layout) + len(images))
            for number in range(len(images)):
                row = NONE if images.is_flat else self._rows[images].start + number
                line = n_lines if n_curves else NONE
                layout.append((row, component.tracks, n_levels, line, n_curves > 1))
                n_lines += n_curves
        self.layout = np.array(layout, np.int64).reshape(-1, 5)
        is_source, is_flat = self.layout[:, LEVEL] == 0, self.layout[:, ROW] == NONE
        self._kinds = np.array([is_source, is_flat, ~is_source & ~is_flat], float)
        self._shares = [
            grid.exposure_share_with(curve)
            for component in self.components
            for curve in component.images.curves
        ]
        self._allocate(n_levels + 1, n_lines)
        sources = [component for component in self.components if component.is_source]
        self._sources = slice(sources[-1].span.stop if sources else 0)
        self._is_mixed = dataset.weighting is not None and len(sources) > 1
        self._z_per_share = dataset.z_table[:, 0] * dataset.z_table[:, 1]

    def _allocate(self, n_levels: int, n_lines: int) -> None:
        shape = len(self.layout), self._dataset.selected.counts.size
        self._own_tables, self.tables = np.zeros((2, *shape, 5))
        self._mean_z, self._mean_weights, self.expected, self.in_outskirts = np.zeros((4, *shape))
        self.levels, self.centring = np.ones((n_levels, shape[1])), np.zeros(shape[1])
        self.factors = np.zeros((n_lines, len(self._grid.node_weights), 3))
        self.mean_factors = np.ones((*shape, 3))
        for means, share in zip(self.mean_factors, self._shares, strict=True):
            means.reshape(len(share), -1)[:] = share.sum(axis=1, keepdims=True)
        self.at_events = self.slopes = np.zeros((0, 0), np.float16)
        for component in self.components:
            component.terms = [
                Term(
                    self._own_tables[index],
                    self.levels[level],
                    self.factors[line : line + component.n_curves],
                    self._mean_z[index],
                    self._mean_weights[index],
                    self.mean_factors[index],
                    self.expected[index],
                )
                for index, (_, _, level, line, _) in enumerate(
                    self.layout[component.span], component.span.start
                )
            ]

    @property
    def departures(self) -> Array:
        """From the nominal telescope, shape (3, bins); see `Corrections`."""
        return self._corrections.departures

    def update(self, is_precise: bool) -> None:
        """Refill the images and terms whose parameters have changed.

        Single precision halves the reading of the images, but would roughen a fit of position.
        """
        if self.at_events.itemsize != (8 if is_precise else 4):
            shape = max(self._n_rows, 1), len(self._dataset.selected.events)
            self.at_events = np.zeros(shape, np.float64 if is_precise else np.float32)
            n_sources = self.layout[self._sources, ROW].max(initial=0) + 1
            self.slopes = np.zeros((n_sources, 2, shape[1]), np.float64 if is_precise else np.int16)
            for images in self._rows:
                images.forget()
        for images, rows in self._rows.items():
            images.update(self.at_events[rows], self.slopes[rows])
            images.calibrate()
        has_changed = False
        for component in self.components:
            state = [component.read_state(), component.images.version]
            if state != component.state:
                component.state, has_changed = None, True
                self._fill(component)
                component.state = state
            elif component.scales is not component.images.scales:
                has_changed = True
                self._integrate(component)
        if has_changed and self._is_mixed:
            self._centre_sources()

    def _fill(self, component: Component) -> None:
        component.fill()
        shares = self._shares[component.span]
        for term, share in zip(component.terms, shares, strict=True) if component.n_curves else ():
            by_detector = term.factors.reshape(
                min(len(share), len(term.factors)), -1, *share.shape[1:], 3
            )
            means = (share[:, None, None, :] @ by_detector)[:, :, 0]
            term.mean_factors.reshape(len(share), -1, 3)[:] = means
        self._integrate(component)
        span = component.span
        centre_tables(self._own_tables[span], self._mean_z[span], self.tables[span])

    def _integrate(self, component: Component) -> None:
        span, images = component.span, component.images
        integrate(
            self._own_tables[span],
            self.mean_factors[span],
            (images.acceptance, images.in_outskirts),
            (self.expected[span], self.in_outskirts[span]),
        )
        component.scales = images.scales

    def _centre_sources(self) -> None:
        """z is measured from all sources' mean weight, but each spectrum has its own."""
        span = self._sources
        counts = np.abs(self.expected[span])
        mean = np.einsum("tb,tb->b", counts, self._mean_weights[span]) / (counts.sum(axis=0) + TINY)
        self.centring = (mean > 0) / (mean + TINY)
        self.tables[span] = self.tables_at(span, self.centring)

    def tables_at(self, span: slice, centring: Array) -> Array:
        """The `tables` of some sources' or one background's terms, for another `centring`."""
        tables = self.tables[span].copy()
        if self._is_mixed and self.layout[span.start or 0, LEVEL] == 0:
            mean_z = (self._mean_weights[span] * centring - (centring > 0)) * self._z_per_share
            centre_tables(self._own_tables[span], mean_z, tables)
        return tables

    def slopes_with_centring(self) -> Array:
        """The derivatives of the first `tables` by `centring`; none if that has no effect."""
        span = self._sources if self._is_mixed else slice(0)
        slopes = np.zeros_like(self.tables[span])
        slopes[..., 1:3] = -(self._mean_weights[span] * self._z_per_share)[..., None]
        slopes[..., 1:3] *= self.tables[span, :, 3:]
        return slopes

    def expected_by_image(self) -> Array:
        """The counts of the sources, the flat backgrounds and the rest; shape (3, bins)."""
        return self._kinds @ (self.expected * self.levels[self.layout[:, LEVEL]])

    def expected_in_bins(self) -> Array:
        """The counts of all terms together."""
        return np.einsum("tb,tb->b", self.expected, self.levels[self.layout[:, LEVEL]])
