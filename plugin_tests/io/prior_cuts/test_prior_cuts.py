"""Earlier cuts are found from the header or from the events, and never in clean files."""

import numpy as np
import pytest
from astropy.io import fits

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
from threeml_ixpe import IXPEError, IXPEWarning, read_observation
from threeml_ixpe.data.events import channel_range
from threeml_ixpe.io.prior_cuts.checks import check_prior_cuts
from threeml_ixpe.io.source_region import make_region

NOTICED = (IXPEError, IXPEWarning)


def source(n, background=0.5, kev_scale=0.9, disc_pixels=0, seed=0):
    """A King profile like IXPE's on a flat square."""
    rng, columns = np.random.default_rng(seed), event_columns(n, seed)
    turns = np.exp(2j * np.pi * rng.random((2, n)))
    offset = 6 * np.sqrt(rng.random(n) ** -1.1 - 1) * turns[0]
    offset += disc_pixels * np.sqrt(rng.random(n)) * turns[1]
    flat = rng.uniform(-130, 130, n) + 1j * rng.uniform(-130, 130, n)
    offset = np.where(rng.random(n) < background, flat, offset)
    kev = 1 + rng.gamma(2.2, kev_scale, n)
    kev += rng.normal(0, 0.17 * np.sqrt(kev))
    columns |= {"X": 299 + offset.real, "Y": 299 + offset.imag, "PI": (kev / 0.04).astype("i4")}
    return columns | {"PHASE": columns["TIME"] / 0.7 % 1}


def arcsec_from(columns, x=299, y=299):
    return 2.6 * np.hypot(columns["X"] - x, columns["Y"] - y)


def check(observation, band=(2, 8), phased=False, phase_ranges=None, time_ranges=None, **region):
    phases = [unit.events.extra["PHASE"] for unit in observation.detectors] if phased else None
    ranges = None if phase_ranges is None else np.array(phase_ranges, float)
    region = make_region(observation, **region)
    check_prior_cuts(observation, region, channel_range(band), phases, ranges, time_ranges)


@pytest.fixture
def cut(tmp_path):
    def observation(columns, keep=slice(None), exposure=None, **options):
        path = write_events(tmp_path / "cut.fits", rows(columns, keep), **options)
        return read_observation(path, exposure=exposure)

    return observation


@pytest.mark.parametrize("n", [0, 60, 300, 3000, 60_000])
@pytest.mark.parametrize(
    "kind",
    [
        {"background": 0},
        {"background": 1},
        {"kev_scale": 0.1},
        {"background": 0, "disc_pixels": 40},
    ],
)
def test_clean_files_pass(cut, n, kind):
    observation = cut(source(n, **kind))
    for radius, band in ((60, (2, 8)), (500, (1, 12))):
        check(observation, band, phased=True, radius=radius)


def test_leakagelib_examples_pass_within_their_cuts(reference_data):
    for name in ("ps", "extended", "pulse"):
        observation = read_observation(reference_data / "leakagelib-examples" / name, exposure=1e5)
        phases = [observation.detectors[0].events.time * 10 % 1]
        region = make_region(observation, radius=280)
        check_prior_cuts(observation, region, range(50, 200), phases, None)
    with pytest.raises(IXPEError, match=r"no event at 1\.6-2 keV"):
        check(observation, (1.6, 8))


def _xselect_region(*shapes):
    names, x, y, radii = zip(*shapes, strict=True)
    columns = {"SHAPE": np.array(names, "S16"), "X": np.array(x), "Y": np.array(y)}
    return table("REG00101", columns | {"R": np.array(radii), "COMPONENT": np.ones(len(x), "i2")})


def _variable_length_region(*shapes):
    """As the real XSELECT writes it. A shape is its name, X, Y, R and ROTANG."""
    names, *cells = zip(*shapes, strict=True)
    columns = [
        fits.Column(name, "PD()", array=np.array([*map(np.array, values), None], object)[:-1])
        for name, values in zip(("X", "Y", "R", "ROTANG"), cells, strict=True)
    ]
    columns.append(fits.Column("SHAPE", "16A", array=names))
    columns.append(fits.Column("COMPONENT", "PI()", array=[np.ones(1, "i2")] * len(names)))
    return fits.BinTableHDU.from_columns(columns, name="REG00101")


