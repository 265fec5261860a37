"""The public surface as plain data. Each release wrote its surface.yml with these same functions.

Returned objects are named by the call that gives them, since their classes are internal.
All releases are given the first one's files, so that today's surface is described only once.
"""

import contextlib
import csv
import inspect
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astromodels import ExtendedSource, Function1D, Powerlaw
from astromodels.core.polarization import LinearPolarization, StokesPolarization
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib import pyplot
from matplotlib.figure import Figure
from threeML import DataList, JointLikelihood
from threeML.minimizer.minimization import LocalMinimization
from threeML.plugin_prototype import PluginPrototype

import threeml_ixpe as ixpe
from plugin_tests.release import stored
from plugin_tests.release.releases import FIRST, SECOND
from threeml_ixpe import results
from threeml_ixpe.cli import main

OBSERVATION, NEURAL_NET = FIRST.files / stored.OBSERVATION, FIRST.files / stored.NEURAL_NET

_KINDS = (
    *(str, float, tuple, list, dict, Mapping, Path, np.ndarray, ValueError, UserWarning),
    *(Table, WCS, Figure, PluginPrototype, ExtendedSource, Function1D),
    *(LinearPolarization, StokesPolarization, JointLikelihood, LocalMinimization),
)
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__", "_repr_html_")
# Their constructors take private arguments, so no program can have called them.
_ONLY_RETURNED = (
    "BinnedPolarization",
    "FitCheck",
    "Ladder",
    "PolarizationMap",
    "PolarizationSummary",
)
# Between our functions and the likelihood; no page or docstring offers them to users.
_INTERNAL_MEMBERS = ("entry", "in_kev", "is_factor")
# What the FITS standard asks for, and free text.
_STANDARD_KEYWORDS = re.compile(
    r"SIMPLE|EXTEND|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|T[A-Z]+\d+|COMMENT|HISTORY|LONGSTRN"
)


def signature(function):
    """As it would be written in a def, with ... for a default that is no plain value."""
    plain = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if isinstance(default, np.generic):
            default = default.item()
        if not isinstance(default, str | int | float | tuple | None | type):
            default = ...
        plain.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(plain)).replace("=Ellipsis", "=...")


def exported(module):
    calls = {
        name: signature(value)
        for name in module.__all__
        if (inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value))
        and name not in _ONLY_RETURNED
        and not (isinstance(value, type) and issubclass(value, Exception))
    }
    return {"names": sorted(module.__all__), "calls": calls}


def _is_ours(definition):
    return definition.__module__.partition(".")[0] == "threeml_ixpe"


def _is_our_member(thing, name):
    owner = next((cls for cls in type(thing).__mro__ if name in vars(cls)), type(thing))
    return not name.startswith("_") and name not in _INTERNAL_MEMBERS and _is_ours(owner)


def _parameter_paths(node):
    for child in node._get_children():
        if hasattr(child, "free"):
            yield child.name
        else:
            yield from (f"{child.name}.{path}" for path in _parameter_paths(child))


def described(thing):
    """What a program can ask of it. What other packages' classes give it is left to them."""
    if isinstance(thing, fits.Header):
        return {"keywords": [key for key in thing if not _STANDARD_KEYWORDS.fullmatch(key)]}
    ours = {name: getattr(module, name) for module in (results, ixpe) for name in module.__all__}
    kinds = [*_KINDS, *ours.values()]
    found = {"is": [k.__name__ for k in kinds if isinstance(k, type) and isinstance(thing, k)]}
    if _is_ours(type(thing)):
        members = {name: getattr(thing, name) for name in dir(thing) if _is_our_member(thing, name)}
        methods = {name: member for name, member in members.items() if inspect.isroutine(member)}
        found["attributes"] = [name for name in members if name not in methods]
        found["protocols"] = [name for name in _PROTOCOLS if name in dir(type(thing))]
        found["calls"] = {name: signature(call) for name, call in methods.items() if _is_ours(call)}
    if isinstance(thing, Mapping):
        found["keys"] = list(thing)
    if isinstance(thing, Table):
        found["columns"] = [
            f"{c.name} in {c.unit}" if str(c.unit or "") else c.name for c in thing.itercols()
        ]
        found["meta"] = list(thing.meta)
    if isinstance(thing, LinearPolarization | StokesPolarization | Function1D | ExtendedSource):
        found["parameters"] = list(_parameter_paths(thing))
    return {key: value for key, value in found.items() if value}


def _files_in(folder):
    paths = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): path for path in paths}


