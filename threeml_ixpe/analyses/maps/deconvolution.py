"""The sky's intensity before the PSF, from the count images (Richardson 1972; Lucy 1974)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal, sparse

from threeml_ixpe.instrument.calibration import GRADIENT_KEY
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC, PSF
from threeml_ixpe.likelihood.corrections import BLUR_KEY
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.imaging import DERIVATIVE_MARGIN, Convolution
from threeml_ixpe.likelihood.sky_grid import b_spline, pixel_of_events
from threeml_ixpe.resources import thread_count
from threeml_ixpe.typing import Array

# Light is followed from this many pixels beyond the grid.
SKY_MARGIN = 20

# It ends when this many steps gain less than this in ln L. Further ones would sharpen only noise.
_PACE_STEPS, _LEAST_GAIN, _MOST_STEPS = 10, 15.0, 300
_STEPS_OF_CALIBRATION = (8, 16, 30)
_CLEAR_SIGMAS = 4.0

_SCALES_ARCSEC, _LEAST_SIGMAS, _DARKEST_SHARE = (8.0, 20.0, 45.0), 4.0, 0.15
# The wings set in between these radii.
_WINGS_ARCSEC = (25.0, 50.0)
_ROUNDS = 4


class Imager:
    """The sky is held as `deposit` leaves it, on the grid plus a margin.

    Attributes
    ----------
    offsets : ndarray, shape (detectors, 2)
        Image minus sky, toward east and north, in arcsec. It may be changed.
    background : ndarray, shape (rows, columns)
        The background's shape on the grid, with a mean of 1.
    """

    def __init__(self, dataset: Dataset, nuisance: Mapping[str, float], offsets: Array) -> None:
        self.dataset, self._nuisance, self.blur_arcsec = dataset, nuisance, nuisance[BLUR_KEY]
        self.offsets, shape = np.array(offsets, float), np.array(dataset.grid.shape)
        self.background = 1 + nuisance.get(GRADIENT_KEY, 0.0) * dataset.radius_image
        self.margin = SKY_MARGIN + int(np.abs(offsets).max() / PIXEL_ARCSEC)
        self.sky_shape = shape + 2 * self.margin
        corner = np.full(2, self.margin - DERIVATIVE_MARGIN)
        self._convolution = Convolution(
            np.zeros(2, int), self.sky_shape, corner, shape + 2 * DERIVATIVE_MARGIN
        )

    def sky_pixels(self, east: Array, north: Array) -> Array:
        """Rows and columns in the sky image, as fractions."""
        east0, north0, _ = self.dataset.grid.origin
        return np.array([north - north0, east - east0]) / PIXEL_ARCSEC + self.margin

    def holds(self, east: Array, north: Array) -> Array:
        """Which points lie far enough inside the sky image to be deposited."""
        pixels = self.sky_pixels(east, north)
        return np.all((pixels >= 1) & (pixels < self.sky_shape[:, None] - 2), axis=0)

    def deposits(self, east: Array, north: Array) -> sparse.csc_array:
        """The matrix from points' fluxes to the flattened sky image."""
        pixels = self.sky_pixels(east, north)[..., None]
        rows, columns = near = np.floor(pixels).astype(np.int32) + np.arange(-1, 3, dtype=np.int32)
        down, across = b_spline(pixels - near)
        places = (rows * np.int32(self.sky_shape[1]))[:, :, None] + columns[:, None, :]
        weights = (down[:, :, None] * across[:, None, :]).ravel()
        shape = int(self.sky_shape.prod()), len(east)
        return sparse.csc_array((weights, places.ravel(), 16 * np.arange(len(east) + 1)), shape)

    def _mean_in(self, band: slice, table: Array) -> Array:
        """Each detector's mean over a band's events, of a table (detectors, channels, ...)."""
        counts = self.dataset.selected.counts[:, band] + 1e-9
        return np.einsum("dk,dk...->d...", counts / counts.sum(axis=1)[:, None], table[:, band])

    def _mirror_transfers(self, band: slice) -> Array:
        """For each detector: its PSF in some selected channels, the blur and its offset."""
        energies = self._mean_in(band, np.tile(self.dataset.energies_kev, (len(self.offsets), 1)))
        psfs = (
            t.psf_at(self._nuisance, e)
            for t, e in zip(self.dataset.telescopes, energies, strict=True)
        )
        pairs = zip(psfs, self.offsets, strict=True)
        return np.array(
            [self._convolution.transfer(psf, self.blur_arcsec, at) for psf, at in pairs]
        )

    def transfers(self, band: slice) -> Array:
        """Those that give the share of the light in each pixel, for some selected channels."""
        series = self._mean_in(band, self.dataset.series_coefficients).T[..., None, None]
        laplacian, pixel_mean = self._convolution.laplacian(), self._convolution.pixel_mean()
        reconstruction = 1 + laplacian * (series[0] + series[1] * laplacian)
        return self._mirror_transfers(band) * reconstruction * (pixel_mean * PIXEL_ARCSEC**2)

    def images(self, sky: Array, transfers: Array) -> Array:
        """On the grid, shape (detectors, rows, columns)."""
        inner = slice(DERIVATIVE_MARGIN, -DERIVATIVE_MARGIN)
        return np.maximum(self._convolution(sky, transfers, thread_count())[:, inner, inner], 0)

    def spline_images(self, sky: Array, band: slice) -> Array:
        """For each detector, as `convolved` gives them."""
        return self._convolution(sky, self._mirror_transfers(band), thread_count())

    def back_projection(self, images: Array, transfers: Array) -> Array:
        """The adjoint of `images`, as a flattened sky image."""
        return self._convolution.adjoint(images, transfers, DERIVATIVE_MARGIN)


