"""Starts for a polarization that has several maxima, and its conventional form."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from astromodels import Model, Parameter, Uniform_prior
from astromodels.core.memoization import use_astromodels_memoization
from scipy.optimize import least_squares

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV
from threeml_ixpe.fitting.components import bounds_of, components_of
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.fitting.search.angle_models import PERIODS, TURN_STEP_DEG, ReadyAngle
from threeml_ixpe.fitting.search.banks import Bank, component_scores, positions_of
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.polarization import PolarizationReader, PolarizationTerm
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.typing import Array

# The most that an angle of the user's own form is taken to turn over the axis, in degrees.
_LARGEST_TURN_DEG = {"energy": 360.0, "time": 3600.0, "phase": 1800.0}
_GENERIC_CELLS, _DEGREE_SLOPES = 256, 6
_TYPICAL_ENERGY_KEV = 3.5
_WEAK_DEGREE, _LARGEST_START_DEGREE = 1e-3, 0.9


class PolarizationSearch:
    """Proposes values for one component's polarization, from a scan along one axis.

    Our own angle models are scanned in their parameters. For any other, the scan is of degrees and
    angles that change linearly, and the model's functions are then fitted to the best of those.
    """

    #: A maximum in `parameters` alone that is within this of the best may become a rival.
    window = RIVAL_WINDOW + 1

    def __init__(self, objective: Objective, name: str, reader: PolarizationReader) -> None:
        self.name, self._reader, self._objective = name, reader, objective
        self._free = [objective.only(objective.among(term.node)) for term in reader.terms]
        self.parameters = objective.among(*(term.node for term in reader.terms))
        #: The components that links give the same polarization, this one among them.
        self.sharing = [
            other
            for other, own in _readers(objective).items()
            if _ids(objective, own) == _ids(objective, reader)
        ]
        self._likelihoods = [
            own for own in objective.likelihoods if any(c.name in self.sharing for c in own.sky)
        ]
        self._ready = None
        if reader.is_linear:
            self._ready = ReadyAngle.of(reader.terms[1].function, self._free[1].parameters)
        timeline = self._likelihoods[0].timeline
        # The angle's variable comes first, since the side maxima lie along it.
        axes = [
            axis for term in reader.terms[::-1] for axis in timeline.axes if _follows(term, axis)
        ]
        self._axis = axes[0] if axes else "energy"
        samples = self._likelihoods[0].time_grid.samples
        self._others = {key: float(np.mean(values)) for key, values in samples.items()}
        self._units_per_degree = reader.units_per_degree if reader.is_linear else 1.0

    @property
    def has_ready_angle(self) -> bool:
        """Whether `bank` holds just the curves that the fit can reach."""
        return self._ready is not None

    @property
    def shape_names(self) -> list[str]:
        """Of the parameters in the settings of a ready angle's `bank`."""
        return [] if self._ready is None else [shape.name for shape in self._ready.shapes]

    @cached_property
    def _extent(self) -> Array:
        positions = (positions_of(likelihood, self._axis) for likelihood in self._likelihoods)
        ends = [(epochs.min(), epochs.max()) for epochs in positions]
        return np.array([np.min(ends), np.max(ends)], float)

    def _curve(self, index: int, positions: Array) -> Array:
        """The current values of the first or second term along the axis."""
        term = self._reader.terms[index]
        if term.depends_on_energy:
            energies = positions if self._axis == "energy" else np.array([_TYPICAL_ENERGY_KEV])
            with use_astromodels_memoization(False):
                values = term.function(energies * model_energy_per_kev())
        else:
            samples = {key: np.full(len(positions), value) for key, value in self._others.items()}
            values = term.along(samples | {self._axis: positions})
        scale = self._units_per_degree if index == 0 else 1.0
        return np.broadcast_to(np.asarray(values, float), positions.shape) / scale

    def _stokes(self, positions: Array) -> Array:
        first, second = self._curve(0, positions), self._curve(1, positions)
        return (
            first * np.exp(2j * np.radians(second))
            if self._reader.is_linear
            else first + 1j * second
        )

    def bank(self) -> Bank:
        """The curves to try, with the events' scores for the rest of the current model."""
        span = float(np.ptp(self._extent)) or 1.0
        width = CHANNEL_WIDTH_KEV if self._axis == "energy" else span / _GENERIC_CELLS
        width = width if self._ready is None else self._ready.cell_width(span)
        cells = component_scores(self._likelihoods, self.sharing, self._axis, width)
        positions, degree = cells.positions, self._reader.terms[0]
        if not len(positions):
            return Bank(cells, np.zeros((0, 0)), lambda rows: (rows, rows), True)
        own = self._curve(0, positions) if degree.follows else np.ones(len(positions))
        own = own / (own[np.abs(own).argmax()] or 1.0) if own.any() else own + 1
        if (ready := self._ready) is not None:
            angles = ready.angles(positions)
            is_free = any(parameter is ready.offset for parameter in ready.free)
            return Bank(cells, ready.settings(span), lambda rows: (own, angles(rows)), is_free)

        n_free = [len(objective.parameters) for objective in self._free]
        n_free = n_free if self._reader.is_linear else [max(n_free)] * 2
        reach = _LARGEST_TURN_DEG[self._axis] * (n_free[1] > 1)
        # NaN stands for the angles that the model has now.
        turns = (
            np.r_[np.nan, np.arange(-reach, reach + 1, TURN_STEP_DEG)] if n_free[1] else [np.nan]
        )
        slopes = np.pi * np.arange(_DEGREE_SLOPES if n_free[0] > 1 else 1) / _DEGREE_SLOPES
        offsets = positions - np.average(positions, weights=cells.information)
        spread = np.sqrt(np.average(offsets**2, weights=cells.information)) or 1.0
        now = self._curve(1, positions) if self._reader.is_linear else 0 * positions

        def curves(rows: Array) -> tuple[Array, Array]:
            turn, slope = rows.T[..., None]
            degrees = own * np.cos(slope) + np.sin(slope) * offsets / spread
            return degrees, np.where(np.isnan(turn), now, turn * offsets / span)

        return Bank(cells, np.array(list(product(turns, slopes))), curves, n_free[1] > 0)

    def starts(self) -> Iterator[None]:
        """Set the parameters to one start after another, the most promising first."""
        bank = self.bank()
        rows = bank.peaks(RIVAL_WINDOW) if len(bank.settings) else []
        weights = np.sqrt(bank.cells.information)
        for row, (degrees, angles) in zip(rows, list(map(bank.best_curves, rows)), strict=True):
            if self._ready is not None:
                self._objective.only(self._ready.shapes).move_to(bank.settings[row])
            degrees = np.clip(degrees, -_LARGEST_START_DEGREE, _LARGEST_START_DEGREE)
            self._imitate(bank.cells.positions, weights, degrees, angles)
            yield

    def _fit_term(self, index: int, positions: Array, weights: Array, target: Array) -> None:
        free = self._free[index]
        if index == 1 and self._ready is not None:
            free = free.only([self._ready.offset])

        def residuals(values: Array) -> Array:
            free.move_to(values)
            with np.errstate(all="ignore"):
                misses = self._curve(index, positions) - target
            return (
                np.nan_to_num(misses, nan=1e6).clip(-1e15, 1e15) * weights / np.linalg.norm(weights)
            )

        if free.parameters:
            start = np.clip(free.values(), *free.bounds)
            # From next to zero, scipy's first step would be as small as the start.
            start = np.clip(start + 0.1 * (np.abs(start) < 1e-3), *free.bounds)
            options = {"x_scale": "jac", "max_nfev": 60, "gtol": 1e-14, "xtol": 1e-12}
            free.move_to(least_squares(residuals, start, bounds=free.bounds, **options).x)

    def _imitate(self, positions: Array, weights: Array, degrees: Array, angles: Array) -> None:
        """Make the model follow a curve, with a positive degree if it can."""
        wanted = degrees * np.exp(2j * np.radians(angles))
        if self._reader.is_linear:
            if degrees @ weights**2 < 0:
                degrees, angles = -degrees, angles + 90
            angles = angles - 180 * np.floor(np.average(angles, weights=weights**2) / 180 + 0.5)
            # Bounds may allow only another form of the same curve.
            turns = (0, 180, -180, 90, -90)
            forms = [(-degrees if turn % 180 else degrees, angles + turn) for turn in turns]
        else:
            forms = [(wanted.real, wanted.imag)]
        own, tried = self._objective.only(self.parameters), []
        for form in forms:
            for index, target in enumerate(form):
                self._fit_term(index, positions, weights, target)
            miss = np.linalg.norm((self._stokes(positions) - wanted) * weights) / np.linalg.norm(
                weights
            )
            tried.append((float(np.nan_to_num(miss, nan=np.inf)), own.values()))
            if miss < 1e-7:
                break
        least = min(trial for trial, _ in tried)
        values = next(values for trial, values in tried if trial <= 1.01 * least + 1e-9)
        own.move_to(values)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Places along the axis, with weights that fall with energy as the events do."""
        positions = np.linspace(self._extent[0], self._extent[1], 64)
        return positions, 1 / positions if self._axis == "energy" else np.ones(len(positions))

    def weaken(self) -> None:
        """Make the component nearly unpolarized, so that no start spoils the spectrum's fit."""
        positions, weights = self._nodes
        for index in range(1 if self._reader.is_linear else 2):
            self._fit_term(index, positions, weights, np.full(len(positions), _WEAK_DEGREE))

    def make_conventional(self) -> None:
        """Move to the equal solution with a positive degree and the usual angles, if allowed."""
        if not self._reader.is_linear:
            return
        (positions, weights), own = self._nodes, self._objective.only(self.parameters)
        before, stokes = own.values(), self._stokes(positions)
        degrees, angles = self._curve(0, positions), self._curve(1, positions)
        if self._ready is None:
            is_usual = (
                degrees @ weights**2 >= 0 and -90 <= np.average(angles, weights=weights**2) < 90
            )
            if not is_usual:
                self._imitate(positions, weights, degrees, angles)
        else:
            is_negative = (
                degrees @ weights**2 < 0
                and len(self._free[1].only([self._ready.offset]).parameters) > 0
            )
            if is_negative:
                self._fit_term(0, positions, weights, -degrees)
            _set_within_bounds(self._ready.free, self._ready.conventional(90.0 * is_negative))
        if not np.allclose(self._stokes(positions), stokes, 0, 1e-7):
            own.move_to(before)

    def centre_ranges(self) -> None:
        """Move the default bounds and prior of each periodic parameter to lie around its value.

        Bounds two periods apart constrain nothing, nor does a prior that is uniform over one. But
        they would cut a profile or a chain in two.
        """
        for parameter in self._free[1].parameters if self._reader.is_linear else ():
            if parameter.name not in PERIODS and parameter is not self._reader.terms[1].only:
                continue
            period, value, prior = (
                PERIODS.get(parameter.name, 180.0),
                parameter.value,
                parameter.prior,
            )
            reach = float(np.ptp(bounds_of(parameter))) / 2
            if reach < 0.999 * period:
                continue
            if np.isfinite(reach):
                parameter.bounds = (value - reach, value + reach)
            if type(prior) is Uniform_prior and np.isclose(
                prior.upper_bound.value - prior.lower_bound.value, period
            ):
                parameter.prior = Uniform_prior(
                    lower_bound=value - period / 2, upper_bound=value + period / 2
                )


