"""Templates from Chandra events: real ones for the sky position, drawn ones for the fluxes."""

import gzip
import shutil

import numpy as np
import pytest
from astromodels import SpatialTemplate_2D
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from plugin_tests.prepare.templates.msh1552 import ARF, EVENTS, PULSAR, circle, nebula_template
from threeml_ixpe import IXPEError, IXPEWarning, chandra_template
from threeml_ixpe.instrument.response_files import installed_caldb
from threeml_ixpe.prepare.chandra import without_negatives
from threeml_ixpe.private_api import template_image

# PSR B1509-58, as ixpeobssim lists it in config/dc1_msh1552.py.
CATALOGUED = SkyCoord(228.48133333, -59.13577778, unit="deg")
PIXEL_DEG, MIDDLE = 0.492 / 3600, 4096.5
IXPE_ARF = installed_caldb() / "gpd" / "cpf" / "arf" / "ixpe_d1_obssim20240101_v013.arf"


def read(path):
    """Each pixel's share of the flux, and its position."""
    image, header = fits.getdata(path, header=True)
    wcs = WCS(header)
    shares = image * (proj_plane_pixel_area(wcs) * units.deg**2).to_value(units.sr)
    return shares, wcs.pixel_to_world(*np.indices(image.shape)[::-1])


def share_in(path, east, north, radius):
    shares, sky = read(path)
    return shares[sky.separation(circle(east, north, 1).center).arcsec < radius].sum()


def disk(rng, count, east, north, radius, kev=3.0):
    r, turn = radius * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return np.array([east + r * np.cos(turn), north + r * np.sin(turn), np.full(count, kev)])


def chip(rng, count):
    return np.array([*rng.uniform(-250, 250, (2, count)), np.full(count, 3.0)])


def write_events(path, *groups, unit="eV", **keywords):
    """A list as CIAO writes it, from rows of arcsec east and north of the pulsar, and keV."""
    east, north, kev = np.hstack(groups)
    axes = {"x": (-east, "RA---TAN", PULSAR.ra, -1), "y": (north, "DEC--TAN", PULSAR.dec, 1)}
    columns = [fits.Column("energy", "E", unit, array=kev * (1 if unit == "keV" else 1000))]
    columns += [
        fits.Column(
            name,
            "E",
            "pixel",
            array=MIDDLE + arcsec / 0.492,
            coord_type=kind,
            coord_unit="deg",
            coord_ref_point=MIDDLE,
            coord_ref_value=float(value.deg),
            coord_inc=sign * PIXEL_DEG,
        )
        for name, (arcsec, kind, value, sign) in axes.items()
    ]
    table = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    table.header.update({"TELESCOP": "CHANDRA"} | keywords)
    table.writeto(path)
    return path


def write_exposure(path, image, dec=PULSAR.dec.deg):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [PULSAR.ra.deg, dec]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-4 / 3600, 4 / 3600], [(len(image) + 1) / 2] * 2
    fits.writeto(path, image, wcs.to_header())
    return path


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "template.fits"


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_real_template_peaks_on_the_pulsar_and_agrees_with_astropy(output):
    chandra_template(EVENTS, ARF, output, region=circle(20, -10, 60), pixel=0.5)
    shares, sky = read(output)
    assert shares.sum() == pytest.approx(1, rel=1e-5)
    # The pulsar is piled up into a ring, so its brightest pixel is not its centre.
    peak = sky.ravel()[shares.argmax()]
    assert peak.separation(CATALOGUED).arcsec < 3

    events, header = fits.getdata(EVENTS, "EVENTS", header=True)
    wcs = WCS(header, keysel=["pixel"], colsel=[11, 12], fix=False)
    events = events[(events["energy"] >= 2000) & (events["energy"] < 8000)]
    theirs = wcs.pixel_to_world(events["x"] - 1.0, events["y"] - 1.0)
    centroids = []
    for positions, weights in ((sky, shares), (theirs, np.ones(len(events)))):
        offsets = np.array([angle.arcsec for angle in CATALOGUED.spherical_offsets_to(positions)])
        near = np.hypot(*offsets) < 4
        centroids.append(offsets[:, near] @ weights[near] / weights[near].sum())
    assert np.hypot(*centroids[0]) < 1
    assert centroids[0] == pytest.approx(centroids[1], abs=0.1)


