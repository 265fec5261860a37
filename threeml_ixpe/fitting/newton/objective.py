"""ln L of a whole analysis, with its derivatives, as a function of the free parameters."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Protocol

import numpy as np
from astromodels import ModelAssertionViolation, Parameter

from threeml_ixpe.fitting.components import feature_role
from threeml_ixpe.fitting.other_spectra import OtherSpectrum, other_spectrum
from threeml_ixpe.likelihood.derivatives.expansion import Expansion
from threeml_ixpe.likelihood.derivatives.stencil import Stencil, internal_limits, make_stencil
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.model.view import OwnParameter, none_replaced
from threeml_ixpe.plugin.access import has_derivatives, likelihood_of, tethers_in
from threeml_ixpe.plugin.own_parameters import Tether
from threeml_ixpe.private_api import internal_value, set_internal_value, to_internal
from threeml_ixpe.typing import Array

# Uneven, since rounding errors are periodic and could pass for smooth at even spacing.
_SHARES, _DEGREE = np.linspace(0, 1, 11) ** 1.2, 4
# So many points show that ln L is smooth. To measure noise takes them all.
_FEWEST_POINTS = 7
# The most that double precision leaves in ln L: a constant, and a share of its value.
_ROUNDING, _RELATIVE_ROUNDING = 3e-8, 1e-14
# The share by which noise may change a variance.
_ACCURACY = 1e-3
# Along a degeneracy, an error counts as about 1,000 times that with all other parameters held.
_RIDGE = 1e-6
# The noise grows with the residuals, so it is measured anew once ln L has risen by this much.
_SAME_NOISE = 2.0

# Differences are taken over this share of a parameter's error with all others held.
_STEP_IN_SIGMA = 0.1
_FIRST_STEP, _LARGEST_STEP = 1e-4, 1e-2
# A slope suffers less from noise than a curvature does, and more from a long step.
_SLOPE_SHARE = 0.3


# The numerical noise in ln L, and the steps that differences need in order to rise above it.
#
# A function that works in single precision, or iterates, makes ln L rough. Noise of size e changes
# a curvature by about e / step^2, and so a variance by the share e (error / step)^2. The error here
# is that with all parameters free, so strong correlations make even slight noise count.


class Noise(NamedTuple):
    """What is known of the noise that one parameter puts into ln L; by default, nothing."""

    #: Its rms. If it is too slight to lengthen the step, an upper limit.
    size: float = np.inf
    #: The parameter's error with all others held, when the noise was measured.
    sigma: float = np.inf
    least_step: float = 0.0
    #: ln L where it was measured.
    log_like: float = -np.inf


def noise_along(log_like: Callable[[Array], float], start: Array, move: Array) -> float:
    """The scatter of ln L about a polynomial, over a short move; 0 if it is mere rounding."""
    values: list[float] = []
    for count in (_FEWEST_POINTS, len(_SHARES)):
        values += [log_like(start + share * move) for share in _SHARES[len(values) : count]]
        if not np.isfinite(values).all():
            return 0.0
        fit = np.polyfit(_SHARES[:count], np.subtract(values, values[0]), _DEGREE, full=True)
        noise = float(np.sqrt(fit[1][0] / (count - _DEGREE - 1)))
        if noise < _ROUNDING + _RELATIVE_ROUNDING * abs(values[0]):
            return 0.0
    return noise


def steps_above(noise: Array, information: Array) -> Array:
    """The least step in each parameter for second differences, given its noise."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    strengths, axes = np.linalg.eigh(information / np.outer(scale, scale))
    errors = np.sqrt(axes**2 @ (1 / np.maximum(strengths, _RIDGE))) / scale
    share = np.sqrt(noise / _ACCURACY)
    # ln L may not be quadratic beyond the error, so only the parameter's own curvature gets more.
    return np.clip(errors, share / scale, share * errors)


class Derivatives(Protocol):
    """The gradient of ln L, a matrix like -ln L's Hessian that is never indefinite, and that."""

    gradient: Array
    information: Array

    def hessian(self, stencil: Stencil) -> Array: ...


class Part(Protocol):
    """One of the terms that add up to ln L."""

    def log_like(self) -> float: ...

    def expand(self, stencil: Stencil) -> Derivatives: ...


