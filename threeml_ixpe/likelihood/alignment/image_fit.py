"""A model's images fitted to one detector's count image, with every flux left free.

A model's start fluxes say little, so questions about its place and its PSF are asked this way.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from threeml_ixpe.errors import Option, warn
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC, PSF, SkyPSF, round_psf
from threeml_ixpe.likelihood.components.image_terms import typical_points
from threeml_ixpe.likelihood.imaging import convolved
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sky_grid import pixel_of_events
from threeml_ixpe.typing import Array

SEARCH_PIXELS = 25
_MOST_EVENTS = 200_000
_BLURS_ARCSEC = (0.0, 3.0, 6.0, 9.0, 13.0, 18.0)
_CHANNEL_AT_3_KEV = range(75, 76)

_LEAST_POINT_SOURCE_COUNTS = 500
_CLEAR_SIGMA = 4.0


@dataclass(frozen=True, eq=False)
class ImageFit:
    """The best sum of some images.

    Attributes
    ----------
    counts : ndarray
        The events in each pixel that has any.
    log_density : ndarray
        Of the sum in those pixels, normalized over the region.
    amounts : ndarray
        The events that each image takes; the flat one comes first.
    """

    counts: Array
    log_density: Array
    amounts: Array


@dataclass(frozen=True)
class Improvement:
    """How much better one fit is than another.

    `sigma` is the rise in ln L over its own scatter (Vuong 1989). Unlike the rise itself, it stays
    near 1 for two fits that are equally wrong, however many counts they have.
    """

    delta_log_like: float
    sigma: float


def improvement(better: list[ImageFit], worse: list[ImageFit]) -> Improvement:
    """Over all detectors' fits together."""
    counts = np.concatenate([fit.counts for fit in better])
    ratio = np.concatenate(
        [new.log_density - old.log_density for new, old in zip(better, worse, strict=True)]
    )
    rise = float(counts @ ratio)
    variance = counts @ ratio**2 - rise**2 / max(counts.sum(), 1)
    return Improvement(rise, rise / np.sqrt(max(variance, 1e-9)))


