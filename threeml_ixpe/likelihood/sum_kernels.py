"""The compiled loops of one likelihood evaluation.

Events are sorted into bins, one for each (detector, channel), and bins are cut into blocks. Table
values are constant over a block, and a block's rates are multiplied so that it costs one
logarithm. Indices are unsigned: numba's test for a negative index would stop vectorization.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.extending import intrinsic

from threeml_ixpe.typing import Array

BLOCK = 256
# A rate below this share of the baseline is impossible; its logarithm goes on as a line.
LEAST_RATE = 1e-30
# An event's density ratio is held as a 16-bit code, its square root in these steps.
RATIO_STEP = 2.0**-10
# The steps in which an image's relative slopes are held, in 16 bits, and an event's distance from
# the detector's centre, in 8.
SLOPE_STEP, RADIUS_STEP = 2.0**-14, 0.01
# Where source light outshines the background this many times, the outskirts say no more about it.
_MOST_DILUTION = 30.0
# Everything but the assumption that there are no infinities or NaNs.
FAST = {"reassoc", "contract", "arcp", "nsz", "afn"}

# The columns of a layout, which has a row for each term: its row of images at the events, its
# `Tracks`, its level, its first line of factors, and the step in lines from bin to bin.
ROW, TRACKS, LEVEL, LINE, STEP = range(5)
# The row of a flat term, and the line of a steady one.
NONE = -1
SOURCE, PHOTON, PARTICLE = range(3)
STEADY = (1.0, 1.0, 1.0)
# The rows of the departures from the nominal telescope. The first two act on the sources' images,
# and the last on the flat ones.
WINGS, LEAKAGE, GRADIENT = range(3)


class Tracks(IntEnum):
    """The kinds of event that differ in their track weights and particle characters."""

    SOURCE = SOURCE
    PHOTON = PHOTON
    PARTICLE = PARTICLE


def fold(spectra: Array, area: Array, redistribution: Array) -> Array:
    """Stokes spectra (..., 3, energies) through the response, as a table (bins, ..., 3).

    `area` has the shape (detectors, 2, energies), for I and for Q and U, and `redistribution`
    (detectors, channels, energies).
    """
    if spectra.ndim == 2:
        return _fold_one(spectra, area, redistribution)
    seen = spectra.reshape(-1, 3, area.shape[-1]) * area[:, None, [0, 1, 1]]
    table = redistribution @ seen.reshape(len(area), -1, area.shape[-1]).swapaxes(1, 2)
    return table.reshape(-1, *spectra.shape[:-1])


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def _fold_one(spectrum: Array, area: Array, redistribution: Array) -> Array:
    """BLAS is slow on three columns."""
    n_detectors, n_channels, n_energies = redistribution.shape
    table = np.empty((n_detectors * n_channels, 3))
    seen = np.empty((3, n_energies))
    for d in range(n_detectors):
        for e in range(n_energies):
            seen[0, e] = spectrum[0, e] * area[d, 0, e]
            seen[1, e] = spectrum[1, e] * area[d, 1, e]
            seen[2, e] = spectrum[2, e] * area[d, 1, e]
        # Three channels at a time share each load of the spectrum.
        for k in range(0, n_channels, 3):
            k1, k2 = min(k + 1, n_channels - 1), min(k + 2, n_channels - 1)
            i0 = q0 = u0 = i1 = q1 = u1 = i2 = q2 = u2 = 0.0
            for e in range(n_energies):
                i, q, u = seen[0, e], seen[1, e], seen[2, e]
                a, b, c = (
                    redistribution[d, k, e],
                    redistribution[d, k1, e],
                    redistribution[d, k2, e],
                )
                i0, q0, u0 = i0 + a * i, q0 + a * q, u0 + a * u
                i1, q1, u1 = i1 + b * i, q1 + b * q, u1 + b * u
                i2, q2, u2 = i2 + c * i, q2 + c * q, u2 + c * u
            for channel, stokes in ((k2, (i2, q2, u2)), (k1, (i1, q1, u1)), (k, (i0, q0, u0))):
                for axis in range(3):
                    table[d * n_channels + channel, axis] = stokes[axis]
    return table


@njit(cache=True, nogil=True, error_model="numpy")
def weight_slopes(
    plain: Array, weighted: Array, mean_weight: Array, shift: Array, table: Array
) -> None:
    """Fill a term's `table` from I, Q and U for the plain and the weighted responses.

    Its Q and U are those at the bins' mean z, `shift`.
    """
    for b in range(len(table)):
        table[b, 0] = plain[b, 0]
        for axis in range(1, 3):
            slope = 0.0
            if mean_weight[b] > 0:
                slope = weighted[b, axis] / mean_weight[b] - plain[b, axis]
            table[b, axis], table[b, axis + 2] = plain[b, axis] + shift[b] * slope, slope


@njit(cache=True, nogil=True, error_model="numpy")
def centre_tables(tables: Array, mean_z: Array, out: Array) -> None:
    """Fill `out` with the tables at z = 0, from those at each term's and bin's `mean_z`."""
    for term in range(tables.shape[0]):
        for b in range(tables.shape[1]):
            out[term, b, 0] = tables[term, b, 0]
            for axis in range(1, 3):
                out[term, b, axis + 2] = slope = tables[term, b, axis + 2]
                out[term, b, axis] = tables[term, b, axis] - mean_z[term, b] * slope


@njit(cache=True, nogil=True, error_model="numpy")
def integrate(tables: Array, mean_factors: Array, images: tuple, out: tuple) -> None:
    """Each term's counts in each bin (Eq. 6), and its density in the outskirts.

    `images` holds their `acceptance` and `in_outskirts`.
    """
    (acceptance, in_outskirts), (expected, outskirts) = images, out
    for t in range(tables.shape[0]):
        for b in range(tables.shape[1]):
            total = 0.0
            for axis in range(3):
                total += tables[t, b, axis] * mean_factors[t, b, axis] * acceptance[t, b, axis]
            expected[t, b] = total
            outskirts[t, b] = tables[t, b, 0] * mean_factors[t, b, 0] * in_outskirts[t, b]


@njit(cache=True, nogil=True, error_model="numpy")
def count_term(
    layout: Array, expected: Array, levels: Array, counts: Array, baseline: Array, scale: Array
) -> float:
    """The part of ln L that compares each bin's expected and observed counts.

    Fills `scale`, which brings the bin's rates near 1. `expected` has shape (terms, bins).
    """
    total = 0.0
    for b in range(len(counts)):
        model = 0.0
        for term in range(len(layout)):
            model += expected[term, b] * levels[layout[term, LEVEL], b]
        # Any positive stand-in will do for the scale; it cancels between the two parts.
        positive = max(model, 1e-100)
        scale[b] = 1.0 / (positive * baseline[b])
        # A negative expectation is impossible, and must not be rewarded.
        total += counts[b] - abs(model)
        if counts[b] > 0:
            total += counts[b] * np.log(positive / counts[b])
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def _careful_log_sum(rates: Array, n: int) -> float:
    total = 0.0
    for j in range(n):
        if rates[j] >= LEAST_RATE or np.isnan(rates[j]):
            total += np.log(rates[j])
        else:
            total += np.log(LEAST_RATE) + max(1e3 * rates[j], -1e6)
    return total


@njit(inline="always")
def density_ratio(code: int, shape: tuple[float, float, float, float]) -> float:
    """A line in the code's square, with a rounded floor that keeps ln L smooth."""
    slope, rounding, curvature, scale = shape
    own = 1 + slope * (float(code) ** 2 - RATIO_STEP**-2) - 0.1 * rounding
    near = rounding - abs(own)
    near = near if near > 0 else 0.0
    return scale * ((own if own > 0 else 0.0) + curvature * near * near + 0.1 * rounding)


