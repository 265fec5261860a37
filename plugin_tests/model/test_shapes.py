"""Extended sources: where their light lands, and how much of it."""

import numpy as np
import pytest
from astromodels import (
    Asymm_Gaussian_on_sphere,
    Continuous_injection_diffusion,
    Disk_on_sphere,
    Ellipse_on_sphere,
    ExtendedSource,
    Function3D,
    FunctionMeta,
    Gaussian_on_sphere,
    Latitude_galactic_diffuse,
    Line,
    Model,
    Power_law_on_sphere,
    SpatialTemplate_2D,
)
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.units import arcsec
from astropy.wcs import WCS
from regions import RectangleSkyRegion

from plugin_tests.builders import (
    DEC,
    PLANE,
    RA,
    add_variable,
    disk,
    error_of,
    newton,
    point,
    point_model,
    powerlaw,
    pull,
    sky,
    stokes_parameters,
)
from plugin_tests.likelihood import plain
from threeml_ixpe import IXPEError, IXPELike, IXPEWarning, simulate_observation, stokes
from threeml_ixpe.model.shapes import Field, SkyShape
from threeml_ixpe.simulation.observation import DEFAULT_START_S

SQUARE_ARCSEC = np.radians(1 / 3600) ** 2
CENTRE = dict(zip(("lon0", "lat0"), sky(20, -10), strict=True))
SECONDS = 3e3


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(Model(), pointing=(RA, DEC), exposure=SECONDS, rng=1)


def source_of(shape):
    return ExtendedSource("nebula", shape, powerlaw(), polarization=stokes())


def moments(east, north, flux):
    centre = [np.average(axis, weights=flux) for axis in (east, north)]
    return flux.sum(), np.array(centre), np.cov(east, north, aweights=flux, ddof=0)


def moments_of(shape):
    points = SkyShape(source_of(shape), PLANE, Field(0, 0, 600)).points()
    return moments(points.east, points.north, points.flux)


def counts(observation, source, **options):
    plugin = IXPELike("ixpe", observation, detectors=[1], **options)
    plugin.set_model(Model(source))
    return next(iter(plugin._likelihood.expected_counts().values()))[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Disk_on_sphere(**CENTRE, radius=0.02),
        lambda: Gaussian_on_sphere(**CENTRE, sigma=0.005),
        lambda: Ellipse_on_sphere(**CENTRE, a=0.03, e=0.9, theta=25),
        lambda: Asymm_Gaussian_on_sphere(**CENTRE, a=0.008, e=0.8, theta=-35),
        lambda: Power_law_on_sphere(**CENTRE, index=-1.5, minr=0.002, maxr=0.04),
    ],
)
def test_points_stand_for_what_astromodels_evaluates(make):
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(-199.8, 200, 0.4)] * 2))
    expected = moments(east, north, make()(*PLANE.to_sky(east, north)) * 0.16 * SQUARE_ARCSEC)
    total, centre, spread = moments_of(make())
    # astromodels puts an ellipse's foci on the Earth's ellipsoid, which costs it 1% here.
    assert total == pytest.approx(expected[0], rel=0.015 if "Ellipse" in make().name else 1e-3)
    assert total == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(centre, expected[1], atol=0.05)
    np.testing.assert_allclose(spread, expected[2], atol=0.01 * expected[2].max())


@pytest.mark.parametrize(
    "make",
    [
        lambda: Disk_on_sphere(**CENTRE, radius=1e-6),
        lambda: Gaussian_on_sphere(**CENTRE, sigma=1e-5),
        lambda: Power_law_on_sphere(**CENTRE, index=-2, minr=2e-5, maxr=1e-4),
    ],
)
def test_a_shape_smaller_than_a_pixel_is_a_point(observation, make):
    expected = counts(observation, point(at=(20, -10)), radius=30)
    np.testing.assert_allclose(
        counts(observation, source_of(make()), radius=30), expected, rtol=5e-3
    )


