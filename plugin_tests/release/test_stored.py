"""What each release wrote opens whole, and gives the numbers that it gave then."""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astromodels import load_model
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import threeml_ixpe
from plugin_tests.release import stored
from plugin_tests.release.releases import FIRST, RELEASES, SECOND
from threeml_ixpe import IXPELike

pytestmark = pytest.mark.filterwarnings("error::threeml_ixpe.IXPEWarning")

NUMBERS = {release: release.record("numbers") for release in RELEASES}

# Stored doubles, and closed formulas of them.
ROUNDING = {"rel": 1e-12, "abs": 1e-12}
# Events, responses and weights are float32, good to 6e-8; another processor rounds them otherwise.
SINGLE = {"rel": 1e-6, "abs": 1e-7}
# That rounding, were it all of one sign over 6,000 events. One sigma in a parameter is 0.5.
LOG_LIKE = {"abs": 1e-3}
TOLERANCES = {
    "events": SINGLE,
    "records": SINGLE,
    "parameters": ROUNDING,
    "curves": ROUNDING,
    # XSPEC computes in float32.
    "curves of XSPEC": {"rel": 1e-5},
    "nuisance": ROUNDING,
    "ln L": LOG_LIKE,
    "counts": SINGLE,
    # The intervals' ends come from a search for roots.
    "summary": SINGLE,
    "estimates": SINGLE,
}
# The lists come from the records, so that none can be dropped by an edit of stored.py.
GROUPS = [(release, group) for release in RELEASES for group in NUMBERS[release]]
REFITS = [(release, group) for release, group in GROUPS if group.startswith("refit")]
READINGS = [pair for pair in GROUPS if pair not in REFITS and pair[1] != "bare curves"]
for_all_releases = pytest.mark.parametrize("release", RELEASES, ids=str)


@pytest.fixture(autouse=True)
def _among_its_files(release, monkeypatch):
    monkeypatch.chdir(release.files)


def assert_as_released(found, release, group, tolerance):
    assert stored.flat(found) == {
        key: pytest.approx(value, nan_ok=True, **tolerance) if isinstance(value, float) else value
        for key, value in NUMBERS[release][group].items()
    }


@pytest.mark.parametrize(("release", "group"), READINGS, ids=str)
def test_stored_files_give_the_releases_numbers(release, group, request):
    if stored.needs_pack(group):
        request.getfixturevalue("calibration_pack")
    tolerance = TOLERANCES.get(group) or TOLERANCES[group.partition(" of ")[0]]
    assert_as_released(stored.groups(release)[group](), release, group, tolerance)


@pytest.mark.parametrize(("release", "group"), REFITS, ids=str)
def test_a_new_fit_ends_where_the_releases_did(release, group):
    found, released = stored.groups(release)[group](), NUMBERS[release][group]
    for name in "qu":
        error = released[f"{name}_error"]
        # Minuit stops within 1e-4 of the best ln L, or 0.014 sigma, and did so in the release too.
        assert found[name] == pytest.approx(released[name], abs=0.03 * error)
        # Its errors are finite differences, with steps that depend on the path taken.
        assert found[f"{name}_error"] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("release", [SECOND], ids=str)
def test_a_saved_alignment_holds_for_events_too_few_to_measure_it():
    model = load_model(str(stored.ALIGNED_MODEL))
    saved = {key: model[key].value for key in stored.OFFSET_KEYS}
    assert stored.offsets_with(model, stored.OFFSET, **stored.FEW_EVENTS) == saved


@for_all_releases
def test_a_pickled_model_is_the_saved_one(release):
    model = stored.unpickled("model.pickle")
    assert_as_released(stored.parameters(model), release, "parameters", ROUNDING)
    assert_as_released(stored.curves(model), release, "curves", ROUNDING)
    plugin = IXPELike("ixpe", stored.OBSERVATION, phase="PHASE")
    plugin.set_model(model)
    released = NUMBERS[release]["ln L"]["saved model"]
    assert plugin.get_log_like() == pytest.approx(released, **LOG_LIKE)


@for_all_releases
def test_pickled_sources_keep_their_functions(release):
    found = stored.curves(stored.unpickled("sources.pickle"))
    assert_as_released(found, release, "bare curves", ROUNDING)


@for_all_releases
def test_pickled_functions_are_todays_classes_with_the_same_values(release):
    functions = stored.unpickled("functions.pickle")
    found = {name: stored.curve(function) for name, function in functions.items()}
    assert_as_released(found, release, "bare curves", ROUNDING)
    todays = stored.functions_of(stored.saved_model_and_plugin()[0])
    assert {name: type(function) for name, function in functions.items()} == {
        name: type(function) for name, function in todays.items()
    }


@pytest.mark.parametrize("release", [FIRST], ids=str)
def test_a_stored_network_tags_as_it_did(tmp_path):
    again = stored.characters(stored.tag(tmp_path / "tagged.fits"))
    # Six layers of float32 sums, in an order that depends on the processor.
    assert again == pytest.approx(stored.characters(stored.TAGGED), abs=1e-5)


@pytest.mark.parametrize("release", [SECOND], ids=str)
def test_a_new_map_can_be_laid_over_the_stored_one(tmp_path):
    path = stored.write_map(tmp_path / stored.MAP)
    assert path.with_name("map.reg").is_file()
    old, new = (Table.read(file, "CELLS") for file in (stored.MAP, path))
    assert list(new["name"]) == list(old["name"])
    with fits.open(stored.MAP) as before, fits.open(path) as now:
        for hdu in before:
            assert now[hdu.name].header.get("BUNIT") == hdu.header.get("BUNIT"), hdu.name
        for name in ("ROW", "COUNTS"):
            np.testing.assert_array_equal(now[name].data, before[name].data)
            assert WCS(now[name].header).wcs.compare(WCS(before[name].header).wcs, tolerance=1e-9)
        # The deconvolution may improve, but signs, axes and units must stay.
        for name in "QU":
            error = before[f"{name}_ERROR"].data
            assert np.nanmax(np.abs(now[name].data - before[name].data) / error) < 0.2
            np.testing.assert_allclose(now[f"{name}_ERROR"].data, error, rtol=0.05)
        brightness = before["I"].data
        np.testing.assert_allclose(now["I"].data, brightness, atol=0.05 * np.nanmax(brightness))


FRESH = {
    "saved models after the import alone": (
        "import threeml_ixpe, astromodels; load = astromodels.load_model",
        "*.yml",
    ),
    "pickles with no import": (
        "import pickle; load = lambda name: pickle.load(open(name, 'rb'))",
        # Not whole models, which astromodels rebuilds by the names of their functions.
        "[fsx]*.pickle",
    ),
}


@for_all_releases
@pytest.mark.parametrize("case", FRESH)
def test_a_new_process_loads(release, case):
    code, pattern = FRESH[case]
    paths = sorted(release.files.glob(pattern))
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            f"import sys; {code}; print(len([*map(load, sys.argv[1:])]))",
            *paths,
        ],
        cwd=Path(threeml_ixpe.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.splitlines()[-1]) == len(paths) > 0


@for_all_releases
def test_stored_files_are_small_and_name_no_folder_of_their_writer(release):
    for path in filter(Path.is_file, release.folder.rglob("*")):
        content = path.read_bytes()
        assert len(content) < 300_000, path
        content = gzip.decompress(content) if path.suffix == ".gz" else content
        assert not re.search(rb"/(home|root|tmp|work|Users)/", content), path
