"""Files cut by CFITSIO's own fitscopy, and the records of other tools."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st
from threeML import DataList, JointLikelihood

from plugin_tests.builders import point_model
from plugin_tests.io.builders import (
    DEC,
    GTIS,
    RA,
    T0,
    event_columns,
    rows,
    table,
    write_events,
    xpselect_history,
)
from plugin_tests.io.prior_cuts.test_prior_cuts import arcsec_from, check, source
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    read_observation,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.data.solar_system import barycentric_delay_s
from threeml_ixpe.io.prior_cuts.history import conditions_of
from threeml_ixpe.io.source_region import make_region

KEPT = np.array([[100, 500], [700, 701.5], [2200, 2900]]) + T0
BARYCENTRED = {"TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "LIVETIME": 1990.0}


def write_gti(path, intervals):
    table("GTI", dict(zip(("START", "STOP"), np.transpose(intervals), strict=True))).writeto(path)


def fitscopy(path, *filters):
    """Run in the file's folder, as a user would; each filter is a run of its own."""
    if not shutil.which("fitscopy"):
        pytest.skip("install CFITSIO's fitscopy (Debian: libcfitsio-bin)")
    for step, text in enumerate(filters):
        name = f"cut{step}.fits"
        subprocess.run(
            ["fitscopy", f"{path.name}[EVENTS]{text}", f"!{name}"], cwd=path.parent, check=True
        )
        path = path.with_name(name)
    return path


@pytest.fixture
def whole(tmp_path):
    write_gti(tmp_path / "keep.gti", KEPT)
    (tmp_path / "src.reg").write_text("physical\ncircle(299,299,40)\n")
    name = "a_name_that_is_long_enough_to_push_every_filter_onto_a_second_card.fits"
    return write_events(tmp_path / name, source(4000), LIVETIME=1990.0)


@pytest.mark.parametrize(
    ("filters", "good_s"),
    [
        (['[gtifilter("keep.gti")]'], 1101.5),
        (["[!gtifilter('keep.gti[GTI]', TIME)]"], 898.5),
        ([f"[TIME > {T0 + 250} .and. time .LE. 2.000025e8]"], 1250),
        ([f"[TIME < {T0 + 10} || TIME > {T0 + 13}]"], 1997),
        ([f"[TIME={T0 + 900}:{T0 + 2100}]", "[gtifilter() && PI >= 0]"], 200),
        (["[(TIME - #TSTART) % 100 > 35]"], 1300),
        (['[col *; DOUBLED = 2 * PI][gtifilter("keep.gti")]', f"[TIME < {T0 + 600}]"], 400),
        (["[!isnull(Q) && PI / 25 <= 15]"], 2000),
        (["[STATUS == bxxxxxxx0xxxxxxxx]"], 2000),
    ],
)
def test_a_recorded_time_cut_is_in_the_exposure(whole, filters, good_s, tmp_path):
    path = fitscopy(whole, *filters)
    observation = read_observation(path)
    unit = observation.detectors[0]
    assert len(unit.events) == fits.getval(path, "NAXIS2", "EVENTS")
    assert np.diff(unit.good_times).sum() == pytest.approx(good_s, abs=1e-3)
    assert unit.live_time_s == pytest.approx(good_s * 0.995)
    check(observation)
    (tmp_path / "keep.gti").unlink()
    again = read_observation(write_observation(observation, tmp_path / "deep" / "er" / "copy"))
    assert again.detectors[0].live_time_s == pytest.approx(unit.live_time_s)
    check(again)


def test_the_flux_is_right_after_a_cut_in_time_or_phase(tmp_path):
    starts = T0 + 5760 * np.arange(12)
    observation = simulate_observation(
        point_model(norm=0.3),
        good_times=np.c_[starts, starts + 3400],
        detectors=1,
        phase=lambda time: (time - T0) / 7.3,
        rng=1,
    )
    (path,) = write_observation(observation, tmp_path / "obs").glob("event_l2/*")
    write_gti(path.with_name("dark.gti"), np.c_[starts + 1200, starts + 3400])
    for text in ('[gtifilter("dark.gti")]', "[PHASE < 0.25 || PHASE > 0.9]"):
        model = point_model()
        best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", fitscopy(path, text)))))
        assert model.src(3.0) == pytest.approx(0.3 / 9, rel=0.03)