@pytest.mark.parametrize("radius", [100.0, 400.0, 1500.0])
def test_flux_and_vignetting_of_a_disk_that_runs_past_the_region(observation, radius):
    centre, aperture = np.array([150.0, 0.0]), 60.0
    found = counts(
        observation,
        disk(radius=radius, at=(90, 30)),
        center=sky(*centre),
        radius=aperture,
        psf="caldb",
        dither=0,
    )

    # The share of a point's light that lands in the aperture depends on its distance alone.
    distances = np.arange(0.0, 1000.0, 2.0)
    x, y = np.meshgrid(*[np.arange(-59.5, 60)] * 2)
    x, y = x[np.hypot(x, y) < aperture], y[np.hypot(x, y) < aperture]
    landing = [
        plain.symmetric_psf(1)(x - distances[:, None], y).mean(axis=1) * np.pi * aperture**2
    ][0]
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(-800.5, 800, 1.0)] * 2))
    inside = np.hypot(east - 90, north - 30) < radius
    east, north = east[inside], north[inside]
    share = np.interp(np.hypot(east - centre[0], north - centre[1]), distances, landing) / (
        np.pi * radius**2
    )
    table = plain.table(1, "xrt/bcf/vign", "_vign_v013.fits")[0]
    by_angle = np.bincount(np.hypot(east, north).astype(int), share)
    angles = (np.arange(len(by_angle)) + 0.5) / 60
    throughput = [
        by_angle @ np.interp(angles, table["THETA"], v)
        for v in table["VIGNETTING"].reshape(18, 275).T
    ]
    expected = plain.folded(1, 0.01 * plain.ENERGIES**-2.0 * throughput, 0, 0, SECONDS)[0][50:200]
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_galactic_diffuse_emission_is_evaluated(observation):
    shape = Latitude_galactic_diffuse(K=1.0, sigma_b=5, l_min=290, l_max=310)
    brightness = float(shape(RA, DEC))
    uniform = counts(observation, disk(radius=3600), radius=50).sum() * np.pi * np.radians(1) ** 2
    assert counts(observation, source_of(shape), radius=50).sum() == pytest.approx(
        uniform * brightness, rel=2e-3
    )


def template(path, pixel, frame="icrs", projection="TAN", turn=0.0, spoil=None):
    """A Gaussian of 15 arcsec at (20, -10), in any pixels."""
    size = 2 * int(90 / pixel) + 1
    middle = SkyCoord(RA, DEC, unit="deg").transform_to(frame).spherical
    wcs = WCS(naxis=2)
    axes = ("GLON", "GLAT") if frame == "galactic" else ("RA--", "DEC-")
    wcs.wcs.ctype = [f"{axis}-{projection}" for axis in axes]
    wcs.wcs.crval, wcs.wcs.crpix = [middle.lon.deg, middle.lat.deg], [(size + 1) / 2] * 2
    wcs.wcs.cdelt = [-pixel / 3600, pixel / 3600]
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    if frame == "fk4":
        wcs.wcs.radesys, wcs.wcs.equinox = "FK4", 1950.0
    distance = wcs.pixel_to_world(*np.meshgrid(*[np.arange(size)] * 2)).separation(
        SkyCoord(*sky(20, -10), unit="deg")
    )
    image = np.exp(-0.5 * (distance.arcsec / 15) ** 2)
    image /= image.sum() * pixel**2 * SQUARE_ARCSEC
    if spoil is not None:
        image = spoil(image)
    fits.writeto(path, image, wcs.to_header(), overwrite=True)
    return SpatialTemplate_2D(fits_file=str(path))


@pytest.mark.parametrize(
    ("pixel", "options"),
    [
        (0.25, {}),
        (2.0, {"frame": "galactic", "projection": "CAR"}),
        (5.0, {"turn": 0.7, "projection": "SIN", "frame": "fk4"}),
        (14.0, {"turn": 0.3}),
    ],
)
def test_templates_land_in_place_at_any_pixel_size_projection_and_frame(tmp_path, pixel, options):
    total, centre, spread = moments_of(template(tmp_path / "map.fits", pixel, **options))
    assert total == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(centre, [20, -10], atol=0.05)
    np.testing.assert_allclose(spread, np.eye(2) * (15**2 + pixel**2 / 12), atol=1.0)


