"""Region files and objects, checked against the `regions` package and plain geometry."""

import numpy as np
import pytest
import regions
from astropy import units as u
from regions import PixCoord

from plugin_tests.io.builders import DEC, RA, column_wcs
from plugin_tests.io.regions.points import CENTER, FRAME, PIXELS, PLANE, WCS, X, Y, assert_selects
from threeml_ixpe import IXPEError
from threeml_ixpe.io.regions.region import make_region_in
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane

S = u.arcsec


@pytest.fixture
def parse(tmp_path):
    def from_text(text, encoding="utf-8", frame=FRAME):
        (tmp_path / "my.reg").write_bytes(text.encode(encoding))
        return make_region_in(PLANE, frame, tmp_path / "my.reg")

    return from_text


def sky_shapes(center):
    corners = center.directional_offset_by(
        [0, 70, 150, 200, 280] * u.deg, [135, 45, 150, 30, 120] * S
    )
    return [
        regions.CircleSkyRegion(center, 100 * S),
        regions.CircleAnnulusSkyRegion(center, 1 * u.arcmin, 2 * u.arcmin),
        regions.EllipseSkyRegion(center, 250 * S, 90 * S, 25 * u.deg),
        regions.RectangleSkyRegion(center, 250 * S, 90 * S, 110 * u.deg),
        regions.EllipseAnnulusSkyRegion(center, 99 * S, 250 * S, 40 * S, 120 * S, 25 * u.deg),
        regions.RectangleAnnulusSkyRegion(center, 99 * S, 250 * S, 40 * S, 120 * S, 25 * u.deg),
        regions.PolygonSkyRegion(corners),
    ]


@pytest.mark.parametrize("system", ["icrs", "fk5", "fk4", "galactic", "image", "physical"])
def test_every_shape_in_every_system_as_file_and_as_object(parse, system):
    in_pixels = system in ("image", "physical")
    for shape in sky_shapes(CENTER if in_pixels else CENTER.transform_to(system)):
        expected = shape.to_pixel(WCS).contains(PIXELS)
        shape = shape.to_pixel(WCS) if in_pixels else shape
        assert_selects(make_region_in(PLANE, FRAME, shape), expected)
        written = shape
        if system == "image":  # DS9 bins an event list so that these are half a pixel larger
            half = PixCoord(0.5, 0.5)
            place = "center" if hasattr(shape, "center") else "vertices"
            written = shape.copy(**{place: getattr(shape, place) + half})
        text = written.serialize(format="ds9").replace("image", system)
        if hasattr(shape, "angle") and not in_pixels:
            # DS9 measures the angle in the file's own frame, whose north is not that of ICRS.
            turn = CENTER.position_angle(shape.center.directional_offset_by(0 * u.deg, 1 * S))
            turned = shape.copy(center=CENTER, angle=shape.angle + turn)
            expected = turned.to_pixel(WCS).contains(PIXELS)
        assert_selects(parse(text), expected)


def _distance(x, y):
    return np.hypot(X - x, Y - y)


# 12:26:37.68 -62:46:12 is the reference point, pixel (299, 299); 130 arcsec is 50 pixels.
@pytest.mark.parametrize(
    "text",
    [
        'fk5\ncircle(12:26:37.68,-62:46:12.0,130")',
        "J2000; circle 12h26m37.68s -62d46m12s 2.1666667'",
        "ICRS\nCircle( 186.657d, -62.77d, 0.0361111d )",
        "fk5\ncircle(186.657,-62.77,50p)",
        "circle(299,299, 50)",
        'physical\ncircle(299,299,130")',
        "# Region file format: CIAO version 1.0\ncircle(12:26:37.68,-62:46:12,2.1666667')",
        "circle(12:26:37.68,-62:46:12,50)",
        "\ufeffglobal include=1\r\nimage\r\n+circle(299.5,299.5,50) # text={a;-box(1,1,1)}\r\n",
        "image\rpoint(1,2) # point=x\rcircle(299.5,299.5,50) # source; b\r# text(1,2) text={x}",
        "image\n# composite(9,9,0) || composite=1\ncircle(299.5,299.5,50) ||\ncircle(299,299,9)",
        "fk5\ncircle(186.657,\u221262.77,130\u2033)",
        "image\nannulus(299.5,299.5,0,20,50)",
        "image\npanda(299.5,299.5,0,360,4,0,50,1)",
    ],
)
def test_spellings_of_one_circle(parse, text):
    assert_selects(parse(text), _distance(299, 299) <= 50)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(parse, encoding):
    text = "image\ncircle(299.5,299.5,50) # text={Nébuleuse}"
    assert_selects(parse(text, encoding), _distance(299, 299) <= 50)


def test_a_declination_just_below_zero(tmp_path):
    (tmp_path / "my.reg").write_text('fk5\ncircle(23:59:59,-00:01:00,30")')
    region = make_region_in(SkyPlane(0, 0), None, tmp_path / "my.reg")
    assert region.bounds == pytest.approx((-45, 15, -90, -30), abs=1e-3)


