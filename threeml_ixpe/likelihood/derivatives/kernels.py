"""The compiled pass over the events for the derivatives of ln L.

Each event has a row of columns: the derivatives of ln(rate) by some variables. The pass sums the
columns and their products. The first columns are for variables that have a value in each bin, and
that many parameters share; the others are for one parameter each.
"""

from numba import njit, uint64

from threeml_ixpe.likelihood.sum_kernels import (
    BLOCK,
    FAST,
    GRADIENT,
    LEAST_RATE,
    LEVEL,
    LINE,
    NONE,
    PARTICLE,
    PHOTON,
    RADIUS_STEP,
    ROW,
    SLOPE_STEP,
    SOURCE,
    STEADY,
    STEP,
    TRACKS,
    aligned_zeros,
    calibrated,
    copy_factors,
    density_ratio,
    departures_at,
    event_z,
    factors_at,
    is_unpolarized,
    stokes_rate,
    table_at,
)
from threeml_ixpe.typing import Array

# A summand's layout is a term's, with its row from `image_row`, and then the column it adds to.
COLUMN = 5
# In place of a summand's `Tracks`: the derivative of the photons' density ratio by the dilution.
DILUTED = 3
DILUTION_STEP = 1e-6
TILE = 4
# Rows with a stride of 2 kB would crowd into a few cache sets.
_PADDED = BLOCK + 8
# An impossible rate counts as this share of the baseline, so that steps lead back from it.
_STAND_IN_RATE = 0.05


