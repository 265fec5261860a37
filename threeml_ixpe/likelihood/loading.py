"""From an observation and the user's cuts to a `Dataset`, with every check on the way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from threeml_ixpe.data.aspect import lost_aspect_times
from threeml_ixpe.data.events import Observation, channel_range
from threeml_ixpe.data.good_times import intersect_intervals
from threeml_ixpe.data.ranges import as_phase_ranges, as_time_ranges
from threeml_ixpe.data.selection import Cuts, SelectedEvents, select_events, with_phases
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.errors import DeferredWarnings, IXPEError, Option, warn
from threeml_ixpe.instrument.calibration import GRADIENT_KEY
from threeml_ixpe.instrument.particles import (
    chosen_particle_cut,
    passes_particle_cut,
    photon_efficiency,
)
from threeml_ixpe.instrument.telescope import (
    Telescope,
    at_rolls_of,
    check_band,
    check_gray_filter,
    check_late_du2,
)
from threeml_ixpe.io.headers import simulation_record
from threeml_ixpe.io.prior_cuts.checks import check_prior_cuts
from threeml_ixpe.io.prior_cuts.time_checks import within_recorded_phases
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.outskirts import Outskirts
from threeml_ixpe.likelihood.sky_grid import SkyGrid, check_exposure, make_grid, on_grid
from threeml_ixpe.likelihood.track_weights.measurement import (
    Survey,
    measure_track_weights,
    take_survey,
    wider_if_better,
)
from threeml_ixpe.likelihood.track_weights.modulation import is_informative
from threeml_ixpe.resources import alongside
from threeml_ixpe.settings import Settings
from threeml_ixpe.typing import Array, EnergyRange, Ranges, TimeRanges


def load_dataset(observation: Observation, settings: Settings) -> Dataset:
    """Select the events, and measure their track weights and the backgrounds."""
    cuts, telescopes = settings.cuts(observation), settings.telescopes(observation)
    particle_cut, particle_weights = settings.particle_cut, settings.particle_weights
    check_band(cuts.channels, telescopes)
    grid = make_grid(cuts.region, telescopes)
    check_exposure(grid, cuts.region, observation, telescopes)
    phase, phase_ranges = within_recorded_phases(observation, settings.phase, cuts.phase_ranges)
    cuts = replace(cuts, phase_ranges=phase_ranges)
    if particle_weights or particle_cut is not None:
        particle_cut = chosen_particle_cut(observation, particle_cut, uses_character=True)
    observation, slices_by_du = with_phases(observation, phase, settings.dead_time)
    observation = _with_usable_w_mom(observation, settings.event_modulation)
    detectors = observation.detectors
    _check_all_or_none(observation, "modulation", "W_NN")
    efficiency, passes, leave_out = np.ones(len(detectors)), None, ["particle_flag"]
    if particle_cut is not None:
        # Times and phases do not change the characters' distribution, and may not be known yet.
        plain = Cuts(cuts.region, cuts.channels)
        passes = [passes_particle_cut(detector, particle_cut) for detector in detectors]
        for index, (detector, kept) in enumerate(zip(detectors, passes, strict=True)):
            counted = plain.keeps(detector.events)
            efficiency[index] = photon_efficiency(detector, particle_cut, counted, kept)
    if particle_cut is not None or not particle_weights:
        leave_out.append("particle_character")
    else:
        _check_all_or_none(observation, "particle_character", "a particle character")

    def select(cuts: Cuts, grid: SkyGrid, is_cut: bool = True, **options: Any) -> SelectedEvents:
        masks = [
            on_grid(grid, detector.events.east, detector.events.north) for detector in detectors
        ]
        if is_cut and passes is not None:
            masks = [mask & kept for mask, kept in zip(masks, passes, strict=True)]
        return select_events(observation, slices_by_du, cuts, masks, leave_out=leave_out, **options)

    def survey(is_cut: bool) -> Survey:
        select_any = partial(select, is_cut=is_cut, allow_empty=True)
        own = take_survey(selected if is_cut else select_any(cuts, grid), grid, settings.background)
        return wider_if_better(own, observation, telescopes, cuts, select_any)

    selected = select(cuts, grid)
    phases: Any = None if phase is None else [detector.events.phase for detector in detectors]
    ranges, found = (cuts.phase_ranges, cuts.time_ranges), DeferredWarnings()
    with alongside(
        partial(check_prior_cuts, observation, cuts.region, cuts.channels, phases, *ranges, found)
    ):
        check_late_du2(observation)
        check_gray_filter(observation, telescopes)
        rolled = at_rolls_of(selected, telescopes)
        dataset, tracks = (
            _checked(Dataset(selected, rolled, efficiency, None, particle_cut), grid),
            None,
        )
        if selected.events.w_mom is not None and passes is not None:
            # The official modulation factors are those of all events, not of those that pass.
            tracks = measure_track_weights(survey(is_cut=False), observation, telescopes)
            tracks = tracks and tracks.after_cut(survey(is_cut=True))
        elif selected.events.w_mom is not None or selected.events.modulation is not None:
            tracks = measure_track_weights(survey(is_cut=True), observation, telescopes)
    found.warn()
    if tracks is None:
        selected = replace(selected, events=replace(selected.events, w_mom=None))
    backgrounds = _backgrounds_of_field(observation, slices_by_du, telescopes, cuts, settings)
    dataset = replace(dataset, selected=selected, track_weights=tracks, **backgrounds)
    return (dataset if settings.event_modulation else _with_mean_modulation(dataset)).with_grid(
        grid
    )


def looks_for_solar(observation: Observation, settings: Settings) -> bool:
    """By default it does, except in a simulation whose simulator had no solar background."""
    if not settings.background or settings.solar_background is not None:
        return bool(settings.background and settings.solar_background)
    record = simulation_record(observation.detectors[0])
    return record is None or bool(record.drawn)


def _backgrounds_of_field(
    observation: Observation,
    slices_by_du: Sequence[LiveTimeSlices],
    telescopes: Sequence[Telescope],
    cuts: Cuts,
    settings: Settings,
) -> dict[str, Any]:
    """The fields of `Dataset` that are measured in the outskirts, over the whole observation."""
    finds_solar = looks_for_solar(observation, settings)
    compares_units = (
        GRADIENT_KEY in telescopes[0].priors
        and len(telescopes) > 1
        and settings.background_spectrum is None
        and not settings.background_per_detector
    )
    if not (finds_solar or compares_units):
        return {}
    lost = cuts.lost_aspect
    if settings.screen_aspect and cuts.time_ranges is not None:
        lost = lost_aspect_times(observation)
    field = observation, slices_by_du, telescopes, cuts.channels
    outskirts = Outskirts(*field, lost_aspect=lost, finds_solar=finds_solar)
    factors = outskirts.detector_factors() if compares_units else None
    return {"solar": outskirts.solar, "detector_factors": factors}


def _with_usable_w_mom(observation: Observation, is_wanted: bool) -> Observation:
    """W_MOM in all detectors or in none. It is zero in those where it says nothing."""
    all_events = [detector.events for detector in observation.detectors]
    # W_MOM says nothing of the angles that a neural net has found.
    usable = [is_wanted and e.modulation is None and is_informative(e.w_mom) for e in all_events]
    detectors = []
    for detector, events, is_usable in zip(observation.detectors, all_events, usable, strict=True):
        if not is_usable:
            events = replace(
                events, w_mom=np.zeros(len(events), np.float32) if any(usable) else None
            )
        detectors.append(replace(detector, events=events))
    return replace(observation, detectors=tuple(detectors))


def _with_mean_modulation(dataset: Dataset) -> Dataset:
    """The response's factor is that of the moments method, so it cannot stand in for W_NN."""
    selected = dataset.selected
    if selected.events.modulation is None:
        return dataset
    means = np.repeat(dataset.channel_modulation.astype(np.float32), selected.counts.ravel())
    averaged = replace(selected, events=replace(selected.events, modulation=means))
    return replace(dataset, selected=averaged, track_weights=None)


