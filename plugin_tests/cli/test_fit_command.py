"""`threeml-ixpe fit`, and the files that it writes."""

import csv
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, PointSource, TbAbs
from astropy.io import fits
from astropy.table import Table
from threeML import DataList, JointLikelihood, load_analysis_results

from plugin_tests.builders import DEC, PLANE, RA, disk, fit, point, point_model, powerlaw
from threeml_ixpe import (
    IXPELike,
    best_fit,
    polarization_summary,
    simulate_observation,
    stokes,
    write_observation,
)
from threeml_ixpe.cli import main, report

SMALL = {"detectors": [1], "misclassification": None}
FIGURES = ["image", "light_curve", "modulation", "polarization", "radial_profile", "spectra"]
shows_warnings = pytest.mark.filterwarnings("default::threeml_ixpe.IXPEWarning")


def absorbed(column, norm=0.1, **options):
    spectrum = TbAbs(NH=column) * powerlaw(norm)
    model = Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(0.2, -0.1)))
    return simulate_observation(model, rng=2, **SMALL, **options)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "write_figures", lambda *arguments: None)


def run_on(data, folder, *flags):
    """Write these events, run the command on them, and return its exit status."""
    folder.mkdir(exist_ok=True)
    write_observation(data, folder / "data", overwrite=True)
    return main(["fit", str(folder / "data"), "-o", str(folder / "out"), "--overwrite", *flags])


def parameters_after(data, folder, *flags):
    """Each fitted parameter's value and upper error."""
    assert run_on(data, folder, *flags) == 0
    with (folder / "out/parameters.csv").open() as stream:
        return {
            row["parameter"].rpartition(".")[2]: (float(row["value"]), float(row["error_above"]))
            for row in csv.DictReader(stream)
        }


def is_near(measured, truth):
    return abs(measured[0] - truth) < 3.5 * measured[1]


def test_the_default_fit_writes_everything(tmp_path, capsys, caplog):
    found = parameters_after(absorbed(5), tmp_path)
    assert all(
        is_near(found[k], truth) for k, truth in {"NH_1": 5, "K_2": 0.1, "index_2": -2}.items()
    )
    files = {
        "results.fits",
        "polarization.csv",
        "polarization.tex",
        "parameters.csv",
        "quiet_times.gti",
        "settings.yml",
        "summary.txt",
    }
    assert {path.name for path in (tmp_path / "out").iterdir()} == files | {
        f"{name}.png" for name in FIGURES
    }
    assert (tmp_path / "out/summary.txt").read_text() in capsys.readouterr().out
    assert "Only support Stokes" not in caplog.text
    loaded = polarization_summary(load_analysis_results(str(tmp_path / "out/results.fits")))
    with (tmp_path / "out/polarization.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert float(row["q"]) == pytest.approx(loaded["source"].q)
    assert float(row["q"]) == pytest.approx(0.2, abs=3.5 * float(row["q_error"]))


@pytest.mark.parametrize(("column", "norm"), [(1e-4, 0.1), (1e-4, 5e-4), (60, 1)])
def test_any_column_is_coped_with(tmp_path, no_figures, column, norm):
    found = parameters_after(absorbed(column, norm), tmp_path)
    assert ("NH_1" in found) == (column > 1)
    assert ("fixed at 0" in (tmp_path / "out/summary.txt").read_text()) == (column < 1)
    assert is_near(found["index_2"], -2)


@shows_warnings
def test_an_image_that_is_off_is_followed(tmp_path, no_figures, capsys):
    found = parameters_after(absorbed(1e-4, offsets={1: (15, -8)}), tmp_path)
    assert re.search(r"moved onto it: DU1 \+(14\.[6-9]|15\.[0-4]) east", capsys.readouterr().err)
    assert is_near(found["K_2"], 0.1)


@shows_warnings
def test_a_given_model_is_fitted_and_a_poor_one_warned_of(tmp_path, no_figures, capsys):
    point_model().save(str(tmp_path / "model.yml"))
    data = simulate_observation(
        Model(point(norm=0.3, q=0.3), point("other", norm=0.03, q=-0.5, at=(40, 0))), rng=1
    )
    assert run_on(data, tmp_path, "--model", str(tmp_path / "model.yml")) == 0
    assert "warning: The model does not describe the data" in capsys.readouterr().err
    assert "src.spectrum.main.Powerlaw.index" in (tmp_path / "out/parameters.csv").read_text()


def test_an_empty_field_is_an_error_and_leaves_nothing(tmp_path, capsys):
    assert run_on(absorbed(1, 1e-20), tmp_path) == 1
    assert "No point source could be fitted" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / "data"]