def image_row(row: int, n_rows: int, departure: int | None = None) -> int:
    """Where the pass holds a term's image, or else that image's derivative by a departure."""
    if row == NONE:
        return n_rows + (departure is not None)
    return row if departure is None else n_rows + 2 + 2 * row + departure


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def _add_products(rows: Array, n: int, products: Array) -> None:
    """Add the products of the first `n` values of all rows, on and above the diagonal's tiles.

    BLAS would start threads of its own inside ours, and is slow on the usual eight rows.
    """
    for i in range(0, len(rows), TILE):
        for k in range(i, len(rows), TILE):
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
            top, left = uint64(i), uint64(k)
            one, two, three = uint64(1), uint64(2), uint64(3)
            for j in range(uint64(n)):
                a0, a1 = rows[top, j], rows[top + one, j]
                a2, a3 = rows[top + two, j], rows[top + three, j]
                b0, b1 = rows[left, j], rows[left + one, j]
                b2, b3 = rows[left + two, j], rows[left + three, j]
                s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
                s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
                s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
                s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
            sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
            for index in range(TILE * TILE):
                products[i + index // TILE, k + index % TILE] += sums[index]


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def derivative_sums(
    first: int,
    last: int,
    parts: tuple,
    columns: tuple,
    summands: tuple,
    tracks: tuple,
    scale: Array,
    out: tuple,
) -> None:
    """Sum over the events of some parts, each of which is a range of bins.

    `parts` holds each part's first bin, each bin's first block, and each block's first event.
    `columns` is as for `block_log_sums`, followed by ready derivatives of the rate (columns,
    events), which fill the columns after the bins' variables. `tracks` is as there too, followed by
    the shapes for dilutions that are larger by `DILUTION_STEP`.

    `summands` add up to the other columns, as the terms do to the rate. It holds their layout,
    tables and factors; the levels and departures; and which of the leading summands have tables or
    factors that vary. Those are the terms themselves, each with no level and in its level's column.

    `out` receives the columns' sums (bins, columns); their products with the bins' variables
    (bins, variables, columns) and with one another (parts, columns, columns); and the derivatives
    of sum(ln rate) by those tables (terms, bins, 5), per level, and by those factors (parts, lines,
    cells, 3).
    """
    part_bins, bin_blocks, block_starts = parts
    q, u, plain_q, plain_u, odds, cells, radii, images, slopes, ready = columns
    layout, tables, factors, levels, departures, varied = summands
    w_mom, z_table, codes, groups, shapes, nudged = tracks
    sums, bin_products, products, by_table, by_factor = out
    n_variables, n_columns = bin_products.shape[1], bin_products.shape[2]
    rows = aligned_zeros(n_columns * _PADDED).reshape(n_columns, _PADDED)
    by_tracks = aligned_zeros(4 * _PADDED).reshape(4, _PADDED)
    angles = aligned_zeros(4 * _PADDED).reshape(4, _PADDED)
    z, inverse, now = aligned_zeros(BLOCK), aligned_zeros(BLOCK), aligned_zeros(3 * BLOCK)
    by_tracks[SOURCE] = 1.0
    flat, has_departures = uint64(len(images)), layout[:, ROW].max() > len(images)
    n_seen = len(images) + 2 + 2 * len(slopes)
    seen = aligned_zeros(n_seen * _PADDED).reshape(n_seen, _PADDED)
    for part in range(first, last):
        total = products[part]
        for b in range(part_bins[part], part_bins[part + 1]):
            mean, slope, limit, g = z_table[b, 0], z_table[b, 1], z_table[b, 2], groups[b]
            least, stand_in = LEAST_RATE / scale[b], _STAND_IN_RATE / scale[b]
            shape = (shapes[g, 0], shapes[g, 1], shapes[g, 2], shapes[g, 3])
            moved = (nudged[g, 0], nudged[g, 1], nudged[g, 2], nudged[g, 3])
            departure = departures_at(departures, b)
            for block in range(bin_blocks[b], bin_blocks[b + 1]):
                start = uint64(block_starts[block])
                n = block_starts[block + 1] - block_starts[block]
                for j in range(n):
                    e = start + uint64(j)
                    z[j] = event_z(w_mom[e], mean, slope, limit)
                    by_tracks[PHOTON, j] = ratio = density_ratio(codes[e], shape)
                    by_tracks[DILUTED, j] = (density_ratio(codes[e], moved) - ratio) / DILUTION_STEP
                    by_tracks[PARTICLE, j] = odds[e]
                for j in range(n):
                    e = start + uint64(j)
                    angles[0, j], angles[1, j] = q[e], u[e]
                    angles[2, j], angles[3, j] = plain_q[e], plain_u[e]
                for j in range(n):
                    radius = radii[start + uint64(j)]
                    seen[flat, j] = 1 + departure[GRADIENT] * radius
                    seen[flat + uint64(1), j] = RADIUS_STEP * radius
                for row in range(flat):
                    if row >= len(slopes):
                        for j in range(n):
                            seen[row, j] = images[row, start + uint64(j)]
                        continue
                    for j in range(n):
                        e = start + uint64(j)
                        by_wings, by_leakage = slopes[row, 0, e], slopes[row, 1, e]
                        seen[row, j] = calibrated(images[row, e], by_wings, by_leakage, departure)
                    for which in range(uint64(2 * has_departures)):
                        place = flat + uint64(2 + 2 * row + which)
                        for j in range(n):
                            e = start + uint64(j)
                            seen[place, j] = SLOPE_STEP * images[row, e] * slopes[row, which, e]
                for k in range(len(ready)):
                    for j in range(n):
                        rows[n_variables + k, j] = ready[k, start + uint64(j)]

                for s in range(len(layout)):
                    k, kind = uint64(layout[s, COLUMN]), uint64(layout[s, TRACKS])
                    level = 1.0 if layout[s, LEVEL] == NONE else levels[layout[s, LEVEL], b]
                    table, row = table_at(tables, s, b, level), uint64(layout[s, ROW])
                    if s == 0 or layout[s, COLUMN] != layout[s - 1, COLUMN]:
                        for j in range(n):
                            rows[k, j] = 0.0
                    if layout[s, LINE] == NONE and is_unpolarized(table):
                        for j in range(n):
                            rows[k, j] += table[0] * seen[row, j] * by_tracks[kind, j]
                        continue
                    a, c = uint64(2 * (kind == PARTICLE)), uint64(2 * (kind == PARTICLE) + 1)
                    if layout[s, LINE] == NONE:
                        for j in range(n):
                            own = seen[row, j] * by_tracks[kind, j]
                            rows[k, j] += own * stokes_rate(
                                table, STEADY, angles[a, j], angles[c, j], z[j]
                            )
                        continue
                    line = (layout[s, LINE] + b * layout[s, STEP]) * factors.shape[1]
                    for j in range(n):
                        copy_factors(factors, line + cells[start + uint64(j)], now, j)
                    for j in range(n):
                        own = seen[row, j] * by_tracks[kind, j]
                        rows[k, j] += own * stokes_rate(
                            table, factors_at(now, j), angles[a, j], angles[c, j], z[j]
                        )

                # `inverse` holds the rate at first.
                for j in range(n):
                    inverse[j] = 0.0
                for k in range(uint64(len(levels))):
                    level = levels[k, b]
                    for j in range(n):
                        inverse[j] += level * rows[k, j]
                for j in range(n):
                    rate = inverse[j]
                    inverse[j] = 1 / (rate if rate >= least else stand_in - rate)

                for k in range(uint64(n_columns)):
                    column = 0.0
                    for j in range(n):
                        rows[k, j] = own = rows[k, j] * inverse[j]
                        column += own
                    sums[b, k] += column
                _add_products(rows, n, total)

                for s in varied:
                    kind, row = uint64(layout[s, TRACKS]), uint64(layout[s, ROW])
                    a, c = uint64(2 * (kind == PARTICLE)), uint64(2 * (kind == PARTICLE) + 1)
                    s0 = s1 = s2 = s3 = s4 = 0.0
                    if layout[s, LINE] == NONE:
                        for j in range(n):
                            own = seen[row, j] * by_tracks[kind, j]
                            own *= inverse[j]
                            along_q, along_u = own * angles[a, j], own * angles[c, j]
                            s0, s1, s2 = s0 + own, s1 + along_q, s2 + along_u
                            s3, s4 = s3 + along_q * z[j], s4 + along_u * z[j]
                    else:
                        line = uint64(layout[s, LINE] + b * layout[s, STEP])
                        table = table_at(tables, s, b, levels[layout[s, COLUMN], b])
                        for j in range(n):
                            e = start + uint64(j)
                            own = seen[row, j] * by_tracks[kind, j] * inverse[j]
                            along_q, along_u, cell = (
                                own * angles[a, j],
                                own * angles[c, j],
                                cells[e],
                            )
                            by_factor[part, line, cell, 0] += own * table[0]
                            by_factor[part, line, cell, 1] += along_q * (table[1] + z[j] * table[3])
                            by_factor[part, line, cell, 2] += along_u * (table[2] + z[j] * table[4])
                            along_q *= factors[line, cell, 1]
                            along_u *= factors[line, cell, 2]
                            s0 += own * factors[line, cell, 0]
                            s1, s2 = s1 + along_q, s2 + along_u
                            s3, s4 = s3 + along_q * z[j], s4 + along_u * z[j]
                    for index, value in enumerate((s0, s1, s2, s3, s4)):
                        by_table[s, b, index] += value

            for k in range(n_variables):
                for other in range(n_columns):
                    bin_products[b, k, other] = total[k, other]
                    total[k, other] = 0.0
