"""The backgrounds' distributions of the weight, as ratios to the sources'."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.polynomial.legendre import legvander
from scipy import ndimage
from scipy.special import ndtr, softmax

from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.instrument.particles import particle_probability
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.sky_grid import SkyGrid, pixel_of_events
from threeml_ixpe.likelihood.track_weights.moments import WeightSample, measure_mean
from threeml_ixpe.typing import Array

_SMOOTHING_ARCSEC = 15.0
# The share of the area that is darker than each zone. The darkest zone is the outskirts.
_AREA_BELOW = np.array([0.5, 0.75, 0.9, 0.96, 0.985, 0.995])
_LEAST_SIGMAS = 4.0

# Gaussian priors on the log-odds' Legendre terms: orders 1 to 4 in the weight, times factors for
# orders 0 to 2 in energy. The data choose among the overall scales.
_WEIGHT_WIDTHS, _ENERGY_FACTORS = np.array([6.0, 3.0, 1.5, 0.8]), np.array([1.0, 0.5, 0.25])
_PRIOR_SCALES = (0.1, 0.35, 1.2)
_LEVEL_WIDTH = 5.0
# The kinds are taken to differ if the data favour that by this logarithm of the Bayes factor.
_LEAST_EVIDENCE = 2.5

# The bins are quantiles, finer in the tails, where the kinds differ most.
_QUANTILES = ndtr(np.linspace(-2.7, 2.7, 28))
_QUANTILE_SAMPLE = 200_000
_ODDS_EDGES = np.array([0.1, 1.0, 10.0])
_LEAST_PARTICLES = 10
_LEAST_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Zones:
    """Each event's zone, and each zone's share of the exposed area.

    `outskirts`, of shape (rows, columns), averages an image over the darkest zone. Where that
    zone lies beyond the fitted region, `outskirts_rates` has its counts per second and square
    arcsec instead, shape (detectors, 375).
    """

    of_events: Array
    area_shares: Array
    outskirts: Array
    outskirts_rates: Array | None = None

    def _excess(self) -> tuple[Array, Array, Array]:
        counts = np.bincount(self.of_events, minlength=len(self.area_shares))
        scales = self.area_shares / max(self.area_shares[0], 1e-9)
        return counts - counts[0] * scales, counts, scales

    def contrast(self) -> float:
        """In sigma, the largest excess of the brightest zones over the outskirts' level."""
        excess, counts, scales = self._excess()
        above, seen, scale = (np.cumsum(column[:0:-1]) for column in (excess, counts, scales))
        # The counts' own variance (Li and Ma 1983, Eq. 5), and 1 where there are none.
        return float(np.max(above / np.sqrt(seen + scale**2 * counts[0] + 1)))

    def excess_shares(self) -> Array | None:
        """Each zone's share of the counts above the outskirts' level; None if the image is flat."""
        excess = np.maximum(self._excess()[0], 0)
        return excess / excess.sum() if self.contrast() > _LEAST_SIGMAS else None


def brightness_zones(east: Array, north: Array, grid: SkyGrid, live_times_s: Array) -> Zones:
    """Sort the events into zones.

    Even events get the zones of the odd events' image and the other way round, so that noise in
    the image does not pass for a source.
    """
    exposure = np.tensordot(live_times_s, grid.weights, 1)
    exposure /= exposure.sum()
    pixels = pixel_of_events(east, north, grid.origin, grid.shape[1])
    width = _SMOOTHING_ARCSEC / PIXEL_ARCSEC
    smooth_exposure = np.maximum(ndimage.gaussian_filter(exposure, width, mode="constant"), 1e-30)
    of_events, areas = np.zeros(len(pixels), np.intp), np.zeros(len(_AREA_BELOW) + 1)
    outskirts = np.zeros(grid.shape)
    for half in (0, 1):
        image = np.bincount(pixels[1 - half :: 2], minlength=exposure.size).reshape(grid.shape)
        brightness = ndimage.gaussian_filter(image.astype(float), width, mode="constant")
        order = np.argsort(brightness / smooth_exposure, axis=None, kind="stable")
        zone = np.empty(exposure.size, np.intp)
        zone[order] = np.searchsorted(_AREA_BELOW, np.cumsum(exposure.flat[order]))
        of_events[half::2] = zone[pixels[half::2]]
        areas += np.bincount(zone, exposure.ravel(), len(areas)) / 2
        outskirts += exposure * (zone == 0).reshape(grid.shape)
    return Zones(of_events, areas, outskirts / outskirts.sum())