@pytest.mark.parametrize("replacement", [None, [(T0, T0 + 50)]])
def test_a_gti_file_that_is_gone_or_changed_gives_a_warning(whole, replacement):
    path = fitscopy(whole, '[gtifilter("keep.gti")]')
    path.with_name("keep.gti").unlink()
    if replacement:
        write_gti(path.with_name("keep.gti"), replacement)
    observation = read_observation(path)
    assert len(observation) == fits.getval(path, "NAXIS2", "EVENTS")
    with pytest.warns(IXPEWarning) as caught:
        check(observation)
    assert any("gtifilter('keep.gti')" in str(each.message) for each in caught)
    check(observation, time_ranges=KEPT)
    check(read_observation(path, exposure=1096))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[W_MOM > 0.001]", "W_MOM > 0.001"),
        (f"[PI > 60 || TIME > {T0 + 9}]", "PI > 60 or TIME"),
        ("[#row > 3]", "ROW > 3"),
        ("[random() < 0.99]", "random"),
        ("[(TIME / 0.00137) % 1 < 0.9]", "TIME / 0.00137"),
        ("[PI > 0 ? Q > -2.1 : U > -2.1]", r"PI > 0 \? Q"),
    ],
)
def test_any_other_recorded_cut_is_named(whole, text, named):
    with pytest.warns(IXPEWarning, match=f"header records a cut.*{named}"):
        check(read_observation(fitscopy(whole, text)), time_ranges=np.array([[T0, T0 + 800]]))


@pytest.mark.parametrize("exposure", [1990, 1096])
def test_a_given_exposure_may_be_the_uncut_files(whole, exposure):
    path = fitscopy(whole, '[gtifilter("keep.gti")]')
    for data in (path, read_observation(path)):
        unit = read_observation(data, exposure=exposure).detectors[0]
        assert unit.live_time_s == pytest.approx(1096, rel=1e-3)


def test_a_cut_in_phase_is_counted_once_and_hides_no_gap(tmp_path):
    def live_s(exposure=None, keep=slice(None), **cards):
        path = write_events(
            tmp_path / "whole.fits", rows(source(8000), keep), **{"LIVETIME": 1990.0} | cards
        )
        observation = read_observation(fitscopy(path, "[PHASE < 0.4]"), exposure=exposure)
        return IXPELike("ixpe", observation, event_modulation=False).dataset.live_times_s[0]

    for options in ({}, {"exposure": 1990}, {"exposure": 799}, {"LIVETIME": 796.0}):
        assert live_s(**options) == pytest.approx(796, rel=0.005)
    with pytest.raises(IXPEError, match=r"already cut to PHASE 0-0\.4"):
        live_s(exposure=1000)
    with pytest.warns(IXPEWarning, match="without changing the GTIs"):
        live_s(keep=slice(2000, None))


def test_recorded_cuts_in_energy_and_region(tmp_path, whole):
    few = write_events(tmp_path / "few.fits", source(120))  # only the record can tell
    observation = read_observation(fitscopy(few, "[PI >= 75 && PI / 25 <= 5]"))
    check(observation, (3, 6))
    with pytest.raises(IXPEError, match="cut in energy to 3-6 keV"):
        check(observation)
    for text in ('[regfilter("src.reg")]', "[circle(299, 299, 40, X, Y)]"):
        observation = read_observation(fitscopy(few, text))
        region = make_region(observation)
        assert region.contains(np.array([100.0, 103.0]), np.zeros(2)).tolist() == [True, False]
        with pytest.raises(IXPEError, match="already cut in region"):
            check(observation, radius=110)
    observation = read_observation(fitscopy(few, "[(X - 299)^2 + (Y - 299)**2 < 1600]"))
    check(observation, radius=100)
    with pytest.raises(IXPEError, match="already cut in region"):
        check(observation, radius=110)


def _ftselect(expression):
    """As HEASoft writes it: 72 characters a card, each with the parameter's number."""
    text = f"expression = {expression}"
    cards = [f"P3 {text[at : at + 69]}" for at in range(0, len(text), 69)]
    first = ["START PARAMETER list for ftselect_1.00 at 2025-01-01T00:00:00", "P1 infile = a.fits"]
    return [*first, *cards, "P4 copyall = yes", "END PARAMETER list for ftselect_1.00"]


