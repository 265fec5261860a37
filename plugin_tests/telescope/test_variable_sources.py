"""A source that follows its own measured light curve."""

import csv

import numpy as np
import pytest
from astromodels import Model
from threeML import DataList, JointLikelihood

from benchmarks.studies.telescope import ERG_PER_NORM, START_S, UNTAGGED
from plugin_tests import altered
from plugin_tests.builders import disk, point, point_model, with_added
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    best_fit,
    check_fit,
    polarization_in_bins,
    polarization_summary,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.cli import main

NORM, EXPOSURE_S = 6e-3, 5e4
# 70% of the counts come in 5% of the time.
SHARES, SECONDS = (0, 0.12, 0.82, 1), (0, 2e4, 2.25e4, EXPOSURE_S)


def scene(norm=1e-2, q=0.0, nebula_q=0.0):
    return Model(point(norm=norm, q=q), disk(radius=40, norm=5 * norm, q=nebula_q))


def flaring_on(others, rng):
    options = {"exposure": EXPOSURE_S, "rng": rng} | UNTAGGED
    source = simulate_observation(point_model(norm=NORM, q=0.5), background_rate=0, **options)
    source = altered.with_times(source, lambda x: np.interp(x, SHARES, SECONDS), rng)
    rest = simulate_observation(others, pointing=source.target_deg, **options)
    return with_added(source, [unit.events for unit in rest.detectors])


@pytest.fixture(scope="module")
def data():
    """In a brighter nebula of the opposite polarization."""
    return flaring_on(Model(disk(radius=40, norm=5 * NORM, q=-0.3)), np.random.default_rng(1))


@pytest.fixture(scope="module")
def analysis(data):
    plugin = IXPELike("ixpe", data, variable_sources="src")
    return best_fit(JointLikelihood(scene(), DataList(plugin)))


def test_the_errors_shrink_and_the_flux_is_the_mean(data, analysis):
    steady = best_fit(JointLikelihood(scene(), DataList(IXPELike("ixpe", data))))
    found, plain = (polarization_summary(own)["src"] for own in (analysis, steady))
    assert found.q_error < 0.7 * plain.q_error
    assert abs(found.q - 0.5) < 3 * found.q_error
    assert abs(found.flux - NORM * ERG_PER_NORM) < 3 * found.flux_error < 0.15 * found.flux
    assert check_fit(analysis)["time"].p_value > 1e-3 > 1e-20 > check_fit(steady)["time"].p_value
    assert "measured light curve of src" in str(analysis.data_list["ixpe"])


def test_each_bin_has_its_own_mean_flux(analysis):
    edges = START_S + np.array([0, 1.5e4, 2.5e4, EXPOSURE_S])
    binned = polarization_in_bins(analysis, time=edges, components="src")
    shares = np.diff(np.interp(edges - START_S, SECONDS, SHARES))
    true = NORM * ERG_PER_NORM * shares * EXPOSURE_S / np.diff(edges)
    for result, flux in zip(binned["src"], true, strict=True):
        assert abs(result.flux - flux) < 3 * result.flux_error


def test_a_replica_flares_too(analysis):
    plugin = analysis.data_list["ixpe"]
    counts = [
        np.histogram(own.dataset.selected.events.time - START_S, SECONDS)[0]
        for own in (plugin, plugin.get_simulated_dataset(rng=2))
    ]
    assert np.abs(np.diff(counts, axis=0) / np.sqrt(np.sum(counts, axis=0))).max() < 3


def test_naming_a_steady_source_changes_nothing():
    steady = simulate_observation(point_model(q=0.2), exposure=2e4, rng=3, **UNTAGGED)
    found = []
    for names in ((), ["src"]):
        plugin = IXPELike("ixpe", steady, variable_sources=names)
        result = polarization_summary(best_fit(JointLikelihood(point_model(), DataList(plugin))))
        found.append(
            [getattr(result["src"], key) for key in ("q", "q_error", "flux", "flux_error")]
        )
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_a_wrong_name_is_refused_but_a_test_for_the_source_is_not(data, analysis):
    for name in ("scr", "nebula"):
        with pytest.raises(IXPEError, match=f"variable_sources names '{name}'"):
            IXPELike("ixpe", data, variable_sources=name).set_model(scene())
    with pytest.raises(IXPEError, match="names of point sources"):
        IXPELike("ixpe", data, variable_sources=True)
    plugin = IXPELike("ixpe", data, variable_sources="src")
    whole = best_fit(JointLikelihood(scene(), DataList(plugin)))
    assert whole.compute_TS("src", whole.results.get_statistic_frame())["TS"].iloc[-1] > 1000


def test_the_command_does_it_where_the_source_varies(tmp_path):
    folder = write_observation(flaring_on(Model(), np.random.default_rng(4)), tmp_path / "obs")
    texts = []
    for name, flags in (
        ("a", []),
        ("b", ["--no-light-curve", "--no-wings", "--leakage-amplitude", "1"]),
    ):
        assert main(["fit", str(folder), "-o", str(tmp_path / name), *flags]) == 0
        texts.append((tmp_path / name / "summary.txt").read_text())
        with (tmp_path / name / "polarization.csv").open() as stream:
            (row,) = csv.DictReader(stream)
        assert abs(float(row["flux"]) - NORM * ERG_PER_NORM) < 3 * float(row["flux_error"])
    for words in ("follows its measured light curve", "wing_level", "leakage = "):
        assert words in texts[0] and words not in texts[1]
    assert "The source's flux varies with time" in texts[1]