def _check_all_or_none(observation: Observation, column: str, what: str) -> None:
    lacking = [d.origin for d in observation.detectors if getattr(d.events, column) is None]
    if 0 < len(lacking) < len(observation.detectors):
        message = f"{lacking[0]} has no {what}, though other detectors' files do"
        if column == "modulation":
            raise IXPEError(f"{message}. Fit each kind of reconstruction as a plugin of its own.")
        warn(f"{message}, so it is used for none. Tag all of them, or make a plugin for each.")


def _checked(dataset: Dataset, grid: SkyGrid) -> Dataset:
    for detector, seconds in zip(
        dataset.selected.observation.detectors, dataset.live_times_s, strict=True
    ):
        if not seconds > 0:
            raise IXPEError(
                f"{detector.origin} has no good time within the cuts ({dataset.selected.cuts}). "
                f"Widen them, or leave this unit out with {Option('detectors', '')}."
            )
    return dataset.with_grid(grid)


def narrowed_dataset(
    dataset: Dataset,
    energy_range: EnergyRange | None,
    time_ranges: TimeRanges | None,
    phase_ranges: Ranges | None,
) -> Dataset:
    """The part of a dataset that also passes further cuts; None leaves a cut as it is."""
    selected = dataset.selected
    cuts = selected.cuts
    if energy_range is not None:
        wanted = channel_range(energy_range)
        if wanted.start < cuts.channels.start or wanted.stop > cuts.channels.stop:
            raise IXPEError(
                f"{Option('energy_range')} {energy_range} reaches beyond the plugin's ({cuts})."
            )
        cuts = replace(cuts, channels=wanted)
    for name, further in (
        ("time_ranges", as_time_ranges(time_ranges, selected.observation)),
        ("phase_ranges", as_phase_ranges(phase_ranges)),
    ):
        if further is not None:
            own = getattr(cuts, name)
            narrower: dict[str, Any] = {
                name: further if own is None else intersect_intervals(own, further)
            }
            cuts = replace(cuts, **narrower)
    if cuts.lost_aspect is not None and cuts.time_ranges is not None:
        lost = intersect_intervals(cuts.lost_aspect, cuts.time_ranges)
        cuts = replace(cuts, lost_aspect=lost if len(lost) else None)
    part = select_events(selected.as_observation(), selected.slices_by_du, cuts)
    telescopes = dataset.telescopes
    if time_ranges is not None:
        telescopes = at_rolls_of(part, telescopes)
    return _checked(replace(dataset, selected=part, telescopes=telescopes), dataset.grid)


def dataset_in_percentiles(dataset: Dataset, ends: Array) -> Dataset:
    """The events whose track weight ranks between two fractions; see `TrackWeights.percentiles`."""
    selected, tracks = dataset.selected, dataset.track_weights
    assert tracks is not None
    ranks = tracks.percentiles(selected)
    keep = (ranks >= ends[0]) & (ranks < ends[1])
    masks = [keep[selected.rows_of(index)] for index in range(len(dataset.telescopes))]
    part = select_events(selected.as_observation(), selected.slices_by_du, selected.cuts, masks)
    efficiency = dataset.photon_efficiency * keep.mean()
    tracks = tracks.after_cut(take_survey(part, dataset.grid, tracks.is_compared))
    narrowed = replace(dataset, selected=part, photon_efficiency=efficiency, track_weights=tracks)
    return narrowed.with_grid(dataset.grid)