# How the shares of sources, photon background and particles change with the weight.
#
# Each kind of event has a known pattern over cells of brightness and particle character. How the
# events of one energy and weight divide among those cells gives the kinds' shares there. The log-
# odds of the shares are smooth in weight and energy, so no form is assumed for any one
# distribution.


@dataclass(frozen=True, eq=False)
class _Fit:
    terms: Array
    shares: Array
    log_evidence: float


def unmix(counts: Array, patterns: Array, weight_axis: Array, energy_axis: Array) -> Array | None:
    """The kinds' shares, shape (kinds, energy groups, weight bins); None if they do not differ.

    Parameters
    ----------
    counts : ndarray, shape (cells, energy groups, weight bins)
    patterns : ndarray, shape (cells, kinds)
        Each kind's probability of falling in each cell.
    weight_axis, energy_axis : ndarray
        The places of the bins and of the groups, between -1 and 1.
    """
    n_groups, n_bins = counts.shape[1:]
    is_possible = patterns.sum(axis=1) > 0
    counts, patterns = counts[is_possible].reshape(is_possible.sum(), -1), patterns[is_possible]
    levels, level_widths = np.eye(n_groups).repeat(n_bins, 0), np.full(n_groups, _LEVEL_WIDTH)
    alike = _fit(counts, patterns, levels, level_widths, np.zeros((patterns.shape[1] - 1, 0)))
    curves = np.kron(legvander(energy_axis, 2), legvander(weight_axis, 4)[:, 1:])
    fits = [alike]
    for scale in _PRIOR_SCALES:
        widths = np.r_[level_widths, scale * np.kron(_ENERGY_FACTORS, _WEIGHT_WIDTHS)]
        fits.append(_fit(counts, patterns, np.c_[levels, curves], widths, fits[-1].terms))
    best = max(fits, key=lambda fit: fit.log_evidence)
    if best.log_evidence - alike.log_evidence < _LEAST_EVIDENCE:
        return None
    return best.shares.reshape(-1, n_groups, n_bins)


def _fit(counts: Array, patterns: Array, design: Array, widths: Array, start: Array) -> _Fit:
    """Fisher scoring, with the evidence in Laplace's approximation."""
    totals, n_odds = counts.sum(axis=0), len(start)
    precision = np.tile(widths**-2.0, n_odds)

    def state(terms: Array) -> tuple[Array, Array, float]:
        log_odds = terms.reshape(n_odds, -1) @ design.T
        shares = softmax(np.r_[np.zeros((1, len(design))), log_odds], axis=0)
        chances = np.maximum(patterns @ shares, 1e-100)
        return shares, chances, float(np.sum(counts * np.log(chances)) - precision @ terms**2 / 2)

    terms = np.pad(start, ((0, 0), (0, len(widths) - start.shape[1]))).ravel()
    shares, chances, log_posterior = state(terms)
    for _ in range(60):
        slopes = shares[1:, None] * (patterns.T[1:, :, None] - chances)
        score = (np.sum(slopes * (counts / chances), axis=1) @ design).ravel() - precision * terms
        products = np.einsum("kcx,lcx->klx", slopes, slopes * (totals / chances))
        information = np.block(
            [[(design.T * weights) @ design for weights in row] for row in products]
        )
        information += np.diag(precision)
        step = np.linalg.solve(information, score)
        if score @ step < 1e-3:
            break
        step /= max(np.abs(step).max() / 3, 1.0)
        while (trial := state(terms + step))[2] < log_posterior and np.abs(step).max() > 1e-9:
            step /= 2
        terms, (shares, chances, log_posterior) = terms + step, trial
    occam = (np.linalg.slogdet(information)[1] - np.log(precision).sum()) / 2
    return _Fit(terms.reshape(n_odds, -1), shares, log_posterior - float(occam))


@dataclass(frozen=True, eq=False)
class BackgroundWeights:
    """Histograms of weight over `unit`, in groups of channels.

    The last bin of each holds the events that have no weight.

    Attributes
    ----------
    unit, photon_mean : ndarray, shape (detectors, 375)
        The mean weight of all events, and of the outskirts' photons.
    edges : ndarray
    groups : ndarray, shape (375,)
    source_density : ndarray, shape (groups, bins)
    photon_ratio, particle_ratio : ndarray, shape (groups, bins)
        The densities of the outskirts' photons and of particles, over `source_density`.
    outskirts, outskirts_rates : ndarray
        As in `Zones`.
    """

    unit: Array
    photon_mean: Array
    edges: Array
    groups: Array
    source_density: Array
    photon_ratio: Array
    particle_ratio: Array
    outskirts: Array
    outskirts_rates: Array | None

    def bins_of(self, selected: SelectedEvents, weights: Array) -> Array:
        """Each selected event's bin of weight."""
        units = self.unit[:, selected.cuts.channels].ravel()
        return _bins_of(weights, selected.bin_starts, units, self.edges)