def _observations(folder):
    observation = ixpe.read_observation(OBSERVATION)
    unit = observation.detectors[0]
    return {
        "read_observation()": observation,
        "observation.plane": observation.plane,
        "observation.plane.wcs()": observation.plane.wcs(),
        "observation.detectors": observation.detectors,
        "detector": unit,
        "detector.frame": unit.frame,
        "detector.exposure_map": unit.exposure_map,
        "detector.events": unit.events,
        "events.extra": unit.events.extra,
        "events.columns()": unit.events.columns(),
        "events.take()": unit.events.take(slice(5)),
        "simulate_observation()": ixpe.simulate_observation(
            stored.star_model(), exposure=100, detectors=[1], rng=1
        ),
        "write_observation()": ixpe.write_observation(observation, folder / "written"),
        "Ephemeris()": ixpe.Ephemeris(1.0, epoch=0.0),
    }


def _models():
    return {
        "IXPEError()": ixpe.IXPEError(),
        "IXPEWarning()": ixpe.IXPEWarning(),
        "stokes()": ixpe.stokes(),
        "uniform_disc()": ixpe.uniform_disc(),
        "rotating_vector()": ixpe.rotating_vector(),
        "steady_rotation()": ixpe.steady_rotation(),
        "tabulated_polarization()": ixpe.tabulated_polarization([0, 0.5], [0.1, 0.2], [0, 0.1]),
        "tabulated_profile()": ixpe.tabulated_profile([0, 0.5], [1, 2]),
        "measured_profile()": ixpe.measured_profile(OBSERVATION, phase="PHASE", bins=4),
    }


def _later_observations(folder):
    simulated = ixpe.simulate_observation(stored.star_model(), exposure=100, detectors=[1], rng=1)
    files = _files_in(ixpe.write_observation(simulated, folder / "simulated"))
    events, attitude, exposure = (
        next(path for name, path in files.items() if kind in name)
        for kind in ("evt2", "att", "expmap2")
    )
    par = folder / "pulsar.par"
    par.write_text("F0 401\nPEPOCH 60000\nBINARY BT\nPB 24\nA1 140\nECC 0.3\nOM 48\nT0 60101\n")
    binary = ixpe.Ephemeris.from_par(par)
    return {
        "write_observation()'s files": files,
        "write_observation()'s events": Table(fits.getdata(events, "EVENTS")),
        "write_observation()'s header": fits.getheader(events, "EVENTS"),
        "write_observation()'s attitude": fits.getheader(attitude),
        "write_observation()'s exposure map": fits.getheader(exposure),
        "detector.rolls[0]": ixpe.read_observation(SECOND.files / stored.MERGED)
        .detectors[0]
        .rolls[0],
        "Ephemeris.from_par()": binary,
        "ephemeris.orbit": binary.orbit,
    }


def _later_models():
    maps = {name: SECOND.files / f"field_{name}.fits" for name in "qu"}
    return {
        "DiskBlackbody()": ixpe.DiskBlackbody(),
        "xspec_model() that adds": ixpe.xspec_model("bbodyrad"),
        "xspec_model() that multiplies": ixpe.xspec_model("tbabs"),
        "pollin()": ixpe.pollin(),
        "polpow()": ixpe.polpow(),
        "radial_stokes()": ixpe.radial_stokes((stored.RA, stored.DEC)),
        "polarization_field()": ixpe.polarization_field(**maps),
        "NewtonMinimization()": ixpe.NewtonMinimization(),
    }


def _rivals():
    """Few events, searched for a rotation that they do not have, give many maxima alike."""
    plugin = ixpe.IXPELike("ixpe", NEURAL_NET, phase="PHASE", energy_range=(2, 2.5))
    analysis = JointLikelihood(stored.star_model(ixpe.steady_rotation()), DataList(plugin))
    with warnings.catch_warnings(action="ignore", category=ixpe.IXPEWarning):
        return ixpe.polarization_summary(ixpe.best_fit(analysis)).rivals


