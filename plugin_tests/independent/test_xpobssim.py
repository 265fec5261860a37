"""Fits to events that xpobssim drew, which shares no code with our simulator or likelihood.

All sources come from one run, and each test keeps its own and the template background.
"""

import numpy as np
import pytest
from astromodels import (
    Disk_on_sphere,
    ExtendedSource,
    Line,
    LinearPolarization,
    Model,
    PointSource,
    Powerlaw,
)
from astropy.io import fits

from plugin_tests import xpobssim_runs as xp
from plugin_tests.builders import add_variable, fit, newton, pull, stokes_parameters
from plugin_tests.independent.checks import assert_flux, assert_recovered
from plugin_tests.prepare.templates import msh1552
from threeml_ixpe import (
    Ephemeris,
    IXPELike,
    IXPEWarning,
    split_template,
    steady_rotation,
    stokes,
    tabulated_profile,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane

DURATION_S = 5e5
# Near the middle of the counts, where the flux is best known and free of the index.
PIVOT_KEV = 2.8
SPIN_HZ, SPIN_DOWN = 0.73, -2e-11


def sky(east, north):
    position = msh1552.offset(east, north)
    return float(position.ra.deg), float(position.dec.deg)


# Arcsec east and north of the pointing, and what is emitted there.
POINTS = {
    "bright": ((-96, 72), {"norm": 1e-2, "index": -2.0, "q": 0.3, "u": -0.2}),
    "faint": ((72, -96), {"norm": 1.2e-3, "index": -1.6, "q": -0.5, "u": 0.45}),
    "in_disk": ((12, 16), {"norm": 6e-3, "index": -1.5, "q": -0.4, "u": -0.3}),
    "neighbour": ((-80, 60), {"norm": 7e-3, "index": -1.7, "q": -0.3, "u": 0.4}),
}
DISKS = {
    "disk": ((0, 0), 50, {"norm": 2e-2, "index": -2.1, "q": 0.24, "u": 0.18}),
    "wide": ((106, 106), 120, {"norm": 2e-2, "index": -1.5, "q": -0.2, "u": -0.3}),
}
NEBULA = {"norm": 3e-2, "index": -1.9}
# Quadrant about the pulsar: q and u.
QUADRANTS = {"e0n0": (0.4, 0.0), "w1n0": (0.0, -0.4), "e0s1": (-0.3, 0.3), "w1s1": (0.3, 0.4)}


def source_texts(template):
    ra, dec = sky(0, 0)
    table = np.reshape(list(QUADRANTS.values()), (2, 2, 2))
    lookup = f"[1 * (dec < {dec}), 1 * (ra < {ra})]"
    degrees, angles = np.hypot(*table.T).T, np.arctan2(*table.T[::-1]).T / 2
    return {
        "background": xp.TEMPLATE_BACKGROUND,
        **{n: xp.point_text(sky(*at), name=n, **light) for n, (at, light) in POINTS.items()},
        **{n: xp.disk_text(sky(*at), r, name=n, **light) for n, (at, r, light) in DISKS.items()},
        "coloured": f"""steady(xPointSource("coloured", {ra}, {dec}, power_law(2e-2, 1.2),
            lambda E, t, ra, dec: 0.1 + 0.07 * E,
            lambda E, t, ra, dec: np.radians(-40 + 12 * E)))""",
        "pulsar": f"""xPeriodicPointSource("pulsar", {ra}, {dec},
            lambda E, phase: 1e-2 * (1 + 0.8 * np.sin(2 * np.pi * phase)) * E**-1.8,
            constant(0.5),
            lambda E, phase, ra, dec: np.radians(25 - 180 * phase),
            xEphemeris({xp.START_S}, {SPIN_HZ}, {SPIN_DOWN}))""",
        "nebula": f"""steady(xExtendedSource("nebula", {str(template)!r},
            power_law({NEBULA["norm"]}, {-NEBULA["index"]}),
            lambda E, t, ra, dec: np.array({degrees.tolist()}){lookup},
            lambda E, t, ra, dec: np.array({angles.tolist()}){lookup}))""",
        "more_background": "scaled_background(4)",
    }


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return msh1552.nebula_template(tmp_path_factory.mktemp("chandra") / "msh1552.fits")


@pytest.fixture(scope="module")
def observe(tmp_path_factory, template):
    """A function from the names of sources to the three event files of them."""
    texts = source_texts(template)
    config = xp.config_text(sky(0, 0), *texts.values())
    files = xp.run_xpobssim(tmp_path_factory.mktemp("run"), config, duration=DURATION_S, seed=1)

    def keep(*names):
        numbers = [list(texts).index(name) for name in ("background", *names)]
        return xp.keep_sources(files, numbers, tmp_path_factory.mktemp(names[0]))

    return keep


def at_pivot(norm, index, **_):
    return norm * PIVOT_KEV**index


def wrong_spectrum():
    return Powerlaw(K=3e-3, index=-2.4, piv=PIVOT_KEV)


def point(name, at=None, polarization=None):
    position = sky(*(at or POINTS[name][0]))
    return PointSource(name, *position, wrong_spectrum(), polarization=polarization or stokes())


def disk(name):
    at, radius, _ = DISKS[name]
    ra, dec = sky(*at)
    shape = Disk_on_sphere(lon0=ra, lat0=dec, radius=radius / 3600)
    for parameter in shape.parameters.values():
        parameter.fix = True
    return ExtendedSource(name, shape, wrong_spectrum(), polarization=stokes())


def assert_source(likelihood, source, truth, *, stokes_error, index_error=0.03, flux_error=0.015):
    for parameter, key in zip(stokes_parameters(source), "qu", strict=True):
        assert_recovered(likelihood, parameter, truth[key], largest_error=stokes_error)
    spectrum = source.spectrum.main.shape
    assert_recovered(likelihood, spectrum.index, truth["index"], largest_error=index_error)
    assert_flux(likelihood, spectrum.K, at_pivot(**truth), largest_error=flux_error)


def around(name, files, **options):
    return IXPELike("ixpe", files, center=sky(*POINTS[name][0]), radius=160, **options)


def test_point_source_two_arcmin_off_axis(observe):
    source = point("bright")
    likelihood = newton(Model(source), around("bright", observe("bright")))
    assert_source(likelihood, source, POINTS["bright"][1], stokes_error=0.025, flux_error=0.005)


def test_point_source_outnumbered_by_the_background(observe):
    source, plugin = point("faint"), around("faint", observe("faint", "more_background"))
    likelihood = newton(Model(source), plugin)
    counts = plugin.expected_counts()
    assert counts["background"] > 4 * counts["faint.main"]
    assert_source(likelihood, source, POINTS["faint"][1], stokes_error=0.06, index_error=0.05)


def test_errors_match_the_scatter_between_parts_of_the_observation(observe):
    whole, truth = around("bright", observe("bright")), POINTS["bright"][1]
    edges, pulls = xp.START_S + np.linspace(0, DURATION_S, 21), []
    for span in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
        source = point("bright")
        likelihood = newton(Model(source), whole.subset("part", time_ranges=span))
        spectrum = source.spectrum.main.shape
        parameters = *stokes_parameters(source), spectrum.index, spectrum.K
        values = truth["q"], truth["u"], truth["index"], at_pivot(**truth)
        pulls.append([pull(likelihood, *pair) for pair in zip(parameters, values, strict=True)])
    # The root mean square of 40 unit normals is 1 +- 0.11.
    for pair in np.hsplit(np.array(pulls), 2):
        assert np.sqrt(np.mean(pair**2)) == pytest.approx(1, abs=0.33)


def test_point_source_in_a_brighter_disk_of_crossed_polarization(observe):
    star, nebula = point("in_disk"), disk("disk")
    likelihood = newton(Model(star, nebula), IXPELike("ixpe", observe("in_disk", "disk")))
    assert_source(likelihood, star, POINTS["in_disk"][1], stokes_error=0.04)
    assert_source(likelihood, nebula, DISKS["disk"][2], stokes_error=0.02)


def test_two_points_20_arcsec_apart(observe):
    sources = point("bright"), point("neighbour")
    likelihood = newton(Model(*sources), around("bright", observe("bright", "neighbour")))
    for source in sources:
        assert_source(likelihood, source, POINTS[source.name][1], stokes_error=0.03)


def test_pulsar_with_a_sweeping_angle(observe):
    """From this start, Minuit would stick at degree 0 if the degree had a bound there."""
    polarization = steady_rotation(0.2, 0.0, -150.0)
    source = point("pulsar", (0, 0), polarization)
    model, phases = Model(source), np.arange(100) / 100
    law = tabulated_profile(phases, 1 + 0.8 * np.sin(2 * np.pi * phases), scale=3e-3)
    model.link(source.spectrum.main.shape.K, add_variable(model, "phase"), law)
    ephemeris = Ephemeris(SPIN_HZ, [SPIN_DOWN], epoch=xp.START_S)
    with pytest.warns(IXPEWarning, match="not barycentred"):
        plugin = IXPELike("ixpe", observe("pulsar"), phase=ephemeris)
    likelihood = fit(model, plugin)
    angle = polarization.angle.SteadyRotationAngle
    assert_recovered(likelihood, polarization.degree.Constant.k, 0.5, largest_error=0.02)
    assert_recovered(likelihood, angle.angle0, 25, largest_error=2)
    assert_recovered(likelihood, angle.rate, -180, largest_error=4)
    assert_recovered(likelihood, source.spectrum.main.shape.index, -1.8, largest_error=0.02)
    assert_flux(likelihood, law.K, at_pivot(1e-2, -1.8))


def test_degree_and_angle_that_change_with_energy(observe):
    degree, angle = Line(a=0.3, b=0.01), Line(a=-10.0, b=5.0)
    source = point("coloured", (0, 0), LinearPolarization(degree, angle))
    likelihood = newton(Model(source), IXPELike("ixpe", observe("coloured")))
    assert_recovered(likelihood, degree.a, 0.1, largest_error=0.03)
    assert_recovered(likelihood, degree.b, 0.07, largest_error=0.007)
    assert_recovered(likelihood, angle.a, -40, largest_error=2.5)
    assert_recovered(likelihood, angle.b, 12, largest_error=0.5)
    assert_flux(likelihood, source.spectrum.main.shape.K, at_pivot(2e-2, -1.2))


def test_wide_disk_off_axis(observe):
    source = disk("wide")
    likelihood = newton(Model(source), IXPELike("ixpe", observe("wide"), radius=280))
    assert_source(likelihood, source, DISKS["wide"][2], stokes_error=0.02, flux_error=0.005)


def test_vignetting_across_a_wide_disk(observe, tmp_path):
    """The side toward the axis and the far side must read the same brightness."""
    at, radius, truth = DISKS["wide"]
    image = np.hypot(*np.mgrid[-130:131, -130:131]) < radius
    header = SkyPlane(*sky(*at)).wcs(1.0, (131, 131)).to_header()
    fits.writeto(tmp_path / "disk.fits", image.astype(float), header)
    whole = Powerlaw(K=at_pivot(**truth), index=truth["index"], piv=PIVOT_KEV)
    sides = {"near": msh1552.circle(0, 0, 150)}
    pieces = split_template(
        tmp_path / "disk.fits", tmp_path / "sides", regions=sides, spectrum=whole
    )
    norms = [piece.spectrum.main.shape.K for piece in pieces]
    truths = [norm.value for norm in norms]
    likelihood = newton(Model(*pieces), IXPELike("ixpe", observe("wide"), radius=280))
    # The mean vignetting of the two sides differs by 7%.
    for norm, value in zip(norms, truths, strict=True):
        assert_recovered(likelihood, norm, value, largest_error=0.005 * value)


def test_chandra_template_of_msh1552_as_four_regions(observe, template, tmp_path):
    whole = Powerlaw(K=at_pivot(**NEBULA), index=-2.3, piv=PIVOT_KEV)
    pieces = split_template(template, tmp_path, grid=500, center=sky(250, 250), spectrum=whole)
    truths = {piece.name: piece.spectrum.main.shape.K.value for piece in pieces}
    assert sorted(truths) == sorted(f"nebula_{label}" for label in QUADRANTS)
    for piece in pieces:
        piece.spectrum.main.shape.K = 1e-3
    model = Model(*pieces)
    likelihood = newton(model, IXPELike("ixpe", observe("nebula"), radius=260))
    for piece in pieces:
        values = QUADRANTS[piece.name.removeprefix("nebula_")]
        for parameter, value in zip(stokes_parameters(piece), values, strict=True):
            assert_recovered(likelihood, parameter, value, largest_error=0.04)
        assert_flux(likelihood, piece.spectrum.main.shape.K, truths[piece.name])
    (index,) = (p for p in model.free_parameters.values() if p.name == "index")
    assert_recovered(likelihood, index, NEBULA["index"], largest_error=0.015)
