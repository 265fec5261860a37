"""A new dataset drawn from a likelihood's current model, with the same cuts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS
from threeml_ixpe.data.selection import select_events
from threeml_ixpe.instrument.calibration import LEAKAGE_KEY
from threeml_ixpe.instrument.particles import particle_odds, particle_probability
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.corrections import NO_GAIN, Gain, ShiftableRmf
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sky_grid import on_grid
from threeml_ixpe.likelihood.sum_kernels import Tracks
from threeml_ixpe.likelihood.terms import Component
from threeml_ixpe.likelihood.track_weights.moments import padded, sample_weights
from threeml_ixpe.simulation.sampling import (
    Arrivals,
    CharacterSampler,
    Columns,
    SimulatedDetector,
    TrackSampler,
    assemble,
    draw_angles,
    draw_background,
)
from threeml_ixpe.simulation.sources import draw_sources
from threeml_ixpe.typing import Array


class _WeightPool:
    """The data's weights over the sources' mean, by energy group and by the chance of each kind."""

    def __init__(self, likelihood: Likelihood, column: str, mean: Array) -> None:
        dataset = likelihood.dataset
        sample, rows = sample_weights(dataset.selected, column)
        self._mean, self._groups = mean, sample.energy_groups()
        group = self._groups[sample.channel]
        order = np.argsort(group, kind="stable")
        self._relative = (sample.weights / sample.at_events(mean))[order]
        self._starts = np.searchsorted(group[order], np.arange(self._groups.max() + 2))
        has_weight = getattr(dataset.selected.events, column) > 0
        self._with_weight = [
            has_weight[own].mean() if own.stop > own.start else 1.0
            for own in map(dataset.selected.rows_of, range(len(mean)))
        ]
        chances = dict.fromkeys(("source", "photon", "particle"), np.ones(len(rows)))
        if (measured := dataset.background_weights) is not None:
            cell = measured.groups[sample.channel], dataset.weight_bins[rows]
            counts = np.zeros(measured.source_density.shape)
            np.add.at(counts, cell, 1)
            source = measured.source_density[cell] * counts.sum(axis=1)[cell[0]] / counts[cell]
            chances["source"] = source
            chances["photon"] = source * likelihood.density_ratios[cell]
            chances["particle"] = source * measured.particle_ratio[cell]
        self._cumulative = {
            kind: np.r_[0.0, np.cumsum(chance[order] + 1e-9)] for kind, chance in chances.items()
        }

    def draw(self, index: int, arrivals: Arrivals, rng: np.random.Generator) -> Array:
        """Weights for the detector at `index`; zero for as many events as lack one in the data."""
        if not len(self._relative):
            return self._mean[index, arrivals.channel]
        cumulative, group = self._cumulative[arrivals.kind], self._groups[arrivals.channel]
        low, high = cumulative[self._starts[group]], cumulative[self._starts[group + 1]]
        picked = np.searchsorted(cumulative[1:-1], rng.uniform(low, high), side="right")
        has_weight = rng.random(len(group)) < self._with_weight[index]
        return self._relative[picked] * self._mean[index, arrivals.channel] * has_weight


def track_samplers(likelihood: Likelihood, rng: np.random.Generator) -> list[TrackSampler]:
    """For each detector: each kind of event gets the weights that the data show for it."""
    dataset, tracks = likelihood.dataset, likelihood.dataset.track_weights
    pool = None if tracks is None else _WeightPool(likelihood, tracks.column, tracks.source.mean)
    return [_track_sampler(dataset, pool, index, rng) for index in range(len(dataset.telescopes))]


def _track_sampler(
    dataset: Dataset, pool: _WeightPool | None, index: int, rng: np.random.Generator
) -> TrackSampler:
    channels = dataset.selected.cuts.channels
    calibration = dataset.weight_modulation

    def draw(arrivals: Arrivals) -> tuple[Array, Columns]:
        channel, modulation, columns = arrivals.channel, arrivals.modulation, {}
        if pool is not None and calibration is not None:
            columns["w_mom"] = pool.draw(index, arrivals, rng)
            z = calibration.z_of(columns["w_mom"], index, channel)
            if arrivals.spectrum is None:
                mean_z, rise = dataset.background_z.reshape(2, *dataset.selected.shape)[:, index]
                level = 1 - rise * mean_z
            else:
                rise = calibration.responses[index].by_channel(arrivals.spectrum).modulation_excess
                level, rise = (1 + rise * calibration.shift[index])[channels], rise[channels]
            factor = padded(level, channels)[channel] + padded(rise, channels)[channel] * z
            modulation = modulation * factor
        elif pool is not None:
            columns["modulation"] = np.clip(pool.draw(index, arrivals, rng), 1e-4, 1 - 1e-4)
        elif dataset.selected.events.modulation is not None:
            columns["modulation"] = padded(dataset.channel_modulation[index], channels)[channel]
        stokes = arrivals.modulated_stokes(columns.get("modulation", modulation))
        return draw_angles(stokes, rng), columns

    return draw


def character_sampler(
    dataset: Dataset, index: int, rng: np.random.Generator
) -> CharacterSampler | None:
    """Resamples the DU's characters, weighted by each event's chance of being of that kind."""
    character, rows = dataset.selected.events.particle_character, dataset.selected.rows_of(index)
    if character is None:
        return None
    own = character[rows] if rows.stop > rows.start else np.full(1, np.nan, np.float32)
    odds = particle_odds(own)
    # The chance of being a particle is proportional to that of being a photon, times the odds.
    photon = np.maximum(1 - particle_probability(odds).astype(float), 1e-7 / odds)
    cumulative = {False: np.cumsum(photon), True: np.cumsum(photon * odds)}

    def draw(n: int, is_particle: bool) -> Array:
        weights = cumulative[is_particle]
        return own[np.searchsorted(weights, rng.random(n) * weights[-1])]

    return draw


def _with_gain(telescope: Telescope, gain: Gain) -> Telescope:
    if gain == NO_GAIN:
        return telescope
    shifted = ShiftableRmf(telescope.response.redistribution).at(gain).T
    return replace(telescope, response=replace(telescope.response, redistribution=shifted))


def _draw_terms(
    likelihood: Likelihood,
    component: Component,
    index: int,
    du: SimulatedDetector,
    rng: np.random.Generator,
) -> Iterator[Columns]:
    """A background's events on the DU at `index`. Sources are drawn from the model itself."""
    dataset, grid = likelihood.dataset, likelihood.dataset.grid
    channels, shape = dataset.selected.cuts.channels, dataset.selected.shape
    modulation, images = dataset.table_modulation(component.tracks)[index], component.images
    for number, term in enumerate(component.terms):
        i, q, u = term.table[:, :3].reshape(*shape, 3)[index].T
        rates, stokes = np.zeros(N_CHANNELS), np.zeros((2, N_CHANNELS))
        rates[channels] = i * term.level.reshape(shape)[index] / dataset.live_times_s[index]
        stokes[:, channels] = np.array([q, u]) / np.maximum(i * modulation, 1e-300)
        image = images.basis(number, index)[..., 0]
        image = image + images.scales[index, 0, 2] * images.extra(number, index)
        yield from draw_background(
            du.weighted(images.curves[number]),
            rates,
            stokes,
            (*grid.east[[0, -1]], *grid.north[[0, -1]]),
            rng,
            is_particle=component.tracks == Tracks.PARTICLE,
            image=image if np.ptp(image) else None,
            light_curve=(likelihood.time_grid, term.factors[0, :, 0])
            if component.n_curves
            else None,
        )


