"""Writes a release's files/, numbers.yml and surface.yml. It is run with that release's code.

They are a record of that release, so never write them again with later code. To pin a new one, add
it to releases.py and what is new in it to these scripts. Then, from a clone, with the calibration
pack in THREEML_IXPE_DATA:

    mkdir ../release && git archive COMMIT | tar -x -C ../release
    rm -rf ../release/plugin_tests/release && cp -r plugin_tests/release ../release/plugin_tests
    cd ../release && python -m plugin_tests.release.write_files COMMIT

and copy plugin_tests/release/COMMIT back.
"""

import contextlib
import gzip
import os
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import yaml
from astromodels import (
    Disk_on_sphere,
    ExtendedSource,
    IndependentVariable,
    Log_uniform_prior,
    Model,
    PointSource,
    Powerlaw,
    SpectralComponent,
    Uniform_prior,
)
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from threeML import BayesianAnalysis, DataList, JointLikelihood

import threeml_ixpe as ixpe
from plugin_tests.release import stored, surface
from plugin_tests.release.releases import FIRST, RELEASES, SECOND
from plugin_tests.release.stored import DEC, EXPOSURE_S, MERGED_S, RA, START_S

SPIN = ixpe.Ephemeris(0.731, epoch=START_S)
# Most background falls outside the fitted region, where it would only make the files larger.
FAINT_SKY = {"background_rate": 3e-4, "particle_rate": 3e-4}


def beside_star(east, north):
    return RA + east / 3600 / np.cos(np.radians(DEC)), DEC + north / 3600


def write_field():
    """Maps of q and u whose angle turns from column to column."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], beside_star(-100, -100)
    wcs.wcs.crpix, wcs.wcs.cdelt = (5, 5), (-20 / 3600, 20 / 3600)
    rows, columns = np.mgrid[:9, :9]
    field = (0.3 + 0.03 * rows) * np.exp(0.25j * columns)
    fits.writeto("field_q.fits", field.real, wcs.to_header())
    fits.writeto("field_u.fits", field.imag, wcs.to_header())


def later_sources():
    """One for each function that the second release added, apart from XSPEC's."""
    field = ixpe.polarization_field(q="field_q.fits", u="field_u.fits", scale=0.7, offset=20)
    # It records absolute paths, which would hold on this machine alone.
    field.degree.value.first.value, field.degree.value.second.value = "field_q.fits", "field_u.fits"
    sources = {}
    for name, place, spectrum, polarization in [
        ("linear", (90, 90), ixpe.DiskBlackbody(K=5, kT=1.1), ixpe.pollin(0.3, 0.01, 25, -4)),
        ("power", (-90, 90), Powerlaw(K=0.02, index=-2.0), ixpe.polpow(0.4, 0.15, 40, 0.2)),
    ]:
        sources[name] = PointSource(name, *beside_star(*place), spectrum, polarization=polarization)
    for name, place, polarization in [
        ("shell", (100, -100), ixpe.radial_stokes(beside_star(95, -105), -0.3, 0.2)),
        ("nebula", (-100, -100), field),
    ]:
        ra, dec = beside_star(*place)
        shape = Disk_on_sphere(lon0=ra, lat0=dec, radius=65 / 3600)
        component = SpectralComponent("main", Powerlaw(K=0.05, index=-2.0), polarization)
        sources[name] = ExtendedSource(name, shape, components=[component])
        for parameter in shape.parameters.values():
            parameter.fix = True
    # So few events cannot measure more than a flux and a degree, or q and u.
    for source in sources.values():
        main = source.spectrum.main
        for name, parameter in main.shape.parameters.items():
            parameter.free = name == "K"
        if hasattr(main.polarization, "angle"):
            for parameter in main.polarization.angle.value.parameters.values():
                parameter.fix = True
    sources["linear"].spectrum.main.polarization.degree.value.slope.fix = True
    sources["power"].spectrum.main.polarization.degree.value.index.fix = True
    return sources


