"""3ML's parallel_computation on a real cluster of two engines on loopback."""

import copy

import numpy as np
import pytest
from astromodels import clone_model
from threeML import (
    BayesianAnalysis,
    DataList,
    GoodnessOfFit,
    JointLikelihood,
    JointLikelihoodSet,
    parallel_computation,
    threeML_config,
)

from plugin_tests.builders import fit, point_model, stokes_parameters
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    best_fit,
    polarization_summary,
    sample_on_cluster,
    simulate_observation,
    write_observation,
)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    drawn = simulate_observation(
        point_model(norm=0.1, q=0.25), exposure=1e4, misclassification=None, detectors=[1], rng=1
    )
    folder = write_observation(drawn, tmp_path_factory.mktemp("data") / "obs")
    model, plugin = point_model(), IXPELike("ixpe", folder, rng=0)
    folder.rename(folder.with_name("gone"))
    return model, plugin, fit(model, plugin)


def test_a_contour_equals_the_serial_one(cluster, fitted):
    model, _, result = fitted
    q, u = stokes_parameters(model.src)
    serial = result.get_contours(q, 0.1, 0.4, 4, u, -0.15, 0.15, 3, progress=False)[2]
    result.restore_best_fit()
    with parallel_computation(start_cluster=False):
        parallel = result.get_contours(q, 0.1, 0.4, 4, u, -0.15, 0.15, 3, progress=False)[2]
    assert np.ptp(serial) > 3
    np.testing.assert_allclose(parallel, serial, atol=2e-3)


def test_a_seeded_monte_carlo_run_equals_the_serial_one(cluster, fitted):
    model, plugin, result = fitted
    result.restore_best_fit()

    def draw(seed):
        return DataList(plugin.get_simulated_dataset("ixpe_sim", rng=seed))

    def start(seed):
        return clone_model(model)

    serial = JointLikelihoodSet(draw, start, 4).go()[1]
    with parallel_computation(start_cluster=False):
        parallel = JointLikelihoodSet(draw, start, 4).go()[1]
    assert serial["-log(likelihood)"].nunique() == 4
    np.testing.assert_allclose(parallel, serial, atol=2e-3)


def test_engines_do_not_draw_the_same_events(cluster, fitted):
    with parallel_computation(start_cluster=False):
        statistics = GoodnessOfFit(fitted[2]).by_mc(6)[2]
    assert statistics["-log(likelihood)"].nunique() == 6


def test_an_engine_takes_one_core(cluster):
    cluster[:].execute(
        "from threeml_ixpe.resources import thread_count; count = thread_count()", block=True
    )
    assert cluster[:]["count"] == [1, 1]


def posterior(fitted):
    """The fit's model with q and u alone free, so that a short chain will do."""
    model = clone_model(fitted[2].results.optimized_model)
    for parameter in model.free_parameters.values():
        parameter.fix = True
    for parameter in stokes_parameters(model.src):
        parameter.free = True
    np.random.seed(1)  # noqa: NPY002 - 3ML scatters its walkers with the global generator
    return BayesianAnalysis(model, DataList(copy.deepcopy(fitted[1])))


def test_a_chain_on_the_cluster_is_the_serial_chain(cluster, fitted):
    serial = posterior(fitted)
    serial.set_sampler("emcee")
    serial.sampler.setup(n_walkers=8, n_burn_in=20, n_iterations=40, seed=1)
    serial.sample(quiet=True)
    parallel = sample_on_cluster(posterior(fitted), 40, n_burn_in=20, n_walkers=8, seed=1)
    np.testing.assert_allclose(parallel.raw_samples, serial.raw_samples)
    np.testing.assert_allclose(parallel.log_probability_values, serial.log_probability_values)
    assert not threeML_config.parallel.use_parallel
    expected = polarization_summary(fitted[2])["src"]
    assert polarization_summary(parallel)["src"].q == pytest.approx(
        expected.q, abs=expected.q_error
    )


def test_a_chain_under_parallel_computation_is_refused(cluster, fitted):
    bayes = posterior(fitted)
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_walkers=8, n_burn_in=1, n_iterations=2, seed=1)
    with parallel_computation(start_cluster=False):
        bayes.sample(quiet=True)
    with pytest.raises(IXPEError, match="sample_on_cluster"):
        polarization_summary(bayes)


def test_a_chain_that_cannot_run_says_why(cluster, fitted):
    bayes = posterior(fitted)
    with pytest.raises(IXPEError, match="at least 4 walkers"):
        sample_on_cluster(bayes, 10, n_walkers=3)
    stokes_parameters(bayes.likelihood_model.src)[0].prior.upper_bound.value = -0.5
    with pytest.raises(IXPEError, match="outside its priors"):
        sample_on_cluster(bayes, 10)
    assert not threeML_config.parallel.use_parallel


def test_the_newton_minimizer_works_on_engines(cluster, fitted):
    model = point_model()
    analysis = best_fit(JointLikelihood(model, DataList(copy.deepcopy(fitted[1]))))
    q = stokes_parameters(model.src)[0]
    serial = analysis.get_contours(q, 0.1, 0.4, 4)[2]
    with parallel_computation(start_cluster=False):
        np.testing.assert_allclose(analysis.get_contours(q, 0.1, 0.4, 4)[2], serial, atol=2e-3)
        assert GoodnessOfFit(analysis).by_mc(2)[2]["-log(likelihood)"].nunique() == 2
