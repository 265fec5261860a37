"""What psf="auto" chooses, and what a simulation records."""

import shutil
from dataclasses import replace

import pytest
from astropy.io import fits

from plugin_tests.builders import point_model
from plugin_tests.io.builders import archive_name, write_folder, write_primary
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    read_observation,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.cli import main
from threeml_ixpe.instrument.calibration_pack import SKY_PSF_FILES
from threeml_ixpe.instrument.telescope import build_telescopes


def chosen(data, **options):
    (text,) = {each.psf_choice for each in build_telescopes(read_observation(data), **options)}
    return text


def simulated(**options):
    return simulate_observation(point_model(), exposure=2e3, rng=1, **options)


def edit_headers(folder, **cards):
    """A keyword given as None is removed."""
    for path in (folder / "event_l2").iterdir():
        with fits.open(path, mode="update") as hdus:
            for hdu in hdus[:2]:
                for key, value in cards.items():
                    hdu.header.remove(key, ignore_missing=True)
                    hdu.header.update({} if value is None else {key: value})
    return folder


@pytest.fixture
def archive(tmp_path):
    folder = write_folder(tmp_path / "01002601")
    for unit in (1, 2, 3):
        write_primary(folder / "hk" / archive_name(unit, "att"), PADYN=0.1 * unit)
    return folder


def test_real_data_without_the_pack_get_the_round_psf(archive):
    assert chosen(archive) == "round (no calibration pack; see fetch-calibration)"
    assert chosen(archive) in str(IXPELike("ixpe", archive, event_modulation=False))
    assert chosen(archive, psf="caldb") == "caldb (as asked)"


def test_real_data_get_the_sky_psf_if_every_angle_is_known(archive, calibration_pack):
    assert chosen(archive) == "sky (from the calibration pack)"
    assert build_telescopes(read_observation(archive))[2].psf.position_angle_rad == pytest.approx(
        0.3
    )
    assert chosen(archive, psf="round") == "round (as asked)"
    (archive / "hk" / archive_name(2, "att")).unlink()
    assert chosen(archive).startswith("round (no attitude file for DU2: the roll is from the Sun")
    assert chosen(archive, position_angles={2: 140}).startswith("sky")
    assert chosen(read_observation(archive, detectors=(1, 3))).startswith("sky")


@pytest.mark.parametrize(
    "harm", [lambda path: path.write_bytes(b"half"), lambda path: path.unlink()]
)
def test_a_damaged_pack_gives_the_round_psf_and_one_warning(
    archive, calibration_pack, tmp_path, monkeypatch, harm
):
    (tmp_path / "pack" / SKY_PSF_FILES[1]).parent.mkdir(parents=True)
    for name in SKY_PSF_FILES.values():
        shutil.copyfile(calibration_pack / name, tmp_path / "pack" / name)
    harm(tmp_path / "pack" / SKY_PSF_FILES[2])
    monkeypatch.setenv("THREEML_IXPE_DATA", str(tmp_path / "pack"))
    with pytest.warns(IXPEWarning, match=r"PSF_MMA2.*fetch-calibration.*round PSF") as caught:
        assert chosen(archive).startswith("round (the calibration pack is damaged")
    assert len(caught) == 1
    with pytest.raises(IXPEError, match="PSF_MMA2"):
        chosen(archive, psf="sky")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"psf": "king"}, "psf must be"),
        ({"position_angles": [20, 140, 260]}, "maps DU numbers"),
        ({"position_angles": {1: float("nan")}}, "got nan for DU1"),
        ({"position_angles": {1: "north"}}, "got 'north' for DU1"),
    ],
)
def test_bad_options_are_refused(archive, options, cause):
    with pytest.raises(IXPEError, match=cause):
        chosen(archive, **options)


def test_the_simulator_draws_the_round_psf_without_the_pack():
    assert chosen(simulated()) == "round (as simulated by threeml-ixpe)"


