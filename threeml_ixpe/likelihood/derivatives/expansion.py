"""ln L to second order around the parameters' current values.

An event's rate is linear in the tables. So the tables are differentiated, by differences that touch
no event, and one pass over the events then gives the gradient and the information. Only parameters
that move an image need differences of the events' rates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from threeml_ixpe.likelihood.components.background import PSEUDO_COUNT, BackgroundComponent
from threeml_ixpe.likelihood.derivatives import kernels
from threeml_ixpe.likelihood.derivatives.stencil import Stencil
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sum_kernels import (
    GRADIENT,
    LEAKAGE,
    LEVEL,
    LINE,
    NONE,
    PHOTON,
    ROW,
    SOURCE,
    TRACKS,
    WINGS,
)
from threeml_ixpe.likelihood.terms import Component
from threeml_ixpe.resources import run_split
from threeml_ixpe.typing import Array

_MOST_PARTS, _EVENTS_PER_PART = 8, 30_000
# A term's number, a table for it, and factors in place of its own.
_Summand = tuple[int, Array, Array | None]


@dataclass(frozen=True, eq=False)
class _Change:
    """How the sum's inputs differ from those at the centre.

    `variables` has a row for each level, the dilution, the centring, each scale and each departure.
    `tables` and `factors` hold only the components that changed. `rates` is there if a nominal
    image did. `expected` is as `Terms.expected_by_image` gives it.
    """

    variables: Array
    expected: Array
    log_constraint: float
    tables: dict[Component, Array] = field(default_factory=dict)
    factors: dict[Component, Array] = field(default_factory=dict)
    rates: Array | None = None


class Expansion:
    """The derivatives of one likelihood by the stencil's parameters, in their internal values.

    Parameters
    ----------
    scaled : sequence of Component
        Those for `in_scales`.

    Attributes
    ----------
    gradient : ndarray
    information : ndarray
        The sum over events of the products of their gradients, with the priors that ln L
        holds. Unlike the Hessian, it is never indefinite.
    """

    def __init__(
        self, likelihood: Likelihood, stencil: Stencil, scaled: Sequence[Component] = ()
    ) -> None:
        self._likelihood, self._stencil, self._scaled = likelihood, stencil, scaled
        likelihood.update()
        terms = self._terms = likelihood.terms
        self._states = [component.state for component in terms.components]
        self._tables, self._factors = terms.tables.copy(), terms.factors.copy()
        self._centring_slopes, self._n_levels = terms.slopes_with_centring(), len(terms.levels)
        self._dilution, self._centring, self._scales = range(self._n_levels, self._n_levels + 3)
        self._departures = self._scales + len(scaled)
        self._unscaled = np.ones((len(scaled), len(terms.centring)))
        self._variables, self._expected = self._bin_variables(), terms.expected_by_image()
        self._expected_by_term = terms.expected.copy()
        self._log_constraint, self._images = likelihood.log_constraint, likelihood.image_state()
        self._curves = {
            component: self._table_and_curve(component)
            for component in terms.components
            if component.n_curves
        }
        self._rates: Array | None = None
        # What each parameter acts on, and the summands of its column.
        self._parts: dict[int, set[Any]] = {}
        self._summands: dict[int, list[_Summand]] = {}
        self._ready: dict[int, Array] = {}
        self._varied: set[int] = set()
        self._by_variable = np.zeros((*self._variables.shape, len(stencil)))
        self._by_count = np.zeros((len(stencil), *self._expected.shape))
        self.gradient, self.information = np.zeros(len(stencil)), np.zeros((len(stencil),) * 2)
        self._constraints = np.zeros(len(stencil))
        self._of_levels = dict(self._plain_backgrounds())
        for background, indices in self._of_levels.items():
            self._differentiate_level(background, indices)
        for index in sorted(set(range(len(stencil))).difference(*self._of_levels.values())):
            self._differentiate(index, *stencil.at_both(index, self._change))
        if self._parts or self._of_levels or scaled:
            self._sum_over_events()
        self.information += np.diag(self._constraints)

    def _bin_variables(self) -> Array:
        terms, dilution = self._terms, self._likelihood.dilution
        by_bin = dilution[self._likelihood.dataset.energy_groups], terms.centring
        return np.concatenate([terms.levels, by_bin, self._unscaled, terms.departures])

    def _table_and_curve(self, component: Component) -> tuple[Array, Array]:
        """The two factors of a component's expected counts, each of shape (terms, bins, 3)."""
        tables = np.array([term.table[:, :3] * term.level[:, None] for term in component.terms])
        return tables * component.images.acceptance, self._terms.mean_factors[component.span].copy()

    def _lines(self, component: Component) -> slice:
        first = self._terms.layout[component.span.start, LINE]
        return slice(first, first + component.n_curves * len(component.terms))

    def _change(self) -> _Change:
        likelihood, terms = self._likelihood, self._terms
        likelihood.update()
        common = (
            self._bin_variables() - self._variables,
            terms.expected_by_image() - self._expected,
            likelihood.log_constraint - self._log_constraint,
        )
        if likelihood.image_state() != self._images:
            return _Change(*common, rates=likelihood.total_rates())
        change = _Change(*common)
        for component, state in zip(terms.components, self._states, strict=True):
            if component.state != state:
                tables = terms.tables_at(component.span, self._variables[self._centring])
                change.tables[component] = tables - self._tables[component.span]
                if component.n_curves:
                    lines = self._lines(component)
                    change.factors[component] = terms.factors[lines] - self._factors[lines]
        return change

    def _plain_backgrounds(self) -> Iterator[tuple[BackgroundComponent, list[int]]]:
        """Those of which only the level varies, each with the indices of its parameters."""
        ids = list(map(id, self._stencil.parameters))
        for background in self._likelihood.backgrounds:
            own = set(map(id, background.parameters.values())).intersection(ids)
            if own and own <= self._likelihood.level_parameter_ids:
                yield background, sorted(map(ids.index, own))

    def _differentiate_level(self, background: BackgroundComponent, indices: list[int]) -> None:
        """Most of a fit's parameters are of this kind, which needs no update of the terms."""
        likelihood, stencil, levels = self._likelihood, self._stencil, self._terms.levels.copy()
        row, n_bins = self._terms.layout[background.span.start, LEVEL], levels.shape[1]

        def read() -> Array:
            levels[row], constraint = background.level_now()
            return np.concatenate([levels[row], likelihood.dilution_at(levels), [constraint]])

        centre, expected = read(), self._expected_by_term[background.span.start]
        changes = (
            np.array([stencil.at_both(index, read) for index in indices]).T - centre[:, None, None]
        )
        slopes = stencil.slope(indices, changes[:, 0], changes[:, 1])
        dilution = slopes[n_bins:-1][likelihood.dataset.energy_groups]
        self._by_variable[row][:, indices] = slopes[:n_bins]
        self._by_variable[self._dilution][:, indices] = dilution
        self._by_count[indices, 2 - background.images.is_flat] = expected * slopes[:n_bins].T
        self.gradient[indices] = slopes[-1] - expected @ slopes[:n_bins]
        precisions = np.maximum(-stencil.curvature(indices, *changes[-1]), 0.0)
        # A rate's prior informs as its pseudo-count of events would.
        is_rate = [id(stencil.parameters[index]) in background.rate_ids for index in indices]
        self._constraints[indices] = precisions + np.where(
            is_rate, slopes[-1] ** 2 / PSEUDO_COUNT, 0
        )

    def _level_curvature(self, background: BackgroundComponent, stencil: Stencil) -> Array:
        """The dilution adds none: times the level it is the sources' light, which is linear."""
        scores = self._by_bin[self._terms.layout[background.span.start, LEVEL]]
        scores = scores - self._expected_by_term[background.span.start]
        level, constraint = background.level_now()

        def change() -> float:
            moved = background.level_now()
            return float(scores @ (moved[0] - level)) + moved[1] - constraint

        return stencil.hessian(change, {index: {0} for index in self._of_levels[background]})

    def _differentiate(self, index: int, first: _Change, second: _Change) -> None:
        stencil, constraints = self._stencil, (first.log_constraint, second.log_constraint)
        self.gradient[index] = stencil.slope(index, *constraints)
        self._by_count[index] = stencil.slope(index, first.expected, second.expected)
        self.gradient[index] -= self._by_count[index].sum()
        self._constraints[index] = max(-stencil.curvature(index, *constraints), 0.0)
        if first.rates is not None and second.rates is not None:
            if self._rates is None:
                self._likelihood.update()
                self._rates = self._likelihood.total_rates()
            changes = first.rates - self._rates, second.rates - self._rates
            self._ready[index] = stencil.slope(index, *changes).astype(np.float32)
            self._parts[index] = {"images"}
            return
        slopes = stencil.slope(index, first.variables, second.variables)
        self._by_variable[..., index] = slopes
        summands: list[_Summand] = []
        for component, change in first.tables.items():
            if change.any():
                tables = stencil.slope(index, change, second.tables[component])
                summands += [
                    (n, table, None) for n, table in enumerate(tables, component.span.start)
                ]
        for component, change in first.factors.items():
            if change.any():
                factors = stencil.slope(index, change, second.factors[component])
                by_term = enumerate(np.split(factors, len(component.terms)), component.span.start)
                summands += [(number, self._tables[number], own) for number, own in by_term]
        if summands:
            self._summands[index] = summands
            self._varied.update(number for number, _, _ in summands)
        parts: set[Any] = {*first.tables, *(self._likelihood.sky if slopes[0].any() else ())}
        if slopes[self._departures :].any():
            # `_departure_terms` has its cross terms with the rest.
            parts = {"departures"}
        if parts or self._constraints[index]:
            self._parts[index] = parts

    def _variables_in_use(self) -> list[int]:
        """Those that get a column in the pass over the events."""
        is_used = np.any(self._by_variable, axis=(1, 2))
        is_used[: self._centring], is_used[self._centring] = True, len(self._centring_slopes) > 0
        is_used[self._scales : self._departures] = True
        return np.flatnonzero(is_used).tolist()

    def _kernel_summands(self, used: list[int]) -> tuple[Array, ...]:
        layout, n_rows, n_variables = self._terms.layout, len(self._terms.at_events), len(used)
        places: list[list[int]] = []
        tables, factors = [], [self._factors]

        def add(column: int, number: int, table: Array, own_factors: Array | None = None) -> None:
            places.append([*layout[number], column])
            places[-1][ROW] = kernels.image_row(layout[number, ROW], n_rows)
            tables.append(table)
            if own_factors is not None:
                places[-1][LINE] = sum(map(len, factors))
                factors.append(own_factors)

        for number, table in enumerate(self._tables):
            add(layout[number, LEVEL], number, table)
            places[-1][LEVEL] = NONE
        for number in np.flatnonzero(layout[:, TRACKS] == PHOTON).tolist():
            add(self._dilution, number, self._tables[number])
            places[-1][TRACKS] = kernels.DILUTED
        for number, table in enumerate(self._centring_slopes):
            add(self._centring, number, table)
        for variable, component in enumerate(self._scaled, self._scales):
            for number in range(component.span.start, component.span.stop):
                add(used.index(variable), number, self._tables[number])
        is_source, is_flat = layout[:, TRACKS] == SOURCE, layout[:, ROW] == NONE
        for departure, has_it in {WINGS: is_source, LEAKAGE: is_source, GRADIENT: is_flat}.items():
            variable = self._departures + departure
            for number in np.flatnonzero(has_it & (variable in used)).tolist():
                add(used.index(variable), number, self._tables[number])
                places[-1][ROW] = kernels.image_row(layout[number, ROW], n_rows, departure)
        for column, own in enumerate(self._summands.values(), n_variables + len(self._ready)):
            for summand in own:
                add(column, *summand)
        arrays = np.array(places), np.array(tables), np.concatenate(factors)
        by_bin = self._variables[: self._n_levels], self._variables[self._departures :]
        return *arrays, *by_bin, np.array(sorted(self._varied), np.int64)

    def _sum_over_events(self) -> None:
        likelihood, dataset = self._likelihood, self._likelihood.dataset
        used = self._variables_in_use()
        own, summands = [*self._ready, *self._summands], self._kernel_summands(used)
        n_variables = len(used)
        likelihood.update()
        n_bins, n_events = self._expected.shape[1], len(dataset.selected.events)
        n_columns = -(-(n_variables + len(own)) // kernels.TILE) * kernels.TILE
        # The parts do not depend on the number of threads, and so neither does the result.
        n_parts = int(np.clip(n_events // _EVENTS_PER_PART, 1, _MOST_PARTS))
        part_bins = np.searchsorted(
            dataset.selected.bin_starts, np.arange(n_parts) * (n_events / n_parts)
        )
        block_starts, block_bins = dataset.blocks
        bin_blocks = np.searchsorted(block_bins, np.arange(n_bins + 1))
        ready = np.array(list(self._ready.values()), np.float32).reshape(len(self._ready), n_events)
        self._ready.clear()
        sums, bin_products, products, self._by_table, by_factor = out = (
            np.zeros((n_bins, n_columns)),
            np.zeros((n_bins, n_variables, n_columns)),
            np.zeros((n_parts, n_columns, n_columns)),
            np.zeros_like(self._tables),
            np.zeros((n_parts, *self._factors.shape)),
        )
        run_split(
            kernels.derivative_sums,
            n_parts,
            (np.r_[part_bins, n_bins], bin_blocks, block_starts),
            (*likelihood.columns, ready),
            summands,
            (*likelihood.tracks, likelihood.ratio_shapes_at(kernels.DILUTION_STEP)),
            1 / (np.maximum(self._expected.sum(axis=0), 1e-100) * dataset.baseline_density),
            out,
        )
        self._by_factor, self._by_bin = by_factor.sum(axis=0), np.zeros_like(self._variables)
        self._by_bin[used] = sums[:, :n_variables].T

        columns = slice(n_variables, n_variables + len(own))
        slopes = np.ascontiguousarray(self._by_variable[used].swapaxes(0, 1))
        flat = slopes.reshape(n_bins * n_variables, len(self._stencil)).T
        self.gradient += flat @ sums[:, :n_variables].ravel()
        self.gradient[own] += sums[:, columns].sum(axis=0)
        among_variables, with_own = (
            _mirrored(bin_products[..., :n_variables]),
            bin_products[..., columns],
        )
        with_parameters = among_variables @ slopes
        with_parameters[..., own] += with_own
        self.information += flat @ with_parameters.reshape(flat.T.shape)
        self.information[own] += (flat @ with_own.reshape(flat.shape[1], len(own))).T
        self.information[np.ix_(own, own)] += _mirrored(products.sum(axis=0))[columns, columns]
        scales = [used.index(variable) for variable in range(self._scales, self._departures)]
        self._with_scales = among_variables[:, scales][..., scales], with_parameters[:, scales]

    def in_scales(self) -> tuple[Array, Array, Array]:
        """The derivatives by a factor on each of `scaled` in each bin.

        They are the gradient of the sum over events, shape (bins, scaled); the information within
        each bin (bins, scaled, scaled); and that with the parameters (bins, scaled, parameters).
        """
        return self._by_bin[self._scales : self._departures].T, *self._with_scales

    def _linear_change(self) -> float:
        """The change of ln L if each event's ln(rate) were linear in its rate."""
        change, layout = self._change(), self._terms.layout
        total = change.log_constraint - float(change.expected.sum())
        if change.rates is not None:
            assert self._rates is not None
            rates = np.where(self._rates > 0, self._rates, np.inf)
            return total + float(np.sum((change.rates - self._rates) / rates))
        by_bin = np.einsum("vb,vb->b", self._by_bin, change.variables)
        # The dilution acts on the background's photons, and each level on its tables.
        levels, dilution = layout[layout[:, TRACKS] == PHOTON, LEVEL], self._dilution
        rise = change.variables[levels].sum(axis=0) / (self._variables[levels].sum(axis=0) + 1e-300)
        by_bin += rise * self._by_bin[dilution] * change.variables[dilution]
        for component, tables in change.tables.items():
            by_table = np.einsum("tbs,tbs->b", self._by_table[component.span], tables)
            by_bin += component.terms[0].level * by_table
        for component, factors in change.factors.items():
            now, before = self._table_and_curve(component), self._curves[component]
            scale = now[0][..., 0].sum() / (before[0][..., 0].sum() or 1.0)
            total += scale * float(np.vdot(self._by_factor[self._lines(component)], factors))
            # For the table's change of shape times the curve's, the events' sum is as expected.
            total += float(np.vdot(now[0] - scale * before[0], now[1] - before[1]))
        return total + float(by_bin.sum())

    def hessian(self, stencil: Stencil) -> Array:
        """The second derivatives of -ln L: the information, and the rates' own curvature.

        The cross terms of a component's spectral shape with its image or its light curve are taken
        at their means. They scatter about those by one part in the root of the number of events.
        """
        curvature = stencil.hessian(self._linear_change, self._parts)
        for background in self._of_levels:
            curvature += self._level_curvature(background, stencil)
        return self.information - np.diag(self._constraints) - curvature - self._departure_terms()

    def _departure_terms(self) -> Array:
        """The cross terms of the departures with all else, whose slopes scale with the counts."""
        has_departure = np.any(self._by_variable[self._departures :], axis=(0, 1))
        cross = np.zeros_like(self.information)
        relative = self._by_count / np.maximum(self._expected, 1e-300)
        relative[has_departure] = 0.0
        for index in np.flatnonzero(has_departure):
            events = (self._by_bin * self._by_variable[..., index])[self._departures :]
            scores = [events[WINGS] + events[LEAKAGE], events[GRADIENT]] - self._by_count[index, :2]
            cross[index] = np.tensordot(relative[:, :2], scores, 2)
        return cross + cross.T


def _mirrored(upper: Array) -> Array:
    """Symmetric matrices from their upper triangles."""
    return np.where(np.tri(upper.shape[-1], dtype=bool), np.swapaxes(upper, -1, -2), upper)
