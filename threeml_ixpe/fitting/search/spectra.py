"""Starts for a spectrum that has several maxima, such as a sum of components.

The source's counts are read off the current fit in a few bands. Many shapes are tried on those,
with the normalizations solved for, and the best are refined. That touches no event.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from astromodels import Model, Parameter
from astropy import units
from scipy.optimize import least_squares, nnls
from scipy.stats import qmc

from threeml_ixpe.fitting.components import bounds_of, normalizations
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.likelihood.components.sky import SourceComponent
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.private_api import set_internal_value, to_internal, values_restored
from threeml_ixpe.typing import Array

# A component that starts with fewer counts than this has too little slope to grow.
_LEAST_COUNTS = 10.0
_LEAST_SKY_SHARE = 0.05

_BANDS = 24
# Shapes tried and refined, for one normalization and for several.
_EFFORT = {False: (32, 2), True: (256, 10)}
_MOST_STARTS = 5
# A start is kept if its chi-square is within this of the best. Polarization can make up for some.
_CHI2_WINDOW = 25.0
# Shapes closer than this share of the ranges that are searched are the same start.
_SAME_SHAPE = 0.03
_LEAST_SHARE = 3e-3
# What is of order one in IXPE's band: keV, a positive quantity such as a column, and an index.
_ENERGY_RANGE_KEV, _POSITIVE_RANGE, _INDEX_RANGE = (0.15, 12.0), (0.03, 20.0), (-5.0, 5.0)


def set_value(parameter: Parameter, value: float) -> None:
    """Set it past its bounds, to which a climb brings it back."""
    set_internal_value(parameter, to_internal(parameter, value))


def _sky_and_background(objective: Objective) -> tuple[float, float]:
    sky = total = 0.0
    for likelihood in objective.likelihoods:
        sky += likelihood.source_counts()
        total += float(likelihood.terms.expected_in_bins().sum())
    return sky, total - sky


def _counts_per_unit(objective: Objective, norm: Parameter, sky: float) -> float:
    """The probe grows until its counts show beside those of the other components."""
    value = float(norm.value)
    with values_restored([norm]):
        for step in (value or 1e-30) * 1e8 ** np.arange(6):
            set_value(norm, value + step)
            if (more := _sky_and_background(objective)[0] - sky) > 1e-8 * abs(sky):
                return more / step
    return 0.0


def set_normalizations(
    objective: Objective, norms: Sequence[Parameter], backgrounds: Sequence[tuple[Parameter, float]]
) -> None:
    """Move to the best of a few starts that expect as many events as there are.

    `backgrounds` are the backgrounds' parameters, with the start values that the data gave them.
    """
    given, (sky, _) = objective.values(), _sky_and_background(objective)
    rates = [(norm, _counts_per_unit(objective, norm, sky)) for norm in norms]
    norms, per_unit = [n for n, rate in rates if rate > 0], np.array([r for _, r in rates if r > 0])
    counts = per_unit * [norm.value for norm in norms]
    if not (len(norms) and np.isfinite(counts).all()):
        return

    def with_counts(wanted: Array) -> Array:
        for norm, value in zip(norms, np.maximum(wanted, _LEAST_COUNTS) / per_unit, strict=True):
            set_value(norm, value)
        return np.clip(objective.values(), *objective.bounds)

    starts = [with_counts(counts)]
    free = set(map(id, objective.parameters))
    for parameter, value in backgrounds:
        if id(parameter) in free:
            set_value(parameter, value)
    n_events = sum(len(likelihood.dataset.selected.events) for likelihood in objective.likelihoods)
    held = max(sky - counts.sum(), 0) + _sky_and_background(objective)[1]
    total = max(n_events - held, _LEAST_SKY_SHARE * n_events)
    starts.append(with_counts(counts * total / max(counts.sum(), 1e-300)))
    if len(norms) > 1:
        starts.append(with_counts(np.full(len(norms), total / len(norms))))
    scores = [objective.log_like(start) for start in starts]
    # Another instrument may see a component that rightly gives IXPE no counts.
    if n_raised := int(np.sum(counts < _LEAST_COUNTS)):
        starts.append(given)
        scores.append(objective.log_like(given) - 3 * _LEAST_COUNTS * n_raised)
    objective.move_to(starts[int(np.argmax(scores))])


def _own_components(likelihood: Likelihood, source: str) -> list[SourceComponent]:
    return [c for c in likelihood.sky if c.name.split(".")[0] == source]


def _trial_values(parameter: Parameter, shares: Array) -> Array:
    """Internal values, spread over the range in which the parameter matters to IXPE."""
    is_energy = parameter.unit is not None and parameter.unit.is_equivalent(units.keV)
    is_log = is_energy or parameter.has_transformation()
    usual = np.array(_POSITIVE_RANGE if is_log else _INDEX_RANGE)
    if is_energy:
        usual = np.multiply(_ENERGY_RANGE_KEV, model_energy_per_kev())
    lower, upper = bounds_of(parameter)
    low, high = np.clip(usual, lower, upper)
    if not low < high:
        value = parameter.value
        low, high = np.clip(
            [value / 10, value * 10] if value > 0 else [value - 5, value + 5], lower, upper
        )
    values = low * (high / low) ** shares if is_log and low > 0 else low + (high - low) * shares
    return np.array([to_internal(parameter, value) for value in values])


class _BandCounts:
    """One source's counts in bands of each plugin, as the events and the current fit give them."""

    def __init__(self, objective: Objective, source: str) -> None:
        self._sides, scores, information = [], [], []
        for likelihood in objective.likelihoods:
            likelihood.update()
            components, selected = _own_components(likelihood, source), likelihood.dataset.selected
            log_energy = np.log(likelihood.dataset.energies_kev)
            bands = (log_energy - log_energy[0]) / (np.ptp(log_energy) + 1e-9) * _BANDS
            bands = np.tile(bands.astype(np.uint8), selected.shape[0])
            self._sides.append((likelihood, components, bands))
            rates = likelihood.total_rates()
            shares = likelihood.rates_of(components) / np.where(rates > 0, rates, np.inf)
            of_events = np.repeat(bands, selected.counts.ravel())
            scores.append(np.bincount(of_events, shares, _BANDS))
            information.append(np.bincount(of_events, shares**2, _BANDS))
        now, known = self.expected(), np.concatenate(information)
        known = np.where((known > 1e-200) & (now > 0), known, np.inf)
        self.counts = now * (1 + (np.concatenate(scores) - now) / known)
        self.weights = np.sqrt(np.where(np.isfinite(known), known, 0.0)) / np.maximum(now, 1e-300)

    def expected(self) -> Array:
        """For the current values."""
        counts = []
        for likelihood, components, bands in self._sides:
            likelihood.update()
            by_bin = sum((component.expected() for component in components), np.zeros(len(bands)))
            counts.append(np.bincount(bands, by_bin, _BANDS))
        return np.concatenate(counts)


