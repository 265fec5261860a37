"""The extended Poisson likelihood of one dataset under one model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from astromodels import Model, ModelAssertionViolation, Parameter

from threeml_ixpe.errors import IXPEError, IXPEWarning
from threeml_ixpe.instrument.calibration import Prior
from threeml_ixpe.likelihood.components.background import Background, BackgroundComponent
from threeml_ixpe.likelihood.components.image_terms import ShapeDecomposition
from threeml_ixpe.likelihood.components.sky import SourceComponent, SourceImages
from threeml_ixpe.likelihood.components.variability import share_key
from threeml_ixpe.likelihood.corrections import Corrections, Parameters, optics_keys
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.sum_kernels import (
    LINE,
    SOURCE,
    TRACKS,
    block_log_sums,
    count_term,
    measure_dilution,
    remove_source_light,
)
from threeml_ixpe.likelihood.terms import Component, Terms
from threeml_ixpe.likelihood.time_grid import Tag, check_resolution, make_timeline, resolve
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.sources import read_sources, sky_sources, variables_in_use
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.resources import run_split
from threeml_ixpe.typing import Array

# A thread pays for its waking from about this many blocks of one steady term.
_BLOCKS_PER_THREAD = 2000
_NO_RATES = np.zeros(0)


class Likelihood:
    """ln L = sum over events of ln(sum of rates) - sum of N_c, less `Dataset.log_like_offset`.

    Each evaluation compares parameter values with the last, and recomputes only what they touch.
    The result depends on the values alone: not on earlier calls, nor on the number of threads.

    Attributes
    ----------
    components : list of Component
        Those of `sky`, in the model's order, and then those of `backgrounds`.
    priors : mapping
        The Gaussian priors that ln L holds, by their nuisance parameters' keys.
    log_prior : float
        What they add to it, as of the last `update`.
    """

    def __init__(
        self,
        dataset: Dataset,
        model: Model,
        backgrounds: Sequence[Background],
        nuisance: Parameters,
        priors: Mapping[str, Prior],
        *,
        tag: Tag | None = None,
        degree_unit: str = "auto",
        bins: Mapping[str, int | None] | None = None,
        view: ModelView | None = None,
    ) -> None:
        self.view = view = view or ModelView()
        self.dataset, self.model, self.degree_unit = dataset, model, degree_unit
        selected, telescopes, self.priors = dataset.selected, dataset.telescopes, priors
        variables = {
            *variables_in_use(model, view),
            *(b.variable for b in backgrounds if b.variable),
        }
        self.timeline = make_timeline(
            variables, selected.slices_by_du, selected.cuts.phase_ranges, tag
        )
        self.sources = read_sources(
            model,
            selected.observation.plane,
            dataset.grid.field,
            telescopes[0].response.energy_edges_kev,
            self.timeline.varying,
            degree_unit,
            view,
        )
        self._emissions = [emission for source in self.sources for emission in source.emissions]
        self._area_in_band = dataset.exposed_area[0, 0] * dataset.redistribution[0].sum(axis=0)
        self._asked = bins or {}
        self.time_grid, self.bins = resolve(
            self.timeline, self._emissions, self._area_in_band, self._asked
        )
        _check_steady(nuisance, self.timeline.varying)
        self.corrections = corrections = Corrections(dataset, nuisance)
        self.nuisance, grid = corrections.nuisance, self.time_grid
        self.source_images = [
            SourceImages(
                ShapeDecomposition(source.shape, telescopes, grid),
                corrections,
                share_key(source.shape.name) if share_key(source.shape.name) in priors else None,
            )
            for source in self.sources
        ]
        self.sky = [
            SourceComponent(emission, images, corrections, grid)
            for source, images in zip(self.sources, self.source_images, strict=True)
            for emission in source.emissions
        ]
        self.backgrounds = [BackgroundComponent(kind, corrections, grid) for kind in backgrounds]
        self.components: list[Component] = [*self.sky, *self.backgrounds]
        self.terms = Terms(self.components, corrections, grid)
        geometry = [nuisance[key] for key in optics_keys(dataset.detector_numbers)]
        self._geometry = Dependencies(geometry).parameters
        self._geometry += [p for source in self.sources for p in source.shape.inputs.parameters]
        self._prepare_sum()
        self._follow_nuisance()
        self.update()

    def _prepare_sum(self) -> None:
        dataset, layout = self.dataset, self.terms.layout
        selected, measured = dataset.selected, dataset.background_weights
        events, varies = selected.events, layout[:, LINE] >= 0
        cells = self.time_grid.cells_of(events) if varies.any() else np.zeros(0, np.uint16)
        # With no particles their density is zero, so any column will do for the odds.
        odds = dataset.odds if len(dataset.odds) else events.q
        angles = *dataset.modulated_stokes, events.q, events.u
        self._columns = (*angles, odds, cells, dataset.radius_codes)
        self._counts = selected.counts.ravel().astype(float)
        self._scale, self._sums = np.ones(len(self._counts)), np.zeros(len(dataset.blocks[1]))
        # A varying term looks up its factors event by event, at about three times the cost.
        cost = max(np.sum(layout[:, TRACKS] == SOURCE) + 2 * varies.sum(), 1)
        self._least_blocks = int(max(_BLOCKS_PER_THREAD // cost, 1))
        self.density_ratios = np.ones((1, 1) if measured is None else measured.photon_ratio.shape)
        # These give every event a ratio of 1.
        self._ratio_shapes = np.tile([0.0, 0.0, 0.0, 1.0], (len(self.density_ratios), 1))
        self.dilution = np.zeros(len(self.density_ratios))
        self.tracks = (*dataset.track_columns, self._ratio_shapes)
        self._seen_in_outskirts = np.zeros(0)
        if measured is not None and measured.outskirts_rates is not None:
            rates = measured.outskirts_rates[:, selected.cuts.channels]
            self._seen_in_outskirts = (rates * dataset.live_times_s[:, None]).ravel()

    @property
    def columns(self) -> tuple[Array, ...]:
        """The arrays by event that the kernels take."""
        return *self._columns, self.terms.at_events, self.terms.slopes

    @property
    def log_constraint(self) -> float:
        """What all priors add to ln L, as of the last `update`."""
        return self.log_prior + sum([component.log_constraint for component in self.components])

    def prior_precisions(self, parameters: Sequence[Parameter]) -> Array:
        """What `priors` add to the information on each of these."""
        sigmas = {id(self.nuisance[key]): prior.sigma for key, prior in self.priors.items()}
        return np.array([sigmas.get(id(parameter), np.inf) for parameter in parameters]) ** -2.0

    def _follow_nuisance(self) -> None:
        values, factors = self.corrections.values, self.corrections.area_factors
        pulls = [(values[key] - prior.mean) / prior.sigma for key, prior in self.priors.items()]
        self.log_prior = -0.5 * sum([pull * pull for pull in pulls])
        self.terms.levels[0].reshape(len(factors), -1)[:] = factors[:, None]

    def update(self) -> None:
        """Bring the terms up to the parameters' current values."""
        if self.corrections.update():
            self._follow_nuisance()
        terms, dataset = self.terms, self.dataset
        terms.update(is_precise=any([parameter.free for parameter in self._geometry]))
        if (measured := dataset.background_weights) is not None:
            self.dilution = self.dilution_at(terms.levels)
            tables = dataset.ratio_codes, measured.source_density
            remove_source_light(*tables, self.dilution, self._ratio_shapes, self.density_ratios)

    def dilution_at(self, levels: Array) -> Array:
        """What `dilution` would be with these in place of the terms' levels."""
        terms, dilution = self.terms, np.zeros(len(self.density_ratios))
        if self.dataset.background_weights is not None:
            in_outskirts = terms.in_outskirts, levels, self._seen_in_outskirts
            measure_dilution(terms.layout, *in_outskirts, self.dataset.energy_groups, dilution)
        return dilution

    @cached_property
    def level_parameter_ids(self) -> set[int]:
        """Of the parameters that act on nothing but the level of one background with no links."""
        links = [own for own in self.nuisance.values() if own.has_auxiliary_variable]
        followed = Dependencies([*sky_sources(self.model), *links]).parameters
        plain = [
            own.parameters[key]
            for own in self.backgrounds
            if not any(parameter.has_auxiliary_variable for parameter in own.parameters.values())
            for key in own.background.level_keys
            if key not in self.priors
        ]
        return {id(own) for own in plain if not own.get_callbacks()} - set(map(id, followed))

    def ratio_shapes_at(self, more_dilution: float) -> Array:
        """What would turn an event's code into its density ratio, with more source light."""
        shapes, measured = self._ratio_shapes.copy(), self.dataset.background_weights
        if measured is not None:
            tables = self.dataset.ratio_codes, measured.source_density
            unused = np.empty_like(self.density_ratios)
            remove_source_light(*tables, self.dilution + more_dilution, shapes, unused)
        return shapes

    def refresh(self) -> list[str]:
        """Evaluate the model without the cache, and name the components that this changed.

        There are none, unless a function depends on something other than parameters.
        """

        def parts(component: Component) -> Array:
            arrays = [(term.table[:, :3], term.factors) for term in component.terms]
            return np.concatenate([array.ravel() for pair in arrays for array in pair])

        self.update()
        before = list(map(parts, self.sky))
        moved = [images for images in self.source_images if images.is_stale()]
        for images in moved:
            images.forget()
        for component in self.sky:
            component.state = None
            component.emission.forget()
        self.update()
        return [
            component.name
            for component, old in zip(self.sky, before, strict=True)
            if component.images in moved
            or not np.allclose(parts(component), old, 1e-9, 0, equal_nan=True)
        ]

    def log_like(self) -> float:
        """ln L at the current parameter values, with the nuisance parameters' priors."""
        self.update()
        terms, dataset = self.terms, self.dataset
        by_bin = self._counts, dataset.baseline_density, self._scale
        total = count_term(terms.layout, terms.expected, terms.levels, *by_bin)
        arguments = *self._arguments(terms.tables), self._scale, self._sums, _NO_RATES
        run_split(block_log_sums, len(self._sums), *arguments, least=self._least_blocks)
        total += float(np.add.reduce(self._sums)) + self.log_constraint
        if not math.isfinite(total):
            raise ModelAssertionViolation("The model gives NaN or infinite rates in IXPE's band.")
        return float(total)

    def _arguments(self, tables: Array) -> tuple[Any, ...]:
        own = self.terms
        terms = own.layout, tables, own.levels, own.factors, own.departures
        return self.dataset.blocks, self.columns, terms, self.tracks

    def expected_counts(self) -> dict[str, Array]:
        """N_c of each component, by (detector, channel)."""
        self.update()
        shape = self.dataset.selected.shape
        return {
            component.name: component.expected().reshape(shape) for component in self.components
        }

    def source_counts(self) -> float:
        """The counts that are expected of all sources together."""
        self.update()
        return float(sum(component.expected().sum() for component in self.sky))

    def event_rates(self) -> dict[str, Array]:
        """Each component's rate at each event, times 2 pi and without the relative exposure."""
        self.update()
        return {component.name: self.rates_of([component]) for component in self.components}

    def rates_of(self, components: Sequence[Component], stokes: str = "IQU") -> Array:
        """The part of the rates that is due to some components' I, Q or U, as last updated."""
        tables = np.zeros_like(self.terms.tables)
        for component in components:
            tables[component.span] = self.terms.tables[component.span]
        tables[..., [letter not in stokes for letter in "IQUQU"]] = 0.0
        rates = np.empty(len(self.dataset.selected.events))
        unscaled, sums = np.ones_like(self._scale), np.empty_like(self._sums)
        blocks, columns, terms, tracks = self._arguments(tables)
        block_log_sums(0, len(sums), blocks, columns, terms, tracks, unscaled, sums, rates)
        return rates

    def total_rates(self) -> Array:
        """The sum of `event_rates`, as of the last `update`."""
        return self.rates_of(self.components)

    def image_state(self) -> list[Any]:
        """The values that the images depended on at the last `update`."""
        return [self.corrections.optics, *(images.state for images in self.source_images)]

    def polarized_shares(self) -> Array:
        """The share of each event's rate that is due to the sources' Q and U."""
        self.update()
        return self.rates_of(self.sky, "QU") / np.maximum(self.total_rates(), 1e-300)

    def has_fitting_grids(self) -> bool:
        """Whether the grids in energy and time are those that the current values would get."""
        parts = [emission.parts for emission in self._emissions]
        try:
            with warnings.catch_warnings(action="ignore", category=IXPEWarning):
                bins = resolve(self.timeline, self._emissions, self._area_in_band, self._asked)[1]
            return bins == self.bins and parts == [emission.parts for emission in self._emissions]
        finally:
            for emission, own in zip(self._emissions, parts, strict=True):
                emission.subdivide(own)

    def check_resolution(self) -> None:
        """Warn if the model has outgrown the grids in energy or time, as it may in a fit."""
        for images in self.source_images:
            images.decomposition.check_epochs()
        check_resolution(
            self.timeline,
            self.time_grid,
            self.bins,
            self._emissions,
            self._area_in_band,
            self._asked,
        )


def _check_steady(nuisance: Parameters, varying: Sequence[str]) -> None:
    for parameter in nuisance.values():
        if Dependencies([parameter]).varies_with({"time", "phase", *varying}):
            raise IXPEError(
                f"{parameter.name} is linked to time or phase, which nuisance parameters cannot "
                "follow. Make a plugin for each part with time_ranges or phase_ranges."
            )
