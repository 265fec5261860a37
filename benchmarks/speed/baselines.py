"""What the compiled sum is compared with: vectorized NumPy, and a loop that only reads."""

import re

import numpy as np
from numba import njit, uint64

from threeml_ixpe.likelihood.sum_kernels import RADIUS_STEP, SLOPE_STEP, block_log_sums
from threeml_ixpe.resources import run_split


def numpy_sum(plugin):
    """The same sum on the plugin's precomputed weights and tables, checked to agree."""
    likelihood, dataset = plugin._likelihood, plugin.dataset
    events = dataset.selected.events
    bins = np.repeat(np.arange(dataset.selected.counts.size), dataset.selected.counts.ravel())
    columns = (likelihood.terms.at_events[0], events.q, events.u, dataset.odds)
    weight, q, u, odds = (column.astype(float) for column in columns)
    expected = plugin.get_log_like() + dataset.log_like_offset - likelihood.log_constraint
    i_table, q_table, u_table, q_slope, u_slope = likelihood.terms.tables[0].T.copy()
    z = dataset.weight_modulation.z_of(
        events.w_mom, bins // dataset.selected.shape[1], events.channel
    )
    flat_ratio = np.ones(len(bins))
    if dataset.background_weights is not None:
        flat_ratio = likelihood.density_ratios[dataset.energy_groups[bins], dataset.weight_bins]
    photons, particles = likelihood.terms.levels[1:]
    by_wings, by_leakage = SLOPE_STEP * likelihood.terms.slopes[0]
    (wings, leakage, gradient), radii = (
        likelihood.terms.departures,
        RADIUS_STEP * dataset.radius_codes,
    )
    total = sum(plugin.expected_counts().values())

    def call(_):
        own_q, own_u = q_table[bins] + z * q_slope[bins], u_table[bins] + z * u_slope[bins]
        rate = weight * (i_table[bins] + q * own_q + u * own_u)
        rate *= 1 + wings[bins] * by_wings + leakage[bins] * by_leakage
        flat = (flat_ratio * photons[bins] + odds * particles[bins]) * (1 + gradient[bins] * radii)
        return np.log(rate + flat).sum() - total

    assert abs(call(0) / expected - 1) < 1e-9
    return call


@njit(nogil=True, fastmath=True)
def _read(first, last, weight, q, u, odds, w_mom, out):
    total = np.float32(0)
    for e in range(uint64(first), uint64(last)):
        total += weight[e] + q[e] + u[e] + odds[e] + w_mom[e]
    out[0] = total


def reading_loop(plugin):
    """Adds up the five float columns that the likelihood reads, on the same threads."""
    events, out = plugin.dataset.selected.events, np.zeros(1)
    columns = (
        plugin._likelihood.terms.at_events[0],
        events.q,
        events.u,
        plugin.dataset.odds,
        events.w_mom,
    )
    return lambda _: run_split(_read, len(events), *columns, out)


def vector_instructions():
    """Counts of packed double-precision multiplications in the sum's x86 code, by register."""
    # Cached code cannot be inspected, so the kernel is compiled anew with its own options.
    options = {k: v for k, v in block_log_sums.targetoptions.items() if k != "nopython"}
    twin, signature = njit(**options)(block_log_sums.py_func), block_log_sums.signatures[0]
    twin.compile(signature)
    found = re.findall(r"v(?:fmadd\d+|mul)pd\s.*%([xyz]mm)", twin.inspect_asm(signature))
    return {register: found.count(register) for register in sorted(set(found))}