def every_source(release):
    """A star, and around it one source for each of our other functions."""
    middle, phases = START_S + EXPOSURE_S / 2, [0.0, 0.25, 0.5, 0.75]
    table = ixpe.tabulated_polarization(
        phases, [0.6, 0.1, -0.5, 0.0], [0.0, 0.7, 0.2, -0.6], degree=0.5, offset=10
    )
    around = {
        "disc": (90, 0, ixpe.uniform_disc(0.5, 30)),
        "pulsar": (0, -90, ixpe.rotating_vector(0.5, inclination=70, spin_angle=15, phase0=0.2)),
        "rotator": (-90, 0, ixpe.steady_rotation(0.5, 20, 900, variable="time", reference=middle)),
        "table": (0, 90, table),
    }
    sources = {"star": stored.star(ixpe.stokes(0.3, -0.2))}
    for name, (east, north, polarization) in around.items():
        position, spectrum = beside_star(east, north), Powerlaw(K=0.02, index=-2.0)
        sources[name] = PointSource(name, *position, spectrum, polarization=polarization)
        # So few events cannot measure more than a flux and a degree.
        spectrum.index.fix = True
        for parameter in polarization.angle.value.parameters.values():
            parameter.fix = True
    phase = IndependentVariable("phase", 0.0, "")
    profile = ixpe.tabulated_profile(phases, [0.4, 2.0, 1.1, 0.5], scale=0.02)
    sources["pulsar"].spectrum.main.Powerlaw.K.add_auxiliary_variable(phase, profile)
    return sources | (later_sources() if release >= SECOND else {})


def every_function(release):
    model = Model(*every_source(release).values())
    model.add_independent_variable(model.pulsar.spectrum.main.Powerlaw.K.auxiliary_variable[0])
    return model


def compress(path):
    path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()


def write_events(observation, folder, *, without=("auxil",)):
    """By default with no exposure maps, which take up to 200 kB each."""
    ixpe.write_observation(observation, folder)
    for name in without:
        shutil.rmtree(folder / name, ignore_errors=True)
    for path in list(folder.rglob("*.fits")):
        compress(path)


def write_simulation(model, folder, *, without=("auxil",), **options):
    write_events(ixpe.simulate_observation(model, **options), folder, without=without)


def write_pickle(name, content):
    Path(name).write_bytes(pickle.dumps(content, protocol=4))


def write_fit(release):
    options = {"exposure": 0.9 * EXPOSURE_S, "detectors": (1, 2), "without": (), "rng": 1}
    if release >= SECOND:
        # With this seed no degree is fitted at its bound, of which a summary would warn.
        options = {"exposure": 0.3 * EXPOSURE_S, "detectors": (1, 2, 3), "rng": 9, **FAINT_SKY}
    write_simulation(
        every_function(release),
        stored.OBSERVATION,
        good_times=[(START_S, START_S + 1500), (START_S + 1700, START_S + EXPOSURE_S)],
        phase=SPIN,
        blur=4.0,
        offsets={2: (2.0, -1.5)},
        **options,
    )
    model = every_function(release)
    plugin = ixpe.IXPELike("ixpe", stored.OBSERVATION, phase="PHASE")
    plugin.fix_psf_blur(4.0)
    plugin.fix_pointing_offsets({2: (2.0, -1.5)})
    plugin.use_effective_area_correction(0.7, 1.3)
    if release >= SECOND:
        plugin.fix_gain_correction(0.98, 0.03, detectors=[2])
        plugin.use_gain_correction(detectors=[3])
        analysis = ixpe.best_fit(JointLikelihood(model, DataList(plugin)))
    else:
        plugin.free_background_polarization()
        analysis = stored.fit(model, plugin)
    analysis.results.write_to("results.fits")
    model.save(str(stored.MODEL))
    write_pickle("model.pickle", model)
    # Unlike a whole model, these are pickled with the paths of our modules.
    write_pickle("sources.pickle", every_source(release))
    write_pickle("functions.pickle", stored.functions_of(every_source(release)))


def write_posterior(release):
    write_simulation(
        stored.star_model(ixpe.stokes(0.3, -0.2)),
        stored.NEURAL_NET,
        without=("auxil", "hk"),
        detectors=(3,),
        phase=SPIN,
        modulation_scatter=0.3,
        rng=2,
        **({"exposure": EXPOSURE_S} if release == FIRST else {"exposure": 1500}),
    )
    model = stored.star_model(ixpe.uniform_disc(0.3, -20))
    plugin = ixpe.IXPELike("ixpe", stored.NEURAL_NET)
    stored.fit(model, plugin)
    spectrum = model.star.spectrum.main.Powerlaw
    spectrum.K.prior = Log_uniform_prior(lower_bound=1e-3, upper_bound=10)
    spectrum.index.prior = Uniform_prior(lower_bound=-4, upper_bound=0)
    analysis = BayesianAnalysis(model, DataList(plugin))
    analysis.set_sampler("emcee")
    analysis.sampler.setup(n_walkers=26, n_burn_in=200, n_iterations=15, seed=1)
    analysis.sample(quiet=True)
    analysis.results.write_to("posterior.fits")


