"""What the events away from the sources say of the backgrounds, before there is any model.

The solar background shows as flares, and as a glow while the spacecraft is sunlit. Both are found
in the soft counts of the whole field, as an excess over a steady level and over the share of the
sources' own changes that the PSF's wings put there. No event's angle is used.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from threeml_ixpe.data.events import N_CHANNELS, Events, Observation, channel_energy_kev
from threeml_ixpe.data.good_times import complement_of, in_intervals, in_order, merge_intervals
from threeml_ixpe.data.light_curves import LightCurve, fine_edges, poisson_blocks, step_curve
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.instrument.orbit import ORBIT_S, best_eclipses
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.smooth_spectrum import SmoothSpectrum
from threeml_ixpe.typing import Array

_SOFT_CHANNELS = range(25, 100)
_PIXEL_ARCSEC, _PIXELS_ACROSS, _MOST_EVENTS = 24.0, 50, 700_000
_CELL_S, _LEAST_EVENTS = 20.0, 200
# A block of time is a flare from the first of these, if some block reaches the second.
_FLARE_SIGMA, _FIRST_FLARE_SIGMA, _BLOCK_PENALTY = 3.0, 5.5, 5.0
# For a glow between eclipses that are known, and between those that had to be searched for.
_GLOW_SIGMA, _SEARCHED_GLOW_SIGMA = 3.0, 4.5
# At least this share of the time is taken to have no flare.
_QUIET_SHARE = 0.2
# At least this share of the sources' light is in the outskirts. A halo's lag, or the dither at the
# detector's edge, can change it by so much.
_LEAST_WING_SHARE, _WING_ERROR = 0.05, 0.3
# A solar background too faint to show its spectrum gets that of so many counts of E^-4.
_PRIOR_COUNTS = 5.0
_SOFT_EXCESS_SIGMA, _CLEAR_CHI_SQUARE = 0.3, 12.0


@dataclass(frozen=True, eq=False)
class SolarActivity:
    """The solar background, as measured. Subsets and replicas inherit it.

    Attributes
    ----------
    curve : LightCurve
        Its counts in the band, over the steady counts of the outskirts.
    rates : ndarray, shape (detectors, all channels)
        Counts / (s arcsec^2) where the curve is 1.
    flare_share : float
        Of the live time.
    has_glow : bool
    """

    curve: LightCurve
    rates: Array
    flare_share: float
    has_glow: bool


def _soft_shape(energies_kev: Array) -> Array:
    """How the DUs' steady backgrounds differ: much at 1.5 keV, and not above 4."""
    return (2 / energies_kev) ** 3