@njit(cache=True, nogil=True, error_model="numpy")
def measure_dilution(
    layout: Array, outskirts: Array, levels: Array, seen: Array, groups: Array, dilution: Array
) -> None:
    """Fill `dilution` with each group's source light over photon background in the outskirts.

    `outskirts` holds each term's density there. If they lie beyond the sources' images, `seen` is
    the density of all events, and the light is what the backgrounds leave of it.
    """
    sums = np.zeros((len(dilution), 2))
    for b, group in enumerate(groups):
        sums[group, 0] += seen[b] if len(seen) else 0.0
        for term in range(len(layout)):
            density, tracks = (
                outskirts[term, b] * levels[layout[term, LEVEL], b],
                layout[term, TRACKS],
            )
            if tracks == SOURCE:
                sums[group, 0] += density
            elif len(seen):
                sums[group, 0] -= density
            if tracks == PHOTON:
                sums[group, 1] += density
    for group in range(len(dilution)):
        excess = max(sums[group, 0], 0.0)
        share = excess / np.hypot(sums[group, 1] + 1e-300, excess / _MOST_DILUTION)
        dilution[group] = share * (share / (share + 0.02))  # no kink at zero


@njit(cache=True, nogil=True, error_model="numpy")
def remove_source_light(
    codes: Array, source_density: Array, dilutions: Array, shapes: Array, ratios: Array
) -> None:
    """Fill `ratios` with the photon background's density of track weight over the sources'.

    `codes` (groups, bins of weight) are the outskirts' ratios, but those also hold PSF wings or a
    nebula, as `dilutions` says. `shapes` (groups, 4) is filled with what turns a code into its
    entry in `ratios`.
    """
    for group, dilution in enumerate(dilutions):
        rounding = 0.1 * dilution / (1 + dilution) + 1e-9
        shape = ((1 + dilution) * RATIO_STEP**2, rounding, 0.25 / rounding, 1.0)
        total = 0.0
        for index in range(ratios.shape[1]):
            ratios[group, index] = density_ratio(codes[group, index], shape)
            total += ratios[group, index] * source_density[group, index]
        for index in range(ratios.shape[1]):
            ratios[group, index] /= total
        for index in range(3):
            shapes[group, index] = shape[index]
        shapes[group, 3] = 1 / total


