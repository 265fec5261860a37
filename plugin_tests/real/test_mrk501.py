"""The PSFs and the default region, on the real image of Mrk 501. See mrk501.py for what is real."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, PointSource, Powerlaw
from astropy.io import fits
from threeML import DataList, JointLikelihood

from plugin_tests.builders import newton
from plugin_tests.real.mrk501 import CENTER, POSITION_ANGLE_DEG, TARGET, rebuild_mrk501
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    polarization_summary,
    read_observation,
    stokes,
    write_observation,
)

INSIDE = {"center": CENTER, "radius": 57}


@pytest.fixture(scope="module")
def folder(reference_data, tmp_path_factory):
    return rebuild_mrk501(reference_data, tmp_path_factory.mktemp("mrk501"), seed=1)


@pytest.fixture(scope="module")
def unrecorded(reference_data, tmp_path_factory):
    return rebuild_mrk501(
        reference_data, tmp_path_factory.mktemp("mrk501"), seed=1, record_region=False
    )


def flux_of(spectrum):
    energies = np.linspace(2, 8, 601)
    return np.trapezoid(energies * spectrum(energies), energies)


def flux_and_background(data, **options):
    """The aligned fit's 2-8 keV flux in keV / (s cm^2), and its background counts."""
    spectrum, plugin = Powerlaw(K=0.05), IXPELike("ixpe", data, **options)
    model = Model(PointSource("mrk501", *TARGET, spectrum, polarization=stokes()))
    plugin.estimate_pointing_offsets(model)
    newton(model, plugin)
    return flux_of(spectrum), plugin.expected_counts()["background"]


def test_the_rebuilt_events_have_the_real_image_and_times(folder, reference_data):
    (path,) = (folder / "event_l2").iterdir()
    events, real = fits.getdata(path, "EVENTS"), reference_data / "mrk501/ixpe_det1_src_I.pha"
    edges = np.arange(48) - 0.5
    image = np.histogram2d(events["Y"] - 279, events["X"] - 278, (edges, edges))[0]
    # Rounding to float32 can carry an event over a pixel's edge.
    assert np.abs(image - np.maximum(fits.getdata(real), 0)).sum() <= 6
    (unit,) = read_observation(folder).detectors
    assert (len(unit.events), len(unit.good_times)) == (49_405, 95)
    assert unit.live_time_s == pytest.approx(97_798.7, abs=0.1)


def test_the_round_psf_gives_the_sky_psfs_flux_and_the_caldb_psf_does_not(folder, calibration_pack):
    angles = {1: POSITION_ANGLE_DEG}
    sky, _ = flux_and_background(folder, psf="sky", position_angles=angles, **INSIDE)
    for options in ({"psf": "round", **INSIDE}, {}):
        flux, background = flux_and_background(folder, **options)
        assert flux == pytest.approx(sky, rel=0.02)
        assert background < 600
    flux, background = flux_and_background(folder, psf="caldb", **INSIDE)
    assert flux < 0.9 * sky
    assert background > 1200


def test_with_no_options_and_no_pack_the_fit_stays_in_the_recorded_region(folder, tmp_path):
    text = str(IXPELike("ixpe", folder))
    assert "within the files' extraction region" in text
    assert "round (no calibration pack" in text
    flux, background = flux_and_background(folder)
    assert flux == pytest.approx(flux_and_background(folder, **INSIDE)[0], rel=0.005)
    assert background < 600
    rewritten = write_observation(read_observation(folder), tmp_path / "again")
    assert flux_and_background(rewritten)[0] == pytest.approx(flux, rel=0.001)


def test_the_readmes_lines_fit_it_with_no_options(folder, request):
    spectrum = Powerlaw()
    source = PointSource("src", *TARGET, spectrum, polarization=stokes())
    plugin = IXPELike("ixpe", folder)
    with pytest.warns(IXPEWarning, match="moved onto it"):
        likelihood = JointLikelihood(Model(source), DataList(plugin))
    offsets = [plugin.nuisance_parameters[f"ixpe_offset_{a}_du1"].value for a in ("east", "north")]
    assert np.hypot(*offsets) == pytest.approx(9.3, abs=0.5)  # the extraction region's centre
    likelihood.fit(quiet=True)
    result = polarization_summary(likelihood)["src"]
    assert np.hypot(result.q, result.u) < 3.5 * result.q_error
    assert plugin.expected_counts()["background"] < 600
    request.getfixturevalue("calibration_pack")
    sky, _ = flux_and_background(folder, position_angles={1: POSITION_ANGLE_DEG}, **INSIDE)
    assert flux_of(spectrum) == pytest.approx(sky, rel=0.02)


def test_the_real_image_accepts_its_position_angle_and_refuses_another(folder, calibration_pack):
    def set_up(angle):
        plugin = IXPELike("ixpe", folder, position_angles={1: angle})
        plugin.set_model(Model(PointSource("mrk501", *CENTER, Powerlaw())))

    set_up(POSITION_ANGLE_DEG)
    with pytest.warns(IXPEWarning, match="worse than the round one"):
        set_up(POSITION_ANGLE_DEG + 90)


def test_a_radius_beyond_the_recorded_region_is_refused(folder):
    with pytest.raises(IXPEError, match="already cut in region"):
        IXPELike("ixpe", folder, radius=200)


def test_without_a_record_the_default_region_is_refused(unrecorded):
    with pytest.raises(IXPEError, match=r"evt2_v01\.fits was already cut in region.*radius"):
        IXPELike("ixpe", unrecorded)
    IXPELike("ixpe", unrecorded, **INSIDE)


@pytest.mark.parametrize("thinning", [10, 30, 100])
def test_without_a_record_a_short_exposure_gets_a_warning(unrecorded, thinning):
    observation = read_observation(unrecorded)
    (unit,) = observation.detectors
    events = unit.events.take(slice(None, None, thinning))
    unit = replace(unit, events=events, live_time_s=unit.live_time_s / thinning)
    short = replace(observation, detectors=(unit,))
    with pytest.warns(IXPEWarning, match="cut in region"):
        IXPELike("ixpe", short)
    IXPELike("ixpe", short, **INSIDE)