class Outskirts:
    """The likely photons of the field, less those on and around its sources.

    Attributes
    ----------
    solar : SolarActivity or None
        None if none was found, or asked for.
    """

    def __init__(
        self,
        observation: Observation,
        slices_by_du: Sequence[LiveTimeSlices],
        telescopes: Sequence[Telescope],
        channels: range,
        *,
        lost_aspect: Array | None,
        finds_solar: bool,
    ) -> None:
        self._channels, self._eclipses = channels, observation.eclipses
        self._stride = max(len(unit.events) for unit in observation.detectors) // _MOST_EVENTS + 1
        self._slices = list(slices_by_du)
        if lost_aspect is not None:
            self._slices = [slices.within(complement_of(lost_aspect)) for slices in slices_by_du]
        self._samples = [
            _Sample(unit.events.take(slice(None, None, self._stride)), telescopes[0], lost_aspect)
            for unit in observation.detectors
        ]
        self._divide_field(telescopes)
        self._weights: Array | None = None
        self.solar: SolarActivity | None = None
        if finds_solar and sum(self._of_events(s).sum() for s in self._samples) > _LEAST_EVENTS:
            self.solar = self._find_solar()

    def _divide_field(self, telescopes: Sequence[Telescope]) -> None:
        """Into the sources' pixels and the outskirts'."""
        axis = (np.arange(_PIXELS_ACROSS) + 0.5 - _PIXELS_ACROSS / 2) * _PIXEL_ARCSEC
        east, north = np.meshgrid(*(axis + middle for middle in telescopes[0].axis_arcsec))
        exposures = np.array([own.relative_exposure(east, north) for own in telescopes])
        counts = sum(np.bincount(s.pixel[s.is_soft], minlength=east.size) for s in self._samples)
        near, exposure, around, exposure_around = (
            ndimage.uniform_filter(image, side) * side**2
            for side in (3, 7)
            for image in (np.reshape(counts, east.shape) * 1.0, exposures.mean(axis=0))
        )
        # A file that was cut to a region has no events beyond it.
        is_seen = near > 0.5
        is_clear = is_seen & (exposure > 4.5)
        usual = np.median(near[is_clear] / exposure[is_clear]) if is_clear.any() else 0.0
        # A source stands out from the whole field, or from its own surroundings.
        least = exposure * np.minimum(1.5 * usual, around / np.maximum(exposure_around, 1e-9))
        is_source = (near > least + 4 * np.sqrt(np.abs(least) + 1)) & (exposure > 1e-9)
        self._is_source, self._is_outer = is_source.ravel(), (is_seen & ~is_source).ravel()
        exposures = exposures.reshape(len(telescopes), -1) * _PIXEL_ARCSEC**2
        self._areas_arcsec2 = np.maximum(exposures @ self._is_outer, 1.0)
        self._area_ratio = np.sum(exposures @ self._is_source) / self._areas_arcsec2.sum()

    def _of_events(self, sample: "_Sample") -> Array:
        return self._is_outer[sample.pixel] & sample.is_soft

    def _find_solar(self) -> SolarActivity | None:
        good = merge_intervals(np.vstack([np.c_[s.start, s.stop] for s in self._slices]))
        edges = fine_edges(good, _CELL_S)
        if self._eclipses is not None:
            edges = np.union1d(edges, np.clip(self._eclipses, edges[0], edges[-1]))
        outer, inner = np.zeros((2, len(edges) - 1))
        for sample in self._samples:
            on_source = self._is_source[sample.pixel] & sample.is_soft
            for counts, rows in ((outer, self._of_events(sample)), (inner, on_source)):
                counts += np.diff(np.searchsorted(in_order(sample.time[rows]), edges))
        cells = _Cells(edges, self._slices, outer, inner - self._area_ratio * outer)
        curve = cells.solar_curve(self._eclipses)
        if curve is None:
            return None
        self._edges, self._weights = edges, cells.unmixing(curve)
        rates = np.zeros((len(self._slices), N_CHANNELS))
        seconds = np.array([slices.weighted(curve).live_time_s(None) for slices in self._slices])
        exposures = np.maximum(seconds, 1e-9) * self._areas_arcsec2 / self._stride
        rates[:, self._channels] = _smoothed(*self._spectra(1), self._channels) / exposures[:, None]
        live_s = [slices.live_time_s(None) for slices in self._slices]
        steady = self._spectra(0)[0].sum() / (live_s @ self._areas_arcsec2 / self._stride)
        # In the band, so that a level of 1 doubles the background there.
        level = rates.sum(axis=1).mean() / max(steady, 1e-3 * rates.sum(axis=1).mean())
        flare_share = float(cells.live_s @ cells.is_flare / cells.live_s.sum())
        return SolarActivity(curve.scaled(level), rates / level, flare_share, cells.has_glow)

    def _spectra(self, part: int) -> tuple[Array, Array]:
        """The steady (0) or solar (1) counts by DU and channel in the band, and their variances."""
        counts, variances = np.zeros((2, len(self._samples), N_CHANNELS))
        for index, sample in enumerate(self._samples):
            rows = self._is_outer[sample.pixel] & sample.is_photon
            weights = np.ones(rows.sum())
            if self._weights is not None:
                weights = self._weights[part, np.searchsorted(self._edges[1:-1], sample.time[rows])]
            counts[index] = np.bincount(sample.channel[rows], weights, N_CHANNELS)
            variances[index] = np.bincount(sample.channel[rows], weights**2, N_CHANNELS)
        return counts[:, self._channels], variances[:, self._channels]

    def detector_factors(self) -> Array | None:
        """On each DU's steady spectrum, shape (detectors, all channels); None if they agree."""
        (counts, variances), energies = self._spectra(0), channel_energy_kev(self._channels)
        if counts.sum(axis=1).min() < _LEAST_EVENTS:
            return None
        shares = np.maximum(counts.sum(axis=0), 0) / counts.sum()
        soft = _soft_shape(energies) - shares @ _soft_shape(energies)
        slopes = np.maximum(counts.sum(axis=1) * (shares @ soft**2), 1e-300)
        excess, variance = counts @ soft / slopes, variances @ soft**2 / slopes**2
        if not np.sum(excess**2 / np.maximum(variance, 1e-300)) > _CLEAR_CHI_SQUARE:
            return None
        factors = np.ones((len(counts), N_CHANNELS))
        excess /= 1 + variance / _SOFT_EXCESS_SIGMA**2
        factors[:, self._channels] = np.maximum(1 + np.outer(excess, soft), 0.1)
        return factors


