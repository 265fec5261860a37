"""The command, from a saved model to files and a fit."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astromodels import Model, PointSource, TbAbs
from astropy.io import fits
from astropy.table import Table

from plugin_tests.builders import DEC, RA, point_model, powerlaw
from threeml_ixpe import DiskBlackbody, IXPEError, IXPELike, read_observation, steady_rotation
from threeml_ixpe.cli import main
from threeml_ixpe.errors import PHASE_ADVICE, Option, message_of
from threeml_ixpe_arguments import flags_of

COMMAND = Path(sys.executable).with_name("threeml-ixpe")


@pytest.fixture
def saved(tmp_path):
    point_model(norm=0.1, q=0.3, u=-0.2).save(str(tmp_path / "model.yml"))
    return tmp_path / "model.yml"


@pytest.mark.parametrize("command", [[], ["fit"], ["tag-particles"]])
def test_help_imports_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", COMMAND, *command, "--help"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "usage: threeml-ixpe" in run.stdout
    assert "threeml_ixpe_command" in run.stderr
    assert "numpy" not in run.stderr


def test_simulate_then_fit(saved, tmp_path, capsys):
    folder, output = tmp_path / "my obs", tmp_path / "fit"
    simulate = ["simulate", str(saved), "-o", str(folder), "--exposure", "2e4", "--seed", "1"]
    assert main(simulate) == 0
    assert [d.live_time_s for d in read_observation(folder).detectors] == [2e4] * 3
    assert main(simulate) == 1
    assert "already exists" in capsys.readouterr().err

    point_model().save(str(tmp_path / "start.yml"))
    options = ["--model", str(tmp_path / "start.yml"), "--radius", "150", "--detectors", "1", "3"]
    assert main(["fit", str(folder), "-o", str(output), *options]) == 0
    assert "warning:" not in capsys.readouterr().err
    row = Table.read(output / "polarization.csv")[0]
    assert abs(row["q"] - 0.3) < 3 * row["q_error"] < 0.15
    assert abs(row["u"] + 0.2) < 3 * row["u_error"]


def test_the_installed_command_reads_our_functions_and_an_ephemeris(tmp_path):
    point_model(polarization=steady_rotation(0.5, 0, 180)).save(str(tmp_path / "pulsar.yml"))
    spin = ["--frequency", "29.6", "-3.7e-10", "--epoch-mjd", "60369"]
    subprocess.run(
        [COMMAND, "simulate", "pulsar.yml", "-o", "obs", "--exposure", "100", *spin],
        cwd=tmp_path,
        check=True,
    )
    events = read_observation(tmp_path / "obs").detectors[0].events
    elapsed = events.time - ((60369 - 57754) * 86400 - 69.184)
    turns = 29.6 * elapsed - 3.7e-10 / 2 * elapsed**2
    np.testing.assert_allclose(
        np.exp(2j * np.pi * events.extra["PHASE"]), np.exp(2j * np.pi * turns), atol=1e-4
    )


def test_tag_particles(reference_data, calibration_pack, tmp_path):
    level2, level1 = (str(reference_data / f"tracks/tracks_det1_evt{n}.fits") for n in (2, 1))
    assert main(["tag-particles", level2, level1, "-o", str(tmp_path / "tagged.fits")]) == 0
    assert fits.getdata(tmp_path / "tagged.fits")["BG_CHAR"].std() > 0.1


def test_bad_input_is_one_line_and_a_failure(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "nowhere"), "-o", str(tmp_path / "out")]) == 1
    message = capsys.readouterr().err
    assert message.startswith("error: ")
    assert "nowhere" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("default::threeml_ixpe.IXPEWarning")
def test_a_pulsars_spectrum_bins_and_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spectrum = TbAbs(NH=0.8) * (DiskBlackbody(K=60, kT=0.9) + powerlaw(0.1))
    source = PointSource("src", RA, DEC, spectrum, polarization=steady_rotation(0.5, 0, 180))
    Model(source).save("pulsar.yml")
    Path("a.par").write_text("F0 0.8\nPEPOCH 60369\nBINARY ELL1\nPB 0.3\nA1 2.1\nTASC 60369.1\n")
    assert (
        main(
            [
                "simulate",
                "pulsar.yml",
                "-o",
                "obs",
                "--par",
                "a.par",
                "--detectors",
                "1",
                "--seed",
                "1",
            ]
        )
        == 0
    )
    options = ["--spectrum", "tbabs*(diskbb+powerlaw)", "--fix", "NH=0.8", "--fix", "index=-2"]
    bins = ["--par", "a.par", "--phase-bins", "6", "--energy-bins", "2", "4", "8"]
    assert main(["fit", "obs", *options, *bins]) == 0
    assert "does not describe" in capsys.readouterr().err
    table = Table.read("ixpe_fit/phase_bins.csv")
    assert (table["angle"] - np.arange(15, 180, 30) + 90) % 180 == pytest.approx(90, abs=8)
    energies = np.linspace(2, 8, 601)
    flux = np.trapezoid(spectrum(energies) * energies, energies) * 1.602177e-9
    row = Table.read("ixpe_fit/polarization.csv")[0]
    assert abs(row["flux"] - flux) < 3.5 * row["flux_error"] < 0.03 * flux
    assert Table.read("ixpe_fit/energy_bins.csv")["flux"].sum() / flux == pytest.approx(1, abs=0.02)
    latex = Table.read("ixpe_fit/phase_bins.tex")
    assert latex[r"PD (\%)"][0].startswith(f"${100 * table['degree'][0]:.1f}_{{-")
    assert Path("ixpe_fit/phase_bins.png").exists()


@pytest.mark.parametrize(
    ("hint", "python", "command"),
    [
        (Option("exposure", ""), "exposure=", "--exposure"),
        (Option("detectors", (1, 3)), "detectors=(1, 3)", "--detectors 1 3"),
        (Option("psf", "round"), 'psf="round"', "--psf round"),
        (Option("align", False), "align=False", "--no-align"),
        (Option("gray_filter", False), "gray_filter=False", "--no-gray-filter"),
        (Option("overwrite", True), "overwrite=True", "--overwrite"),
        (Option("energy_range"), "energy_range", "--energy-range"),
        (Option("dither", 0), "dither=0", "dither=0"),
        (PHASE_ADVICE, PHASE_ADVICE.python, PHASE_ADVICE.command),
        ("/my/energy_range/psf=sky.fits",) * 3,
    ],
)
def test_python_and_the_command_each_word_a_hint(hint, python, command):
    error = pickle.loads(pickle.dumps(IXPEError(f"Try {hint}.")))
    assert str(error) == error.args[0] == f"Try {python}."
    assert message_of(error).for_command(flags_of("fit")) == f"Try {command}."


def test_one_slip_is_named_by_keyword_and_by_flag(saved, tmp_path, capsys):
    folder = str(tmp_path / "obs")
    assert main(["simulate", str(saved), "-o", folder, "--exposure", "100"]) == 0
    with pytest.raises(IXPEError, match=r"^energy_range 0\.\d+-8\.00 keV reaches beyond"):
        IXPELike("ixpe", folder, energy_range=(0.5, 8))
    assert main(["fit", folder, "-o", str(tmp_path / "out"), "--energy-range", "0.5", "8"]) == 1
    assert "error: --energy-range 0." in capsys.readouterr().err


def test_a_gti_file_dates_and_a_source_placed_in_a_region(saved, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", str(saved), "-o", "obs", "--exposure", "4e4", "--seed", "1"]) == 0
    Path("quiet.txt").write_text("60369.8 60369.9\n60370.0 60370.1\n")
    Path("aside.reg").write_text(f'fk5\ncircle({RA},{DEC + 50 / 3600},150")\n')
    options = ["--gti", "quiet.txt", "--time-bins", "60369.8", "60370", "60370.2"]
    options += ["--region", "aside.reg", "--center", str(RA), str(DEC)]
    assert main(["fit", "obs", "-o", "fit", *options]) == 0
    printed = capsys.readouterr()
    assert "in 17280 s live" in printed.out and "warning:" not in printed.err
    # 0.1 E^-2 photons / (keV s cm^2) over 2-8 keV.
    expected = 0.1 * np.log(4) * 1.602e-9
    np.testing.assert_allclose(Table.read("fit/time_bins.csv")["flux"], [expected] * 2, rtol=0.03)
    assert main(["fit", "obs", "-o", "other", *options, "--time-range", "1", "2"]) == 1
    assert "either --gti or --time-range" in capsys.readouterr().err
