"""Compiled loops between points and images. Images are coefficients of cubic B-splines."""

import numpy as np
from numba import njit, uint64

from threeml_ixpe.arrays import Array

N_BASIS = 9
# The series of Eq. 5 can dip below zero. It is bent smoothly to stay above this share of P.
FLOOR = 0.02
LEAST_DENSITY = 1e-14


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
) -> None:
    """Fill `out` with S of Eq. 5 at each event.

    `events` is (east, north, q, u, channel); `coefficients` has shape (channels, 5); `basis` has
    shape (rows, columns, 9); `grid` is the first pixel's east and north, and the pixel size.
    """
    east, north, event_q, event_u, channel = events
    east0, north0, pixel = grid
    flat = basis.ravel()
    stride = uint64(basis.shape[1] * N_BASIS)
    line = np.empty(4 * N_BASIS)
    for e in range(first, last):
        column, (a0, a1, a2, a3) = _spline_weights((east[e] - east0) / pixel)
        row, (d0, d1, d2, d3) = _spline_weights((north[e] - north0) / pixel)
        corner = uint64(row) * stride + uint64(column * N_BASIS)
        for n in range(4 * N_BASIS):
            at = corner + uint64(n)
            line[n] = (
                d0 * flat[at]
                + d1 * flat[at + stride]
                + d2 * flat[at + stride + stride]
                + d3 * flat[at + stride + stride + stride]
            )
        q, u, k = np.float64(event_q[e]), np.float64(event_u[e]), channel[e] - first_channel
        third, fourth, fifth = coefficients[k, 2], coefficients[k, 3], coefficients[k, 4]
        factors = (
            1.0,
            coefficients[k, 0],
            coefficients[k, 1],
            third * q,
            third * u,
            fourth * q,
            fourth * u,
            fifth * (q * q - u * u),
            fifth * 4 * q * u,
        )
        density = 0.0
        for n in range(N_BASIS):
            value = a0 * line[n] + a1 * line[n + 9] + a2 * line[n + 18] + a3 * line[n + 27]
            density += factors[n] * value
        plain = a0 * line[0] + a1 * line[9] + a2 * line[18] + a3 * line[27]
        floor = max(FLOOR * plain, LEAST_DENSITY)
        if density < 2 * floor:
            density = floor + floor * floor / (3 * floor - density)
        out[e] = density


@njit(cache=True, nogil=True)
def pixel_of_events(east: Array, north: Array, grid: tuple, n_columns: int) -> Array:
    """The flat index of each event's pixel; `grid` is as for `event_densities`."""
    east0, north0, pixel = grid
    index = np.empty(len(east), np.int32)
    for e in range(len(east)):
        row = int((north[e] - north0) / pixel + 0.5)
        index[e] = row * n_columns + int((east[e] - east0) / pixel + 0.5)
    return index