@dataclass(frozen=True, eq=False)
class SpectrumSearch:
    """Proposes values for one source's spectrum. `parameters` are all of the source's own."""

    objective: Objective
    source: str
    parameters: Sequence[Parameter]
    norms: Sequence[Parameter]
    shapes: Objective
    #: As for `PolarizationSearch`, but the backgrounds can make up for more of a spectrum.
    window = RIVAL_WINDOW + 6

    def _solve(self, data: _BandCounts, has_rest: bool) -> tuple[Array, Array, Array]:
        """For the current shape: the residuals, and each normalization's best value and counts."""
        basis = []
        for own in self.norms:
            for norm in self.norms:
                set_value(norm, 1.0 if norm is own else 1e-100)
            basis.append(data.expected())
        set_value(self.norms[-1], 1e-100)
        # The part of the spectrum that no free normalization scales.
        rest = data.expected() if has_rest else 0.0
        target, matrix = (
            (data.counts - rest) * data.weights,
            (np.array(basis) - rest) * data.weights,
        )
        size = np.linalg.norm(matrix, axis=1)
        if not (np.isfinite(size).all() and np.isfinite(target).all()):
            return np.nan_to_num(data.counts * data.weights), np.ones(len(size)), np.ones(len(size))
        size = np.where(size > 1e-100, size, np.inf)
        best = nnls((matrix / size[:, None]).T, target)[0] / size
        return target - best @ matrix, best, np.sum(np.array(basis) - rest, axis=1)

    def starts(self) -> Iterator[None]:
        """Set the parameters to one start after another, the most promising first."""
        with values_restored([*self.norms, *self.shapes.parameters]), np.errstate(all="ignore"):
            found = self._scan()
        for shape, values in found:
            self.shapes.move_to(shape)
            for norm, value in zip(self.norms, values, strict=True):
                set_value(norm, value)
            yield

    def _scan(self) -> list[tuple[Array, Array]]:
        data, given = _BandCounts(self.objective, self.source), self.shapes.values()
        now = float(np.sum(((data.counts - data.expected()) * data.weights) ** 2))
        for norm in self.norms:
            set_value(norm, 1e-100)
        has_rest = data.expected().sum() > 1e-9 * abs(data.counts.sum())

        def residuals(shape: Array) -> Array:
            self.shapes.move_to(shape)
            return self._solve(data, has_rest)[0]

        n_trials, n_refined = _EFFORT[len(self.norms) > 1]
        shares = qmc.Sobol(len(given), seed=0).random(n_trials).T
        trials = np.transpose(list(map(_trial_values, self.shapes.parameters, shares)))
        widths = np.maximum(np.ptp(trials, axis=0), 1e-12)
        ranked = sorted(trials, key=lambda shape: np.sum(residuals(shape) ** 2))
        refined = []
        for shape in _apart(ranked, widths / 5)[:n_refined]:
            options = {"x_scale": widths, "diff_step": 1e-5, "ftol": 1e-4, "max_nfev": 25}
            fit = least_squares(residuals, shape, bounds=self.shapes.bounds, **options)
            refined.append((2 * fit.cost, fit.x))
        refined.sort(key=lambda pair: pair[0])
        # One component can only be in the wrong place if the counts say so.
        limit = 1.1 * refined[0][0] + _CHI2_WINDOW if len(self.norms) > 1 else now - 1
        found = []
        for shape in _apart([x for chi2, x in refined if chi2 < limit], widths * _SAME_SHAPE):
            self.shapes.move_to(shape)
            _, values, per_unit = self._solve(data, has_rest)
            least = _LEAST_SHARE * max(data.counts.sum(), 1e3) / np.maximum(per_unit, 1e-30)
            found.append((shape, np.maximum(values, least)))
        return found[:_MOST_STARTS]