def _ids(objective: Objective, reader: PolarizationReader) -> set[int]:
    return set(map(id, objective.among(*(term.node for term in reader.terms))))


def _readers(objective: Objective) -> dict[str, PolarizationReader]:
    """By component, from the first plugin that sees it."""
    return {c.name: c.emission.polarization for own in objective.likelihoods[::-1] for c in own.sky}


def _follows(term: PolarizationTerm, axis: str) -> bool:
    if term.follows and term.function.variable.value == axis:
        return True
    return Dependencies([term.node]).varies_with([axis])


def _set_within_bounds(parameters: Sequence[Parameter], values: dict[str, float]) -> None:
    """Set each to its value, or to the nearest equivalent one that its bounds allow."""
    for parameter in parameters:
        low, high = bounds_of(parameter)
        shifts = PERIODS.get(parameter.name, 0.0) * np.array([0, 1, -1, 2, -2, 3, -3])
        for value in values[parameter.name] + shifts:
            if low <= value <= high:
                parameter.value = float(value)
                break


def polarization_searches(objective: Objective, model: Model) -> list[PolarizationSearch]:
    """One for each component whose free polarization is more than a constant q and u."""
    readers = _readers(objective)
    return [
        PolarizationSearch(objective, name, reader)
        for name, component in components_of(model).items()
        if (reader := readers.get(name)) and objective.is_shared(polarization_of(component))
        if reader.is_linear or reader.varies or reader.depends_on_energy
        if objective.among(polarization_of(component))
    ]
