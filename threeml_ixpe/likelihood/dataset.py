"""The selected events with their instrument: all that a likelihood needs besides a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from threeml_ixpe.data.aspect import Peak, find_peaks
from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.instrument.calibration import GRADIENT_ARCSEC, GRADIENT_KEY, LEVEL_KEY
from threeml_ixpe.instrument.particles import particle_odds, particle_probability
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.outskirts import SolarActivity
from threeml_ixpe.likelihood.sky_grid import SkyGrid, baseline_densities, make_grid
from threeml_ixpe.likelihood.sum_kernels import BLOCK, RADIUS_STEP, RATIO_STEP, Tracks
from threeml_ixpe.likelihood.track_weights.backgrounds import BackgroundWeights
from threeml_ixpe.likelihood.track_weights.measurement import TrackWeights
from threeml_ixpe.likelihood.track_weights.modulation import WeightModulation
from threeml_ixpe.typing import Array

_SAMPLE = 100_000
_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Weighting:
    """Factors on `Dataset.exposed_area`, the weighted RMFs, and the mean z of each bin."""

    area_factors: Array
    redistribution: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """Events and instrument. What is derived from them is made on demand and not pickled.

    The per-event modulation factor and the particle character are used if the events have them.

    Attributes
    ----------
    photon_efficiency : ndarray, shape (detectors,)
        The share of photons that a particle cut kept.
    track_weights : TrackWeights or None
        None if the events' own W_MOM or W_NN is not used.
    solar : SolarActivity or None
    detector_factors : ndarray of shape (detectors, all channels), or None
        On the steady background's spectrum, if the DUs clearly differ in it.
    """

    selected: SelectedEvents
    telescopes: tuple[Telescope, ...]
    photon_efficiency: Array
    track_weights: TrackWeights | None = None
    particle_cut: str | float | None = None
    solar: SolarActivity | None = None
    detector_factors: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def with_grid(self, grid: SkyGrid) -> "Dataset":
        """Take over a grid that was already made for the same region and telescopes."""
        vars(self)["grid"] = grid
        return self

    @cached_property
    def grid(self) -> SkyGrid:
        """The pixel grid over the region."""
        return make_grid(self.selected.cuts.region, self.telescopes)

    @cached_property
    def live_times_s(self) -> Array:
        """Each detector's live time within the cuts."""
        return self.selected.live_times_s

    @property
    def detector_numbers(self) -> list[int]:
        """Of the DUs, in the order of every array's detector axis."""
        return [telescope.number for telescope in self.telescopes]

    @property
    def energies_kev(self) -> Array:
        """The centres of the selected channels."""
        return channel_energy_kev(self.selected.cuts.channels)

    @cached_property
    def peaks(self) -> list[Peak]:
        """Of the selected events' image."""
        return find_peaks(self.selected.as_observation())

    @cached_property
    def outer_counts(self) -> tuple[Array, Array]:
        """Photons and particles by bin in the half farthest from the source; its exposed area."""
        selected, grid = self.selected, self.grid
        stride = len(selected.events) // _SAMPLE + 1
        rows = np.arange(0, len(selected.events), stride)
        east, north = selected.events.east[rows], selected.events.north[rows]
        centre = (
            (np.median(east), np.median(north))
            if len(rows)
            else (grid.east.mean(), grid.north.mean())
        )
        distance = np.hypot(grid.east - centre[0], grid.north[:, None] - centre[1])
        limit = np.quantile(distance, 0.5, weights=grid.coverage, method="inverted_cdf")
        rows = rows[np.hypot(east - centre[0], north - centre[1]) >= limit]
        bins = np.searchsorted(selected.bin_starts, rows, side="right") - 1
        particle = np.zeros(len(rows))
        if (character := selected.events.particle_character) is not None:
            particle = particle_probability(particle_odds(character[rows]))
        counts = [np.bincount(bins, own, selected.counts.size) for own in (1 - particle, particle)]
        area = grid.weights[:, distance >= limit].sum(axis=1)
        return stride * np.reshape(counts, (2, *selected.shape)), area

    def mean_solar_rates(self) -> Array:
        """Each DU's, in counts / (s arcsec^2) over the selected band and time."""
        if self.solar is None:
            return np.zeros(len(self.telescopes))
        return self._in_band(self.solar.rates).sum(axis=1) * self.selected.mean_of(self.solar.curve)

    @property
    def has_wings(self) -> bool:
        """Whether the level of the PSF's wings is a parameter."""
        return LEVEL_KEY in self.telescopes[0].priors

    def _radii(self, east: Array, north: Array) -> Array:
        return self.telescopes[0].detector_radius_arcsec(east, north) / GRADIENT_ARCSEC

    @cached_property
    def _radius_splines(self) -> Array:
        return ndimage.spline_filter(self._radii(*np.meshgrid(self.grid.east, self.grid.north)))

    @cached_property
    def _mean_radius(self) -> float:
        return float(np.average(self._radius_splines, weights=self.grid.weights.sum(axis=0)))

    @cached_property
    def radius_image(self) -> Array:
        """What a gradient of 1 adds to a flat image. Its mean over the region is zero."""
        return self._radius_splines - self._mean_radius

    @cached_property
    def radius_codes(self) -> Array:
        """That at each event, in `RADIUS_STEP`; zero if there is no gradient."""
        events, codes = self.selected.events, np.zeros(len(self.selected.events), np.int8)
        for start in range(0, len(events) * (GRADIENT_KEY in self.telescopes[0].priors), _CHUNK):
            part = slice(start, start + _CHUNK)
            radii = self._radii(events.east[part], events.north[part]) - self._mean_radius
            # Rounded at random, by the events' last digits. Plain rounding moves the mean by 3e-4,
            # which 10^5 background events would take for a gradient.
            chance = events.east[part] * np.float32(37.1) + events.q[part] * np.float32(101.3)
            codes[part] = np.clip(
                np.floor(radii / RADIUS_STEP + chance - np.floor(chance)), -127, 127
            )
        return codes

    @cached_property
    def redistribution(self) -> Array:
        """The RMFs in the selected channels, shape (detectors, channels, energies)."""
        channels = self.selected.cuts.channels
        matrices = [
            t.response.redistribution[:, channels.start : channels.stop].T for t in self.telescopes
        ]
        return np.ascontiguousarray(matrices, np.float32)

    @cached_property
    def exposed_area(self) -> Array:
        """cm^2 s keV in each true-energy bin, for I and for Q and U; (detectors, 2, energies)."""
        per_event = self.selected.events.modulation is not None
        responses = [telescope.response for telescope in self.telescopes]
        areas = [[r.area_cm2, r.area_cm2 if per_event else r.modulated_area_cm2] for r in responses]
        seconds = (self.live_times_s * self.photon_efficiency)[:, None, None]
        return np.array(areas) * np.diff(responses[0].energy_edges_kev) * seconds

    @cached_property
    def series_coefficients(self) -> Array:
        """Of Eq. 5, shape (detectors, channels, 5)."""
        return np.array(
            [t.series_coefficients(self.selected.cuts.channels) for t in self.telescopes]
        )

    @cached_property
    def channel_modulation(self) -> Array:
        """The modulation factor by measured energy, shape (detectors, channels).

        It is the mean of the sources' W_NN where the events have that.
        """
        tracks = self.track_weights
        if tracks and tracks.backgrounds and tracks.modulation is None:
            return self._in_band(tracks.source.mean)
        table = np.array([t.response.modulation_factor(self.energies_kev) for t in self.telescopes])
        own, counts = self.selected.events.modulation, self.selected.counts
        if own is not None and len(own):
            filled = counts > 0
            starts = self.selected.bin_starts[:-1][filled.ravel()]
            table[filled] = np.add.reduceat(own, starts, dtype=float) / counts[filled]
        return table

    def table_modulation(self, tracks: Tracks) -> Array:
        """The modulation factor that a background's table holds, shape (detectors, channels)."""
        is_modulated = tracks == Tracks.PHOTON and self.selected.events.modulation is None
        return self.channel_modulation if is_modulated else np.ones(self.selected.shape)

    def mean_modulation(self, tracks: Tracks) -> Array:
        """The factors that a table's I, Q and U lack on average; (detectors, channels, 3).

        They are 1 unless the events carry their own modulation factor, W_NN.
        """
        factors, measured = np.ones((*self.selected.shape, 3)), self.background_weights
        if self.selected.events.modulation is not None and tracks != Tracks.PARTICLE:
            mean = self.channel_modulation
            if measured is not None and tracks == Tracks.PHOTON:
                mean = self._in_band(measured.photon_mean)
            factors[..., 1:] = mean[..., None]
        return factors

    def _in_band(self, table: Array) -> Array:
        return table[:, self.selected.cuts.channels]

    @property
    def background_weights(self) -> BackgroundWeights | None:
        """The backgrounds' track weights, if they differ from the sources'."""
        return None if self.track_weights is None else self.track_weights.backgrounds

    @property
    def weight_modulation(self) -> WeightModulation | None:
        """The calibration of W_MOM, if that is in use."""
        return None if self.track_weights is None else self.track_weights.modulation

    @cached_property
    def weighting(self) -> Weighting | None:
        """The weighted responses, if W_MOM is in use."""
        modulation = self.weight_modulation
        if modulation is None:
            return None
        responses, channels = modulation.responses, self.selected.cuts.channels
        factors = np.array(
            [[response.mean, response.mean * response.modulation_ratio] for response in responses]
        )
        ratios = np.array([response.channel_ratio[:, channels].T for response in responses])
        matrices = np.ascontiguousarray(self.redistribution * ratios)
        return Weighting(factors, matrices, self._in_band(modulation.shift).ravel())

    @cached_property
    def z_table(self) -> Array:
        """Shape (bins, 3): the mean W_MOM, the slope of z with it, and the limit on z."""
        if (own := self.weight_modulation) is None:
            return np.zeros((self.selected.counts.size, 3))
        return np.column_stack([self._in_band(t).ravel() for t in (own.mean, own.slope, own.limit)])

    @cached_property
    def background_z(self) -> Array:
        """Shape (2, bins): background photons' mean z, and their modulation's relative slope."""
        if (own := self.weight_modulation) is None:
            return np.zeros((2, self.selected.counts.size))
        measured = self.background_weights
        mean_z = ((own.mean if measured is None else measured.photon_mean) - own.mean) * own.slope
        rise = own.excess / np.maximum(1 + own.excess * (own.shift + mean_z), 0.3)
        return np.array([self._in_band(table).ravel() for table in (mean_z, rise)])

    @property
    def weight_bins(self) -> Array:
        """Each event's bin in `background_weights`; empty without those."""
        if self.track_weights is None or self.background_weights is None:
            return np.zeros(0, np.uint8)
        weights = getattr(self.selected.events, self.track_weights.column)
        return self.background_weights.bins_of(self.selected, weights)

    @cached_property
    def energy_groups(self) -> Array:
        """Each bin's group in `background_weights`."""
        measured, selected = self.background_weights, self.selected
        groups = 0 if measured is None else measured.groups[selected.cuts.channels]
        return np.broadcast_to(groups, selected.shape).astype(np.int64).ravel()

    @cached_property
    def ratio_codes(self) -> Array:
        """The outskirts' density ratios as the sum takes them; shape (groups, bins of weight)."""
        assert self.background_weights is not None
        steps = np.sqrt(self.background_weights.photon_ratio) / RATIO_STEP
        return np.clip(steps.round(), 1, 2**16 - 1).astype(np.uint16)

    @cached_property
    def track_columns(self) -> tuple[Array, Array, Array, Array]:
        """What `block_log_sums` takes of the track weights."""
        # With no W_MOM, `z_table` makes z zero for any column.
        w_mom = self.selected.events.w_mom
        w_mom = self.modulated_stokes[0] if w_mom is None else w_mom
        codes = np.zeros(len(w_mom), np.uint16)
        if self.background_weights is not None:
            codes = self._at_events(self.ratio_codes)
        return w_mom, self.z_table, codes, self.energy_groups

    def _at_events(self, ratios: Array) -> Array:
        """Each event's entry in one of the tables of `background_weights`."""
        groups = np.repeat(self.energy_groups.astype(np.uint8), self.selected.counts.ravel())
        return ratios.take(groups * np.uint16(ratios.shape[1]) + self.weight_bins)

    @cached_property
    def odds(self) -> Array:
        """Each event's particle odds, from its character and weight; empty without a character."""
        character = self.selected.events.particle_character
        if character is None:
            return np.zeros(0, np.float32)
        odds = particle_odds(character)
        if self.background_weights is not None:
            odds *= self._at_events(self.background_weights.particle_ratio.astype(np.float32))
        return odds

    @cached_property
    def modulated_stokes(self) -> tuple[Array, Array]:
        """q and u, times the events' own modulation factors if they have them."""
        events = self.selected.events
        if events.modulation is None:
            return events.q, events.u
        return events.q * events.modulation, events.u * events.modulation

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The first row of each block, with the end of the last, and each block's bin."""
        starts = self.selected.bin_starts
        n_blocks = -(-np.diff(starts) // BLOCK)
        bins = np.repeat(np.arange(len(n_blocks)), n_blocks)
        within = np.arange(len(bins)) - (np.cumsum(n_blocks) - n_blocks)[bins]
        return np.r_[starts[bins] + BLOCK * within, starts[-1]], bins

    @cached_property
    def baseline_density(self) -> Array:
        """Each bin's baseline density; see `baseline_densities`."""
        measured = self.background_weights
        ratios = (
            None if measured is None else self._at_events(measured.photon_ratio.astype(np.float32))
        )
        return baseline_densities(self.selected, self.grid, self.odds, ratios)

    @property
    def log_like_offset(self) -> float:
        """What is subtracted from sum(ln(2 pi rate)) - N, with rates per channel and arcsec^2."""
        counts = self.selected.counts.ravel()
        return float(np.sum(counts * (np.log(np.maximum(counts, 1) * self.baseline_density) - 1)))