def test_a_template_equals_the_shape_that_it_samples(observation, tmp_path):
    expected = counts(
        observation, source_of(Gaussian_on_sphere(**CENTRE, sigma=15 / 3600)), radius=25
    )
    shape = template(tmp_path / "map.fits", 1.0)
    shape.K.value = 2
    np.testing.assert_allclose(
        counts(observation, source_of(shape), radius=25), 2 * expected, rtol=2e-3
    )


def test_bad_templates_get_a_clear_message(observation, tmp_path):
    for spoil, cause in ((np.nan, "NaN"), (-1.0, "negative")):
        shape = template(
            tmp_path / "bad.fits",
            5,
            spoil=lambda image, v=spoil: np.where(image == image.max(), v, image),
        )
        with pytest.raises(IXPEError, match=rf"nebula \(.*bad.fits\) has 1 {cause}"):
            counts(observation, source_of(shape))
    with pytest.warns(IXPEWarning, match="integrates to 3, not 1"):
        counts(
            observation,
            source_of(template(tmp_path / "map.fits", 5, spoil=lambda image: 3 * image)),
        )
    fits.setval(tmp_path / "map.fits", "CRVAL2", value=DEC + 2)
    with pytest.raises(IXPEError, match="No light from nebula"), pytest.warns(IXPEWarning):
        counts(observation, source_of(SpatialTemplate_2D(fits_file=str(tmp_path / "map.fits"))))


class CoolingGaussian(Function3D, metaclass=FunctionMeta):
    r"""
    description :
        A Gaussian that shrinks with energy

    parameters :
        sigma :
            desc : Arcsec at 3 keV
            initial value : 30
            min : 1
            max : 100
        slope :
            desc : Of the size against energy
            initial value : -0.7
            min : -2
            max : 2
    """

    def _set_units(self, *units):
        pass

    def evaluate(self, x, y, z, sigma, slope):
        width = sigma * (z / 3) ** slope
        distance = np.hypot(*PLANE.to_plane(x, y))[:, None]
        return np.exp(-0.5 * (distance / width) ** 2) / (2 * np.pi * width**2 * SQUARE_ARCSEC)


def test_a_shape_that_depends_on_energy_is_folded_at_the_true_energy(observation):
    found = counts(observation, source_of(CoolingGaussian()), radius=30, dither=0)
    sizes = 30 * (plain.ENERGIES[::10] / 3) ** -0.7
    references = [
        source_of(Gaussian_on_sphere(lon0=RA, lat0=DEC, sigma=size / 3600)) for size in sizes
    ]
    plugin = IXPELike("ixpe", observation, detectors=[1], radius=30, dither=0)
    shares = []
    for reference in references:
        plugin.set_model(Model(reference))
        weights = plugin._likelihood.source_images[0]
        pairs = zip(weights.image_terms, weights.acceptance, strict=True)
        shares.append(
            sum(image_term.throughput[0, 50] * acceptance[0, 0] for image_term, acceptance in pairs)
        )
    flux = 0.01 * plain.ENERGIES**-2.0 * np.interp(plain.ENERGIES, plain.ENERGIES[::10], shares)
    np.testing.assert_allclose(found, plain.folded(1, flux, 0, 0, SECONDS)[0][50:200], rtol=0.02)


def test_a_stock_3d_shape_gives_counts_and_a_broken_one_a_message(observation):
    shape = Continuous_injection_diffusion(lon0=RA, lat0=DEC, rdiff0=0.005, piv=3.0, piv2=1e9)
    ratio = counts(observation, source_of(shape)).sum() / counts(observation, point()).sum()
    assert ratio == pytest.approx(1, abs=0.03)
    broken = CoolingGaussian()
    broken.evaluate = lambda x, y, z, *values: x * z
    with pytest.raises(IXPEError, match=r"CoolingGaussian of source nebula cannot be evaluated"):
        counts(observation, source_of(broken))