def write_instruments():
    """Simulations that a fit must follow by their headers: the filter, no leakage, the PSFs."""
    model = stored.star_model(ixpe.stokes(0.3, -0.2))
    write_simulation(
        model,
        stored.GRAY,
        without=(),
        exposure=3000,
        detectors=(1,),
        # An exposure map along the axes compresses well.
        position_angle=0,
        psf="caldb",
        leakage=False,
        gray_filter=True,
        rng=5,
        **FAINT_SKY,
    )
    ixpe.write_event_probabilities(stored.star_plugin(stored.GRAY), stored.PROBABILITIES)
    terms = [
        ixpe.xspec_model("tbabs", abundances="wilm", nH=0.4),
        ixpe.xspec_model("bbodyrad", kT=0.9, norm=20),
    ]
    write_pickle("xspec.pickle", terms)
    source = PointSource("star", RA, DEC, terms[0] * terms[1], polarization=ixpe.stokes(0.3, -0.2))
    Model(source).save(str(stored.XSPEC_MODEL))


def write_sky():
    model = stored.star_model(ixpe.stokes(0.3, -0.2))
    write_simulation(model, stored.SKY, exposure=1000, psf="sky", rng=6, **FAINT_SKY)


def write_aligned():
    offsets = {1: (14.0, -9.0), 2: (11.0, -13.0)}
    options = {"exposure": 1200, "detectors": (1, 2), "offsets": offsets, "rng": 7}
    write_simulation(stored.star_model(ixpe.stokes(0.3, -0.2)), stored.OFFSET, **options)
    model = stored.star_model()
    with stored.moving_allowed():
        stored.fit(model, stored.offset_plugin())
    assert all(abs(model[key].value) > 5 for key in stored.OFFSET_KEYS)
    model.ixpe_bkg_index.value, model.ixpe_bkg_index.fix = -2.2, True
    model.save(str(stored.ALIGNED_MODEL))
    write_pickle("aligned.pickle", model)


def write_merged(scratch):
    """Two segments of different rolls, cut in time and region by other tools, and written again.

    The GTI file that the cut names is not kept: NTIMECUT must tell that it is no longer needed.
    """
    model, stop = stored.star_model(ixpe.stokes(0.3, -0.2)), START_S + MERGED_S
    drawn = ixpe.simulate_observation(model, exposure=MERGED_S, detectors=(1,), rng=8)
    ixpe.write_observation(drawn, scratch / "uncut")
    folder = scratch / "01234599"
    for name in ("event_l2", "hk"):
        (folder / name).mkdir(parents=True)
    for segment, span, angle in [(1, (START_S, stop - 500), 0.35), (2, (stop - 500, stop), 1.1)]:
        header = fits.Header({"TSTART": span[0], "TSTOP": span[1], "PADYN": angle})
        fits.writeto(folder / f"hk/ixpe0123450{segment}_det1_att_v01.fits", np.zeros(1), header)
    kept = {"START": [START_S, START_S + 500], "STOP": [START_S + 300, stop]}
    Table(kept, meta={"EXTNAME": "GTI"}).write(folder / "keep.gti", format="fits")
    circle = {"SHAPE": ["CIRCLE"], "X": [299.0], "Y": [299.0], "R": [70.0]}
    with fits.open(next(scratch.glob("uncut/event_l2/*"))) as hdus:
        events = hdus["EVENTS"]
        is_inside = np.hypot(events.data["X"] - 299, events.data["Y"] - 299) < 70
        events.data = events.data[is_inside & (abs(events.data["TIME"] - START_S - 400) > 100)]
        events.header.add_history("CFITSIO used the following filtering expression to create this")
        events.header.add_history('uncut.fits[EVENTS][gtifilter("keep.gti")]')
        hdus.append(fits.BinTableHDU(Table(circle), name="REG00101"))
        for hdu in hdus:
            hdu.header["OBS_ID"] = folder.name
        hdus.writeto(folder / "event_l2/ixpe01234599_det1_evt2_v01.fits")
    write_events(ixpe.read_observation(folder), stored.MERGED)


def draw_track(rng, is_particle, channel):
    """A photon is a compact blob; a particle leaves the same charge along a line."""
    length = rng.uniform(18, 40) if is_particle else rng.uniform(1, 5)
    angle = rng.uniform(0, np.pi)
    direction = np.array([np.sin(angle), np.cos(angle)])
    shape = (np.abs(direction) * length + (14, 12)).astype(int)
    along = rng.uniform(-0.5, 0.5, (4 * channel, 1)) * length
    electrons = shape / 2 + along * direction + rng.normal(0, 1.6, (4 * channel, 2))
    charge = np.histogram2d(*electrons.T, bins=shape, range=[(0, n) for n in shape])[0]
    return (25 * charge).astype(np.int16)