@njit(cache=True, nogil=True, error_model="numpy")
def _bins_of(values: Array, starts: Array, units: Array, edges: Array) -> Array:
    """How many edges lie below each value over its run's unit; one past the last bin for a 0.

    Counting all edges has no branch to mispredict, and is several times faster than a search.
    """
    bins = np.empty(len(values), np.uint8)
    for run, unit in enumerate(units):
        for index in range(starts[run], starts[run + 1]):
            value, below = values[index] / unit, 0
            for edge in range(len(edges)):
                below += edges[edge] < value
            bins[index] = below if value > 0 else len(edges) + 1
    return bins


def measure_backgrounds(
    sample: WeightSample, zones: Zones, odds: Array | None, expected_mean: Array
) -> tuple[BackgroundWeights, Array] | None:
    """The distributions, and each event's probability of being a source's; None if all alike."""
    cells, patterns = _cells(zones, odds)
    if len(patterns) == 1:
        return None
    unit = measure_mean(sample, np.ones(len(cells)), expected_mean)
    relative = sample.weights / sample.at_events(unit)
    edges = np.unique(np.quantile(relative[:: len(relative) // _QUANTILE_SAMPLE + 1], _QUANTILES))
    groups = sample.energy_groups()
    weight_bin = _bins_of(relative, np.array([0, len(relative)]), np.ones(1), edges)
    table = np.column_stack(list(patterns.values()))
    shape = (len(table), groups.max() + 1, len(edges) + 1)
    places = (cells * shape[1] + groups[sample.channel]) * shape[2] + weight_bin
    counts = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
    log_weight = np.log(relative)
    middles = np.log(np.r_[edges[0], edges] * np.r_[edges, edges[-1]]) / 2
    middles += np.r_[-0.3, np.zeros(len(edges) - 1), 0.3] * log_weight.std()
    log_energy = np.log(channel_energy_kev(sample.channels))
    centres = [log_energy[groups[sample.channels] == group].mean() for group in range(shape[1])]
    shares = unmix(counts, table, _to_unit_range(middles), _to_unit_range(np.array(centres)))
    if shares is None:
        return None

    shares = np.maximum(shares, _LEAST_SHARE)
    totals = np.sum(shares * counts.sum(axis=0), axis=2, keepdims=True)
    ratios = dict(zip(patterns, shares / totals / (shares[0] / totals[0]), strict=True))
    rates = table[:, :, None, None] * shares
    chances = rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)
    is_photon = chances[:, list(patterns).index("photon") if "photon" in patterns else 0]

    def with_empty_bin(values: Array, value: float) -> Array:
        return np.pad(values, ((0, 0), (0, 1)), constant_values=value)

    found = BackgroundWeights(
        unit,
        measure_mean(sample, is_photon.ravel()[places], unit),
        edges,
        groups,
        with_empty_bin(shares[0] * counts.sum(axis=0) / totals[0], 0.0),
        with_empty_bin(ratios.get("photon", ratios["source"]), 1.0),
        with_empty_bin(ratios.get("particle", ratios.get("photon", ratios["source"])), 1.0),
        zones.outskirts,
        zones.outskirts_rates,
    )
    return found, chances[:, 0].ravel()[places]


def _to_unit_range(values: Array) -> Array:
    return (2 * values - values[0] - values[-1]) / (np.ptp(values) or 1.0)


def _cells(zones: Zones, odds: Array | None) -> tuple[Array, dict[str, Array]]:
    """Each event's cell, and the pattern over cells of each kind that can be told apart."""
    excess, flat = zones.excess_shares(), zones.area_shares
    in_space = {"source": flat} if excess is None else {"source": excess, "photon": flat}
    particle = np.zeros(1) if odds is None else particle_probability(odds).astype(float)
    if odds is None or min(particle.sum(), (1 - particle).sum()) < _LEAST_PARTICLES:
        return zones.of_events, in_space
    classes, n_classes = sum(odds > edge for edge in _ODDS_EDGES), len(_ODDS_EDGES) + 1
    photons, particles = (
        np.bincount(classes, chance, n_classes) / chance.sum()
        for chance in (1 - particle, particle)
    )
    patterns = {kind: np.kron(pattern, photons) for kind, pattern in in_space.items()}
    return zones.of_events * n_classes + classes, patterns | {"particle": np.kron(flat, particles)}