def test_exclusions_and_algebra(parse):
    a, b, c = _distance(299, 299) <= 60, _distance(320, 310) <= 30, _distance(325, 310) <= 15
    first, hole, island = "circle(299,299,60)", "circle(320,310,30)", "circle(325,310,15)"
    angle = np.degrees(np.arctan2(Y - 299, X - 299))
    for text, expected in {
        f"{first}\n-{hole}": a & ~b,
        f"-{hole}\n{first}": a & ~b,
        f"{first}\n{hole} # include=0": a & ~b,
        f"{first}\n!{hole}": a & ~b,
        f"{first} # color=red; -circle 320 310 30": a & ~b,
        f"{first} # the box; circle 3 was dropped": a,
        f"# composite(299,299,0) || composite=1\n{first} ||\n-{hole}": a & ~b,
        f"{first}*!{hole}": a & ~b,
        f"{first}-{hole}+{island}": a & ~b | c,
        f"{first}&{hole}": a & b,
        f"{island}\ncircle(250,250,20)": c | (_distance(250, 250) <= 20),
        "rotbox(299,299,80,20,90)": (abs(X - 299) < 10) & (abs(Y - 299) < 40),
        "rectangle(250,260,300,330)": (abs(X - 275) < 25) & (abs(Y - 295) < 35),
        "pie(299,299,0,60,100,10)": a & ((angle > 100) | (angle < 10)),
    }.items():
        assert_selects(parse(text), expected)


def test_lists_and_compounds_of_objects():
    disc, _, ellipse, *_ = sky_shapes(CENTER)
    a, b = (shape.to_pixel(WCS).contains(PIXELS) for shape in (disc, ellipse))
    hole = ellipse.copy(meta=regions.RegionMeta(include=False))
    for region, expected in (
        ([hole, disc], a & ~b),
        (regions.Regions([disc, ellipse, regions.PointSkyRegion(CENTER)]), a | b),
        (disc & ellipse, a & b),
        (disc ^ ellipse, a ^ b),
        (disc & hole, a & ~b),
    ):
        assert_selects(make_region_in(PLANE, None, region), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no shape"),
        ("# Region file format: DS9\nfk5\npoint(1,2)", "no shape"),
        ("image\n-circle(299,299,9)", "only exclusions"),
        ("image\ncircle(299,299,9)\n-circle(299,299,20)", "exclusions cover all"),
        ("image\ncircle(299,299,9)\nepanda(1,2,3)", "line 3.*not supported"),
        ("circle(9,9,9)\n# -composite(9,9,0) || composite=1\ncircle(9,9,2)", "line 2.*dissolve"),
        ("circle(9,9,9)\n# composite(9,9,0) || include=0\ncircle(9,9,2)", "line 2.*dissolve"),
        ("image\ncircle(299,299)", "line 2.*2 numbers"),
        ("image\ncircle(299,299,-4)", "positive"),
        ("image\ncircle(299,299,nan)", "not a number"),
        ("image\nannulus(299,299,50,20)", "must rise"),
        ("image\nbox(299,5 299,5 20,5)", "decimals"),
        ("image\ncircle(299,299,9", "not a DS9 or CIAO shape"),
        ("detector\ncircle(299,299,9)", "cannot be placed"),
        ('circle(186.657,-62.77,60")', "pixels or degrees"),
        ("circle(186.657,-62.77,0.02)", "write 'fk5'"),
        ("fk5\ncircle(299,299,0.01)", "no position on the sky"),
        ("fk5\ncircle(186.657,-62.77,60)", "the limit is 1800"),
        ("<html><body>Not found</body></html>", "line 1"),
        ("SIMPLE  =  T", "FITS"),
        pytest.param("#" * 1_000_001, "1 MB", id="large"),
        pytest.param("circle(299,299,9)\n" * 2001, "2000 shapes", id="many"),
    ],
)
def test_bad_region_files_are_named(parse, text, cause):
    with pytest.raises(IXPEError, match=rf"my\.reg.*{cause}"):
        parse(text)


def test_pixels_need_a_frame_and_follow_it(parse):
    with pytest.raises(IXPEError, match="pixel coordinates"):
        parse("circle(299,299,50)", frame=None)
    other = column_wcs(RA + 0.1, DEC + 0.02, (250, 320))
    shape = regions.RectanglePixelRegion(regions.PixCoord(300, 290), 90, 40, 30 * u.deg)
    frame = PixelFrame(SkyPlane(RA + 0.1, DEC + 0.02), (250, 320))
    expected = shape.contains(regions.PixCoord.from_sky(PIXELS.to_sky(WCS), other))
    assert_selects(parse("box(301,291,90,40,30)", frame=frame), expected)
    assert_selects(make_region_in(PLANE, None, make_region_in(frame.plane, frame, shape)), expected)


def test_objects_without_an_area_are_skipped_in_a_list_and_refused_in_a_compound():
    disc = sky_shapes(CENTER)[0]
    for marker in (
        regions.PointSkyRegion(CENTER),
        regions.TextSkyRegion(CENTER, "label"),
        regions.LineSkyRegion(CENTER, CENTER.directional_offset_by(0 * u.deg, 9 * S)),
    ):
        for each in (marker, marker.to_pixel(WCS)):
            region = make_region_in(PLANE, FRAME, [disc, each])
            assert region.shape == make_region_in(PLANE, FRAME, disc).shape
        with pytest.raises(IXPEError, match="a shape with an area"):
            make_region_in(PLANE, FRAME, disc | marker)