def write_tracks():
    """Made-up tracks for simulated events, a network trained on them, and the tagged file."""
    options = {"exposure": 2000, "detectors": (1,), "misclassification": None, "rng": 3}
    write_simulation(stored.star_model(), stored.TRACKS, without=("auxil", "hk"), **options)
    (unit,) = ixpe.read_observation(stored.TRACKS).detectors
    events, rng = unit.events, np.random.default_rng(4)
    is_far = np.hypot(events.east, events.north) > 100
    tracks = [draw_track(rng, *pair) for pair in zip(is_far, events.channel.tolist(), strict=True)]
    rows, columns = np.array([track.shape for track in tracks]).T
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("TRG_ID", "J", array=events.row),
            fits.Column("TIME", "D", array=events.time),
            fits.Column("MIN_CHIPX", "I", array=np.zeros(len(tracks))),
            fits.Column("MAX_CHIPX", "I", array=columns - 1),
            fits.Column("MIN_CHIPY", "I", array=np.zeros(len(tracks))),
            fits.Column("MAX_CHIPY", "I", array=rows - 1),
            fits.Column("PIX_PHAS", "QI()", array=[track.ravel() for track in tracks]),
            fits.Column("NUM_PIX", "I", array=[(track > 0).sum() for track in tracks]),
            fits.Column("EVT_FRA", "E", array=rng.uniform(0.7, 0.99, len(tracks))),
            fits.Column("TRK_BORD", "I", array=[(track[0] > 0).sum() for track in tracks]),
        ],
        name="EVENTS",
    )
    table.header["DETNAM"] = "DU1"
    name = Path(unit.origin).name.replace("evt2", "evt1").removesuffix(".gz")
    (stored.TRACKS / "event_l1").mkdir()
    table.writeto(stored.TRACKS / "event_l1" / name)
    compress(stored.TRACKS / "event_l1" / name)
    surface.train(stored.NETWORK)
    stored.tag(stored.TAGGED)


class Dumper(yaml.SafeDumper):
    def represent_list(self, items):
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=True)


Dumper.add_representer(list, Dumper.represent_list)


def without_repeats(library):
    """An object like an earlier one gets that one's label in place of a description."""
    first = {}
    for label, entry in library.items():
        original = first.setdefault(repr(entry), label)
        yield label, original if original != label and "attributes" in entry else entry


def write_record(release, name, content):
    text = yaml.dump(content, Dumper=Dumper, sort_keys=False, width=88)
    heading = f"# Written by write_files.py with release {release}. Do not edit."
    (release.folder / f"{name}.yml").write_text(f"{heading}\n{text}")


def write_files(release, scratch):
    if release == FIRST:
        write_tracks()
    if release >= SECOND:
        write_field()
    write_fit(release)
    write_posterior(release)
    if release >= SECOND:
        write_instruments()
        write_aligned()
        write_merged(scratch)
        stored.write_map(stored.MAP)


def main(commit):
    (release,) = (release for release in RELEASES if release.commit == commit)
    root = release.folder.parents[2]
    assert Path(ixpe.__file__).resolve().parents[1] == root, __doc__
    assert not (root / ".git").exists() and not release.folder.exists(), __doc__
    matplotlib.use("Agg")
    warnings.simplefilter("error", ixpe.IXPEWarning)
    release.files.mkdir(parents=True)
    groups = stored.groups(release)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(release.files):
        if release >= SECOND:
            write_sky()
        # As in the tests, nothing else sees the pack.
        without_pack = mock.patch.dict(os.environ, THREEML_IXPE_DATA=scratch)
        with without_pack:
            write_files(release, Path(scratch))
            library = dict(without_repeats(surface.library(Path(scratch), release)))
        numbers = {}
        for name, compute in groups.items():
            with contextlib.nullcontext() if stored.needs_pack(name) else without_pack:
                numbers[name] = stored.flat(compute())
        numbers["bare curves"] = stored.flat(stored.curves(every_source(release)))
    write_record(release, "numbers", numbers)
    commands = {name: surface.command(name) for name in surface.command_names()}
    write_record(release, "surface", {"library": library, "commands": commands})


if __name__ == "__main__":
    main(*sys.argv[1:])