def test_real_template_is_read_by_astromodels_with_the_jet_in_the_southeast(output):
    shape = SpatialTemplate_2D(fits_file=str(nebula_template(output)))
    image, _ = template_image(shape)
    assert np.isfinite(image).all()
    assert image.min() >= 0
    assert read(output)[0].sum() == pytest.approx(1, rel=1e-5)
    jet = share_in(output, 60, -80, 25)
    assert all(jet > 1.3 * share_in(output, *at, 25) for at in ((-60, -80), (60, 80), (-60, 80)))


@pytest.mark.parametrize(
    ("suffix", "magic"),
    [("", b"SIMPLE"), (".gz", b"\x1f\x8b"), (".bz2", b"BZ"), (".xz", b"\xfd7z")],
)
def test_the_file_is_valid_and_compressed_as_its_name_says(tmp_path, rng, suffix, magic):
    events = write_events(tmp_path / f"{'long_name_' * 9}evt2.fits", disk(rng, 500, 0, 0, 10))
    output = chandra_template(events, ARF, tmp_path / f"t.fits{suffix}", region=circle(0, 0, 20))
    assert output.read_bytes().startswith(magic)
    with fits.open(output) as (hdu,):
        hdu.verify("exception")
        assert hdu.verify_checksum() == hdu.verify_datasum() == 1
        assert (hdu.header["EVTFILE"], hdu.header["BUNIT"]) == (events.name, "sr-1")
    assert read(output)[0].sum() == pytest.approx(1, rel=1e-5)


def test_events_count_as_the_ratio_of_the_effective_areas(tmp_path, rng, output):
    groups = [disk(rng, 500, east, 0, 10, kev) for east, kev in ((50, 2.5), (-50, 6.5), (0, 1.2))]
    chandra_template(write_events(tmp_path / "evt2.fits", *groups), ARF, output)

    def area(path):
        table = fits.getdata(path, "SPECRESP")
        return np.interp([2.5, 6.5], (table["ENERG_LO"] + table["ENERG_HI"]) / 2, table["SPECRESP"])

    soft, hard = area(IXPE_ARF) / area(ARF)
    assert hard / soft < 0.6
    ratio = share_in(output, -50, 0, 15) / share_in(output, 50, 0, 15)
    assert ratio == pytest.approx(hard / soft, rel=0.02)
    assert share_in(output, 0, 0, 15) == 0


def test_gzip_kev_and_physical_regions_change_nothing(tmp_path, rng):
    groups = disk(rng, 3000, 0, 0, 40), disk(rng, 500, 20, 10, 2), chip(rng, 50)
    plain = write_events(tmp_path / "ev.fits", *groups)
    packed = tmp_path / "kev.fits.gz"
    packed.write_bytes(
        gzip.compress(write_events(tmp_path / "k", *groups, unit="keV").read_bytes())
    )
    ciao = tmp_path / "star.reg"
    ciao.write_text(
        "# Region file format: CIAO version 1.0\n"
        f"circle({MIDDLE - 20 / 0.492},{MIDDLE + 10 / 0.492},{5 / 0.492})\n"
    )
    first = chandra_template(plain, ARF, tmp_path / "a.fits", exclude=circle(20, 10, 5))
    second = chandra_template(packed, ARF, tmp_path / "b.fits", exclude=ciao)
    assert np.abs(read(first)[0] - read(second)[0]).sum() < 2e-3
    assert share_in(second, 20, 10, 5) < 0.03


@pytest.mark.parametrize("background", [circle(150, 150, 90), circle(250, 0, 150)])
def test_subtracting_a_sparse_background_leaves_the_fluxes_unbiased(
    tmp_path, rng, output, background
):
    """The second region hangs half off the chip. Clipping would leave 21% outside the disks."""
    groups = disk(rng, 6000, 0, 0, 30), disk(rng, 2000, -100, -80, 60), chip(rng, 15_000)
    events = write_events(tmp_path / "evt2.fits", *groups)
    chandra_template(
        events, ARF, output, background_region=background, region=circle(-50, -40, 140)
    )
    assert share_in(output, 0, 0, 32) == pytest.approx(0.75, abs=0.03)
    assert share_in(output, -100, -80, 62) == pytest.approx(0.25, abs=0.02)


def test_background_that_is_left_in_is_noticed(tmp_path, rng, output):
    events = write_events(tmp_path / "evt2.fits", disk(rng, 6000, 0, 0, 30), chip(rng, 6000))
    with pytest.warns(IXPEWarning, match="About 4.% .* flat background"):
        chandra_template(events, ARF, output)
    assert "flat background" in fits.getval(output, "WARNING")