def test_refusals_come_before_the_data_are_read(tmp_path, tmp_path_factory, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    unpolarized = str(tmp_path_factory.mktemp("model") / "model.yml")
    Model(PointSource("src", RA, DEC, powerlaw())).save(unpolarized)
    for output, options, message in [
        (tmp_path, [], "already exists"),
        (tmp_path / "notes.txt", ["--overwrite"], "is a file"),
        (tmp_path / "notes.txt/out", [], "Cannot write"),
        (tmp_path / "out", ["--model", unpolarized], "No component of the model is polarized"),
    ]:
        assert main(["fit", "no such observation", "-o", str(output), *options]) == 1
        assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_text_stays_text_in_csv(tmp_path):
    report.write_csv(
        tmp_path / "t.csv", ["a", "b", "c"], [["=1+1", np.str_("007"), np.float64(-2)]]
    )
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == '"\'=1+1","007",-2.0'


@shows_warnings
@pytest.mark.parametrize("at", [(-90, 80), (40, -290)])
def test_a_source_is_found_anywhere_in_the_field(tmp_path, no_figures, capsys, at):
    data = simulate_observation(point_model(norm=0.05, at=at), pointing=(RA, DEC), rng=1, **SMALL)
    assert run_on(data, tmp_path) == 0
    assert capsys.readouterr().err.startswith("warning: No source stands out at the header's")
    source = load_analysis_results(str(tmp_path / "out/results.fits")).optimized_model.source
    place = PLANE.to_plane(source.position.ra.value, source.position.dec.value)
    assert place == pytest.approx(at, abs=1.5)


@shows_warnings
@pytest.mark.parametrize("radius", [35, 130])
def test_an_extended_source_is_sent_to_the_map(tmp_path, no_figures, capsys, radius):
    data = simulate_observation(Model(disk(radius=radius, norm=0.1, q=0.2)), rng=1, **SMALL)
    assert run_on(data, tmp_path) == 1
    assert "threeml-ixpe map" in capsys.readouterr().err.splitlines()[-1]
    assert list(tmp_path.iterdir()) == [tmp_path / "data"]


@pytest.mark.parametrize("blur", [0, 4, 8.8])
def test_a_blur_is_fitted_where_the_image_has_one(tmp_path, no_figures, blur):
    found = parameters_after(absorbed(1e-4, blur=blur), tmp_path)
    assert is_near(found["ixpe_blur"], blur) if blur else "ixpe_blur" not in found
    assert is_near(found["K_2"], 0.1)
    assert "The model passes" in (tmp_path / "out/summary.txt").read_text()


@shows_warnings
def test_a_very_wide_blur_is_fitted_with_a_warning(tmp_path, no_figures, capsys):
    assert run_on(absorbed(1e-4, blur=13), tmp_path) == 0
    assert re.search("warning: .*blurred by 13 arcsec.*small nebula", capsys.readouterr().err)


def unequal_units(norm):
    model = point_model(norm=norm, q=0.1)
    options = {"exposure": 3e4, "misclassification": None}
    parts = [
        simulate_observation(model, detectors=[number], area_factor=factor, rng=number, **options)
        for number, factor in {1: 1, 2: 0.96, 3: 0.92}.items()
    ]
    return replace(parts[0], detectors=tuple(part.detectors[0] for part in parts))


def test_each_unit_gets_a_factor_unless_the_source_is_faint(tmp_path, no_figures):
    found = parameters_after(unequal_units(0.2), tmp_path)
    assert is_near(found["ixpe_cons_du2"], 0.96) and is_near(found["ixpe_cons_du3"], 0.92)
    assert is_near(found["K_2"], 0.2) and found["ixpe_cons_du3"][1] < 0.01
    assert "ixpe_cons_du2" not in parameters_after(unequal_units(1e-3), tmp_path)
    assert "ixpe_cons_du2" in parameters_after(unequal_units(1e-3), tmp_path, "--du-factors")


def test_the_flags_of_the_corrections(tmp_path, no_figures):
    data = unequal_units(0.2)
    found = parameters_after(data, tmp_path, "--no-du-factors", "--blur", "0.5")
    text = (tmp_path / "out/summary.txt").read_text()
    assert not any("cons" in name or "blur" in name for name in found) and "blur = 0.5" in text
    assert "Nothing found can bias" in text and "DUs' counts or spectra disagree" in text
    found = parameters_after(absorbed(1e-4, blur=3), tmp_path / "gain", "--gain", "--blur", "fit")
    assert is_near(found["ixpe_gain_slope_du1"], 1) and is_near(found["ixpe_blur"], 3)


def test_a_saved_models_own_corrections_stay(tmp_path, no_figures):
    model, data = point_model(), unequal_units(0.1)
    plugin = IXPELike("ixpe", data)
    plugin.fix_effective_area_correction(0.95, detectors=[2, 3])
    plugin.fix_psf_blur(1.0)
    fit(model, plugin)
    model.save(str(tmp_path / "model.yml"))
    found = parameters_after(data, tmp_path, "--model", str(tmp_path / "model.yml"))
    assert not any("cons" in name or "blur" in name for name in found)
    assert "cons_du3 = 0.95" in (tmp_path / "out/summary.txt").read_text()


@pytest.mark.parametrize("command", ["fit", "map"])
def test_the_files_keep_the_warnings_and_name_the_source(tmp_path, no_figures, capsys, command):
    truth = Model(point(norm=1e-6), point("other", norm=0.05, at=(0, 150)))
    folder = write_observation(simulate_observation(truth, rng=1, **SMALL), tmp_path / "data")
    (folder / "README").write_text("The aspect is poor.")
    with warnings.catch_warnings(action="default"):
        assert main([command, str(folder), "-o", str(tmp_path / "out")]) == 0
    text = (tmp_path / "out/summary.txt").read_text()
    shown = re.findall(r"^warning: .*", capsys.readouterr().err, re.M)
    assert "README" in shown[0] and re.findall(r"^warning: .*", text, re.M) == shown
    if command == "fit":
        assert "another with --center" in shown[1]
        assert re.search(r"Fitted source.main at RA 186.65\d+, Dec -62.728\d+, 1[45]\d\.\d ", text)


def test_simulated_files_keep_the_warning(tmp_path):
    point_model().save(str(tmp_path / "model.yml"))
    options = ["-o", str(tmp_path / "out"), "--pointing", "10", "10", "--exposure", "100"]
    with warnings.catch_warnings(action="default"):
        assert main(["simulate", str(tmp_path / "model.yml"), *options]) == 0
    for path in (tmp_path / "out/event_l2").iterdir():
        assert "No source lies in the field" in fits.getheader(path, "EVENTS")["WARNING"]


@shows_warnings
def test_several_observations_of_which_one_is_bad(tmp_path, no_figures, capsys):
    folders = [tmp_path / name for name in ("late", "empty", "early")]
    for folder, start_s, q in zip(folders[::2], (2.1e8, 2e8), (0.4, 0.1), strict=True):
        options = SMALL | {"good_times": (start_s, start_s + 4e4), "rng": int(10 * q)}
        write_observation(simulate_observation(point_model(norm=0.2, q=q), **options), folder)
    folders[1].mkdir()
    output, flags = tmp_path / "out", ["--spectrum", "powerlaw"]
    assert main(["fit", *map(str, folders), "-o", str(output), *flags]) == 0
    assert "empty is left out" in capsys.readouterr().err
    late, empty, early = csv.DictReader((output / "observations.csv").read_text().splitlines())
    assert empty["q"] == "nan" and "left out" in empty["notes"]
    assert float(early["mjd_start"]) == pytest.approx(57754.0008 + 2e8 / 86400, abs=1e-3)
    q, errors = np.array([[own["q"], own["q_error"]] for own in (late, early)], float).T
    assert (np.abs(q - [0.4, 0.1]) < 3 * errors).all()
    (both,) = csv.DictReader((output / "polarization.csv").read_text().splitlines())
    model, plugins = point_model(), [IXPELike(own.name, own) for own in folders[::2]]
    plugins[0].use_own_parameters(*model.src.spectrum.main.shape.free_parameters.values())
    joint = polarization_summary(best_fit(JointLikelihood(model, DataList(*plugins))))["src"]
    assert float(both["q"]) == pytest.approx(joint.q, abs=2e-4) and q[1] < joint.q < q[0]
    assert float(re.search(r"p = (\S+)\.\n", (output / "summary.txt").read_text())[1]) < 1e-6
    assert (output / "observations.png").exists() and (output / "late/results.fits").exists()
    assert main(["fit", str(folders[0]), str(folders[0]), str(folders[2]), "-o", f"{output}2"]) == 1
    assert "given twice" in capsys.readouterr().err


@shows_warnings
def test_observations_are_joined_only_if_they_are_of_one_source(tmp_path, no_figures, capsys):
    for name, at in {"a": (0, 0), "b": (50, 0), "other": (3000, 0)}.items():
        model, options = point_model(norm=0.1, q=0.3, at=at), SMALL | {"rng": at[0]}
        write_observation(simulate_observation(model, **options), tmp_path / name)
    for second in ("b", "other"):
        folders, output = [str(tmp_path / name) for name in ("a", second)], tmp_path / f"a+{second}"
        assert main(["fit", *folders, "-o", str(output)]) == 0
        assert ("different sources" in capsys.readouterr().err) == (second == "other")
        assert (output / "polarization.csv").exists() == (second == "b")
    each, (both,) = (
        Table.read(tmp_path / f"a+b/{n}.csv") for n in ("observations", "polarization")
    )
    assert both["q_error"] == pytest.approx(np.sum(each["q_error"] ** -2) ** -0.5, 0.02)
    assert both["flux"] == pytest.approx(each["flux"].mean(), 0.01)
