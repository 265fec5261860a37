"""A plugin's events and its model's expectation, side by side in the same bins."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV
from threeml_ixpe.errors import PHASE_ADVICE, IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.io.regions.sky_plane import PixelGrid
from threeml_ixpe.likelihood.components.image_terms import typical_points
from threeml_ixpe.likelihood.predictions import Predictions, in_angle_bins, stokes_counts
from threeml_ixpe.plugin.access import likelihood_of, plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.quantities import as_arcsec, as_radec, check_bins
from threeml_ixpe.typing import AngleLike, Array, PositionLike

# An event's q and u have a length near 1; the rare far outliers must not dominate a bin.
_LONGEST_STOKES = 2.0
# The first ring is at least this wide, since the model of the PSF's very centre is uncertain.
_LEAST_RADIUS_ARCSEC = 8.0
_SAME_PLACE_ARCSEC = 2.0


def as_plugin(plugin: IXPELike | AnalysisLike) -> IXPELike:
    """The plugin itself, or the one `IXPELike` of an analysis."""
    found = plugins_of(plugin)
    if len(found) != 1:
        raise IXPEError(
            f"Pass an IXPELike, or an analysis that has exactly one; got a {type(plugin).__name__} "
            f"with {len(found)}." + " Call this for each plugin." * bool(found)
        )
    return found[0]


@dataclass(frozen=True, eq=False)
class Histogram:
    """Observed counts, and a way to get each component's expectation as the model now stands.

    `size` is what turns counts into a density: each bin's area, width or live time. Bins of the
    sky also have `bin_of_events`.
    """

    edges: Array
    observed: Array
    expected: Callable[[], dict[str, Array]]
    size: Array
    bin_of_events: Array | None = None

    def total(self) -> Array:
        """The sum of all components' expectations."""
        return np.sum(list(self.expected().values()), axis=0)


