"""Fits of a function in single precision, against the same function in double precision."""

from functools import cache

import numpy as np
import pytest
from astromodels import Function1D, FunctionMeta, Model, PointSource
from threeML import DispersionSpectrumLike
from threeML.utils.OGIP.response import InstrumentResponse

from plugin_tests.builders import DEC, RA, newton
from plugin_tests.fitting.test_minimizer import errors
from threeml_ixpe import IXPELike, simulate_observation, stokes
from threeml_ixpe.fitting.newton.objective import Objective, OtherPart, noise_along


class RoundedCutoff(Function1D, metaclass=FunctionMeta):
    """
    description: An absorbed power law with a cutoff, in floating point of some precision
    parameters:
        K: {desc: Norm, initial value: 3, min: 1.0e-30, max: 1000, transformation: log10}
        index: {desc: Index, initial value: -1.5, min: -5, max: 5}
        cutoff: {desc: Energy of the cutoff, initial value: 6, min: 1, max: 100}
        depth: {desc: Optical depth at 1 keV, initial value: 2, min: 0, max: 50}
        bits: {desc: Precision, initial value: 64, fix: yes}
    """

    def _set_units(self, x_unit, y_unit):
        self.K.unit = y_unit

    def evaluate(self, x, K, index, cutoff, depth, bits):
        kind = np.float32 if bits == 32 else np.float64
        x, index, cutoff, depth = (np.asarray(value, kind) for value in (x, index, cutoff, depth))
        return K * (x**index * np.exp(-x / cutoff - depth / x**3)).astype(float)


def model_of(**values):
    return Model(PointSource("src", RA, DEC, RoundedCutoff(**values), polarization=stokes()))


@cache
def ixpe():
    rates = {"background_rate": 0, "particle_rate": 0}
    data = simulate_observation(model_of(), exposure=1e5, detectors=[1], rng=1, **rates)
    return IXPELike("ixpe", data, background=False)


@cache
def spectrometer():
    edges = np.geomspace(1, 10, 101)
    response = InstrumentResponse(700 * np.eye(100), edges, edges)
    np.random.seed(1)  # noqa: NPY002
    return DispersionSpectrumLike.from_function("other", RoundedCutoff(), response, exposure=2e3)


def assert_same_fit(single, double):
    values = [analysis.minimizer.fit_results["value"] for analysis in (single, double)]
    assert np.abs(np.subtract(*values) / errors(double)).max() < 0.05
    np.testing.assert_allclose(errors(single), errors(double), rtol=0.01)


@pytest.mark.parametrize("makers", [[ixpe], [ixpe, spectrometer]], ids=["alone", "joint"])
@pytest.mark.parametrize("start", [{}, {"K": 1, "index": -2, "cutoff": 10, "depth": 1}])
def test_single_precision_gives_the_same_values_and_errors(makers, start):
    plugins = [make() for make in makers]
    assert_same_fit(*(newton(model_of(bits=bits, **start), *plugins) for bits in (32, 64)))


@pytest.mark.parametrize("size", [0, 1e-6, 1e-3])
def test_the_noise_is_measured(size):
    rng = np.random.default_rng(1)

    def log_like(values):
        return 1e5 - np.cosh(values).sum() + size * rng.normal()

    found = [noise_along(log_like, np.ones(2), np.full(2, 0.1)) for _ in range(100)]
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(size, rel=0.1, abs=0)


def test_noise_is_found_in_a_component_that_was_too_faint_to_show_it():
    function, energies = RoundedCutoff(bits=32), np.geomspace(1, 10, 50)
    truth = function(energies)
    part = OtherPart(lambda: -1e6 * np.sum((function(energies) - truth) ** 2))
    objective = Objective(list(function.free_parameters.values()), [part])
    function.K.value = 1e-12
    assert objective.expand().noise == 0
    function.K.value = 3
    assert objective.expand().noise > 0
