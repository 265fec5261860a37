"""A new dataset drawn from a likelihood's current model, with the same cuts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.corrections import NO_GAIN, Gain, ShiftableRmf
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.spatial.sky_grid import on_grid
from threeml_ixpe.likelihood.sum_kernels import Tracks
from threeml_ixpe.likelihood.terms import Component
from threeml_ixpe.observation.channels import N_CHANNELS
from threeml_ixpe.observation.selection import select_events
from threeml_ixpe.simulation.assembly import assemble
from threeml_ixpe.simulation.backgrounds import draw_background
from threeml_ixpe.simulation.resampling import character_sampler, track_samplers
from threeml_ixpe.simulation.sampling import Columns, SimulatedDetector
from threeml_ixpe.simulation.sources import draw_sources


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
    modulation = dataset.table_modulation(component.tracks)[index]
    for number, term in enumerate(component.terms):
        i, q, u = term.table[:, :3].reshape(*shape, 3)[index].T
        rates, stokes = np.zeros(N_CHANNELS), np.zeros((2, N_CHANNELS))
        rates[channels] = i * term.level.reshape(shape)[index] / dataset.live_times_s[index]
        stokes[:, channels] = np.array([q, u]) / np.maximum(i * modulation, 1e-300)
        yield from draw_background(
            du,
            rates,
            stokes,
            (*grid.east[[0, -1]], *grid.north[[0, -1]]),
            rng,
            is_particle=component.tracks == Tracks.PARTICLE,
            image=None
            if component.images.is_flat
            else component.images.basis(number, index)[..., 0],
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