# With 40 events only the record can tell.
@pytest.mark.parametrize(
    "record",
    [
        {"history": [xpselect_history(ra=np.float64(RA), dec=DEC, rad=2.0, innerrad=0.5)]},
        {"more": [_xselect_region((b"ANNULUS", 299.0, 299.0, [30 / 2.6, 120 / 2.6]))]},
        {
            "more": [
                _xselect_region(
                    (b"CIRCLE", 299.0, 299.0, 120 / 2.6), (b"!CIRCLE", 299.0, 299.0, 30 / 2.6)
                )
            ]
        },
    ],
)
def test_a_recorded_region_cut(cut, record):
    columns = source(150)
    observation = cut(columns, abs(arcsec_from(columns) - 75) < 45, **record)
    check(observation, radius=120, inner_radius=30)
    for region in ({"radius": 125, "inner_radius": 30}, {"radius": 100}):
        with pytest.raises(IXPEError, match=r"cut\.fits was already cut in region"):
            check(observation, **region)
    check(cut(columns, **record))  # the events contradict the record


@pytest.mark.parametrize(
    ("shapes", "area_pixels"),
    [
        ([("CIRCLE", [302.0], [297.0], [30.0], [])], np.pi * 29**2),
        ([("BOX", [302.0], [297.0], [60.0, 50.0], [])], 58 * 48),
        ([("ROTBOX", [302.0], [297.0], [50.0, 60.0], [90.0])], 58 * 48),
        ([("POLYGON", [272.0, 332, 332, 272], [272.0, 272, 322, 322], [], [])], 58 * 48),
        (
            [("CIRCLE", [302.0], [297.0], [30.0], []), ("!CIRCLE", [320.0], [297.0], [5.0], [])],
            np.pi * (29**2 - 6**2),
        ),
    ],
)
def test_the_default_region_stays_a_pixel_inside_the_recorded_one(cut, shapes, area_pixels):
    columns = source(150)
    keep = (arcsec_from(columns, 302, 297) < 60) & (arcsec_from(columns, 320, 297) > 13)
    observation = cut(columns, keep, more=[_variable_length_region(*shapes)])
    region, axis = make_region(observation), np.arange(-200, 200, 0.25)
    assert "within the files' extraction region" in region.description
    area_arcsec2 = region.contains(axis, axis[:, None]).sum() * 0.25**2
    assert area_arcsec2 == pytest.approx(area_pixels * 2.6**2, rel=0.01)
    check(observation)
    with pytest.raises(IXPEError, match="already cut in region"):
        check(observation, radius=200)


def test_the_default_region_is_whole_if_the_record_is_wider_stale_or_elsewhere(cut):
    columns = source(150)

    def recorded(keep, shape, *radii):
        return cut(columns, keep, more=[_xselect_region((shape, 299.0, 299.0, np.r_[radii] / 2.6))])

    whole, arcsec = make_region(cut(columns)), arcsec_from(columns)
    assert make_region(recorded(arcsec < 250, b"CIRCLE", 250)) == whole
    assert make_region(recorded(slice(None), b"CIRCLE", 60)) == whole
    with pytest.raises(IXPEError, match="already cut in region"):
        check(recorded(abs(arcsec - 200) < 50, b"ANNULUS", 150, 250))


def test_a_region_table_that_points_outside_itself_is_refused(cut, tmp_path):
    cut(source(150), gtis=None, more=[_variable_length_region(("CIRCLE", [9.0], [9.0], [1e3], []))])
    with (tmp_path / "cut.fits").open("r+b") as stream:
        stream.seek(-2880, 2)
        stream.write(b"\x7f")
    with pytest.raises(IXPEError, match=r"cut\.fits is damaged \(X of REG00101"):
        read_observation(tmp_path / "cut.fits")


def test_xpselect_with_a_region_file_leaves_its_area(cut):
    columns, history = source(80), [xpselect_history(regfile="src.reg")]
    observation = cut(columns, arcsec_from(columns) < 60, history=history, BACKSCAL=np.pi * 60**2)
    check(observation, radius=60)
    with pytest.raises(IXPEError, match="already cut in region"):
        check(observation, radius=70)


