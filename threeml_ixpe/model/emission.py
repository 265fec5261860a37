"""One spectral component as Stokes I, Q and U in the response's true-energy bins."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astromodels import Constant, Parameter, SpectralComponent
from astromodels.core.memoization import use_astromodels_memoization
from astromodels.functions.function import CompositeFunction, Function
from scipy.ndimage import gaussian_filter1d

from threeml_ixpe.model.dependencies import (
    Dependencies,
    LinkedParameterCurve,
    VariableSamples,
    outside_inputs,
    sample_count,
)
from threeml_ixpe.model.expressions import Expression
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.units import model_energy_per_kev, model_flux_in_cgs
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.model.xspec.functions import XspecConvolution
from threeml_ixpe.private_api import operation_of, polarization_of
from threeml_ixpe.typing import Array

_SUBDIVISIONS = (1, 2, 4, 8, 16, 32, 64)
_FINEST_SUBDIVISION = 256
# Errors that cancel within this many bins do no harm: the detector blurs over more.
_BLUR_BINS = 4.0
# A term by itself is held to a looser tolerance: a line has only a part of the counts.
_TERM_SLACK = 5.0
_NORMALIZATION_NAMES = ("K", "F", "norm")


@dataclass(frozen=True, eq=False)
class StokesFlux:
    """Photons / (keV cm^2 s) in I, Q and U, averaged over each energy bin and time cell.

    A steady component has `spectrum` alone, of shape (3, energies). Most that vary are that
    spectrum times `factors`, of shape (cells, 3). The rest have a `spectrum` for each cell, of
    shape (cells, 3, energies).
    """

    spectrum: Array
    factors: Array | None = None

    def turned(self, factor: complex) -> "StokesFlux":
        """With Q + iU multiplied by this."""
        if factor == 1:
            return self
        matrix = np.array(
            [[1, 0, 0], [0, factor.real, -factor.imag], [0, factor.imag, factor.real]]
        )
        # If the polarization varies, the factors hold it, and the spectrum has I in all three rows.
        if self.factors is not None and (self.spectrum == self.spectrum[0]).all():
            return StokesFlux(self.spectrum, self.factors @ matrix.T)
        return StokesFlux(matrix @ self.spectrum, self.factors)

    def by_cell(self, weights: Array) -> Array:
        """Summed over energy with `weights`; shape (cells, 3), or (3,) if steady."""
        summed = self.spectrum @ weights
        return summed if self.factors is None else summed * self.factors


def is_overall_factor(parameter: Parameter, function: Function) -> bool:
    """Whether the function is, by its form, proportional to the parameter."""
    if not _holds(function, parameter):
        return False
    if isinstance(function, CompositeFunction):
        operation, left, right = operation_of(function)
        if operation not in ("*", "/") or (_holds(left, parameter) and _holds(right, parameter)):
            return False
        return is_overall_factor(parameter, left) or (
            operation == "*" and is_overall_factor(parameter, right)
        )
    if type(function) is Constant:
        return True
    if not (parameter.is_normalization or parameter.static_name in _NORMALIZATION_NAMES):
        return False
    # Flag and name are only a function author's word: TbAbs flags its column density.
    values = [other.value for other in function.parameters.values()]
    position = [other is parameter for other in function.parameters.values()].index(True)
    energies = np.array([1.5, 3.0, 6.0]) * model_energy_per_kev()
    one, three = (
        function.evaluate(energies, *values[:position], k, *values[position + 1 :])
        for k in (1.0, 3.0)
    )
    return bool(np.allclose(3 * np.asarray(one), three, rtol=1e-10, atol=0))


def _holds(function: Function, parameter: Parameter) -> bool:
    return any(own is parameter for own in getattr(function, "parameters", {}).values())


class Emission:
    """Evaluates one astromodels `SpectralComponent`.

    Parameters
    ----------
    name : str
        "source.component".
    energy_edges_kev : ndarray
        The response's true-energy bins.
    names : iterable of str
        The independent variables that vary during the observation.
    view : ModelView, optional
        With the observation's own values of some parameters.
    """

    def __init__(
        self,
        name: str,
        component: SpectralComponent,
        energy_edges_kev: Array,
        names: Iterable[str],
        degree_unit: str = "auto",
        view: ModelView | None = None,
    ) -> None:
        names = tuple(names)
        self.name, self._view = name, view or ModelView()
        self.dependencies = Dependencies([component])
        self.polarization = PolarizationReader(polarization_of(component), names, degree_unit)
        self.shape = component.shape
        self._expression = Expression(self.shape) if hasattr(self.shape, "functions") else None
        self._edges = energy_edges_kev * model_energy_per_kev()
        self._flux_unit = model_flux_in_cgs()
        self.subdivide(1)

        parameters = list(self.shape.parameters.values())
        varying = [p for p in parameters if Dependencies([p]).varies_with(names)]
        self._factors = [LinkedParameterCurve(parameter, names) for parameter in varying]
        varies_from_outside = Dependencies(outside_inputs(self.shape)).varies_with(names)
        self.varies = bool(varying) or varies_from_outside or self.polarization.varies
        self.separates = (
            not varies_from_outside
            and all(is_overall_factor(parameter, self.shape) for parameter in varying)
            and not (self.polarization.varies and self.polarization.depends_on_energy)
        )

    def state(self) -> list[Any]:
        """The values that the flux depends on; equal states give equal results."""
        return self.dependencies.state() + self._view.state()

    def subdivide(self, parts: int) -> None:
        """Average the model over this many points in each energy bin."""
        self._parts = parts
        steps = (np.arange(parts) + 0.5) / parts
        self.energies = (self._edges[:-1, None] + np.diff(self._edges)[:, None] * steps).ravel()
        self.forget()

    def forget(self) -> None:
        """Make the next evaluation compute every function anew."""
        if self._expression is not None:
            self._expression.use(self.energies)

    def parts_needed(
        self, samples: VariableSamples, area_cm2: Array, tolerance: float
    ) -> int | None:
        """The least subdivision that resolves the spectrum's lines and edges, if any does."""
        current = self._parts
        ends = {k: v[np.linspace(0, len(v) - 1, 5).astype(int)] for k, v in samples.items()}

        def whole() -> Array:
            spectrum = self.evaluate(ends, np.full((1, 5), 0.2)).spectrum
            return spectrum.reshape(-1, len(area_cm2))[0]

        def term(function: Function) -> Array:
            values = [
                p.value or float(p.static_name in _NORMALIZATION_NAMES)
                for p in function.parameters.values()
            ]
            flux = np.broadcast_to(function.evaluate(self.energies, *values), self.energies.shape)
            return flux.reshape(-1, self._parts).mean(axis=1)

        def needed(spectrum: Callable[[], Array], share: float) -> int | None:
            def counts(parts: int) -> Array:
                self.subdivide(parts)
                return gaussian_filter1d(spectrum() * area_cm2, _BLUR_BINS)

            fine = counts(_FINEST_SUBDIVISION)
            allowed = share * np.abs(fine).sum()
            fits = (n for n in _SUBDIVISIONS if np.abs(counts(n) - fine).sum() <= allowed)
            return next(fits, None) if np.isfinite(allowed) else current

        # Each term by itself too: a line that starts faint may end bright.
        functions = getattr(self.shape, "functions", [])
        terms = [partial(term, own) for own in functions if not isinstance(own, XspecConvolution)]
        try:
            with np.errstate(all="ignore"), self._view.applied():
                found = [needed(whole, tolerance)]
                found += [needed(own, min(_TERM_SLACK * tolerance, 0.01)) for own in terms]
        finally:
            self.subdivide(current)
        return None if None in found else max(n or 1 for n in found)

    @property
    def parts(self) -> int:
        """Points in each energy bin."""
        return self._parts

    def evaluate(self, samples: VariableSamples, node_weights: Array) -> StokesFlux:
        """The flux in each cell.

        `samples` holds the nodes of all cells in a row, and `node_weights`, of shape (cells,
        nodes), the share of its cell that each stands for.
        """
        # The memo's key is shared by all functions, and it hands out its own arrays.
        with use_astromodels_memoization(False), self._view.applied():
            if not self.varies:
                return StokesFlux(self._spectrum({}))
            if self.separates:
                return self._separated(samples, node_weights)
            n_cells, n_nodes = node_weights.shape
            spectra = np.zeros((n_cells, 3, len(self._edges) - 1))
            for index, weight in enumerate(node_weights.ravel()):
                with self.dependencies.moved_to(samples, index):
                    epoch = {name: values[index] for name, values in samples.items()}
                    spectra[index // n_nodes] += weight * self._spectrum(epoch)
            return StokesFlux(spectra)

    def _spectrum(self, epoch: dict[str, float] | None) -> Array:
        """At the variables' current values; with no `epoch`, I in all three rows."""
        stokes = np.empty((3, len(self.energies)))
        stokes[:] = self._expression.values() if self._expression else self.shape(self.energies)
        if epoch is not None:
            q, u = self.polarization.now(self.energies, epoch)
            stokes[1] *= q
            stokes[2] *= u
        if self._parts > 1:
            stokes = stokes.reshape(3, -1, self._parts) @ np.full(self._parts, 1 / self._parts)
        return stokes if self._flux_unit == 1 else stokes * self._flux_unit

    def _separated(self, samples: VariableSamples, node_weights: Array) -> StokesFlux:
        factors = np.ones((3, sample_count(samples)))
        for curve in self._factors:
            factors *= curve.values(samples)
        # The spectrum is read where the source is brightest: elsewhere it may be zero.
        brightest = int(np.argmax(np.abs(factors[0])))
        with self.dependencies.moved_to(samples, brightest):
            spectrum = self._spectrum(None if self.polarization.varies else {})
        factors /= factors[0, brightest] or 1.0
        if self.polarization.varies:
            q, u = self.polarization.along(samples)
            factors[1] *= q
            factors[2] *= u
        by_cell = np.einsum("scn,cn->cs", factors.reshape(3, *node_weights.shape), node_weights)
        return StokesFlux(spectrum, by_cell)