def _later_fits():
    plugin, model = ixpe.IXPELike("ixpe", NEURAL_NET), stored.star_model(ixpe.pollin())
    model.star.spectrum.main.polarization.angle.value.slope.fix = True
    analysis = ixpe.best_fit(JointLikelihood(model, DataList(plugin)))
    summary = ixpe.polarization_summary(analysis)
    binned = ixpe.polarization_in_bins(analysis, weight=2)
    rivals = _rivals()
    corrected = ixpe.IXPELike("ixpe", OBSERVATION)
    corrected.use_effective_area_correction()
    corrected.use_gain_correction()
    corrected.use_pointing_offsets()
    corrected.use_psf_blur()
    corrected.free_background_polarization(particles=True)
    return {
        "best_fit()": analysis,
        "summary.rivals": rivals,
        "summary.rivals[0]": rivals[0],
        "summary.totals": summary.totals,
        "summary[source].parameters": summary["star"].parameters,
        "summary[source].parameters[name]": next(iter(summary["star"].parameters.values())),
        "binned.constancy()": binned.constancy(),
        "binned.to_table() by weight": binned.to_table(),
        "plugin.nuisance_parameters with all corrections": corrected.nuisance_parameters,
        "forecast()": ixpe.forecast(stored.star_model(), detectors=[1]),
    }


def _maps(folder):
    plugin = ixpe.IXPELike("ixpe", NEURAL_NET)
    sky_map = ixpe.polarization_map(plugin, 90, center=(stored.RA, stored.DEC))
    path = sky_map.write(folder / "map.fits")
    with fits.open(path) as hdus:
        headers = {hdu.name: hdu.header for hdu in hdus}
    return {
        "polarization_map()": sky_map,
        "sky_map[cell]": sky_map["e0n0"],
        "sky_map.to_table()": sky_map.to_table(),
        "sky_map.plot()": sky_map.plot(),
        "sky_map.write()": path,
        "sky_map.write()'s extensions": headers,
        "sky_map.write()'s header": headers["I"],
        "sky_map.write()'s cells": Table(fits.getdata(path, "CELLS")),
    }


def _fits(folder):
    plugin = ixpe.IXPELike("ixpe", NEURAL_NET, phase="PHASE")
    analysis = stored.fit(stored.star_model(), plugin)
    summary, check = ixpe.polarization_summary(analysis), ixpe.check_fit(analysis)
    binned = ixpe.polarization_in_bins(analysis, energy=[2, 3, 8])
    written = ixpe.write_event_probabilities(plugin, folder / "probabilities")
    return {
        "IXPELike()": plugin,
        "plugin.nuisance_parameters": plugin.nuisance_parameters,
        "plugin.expected_counts()": plugin.expected_counts(),
        "plugin.subset()": plugin.subset("soft", energy_range=(2, 4)),
        "plugin.get_simulated_dataset()": plugin.get_simulated_dataset(rng=1),
        "polarization_summary()": summary,
        "summary[source]": summary["star"],
        "summary.to_table()": summary.to_table(),
        "polarization_in_bins()": binned,
        "binned[source]": binned["star"],
        "binned[source][0]": binned["star"][0],
        "binned.to_table()": binned.to_table(),
        "check_fit()": check,
        "check[test]": check["energy"],
        "check.to_table()": check.to_table(),
        "event_probabilities()": ixpe.event_probabilities(plugin),
        "write_event_probabilities()": written,
        "write_event_probabilities()'s file": Table(fits.getdata(written[0], "EVENTS")),
        "plot_image()": results.plot_image(plugin, "data"),
        "plot_light_curve()": results.plot_light_curve(plugin),
        "plot_modulation()": results.plot_modulation(plugin),
        "plot_radial_profile()": results.plot_radial_profile(plugin),
        "plot_spectrum()": results.plot_spectrum(plugin),
        "plot_polar_contours()": results.plot_polar_contours(summary),
        "plot_stokes_contours()": results.plot_stokes_contours(summary),
        "plot_polarization_bins()": results.plot_polarization_bins(binned),
        "plot_polarization_map()": results.plot_polarization_map(analysis),
        "plugin.estimate_pointing_offsets()": plugin.estimate_pointing_offsets(),
    }


def _estimators():
    aperture = ixpe.Aperture(NEURAL_NET)
    ladder = ixpe.polarization_ladder(NEURAL_NET)
    return {
        "Aperture()": aperture,
        "aperture.pcube()": aperture.pcube(),
        "aperture.mle()": aperture.mle(),
        "polarization_ladder()": ladder,
        "ladder[rung]": ladder["pcube"],
        "ladder.relative_areas": ladder.relative_areas,
        "ladder | ladder.left_out": {**ladder, **ladder.left_out},
        "ladder.to_table()": ladder.to_table(),
        "ladder.plot()": ladder.plot(),
    }


def train(output):
    return ixpe.train_particle_network(
        stored.TRACKS, output=output, max_tracks=200, epochs=3, rng=1, progress=False
    )