def test_the_simulator_draws_the_sky_psf_with_the_pack(calibration_pack, tmp_path, monkeypatch):
    folder = write_observation(simulated(), tmp_path / "sky")
    assert chosen(folder) == "sky (as simulated by threeml-ixpe)"
    monkeypatch.setenv("THREEML_IXPE_DATA", str(tmp_path / "nowhere"))
    assert chosen(folder) == "round (no calibration pack; see fetch-calibration)"


@pytest.mark.parametrize("psf", ["round", "caldb"])
def test_a_fit_follows_the_record_unless_told_otherwise(psf, calibration_pack, tmp_path):
    drawn = simulated(psf=psf, leakage=False)
    folder = write_observation(drawn, tmp_path / "first")
    header = fits.getheader(next((folder / "event_l2").iterdir()), "EVENTS")
    recorded = [header[key] for key in ("SIMPSF", "SIMLEAK", "SIMGRAY", "TIXPEFMT")]
    assert recorded == [psf, False, False, 1]
    for data in (drawn, folder, write_observation(read_observation(folder), tmp_path / "second")):
        text = str(IXPELike("ixpe", data))
        assert f"{psf} (as simulated" in text
        assert "leakage off" in text
        assert Aperture(data)._sample.telescopes[0].psf.name == psf
    text = str(IXPELike("ixpe", folder, psf="sky", leakage=True))
    assert "sky (as asked)" in text
    assert "leakage on" in text


def test_units_from_different_simulations_keep_their_own_psfs():
    first, second = simulated(psf="round"), simulated(psf="caldb")
    mixed = replace(first, detectors=(first.detectors[0], second.detectors[1]))
    assert "DU1: round (as simulated by threeml-ixpe), DU2: caldb" in str(IXPELike("ixpe", mixed))


def test_simulations_without_a_record_keep_the_caldb_psf(tmp_path):
    folder = write_observation(simulated(psf="caldb"), tmp_path / "old")
    edit_headers(folder, SIMPSF=None, SIMLEAK=None, SIMGRAY=None)
    for data in (folder, write_observation(read_observation(folder), tmp_path / "rewritten")):
        assert chosen(data) == "caldb (as simulated by threeml-ixpe 0.1.0)"
        assert build_telescopes(read_observation(data))[0].leakage
    assert chosen(edit_headers(folder, XPOBSSIM=True)) == "caldb (as simulated by xpobssim)"


@pytest.mark.parametrize("target", [None, "NONE", "Mrk 501"])
def test_rewritten_real_data_are_not_taken_for_a_simulation(archive, tmp_path, target):
    observation = read_observation(edit_headers(archive, OBJECT=target))
    assert chosen(write_observation(observation, tmp_path / "rewritten")).startswith("round (no")


@pytest.mark.parametrize("cards", [{"SIMPSF": "square"}, {"SIMGRAY": "F"}, {"SIMLEAK": None}])
def test_a_record_that_cannot_be_read_is_refused(tmp_path, cards):
    folder = edit_headers(write_observation(simulated(), tmp_path / "odd"), **cards)
    with pytest.raises(IXPEError, match=r"det1_evt2_v01\.fits has SIMPSF.*Mend them"):
        IXPELike("ixpe", folder)


def test_the_commands_pass_on_the_psf_and_the_filter(tmp_path, capsys):
    point_model(norm=0.05).save(str(tmp_path / "model.yml"))
    model, folder = str(tmp_path / "model.yml"), tmp_path / "drawn"
    drawing = ["--psf", "round", "--exposure", "5e3", "--detectors", "1", "--seed", "1"]
    assert main(["simulate", model, "-o", str(folder), *drawing]) == 0
    edit_headers(folder, OBJECT="Mrk 501", SIMPSF=None, FCW_POS=3)
    fitting = ["--model", model, "--psf", "auto", "--no-gray-filter"]
    assert main(["fit", str(folder), "-o", str(tmp_path / "fit"), *fitting]) == 0
    assert "open (as asked)" in capsys.readouterr().out
