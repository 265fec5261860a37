"""For each page of the manual: the files that its examples name, and the names that they assume.

A scene runs in an empty folder. Its data are simulated to suit the page's models.
"""

import shutil
from pathlib import Path

import numpy as np
from astromodels import ExtendedSource, Model, PointSource, SpatialTemplate_2D, TbAbs
from astropy.io import fits
from regions import Regions
from threeML import DataList, JointLikelihood, OGIPLike
from threeML.io.package_data import get_path_of_data_file

from plugin_tests.builders import DEC, RA, add_variable, disk, point, point_model, powerlaw
from plugin_tests.prepare.particles.synthetic import draw_sample, write_level1, write_level2
from plugin_tests.prepare.templates import msh1552
from threeml_ixpe import (
    DiskBlackbody,
    Ephemeris,
    IXPELike,
    best_fit,
    chandra_template,
    rotating_vector,
    simulate_observation,
    stokes,
    tabulated_profile,
    write_observation,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane

SPIN = Ephemeris(29.5965, [-3.67e-10], epoch_mjd="59630.0")


def observe(folder, *sources, exposure=1e4, **options):
    model = sources[0] if isinstance(sources[0], Model) else Model(*sources)
    return write_observation(
        simulate_observation(model, exposure=exposure, rng=1, **options), folder
    )


def pulsar_model(*others):
    """Off from phase 0.5 to 1.1."""
    spectrum = powerlaw(0.3)
    model = Model(PointSource("pulsar", RA, DEC, spectrum, polarization=stokes(0.2, 0.1)), *others)
    phases = np.arange(20) / 20
    pulse = np.maximum(1 - np.abs(phases - 0.3) / 0.2, 0)
    model.link(
        spectrum.K, add_variable(model, "phase"), tabulated_profile(phases, pulse, scale=0.3)
    )
    return model


def first_fit():
    """The README's names."""
    data = simulate_observation(point_model(norm=0.2, q=0.3), exposure=1e4, phase=SPIN, rng=1)
    model, ixpe = point_model(), IXPELike("ixpe", data, phase=SPIN)
    jl = best_fit(JointLikelihood(model, DataList(ixpe)))
    return {"observation": data, "model": model, "ixpe": ixpe, "jl": jl}


def data():
    observe("01002601", point(), exposure=5e4)
    Path("source.reg").write_text(f'fk5\ncircle({RA},{DEC},150")\n')
    Path("quiet.gti").write_text("226000000 226020000\n")


def estimators():
    model = pulsar_model(disk(radius=15, norm=0.1, q=-0.2))
    observe("02006001", model, exposure=2e4, phase=SPIN)
    return {"model": model, "ephemeris": SPIN, "observation": first_fit()["observation"]}


def extended_sources():
    observe("01001301", disk(radius=70, norm=0.2, q=0.6), exposure=1e5, detectors=1)
    nebula = disk(q=0.3)
    nebula.spatial_shape.lon0.value, nebula.spatial_shape.lat0.value = 228.4821, -59.1358
    observe("my_observation", nebula, exposure=5e4)
    shutil.copy(msh1552.EVENTS, "acisf00754_repro_evt2.fits")
    shutil.copy(msh1552.ARF, "nebula.arf")
    circles = {"nebula": (0, 0, 80), "sky": (-330, -250, 80), "pulsar": (0, 0, 5)}
    for name, circle in circles.items():
        Regions([msh1552.circle(*circle)]).write(f"{name}.reg", format="ds9")
    around_pulsar = SkyPlane(msh1552.PULSAR.ra.deg, msh1552.PULSAR.dec.deg).wcs(20, (40, 40))
    for name, value in (
        ("hard_thresh.expmap", 1),
        ("radio_degree.fits", 0.1),
        ("radio_angle.fits", 30),
    ):
        fits.writeto(name, np.full((80, 80), float(value)), around_pulsar.to_header())
    regions = {"region": "nebula.reg", "background_region": "sky.reg", "exclude": "pulsar.reg"}
    chandra_template(msh1552.EVENTS, msh1552.ARF, "truth.fits", **regions)
    shape = SpatialTemplate_2D(fits_file="truth.fits")
    observe(
        "01001101", ExtendedSource("all", shape, powerlaw(), polarization=stokes(0.3)), exposure=2e5
    )


def pulsars():
    swing = rotating_vector(0.8, inclination=60, obliquity=40, spin_angle=20, phase0=0.3)
    model = Model(PointSource("pulsar", 83.633, 22.014, powerlaw(), polarization=swing))
    phases = np.arange(20) / 20
    pulse = tabulated_profile(phases, 2 + np.cos(2 * np.pi * phases), scale=0.3)
    model.link(model.pulsar.spectrum.main.Powerlaw.K, add_variable(model, "phase"), pulse)
    observe("crab", model, phase=SPIN)


def particles():
    rng = np.random.default_rng(1)
    for obs_id, count in (("01002401", 400), ("01002601", 400), ("02250101", 20)):
        is_far = rng.random(count) < 0.5
        offsets = np.where(is_far, 70, rng.rayleigh(3, count)) * np.exp(7j * rng.random(count))
        sample = draw_sample(rng, is_far, rng.integers(60, 120, count))
        sample = sample.changed(x=299 + offsets.real, y=299 + offsets.imag)
        write_level2(
            Path(f"{obs_id}/event_l2/ixpe{obs_id}_det1_evt2_v01.fits"), sample, OBS_ID=obs_id
        )
        write_level1(Path(f"{obs_id}/event_l1/ixpe{obs_id}_det1_evt1_v01.fits"), sample)


def threeml():
    observe("01002601", point(norm=0.1, q=0.3), exposure=5e3, blur=6, misclassification=None)
    return {"model": point_model()}


def binaries():
    """The Swift spectrum is redrawn for our source, through the real response that 3ML installs."""
    spectrum = TbAbs(NH=1) * (DiskBlackbody(K=300, kT=0.8) + powerlaw(0.3, -1.7))
    observe("02004001", PointSource("binary", RA, DEC, spectrum, polarization=stokes(0.1)))
    observe("01002601", point(norm=0.1, q=0.3), exposure=1e4, misclassification=None)
    for obs_id, norm in (("01004501", 0.1), ("01004601", 0.05)):
        observe(obs_id, point(norm=norm, q=0.3), exposure=5e3, detectors=1)
    installed = get_path_of_data_file("datasets/xrt/xrt.rmf").parent
    names = {
        "observation": "_src.pha",
        "background": "_bkg.pha",
        "response": ".rmf",
        "arf_file": ".arf",
    }
    real = OGIPLike(
        "xrt", verbose=False, **{k: str(installed / f"xrt{v}") for k, v in names.items()}
    )
    real.set_model(point_model(norm=0.1))
    np.random.seed(1)  # noqa: NPY002 - 3ML draws from the global generator
    counts = real.get_simulated_dataset("drawn").observed_counts
    with fits.open(installed / "xrt_src.pha") as hdus:
        hdus["SPECTRUM"].data["COUNTS"] = counts
        hdus.writeto("xrt.pha")
    for old, new in (("xrt_bkg.pha", "bkg.pha"), ("xrt.rmf", "xrt.rmf"), ("xrt.arf", "xrt.arf")):
        shutil.copy(installed / old, new)
    return {"model": point_model()}


SCENES = {
    "archive-walkthrough": dict,
    "binaries": binaries,
    "data": data,
    "estimators": estimators,
    "extended-sources": extended_sources,
    "models": dict,
    "pulsars": pulsars,
    "particles": particles,
    "threeml": threeml,
}