@dataclass(frozen=True, eq=False)
class EventPart:
    """An IXPE plugin's likelihood."""

    likelihood: Likelihood
    name: str = "IXPE"

    def log_like(self) -> float:
        return self.likelihood.log_like()

    def expand(self, stencil: Stencil) -> Derivatives:
        used = [i for i, p in enumerate(stencil.parameters) if id(p) in self.parameter_ids]
        return _InSome(lambda own: Expansion(self.likelihood, own), stencil, used)

    @cached_property
    def parameter_ids(self) -> set[int]:
        """Of all sources, since in a bin one source's parameter may lead another's."""
        nodes = [*sky_sources(self.likelihood.model), *self.likelihood.nuisance.values()]
        return set(map(id, Dependencies(nodes).parameters))


class _InSome:
    """The derivatives of a part that depends on some parameters alone, as a plugin does."""

    def __init__(
        self, expand: Callable[[Stencil], Derivatives], stencil: Stencil, used: list[int]
    ) -> None:
        self._own, self._used, self._size = expand(stencil.only(used)), used, len(stencil)
        self.gradient, self.information = (
            np.zeros(self._size),
            self._among_all(self._own.information),
        )
        self.gradient[used] = self._own.gradient

    def _among_all(self, matrix: Array) -> Array:
        whole = np.zeros((self._size, self._size))
        whole[np.ix_(self._used, self._used)] = matrix
        return whole

    def hessian(self, stencil: Stencil) -> Array:
        return self._among_all(self._own.hessian(stencil.only(self._used)))


@dataclass(frozen=True, eq=False)
class OtherPart:
    """Any other plugin, or any function of the parameters."""

    log_like: Callable[[], float]

    def expand(self, stencil: Stencil) -> Derivatives:
        return _Differences(self.log_like, stencil)


class _Differences:
    def __init__(self, log_like: Callable[[], float], stencil: Stencil) -> None:
        self._log_like, self._centre = log_like, log_like()
        changes = [stencil.at_both(index, self._change) for index in range(len(stencil))]
        self.gradient = np.array([stencil.slope(i, *pair) for i, pair in enumerate(changes)])
        self._parts = {index: {0} for index, pair in enumerate(changes) if any(pair)}
        self.information = matrix = self.hessian(stencil)
        if np.isfinite(matrix).all():
            scale = np.sqrt(np.abs(np.diag(matrix)))
            scales = np.outer(scale, scale)
            strengths, axes = np.linalg.eigh(matrix / np.where(scales > 0, scales, np.inf))
            self.information = (axes * np.abs(strengths)) @ axes.T * scales

    def _change(self) -> float:
        return self._log_like() - self._centre

    def hessian(self, stencil: Stencil) -> Array:
        return -stencil.hessian(self._change, self._parts)


@dataclass(frozen=True, eq=False)
class SpectrumPart:
    """Another instrument's count spectrum, whose information needs only first differences."""

    spectrum: OtherSpectrum

    def log_like(self) -> float:
        return -np.inf if self.spectrum.is_negative() else float(self.spectrum.plugin.inner_fit())

    def expand(self, stencil: Stencil) -> Derivatives:
        photons = self.spectrum.photons()
        # The plugin may have a tag, one source of several, or another rule of integration.
        if np.isclose(self.spectrum.log_like_of(photons), self.log_like(), 1e-11, 1e-7):
            return _PhotonSlopes(self.spectrum, photons, stencil)
        return _Differences(self.log_like, stencil)


