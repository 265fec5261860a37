"""A chi-square fit of one source's spectrum to its bands, which touches no event.

The spectrum is multiplied out into terms. Each term's normalization is solved for, and only the
shapes are searched (variable projection; Golub & Pereyra 1973).
"""

from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass

import numpy as np
from astromodels import Parameter
from astromodels.functions.function import CompositeFunction, Function
from scipy.optimize import least_squares, nnls

from threeml_ixpe.fitting.components import bounds_of, feature_role, is_energy
from threeml_ixpe.fitting.search.bands import Bands, common_grid
from threeml_ixpe.fitting.search.normalizations import set_value
from threeml_ixpe.model.expressions import Expression, Factor
from threeml_ixpe.model.units import model_energy_per_kev, model_flux_in_cgs
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

# What is of order one in X-rays: a positive quantity such as a column, an index, a line's width in
# keV and its depth.
_POSITIVE, _INDEX, _WIDTH_KEV, _DEPTH = (0.03, 20.0), (-4.0, 4.0), (0.02, 0.6), (0.01, 0.5)
# Above the rounding of single precision.
_STEP = 3e-4
_OFF = 1e-100


def is_feature(factor: Factor) -> bool:
    """Whether it is a line or an edge."""
    roles = map(feature_role, factor.function.parameters.values())
    return not isinstance(factor.function, CompositeFunction) and "place" in roles


def is_multiplier(factor: Factor) -> bool:
    """Whether it is an absorber or the like, which leaves its terms standing when it is off."""
    return bool(factor.function.has_fixed_units())


def ids_in(factors: Iterable[Factor]) -> set[int]:
    """Of the parameters that they depend on."""
    return {id(parameter) for factor in factors for parameter in factor.dependencies.parameters}


@dataclass(frozen=True, eq=False)
class _Term:
    component: int
    coefficient: float
    factors: tuple[Factor, ...]


def set_amplitude(norm: Parameter, value: float) -> None:
    """XSPEC's cflux and its kin take the logarithm."""
    is_log = norm.static_name.startswith("lg10")
    set_value(norm, np.log10(max(value, _OFF)) if is_log else value)


class SpectrumTerms:
    """A source's spectrum as a sum of products, with its free parameters sorted into two kinds.

    Attributes
    ----------
    norms : list of Parameter
        Those to which some terms are proportional.
    owners : ndarray, shape (norms + 1, terms)
        Which terms each scales. The last row has those that none does.
    shapes : list of Parameter
        All others.
    """

    def __init__(self, functions: Sequence[Function], free: Sequence[Parameter]) -> None:
        known: dict[int, Factor] = {}
        self.terms = [
            _Term(index, *term)
            for index, function in enumerate(functions)
            for term in Expression(function, known).terms()
        ]
        self.factors = list(known.values())
        self.norms: list[Parameter] = []
        self.shapes: list[Parameter] = []
        self.use(np.geomspace(0.5, 50, 200))
        rows: list[Array] = []
        # A constant that scales a whole sum comes last, so that each term keeps its own.
        scaled = sorted(((self._scaled_by(p), p) for p in free), key=lambda pair: pair[0].sum())
        for row, parameter in scaled:
            if not row.any():
                self.shapes.append(parameter)
            elif not any((row & other).any() for other in rows):
                self.norms.append(parameter)
                rows.append(row)
        self.owners = np.array([*rows, ~np.any([*rows, np.zeros(len(self.terms))], axis=0)], float)

    def use(self, energies_kev: Array) -> None:
        """Evaluate at these from now on."""
        self._size = len(energies_kev)
        for factor in self.factors:
            factor.use(energies_kev * model_energy_per_kev())

    def _scaled_by(self, parameter: Parameter) -> Array:
        """The terms that it changes, if all are proportional to it; otherwise none."""
        if not (
            parameter.is_normalization
            or parameter.static_name in ("K", "F", "k", "a", "Flux")
            or parameter.static_name.startswith("lg10")
        ):
            return np.zeros(len(self.terms), bool)
        with values_restored([parameter]):
            set_amplitude(parameter, 1.0)
            one = self.fluxes()
            set_amplitude(parameter, 3.0)
            three = self.fluxes()
        is_used = np.array([id(parameter) in ids_in(term.factors) for term in self.terms])
        return is_used & np.allclose(three[is_used], 3 * one[is_used], 1e-5, 0, equal_nan=True)

    def fluxes(self, off: Set[Factor] = frozenset()) -> Array:
        """Of each term, in the model's units. A factor that is `off` is 1 or 0."""
        values = {
            factor: float(is_multiplier(factor)) if factor in off else factor.values()
            for factor in self.factors
        }
        fluxes = np.empty((len(self.terms), self._size))
        for row, term in zip(fluxes, self.terms, strict=True):
            row[:] = term.coefficient
            for factor in term.factors:
                row *= values[factor]
        return fluxes