@njit(inline="always")
def event_z(weight: float, mean: float, slope: float, limit: float) -> float:
    z = (weight - mean) * slope
    return (z if z < limit else limit) * (weight > 0)


@njit(inline="always")
def stokes_rate(table: tuple, factors: tuple, q: float, u: float, z: float) -> float:
    """Eq. 2 for one event. `table` holds I, Q, U and the slopes of Q and U with z."""
    return (
        table[0] * factors[0]
        + q * (table[1] + z * table[3]) * factors[1]
        + u * (table[2] + z * table[4]) * factors[2]
    )


@njit(inline="always")
def departures_at(departures: Array, b: int) -> tuple:
    """In one bin, per step of the columns that they multiply."""
    wings, leakage = SLOPE_STEP * departures[WINGS, b], SLOPE_STEP * departures[LEAKAGE, b]
    return wings, leakage, RADIUS_STEP * departures[GRADIENT, b]


@njit(inline="always")
def calibrated(nominal: float, by_wings: float, by_leakage: float, departure: tuple) -> float:
    return nominal * (1 + departure[WINGS] * by_wings + departure[LEAKAGE] * by_leakage)


@njit(inline="always")
def aligned_zeros(size: int) -> Array:
    """On a cache line's edge. Vectors that straddle two lines can triple a loop's time."""
    room = np.zeros(size + 8)
    first = -np.int64(room.ctypes.data // 8) % 8
    return room[first : first + size]


@intrinsic
def _copy_factors(_: Any, factors: Any, place: Any, out: Any, j: Any) -> Any:
    """Copy the three factors at `place`, which counts all lines' cells, to the `j`th of `out`.

    A loop that looked them up by itself would not be vectorized.
    """
    vector = ir.VectorType(ir.DoubleType(), 3)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(
                context, builder, arguments[array]
            ).data
            offset = builder.mul(arguments[index], arguments[index].type(3))
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        builder.store(builder.load(address(0, 1), align=8, typ=vector), address(2, 3), align=8)
        return context.get_dummy_value()

    if factors.layout == "C" and factors.dtype == out.dtype == types.float64:
        return types.void(factors, types.uint64, out, types.uint64), generate
    return None


copy_factors: Any = _copy_factors


@njit(inline="always")
def factors_at(copied: Array, j: int) -> tuple:
    return copied[uint64(3 * j)], copied[uint64(3 * j + 1)], copied[uint64(3 * j + 2)]


@njit(inline="always")
def table_at(tables: Array, term: int, b: int, level: float) -> tuple:
    i, q, u = tables[term, b, 0], tables[term, b, 1], tables[term, b, 2]
    return level * i, level * q, level * u, level * tables[term, b, 3], level * tables[term, b, 4]


@njit(inline="always")
def is_unpolarized(table: tuple) -> bool:
    return (table[1] == 0) & (table[2] == 0) & (table[3] == 0) & (table[4] == 0)


@njit(cache=True, nogil=True, error_model="numpy")
def _sorted_out(layout: Array, tables: Array, levels: Array) -> tuple:
    """What lets the sum take short cuts.

    That is the numbers of steady source terms and of all; the intensity of the flat, steady terms
    by `Tracks` and bin; and the backgrounds' terms that have more to them than that.
    """
    n_steady = n_sources = n_others = 0
    flat, others = np.zeros((3, tables.shape[1])), np.empty(len(layout), np.int64)
    for term in range(len(layout)):
        tracks, is_steady = layout[term, TRACKS], layout[term, LINE] == NONE
        if tracks == SOURCE:
            n_steady, n_sources = n_steady + is_steady, n_sources + 1
            continue
        is_plain = is_flat = is_steady and layout[term, ROW] == NONE
        for b in range(tables.shape[1] if is_flat else 0):
            table = table_at(tables, term, b, levels[layout[term, LEVEL], b])
            flat[tracks, b] += table[0]
            is_plain &= is_unpolarized(table)
        if not is_plain:
            others[n_others], n_others = term, n_others + 1
    return n_steady, n_sources, flat, others[:n_others]


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def block_log_sums(
    first: int,
    last: int,
    blocks: tuple,
    columns: tuple,
    terms: tuple,
    tracks: tuple,
    scale: Array,
    sums: Array,
    each_rate: Array,
) -> None:
    """Fill `sums` with each block's sum of ln(scale * rate); or `each_rate`, if not empty.

    `columns` holds arrays by event: q and u times any W_NN; q and u plain; particle odds; time
    cells; `Dataset.radius_codes`; and the images and their slopes. `terms` holds the layout,
    tables, levels, factors and departures of `Terms`. `tracks` holds each event's W_MOM, with
    `Dataset.z_table`; and each event's code of the background photons' density ratio, with each
    bin's energy group and the `shapes` of `remove_source_light`.
    """
    # One function, with the tuples opened once: handing arrays to a helper for each block costs
    # more in reference counts than the block's arithmetic.
    block_starts, block_bins = blocks
    q, u, plain_q, plain_u, odds, cells, radii, images, slopes = columns
    layout, tables, levels, factors, departures = terms
    w_mom, z_table, codes, groups, shapes = tracks
    n_steady, n_sources, flat, others = _sorted_out(layout, tables, levels)
    work = aligned_zeros(6 * BLOCK)
    rates, z, own, now = work[:BLOCK], work[BLOCK:], work[2 * BLOCK :], work[3 * BLOCK :]
    for block in range(first, last):
        start, b = uint64(block_starts[block]), block_bins[block]
        n, unit = block_starts[block + 1] - block_starts[block], scale[b]
        mean, slope, limit, g = z_table[b, 0], z_table[b, 1], z_table[b, 2], groups[b]
        shape = (shapes[g, 0], shapes[g, 1], shapes[g, 2], shapes[g, 3])
        sky, photons, particles = (
            unit * levels[0, b],
            unit * flat[PHOTON, b],
            unit * flat[PARTICLE, b],
        )

        departure = departures_at(departures, b)

        # The flat intensities share a pass with the first source: that is the whole of most models.
        row, table = uint64(0), (0.0, 0.0, 0.0, 0.0, 0.0)
        if n_sources:
            row, table = uint64(layout[0, ROW]), table_at(tables, 0, b, sky)
        if n_steady or not n_sources:
            for j in range(n):
                e = start + uint64(j)
                z[j] = own_z = event_z(w_mom[e], mean, slope, limit)
                image = calibrated(images[row, e], slopes[row, 0, e], slopes[row, 1, e], departure)
                level = photons * density_ratio(codes[e], shape) + particles * odds[e]
                rate = image * stokes_rate(table, STEADY, q[e], u[e], own_z)
                rates[j] = rate + level * (1 + departure[GRADIENT] * radii[e])
        else:
            line = (layout[0, LINE] + b * layout[0, STEP]) * factors.shape[1]
            for j in range(n):
                copy_factors(factors, line + cells[start + uint64(j)], now, j)
            for j in range(n):
                e = start + uint64(j)
                z[j] = own_z = event_z(w_mom[e], mean, slope, limit)
                image = calibrated(images[row, e], slopes[row, 0, e], slopes[row, 1, e], departure)
                level = photons * density_ratio(codes[e], shape) + particles * odds[e]
                rate = image * stokes_rate(table, factors_at(now, j), q[e], u[e], own_z)
                rates[j] = rate + level * (1 + departure[GRADIENT] * radii[e])

        for term in range(1, n_sources):
            row, table = uint64(layout[term, ROW]), table_at(tables, term, b, sky)
            if term < n_steady:
                for j in range(n):
                    e = start + uint64(j)
                    image = calibrated(
                        images[row, e], slopes[row, 0, e], slopes[row, 1, e], departure
                    )
                    rates[j] += image * stokes_rate(table, STEADY, q[e], u[e], z[j])
                continue
            line = (layout[term, LINE] + b * layout[term, STEP]) * factors.shape[1]
            for j in range(n):
                copy_factors(factors, line + cells[start + uint64(j)], now, j)
            for j in range(n):
                e = start + uint64(j)
                image = calibrated(images[row, e], slopes[row, 0, e], slopes[row, 1, e], departure)
                rates[j] += image * stokes_rate(table, factors_at(now, j), q[e], u[e], z[j])

        for index in range(len(others)):
            term = others[index]
            table = table_at(tables, term, b, unit * levels[layout[term, LEVEL], b])
            is_particle, is_flat = layout[term, TRACKS] == PARTICLE, layout[term, ROW] == NONE
            is_steady, row = layout[term, LINE] == NONE, uint64(max(layout[term, ROW], 0))
            if is_steady and not (is_flat or is_particle):
                # Most real observations have the solar background, so it gets a single pass.
                for j in range(n):
                    e = start + uint64(j)
                    image = images[row, e] * density_ratio(codes[e], shape)
                    rates[j] += image * stokes_rate(table, STEADY, q[e], u[e], z[j])
                continue
            own_q, own_u = (plain_q, plain_u) if is_particle else (q, u)
            if is_steady:
                rest = (1.0 - is_flat, 1.0, 1.0)
                for j in range(n):
                    e = start + uint64(j)
                    own[j] = stokes_rate(table, rest, own_q[e], own_u[e], z[j])
            else:
                line = (layout[term, LINE] + b * layout[term, STEP]) * factors.shape[1]
                for j in range(n):
                    copy_factors(factors, line + cells[start + uint64(j)], now, j)
                for j in range(n):
                    e = start + uint64(j)
                    own[j] = stokes_rate(table, factors_at(now, j), own_q[e], own_u[e], z[j])
            if is_flat:
                for j in range(n):
                    own[j] *= 1 + departure[GRADIENT] * radii[start + uint64(j)]
            else:
                for j in range(n):
                    own[j] *= images[row, start + uint64(j)]
            if is_particle:
                for j in range(n):
                    rates[j] += own[j] * odds[start + uint64(j)]
            else:
                for j in range(n):
                    rates[j] += own[j] * density_ratio(codes[start + uint64(j)], shape)

        if len(each_rate):
            for j in range(n):
                each_rate[start + uint64(j)] = rates[j]
            continue
        product, n_extreme = 1.0, 0
        for j in range(n):
            product *= rates[j]
            n_extreme += rates[j] < 1e-9
        # Each vector lane multiplies at most 32 rates, so with none tiny it cannot underflow.
        if n_extreme == 0 and 1e-200 < product < 1e200:
            sums[block] = np.log(product)
        else:
            sums[block] = _careful_log_sum(rates, n)
