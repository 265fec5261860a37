"""How a map divides the sky: squares, the user's regions, or squares joined to reach an MDP."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from threeml_ixpe.analyses.maps.stokes_fit import errors_with_prior, joining_matrix
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.io.regions.sky_plane import PixelGrid, SkyPlane, reproject
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.prepare.splitting import PieceRegions, region_masks
from threeml_ixpe.typing import Array

# Light outside the user's regions is fitted too, in squares of this side, but is not reported.
_REST_ARCSEC = 60.0
_LEAST_INFORMATION = 0.05
# About a degree.
_MOST_PIXELS_ACROSS = 1250


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells. The first are reported, and have `names`; any further ones are only fitted.

    Attributes
    ----------
    cell_of : callable
        From east and north to the cell. All light belongs to some cell, the nearest if to no other.
    pixels, labels
        A picture of the reported cells, with -1 elsewhere; `labels` is flat.
    """

    names: Sequence[str]
    n_cells: int
    cell_of: Callable[[Array, Array], Array]
    pixels: PixelGrid
    labels: Array

    def inside(self, east: Array, north: Array) -> Array:
        """Which points lie in the picture of a reported cell."""
        index = self.pixels.index_of(east, north)
        return (index >= 0) & (self.labels[index] >= 0)

    def areas_and_centres(self) -> tuple[Array, Array]:
        """Square arcsec, and east and north, of the reported cells."""
        own = np.flatnonzero(self.labels >= 0)
        counts = np.bincount(self.labels[own], minlength=len(self.names))
        sums = [
            np.bincount(self.labels[own], coordinate[own], len(counts))
            for coordinate in self.pixels.centres()
        ]
        return counts * self.pixels.pixel_arcsec**2, np.divide(sums, np.maximum(counts, 1))


def pixels_over(datasets: Sequence[Dataset]) -> PixelGrid:
    """The first dataset's own pixels, carried on until they cover all."""
    plane = datasets[0].selected.observation.plane
    corners = [
        on_plane(plane, own, np.tile(own.grid.east[[0, -1]], 2), own.grid.north[[0, 0, -1, -1]])
        for own in datasets
    ]
    steps = np.rint(np.concatenate(corners, axis=1) / PIXEL_ARCSEC).astype(int)
    (east, north), (columns, rows) = steps.min(axis=1) * PIXEL_ARCSEC, np.ptp(steps, axis=1) + 1
    if not max(rows, columns) <= _MOST_PIXELS_ACROSS:
        raise IXPEError("These observations lie too far apart for one map. Map each by itself.")
    return PixelGrid(plane, east, north, PIXEL_ARCSEC, (int(rows), int(columns)))


def on_plane(plane: SkyPlane, dataset: Dataset, east: Array, north: Array) -> tuple[Array, Array]:
    """A dataset's east and north, in the plane of the map."""
    return reproject(east, north, dataset.selected.observation.plane, plane)


def resampled(pixels: PixelGrid, dataset: Dataset, image: Array) -> Array:
    """An image on a dataset's grid, at the nearest of these pixels; zero beyond it, and flat."""
    own, grid = dataset.selected.observation.plane, dataset.grid
    places = reproject(*pixels.centres(), pixels.plane, own)
    index = PixelGrid(own, *grid.origin, grid.shape).index_of(*places)
    return np.where(index >= 0, image.ravel()[index], 0)


def _exposed_points(dataset: Dataset) -> tuple[Array, Array]:
    grid = dataset.grid
    rows, columns = np.nonzero(grid.weights.max(axis=0) > 0.05 * grid.weights.max())
    is_inside = dataset.selected.cuts.region.contains(grid.east[columns], grid.north[rows])
    return grid.east[columns][is_inside], grid.north[rows][is_inside]


