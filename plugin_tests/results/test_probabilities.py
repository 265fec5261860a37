"""Event probabilities, and their export."""

from dataclasses import fields, replace

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.builders import newton, point_model
from plugin_tests.results.conftest import two_sources
from threeml_ixpe import (
    Events,
    IXPEError,
    IXPELike,
    event_probabilities,
    read_observation,
    simulate_observation,
    write_event_probabilities,
    write_observation,
)

COLUMNS = ["P_SRC_MAIN", "P_OTHER_MAIN", "P_BACKGROUND", "P_PARTICLES"]


def test_probabilities_sum_to_one_and_to_the_fitted_counts(plugin):
    table, counts = event_probabilities(plugin), plugin.expected_counts()
    np.testing.assert_allclose(sum(table[name] for name in counts), 1)
    assert {name: table[name].sum() for name in counts} == pytest.approx(counts, rel=2e-3)


def test_probabilities_are_calibrated_against_the_events_known_origin():
    source = simulate_observation(
        point_model(), background_rate=0, particle_rate=0, detectors=[1], rng=1
    )
    noise = simulate_observation(point_model(norm=1e-20), detectors=[1], rng=2)
    parts = [each.detectors[0].events.columns() for each in (source, noise)]
    names = [field.name for field in fields(Events) if field.name in parts[0]]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
    columns["row"] = np.arange(len(columns["row"]), dtype=np.uint32)
    mixed = replace(source, detectors=(replace(source.detectors[0], events=Events(**columns)),))
    table = event_probabilities(newton(point_model(), IXPELike("ixpe", mixed)))
    chance, is_source = np.array(table["src.main"]), np.array(table["row"] < len(source))
    for low in (0, 0.25, 0.5, 0.75):
        group = (chance > low) & (chance <= low + 0.25)
        sigma = np.sqrt(np.sum(chance[group] * (1 - chance[group])))
        assert is_source[group].sum() == pytest.approx(chance[group].sum(), abs=3.5 * sigma)


@pytest.fixture(scope="module")
def folder(observation, tmp_path_factory):
    return write_observation(observation, tmp_path_factory.mktemp("data") / "observation")


def plugin_of(data):
    plugin = IXPELike("ixpe", data, radius=130)
    plugin.set_model(two_sources())
    return plugin


@pytest.mark.parametrize("load", [str, read_observation])
def test_copies_gain_columns_and_keep_all_else(folder, tmp_path, load):
    originals = sorted((folder / "event_l2").iterdir())
    before, plugin = [path.read_bytes() for path in originals], plugin_of(load(folder))
    table, paths = event_probabilities(plugin), write_event_probabilities(plugin, tmp_path / "out")
    for number, path, original in zip((1, 3), paths, originals, strict=True):
        new, old = (fits.getdata(each, "EVENTS") for each in (path, original))
        own = table[table["detector"] == number]
        assert new.names == old.names + COLUMNS
        assert all(np.array_equal(new[name], old[name]) for name in old.names)
        assert np.array_equal(np.flatnonzero(np.isfinite(new["P_PARTICLES"])), own["row"])
        assert np.array_equal(new["TIME"][own["row"]], own["time"]) and len(own) < len(new)
        np.testing.assert_allclose(new["P_SRC_MAIN"][own["row"]], own["src.main"], rtol=1e-6)
    assert [path.read_bytes() for path in originals] == before
    with pytest.raises(IXPEError, match="already exists"):
        write_event_probabilities(plugin, tmp_path / "out")
    assert write_event_probabilities(plugin, tmp_path / "out", overwrite=True) == paths
    with pytest.raises(IXPEError, match="the event files themselves"):
        write_event_probabilities(plugin, folder, overwrite=True)


def test_simulated_events_are_written_out(plugin, tmp_path):
    for each in (plugin, plugin.get_simulated_dataset(rng=1)):
        paths = write_event_probabilities(each, tmp_path / each.name)
        rows, table = [fits.getdata(path, "EVENTS") for path in paths], event_probabilities(each)
        assert np.array_equal(np.concatenate([one["TIME"] for one in rows]), table["time"])
        written = np.concatenate([one["P_OTHER_MAIN"] for one in rows])
        np.testing.assert_allclose(written, table["other.main"], rtol=1e-6)


def test_a_file_that_changed_is_refused_and_nothing_is_written(observation, tmp_path):
    plugin = plugin_of(write_observation(observation, tmp_path / "data"))
    with fits.open(sorted((tmp_path / "data/event_l2").iterdir())[1], mode="update") as hdus:
        hdus["EVENTS"].data["Q"] = hdus["EVENTS"].data["Q"][::-1].copy()
    with pytest.raises(IXPEError, match=r"det3.* does not hold the plugin's events"):
        write_event_probabilities(plugin, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
