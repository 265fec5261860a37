"""Starts for a spectrum that has several maxima, such as a sum of continua and lines.

All trials are quick fits to the source's counts in bands. Continua start from many shapes. Each
line, edge or continuum is then taken out in turn, and put back where the residuals call for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from astromodels import Model, Parameter
from astromodels.core.memoization import use_astromodels_memoization
from scipy import linalg, stats
from scipy.stats import qmc

from threeml_ixpe.fitting.components import feature_role, normalizations
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.fitting.search.bands import bands_of, own_components
from threeml_ixpe.fitting.search.quick_fit import (
    QuickFit,
    Solution,
    SpectrumTerms,
    ids_in,
    is_feature,
    is_multiplier,
)
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.expressions import Factor
from threeml_ixpe.model.functions.bend import SpectralBend
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

# For each axis of the continua, so many shapes are tried, and so many of those refined.
_TRIED, _REFINED = 32, 1.5
_PLACE_STEP, _WIDTHS, _SHAPES_OF_ONE = 0.02, (0.1, 0.5, 0.9), 32
_MOST_STARTS, _MOST_PASSES, _MOST_KEPT = 5, 4, 8
# A start is kept if its chi-square is within this of the best. Polarization can make up for some.
_CHI2_WINDOW = 2 * RIVAL_WINDOW + 4


class _Scan:
    """Collects the minima of a quick fit."""

    def __init__(self, fit: QuickFit, rng: np.random.Generator) -> None:
        self._fit, self._rng, self._scales = fit, rng, fit.scales
        self.found: list[Solution] = []
        factors = fit.terms.factors
        self._features = frozenset(f for f in factors if is_feature(f) and self._axes_of(f).any())
        emitting = [f for f in factors if not is_multiplier(f) and not is_feature(f)]
        self._summands = [f for f in emitting if self._axes_of(f).any() and len(emitting) > 1]
        self._movable = [f for f in factors if f in self._features] + self._summands
        # Each continuum can take another's place, so the minima multiply with their number.
        self._refined = _REFINED * max(len(emitting) - 1, 1) ** 2

    def _axes_of(self, factor: Factor) -> Array:
        return np.array([id(a.parameter) in ids_in([factor]) for a in self._fit.axes], bool)

    def is_same(self, first: Solution, second: Solution) -> bool:
        """Whether their lines are in the same places, and no ridge lies between them."""
        distances = np.abs(first.position - second.position) / self._scales
        if (distances < 0.1).all() or (distances[self._fit.is_place] > 3).any():
            return bool((distances < 0.1).all())
        middle = self._fit.at((first.position + second.position) / 2, first.off)
        return middle.chi2 < max(first.chi2, second.chi2) + 0.5

    def _distinct(self, solutions: Sequence[Solution], most: int) -> list[Solution]:
        kept: list[Solution] = []
        for solution in sorted(solutions, key=lambda own: own.chi2):
            if len(kept) < most and not any(
                abs(solution.chi2 - other.chi2) < 0.02 or self.is_same(solution, other)
                for other in kept
            ):
                kept.append(solution)
        return kept

    def keep(self, solutions: Sequence[Solution]) -> None:
        """Add some that have all factors."""
        self.found = self._distinct([*self.found, *solutions], _MOST_KEPT)

    def _spread(self, position: Array, axes: Array, count: int) -> Array:
        """Quasi-random positions that differ from this one along some axes."""
        shares = qmc.Sobol(axes.sum(), seed=self._rng).random_base2(int(np.ceil(np.log2(count))))
        trials, (low, high) = np.tile(position, (len(shares), 1)), self._fit.tried[:, axes]
        trials[:, axes] = low + (high - low) * shares
        return trials

    def _apart(self, ranked: Array, count: int, least: Array) -> list[Array]:
        kept: list[Array] = []
        for position in ranked:
            if all((np.abs(position - other) > least).any() for other in kept):
                kept.append(position)
            if len(kept) == count:
                break
        return kept

    def _continua(self, base: Solution, effort: float) -> list[Solution]:
        """Minima from many shapes of all but the lines and edges."""
        fit = self._fit
        axes = fit.moving(self._features) & (fit.tried[0] < fit.tried[1])
        if not axes.any():
            return [fit.refined(base)]
        trials = self._spread(base.position, axes, int(effort * _TRIED * axes.sum()))
        ranked = trials[np.argsort([fit.at(trial, base.off).chi2 for trial in trials])]
        starts = self._apart(
            ranked, int(np.ceil(effort * self._refined * axes.sum())), 1.5 * self._scales
        )
        begun = [fit.refined(replace(base, position=start), 8) for start in starts]
        return self._distinct(list(map(fit.refined, self._distinct(begun, 4))), 3)

    def _trials_of(self, factor: Factor, position: Array) -> Array:
        fit, axes = self._fit, self._axes_of(factor)
        if not is_feature(factor):
            return self._spread(position, axes, _SHAPES_OF_ONE * axes.sum())
        choices = []
        for axis, value, is_own in zip(fit.axes, position, axes, strict=True):
            role, (low, high) = feature_role(axis.parameter) if is_own else None, axis.tried
            shares = {
                "place": np.linspace(0, 1, int((high - low) / _PLACE_STEP) + 2),
                "width": np.array(_WIDTHS),
                "depth": np.array([0.3]),
            }
            choices.append(low + (high - low) * shares[role] if role else [value])
        return np.array(list(product(*choices)))

    def _put_back(self, base: Solution, factor: Factor) -> list[Solution]:
        """Minima with a factor that is off in `base`, from where it would gain the most."""
        fit, on = self._fit, base.off - {factor}
        residuals, norms = fit.solve(base.position, base.off)
        without = fit.columns(base.position, base.off)
        # What the other parameters can mimic gains nothing.
        free = np.r_[without[:-1][norms != 0], fit.slopes(base.position, base.off)]
        sizes = np.linalg.norm(free, axis=1)
        basis = linalg.orth((free[sizes > 0] / sizes[sizes > 0, None]).T, 1e-5)
        weights = np.r_[norms if is_multiplier(factor) else np.ones(len(norms)), 1.0]
        trials = self._trials_of(factor, base.position)
        changes = np.nan_to_num([weights @ (fit.columns(trial, on) - without) for trial in trials])
        changes /= np.abs(changes).max(axis=1, keepdims=True) + 1e-300
        changes -= changes @ basis @ basis.T
        gains = changes @ residuals / (np.linalg.norm(changes, axis=1) + 1e-9)
        gains = np.abs(gains) if fit.may_be_negative(factor) else gains
        least = np.where(fit.is_place, 3, np.inf if is_feature(factor) else 1.5) * self._scales
        starts = self._apart(trials[np.argsort(-gains)], 3, least)
        return self._distinct([fit.refined(Solution(0.0, start, on)) for start in starts], 3)

    def _completed(self, found: list[Solution]) -> list[Solution]:
        """With the lines and edges that are off in the best put back, the strongest first."""
        while found[0].off:
            missing = [factor for factor in self._movable if factor in found[0].off]
            options = [self._put_back(found[0], factor) for factor in missing]
            found = min(options, key=lambda own: own[0].chi2)
        return found

    def from_scratch(self, effort: float) -> None:
        """Continua alone at first, so that no line takes the place of one."""
        for bare in self._continua(Solution(0.0, self._fit.start, self._features), effort):
            # Each in turn goes first, since the one that best fits the strongest line may be wrong.
            firsts = [self._put_back(bare, own) for own in self._movable if own in bare.off]
            for found in firsts or [[bare]]:
                self.keep(self._completed(found))

    def _with_best_features(self) -> list[Solution]:
        """The other minima's continua, which may have lost only because their lines went astray."""
        best, *others = self.found
        of_continua = self._fit.moving(self._features)
        crossed = [np.where(of_continua, other.position, best.position) for other in others]
        starts = self._apart(np.array([best.position, *crossed]), _MOST_KEPT, self._scales)[1:]
        return [self._fit.refined(Solution(0.0, start)) for start in starts]

    def _move(self, solution: Solution, factor: Factor) -> None:
        without = self._fit.refined(replace(solution, off=frozenset([factor])), 15)
        self.keep(self._put_back(without, factor))

    def improve(self, effort: float) -> None:
        """Move one part of the best after another, until that gains nothing."""
        for _ in range(_MOST_PASSES):
            before = self.found[0].chi2
            for factor in self._movable:
                self._move(self.found[0], factor)
            if self._features and effort:
                self.keep(self._with_best_features())
                self.keep(self._continua(self.found[0], effort))
            if effort and self.found[0].chi2 > before - 0.5:
                # The best may be two moves from the top, and a runner-up only one.
                for pair in product(self.found[1 : len(self._summands)], self._summands):
                    self._move(*pair)
            if self.found[0].chi2 > before - 0.5:
                return

    @property
    def fits_badly(self) -> bool:
        """Whether the best leaves more than noise."""
        return bool(stats.chi2.sf(self.found[0].chi2, self._fit.n_bands) < 1e-3)