@dataclass(frozen=True, eq=False)
class Sky:
    """Points in the observation's plane, and the counts that each would give with no loss.

    Points of one `group` keep their ratios. `flat` is each detector's background in a pixel.
    """

    east: Array
    north: Array
    flux: Array
    group: Array
    flat: Array


def band_rows(dataset: Dataset, index: int, band: slice) -> slice:
    """The events of the detector at `index`, in some of the selected channels."""
    starts, first = dataset.selected.bin_starts, index * dataset.selected.shape[1]
    return slice(int(starts[first + band.start]), int(starts[first + band.stop]))


class CountImages:
    """Each detector's likely photons in a band, in the pixels that lie wholly in the region."""

    def __init__(self, dataset: Dataset, band: slice) -> None:
        grid, events = dataset.grid, dataset.selected.events
        is_inside = grid.coverage > 0.97 * PIXEL_ARCSEC**2
        self.band, self.exposure = band, grid.weights / np.maximum(grid.coverage, 1e-9) * is_inside
        self.counts = np.zeros_like(self.exposure)
        for index, image in enumerate(self.counts):
            rows = band_rows(dataset, index, band)
            pixels = pixel_of_events(
                events.east[rows], events.north[rows], grid.origin, grid.shape[1]
            )
            pixels = pixels[dataset.odds[rows] < 1] if len(dataset.odds) else pixels
            image[:] = np.bincount(pixels, minlength=image.size).reshape(grid.shape)
        self.counts *= self.exposure > 0
        self.is_seen = self.exposure.sum(axis=0) > 0


class Deconvolution:
    """Expectation maximization, with Nesterov's momentum in the logarithms.

    Parameters
    ----------
    holds_flat : bool
        Keep the backgrounds as they are.
    aligns : {"no", "together", "onto the sky"}
        Whether to move the detectors' offsets so that their images agree, or match a template.
    """

    def __init__(
        self, imager: Imager, data: CountImages, holds_flat: bool, aligns: str = "no"
    ) -> None:
        self._imager, self._data, self._holds_flat, self._aligns = imager, data, holds_flat, aligns
        shares = data.counts.sum(axis=(1, 2)) + 1
        self._shares = (shares / shares.sum())[:, None, None]

    def run(self, start: Sky, on_step: Callable[[], object], most_steps: int = _MOST_STEPS) -> Sky:
        """From a sky whose fluxes are all above zero."""
        imager, data, n_detectors = self._imager, self._data, len(start.flat)
        deposits, background = imager.deposits(start.east, start.north), imager.background
        exposed = np.tensordot(data.exposure, background, 2)
        # The amounts are a factor on each group, and then the backgrounds.
        amounts = before = np.r_[np.ones(start.group.max() + 1), start.flat]

        def summed(images: Array) -> Array:
            seen = np.maximum(deposits.T @ imager.back_projection(images, transfers), 0)
            return np.bincount(start.group, start.flux * seen)

        history: list[float] = []
        n_pushes, transfers = 0, imager.transfers(data.band) * self._shares
        acceptance = summed(data.exposure)
        for step in range(most_steps):
            on_step()
            push = np.clip(amounts / before, 0.5, 2) ** (n_pushes / (n_pushes + 3))
            trial = amounts * push
            sources = imager.images(deposits @ (start.flux * trial[start.group]), transfers)
            model = np.maximum(sources + trial[-n_detectors:, None, None] * background, 1e-30)
            ratio = data.counts / model
            history.append(
                float(np.vdot(data.counts, np.log(model)) - np.vdot(data.exposure, model))
            )
            n_pushes = n_pushes + 1 if step == 0 or history[-1] > history[-2] else 0
            flats = np.tensordot(ratio, background, 2) / exposed
            flats = np.ones(n_detectors) if self._holds_flat else flats
            factors = np.r_[summed(ratio) / np.maximum(acceptance, 1e-300), flats]
            before, amounts = amounts, np.maximum(trial * factors, 1e-12)
            if step in _STEPS_OF_CALIBRATION:
                self._calibrate(sources, model)
                transfers = imager.transfers(data.band) * self._shares
                acceptance = summed(data.exposure)
            elif (
                step > _STEPS_OF_CALIBRATION[-1]
                and max(history) < max(history[:-_PACE_STEPS]) + _LEAST_GAIN
            ):
                break
        return replace(start, flux=start.flux * amounts[start.group], flat=amounts[-n_detectors:])

    def _calibrate(self, sources: Array, model: Array) -> None:
        """One Newton step in each detector's share of the light, and in its offset."""
        data = self._data
        excess, weights = data.counts / model - data.exposure, data.exposure / model
        slopes = np.array(
            [sources, *(-np.gradient(sources, PIXEL_ARCSEC, axis=axis) for axis in (2, 1))]
        )
        scores = np.einsum("pdrc,drc->dp", slopes, excess)
        information = np.einsum("pdrc,drc->dp", slopes**2, weights) + 1e-9
        steps = scores / information
        self._shares = self._shares * np.clip(1 + steps[:, :1, None], 0.5, 2)
        shifts = steps[:, 1:] - (self._aligns == "together") * steps[:, 1:].mean(axis=0)
        is_clear = np.sum(shifts**2 * information[:, 1:], axis=1, keepdims=True) > _CLEAR_SIGMAS**2
        if self._aligns != "no":
            self._imager.offsets += np.clip(shifts, -10, 10) * is_clear


