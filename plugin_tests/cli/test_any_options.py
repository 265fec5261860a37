"""Whatever the options, a command ends in a result or in one clear error."""

import io
import tempfile
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from plugin_tests.builders import point_model
from threeml_ixpe import simulate_observation, write_observation
from threeml_ixpe.cli import main, report
from threeml_ixpe_arguments import actions_of

NUMBERS = ["0", "1", "2", "3", "-1", "0.5", "8", "60", "1e-300", "1e300", "nan", "inf", "226005000"]
WORDS = ["", "x", "\u03b7", "x" * 300, ".", "powerlaw", "NH=1", "1", "/no/such/file"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    data = simulate_observation(point_model(norm=0.3, q=0.3), exposure=2e3, detectors=[1], rng=0)
    point_model(name="\u03b7_Car").save(folder / "model.yml")
    events, model = str(write_observation(data, folder / "data")), str(folder / "model.yml")
    return {
        "fit": [events, "--spectrum", "powerlaw"],
        "map": [events, "--radius", "90", "--cell", "90"],
        "spectra": [events],
        "simulate": [model, "--exposure", "1000", "-o", "out"],
        "forecast": ["--flux", "1e-10", "--detectors", "1"],
        "model": [model],
    }


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "write_figures", lambda *arguments: None)


def options_of(command):
    def words(action):
        values = NUMBERS if action.type in (int, float) else [*(action.choices or WORDS), "nan"]
        sizes = {None: (1, 1), "+": (1, 3)}.get(action.nargs, (action.nargs,) * 2)
        chosen = st.lists(st.sampled_from(values), min_size=sizes[0], max_size=sizes[1])
        return st.tuples(st.sampled_from(action.option_strings), chosen).map(
            lambda x: [x[0], *x[1]]
        )

    flags = [words(action) for action in actions_of(command).values() if action.option_strings]
    return st.lists(st.one_of(flags), min_size=1, max_size=2).map(lambda lists: sum(lists, []))  # noqa: RUF017


def outcome(*arguments):
    """The exit status, and what went to the error stream."""
    said = io.StringIO()
    with redirect_stderr(said), redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("default")
        try:
            return main(list(map(str, arguments))), said.getvalue()
        except SystemExit as stop:
            return stop.code, said.getvalue()


def check_run(command, *arguments):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        status, said = outcome(command, *arguments)
        errors = [line for line in said.splitlines() if "error: " in line]
        assert len(errors) == (status != 0) and all(len(line) < 900 for line in errors), said
        assert status == 0 or not list(Path().iterdir())


@pytest.mark.parametrize("command", ["fit", "map", "spectra", "simulate", "forecast"])
def test_any_options(command, inputs):
    @settings(max_examples=15, suppress_health_check=list(HealthCheck))
    @given(options_of(command))
    def run(options):
        check_run(command, *inputs[command], *options)

    run()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --energy-bins 1000", "A bin of --energy-bins,"),
        ("fit --energy-bins 2000 4000 8000", "A bin of --energy-bins,"),
        ("fit --time-bins 226005000", "--time-bins asks for 2.26005e+08 bins"),
        ("fit --position-angle nan 3", "--position-angle needs finite"),
        ("fit --frequency 1e999 --epoch-mjd 60000", "frequency must be"),
        ("fit --rotating-vector", "Add --phase-bins"),
        ("forecast --energy-range 8 2", "--energy-range (8, 2) keV is reversed"),
        ("forecast --background-rate -1", "--background-rate must be"),
        ("forecast --mdp 1e-300", "--mdp is a fraction"),
        ("simulate --seed -1", "--seed must not"),
    ],
)
def test_the_message_names_what_was_given(line, message, inputs, tmp_path):
    command, *options = line.split()
    with chdir(tmp_path):
        status, said = outcome(command, *inputs[command], *options)
    assert status == 1 and message in said


def test_a_greek_name_keeps_its_fit(inputs, tmp_path):
    status, said = outcome("fit", inputs["fit"][0], "--model", *inputs["model"], "-o", tmp_path)
    assert status == 0 and "fitted_model.yml stands in" in said
    assert "\u03b7_Car.main" in (tmp_path / "polarization.csv").read_text("utf-8")


def test_overwriting_leaves_no_earlier_result_and_spares_all_else(inputs, tmp_path):
    run = "fit", *inputs["fit"], "-o", tmp_path, "--overwrite"
    assert outcome(*run, "--time-bins", 2)[0] == 0 and (tmp_path / "time_bins.tex").exists()
    (tmp_path / "notes.txt").write_text("mine")
    assert outcome(*run)[0] == 0
    assert not list(tmp_path.glob("time_bins*")) and (tmp_path / "notes.txt").exists()
    status, said = outcome(*run, "--gti", tmp_path / "quiet_times.gti")
    assert status == 1 and "is an input of this run" in said
    (cells := tmp_path / "map.reg").write_text('fk5\ncircle(186.657,-62.77,40")')
    status, said = outcome("map", inputs["map"][0], "--cells", cells, "-o", tmp_path, "--overwrite")
    assert status == 1 and "is an input" in said and "circle" in cells.read_text()