class SpectrumSearch:
    """Proposes values for one source's spectrum, and remembers the minima that it has found."""

    def __init__(self, objective: Objective, source: str, terms: SpectrumTerms) -> None:
        self._objective, self._source, self._terms = objective, source, terms
        self._rng = np.random.default_rng(0)
        # The shapes' and the constants' values by id, at each minimum.
        self._known: list[dict[int, float]] = []

    def starts(self, effort: float = 1.0) -> Iterator[None]:
        """Set the parameters to one start after another, the best first, but not to here."""
        objective = self._objective
        with (
            values_restored(objective.parameters),
            use_astromodels_memoization(False),
            np.errstate(all="ignore"),
        ):
            fit = QuickFit(self._terms, bands_of(objective, self._source), objective.tick)
            found = self._minima(fit, effort)
        for solution in found:
            with np.errstate(all="ignore"):
                fit.apply(solution)
            objective.move_to(np.clip(objective.values(), *objective.bounds))
            yield

    def _minima(self, fit: QuickFit, effort: float) -> list[Solution]:
        scan, here = _Scan(fit, self._rng), fit.at(fit.start)
        earlier = [
            np.array([a.position(known.get(id(a.parameter), a.parameter.value)) for a in fit.axes])
            for known in self._known
        ]
        scan.keep([fit.refined(fit.at(position)) for position in [fit.start, *earlier]])
        if not self._known or effort > 1:
            scan.from_scratch(effort)
            scan.improve(effort / 2)
            if scan.fits_badly:
                scan.from_scratch(2 * effort)
                scan.improve(effort)
        else:
            scan.improve(0)
        # A ridge is much cheaper to follow here than on the events.
        scan.keep([fit.refined(own, 150, 1e-5) for own in scan.found[:_MOST_STARTS]])
        self._known = []
        for solution in scan.found:
            fit.move_to(solution.position)
            self._known.append({id(axis.parameter): axis.parameter.value for axis in fit.axes})
        limit = 1.05 * scan.found[0].chi2 + _CHI2_WINDOW
        return [
            solution
            for solution in scan.found[:_MOST_STARTS]
            if solution.chi2 < limit
            and not (here.chi2 < solution.chi2 + 2 and scan.is_same(here, solution))
        ]


