"""From light on the sky to the images of Eq. 5: the PSF, the blur and the derivatives."""

from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import fft, ndimage

from threeml_ixpe.instrument.psf import PIXEL_ARCSEC, PSF, Mixture, Wings
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.sky_grid import SkyGrid
from threeml_ixpe.likelihood.sum_kernels import SLOPE_STEP
from threeml_ixpe.resources import run_split, thread_count
from threeml_ixpe.typing import Array

N_BASIS = 9
# The series of Eq. 5 can dip below zero. It is bent smoothly to stay above this share of P.
FLOOR = 0.02
LEAST_DENSITY = 1e-14

MAX_BLUR_ARCSEC = 30.0
DERIVATIVE_MARGIN = 4
_BLUR_MARGIN = 44
_PREFILTER_MARGIN = 24
_EVENTS_PER_THREAD = 20_000
_LARGEST_SLOPE = 2.0**15 - 1
_NO_WINGS, _NO_SLOPES = np.zeros((0, 0)), np.zeros((2, 0))


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _spline_weights(position: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four pixels that a position touches, and their weights."""
    nearest = np.floor(position)
    t = position - nearest
    s = 1.0 - t
    first, last = s * s * s / 6, t * t * t / 6
    second = 2 / 3 - t * t * (1 - t / 2)
    return int(nearest) - 1, (first, second, 1.0 - first - second - last, last)


@njit(cache=True, nogil=True, fastmath=True)
def deposit(x: Array, y: Array, flux: Array, image: Array) -> None:
    """Add points at pixel positions to the image, which must hold them with a margin of 2."""
    for p in range(len(x)):
        column, across = _spline_weights(x[p])
        row, down = _spline_weights(y[p])
        for j in range(4):
            for i in range(4):
                image[row + j, column + i] += flux[p] * down[j] * across[i]


@intrinsic
def _interpolate(
    _: Any, basis: Any, corner: Any, stride: Any, down: Any, across: Any, factors: Any
) -> Any:
    """The first image at one place, and the blur's and the leakage's, summed with `factors`.

    numba does not vectorize so short a loop, and these 144 products are most of a step in
    position. So those eight are handed to LLVM as one vector.
    """
    if basis.layout != "C" or basis.dtype != types.float64:
        return None
    vector, fast = ir.VectorType(ir.DoubleType(), N_BASIS - 1), ("fast",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def packed(values: Any) -> Any:
            result = ir.Constant(vector, None)
            for lane, value in enumerate(values):
                result = builder.insert_element(result, value, ir.IntType(32)(lane))
            return result

        def plus_product(total: Any, left: Any, right: Any) -> Any:
            return builder.fadd(total, builder.fmul(left, right, flags=fast), flags=fast)

        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        start, step = arguments[1:3]
        rows, columns, weights = (
            cgutils.unpack_tuple(builder, argument) for argument in arguments[3:]
        )
        first, others = ir.DoubleType()(0), ir.Constant(vector, None)
        for row_weight in rows:
            line_first, line_others = ir.DoubleType()(0), ir.Constant(vector, None)
            for column, weight in enumerate(columns):
                at = builder.gep(data, [builder.add(start, start.type(column * N_BASIS))])
                rest = builder.bitcast(builder.gep(at, [start.type(1)]), vector.as_pointer())
                line_first = plus_product(line_first, builder.load(at), weight)
                line_others = plus_product(
                    line_others,
                    builder.load(rest, align=8, typ=vector),
                    packed([weight] * vector.count),
                )
            first = plus_product(first, line_first, row_weight)
            others = plus_product(others, line_others, packed([row_weight] * vector.count))
            start = builder.add(start, step)
        totals = [ir.DoubleType()(0)] * 2
        for lane, weight in enumerate(weights):
            value = builder.extract_element(others, ir.IntType(32)(lane))
            totals[lane >= 2] = plus_product(totals[lane >= 2], value, weight)
        return context.make_tuple(builder, signature.return_type, [first, *totals])

    return types.UniTuple(types.float64, 3)(basis, corner, stride, down, across, factors), generate


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def event_densities(
    first: int,
    last: int,
    events: tuple,
    first_channel: int,
    coefficients: Array,
    basis: Array,
    grid: tuple,
    out: Array,
    slopes: Array = _NO_SLOPES,
    wings: Array = _NO_WINGS,
    wings_total: float = 0.0,
) -> None:
    """Fill `out` with S of Eq. 5 at each event, and `slopes`, if not empty, as `Terms` has them.

    `events` is (east, north, q, u, channel); `coefficients` has shape (channels, 5); `basis` has
    shape (rows, columns, 9); `grid` is the first pixel's east and north, and the pixel size.
    `wings` is the image through `Wings` alone, or empty.
    """
    east, north, event_q, event_u, channel = events
    east0, north0, pixel = grid
    stride = basis.shape[1] * N_BASIS
    for e in range(first, last):
        column, across = _spline_weights((east[e] - east0) / pixel)
        row, down = _spline_weights((north[e] - north0) / pixel)
        q, u, k = np.float64(event_q[e]), np.float64(event_u[e]), channel[e] - first_channel
        third, fourth, fifth = coefficients[k, 2], coefficients[k, 3], coefficients[k, 4]
        factors = (
            coefficients[k, 0],
            coefficients[k, 1],
            third * q,
            third * u,
            fourth * q,
            fourth * u,
            fifth * (q * q - u * u),
            fifth * 4 * q * u,
        )
        plain: float
        blur: float
        leakage: float
        plain, blur, leakage = _interpolate(  # type: ignore[call-arg]
            basis, row * stride + column * N_BASIS, stride, down, across, factors
        )
        density = plain + blur + leakage
        floor = max(FLOOR * plain, LEAST_DENSITY)
        if density < 2 * floor:
            bend = floor / (3 * floor - density)
            density, leakage = floor + floor * bend, leakage * bend * bend
        out[e] = density
        if not slopes.size:
            continue
        outer = 0.0
        for j in range(4 if wings.size else 0):
            for i in range(4):
                outer += down[j] * across[i] * wings[uint64(row + j), uint64(column + i)]
        steps = 1 / (density * SLOPE_STEP)
        for which, slope in enumerate((outer * steps - wings_total / SLOPE_STEP, leakage * steps)):
            slope = min(max(slope, -_LARGEST_SLOPE), _LARGEST_SLOPE)
            slopes[which, e] = np.rint(slope) if slopes.itemsize == 2 else slope


@lru_cache(maxsize=18)
def _kernel(psf: PSF | Wings, half_size: int) -> Array:
    """The PSF on a sky-aligned lattice, prefiltered for a spline at each end.

    One filter undoes the smoothing of `deposit`. The other makes the convolved image the
    coefficients of its own interpolating spline.
    """
    offsets = np.arange(-half_size, half_size + 1) * PIXEL_ARCSEC
    return ndimage.spline_filter(ndimage.spline_filter(psf.density(*np.meshgrid(offsets, offsets))))


@lru_cache(maxsize=12)
def _kernel_transform(
    psf: PSF | Wings, first: tuple[int, int], size: tuple[int, int], padded: tuple[int, int]
) -> Array:
    """Of the part of the PSF that starts `first` pixels from its centre, padded with zeros."""
    reach = max(max(abs(f), abs(f + n)) for f, n in zip(first, size, strict=True))
    half = 64 * ((reach + _PREFILTER_MARGIN) // 64 + 1)
    rows, columns = (slice(half + f, half + f + n) for f, n in zip(first, size, strict=True))
    return fft.rfft2(_kernel(psf, half)[rows, columns], padded)


class Convolution:
    """The imaging operator, from one window of the sky to one of the detectors' images.

    Windows are given by their first row and column, and their shape, in PSF pixels. The sky is held
    as `deposit` leaves it. A transfer is a PSF in Fourier space; several can be stacked.
    """

    def __init__(self, sky_corner: Array, sky_shape: Array, corner: Array, shape: Array) -> None:
        self._sky_shape, window = sky_shape, shape + sky_shape - 1
        self._padded = fft.next_fast_len(int(window[0])), fft.next_fast_len(int(window[1]), True)
        first = corner - (sky_corner + sky_shape - 1)
        self._kernel_window = tuple(first.tolist()), tuple(window.tolist()), self._padded
        self._image = tuple(map(slice, sky_shape - 1, window))
        # Radians per pixel.
        self._north = 2 * np.pi * fft.fftfreq(self._padded[0])[:, None]
        self._east = 2 * np.pi * fft.rfftfreq(self._padded[1])

    def transfer(
        self, psf: PSF | Wings | Mixture, blur_arcsec: float, offset: Any = (0, 0)
    ) -> Array:
        """The one that gives spline coefficients. `offset` is east and north, in arcsec.

        In Fourier space a blur much narrower than a pixel still has its true effect.
        """
        parts = psf if isinstance(psf, tuple) else ((psf, 1.0),)
        kernels = [_kernel_transform(part, *self._kernel_window) for part, _ in parts]
        transfer = kernels[0]
        if len(parts) > 1:
            transfer = np.tensordot([share for _, share in parts], kernels, 1)
        if blur_arcsec or any(offset):
            blur, (east, north) = -0.5 * (blur_arcsec / PIXEL_ARCSEC) ** 2, offset
            transfer = transfer * np.exp(
                self._east * (blur * self._east - 1j * east / PIXEL_ARCSEC)
            )
            transfer *= np.exp(self._north * (blur * self._north - 1j * north / PIXEL_ARCSEC))
        return transfer

    def pixel_mean(self) -> Array:
        """The factor on a transfer that makes it give each pixel's mean, and not its spline's."""
        down, across = (
            (230 + 152 * np.cos(k) + 2 * np.cos(2 * k)) / 384 for k in (self._north, self._east)
        )
        return down * across

    def laplacian(self) -> Array:
        """The factor on a transfer that takes the Laplacian of Eq. 5."""
        return -(np.sin(self._north) ** 2 + np.sin(self._east) ** 2) / PIXEL_ARCSEC**2

    def __call__(self, sky: Array, transfers: Array, workers: int = 1) -> Array:
        """The image of the sky for each transfer."""
        transform = fft.rfft2(sky.reshape(self._sky_shape), self._padded, workers=workers)
        return fft.irfft2(transform * transfers, self._padded, workers=workers)[..., *self._image]

    def adjoint(self, images: Array, transfers: Array, margin: int) -> Array:
        """From images that lack this many pixels on each side, back to one flattened sky."""
        padded = np.zeros((len(transfers), *self._padded))
        padded[:, *self._image][:, margin:-margin, margin:-margin] = images
        transform = np.sum(fft.rfft2(padded, workers=thread_count()) * transfers.conj(), axis=0)
        sky = fft.irfft2(transform, self._padded, workers=thread_count())
        return sky[: self._sky_shape[0], : self._sky_shape[1]].ravel()


def convolved(
    east: Array,
    north: Array,
    flux: Array,
    psf: PSF | Wings | Mixture,
    blur_arcsec: float,
    grid: SkyGrid,
    *,
    margin: int = DERIVATIVE_MARGIN,
    in_pixels: bool = False,
) -> Array:
    """The image of some points, on the grid and `margin` pixels beyond.

    It holds spline coefficients, or with `in_pixels` each pixel's mean.
    """
    shape = np.add(grid.shape, 2 * margin)
    if not len(east):
        return np.zeros(shape)
    y, x = north / PIXEL_ARCSEC, east / PIXEL_ARCSEC
    # In steps of 8 pixels, so that nearby positions share a kernel.
    low = 8 * ((np.floor([y.min(), x.min()]).astype(int) - 2) // 8)
    size = 8 * ((np.floor([y.max(), x.max()]).astype(int) + 3 - low) // 8 + 1)
    sky = np.zeros(size)
    deposit(x - low[1], y - low[0], flux, sky)
    # A blur, or a pixel's mean, brings light in from beyond the window.
    trim = _BLUR_MARGIN * bool(blur_arcsec) or 2 * in_pixels
    corner = np.array([grid.first_row, grid.first_column]) - margin - trim
    convolution = Convolution(low, size, corner, shape + 2 * trim)
    transfer = convolution.transfer(psf, blur_arcsec)
    image = convolution(sky, transfer * convolution.pixel_mean() if in_pixels else transfer)
    return image[trim : trim + shape[0], trim : trim + shape[1]]


@njit(cache=True, nogil=True, inline="always")
def _second_differences(image: Array, y: int, x: int) -> tuple[float, float, float]:
    """Lap, Dq and Du at one pixel, each derivative a central difference over one pixel."""
    centre, scale = image[y, x], 1 / (2 * PIXEL_ARCSEC) ** 2
    north = (image[y + 2, x] + image[y - 2, x] - 2 * centre) * scale
    east = (image[y, x + 2] + image[y, x - 2] - 2 * centre) * scale
    cross = image[y + 1, x + 1] - image[y + 1, x - 1] - image[y - 1, x + 1] + image[y - 1, x - 1]
    return north + east, north - east, 2 * scale * cross


@njit(cache=True, nogil=True)
def _fill_basis(image: Array, once: Array, basis: Array) -> None:
    lap, dq, du = once[0], once[1], once[2]
    for y in range(2, image.shape[0] - 2):
        for x in range(2, image.shape[1] - 2):
            lap[y, x], dq[y, x], du[y, x] = _second_differences(image, y, x)
    for y in range(4, image.shape[0] - 4):
        for x in range(4, image.shape[1] - 4):
            own = basis[y - 4, x - 4]
            own[0], own[1], own[3], own[4] = image[y, x], lap[y, x], dq[y, x], du[y, x]
            own[2], own[5], own[6] = _second_differences(lap, y, x)
            _, dq_dq, own[8] = _second_differences(dq, y, x)
            own[7] = dq_dq - _second_differences(du, y, x)[2]


def basis_images(image: Array) -> Array:
    """The nine images of Eq. 5, shape (rows, columns, 9), from the result of `convolved`.

    They are P, Lap P, Lap^2 P, Dq P, Du P, Dq Lap P, Du Lap P, (Dq^2 - Du^2) P and Dq Du P.
    """
    basis = np.empty((*np.subtract(image.shape, 8), N_BASIS))
    _fill_basis(np.ascontiguousarray(image, float), np.empty((3, *image.shape)), basis)
    return basis


def psi_averaged(basis_values: Array, coefficients: Array) -> Array:
    """The means over psi of S, S q and S u (Eq. 6); shape (..., channels, 3).

    `basis_values` (..., 9) are the nine images at a place, or their integrals over one.
    """
    b, c = np.moveaxis(basis_values, -1, 0)[..., None], coefficients.T
    plain = b[0] + c[0] * b[1] + c[1] * b[2]
    return np.stack([plain, (c[2] * b[3] + c[3] * b[5]) / 2, (c[2] * b[4] + c[3] * b[6]) / 2], -1)


def densities_at_events(
    dataset: Dataset,
    index: int,
    rows: slice,
    basis: Array,
    angles: tuple[Array, Array],
    out: Array,
    *calibration: Any,
) -> Array:
    """Fill `out` with S of Eq. 5 at some events of the DU at `index`, given their q and u.

    `calibration` are the last arguments of `event_densities`.
    """
    events = dataset.selected.events
    run_split(
        event_densities,
        len(out),
        (events.east[rows], events.north[rows], *angles, events.channel[rows]),
        dataset.selected.cuts.channels.start,
        dataset.series_coefficients[index],
        basis,
        dataset.grid.origin,
        out,
        *calibration,
        least=_EVENTS_PER_THREAD,
    )
    return out