class _Sample:
    """Some events of one DU, each with its pixel of the field."""

    def __init__(self, events: Events, telescope: Telescope, lost_aspect: Array | None) -> None:
        self.time, self.channel = events.time, events.channel
        column, row = (
            np.clip((own - middle) / _PIXEL_ARCSEC + _PIXELS_ACROSS / 2, 0, _PIXELS_ACROSS - 1)
            for own, middle in zip((events.east, events.north), telescope.axis_arcsec, strict=True)
        )
        self.pixel = row.astype(np.int16) * _PIXELS_ACROSS + column.astype(np.int16)
        self.is_photon = np.ones(len(events), bool)
        if events.particle_character is not None:
            self.is_photon = ~(events.particle_character > 0.5)
        if lost_aspect is not None:
            self.is_photon &= ~in_intervals(events.time, lost_aspect)
        is_soft = (self.channel >= _SOFT_CHANNELS.start) & (self.channel < _SOFT_CHANNELS.stop)
        self.is_soft = self.is_photon & is_soft


def _smoothed(counts: Array, variances: Array, channels: range) -> Array:
    """One smooth spectrum with a level for each DU. The counts may be negative."""
    energies = channel_energy_kev(channels)
    totals = np.maximum(counts.sum(axis=1), 0.5 * np.sqrt(variances.sum(axis=1)) + 1e-9)
    # As many Poisson counts as would have the same noise.
    equivalent = counts.sum(axis=0) * max(counts.sum(), 0) / max(variances.sum(), 1e-300)
    spectrum, prior = SmoothSpectrum(energies), energies**-4 / np.sum(energies**-4)
    shape = spectrum(spectrum.fitted_to(equivalent + _PRIOR_COUNTS * prior))
    return np.outer(totals, shape / shape.sum())