def draw_replica(likelihood: Likelihood, rng: np.random.Generator) -> Dataset:
    """Draw a dataset. Its track weights and particle characters are resampled from data."""
    likelihood.update()
    dataset, corrections = likelihood.dataset, likelihood.corrections
    selected, grid = dataset.selected, dataset.grid
    area_factors = corrections.area_factors * dataset.photon_efficiency
    samplers = track_samplers(likelihood, rng)
    dus = [
        SimulatedDetector(
            _with_gain(telescope, corrections.gains[index]),
            live_slices,
            live_slices.phases_at if live_slices.has_phases else None,
            samplers[index],
            character_sampler(dataset, index, rng),
            corrections.optics[index],
            area_factors[index],
            {LEAKAGE_KEY: telescope.leakage} | corrections.values,
        )
        for index, (telescope, live_slices) in enumerate(
            zip(dataset.telescopes, selected.slices_by_du, strict=True)
        )
    ]
    batches = draw_sources(
        likelihood.model,
        dus,
        grid.field,
        rng,
        tag=likelihood.timeline.tag,
        degree_unit=likelihood.degree_unit,
        physical_only=False,
        view=likelihood.view,
        light_curves={
            images.decomposition.shape.name: images.light_curve()
            for images in likelihood.source_images
        },
    )
    detectors = []
    for index, (du, found) in enumerate(zip(dus, batches, strict=True)):
        for background in likelihood.backgrounds:
            found += _draw_terms(likelihood, background, index, du, rng)
        original = selected.observation.detectors[index]
        origin = f"a simulation of {original.origin}"
        detectors.append(
            replace(original, origin=origin, path=None, events=assemble(du, found, rng))
        )
    observation = replace(selected.observation, detectors=tuple(detectors))
    masks = [on_grid(grid, detector.events.east, detector.events.north) for detector in detectors]
    drawn = select_events(
        observation, selected.slices_by_du, selected.cuts, masks, allow_empty=True
    )
    return replace(dataset, selected=drawn).with_grid(grid)
