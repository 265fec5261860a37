"""From light on the sky to each detector's count image, and back, for a map."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.corrections import BLUR_KEY
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.spatial.imaging import DERIVATIVE_MARGIN, Convolution
from threeml_ixpe.likelihood.spatial.sky_grid import b_spline
from threeml_ixpe.threads import thread_count
from threeml_ixpe.typing import Array

# Light is followed from this many pixels beyond the grid.
SKY_MARGIN = 20


class Imager:
    """The sky is held as `deposit` leaves it, on the grid plus a margin.

    Attributes
    ----------
    offsets : ndarray, shape (detectors, 2)
        Image minus sky, toward east and north, in arcsec. It may be changed.
    """

    def __init__(self, dataset: Dataset, nuisance: Mapping[str, float], offsets: Array) -> None:
        self.dataset, self._nuisance, self.blur_arcsec = dataset, nuisance, nuisance[BLUR_KEY]
        self.offsets, shape = np.array(offsets, float), np.array(dataset.grid.shape)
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