class _PhotonSlopes:
    """By the chain rule, so that a long step in a noisy function stays where ln L is linear."""

    def __init__(self, spectrum: OtherSpectrum, photons: Array, stencil: Stencil) -> None:
        self._spectrum, self._photons = spectrum, photons
        self._centre, self._slopes = (
            spectrum.log_like_of(photons),
            np.zeros((len(stencil), len(photons))),
        )
        self._used = [
            i for i, p in enumerate(stencil.parameters) if id(p) in spectrum.parameter_ids
        ]
        for index in self._used:
            self._slopes[index] = stencil.slope(index, *stencil.at_both(index, self._moved))
        counts = self._slopes @ spectrum.response.T
        self._variance = spectrum.variance(spectrum.response @ photons)
        self.information = counts / self._variance @ counts.T
        self._sigmas = np.maximum(np.diag(self.information), 1e-200) ** -0.5
        self.gradient = np.zeros(len(stencil))
        for index in self._used:
            step = self._sigmas[index]
            self.gradient[index] = self._linear_rise(step * self._slopes[index]) / step

    def _moved(self) -> Array:
        return self._spectrum.photons() - self._photons

    def _rise(self, more: Array) -> float:
        return self._spectrum.log_like_of(self._photons + more) - self._centre

    def _linear_rise(self, more: Array) -> float:
        """To first order in the photons, from a move of at most a tenth of an error."""
        sigmas = np.sqrt(np.sum((self._spectrum.response @ more) ** 2 / self._variance))
        share = _STEP_IN_SIGMA / max(float(sigmas), _STEP_IN_SIGMA)
        return (self._rise(share * more) - self._rise(-share * more)) / (2 * share)

    def hessian(self, stencil: Stencil) -> Array:
        steps = _STEP_IN_SIGMA * self._sigmas
        moves, falls = steps[:, None] * self._slopes, np.zeros((len(stencil),) * 2)
        for pair in combinations_with_replacement(self._used, 2):
            more = moves[list(set(pair))].sum(axis=0)
            falls[pair] = falls[pair[::-1]] = -self._rise(more) - self._rise(-more)
        alone = np.diag(falls)
        is_cross = np.outer(*[np.isin(range(len(stencil)), self._used)] * 2)
        linear = np.where(is_cross, (falls - alone - alone[:, None]) / 2, 0)
        np.fill_diagonal(linear, alone)
        # What the model's own curvature adds, through the residuals.
        curved = stencil.hessian(
            lambda: self._linear_rise(self._moved()),
            {index: {0} for index in self._used},
        )
        return linear / np.outer(steps, steps) - curved


@dataclass(frozen=True, eq=False)
class TetherPart:
    """The `share` of a tether that some plugins add to ln L."""

    tether: Tether
    share: float

    def log_like(self) -> float:
        return -0.5 * self.share * float(self.tether.residual()[0]) ** 2

    def expand(self, stencil: Stencil) -> Derivatives:
        used = set(map(id, Dependencies([self.tether.shared, *self.tether.owns]).parameters))
        (residual,), slopes = self.tether.residual(), np.zeros(len(stencil))
        for index, parameter in enumerate(stencil.parameters):
            if id(parameter) in used:
                ends = np.ravel(stencil.at_both(index, self.tether.residual))
                slopes[index] = stencil.slope(index, *(ends - residual))
        return _Quadratic(-self.share * residual * slopes, self.share * np.outer(slopes, slopes))


@dataclass
class _Quadratic:
    gradient: Array
    information: Array

    def hessian(self, stencil: Stencil) -> Array:
        return self.information


def parts_of(plugins: Iterable[Any]) -> list[Part]:
    """The terms of the sum of their `inner_fit`, of fast kinds where they can be."""
    plugins, tethers = list(plugins), dict[int, list[Tether]]()
    for plugin in filter(has_derivatives, plugins):
        for tether in tethers_in(plugin):
            tethers.setdefault(id(tether.shared), []).append(tether)
    tethered = (TetherPart(same[0], len(same) / len(same[0].owns)) for same in tethers.values())
    return [*map(part_of, plugins), *tethered]


def part_of(plugin: Any) -> Part:
    """One plugin's likelihood."""
    if has_derivatives(plugin):
        return EventPart(likelihood_of(plugin), plugin.name)
    spectrum = other_spectrum(plugin)
    return OtherPart(plugin.inner_fit) if spectrum is None else SpectrumPart(spectrum)


@dataclass(frozen=True, eq=False)
class LocalShape:
    """The sum of all parts' derivatives at one point. Read `hessian` before moving from it."""

    gradient: Array
    information: Array
    #: The numerical scatter of ln L around this point; 0 for a smooth model.
    noise: float
    _parts: Sequence[Derivatives]
    _stencil: Stencil

    @cached_property
    def hessian(self) -> Array:
        """Of -ln L; the information if the model is forbidden close by."""
        try:
            with np.errstate(all="ignore"):
                hessian = np.sum([part.hessian(self._stencil) for part in self._parts], axis=0)
        except ModelAssertionViolation:
            return self.information
        return hessian if np.isfinite(hessian).all() else self.information