def test_excluded_star_is_filled_with_the_nebula_around_it(tmp_path, rng):
    groups = disk(rng, 40_000, 0, 0, 50), disk(rng, 9000, 11, 5, 2)
    events = write_events(tmp_path / "evt2.fits", *groups)
    options = {"exclude": circle(11, 5, 10), "region": circle(0, 0, 60)}
    filled = chandra_template(events, ARF, tmp_path / "filled.fits", **options)
    holed = chandra_template(events, ARF, tmp_path / "holed.fits", fill_excluded=False, **options)
    assert share_in(filled, 11, 5, 14) == pytest.approx((14 / 50) ** 2, rel=0.06)
    assert share_in(holed, 11, 5, 8) == 0


def test_exposure_map_is_divided_out_after_the_background_is_subtracted(tmp_path, rng, output):
    exposure = np.full((126, 126), 7e6)
    exposure[:, :63] *= 0.4  # the east
    exposure[:30] = 0.0  # the far south
    groups = disk(rng, 4000, 60, 0, 40), disk(rng, 10_000, -60, 0, 40), chip(rng, 60_000)
    chandra_template(
        write_events(tmp_path / "evt2.fits", *groups),
        ARF,
        output,
        exposure_map=write_exposure(tmp_path / "expmap.fits", exposure),
        background_region=[circle(0, 160, 90), circle(180, -130, 60)],
        region=circle(0, 0, 105),
    )
    assert share_in(output, 60, 0, 42) / share_in(output, -60, 0, 42) == pytest.approx(1, abs=0.06)


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.integers(-5, 9)))
def test_cancelling_negative_pixels_keeps_the_sum(image):
    mended = without_negatives(image)
    assert mended.sum() == pytest.approx(max(image.sum(), 0), abs=1e-6)
    assert (mended >= 0).all()
    assert (mended <= np.maximum(image, 0) + 1e-9).all()


def test_bad_input_is_named_and_writes_nothing(tmp_path, rng, output):
    events = write_events(tmp_path / "evt2.fits", disk(rng, 3000, 0, 0, 20), chip(rng, 5000))
    short = tmp_path / "short.fits"
    short.write_bytes(events.read_bytes()[:20_000])
    hrc = shutil.copy(events, tmp_path / "hrc.fits")
    fits.setval(hrc, "TTYPE1", value="pi", ext=1)
    displayed = tmp_path / "displayed.reg"
    displayed.write_text("image\ncircle(512,512,20)\n")
    elsewhere = write_exposure(tmp_path / "elsewhere.fits", np.ones((50, 50)), dec=10.0)
    few = disk(rng, 50, 0, 0, 20)
    cases = {
        r"Cannot read .*missing": {"events": tmp_path / "missing.fits"},
        r"short\.fits is truncated": {"events": short},
        "has no EVENTS table": {"events": ARF},
        "has no energy column": {"events": hrc},
        "from XMM": {"events": write_events(tmp_path / "xmm.fits", few, TELESCOP="XMM")},
        "must be eV or keV": {"events": write_events(tmp_path / "adu.fits", few, unit="adu")},
        "too few events": {"events": write_events(tmp_path / "two.fits", few[:, :2])},
        "not an ARF": {"arf": events},
        "from IXPE, not from Chandra": {"arf": IXPE_ARF},
        "no positive area": {"energy_range": (2, 14)},
        "no events in 4-8 keV": {"energy_range": (4, 8)},
        "looks like eV": {"energy_range": (2000, 8000)},
        "pixel must lie": {"pixel": 0.001},
        "image coordinates": {"exclude": displayed},
        "holds no event": {"exclude": circle(900, 0, 10)},
        "off the chips": {"region": circle(900, 0, 10)},
        "No event of .* is left": {"region": circle(0, 0, 10), "exclude": circle(0, 0, 30)},
        "Draw a larger one": {"background_region": circle(900, 0, 50)},
        "Nothing significant": {"background_region": circle(0, 0, 20)},
        "holds no image": {"exposure_map": events},
        "exposure map of this observation": {"exposure_map": elsewhere},
        "already exists": {"output": short},
        "one of the inputs": {"output": events, "overwrite": True},
    }
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for message, options in cases.items():
        with pytest.raises(IXPEError, match=message):
            chandra_template(**{"events": events, "arf": ARF, "output": output} | options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