class _Cells:
    """The soft counts of the outskirts, and the sources' net counts, in short cells of time."""

    def __init__(
        self, edges: Array, slices_by_du: Sequence[LiveTimeSlices], outer: Array, sources: Array
    ) -> None:
        self._edges, self._slices = edges, slices_by_du
        self.live_s = self._seconds(slices_by_du)
        self._counts, self._sources = outer * (self.live_s > 0), sources * (self.live_s > 0)
        self._sunlit_s = np.zeros(len(outer))
        self.is_flare, self.has_glow = np.zeros(len(outer), bool), False

    def _seconds(self, slices_by_du: Sequence[LiveTimeSlices]) -> Array:
        return np.sum([slices.live_seconds(self._edges, None)[:, 0] for slices in slices_by_du], 0)

    def _fit(self, is_quiet: Array) -> None:
        """The steady rate, the wings' share of the sources' counts, and the rate of the glow."""
        columns = np.array([self.live_s, self._sources, self._sunlit_s * self.has_glow])
        flat = self.live_s * self._counts.sum() / self.live_s.sum()
        self._expected = flat
        for _ in range(3):
            weights = is_quiet / np.sqrt(np.maximum(self._expected, 1e-9)) * (flat > 0)
            self._amounts = optimize.nnls((columns * weights).T, self._counts * weights)[0]
            self._expected = np.maximum(self._amounts @ columns, 0.02 * flat)
        wings = max(self._amounts[1], _LEAST_WING_SHARE) * self._sources
        self._errors = _WING_ERROR * np.minimum(wings, self._expected)

    def _flare_sigmas(self, blocks: Array, is_used: Array, quiet_share: float) -> Array:
        """Each block's excess over the quiet ones, beyond what the sources could fake."""
        counts, expected, errors = (
            np.bincount(blocks, own * is_used)
            for own in (self._counts, self._expected, self._errors)
        )
        ratios = counts / np.maximum(expected, 1e-300)
        quiet = expected * np.quantile(ratios, quiet_share, weights=expected, method="inverted_cdf")
        # The root makes few counts nearly Gaussian.
        return 2 * (np.sqrt(counts) - np.sqrt(quiet + np.maximum(errors, 0) + 0.25))

    def _try_glow(self, eclipses: Array, is_quiet: Array, least_sigma: float) -> None:
        sunlit = complement_of(eclipses)
        self._sunlit_s = self._seconds([slices.within(sunlit) for slices in self._slices])
        self.has_glow = False
        self._fit(is_quiet)
        lit, expected = self._sunlit_s / np.maximum(self.live_s, 1e-300), self._expected * is_quiet
        lit -= lit @ expected / expected.sum()
        information = lit**2 @ expected
        excess = lit @ ((self._counts - expected) * is_quiet)
        error = information * max(self._errors @ is_quiet, 0) / expected.sum()
        self.has_glow = bool(excess > error + least_sigma * np.sqrt(information + 1))

    def solar_curve(self, known_eclipses: Array | None) -> LightCurve | None:
        """In soft counts a second; None if there is no clear flare or glow."""
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        is_quiet = is_used = self.live_s > 0
        self._fit(is_quiet)
        # Whole orbits show the strong flares, and leave the glow in all of them alike.
        orbits = ((middles - middles[0]) / ORBIT_S).astype(int)
        is_quiet = self._flare_sigmas(orbits, is_used, 0.5)[orbits] < _FLARE_SIGMA
        if known_eclipses is None:
            self._fit(is_quiet)
            residuals = self._counts - self._expected
            eclipses = best_eclipses(self._edges, residuals * is_quiet, self._expected * is_quiet)
        else:
            eclipses, is_used = known_eclipses, is_used & ~in_intervals(middles, known_eclipses)
        least_sigma = _SEARCHED_GLOW_SIGMA if known_eclipses is None else _GLOW_SIGMA
        self._try_glow(eclipses, is_quiet, least_sigma)
        blocks = np.zeros(len(middles), int)
        for _ in range(2 if is_used.any() else 0):
            self._fit(is_quiet)
            blocks = poisson_blocks(
                self._counts * is_used, self._expected * is_used, _BLOCK_PENALTY
            )
            sigmas = self._flare_sigmas(blocks, is_used, _QUIET_SHARE)
            is_flare = (sigmas > _FLARE_SIGMA) & (sigmas.max() > _FIRST_FLARE_SIGMA)
            self.is_flare = is_flare[blocks] & is_used
            is_quiet = ~self.is_flare
            # Flares come in sunlight, and may have passed for a glow.
            self._try_glow(eclipses, is_quiet, _GLOW_SIGMA if self.has_glow else least_sigma)
            if not is_flare.any():
                break
        self._fit(is_quiet)
        excess, seconds = (
            np.bincount(blocks, own * self.is_flare)
            for own in (self._counts - self._expected, self.live_s)
        )
        flares = LightCurve(self._edges, (np.maximum(excess, 0) / (seconds + 1e-300))[blocks])
        edges = np.union1d(self._edges, np.clip(eclipses, *self._edges[[0, -1]]))
        middles = (edges[:-1] + edges[1:]) / 2
        is_lit = ~in_intervals(middles, eclipses)
        levels = (
            flares.at(middles) * (is_lit | (known_eclipses is None)) + self._amounts[2] * is_lit
        )
        return step_curve(edges, levels) if levels.any() else None

    def unmixing(self, curve: LightCurve) -> Array:
        """Weights for each cell, whose sums over events are their steady and solar counts."""
        solar = self._seconds([slices.weighted(curve) for slices in self._slices])
        changes = self._sources - self.live_s * self._sources.sum() / self.live_s.sum()
        columns = np.array([self.live_s / self.live_s.sum(), solar / solar.sum(), changes])
        weighted = columns / np.maximum(self._expected + solar, 1e-9)
        products = weighted @ columns.T
        scales = np.sqrt(np.diag(products))[:, None] + 1e-300
        return (np.linalg.pinv(products / scales / scales.T) @ (weighted / scales) / scales)[:2]
