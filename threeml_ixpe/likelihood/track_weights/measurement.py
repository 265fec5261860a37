"""From selected events to all that the likelihood needs to know of their track weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, Observation, channel_energy_kev
from threeml_ixpe.data.selection import Cuts, SelectedEvents
from threeml_ixpe.instrument.particles import particle_odds
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.instrument.weighted_response import load_weighted_responses
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.likelihood.sky_grid import SkyGrid, make_grid
from threeml_ixpe.likelihood.track_weights.backgrounds import (
    BackgroundWeights,
    Zones,
    brightness_zones,
    measure_backgrounds,
)
from threeml_ixpe.likelihood.track_weights.modulation import (
    LEAST_EVENTS,
    WeightModulation,
    calibrate,
    official_moments,
)
from threeml_ixpe.likelihood.track_weights.moments import (
    Moments,
    WeightSample,
    measure_moments,
    sample_weights,
)
from threeml_ixpe.typing import Array

_FIELD_RADIUS_ARCSEC = 330.0
# A region's own sources are clear enough if their excess is this share of the most it could be.
_CLEAR_CONTRAST = 0.3
_BETTER_CONTRAST = 2.0
_EXTENT_SAMPLE = 100_000


@dataclass(frozen=True, eq=False)
class Survey:
    """Sampled weights, with what tells their kinds apart. `zones` is None with no background."""

    sample: WeightSample
    zones: Zones | None
    odds: Array | None

    @property
    def contrast(self) -> float:
        """In sigma, of the sources over a flat background."""
        return np.inf if self.zones is None else self.zones.contrast()

    @property
    def shows_sources(self) -> bool:
        """Whether any events can be told from a flat background."""
        return self.zones is None or self.zones.excess_shares() is not None

    def separate(self, expected: Moments) -> tuple[BackgroundWeights | None, Array]:
        """The backgrounds' distributions, and how far each event speaks for the sources."""
        alike = None, np.ones(len(self.sample.weights))
        if self.zones is None:
            return alike
        return measure_backgrounds(self.sample, self.zones, self.odds, expected.mean) or alike


def take_survey(selected: SelectedEvents, grid: SkyGrid, has_background: bool) -> Survey:
    """Of W_NN if the events have it, and else of W_MOM."""
    events = selected.events
    sample, rows = sample_weights(selected, "w_mom" if events.modulation is None else "modulation")
    if not has_background:
        return Survey(sample, None, None)
    zones = brightness_zones(events.east[rows], events.north[rows], grid, selected.live_times_s)
    character = events.particle_character
    return Survey(sample, zones, None if character is None else particle_odds(character[rows]))