@dataclass(frozen=True, eq=False)
class Axis:
    """A shape parameter, or its logarithm: the range that is tried, and that which is allowed."""

    parameter: Parameter
    is_log: bool
    tried: Array
    allowed: Array

    def position(self, value: float) -> float:
        """Where a value of the parameter lies."""
        return float(np.clip(np.log(max(value, 1e-300)) if self.is_log else value, *self.allowed))


def _axis(parameter: Parameter, band_kev: Array) -> Axis:
    (lower, upper), role, value = bounds_of(parameter), feature_role(parameter), parameter.value
    is_log, reach = True, 30.0
    if role == "place":
        usual, reach = band_kev * model_energy_per_kev(), 1.1
    elif role == "width":
        usual = np.multiply(_WIDTH_KEV, model_energy_per_kev())
        lower = max(lower, min(usual[0], upper / 2))
    elif role == "depth":
        usual = np.array(_DEPTH)
    elif is_energy(parameter):
        usual = band_kev * [0.1, 2] * model_energy_per_kev()
    elif parameter.static_name in ("K", "F", "norm") and value > 0:
        usual, reach = value * np.array([1e-4, 1e4]), 1e4
    elif parameter.has_transformation() or (lower >= 0 and upper >= 100):
        usual = np.array(_POSITIVE)
    else:
        is_log, usual = (
            False,
            np.array(
                [lower, upper] if upper - lower < 100 and lower >= 0 and upper > 10 else _INDEX
            ),
        )
    tried = np.clip(usual, lower, upper)
    if not tried[0] < tried[1]:
        is_log = value > 0 and lower >= 0
        tried = np.clip(
            [value / 10, value * 10] if is_log else [value - 5, value + 5], lower, upper
        )
    if not is_log:
        return Axis(parameter, False, tried, np.array([lower, upper]))
    wide = np.array([tried[0] / reach, tried[1] * reach])
    if role != "place" and value > 0:
        wide = np.array([min(wide[0], value), max(wide[1], value)])
    return Axis(parameter, True, np.log(tried), np.log(np.clip(wide, lower, upper)))


@dataclass(frozen=True, eq=False)
class Solution:
    """A place on the axes, and the factors that are left out there."""

    chi2: float
    position: Array
    off: frozenset[Factor] = frozenset()