# Where a source has light of its own, above a flat background and the PSF's wings.
#
# A deconvolution that may put light anywhere cannot tell a faint even sky from the background.


@dataclass(frozen=True, eq=False)
class Detection:
    """Which pixels are lit, their rough brightness, and each detector's background in a pixel."""

    is_lit: Array
    brightness: Array
    flat: Array


def _wings(psf: PSF, shape: tuple[int, ...]) -> Array:
    """Per unit of the light in the PSF's core."""
    north, east = np.meshgrid(*(PIXEL_ARCSEC * np.arange(1 - n, n) for n in shape), indexing="ij")
    density = psf.density(east, north)
    share = np.interp(np.hypot(east, north), _WINGS_ARCSEC, [0, 1])
    return density * share / np.sum(density * (1 - share))


def _smoothed(image: Array, sigma_arcsec: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(image, sigma_arcsec / PIXEL_ARCSEC, mode="constant"))


def _mean(counts: Array, exposure: Array, sigma_arcsec: float) -> Array:
    return _smoothed(counts, sigma_arcsec) / np.maximum(_smoothed(exposure, sigma_arcsec), 1e-9)


def detect_light(data: CountImages, psf: PSF) -> Detection:
    """At several scales. Each larger one looks only at what the smaller have left."""
    counts, exposure = data.counts.sum(axis=0), data.exposure.sum(axis=0)
    kernel, wings = _wings(psf, counts.shape), np.zeros_like(counts)
    for number in range(_ROUNDS):
        rest = counts - wings * exposure
        if number < _ROUNDS - 2:
            # A start only: the darkest pixels are darker than the background.
            brightness = _mean(rest, exposure, _SCALES_ARCSEC[1])
            is_lit = brightness > np.quantile(brightness[data.is_seen], _DARKEST_SHARE)
        is_dark = data.is_seen & ~is_lit
        level = (
            max(rest[is_dark].sum(), 0.02 * counts[is_dark].sum(), 1.0) / exposure[is_dark].sum()
        )
        excess, is_lit = rest - level * exposure, np.zeros_like(is_lit)
        for scale in _SCALES_ARCSEC:
            area = 4 * np.pi * (scale / PIXEL_ARCSEC) ** 2
            variance = _smoothed((level + wings) * exposure * ~is_lit, scale / np.sqrt(2)) / area
            # With a term for the skewness of few counts.
            is_lit |= (
                _smoothed(excess * ~is_lit, scale) > _LEAST_SIGMAS * np.sqrt(variance) + 6 / area
            )
        is_lit &= data.is_seen
        if not (data.is_seen & ~is_lit).any():
            is_lit &= ~is_dark
        brightness = np.maximum(_mean(excess, exposure, _SCALES_ARCSEC[0]), 0) * is_lit
        wings = np.maximum(signal.fftconvolve(brightness, kernel, "same"), 0)
    shares = data.counts.sum(axis=(1, 2)) / max(counts.sum(), 1)
    return Detection(
        is_lit, brightness, level * shares * exposure.sum() / data.exposure.sum(axis=(1, 2))
    )
