"""A run is repeated from the settings.yml beside its results."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import threeml_ixpe
from plugin_tests.builders import point_model
from threeml_ixpe import read_observation
from threeml_ixpe.cli import main, report

FIT = ["--radius", "120", "--energy-range", "2", "6", "--fix", "NH=0.1", "--no-du-factors"]
FIT += ["--time-range", "60369.7", "60369.9", "--detectors", "1", "3", "--energy-bins", "2"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The folder of a simulation with no seed and of its fit, both made with relative paths."""
    folder = tmp_path_factory.mktemp("first run")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(report, "write_figures", lambda *arguments: None)
        point_model(norm=0.05, q=0.3).save("model.yml")
        assert main(["simulate", "model.yml", "-o", "obs", "--exposure", "2e4", "--seed", "1"]) == 0
        assert main(["fit", "obs", "-o", "fit", *FIT]) == 0
    return folder


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "write_figures", lambda *arguments: None)


def test_a_fit_is_repeated_to_the_last_digit(first):
    assert main(["fit", "--settings", str(first / "fit/settings.yml"), "-o", "again"]) == 0
    for name in ("polarization.csv", "parameters.csv", "energy_bins.csv", "settings.yml"):
        assert Path("again", name).read_text() == (first / "fit" / name).read_text()
    versions = yaml.safe_load(Path("again/settings.yml").read_text())["versions"]
    assert versions["threeml-ixpe"] == threeml_ixpe.__version__
    assert versions["numpy"] == np.__version__


def test_a_simulation_with_no_seed_is_repeated(first):
    assert main(["simulate", str(first / "model.yml"), "-o", "one", "--exposure", "1e3"]) == 0
    assert main(["simulate", "--settings", "one/settings.yml", "-o", "two"]) == 0
    one, two = (read_observation(name).detectors[0].events for name in ("one", "two"))
    assert len(one) > 100
    np.testing.assert_array_equal(one.time, two.time)


def test_options_on_the_command_line_replace_the_files(first):
    settings = str(first / "fit/settings.yml")
    assert main(["fit", "--settings", settings, "-o", "a", "--radius", "90"]) == 0
    assert main(["fit", str(first / "obs"), "-o", "b", *FIT, "--radius", "90"]) == 0
    tables = [Path(folder, "polarization.csv").read_text() for folder in ("a", "b", first / "fit")]
    assert tables[0] == tables[1] != tables[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("options: {data: [obs], radios: 3}", "unknown option, radios"),
        ("options: {data: [obs], radius: wide}", "radius cannot be 'wide'"),
        ("options: {data: [obs], energy_range: 2}", "2 values are needed"),
        ("options: {data: [obs], psf: sharp}", "choose from auto"),
        ("options: {data: [obs], align: 0.5}", "write true or false"),
        ("options: {radius: 100}", "has no data"),
        ("command: map\noptions: {data: [obs]}", "is for `map`"),
        ("radius: 100", "is no settings file"),
        ("options: [", "is not valid YAML"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(capsys, text, message):
    Path("mine.yml").write_text(text)
    assert main(["fit", "--settings", "mine.yml"]) == 1
    printed = capsys.readouterr().err
    assert "mine.yml" in printed and message in printed
    assert not Path("ixpe_fit").exists()


@pytest.mark.filterwarnings("default::threeml_ixpe.IXPEWarning")
def test_another_version_is_named(first, capsys):
    content = yaml.safe_load((first / "obs/settings.yml").read_text())
    content["versions"]["ixpeobssim"], content["options"]["exposure"] = "30.0.0", 10
    Path("old.yml").write_text(yaml.safe_dump(content))
    assert main(["simulate", "--settings", "old.yml", "-o", "obs"]) == 0
    assert "old.yml was written with ixpeobssim 30.0.0 (now" in capsys.readouterr().err