class Comparison:
    """Makes the histograms of one plugin.

    Attributes
    ----------
    center : (float, float)
        East and north in arcsec: as given, or the centroid of the brightest component's image.
    """

    def __init__(self, plugin: IXPELike | AnalysisLike, center: PositionLike | None = None) -> None:
        self.likelihood = likelihood_of(as_plugin(plugin))
        self.predictions = Predictions(self.likelihood)
        self.cells, self.selected = self.predictions.cells, self.likelihood.dataset.selected
        self.plane = self.selected.observation.plane
        self.center = self._brightest_place()
        if center is not None:
            self.center = self._place_of(center)

    def _image_shift(self) -> Array:
        """The DUs' mean offset from the model, east and north."""
        return np.mean(self.likelihood.corrections.optics, axis=0)[1:]

    def _place_of(self, position: PositionLike) -> tuple[float, float]:
        """A position that is a model source's stands for that source's image."""
        east, north = map(float, self.plane.to_plane(*as_radec(position)))
        shifted = np.add((east, north), self._image_shift())
        images = self.centroids().values()
        if any(np.hypot(*(shifted - image)) < _SAME_PLACE_ARCSEC for image in images):
            east, north = shifted.tolist()
        return east, north

    def centroids(self) -> dict[str, tuple[float, float]]:
        """East and north of the image of each sky component that lies in the field."""
        self.likelihood.update()
        places = {}
        for component in self.likelihood.sky:
            points = typical_points(component.images.image_terms)
            if points.flux.sum() > 0:
                middle = np.average([points.east, points.north], axis=1, weights=points.flux)
                east, north = middle + self._image_shift()
                places[component.name] = float(east), float(north)
        return places

    def _brightest_place(self) -> tuple[float, float]:
        counts, places = self.likelihood.expected_counts(), self.centroids()
        if not places:
            return float(self.cells.east.mean()), float(self.cells.north.mean())
        return places[max(places, key=lambda name: counts[name].sum())]

    def circle(self, radius: AngleLike | None) -> Array | None:
        """The cells within `radius` of the centre; None for no radius."""
        if radius is None:
            return None
        mask = self.cells.distance_from(*self.center) <= as_arcsec(radius, "radius")
        if not (mask * self.cells.inside).any():
            raise IXPEError(f"No part of the plugin's region lies within radius={radius} arcsec.")
        return mask

    def within(self, mask: Array | None) -> tuple[slice | Array, Array | None]:
        """Which events lie in the cells, and the cells as an aperture."""
        if mask is None:
            return slice(None), None
        return mask[self.cells.of_events], self.cells.coverage(mask)

    def _on_sky(self, labels: Array, edges: Array) -> Histogram:
        """In bins given by each cell's label, from 0; sizes are square arcsec."""
        cells, flat, n_bins = self.cells, labels.ravel(), int(labels.max()) + 1

        def expected() -> dict[str, Array]:
            images = self.predictions.images().items()
            return {k: np.bincount(flat, cells.integrated(v).ravel(), n_bins) for k, v in images}

        of_events = labels.astype(np.int32)[cells.of_events]
        observed = np.bincount(of_events, minlength=n_bins)
        area = np.bincount(flat, cells.inside.ravel(), n_bins) * cells.step_arcsec**2
        return Histogram(edges, observed, expected, area, of_events)

    def radial(self, bins: int) -> Histogram:
        """In rings around the centre, which widen outward."""
        distance = self.cells.distance_from(*self.center)
        reached = distance[self.cells.inside > 0]
        nearest = reached.min() if reached.min() > self.cells.step_arcsec else 0.0
        steps = np.linspace(0, 1, check_bins(bins) + 1) ** 1.4
        edges = nearest + (reached.max() - nearest) * steps
        edges = np.r_[nearest, edges[1:][edges[1:] >= min(_LEAST_RADIUS_ARCSEC, edges[-1] / 2)]]
        return self._on_sky(np.searchsorted(edges[1:-1], distance), edges)

    def image(self, pixel_arcsec: float) -> tuple[Histogram, PixelGrid]:
        """In square pixels of about this size. The histogram's edges are pixel numbers."""
        cells = self.cells
        n = max(round(pixel_arcsec / cells.step_arcsec), 1)
        rows, columns = (np.arange(len(axis)) // n for axis in (cells.north, cells.east))
        shape, half = (int(rows[-1]) + 1, int(columns[-1]) + 1), (n - 1) / 2 * cells.step_arcsec
        east, north = cells.east[0] + half, cells.north[0] + half
        histogram = self._on_sky(rows[:, None] * shape[1] + columns, np.arange(np.prod(shape) + 1))
        return histogram, PixelGrid(self.plane, east, north, n * cells.step_arcsec, shape)

    def channel_groups(self, bins: int) -> Array:
        """Edges, in selected channels from 0, of groups about even in log energy."""
        channels = self.selected.cuts.channels
        edges = np.geomspace(max(channels.start, 1), channels.stop, check_bins(bins) + 1)
        return np.unique(np.r_[0, np.round(edges[1:]).astype(int) - channels.start])

    def _group_of_events(self, groups: Array) -> Array:
        offset = self.selected.events.channel - self.selected.cuts.channels.start
        return np.searchsorted(groups[1:-1], offset, side="right")

    def spectrum(self, groups: Array, stokes: int = 0, mask: Array | None = None) -> Histogram:
        """I, Q or U (0, 1, 2) against measured keV; Q is the sum of 2 cos 2psi."""
        events, (rows, aperture) = self.selected.events, self.within(mask)
        weights = None if stokes == 0 else 2.0 * (events.q, events.u)[stokes - 1][rows]
        observed = np.bincount(self._group_of_events(groups)[rows], weights, len(groups) - 1)

        def expected() -> dict[str, Array]:
            return {
                name: np.add.reduceat(
                    stokes_counts(harmonics)[..., stokes].sum(axis=0), groups[:-1]
                )
                for name, harmonics in self.predictions.harmonics(aperture).items()
            }

        edges = (groups + self.selected.cuts.channels.start) * CHANNEL_WIDTH_KEV
        return Histogram(edges, observed, expected, np.diff(edges))

    def detector_of_events(self) -> Array:
        """The index of each event's DU."""
        counts = self.selected.counts.sum(axis=1)
        return np.repeat(np.arange(len(counts), dtype=np.uint8), counts)

    def detectors(self, groups: Array, mask: Array | None = None) -> Histogram:
        """Each DU's counts, for each group of channels in turn. The edges are bin numbers."""
        (rows, aperture), n_detectors = self.within(mask), self.selected.shape[0]
        labels = self._group_of_events(groups) * n_detectors + self.detector_of_events()
        observed = np.bincount(labels[rows], None, n_detectors * (len(groups) - 1))

        def expected() -> dict[str, Array]:
            return {
                name: np.add.reduceat(harmonics[..., 0].real.T, groups[:-1]).ravel()
                for name, harmonics in self.predictions.harmonics(aperture).items()
            }

        return Histogram(np.arange(len(observed) + 1), observed, expected, np.ones(len(observed)))

    def modulation(self, bins: int, groups: Array, mask: Array | None = None) -> Histogram:
        """Against psi in degrees from -90 to 90, for each group of channels in turn."""
        events, (rows, aperture) = self.selected.events, self.within(mask)
        edges = np.linspace(-np.pi / 2, np.pi / 2, check_bins(bins) + 1)
        q, u = events.q[rows], events.u[rows]
        labels = np.searchsorted(edges[1:-1], np.arctan2(u, q) / 2)
        labels += bins * self._group_of_events(groups)[rows]
        # The correction for spurious modulation moves (q, u) off the unit circle. Half of it is
        # in the direction and half in the length, so each event is weighted by its length.
        length = np.minimum(np.hypot(q, u), _LONGEST_STOKES)
        observed = np.bincount(labels, length, bins * (len(groups) - 1))
        observed = observed * (len(q) / (observed.sum() or 1.0))

        def expected() -> dict[str, Array]:
            return {
                name: in_angle_bins(
                    np.add.reduceat(harmonics.sum(axis=0), groups[:-1]), edges
                ).ravel()
                for name, harmonics in self.predictions.harmonics(aperture).items()
            }

        return Histogram(np.degrees(edges), observed, expected, np.ones(len(observed)))

    def light_curve(self, axis: str, bins: int, mask: Array | None = None) -> Histogram:
        """Against "time" in mission seconds or "phase" in cycles; sizes are live seconds."""
        if axis not in ("time", "phase"):
            raise IXPEError(f'variable must be "time" or "phase"; got {axis!r}.')
        epochs = getattr(self.selected.events, axis)
        if epochs is None:
            raise IXPEError(f"The events have no phases. {PHASE_ADVICE}.")
        first, last = self.predictions.time_span() if axis == "time" else (0.0, 1.0)
        edges = np.linspace(first, last, check_bins(bins) + 1)
        (rows, aperture), grid = self.within(mask), self.predictions.time_bins(axis, edges)
        observed = np.bincount(np.searchsorted(edges[1:-1], epochs[rows], "right"), None, bins)
        return Histogram(
            edges, observed, lambda: self.predictions.light_curves(grid, aperture), grid.live_s
        )