def test_the_records_of_ftselect_fselect_and_xselect(tmp_path):
    columns = source(300)
    kept = rows(columns, columns["TIME"] < T0 + 600)
    expression = f"PI >= 0 && PI <= 374 && X > -1000 && Y > -1000 &&   TIME < {T0 + 600}"

    def read(last_hdu=(), **cards):
        path = write_events(tmp_path / "cut.fits", kept, LIVETIME=1990.0, **cards)
        with fits.open(path, mode="update") as hdus:
            for line in last_hdu:
                hdus[-1].header.add_history(line)
        return read_observation(path)

    fselect = ["TASK: FSELECT on FILENAME: a.fits", "fselect4.4", f"Expression: {expression}"]
    for observation in (read(_ftselect(expression)), read(history=[*fselect, "extractor v6.11"])):
        assert observation.detectors[0].live_time_s == pytest.approx(597)
        check(observation)
    cut = {"gtis": [(T0, T0 + 600)], "ONTIME": 600.0}
    with pytest.warns(IXPEWarning, match="LIVETIME"):
        check(read(_ftselect("SUN_ANGLE > 90"), **cut))  # of the GTI table's own past
    for record, named in (
        ({"DSTYP1": "W_MOM", "DSVAL1": "0.2:"}, "W_MOM"),
        ({"history": [xpselect_history(mask="keep.npy")]}, "xpselect --mask"),
    ):
        with pytest.warns(IXPEWarning, match=f"header records a cut.*{named}"):
            check(read_observation(write_events(tmp_path / "other.fits", columns, **record)))


@given(st.text("TIMEPI()[]<>=!&|.019 ,'\"#$^*-_abs:?\\", max_size=40))
def test_no_text_in_a_header_raises(text):
    for condition in conditions_of(text):
        kept = condition.keeps({"TIME": np.arange(3.0), "PI": np.ones(3)})
        assert kept is None or kept.shape == (3,)


def test_the_barycentric_delay_is_astropys():
    times = T0 + np.linspace(0, 2e7, 7)
    centre = EarthLocation.from_geocentric(0, 0, 0, "m")
    dates = Time(57754.00080074074 + times / 86400, format="mjd", scale="tt", location=centre)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = dates.light_travel_time(SkyCoord(RA, DEC, unit="deg")).to_value(units.s)
    assert np.ptp(expected) > 300
    np.testing.assert_allclose(barycentric_delay_s(times, (RA, DEC)), expected, atol=0.02)


@pytest.mark.parametrize("shift", ["true", 400.0, -310.0])
@pytest.mark.parametrize("is_cut_first", [True, False])
@pytest.mark.parametrize(
    ("options", "good_s"),
    [
        ({"tmin": 450, "tmax": 2550}, 1100),
        ({"tmin": 450}, 1550),
        ({"tmin": 450, "tmax": 520, "tinvert": True}, 1930),
    ],
)
def test_a_cut_before_or_after_barycorr_keeps_its_events(
    tmp_path, shift, is_cut_first, options, good_s
):
    columns = event_columns(20_000)
    elapsed = columns["TIME"] - T0
    keep = (elapsed >= options["tmin"]) & (elapsed < options.get("tmax", np.inf))
    columns = rows(columns, ~keep if "tinvert" in options else keep)

    def moved(times):
        times = np.asarray(times, float)
        return times + (barycentric_delay_s(times, (RA, DEC)) if shift == "true" else shift)

    limits = {key: T0 + value for key, value in options.items() if key != "tinvert"}
    if not is_cut_first:
        limits = {key: float(moved([value])[0]) for key, value in limits.items()}
    path = write_events(
        tmp_path / "bary.fits",
        columns | {"TIME": moved(columns["TIME"])},
        gtis=moved(GTIS),
        history=[xpselect_history(**options | limits)],
        **BARYCENTRED,
    )
    unit = read_observation(path).detectors[0]
    assert len(unit.events) == len(columns["TIME"])
    assert unit.live_time_s == pytest.approx(good_s * 0.995, abs=1.0)


def test_a_region_whose_file_is_gone_is_inferred(tmp_path):
    columns = source(3000)
    history = ["CFITSIO used the following filtering expression to create this table:"]
    history.append('a.fits[EVENTS][regfilter("gone.reg")]')
    path = write_events(
        tmp_path / "cut.fits", rows(columns, arcsec_from(columns) < 100), history=history
    )
    check(read_observation(path), radius=95)
    with pytest.raises(IXPEError, match="already cut in region"):
        check(read_observation(path))