def test_a_free_position_has_the_error_that_the_psf_allows():
    data = simulate_observation(
        point_model(norm=0.1, at=(2, -3)),
        pointing=(RA, DEC),
        exposure=2e4,
        detectors=[1],
        psf="caldb",
        leakage=False,
        rng=3,
    )
    model, plugin = point_model(), IXPELike("ixpe", data, leakage=False)
    model.src.position.free()
    result = newton(model, plugin)
    r = np.arange(0.05, 200, 0.1)
    profile = plain.symmetric_psf(1)(r, 0)
    information = np.sum(np.gradient(profile, r) ** 2 / profile * np.pi * r) * 0.1
    sigma_deg = (information * plugin.expected_counts()["src.main"] / 0.98) ** -0.5 / 3600
    ra, dec = model.src.position.ra, model.src.position.dec
    assert error_of(result, dec) == pytest.approx(sigma_deg, rel=0.05)
    assert error_of(result, ra) * np.cos(np.radians(DEC)) == pytest.approx(sigma_deg, rel=0.05)
    for parameter, truth in zip((ra, dec), sky(2, -3), strict=True):
        assert abs(pull(result, parameter, truth)) < 3


def test_a_free_disk_has_a_smooth_likelihood_and_right_errors():
    data = simulate_observation(
        Model(disk(radius=45, norm=0.1, at=(3, 2))),
        pointing=(RA, DEC),
        exposure=2e4,
        detectors=[1],
        rng=4,
    )
    model, plugin = Model(disk(radius=40)), IXPELike("ixpe", data, radius=120)
    shape = model.nebula.spatial_shape
    for parameter in shape.parameters.values():
        parameter.free = True
    result = newton(model, plugin)
    for parameter, truth in zip(shape.parameters.values(), (*sky(3, 2), 45 / 3600), strict=True):
        assert abs(pull(result, parameter, truth)) < 3, parameter.path
    best, sigma, values = shape.radius.value, error_of(result, shape.radius), []
    steps = np.linspace(-2, 2, 21)
    for step in steps:
        shape.radius.value = best + step * sigma
        values.append(plugin.get_log_like())
    cubic = np.polyfit(steps, values, 3)
    assert np.abs(values - np.polyval(cubic, steps)).max() < 1e-3
    assert cubic[1] == pytest.approx(-0.5, rel=0.1)


def test_a_growing_disk_follows_each_events_time():
    def model(growth):
        made = Model(disk(norm=0.1))
        law = Line(a=(20 - growth * DEFAULT_START_S / 1e4) / 3600, b=growth / 3600 / 1e4)
        law.a.fix = law.b.fix = True
        time = add_variable(made, "time")
        time.value = DEFAULT_START_S
        made.link(made.nebula.spatial_shape.radius, time, law)
        return made

    data = simulate_observation(model(50), exposure=1e4, detectors=[1], rng=5)
    growing = model(50)
    result = newton(growing, IXPELike("ixpe", data))
    assert abs(pull(result, growing.nebula.spectrum.main.Powerlaw.K, 0.1)) < 3
    assert (
        result.current_minimum
        < newton(Model(disk(radius=48)), IXPELike("ixpe", data)).current_minimum - 200
    )


def test_a_sharp_edge_shows_false_radial_polarization_only_without_leakage(calibration_pack):
    data = simulate_observation(Model(disk(radius=40, norm=3.0)), exposure=3e4, psf="sky", rng=6)
    # Just outside the northern and southern edges, where radial means positive q.
    rims = [
        RectangleSkyRegion(SkyCoord(*sky(0, north), unit="deg"), 50 * arcsec, 18 * arcsec)
        for north in (-49, 49)
    ]
    pulls = {}
    for leakage in (False, True):
        model = Model(disk(radius=40, norm=3.0))
        plugin = IXPELike("ixpe", data, psf="sky", region=rims, leakage=leakage, background=False)
        pulls[leakage] = pull(newton(model, plugin), stokes_parameters(model.nebula)[0], 0)
    assert pulls[False] > 5
    assert abs(pulls[True]) < 3