def _apart(shapes: Sequence[Array], distances: Array) -> list[Array]:
    """Those that are not within `distances` of an earlier one that was kept."""
    kept: list[Array] = []
    for shape in shapes:
        if not kept or (np.abs(np.array(kept) - shape) > distances).any(axis=1).all():
            kept.append(shape)
    return kept


def free_normalizations(objective: Objective, model: Model) -> list[Parameter]:
    """Those of all sources that the objective varies."""
    found = [norm for source in sky_sources(model) for norm in normalizations(source)]
    return list(objective.only(found).parameters)


def spectrum_searches(objective: Objective, model: Model) -> list[SpectrumSearch]:
    """One for each source whose own spectral parameters could have several maxima."""
    spectra = {
        source.name: objective.among(*(component.shape for component in source.components.values()))
        for source in sky_sources(model)
    }
    all_norms, searches = free_normalizations(objective, model), []
    for name, parameters in spectra.items():
        shared = [item for other, own in spectra.items() if other != name for item in own]
        own = objective.only(parameters).without(shared)
        norms, shapes = own.only(all_norms).parameters, own.without(all_norms)
        components = [
            c for likelihood in objective.likelihoods for c in _own_components(likelihood, name)
        ]
        # A shape that changes with time is evaluated in every cell, which is too slow to scan.
        is_cheap = bool(components) and all(
            component.emission.separates for component in components
        )
        n_shapes = len(shapes.parameters)
        if is_cheap and norms and n_shapes and len(norms) + n_shapes > 2:
            searches.append(
                SpectrumSearch(objective, name, objective.among(model[name]), norms, shapes)
            )
    return searches
