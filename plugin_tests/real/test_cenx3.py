"""The archive's untouched Level-2 files of Cen X-3, observation 01006501, with no options.

The reference values were measured on these files with release 6001736, xpbin and plain NumPy.
"""

import csv
import gzip
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from threeML import load_analysis_results

from plugin_tests.analyses.test_referee import ogip_fit
from plugin_tests.builders import point_model
from plugin_tests.xpobssim_runs import run_on_files
from threeml_ixpe import (
    Aperture,
    IXPELike,
    IXPEWarning,
    polarization_ladder,
    polarization_map,
    read_observation,
    results,
)
from threeml_ixpe.cli import main

SOURCE_ARCSEC = -23.6, -6.5


@pytest.fixture(scope="module")
def folder(reference_data):
    return reference_data / "cenx3/01006501"


@pytest.fixture(scope="module")
def observation(folder):
    """Reading it gives no warning, though 11% of its rows have a Q and U that cannot be used."""
    return read_observation(folder)


@pytest.fixture(scope="module")
def fitted(folder, _hidden_pack, tmp_path_factory):
    """The command's folder, and the warnings that it printed."""
    if not _hidden_pack:
        pytest.skip("set THREEML_IXPE_DATA to the calibration pack")
    output, printed = tmp_path_factory.mktemp("cenx3") / "fit", StringIO()
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="default"):
        patch.setenv("THREEML_IXPE_DATA", _hidden_pack)
        with redirect_stderr(printed), redirect_stdout(StringIO()):
            assert main(["fit", str(folder), "-o", str(output)]) == 0
    return output, re.findall(r"^warning: .*", printed.getvalue(), re.M)