class CountImage:
    """The events of the detector at `index` in the grid's pixels; of a bright source, a sample."""

    def __init__(self, likelihood: Likelihood, index: int) -> None:
        dataset = likelihood.dataset
        self.telescope, self._grid = dataset.telescopes[index], dataset.grid
        self._weights = dataset.grid.weights[index]
        self._points = [
            typical_points(images.decomposition.image_terms())
            for images in likelihood.source_images
        ]
        rows, events = dataset.selected.rows_of(index), dataset.selected.events
        rows = slice(rows.start, rows.stop, (rows.stop - rows.start) // _MOST_EVENTS + 1)
        east, north = events.east[rows].copy(), events.north[rows].copy()
        pixels = pixel_of_events(east, north, self._grid.origin, self._grid.shape[1])
        self._image = np.bincount(pixels, minlength=self._weights.size).reshape(self._grid.shape)
        self._lit = self._image > 0
        self.total = len(pixels)

    def model_images(self, offset: Array, psf: PSF | None = None, blur_arcsec: float = 0) -> Array:
        """A flat image and each source's, moved east and north, on the grid plus the search box."""
        variance = 2 * self.telescope.series_coefficients(_CHANNEL_AT_3_KEV)[0, 0]
        optics = psf or self.telescope.psf, np.sqrt(blur_arcsec**2 + variance), self._grid
        images = [np.ones(np.add(self._grid.shape, 2 * SEARCH_PIXELS))]
        for points in self._points:
            moved = points.east + offset[0], points.north + offset[1], points.flux
            image = convolved(*moved, *optics, margin=SEARCH_PIXELS, in_pixels=True)
            images.append(np.maximum(image, 0))
        return np.array(images)

    def _on_grid(self, images: Array, shift: Array | None = None) -> tuple[Array, Array]:
        """The images, moved by the nearest whole pixels, and their integrals over the region."""
        pixels = (0, 0) if shift is None else np.round(shift / PIXEL_ARCSEC).astype(int)
        (column, row), (n_rows, n_columns) = SEARCH_PIXELS - np.array(pixels), self._grid.shape
        inner = images[:, row : row + n_rows, column : column + n_columns]
        return inner, np.maximum(np.tensordot(inner, self._weights, 2), 1e-300)

    def fit(self, images: Array, shift: Array | None = None) -> ImageFit:
        """By expectation maximization. `shift` moves the images further, in arcsec."""
        inner, totals = self._on_grid(images, shift)
        shares, counts = inner[:, self._lit] / totals[:, None], self._image[self._lit]
        amounts = np.full(len(images), max(self.total, 1) / len(images))
        for _ in range(200 if self.total else 0):
            before, amounts = amounts, amounts * (shares @ (counts / (amounts @ shares)))
            if np.abs(amounts - before).max() < 1e-5 * self.total:
                break
        return ImageFit(counts, np.log(amounts @ shares / amounts.sum()), amounts)

    @cached_property
    def _transforms(self) -> tuple[list[int], Array]:
        shape = [fft.next_fast_len(n + 2 * SEARCH_PIXELS, real=True) for n in self._grid.shape]
        return shape, fft.rfft2([self._image, self._weights], shape).conj()

    def surface(self, images: Array, amounts: Array) -> Array:
        """ln L of one sum of the images at each shift in the search box, shape (north, east)."""
        amounts = np.maximum(amounts, 1e-3 * max(self.total, 1))
        model = np.tensordot(amounts / self._on_grid(images)[1], images, 1)
        shape, transforms = self._transforms
        sums = fft.irfft2(fft.rfft2([np.log(model), model], shape) * transforms, shape)
        log_sums, totals = sums[:, 2 * SEARCH_PIXELS :: -1, 2 * SEARCH_PIXELS :: -1]
        return log_sums - self.total * np.log(np.maximum(totals, 1e-300))


def _vertex(values: Array) -> float:
    if len(values) < 3 or not values[0] - 2 * values[1] + values[2] < 0:
        return 0.0
    return float(0.5 * (values[0] - values[2]) / (values[0] - 2 * values[1] + values[2]))


def peak_of(surface: Array, reach_pixels: int = SEARCH_PIXELS) -> Array:
    """The shift toward east and north, in arcsec, at which a `CountImage.surface` is highest."""
    near = slice(SEARCH_PIXELS - reach_pixels, SEARCH_PIXELS + reach_pixels + 1)
    values = surface[near, near]
    row, column = np.unravel_index(values.argmax(), values.shape)
    north = row + _vertex(values[max(row - 1, 0) : row + 2, column])
    east = column + _vertex(values[row, max(column - 1, 0) : column + 2])
    return (np.array([east, north]) - reach_pixels) * PIXEL_ARCSEC


def refined(
    detectors: list[CountImage], offset: Array, psf: PSF | None = None, blur_arcsec: float = 0
) -> tuple[Array, list[ImageFit]]:
    """The best common offset near this one, and each detector's fit there."""
    for step in range(6):
        images = [detector.model_images(offset, psf, blur_arcsec) for detector in detectors]
        fits = [detector.fit(own) for detector, own in zip(detectors, images, strict=True)]
        surfaces = [
            detector.surface(own, fit.amounts)
            for detector, own, fit in zip(detectors, images, fits, strict=True)
        ]
        shift = peak_of(np.sum(surfaces, axis=0), reach_pixels=3)
        if np.hypot(*shift) < 0.02 or step == 5:
            break
        offset = offset + shift
    return offset, fits


def refined_with_blur(
    detectors: list[CountImage], offset: Array, psf: PSF | None = None
) -> tuple[Array, list[ImageFit], float]:
    """Like `refined`, at the best of a few blurs, which comes last."""
    tried = [(*refined(detectors, offset, psf, blur), blur) for blur in _BLURS_ARCSEC]
    return max(tried, key=lambda trial: improvement(trial[1], tried[0][1]).delta_log_like)


def check_position_angles(likelihood: Likelihood) -> None:
    """Warn if a point source's image clearly prefers the round PSF to the turned one."""
    telescopes = likelihood.dataset.telescopes
    is_point = np.array([False, *(source.shape.is_point for source in likelihood.sources)])
    if not (isinstance(telescopes[0].psf, SkyPSF) and is_point.any()):
        return
    likelihood.corrections.update()
    optics, doubted = likelihood.corrections.optics, []
    for index, telescope in enumerate(telescopes):
        image, offset = CountImage(likelihood, index), np.array(optics[index][1:])
        if image.total < _LEAST_POINT_SOURCE_COUNTS:
            continue
        psfs = round_psf(telescope.number), telescope.psf
        plain, turned = (image.fit(image.model_images(offset, psf)) for psf in psfs)
        if plain.amounts[is_point].sum() < _LEAST_POINT_SOURCE_COUNTS:
            continue
        if improvement([turned], [plain]).sigma > 0:
            continue
        # A blur washes the PSF's pattern out, and must not be taken for a wrong angle.
        rise = improvement(*(refined_with_blur([image], offset, psf)[1] for psf in psfs))
        if rise.sigma > _CLEAR_SIGMA:
            doubted.append(f"DU{telescope.number} ({rise.sigma:.0f} sigma)")
    if doubted:
        warn(
            f"The sky PSF fits the image worse than the round one on {', '.join(doubted)}, so the "
            "position angle may be wrong, or the model lacks a source. Pass "
            f"{Option('psf', 'round')}, or correct the angles with "
            f"{Option('position_angles', '')}."
        )
