"""A source's shape as a sum of image terms, each one image times factors in energy and in time.

A point or a small shape is one term. A shape across which the vignetting's energy dependence varies
is two, a 3-D shape has one for each of its energies, and a shape that moves has a set for each of
several epochs. Neighbouring terms are blended linearly.

A pattern of polarization triples the terms. With g its factor on q + iu, and w each cube root of 1,
one term has the share (1 + Re(g / w)) / 3 of the light and the polarization 2 w (q + iu). The three
add up to just the pattern, and none has a negative image.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC, OFF_AXIS_STEP_ARCSEC
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.model.shapes import SHAPE_ENERGIES_KEV, SkyPoints, SkyShape
from threeml_ixpe.typing import Array

# At any energy the vignetting is very nearly a mix of its patterns at these two.
_VIGNETTING_ENERGIES_KEV = np.array([3.0, 7.5])
_FIELD_RADIUS_ARCSEC = 400.0
_PLAIN_ENERGY_KEV = np.array([3.0])
_ENERGY_DEPENDENCE_TOLERANCE = 0.02
_CUBE_ROOTS = np.exp(2j * np.pi * np.arange(3) / 3).tolist()
_EPOCH_COUNTS = (3, 5, 9, 17, 33)
_LARGEST_MOVE_ARCSEC = 1.5 * PIXEL_ARCSEC


@dataclass(frozen=True, eq=False)
class ImageTerm:
    """Points of unit total flux, and the share of the source's spectrum that they emit.

    `throughput`, of shape (detectors, energies), includes the vignetting. `cell_share` is None
    for a shape that stands still. `turn` multiplies the component's Q + iU. `whole` has all the
    light of which a pattern gives this term a part.
    """

    points: SkyPoints
    throughput: Array
    cell_share: Array | None
    turn: complex
    whole: SkyPoints


def typical_points(terms: list[ImageTerm]) -> SkyPoints:
    """Those of one term that can stand for a shape; of a 3-D shape, the one at 2.5 keV."""
    return terms[len(terms) // 3].whole


def _hats(x: Array, nodes: Array) -> Array:
    return np.array([np.interp(x, nodes, unit) for unit in np.eye(len(nodes))])


class ShapeDecomposition:
    """Chooses a shape's image terms once, and makes them for the current parameter values."""

    def __init__(self, shape: SkyShape, telescopes: tuple[Telescope, ...], grid: TimeGrid) -> None:
        self.shape = shape
        self._telescope = telescopes[0]
        self._energies = telescopes[0].response.energies_kev
        self._vignetting = np.array([telescope.vignetting() for telescope in telescopes])
        self._epochs: dict[str, Array] = {}
        self._cell_shares: list[Array | None] = [None]
        moving = [name for name in grid.samples if name in shape.dependencies.variables]
        if len(moving) > 1:
            raise IXPEError(
                f"The position or shape of {shape.name} is linked to {' and '.join(moving)}. "
                "It can follow only one of them."
            )
        if moving:
            self._choose_epochs(moving[0], grid)
            self.check_epochs()
        self._nodes = self._choose_energies()

    def __len__(self) -> int:
        return len(self._nodes) * len(self._cell_shares) * (3 if self.shape.pattern else 1)

    @property
    def moves(self) -> bool:
        """Whether the shape changes during the observation."""
        return bool(self._epochs)

    def _points_at(self, index: int) -> SkyPoints:
        with self.shape.dependencies.moved_to(self._epochs, index):
            return self.shape.points()

    def _epochs_needed(self) -> int | None:
        """The fewest epochs that follow the shape closely enough; None if the most do not."""
        ((name, used),) = self._epochs.items()
        finest, outlines = {name: np.linspace(used[0], used[-1], _EPOCH_COUNTS[-1])}, []
        for index in range(_EPOCH_COUNTS[-1]):
            with self.shape.dependencies.moved_to(finest, index):
                outlines.append(_outline(self.shape.points()))
        step = float(np.nan_to_num(np.linalg.norm(np.diff(outlines, axis=0), axis=1)).max())
        path = step * (_EPOCH_COUNTS[-1] - 1)
        return next((n for n in _EPOCH_COUNTS if path / (n - 1) <= _LARGEST_MOVE_ARCSEC), None)

    def check_epochs(self) -> None:
        """Warn if the shape now changes too fast for the epochs at which it is imaged."""
        if not self.moves or len(self._cell_shares) == 1:
            return
        needed = self._epochs_needed()
        if needed is None or needed > len(self._cell_shares):
            advice = (
                "Make a new JointLikelihood and fit again: it takes more."
                if len(self._cell_shares) < _EPOCH_COUNTS[-1]
                else "Split the observation into several plugins with time_ranges or phase_ranges."
            )
            warn(
                f"{self.shape.name} moves or grows too fast for the {len(self._cell_shares)} "
                f"epochs at which it is imaged, so the fit may be biased. {advice}"
            )

    def _choose_epochs(self, name: str, grid: TimeGrid) -> None:
        values = grid.samples[name]
        self._epochs = {name: np.array([values.min(), values.max()])}
        count = self._epochs_needed() or _EPOCH_COUNTS[-1]
        if self.shape.dependencies.any_free():
            # The fit may speed it up.
            count = min(max(2 * count - 1, 9), _EPOCH_COUNTS[-1])
        count = 1 if values.min() == values.max() else count
        self._epochs = {name: np.linspace(values.min(), values.max(), count)}
        hats = _hats(values, self._epochs[name]).reshape(count, *grid.node_weights.shape)
        self._cell_shares = list((hats * grid.node_weights).sum(axis=2))

    def _choose_energies(self) -> Array:
        if self.shape.depends_on_energy:
            return SHAPE_ENERGIES_KEV
        points = self._points_at(len(self._cell_shares) - 1)
        if not points.flux.sum() > 0:
            return _PLAIN_ENERGY_KEV
        angles = self._telescope.off_axis_arcsec(points.east, points.north)
        soft, hard = (self._vignetting_at(angles, e) for e in _VIGNETTING_ENERGIES_KEV)
        spread = np.sqrt(np.cov(np.log(hard / soft), aweights=points.flux, ddof=0))
        return (
            _VIGNETTING_ENERGIES_KEV if spread > _ENERGY_DEPENDENCE_TOLERANCE else _PLAIN_ENERGY_KEV
        )

    def _vignetting_at(self, angles_arcsec: Array, energy_kev: float) -> Array:
        column = np.abs(self._energies - energy_kev).argmin()
        return np.interp(angles_arcsec, OFF_AXIS_ARCSEC, self._vignetting[0, :, column])

    def image_terms(self) -> list[ImageTerm]:
        """The image terms, for the current parameter values."""
        terms = []
        for index, share in enumerate(self._cell_shares):
            points = self._points_at(index)
            whole = self._by_energy(points)
            if self.shape.pattern is None:
                terms += [
                    ImageTerm(image, throughput, share, 1, image) for image, throughput in whole
                ]
                continue
            pattern = self.shape.pattern_at(points)
            fluxes = ((points.flux.T * (1 + (pattern / root).real) / 3).T for root in _CUBE_ROOTS)
            parts = [self._by_energy(SkyPoints(points.east, points.north, flux)) for flux in fluxes]
            terms += [
                ImageTerm(*part[node], share, 2 * root, image)
                for node, (image, _) in enumerate(whole)
                for root, part in zip(_CUBE_ROOTS, parts, strict=True)
            ]
        return terms

    def _by_energy(self, points: SkyPoints) -> list[tuple[SkyPoints, Array]]:
        angles = self._telescope.off_axis_arcsec(points.east, points.north)
        fluxes = list(points.flux.T) if points.flux.ndim == 2 else [points.flux] * len(self._nodes)
        seen = [
            f * self._vignetting_at(angles, e) for f, e in zip(fluxes, self._nodes, strict=True)
        ]
        images = [SkyPoints(points.east, points.north, flux / (flux.sum() or 1.0)) for flux in seen]
        if self._nodes is _VIGNETTING_ENERGIES_KEV:
            throughputs = [
                flux.sum() * mix for flux, mix in zip(seen, self._pattern_mix, strict=True)
            ]
        else:
            throughputs = self._mean_throughputs(angles, fluxes)
        return list(zip(images, throughputs, strict=True))

    @cached_property
    def _pattern_mix(self) -> Array:
        """How much of the two patterns makes up the vignetting; (2, detectors, energies)."""
        angles = OFF_AXIS_ARCSEC[OFF_AXIS_ARCSEC <= _FIELD_RADIUS_ARCSEC]
        patterns = np.column_stack(
            [self._vignetting_at(angles, e) for e in _VIGNETTING_ENERGIES_KEV]
        )
        return np.moveaxis(np.linalg.pinv(patterns) @ self._vignetting[:, : len(angles)], 1, 0)

    def _mean_throughputs(self, angles_arcsec: Array, fluxes: list[Array]) -> list[Array]:
        n_angles = len(OFF_AXIS_ARCSEC)
        position = np.minimum(angles_arcsec / OFF_AXIS_STEP_ARCSEC, n_angles - 1.001)
        lower = position.astype(int)
        log_energies, log_nodes = np.log(self._energies), np.log(self._nodes)
        # A 3-D template may hold the spectrum as well, which is closer to a power law than a line.
        totals = np.maximum([flux.sum() for flux in fluxes], 1e-300)
        total = np.exp(np.interp(log_energies, log_nodes, np.log(totals)))
        throughputs = []
        for flux, whole, hat in zip(fluxes, totals, _hats(log_energies, log_nodes), strict=True):
            upper = flux * (position - lower)
            by_angle = np.bincount(lower, flux - upper, n_angles) + np.bincount(
                lower + 1, upper, n_angles
            )
            throughputs.append(hat * total * (by_angle @ self._vignetting) / whole)
        return throughputs


def _outline(points: SkyPoints) -> Array:
    """Centroid and size, in arcsec: enough to tell how far a shape has moved."""
    flux = (
        points.flux.reshape(len(points.east), -1).sum(axis=1) if len(points.east) else points.flux
    )
    if not flux.sum() > 0:
        return np.full(3, np.nan)
    east, north = (np.average(axis, weights=flux) for axis in (points.east, points.north))
    size = np.average((points.east - east) ** 2 + (points.north - north) ** 2, weights=flux)
    return np.array([east, north, np.sqrt(size)])