def _steady(
    parameters: Sequence[Parameter], norms: Sequence[Parameter], shapes: list
) -> list[Parameter]:
    """Without those of a light curve or a pulse, of which bands say nothing."""
    varying = [
        parameter
        for parameter in Dependencies(shapes).parameters
        if parameter.has_auxiliary_variable and Dependencies([parameter]).variables
    ]
    held = set(map(id, Dependencies(varying).parameters)) - set(map(id, norms))
    return [parameter for parameter in parameters if id(parameter) not in held]


def spectrum_searches(objective: Objective, model: Model) -> list[SpectrumSearch]:
    """One for each source whose spectrum could have several maxima.

    A parameter that several sources share is searched with the first of them.
    """
    searches, rest = [], objective
    for source in sky_sources(model):
        functions = [component.shape for component in source.components.values()]
        # A bin's bend has one maximum.
        parts = [own for shape in functions for own in getattr(shape, "functions", ())]
        bends = [own for own in parts if isinstance(own, SpectralBend)]
        free = rest.without(rest.among(*bends)).among(*functions)
        # These can be lost even if little else is free.
        is_hard = any(
            parameter.static_name in ("lg10Flux", "lg10Lum") or feature_role(parameter) == "place"
            for parameter in free
        )
        seen = [
            own
            for each in objective.likelihoods
            if len(each.dataset.selected.events)
            for own in own_components(each, source.name)
        ]
        # A shape that changes with time is evaluated in every cell, which is too slow to scan.
        can_scan = all(own.emission.separates for own in seen) and objective.is_shared(*functions)
        if (len(free) > 2 or is_hard) and seen and can_scan:
            with np.errstate(all="ignore"), use_astromodels_memoization(False):
                terms = SpectrumTerms(functions, _steady(free, normalizations(source), functions))
            if (
                terms.norms
                and terms.shapes
                and (len(terms.norms) + len(terms.shapes) > 2 or is_hard)
            ):
                searches.append(SpectrumSearch(objective, source.name, terms))
                rest = rest.without(free)
    return searches