def wider_if_better(
    own: Survey,
    observation: Observation,
    telescopes: Sequence[Telescope],
    cuts: Cuts,
    select: Callable[[Cuts, SkyGrid], SelectedEvents],
) -> Survey:
    """The whole field's survey if sources fill the region too evenly to stand out in it."""
    if own.zones is None or own.contrast > _CLEAR_CONTRAST * np.sqrt(len(own.sample.weights)):
        return own
    places = np.hstack(
        [
            (events.east[::step], events.north[::step])
            for events in (detector.events for detector in observation.detectors)
            for step in [len(events) // _EXTENT_SAMPLE + 1]
        ]
    )
    # A file that was cut to a region has no events beyond it, and that is no dark sky.
    low, high = np.quantile(places, [0.002, 0.998], axis=1)
    radius = min(float(np.min(high - low)) / 2, _FIELD_RADIUS_ARCSEC)
    bounds = np.reshape(cuts.region.bounds, (2, 2))
    if radius < 1.1 * np.ptp(bounds, axis=1).min() / 2:
        return own
    ra, dec = map(float, observation.plane.to_sky(*(low + high) / 2))
    field = replace(cuts, region=make_region(observation, center=(ra, dec), radius=radius))
    grid = make_grid(field.region, telescopes)
    selected = select(field, grid)
    wide = take_survey(selected, grid, has_background=True)
    if wide.zones is None or not wide.contrast > _BETTER_CONTRAST * max(own.contrast, 1.0):
        return own
    sample, is_dark = wide.sample, wide.zones.of_events == 0
    rates = np.zeros((sample.n_detectors, N_CHANNELS))
    np.add.at(rates, (sample.detector[is_dark], sample.channel[is_dark]), 1)
    exposure = wide.zones.area_shares[0] * grid.exposed_area_arcsec2 * selected.live_times_s
    rates *= len(selected.events) / len(is_dark) / exposure[:, None]
    zones = replace(wide.zones, outskirts=0 * own.zones.outskirts, outskirts_rates=rates)
    return replace(wide, zones=zones)


@dataclass(frozen=True, eq=False)
class TrackWeights:
    """What was measured of the weights. It needs no model, and subsets and replicas inherit it.

    Attributes
    ----------
    source : Moments
        Of all sources together.
    backgrounds : BackgroundWeights or None
        None if the data show no difference from the sources.
    modulation : WeightModulation or None
        None for W_NN, which is the modulation factor itself.
    is_compared : bool
        Whether the sources' distribution could be compared with a background's.
    """

    source: Moments
    backgrounds: BackgroundWeights | None
    modulation: WeightModulation | None
    is_compared: bool

    @property
    def column(self) -> str:
        """The attribute of `Events` that holds the weight."""
        return "modulation" if self.modulation is None else "w_mom"

    @property
    def name(self) -> str:
        """The weight's column in the files."""
        return "W_NN" if self.modulation is None else "W_MOM"

    def after_cut(self, survey: Survey) -> "TrackWeights":
        """For those of the events that pass a cut which depends on the track."""
        if len(survey.sample.weights) < LEAST_EVENTS:
            return replace(self, backgrounds=None)
        backgrounds, shares = survey.separate(self.source)
        source = measure_moments(survey.sample, shares, self.source)
        modulation = self.modulation and self.modulation.after_cut(source.mean)
        return TrackWeights(source, backgrounds, modulation, self.is_compared)

    def percentiles(self, selected: SelectedEvents) -> Array:
        """Each event's rank from 0 to 1 by its weight, given its energy; NaN with no weight."""
        weights = getattr(selected.events, self.column)
        mean, variance = (
            np.repeat(table[:, selected.cuts.channels].ravel(), selected.counts.ravel())
            for table in (self.source.mean, self.source.relative_variance)
        )
        rows = np.flatnonzero(weights > 0)
        order = np.argsort(((weights / mean - 1) / np.sqrt(variance))[rows], kind="stable")
        ranks = np.full(len(weights), np.nan)
        ranks[rows[order]] = (np.arange(len(rows)) + 0.5) / len(rows)
        return ranks


def measure_track_weights(
    survey: Survey, observation: Observation, telescopes: Sequence[Telescope]
) -> TrackWeights | None:
    """None if there is nothing to use."""
    sample, is_w_mom = survey.sample, not telescopes[0].neural_net
    # Unless sources stand out, the mean weight may be a background's, which would bias the degree.
    if len(sample.weights) < LEAST_EVENTS or (is_w_mom and not survey.shows_sources):
        return None
    if is_w_mom:
        responses = load_weighted_responses(telescopes, observation)
        expected = official_moments(responses)
    else:
        energies = channel_energy_kev(np.arange(N_CHANNELS))
        mean = np.maximum([t.response.modulation_factor(energies) for t in telescopes], 0.02)
        expected = Moments(mean, 0.15 * (1 - mean) / mean)
    backgrounds, shares = survey.separate(expected)
    source = measure_moments(sample, shares, expected)
    modulation = calibrate(responses, sample, shares, source, observation) if is_w_mom else None
    if is_w_mom and modulation is None:
        return None
    is_compared = survey.zones is not None and survey.shows_sources
    return TrackWeights(source, backgrounds, modulation, is_compared)