class QuickFit:
    """Exact at the values that the parameters have when it is made. It leaves them moved.

    Attributes
    ----------
    axes : list of Axis
        The shapes, and then other instruments' constants.
    """

    def __init__(
        self, terms: SpectrumTerms, plugins: Sequence[Bands], on_step: Callable[[], object]
    ) -> None:
        self.terms, self._on_step = terms, on_step
        nodes, on_grid = common_grid(plugins)
        terms.use(nodes)
        blocks = [self._matched(*pair) for pair in zip(plugins, on_grid, strict=True)]
        kept = [(own, *block) for own, block in zip(plugins, blocks, strict=True) if block]
        plugins, responses, scales, counts = zip(*kept, strict=True)
        errors = np.concatenate([bands.errors for bands in plugins])
        self._response = np.concatenate(responses).T / errors
        self._scales = np.concatenate(scales, axis=1)
        self._target = np.concatenate(counts) / errors
        self.energies_kev = np.concatenate([bands.energies_kev for bands in plugins])
        band = np.array([max(self.energies_kev.min(), 0.1), 1.05 * self.energies_kev.max()])
        self.axes = [_axis(parameter, band) for parameter in terms.shapes]
        # Each constant's bands, and the value that the scales hold.
        self._constants: list[tuple[int, slice, float]] = []
        ends = np.cumsum([0, *(len(bands.counts) for bands in plugins)])
        for bands, start, stop in zip(plugins, ends, ends[1:], strict=False):
            if bands.constant is not None and (value := bands.constant.value) > 0:
                self._constants.append((len(self.axes), slice(start, stop), value))
                bounds = np.array(bounds_of(bands.constant))
                self.axes.append(Axis(bands.constant, False, np.array([value, value]), bounds))
        self.tried, self.allowed = (
            np.reshape([getattr(axis, name) for axis in self.axes], (-1, 2)).T
            for name in ("tried", "allowed")
        )
        self.start = np.array([axis.position(axis.parameter.value) for axis in self.axes])
        self.is_place = np.array([feature_role(a.parameter) == "place" for a in self.axes], bool)
        self.n_bands = len(errors)
        self._limits = np.reshape([self._limits_of(norm) for norm in terms.norms], (-1, 2)).T
        self._position = np.full(len(self.axes), np.nan)
        for norm in terms.norms:
            set_amplitude(norm, 1.0)

    def _limits_of(self, norm: Parameter) -> Array:
        """Only a line may be negative."""
        limits = np.array(bounds_of(norm))
        if norm.static_name.startswith("lg10"):
            return 10.0**limits
        is_line = id(norm) in ids_in(filter(is_feature, self.terms.factors))
        return limits if is_line else np.maximum(limits, 0)

    def may_be_negative(self, factor: Factor) -> bool:
        """Whether it is a line that can absorb as well as emit."""
        pairs = zip(self.terms.norms, self._limits[0], strict=True)
        return any(lower < 0 and id(norm) in ids_in([factor]) for norm, lower in pairs)

    def _matched(self, bands: Bands, response: Array) -> tuple[Array, Array, Array] | None:
        """The response, each term's factor on it, and the counts that the terms must explain."""
        terms, now = self.terms, bands.expected()
        response = response * model_flux_in_cgs()
        by_term = np.nan_to_num(terms.fluxes()) @ response.T
        scales, others = np.ones_like(by_term), np.zeros_like(now)
        numbers = np.array([term.component for term in terms.terms])
        for number, component in enumerate(bands.components):
            # The mean of a light curve or a pulse.
            if component.emission.varies and (total := by_term[numbers == number].sum()):
                scales[numbers == number] = component.expected().sum() / total
        if not bands.components:
            with values_restored(terms.norms):
                for norm in terms.norms:
                    set_amplitude(norm, _OFF)
                others = bands.expected() - terms.owners[-1] @ by_term
        own = np.sum(by_term * scales, axis=0)
        # A plugin may look at another source, or at Stokes Q.
        if not bands.components and not 0.05 < (now - others).sum() / own.sum() < 20:
            return None
        ratio = np.nan_to_num((now - others) / own, nan=1.0)
        typical = np.median(ratio)
        ratio = np.where(np.abs(ratio / typical - 1) < 0.3, ratio, typical)
        return response, scales * ratio, bands.counts - others

    def move_to(self, position: Array) -> None:
        """Set the shapes and the constants."""
        for index in np.flatnonzero(position != self._position):
            axis = self.axes[index]
            set_value(axis.parameter, np.exp(position[index]) if axis.is_log else position[index])
        self._position = position.copy()

    def columns(self, position: Array, off: Set[Factor]) -> Array:
        """Counts over their errors, for each row of the terms' `owners`."""
        self.move_to(position)
        columns = self.terms.owners @ (self.terms.fluxes(off) @ self._response * self._scales)
        for index, rows, value in self._constants:
            columns[:, rows] *= position[index] / value
        return columns

    def solve(self, position: Array, off: Set[Factor] = frozenset()) -> tuple[Array, Array]:
        """The residuals, and the best normalizations."""
        columns, (lower, upper) = self.columns(position, off), self._limits
        size = np.sqrt(np.einsum("nb,nb->n", columns, columns))
        if not np.isfinite(size).all():
            return self._target, np.zeros(len(lower))
        target, size = self._target - columns[-1], np.where(size > 1e-100, size, np.inf)[:-1]
        unit, is_signed = columns[:-1] / size[:, None], lower < 0
        found = nnls(np.concatenate([unit, -unit[is_signed]]).T, target, maxiter=200)[0]
        norms = found[: len(unit)]
        norms[is_signed] -= found[len(unit) :]
        norms = np.clip(norms / size, lower, upper)
        return target - norms @ columns[:-1], norms

    def at(self, position: Array, off: Set[Factor] = frozenset()) -> Solution:
        """With only the normalizations fitted."""
        residuals = self.solve(position, off)[0]
        return Solution(float(residuals @ residuals), position, frozenset(off))

    def moving(self, off: Set[Factor]) -> Array:
        """Which axes matter while some factors are left out."""
        ids = ids_in(own for own in self.terms.factors if own not in off)
        moves = np.array([id(axis.parameter) in ids for axis in self.axes], bool)
        moves[len(self.terms.shapes) :] = True
        return moves & (self.allowed[0] < self.allowed[1])

    def slopes(self, position: Array, off: Set[Factor]) -> Array:
        """Of the residuals along the axes that matter; shape (axes, bands)."""
        centre, moves = self.solve(position, off)[0], np.flatnonzero(self.moving(off))
        steps = np.where(position + _STEP > self.allowed[1], -_STEP, _STEP)
        moved = (self.solve(position + np.diag(steps)[index], off)[0] for index in moves)
        return (np.reshape(list(moved), (len(moves), len(centre))) - centre) / steps[moves, None]

    def refined(self, start: Solution, most_steps: int = 40, tolerance: float = 2e-4) -> Solution:
        """The nearest minimum. It stops at a step that gains less than this share of chi-square."""
        self._on_step()
        moves, off = self.moving(start.off), start.off
        if not moves.any():
            return self.at(start.position, off)

        def whole(values: Array) -> Array:
            position = start.position.copy()
            position[moves] = values
            return position

        fit = least_squares(
            lambda values: self.solve(whole(values), off)[0],
            np.clip(start.position, *self.allowed)[moves],
            lambda values: self.slopes(whole(values), off).T,
            self.allowed[:, moves],
            ftol=tolerance,
            xtol=1e-6,
            x_scale=self.scales[moves],
            max_nfev=most_steps,
        )
        return Solution(2 * fit.cost, whole(fit.x), off)

    @property
    def scales(self) -> Array:
        """A move along each axis that changes the spectrum much."""
        return np.where(self.is_place, 0.03, np.maximum(np.diff(self.tried, axis=0)[0] / 8, 0.03))

    def apply(self, solution: Solution) -> None:
        """Give the model these values. An idle term keeps a few counts, to grow from."""
        self._position[:] = np.nan
        for norm in self.terms.norms:
            set_amplitude(norm, 1.0)
        values = self.solve(solution.position)[1]
        size = np.linalg.norm(self.columns(solution.position, frozenset())[:-1], axis=1)
        least = np.minimum(0.3 / np.maximum(size, 1e-30), self._limits[1])
        for norm, value, floor in zip(self.terms.norms, values, least, strict=True):
            set_amplitude(norm, value if abs(value) > floor else floor)