@dataclass(frozen=True, eq=False)
class Objective:
    """Values are the minimizer's own, which for some parameters are logarithms."""

    parameters: Sequence[Parameter]
    parts: Sequence[Part]
    on_step: Callable[[], object] | None = None
    # A factor on the steps of the differences.
    step_share: float = 1.0
    # If not, the information stands in for it.
    has_hessian: bool = True
    # Each parameter's last error with all others held, by id.
    _sigmas: dict[int, float] = field(default_factory=dict)
    _noises: dict[int, Noise] = field(default_factory=dict)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper ones; infinite where there is none."""
        bounds = internal_limits(self.parameters)
        roles = {id(own): shared for shared, own in self.own_pairs}
        for index, parameter in enumerate(self.parameters if self.likelihoods else ()):
            if feature_role(roles.get(id(parameter), parameter)) == "width":
                least = to_internal(parameter, self.least_width)
                if least < bounds[1, index]:
                    bounds[0, index] = max(bounds[0, index], least)
        return bounds

    @cached_property
    def least_width(self) -> float:
        """Half the finest response's bin. A narrower line would slip between its energies."""
        grids = [own.dataset.telescopes[0].response.energy_edges_kev for own in self.likelihoods]
        grids += [spectrum.true_edges_kev for spectrum in self.spectra]
        return min(float(np.median(np.diff(grid))) for grid in grids) / 2 * model_energy_per_kev()

    @property
    def spectra(self) -> list[OtherSpectrum]:
        """Those of the other instruments."""
        return [part.spectrum for part in self.parts if isinstance(part, SpectrumPart)]

    @property
    def likelihoods(self) -> list[Likelihood]:
        """Those of the IXPE plugins."""
        return [part.likelihood for part in self.parts if isinstance(part, EventPart)]

    @property
    def tethers(self) -> list[Tether]:
        """Of the model's parameters that all IXPE plugins have replaced by their own."""
        return [part.tether for part in self.parts if isinstance(part, TetherPart)]

    @property
    def own_pairs(self) -> list[OwnParameter]:
        """The plugins' own parameters, each with the model's that it replaces."""
        return [pair for likelihood in self.likelihoods for pair in likelihood.view.pairs]

    def is_shared(self, *nodes: Any) -> bool:
        """Whether some nodes of the model are the same for all plugins."""
        return none_replaced(self.own_pairs, nodes)

    def measured_in(self, *nodes: Any) -> list[Parameter]:
        """Like `among`, with the plugins' own parameters, and without those that only they hold."""
        used = set(map(id, Dependencies(nodes).parameters))
        owns = [own for shared, own in self.own_pairs if id(shared) in used]
        is_alone = len(self.likelihoods) + len(self.tethers) == len(self.parts)
        idle = [tether.shared for tether in self.tethers if is_alone]
        return self.without(idle).among(*nodes, *owns)

    def only(self, parameters: Iterable[Parameter]) -> "Objective":
        """With all other parameters held where they are."""
        kept = set(map(id, parameters))
        return replace(self, parameters=[p for p in self.parameters if id(p) in kept])

    def among(self, *nodes: Any) -> list[Parameter]:
        """Its parameters on which some nodes of the model depend."""
        return list(self.only(Dependencies(nodes).parameters).parameters)

    def without(self, parameters: Iterable[Parameter]) -> "Objective":
        """With these parameters held where they are."""
        held = set(map(id, parameters))
        return self.only(p for p in self.parameters if id(p) not in held)

    def as_linear(self) -> "Objective":
        """For rates that are smooth, and so nearly linear that they need no Hessian."""
        noises = dict.fromkeys(map(id, self.parameters), Noise(0.0, 0.0))
        return replace(self, has_hessian=False, _noises=noises)

    def values(self) -> Array:
        """The current ones."""
        return np.array([internal_value(parameter) for parameter in self.parameters], float)

    def move_to(self, values: Array) -> None:
        """Set the parameters."""
        for parameter, value in zip(self.parameters, values.tolist(), strict=True):
            set_internal_value(parameter, value)

    def log_like(self, values: Array | None = None) -> float:
        """At the current values, or after moving to these; -inf where the model is forbidden."""
        if values is not None:
            self.move_to(values)
        try:
            with np.errstate(all="ignore"):
                total = float(sum(part.log_like() for part in self.parts))
        except ModelAssertionViolation:
            return -np.inf
        return total if np.isfinite(total) else -np.inf

    def stencil(self, noise_share: float = _SLOPE_SHARE) -> Stencil:
        """Steps for differences around the current values.

        They are at least `noise_share` of what the noise in ln L demands of second differences.
        """
        size, span = np.abs(self.values()), np.minimum(np.diff(self.bounds, axis=0)[0], 1.0)
        sigmas = np.array(
            [self._sigmas.get(id(parameter), np.nan) for parameter in self.parameters]
        )
        largest = _LARGEST_STEP * np.maximum(size, span)
        steps = np.minimum(_STEP_IN_SIGMA * sigmas, largest)
        steps = np.where(np.isnan(steps), _FIRST_STEP * np.clip(size, 0.01 * span, span), steps)
        needed = [noise_share * noise.least_step for noise in self._known_noises()]
        steps = np.maximum(self.step_share * steps, np.clip(needed, 1e-11 * size, largest))
        return make_stencil(self.parameters, steps, self.bounds)

    def _known_noises(self) -> list[Noise]:
        return [self._noises.get(id(parameter), Noise()) for parameter in self.parameters]

    def _measure_noise(self, information: Array, sigmas: Array) -> Array:
        """Each parameter's noise here. It is measured only where it could lengthen the step."""
        noise, earlier_sigmas, _, heights = np.reshape(self._known_noises(), (-1, 4)).T
        # A component that was too faint to show its noise may have grown.
        noise[sigmas < earlier_sigmas / 10] = np.inf
        if not noise.any():
            return noise
        plain, height = replace(self, step_share=1.0).stencil(0.0), self.log_like()
        steps = plain.offsets[:, 0]
        is_stale = np.isinf(noise) | (height - heights > _SAME_NOISE)

        def suspects() -> Array:
            return is_stale & (steps_above(noise, information) > np.abs(steps))

        # One move of all the suspects together is enough to clear a smooth model.
        if (is_suspect := suspects()).any():
            noise[is_suspect] = noise_along(self.log_like, plain.centre, steps * is_suspect)
            for index in np.flatnonzero(suspects()):
                noise[index] = noise_along(self.log_like, plain.centre, np.diag(steps)[index])
            self.move_to(plain.centre)
        earlier_sigmas[is_suspect], heights[is_suspect] = sigmas[is_suspect], height
        noises = map(Noise, noise, earlier_sigmas, steps_above(noise, information), heights)
        self._noises.update(zip(map(id, self.parameters), noises, strict=True))
        return noise

    def tick(self) -> None:
        """Report a step to the progress bar."""
        if self.on_step is not None:
            self.on_step()

    def expand(self) -> LocalShape | None:
        """At the current values; None if the model is forbidden right beside them."""
        self.tick()
        for _ in range(3):
            stencil = self.stencil()
            try:
                with np.errstate(all="ignore"):
                    parts = [part.expand(stencil) for part in self.parts]
            except ModelAssertionViolation:
                return None
            gradient = np.sum([part.gradient for part in parts], axis=0)
            information = np.sum([part.information for part in parts], axis=0)
            if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
                return None
            sigmas = np.maximum(np.diag(information), 1e-300) ** -0.5
            self._sigmas.update(zip(map(id, self.parameters), sigmas, strict=True))
            noise = self._measure_noise(information, sigmas)
            # The first steps are a guess, and may have spanned many errors or been lost in noise.
            used, wanted = np.abs(stencil.offsets[:, 0]), np.abs(self.stencil().offsets[:, 0])
            is_too_long = used >= np.maximum(30 * sigmas, 2 * wanted)
            if not (is_too_long | ((noise > 0) & (used < wanted / 3))).any():
                break
        parts = parts if self.has_hessian else [_Quadratic(gradient, information)]
        return LocalShape(gradient, information, noise.max(initial=0.0), parts, self.stencil(1.0))