def test_the_command_gives_the_polarization_with_the_sky_psf(fitted):
    with (fitted[0] / "polarization.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert (float(row["q"]), float(row["u"])) == pytest.approx((-0.013, 0.035), abs=0.015)
    assert float(row["q_error"]) == pytest.approx(0.021, abs=0.001)
    # Without the screening the flux is 2.02e-10.
    assert float(row["flux"]) == pytest.approx(2.11e-10, rel=0.015)
    text = (fitted[0] / "summary.txt").read_text()
    assert re.search(r"PSF +sky .*from the Sun, confirmed", text)
    assert float(re.search(r"^sky +([\d.]+)", text, re.M)[1]) < 260
    assert "Nothing found can bias the polarization" in text
    assert "varies, and follows its measured light curve" in text


def test_its_only_warnings_are_true_and_are_kept(fitted):
    aspect, alignment = fitted[1]
    assert 5 < float(re.search(r"([\d.]+)% of the good time, are dropped", aspect)[1]) < 8
    assert re.search(r"moved onto it: DU1 -23\.\d east, -6\.\d north", alignment)
    text = (fitted[0] / "summary.txt").read_text()
    assert aspect in text and alignment in text
    assert "does not describe the spectrum" in text


@pytest.mark.filterwarnings("ignore::threeml_ixpe.IXPEWarning")
def test_the_streak_is_gone_and_the_rings_are_on_the_source(fitted, observation, calibration_pack):
    model = load_analysis_results(str(fitted[0] / "results.fits")).optimized_model

    def streak_sigma(plugin):
        """The counts north and south of the source, against those of the same radii elsewhere."""
        events = plugin.dataset.selected.events
        place = events.east - SOURCE_ARCSEC[0] + 1j * (events.north - SOURCE_ARCSEC[1])
        angles = np.angle(place[(np.abs(place) > 100) & (np.abs(place) < 170)] ** 2)
        counts = np.sum(np.abs(angles) > 0.9 * np.pi)
        return (counts - 0.1 * len(angles)) / np.sqrt(0.09 * len(angles))

    plugin = IXPELike("ixpe", observation)
    assert streak_sigma(IXPELike("ixpe", observation, screen_aspect=False)) > 10
    assert streak_sigma(plugin) < 3
    plugin.set_model(model)
    brightness = results.plot_radial_profile(plugin).axes[0].containers[0].lines[0].get_ydata()
    assert np.argmax(brightness) == 0


@pytest.mark.filterwarnings("default::threeml_ixpe.IXPEWarning")
def test_one_command_goes_from_the_orbit_to_the_polarization_in_each_phase(folder, tmp_path):
    (orbit := tmp_path / "orbit.par").write_text(
        "BINARY ELL1\nPB 2.08696\nA1 39.653\nTASC 59609.728"
    )
    options = [
        "--par",
        str(orbit),
        "--search",
        "0.1",
        "1",
        "--phase-bins",
        "8",
        "--rotating-vector",
    ]
    output = tmp_path / "fit"
    assert main(["fit", str(folder), *options, "-o", str(output)]) == 0
    frequency = re.search(r"^F0 +(\S+)", (output / "ephemeris.par").read_text(), re.M)[1]
    assert 1 / float(frequency) == pytest.approx(4.797, abs=5e-4)
    power = re.search(r"Z.*?([\d.]{3,})", (output / "summary.txt").read_text())[1]
    assert float(power) == pytest.approx(500, rel=0.15)
    bins = Table.read(output / "phase_bins.csv")
    assert len(bins) == 8 and np.argmax(bins["flux"]) in (0, 7)
    # The bins share out the events of the whole, whose error is 0.021.
    assert np.sum(bins["q_error"] ** -2.0) ** -0.5 == pytest.approx(0.021, abs=0.002)
    assert np.mean(bins["u"]) == pytest.approx(0.035, abs=0.015)
    assert {"search.png", "rotating_vector.png"} <= {path.name for path in output.iterdir()}


def cut_files(folder, tmp_path):
    """The usable events within 60 arcsec of the target."""
    files = []
    for packed in sorted((folder / "event_l2").iterdir()):
        with gzip.open(packed) as stream, fits.open(stream) as hdus:
            events = hdus["EVENTS"].data
            is_near = np.hypot(events["X"] - 299, events["Y"] - 299) * 2.6 < 60
            amplitude = np.hypot(events["Q"], events["U"])
            hdus["EVENTS"].data = events[is_near & (amplitude > 1) & (amplitude < 3)]
            hdus.writeto(tmp_path / packed.stem)
        files.append(tmp_path / packed.stem)
    return files


def test_the_spectra_for_xspec_equal_xpbins_and_their_fit_agrees_with_ours(
    folder, observation, tmp_path
):
    aperture = Aperture(observation, center=observation.target_deg, screen_aspect=False)
    ours, files = aperture.write_spectra(tmp_path / "ours"), cut_files(folder, tmp_path)[:1]
    options = {"irfname": "ixpe:obssim20211209_alpha075:v13", "weights": True}
    for stokes, algorithm in zip("IQU", ("PHA1", "PHA1Q", "PHA1U"), strict=True):
        (theirs,) = run_on_files("xpbin", files, stokes, algorithm=algorithm, **options)
        found, expected = (fits.getdata(path, 1) for path in (ours / f"du1_{stokes}.pha", theirs))
        for column in ("RATE", "STAT_ERR"):
            # xpbin sums its weights in single precision, which shows in the emptier channels.
            assert (np.abs(found[column] - expected[column]) <= 0.01 * found["STAT_ERR"]).all()
    with pytest.warns(IXPEWarning):
        Aperture(observation, background=(150, 250)).write_spectra(tmp_path / "net")
    spectrum = (model := point_model()).src.spectrum.main
    ogip_fit(tmp_path / "net", model)
    q, u = (spectrum.polarization[name].Constant.k.value for name in "QU")
    # The likelihood's are -0.010 and +0.037, each +-0.021, and most events are in both.
    assert (q, u) == pytest.approx((-0.010, 0.037), abs=0.021)


@pytest.mark.parametrize("weighted", [False, True])
def test_pcube_equals_xpbin(folder, observation, tmp_path, weighted):
    files = cut_files(folder, tmp_path)
    irfname = f"ixpe:obssim20211209{'_alpha075' * weighted}:v13"
    options = {"irfname": irfname, "weights": weighted, "ebinalg": "LIST", "ebinning": "[2,8]"}
    cubes = run_on_files("xpbin", files, "cube", algorithm="PCUBE", **options)
    total = {key: sum(fits.getdata(cube, 1)[key][0] for cube in cubes) for key in "IQU"}
    aperture = Aperture(observation, center=observation.target_deg, screen_aspect=False)
    ours = aperture.pcube(weighted=weighted, acceptance_correction=True)
    expected = total["Q"] / total["I"], total["U"] / total["I"]
    assert (ours.q, ours.u) == pytest.approx(expected, abs=1e-4)


def test_the_ladder_is_centred_on_the_source_and_warns_once(observation):
    with pytest.warns(IXPEWarning) as caught:
        ladder = polarization_ladder(observation, radius=30)
    aspect, centring = (str(w.message) for w in caught if w.category is IXPEWarning)
    assert "leaves its place" in aspect and re.search(r"24\.\d arcsec from the header", centring)
    # A circle on the target holds 16,000.
    assert ladder["pcube"].counts > 23_000
    assert (ladder["spatial"].q, ladder["spatial"].u) == pytest.approx((-0.013, 0.035), abs=0.015)


@pytest.mark.filterwarnings("ignore::threeml_ixpe.IXPEWarning")
def test_a_maps_point_source_follows_the_image(observation):
    plugin = IXPELike("ixpe", observation)
    table = polarization_map(plugin, point_sources=[observation.target_deg]).to_table()
    (row,) = table[table["name"] == "point1"]
    assert observation.plane.to_plane(row["ra"], row["dec"]) == pytest.approx(SOURCE_ARCSEC, abs=1)
    assert (row["q"], row["u"]) == pytest.approx((-0.013, 0.035), abs=0.015)