def square_cells(datasets: Sequence[Dataset], side: float, centre: tuple[float, float]) -> Layout:
    """Those that touch any plugin's region, with one of them centred on `centre`."""
    plane = pixels_over(datasets).plane
    east, north = np.hstack([on_plane(plane, own, *_exposed_points(own)) for own in datasets])
    steps = np.rint((np.array([east, north]).T - centre) / side).astype(int)
    first, shape = steps.min(axis=0), np.ptp(steps, axis=0)[::-1] + 1
    corner = (centre + side * first).tolist()
    pixels = PixelGrid(plane, corner[0], corner[1], side, (int(shape[0]), int(shape[1])))
    used = np.unique(pixels.index_of(east, north))
    labels = np.full(shape.prod(), -1)
    labels[used] = np.arange(len(used))
    image = labels.reshape(shape)
    nearest = image[
        *ndimage.distance_transform_edt(image < 0, return_distances=False, return_indices=True)
    ].ravel()
    names = [
        f"{'ew'[int(x < 0)]}{abs(x)}{'ns'[int(y < 0)]}{abs(y)}"
        for y, x in np.transpose(np.divmod(used, shape[1])) + first[::-1]
    ]
    return Layout(
        names, len(used), lambda x, y: nearest[pixels.index_of(x, y, clips=True)], pixels, labels
    )


def region_cells(
    datasets: Sequence[Dataset], regions: PieceRegions, centre: tuple[float, float]
) -> Layout:
    """One for each region; the first takes any overlap."""
    pixels = pixels_over(datasets)
    plane = pixels.plane
    masks = region_masks(regions, plane, np.column_stack(pixels.centres()))
    if not masks:
        raise IXPEError("regions is empty. Give at least one.")
    coverage = np.max([resampled(pixels, own, own.grid.coverage) for own in datasets], axis=0)
    labels, is_seen = np.full(coverage.size, -1), coverage > PIXEL_ARCSEC**2 / 2
    for index, (name, mask) in enumerate(masks.items()):
        labels[mask & (labels < 0)] = index
        if not is_seen[labels == index].any():
            cause = (
                "earlier regions cover it"
                if (mask & is_seen).any()
                else "check its coordinates and the radius"
            )
            raise IXPEError(f"Region {name} holds none of the plugin's region: {cause}.")
    rest = square_cells(datasets, _REST_ARCSEC, centre)

    def cell_of(east: Array, north: Array) -> Array:
        cells = len(masks) + rest.cell_of(east, north)
        exact = region_masks(regions, plane, np.column_stack([east, north]))
        for index, mask in reversed(list(enumerate(exact.values()))):
            cells[mask] = index
        return cells

    return Layout(list(map(str, masks)), len(masks) + rest.n_cells, cell_of, pixels, labels)


def joined_to_reach(
    error: float, information: Array, centres: Array, neighbours: Array, counts: Array
) -> Array:
    """Labels that join neighbouring cells until each has this error on q, where that can be.

    The errors are those of the whole map, in which small cells share their neighbours' photons.
    They do not depend on the measured polarization, so the choice biases nothing.
    """
    labels = np.arange(len(information))
    # A cell with next to no light would add area, and nothing else.
    is_lit = np.diag(information) > _LEAST_INFORMATION
    touches = neighbours & is_lit & is_lit[:, None]
    while True:
        joining = joining_matrix(labels)
        errors = errors_with_prior(joining @ (joining @ information).T)
        can_join = (joining @ (joining @ touches.astype(float)).T > 0) & ~np.eye(
            len(errors), dtype=bool
        )
        places = joining @ (centres * (counts + 1e-9)).T / (joining @ (counts + 1e-9))[:, None]
        into, is_taken = np.arange(len(errors)), np.zeros(len(errors), bool)
        failing = [
            cell for cell in np.argsort(-errors) if errors[cell] > error and can_join[cell].any()
        ]
        # The better half waits: a cell's error falls when its neighbours grow.
        for cell in failing[: len(failing) // 2 + 1]:
            partners = np.flatnonzero(can_join[cell] & ~is_taken)
            if len(partners) and not is_taken[cell]:
                cost = np.linalg.norm(places[partners] - places[cell], axis=1) * np.where(
                    errors[partners] > error, 1, 2.5
                )
                into[cell] = partners[cost.argmin()]
                is_taken[[cell, into[cell]]] = True
        if not is_taken.any():
            return labels
        labels = np.unique(into, return_inverse=True)[1][labels]