def _particles(folder):
    tagged = stored.tag(folder / "tagged.fits")
    return {
        "train_particle_network()": train(folder / "network.h5"),
        "tag_particles()": tagged,
        "tag_particles()'s file": Table(fits.getdata(tagged, "EVENTS")),
    }


def _templates(folder):
    """From a made-up Chandra list: a blob of 3 keV photons, and a flat effective area."""
    x, y = np.random.default_rng(1).normal(4096.5, 25, (2, 2000))
    sky = {"unit": "pixel", "coord_unit": "deg", "coord_ref_point": 4096.5}
    east = {"coord_type": "RA---TAN", "coord_ref_value": stored.RA, "coord_inc": -0.492 / 3600}
    north = {"coord_type": "DEC--TAN", "coord_ref_value": stored.DEC, "coord_inc": 0.492 / 3600}
    edges = np.linspace(0.3, 11, 108)
    tables = {
        "EVENTS": [
            fits.Column("energy", "E", "eV", array=np.full(len(x), 3000)),
            fits.Column("x", "E", array=x, **sky, **east),
            fits.Column("y", "E", array=y, **sky, **north),
        ],
        "SPECRESP": [
            fits.Column("ENERG_LO", "E", "keV", array=edges[:-1]),
            fits.Column("ENERG_HI", "E", "keV", array=edges[1:]),
            fits.Column("SPECRESP", "E", "cm**2", array=np.full(len(edges) - 1, 400)),
        ],
    }
    for name, columns in tables.items():
        table = fits.BinTableHDU.from_columns(columns, name=name)
        table.header["TELESCOP"] = "CHANDRA"
        table.writeto(folder / f"{name}.fits")
    template = ixpe.chandra_template(
        folder / "EVENTS.fits", folder / "SPECRESP.fits", folder / "template.fits"
    )
    pieces = ixpe.split_template(template, folder / "pieces", grid=40, spectrum=Powerlaw())
    return {
        "chandra_template()": template,
        "split_template()": pieces,
        "split_template()[0]": pieces[0],
        "split_template() by name": {piece.name: piece for piece in pieces},
    }


def _written_by(folder, name, *arguments):
    """The files that a command puts in its default folder, and the columns of its tables."""
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        assert main([name, *map(str, arguments)]) == 0
    files = _files_in(folder / f"ixpe_{name}")
    found = {f"threeml-ixpe {name}: ixpe_{name}/": files}
    for table in (table for table in files if table.endswith(".csv")):
        heading = next(csv.reader(files[table].read_text().splitlines()))
        found[f"threeml-ixpe {name}: {table}"] = Table(names=heading)
    return found


def library(folder, release):
    """The two modules, and what their functions return, as far as `release` had them.

    `folder` takes what those write.
    """
    things = _observations(folder) | _models() | _fits(folder) | _estimators()
    things |= _particles(folder) | _templates(folder)
    bins = []
    if release >= SECOND:
        things |= _later_observations(folder) | _later_models() | _later_fits() | _maps(folder)
        things |= _written_by(folder, "map", NEURAL_NET, "--cell", 90) | _written_by(folder, "demo")
        bins = ["--energy-bins", 2, "--time-bins", 2, "--phase-bins", 2, "--phase-column", "PHASE"]
    things |= _written_by(folder, "fit", NEURAL_NET, *bins)
    pyplot.close("all")
    modules = {module.__name__: exported(module) for module in (ixpe, results)}
    return modules | {label: described(thing) for label, thing in things.items()}


def printed_by(*arguments):
    """The output of --help or --version."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        try:
            status = main(list(arguments))
        except SystemExit as stop:
            status = stop.code
    assert not status, arguments
    return re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())


def _values(text):
    """Choices as they are; other values as X, since their labels are free to change."""
    return re.sub(r"\{.*?\}|[A-Z]\w*", lambda m: m[0] if "{" in m[0] else "X", text).strip()


def command_names():
    return re.findall(r"^    (\S+)", printed_by("--help").partition("  COMMAND\n")[2], re.M)


def command(name):
    """From its --help: what each flag takes, and what cannot be left out."""
    usage, _, body = printed_by(name, "--help").partition("\n\n")
    flags = {}
    for line in re.findall(r"^  (-\S+(?: \S+)*)", body, re.M):
        forms = [form.partition(" ") for form in line.split(", ")]
        flags |= {flag: _values(forms[-1][2]) for flag, _, _ in forms}
    required = " ".join(usage.partition(name)[2].split())
    while "[" in required:
        required = re.sub(r"\[[^][]*\]", "", required)
    return {"flags": flags, "required": _values(" ".join(required.split()))}