@pytest.mark.parametrize(
    "record",
    [
        {"history": [xpselect_history(emin=3.0), xpselect_history(emax=6.0)]},
        {"DSTYP1": "TIME", "DSVAL1": "TABLE", "DSTYP2": "PI", "DSVAL2": "75:149"},
        {"PHALCUT": 75, "PHAHCUT": 149},
    ],
)
def test_a_recorded_energy_cut(cut, record):
    columns = source(80)
    observation = cut(columns, (columns["PI"] >= 75) & (columns["PI"] < 150), **record)
    check(observation, (3, 6))
    for band in ((2.96, 6), (3, 6.04)):
        with pytest.raises(IXPEError, match="cut in energy to 3-6 keV"):
            check(observation, band)


def test_a_recorded_phase_cut(cut):
    columns, history = source(100), [xpselect_history(phasemin=0.2, phasemax=0.5)]
    keep = abs(columns["PHASE"] - 0.35) < 0.15
    observation = cut(columns, keep, history=history)
    check(observation, phased=True, phase_ranges=[[0.2, 0.5]])
    for options in ({}, {"phased": True}, {"phased": True, "phase_ranges": [[0.1, 0.3]]}):
        with pytest.raises(IXPEError, match=r"PHASE 0\.2-0\.5"):
            check(observation, **options)
    allowed_for = cut(columns, keep, exposure=0.3 * 1900, history=history)
    check(allowed_for)
    with pytest.raises(IXPEError, match="counted twice"):
        check(allowed_for, phased=True, phase_ranges=[[0.2, 0.5]])


@pytest.mark.parametrize(
    ("keep", "cause", "inside"),
    [
        (lambda c: arcsec_from(c) < 100, "in region", {"radius": 100}),
        (lambda c: arcsec_from(c, 330) < 180, "in region", {"radius": 95}),
        (lambda c: arcsec_from(c) > 20, "in region", {"inner_radius": 20}),
        (lambda c: arcsec_from(c, 340, 310) > 45, "in region", {"radius": 60}),
        (lambda c: abs(c["X"] - 299) + abs(c["Y"] - 299) < 60, "in region", {"radius": 110}),
        (lambda c: c["PI"] >= 75, "in energy", {"band": (3, 8)}),
        (lambda c: c["PI"] < 125, "in energy", {"band": (2, 5)}),
        (lambda c: abs(c["PI"] - 100) > 10, "in energy", {"band": (4.44, 8)}),
        (lambda c: c["PHASE"] > 0.2, "in phase", {"phased": True, "phase_ranges": [[0.2, 1]]}),
    ],
)
def test_a_cut_without_a_record(cut, keep, cause, inside):
    columns = source(30_000)
    observation = cut(columns, keep(columns))
    with pytest.raises(NOTICED, match=f"cut {cause}"):
        check(observation)
    check(observation, **inside)


def test_rows_removed_in_time_without_the_gtis(cut):
    columns = source(5000)
    keep = columns["TIME"] > T0 + 400
    with pytest.warns(IXPEWarning, match="without changing the GTIs"):
        check(cut(columns, keep))
    check(cut(columns, keep, exposure=1520))
    check(cut(columns, keep, gtis=[(T0 + 400, T0 + 1000), GTIS[1]], ONTIME=1600, LIVETIME=1520))


def test_xselect_cuts_in_phase_through_the_gtis(cut):
    columns = source(8000)
    columns["PHASE"] = (columns["TIME"] - T0) / 100 % 1
    gtis = [(start, start + 40) for first, _ in GTIS for start in first + np.arange(10) * 100]
    check(cut(columns, columns["PHASE"] < 0.4, gtis=gtis, ONTIME=800, LIVETIME=760), phased=True)


@pytest.mark.parametrize(("name", "limit"), [("NUM_PIX", 120), ("EVT_FRA", 0.9)])
def test_a_cut_on_a_tracks_size_or_charge(cut, name, limit):
    columns, rng = source(8000), np.random.default_rng(1)
    columns["NUM_PIX"] = rng.gamma(9, 12, 8000).astype("i2")
    columns["EVT_FRA"] = rng.beta(20, 2, 8000)
    check(cut(columns))
    with pytest.warns(IXPEWarning, match=f"cut in {name} already"):
        check(cut(columns, (columns[name] < limit) == (name == "NUM_PIX")))
