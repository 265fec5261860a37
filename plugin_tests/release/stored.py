"""The numbers that the stored files give. Each release recorded them with these same functions.

They run in a release's folder of files, as a user's script would, and every fit has the default
options. Only names that the first release had are imported, so that each release can run them.
"""

import contextlib
import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astromodels import Model, PointSource, Powerlaw, load_model
from astropy.io import fits
from threeML import DataList, JointLikelihood, load_analysis_results

import threeml_ixpe
from plugin_tests.release.releases import FIRST, SECOND
from threeml_ixpe import (
    Aperture,
    IXPELike,
    polarization_summary,
    read_observation,
    stokes,
    tag_particles,
)

OBSERVATION, NEURAL_NET, MODEL = Path("observation"), Path("neural_net"), Path("model.yml")
# From these tracks the second release writes the same network and tagged file, so one set is kept.
TRACKS, NETWORK = FIRST.files / "tracks", FIRST.files / "network.h5"
TAGGED = FIRST.files / "tagged.fits.gz"
# Since the second release.
SKY, GRAY, OFFSET, MERGED = Path("sky"), Path("gray"), Path("offset"), Path("merged")
PROBABILITIES, MAP = Path("probabilities"), Path("map.fits.gz")
ALIGNED_MODEL, XSPEC_MODEL = Path("aligned.yml"), Path("xspec.yml")

RA, DEC = 186.657, -62.770
START_S, EXPOSURE_S, MERGED_S = 226e6, 4000.0, 1200.0

_COLUMNS = ("time", "channel", "east", "north", "q", "u", "row", "modulation", "particle_character")
_SUMMARY = (
    *("q", "u", "covariance", "degree", "degree_interval", "angle", "angle_interval"),
    *("significance", "mdp99", "upper_limit", "detected", "degree_unit"),
)
OFFSET_KEYS = ("ixpe_offset_east_du1", "ixpe_offset_north_du1")
FEW_EVENTS = {"energy_range": (6, 8)}
_KEYWORDS = ("TIXPEFMT", "SIMPSF", "SIMLEAK", "SIMGRAY", "NTIMECUT", "UNCUTGTI", "REGCUT")


def flat(nested, prefix=""):
    """One plain value for each path, so that a failure names the number."""
    if isinstance(nested, np.ndarray | np.generic):
        nested = nested.tolist()
    if not isinstance(nested, dict | list | tuple):
        return {prefix.strip(): nested}
    items = nested.items() if isinstance(nested, dict) else enumerate(nested)
    return {k: v for key, item in items for k, v in flat(item, f"{prefix} {key}").items()}


def star(polarization):
    return PointSource("star", RA, DEC, Powerlaw(K=0.05, index=-2.0), polarization=polarization)


def star_model(polarization=None):
    return Model(star(polarization or stokes()))


def saved_model_and_plugin():
    model, plugin = load_model(str(MODEL)), IXPELike("ixpe", OBSERVATION, phase="PHASE")
    plugin.set_model(model)
    return model, plugin


def fit(model, plugin):
    np.random.seed(0)  # noqa: NPY002 - 3ML samples its errors from the global generator
    analysis = JointLikelihood(model, DataList(plugin))
    analysis.fit(quiet=True)
    return analysis


def _fingerprint(column, origin=0.0):
    """A mean in which each row has its own weight, so that it tells the order too."""
    values = np.nan_to_num(np.asarray(column, float) - origin, nan=-1.0)
    return np.average(values, weights=np.arange(1, len(values) + 1))


def events(data):
    observation = read_observation(data)
    found = {"id": observation.obs_id, "target": observation.target_deg}
    for unit in observation.detectors:
        columns = {name: getattr(unit.events, name) for name in _COLUMNS} | dict(unit.events.extra)
        image = unit.exposure_map
        found[f"DU{unit.number}"] = {
            "count": len(unit.events),
            "live time": unit.live_time_s,
            "good times": unit.good_times - START_S,
            "barycentred": unit.barycentred,
            "position angle": unit.position_angle_rad,
            "exposure map": None if image is None else _fingerprint(image.relative.ravel()),
        } | {
            name: _fingerprint(column, START_S if name == "time" else 0.0)
            for name, column in columns.items()
            if column is not None
        }
    return found


def records(data):
    """What the second release added to a unit: its track weights, rolls and header records."""
    return {
        f"DU{unit.number}": {
            "w_mom": None if unit.events.w_mom is None else _fingerprint(unit.events.w_mom),
            "rolls": [
                (roll.start - START_S, roll.stop - START_S, roll.position_angle_rad)
                for roll in unit.rolls
            ],
            **{keyword: unit.header.get(keyword) for keyword in _KEYWORDS},
        }
        for unit in read_observation(data).detectors
    }


def probabilities():
    names = ("P_STAR_MAIN", "P_BACKGROUND", "P_PARTICLES")
    (unit,) = read_observation(PROBABILITIES, columns=names).detectors
    return {name: _fingerprint(unit.events.extra[name]) for name in names}


def live_time_given_uncut():
    """The live time from before the recorded cut is told by UNCUTGTI, and scaled."""
    return {"DU1": read_observation(MERGED, exposure=MERGED_S).detectors[0].live_time_s}


def _state(parameter):
    state = {"value": parameter.value, "free": parameter.free, "bounds": parameter.bounds}
    return state | {"prior": parameter.prior.name}


def parameters(model):
    return {
        "free": {path: p.value for path, p in model.free_parameters.items()},
        "fixed": {path: p.value for path, p in model.parameters.items() if not p.free},
    }


def nuisance(plugin):
    return {name: _state(parameter) for name, parameter in plugin.nuisance_parameters.items()}


def star_plugin(data, model=None, **options):
    plugin = IXPELike("ixpe", data, **options)
    plugin.set_model(model or star_model(stokes(0.3, -0.2)))
    # Where a fit starts the backgrounds is no part of the promise.
    for key, parameter in plugin.nuisance_parameters.items():
        parameter.value = -3.0 if "log_rate" in key else 0.1
    return plugin


def offset_plugin(data=OFFSET, **cuts):
    """The spectrum is a setting, which must not undo what was edited in the saved model."""
    return IXPELike("ixpe", data, background_spectrum=Powerlaw(index=-2.5), **cuts)


@contextlib.contextmanager
def moving_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*moved onto")
        yield


def aligned_plugin():
    """With the model that the release moved onto the offset image."""
    plugin = offset_plugin()
    # The second release cannot read its own note in this file, and measures the offsets again.
    with moving_allowed():
        plugin.set_model(load_model(str(ALIGNED_MODEL)))
    return plugin


def offsets_with(model, data, **cuts):
    plugin = offset_plugin(data, **cuts)
    plugin.set_model(model)
    held = plugin.nuisance_parameters
    return {key: held[key].value if key in held else 0.0 for key in OFFSET_KEYS}


def automatic_offsets():
    """They hold for their own events, even for too few to measure them, and for no others."""
    return {
        "pickled, all events": offsets_with(unpickled("aligned.pickle"), OFFSET),
        "pickled, few events": offsets_with(unpickled("aligned.pickle"), OFFSET, **FEW_EVENTS),
        "pickled, other events": offsets_with(unpickled("aligned.pickle"), GRAY),
        "saved, other events": offsets_with(load_model(str(ALIGNED_MODEL)), GRAY),
    }


def _plugins():
    yield "saved model", saved_model_and_plugin()[1]
    yield "neural net", star_plugin(NEURAL_NET)
    yield "tagged", star_plugin(TAGGED)
    yield "tagged and cut", star_plugin(TAGGED, particle_cut="dimarco")


def _later_plugins():
    yield "aligned model", aligned_plugin()
    yield "XSPEC model", star_plugin(GRAY, load_model(str(XSPEC_MODEL)))
    yield "gray", star_plugin(GRAY)
    yield "merged", star_plugin(MERGED)


def _sky_plugins():
    yield "sky", star_plugin(SKY)
    yield "merged", star_plugin(MERGED, psf="sky")


def log_likes(plugins):
    return {name: plugin.get_log_like() for name, plugin in plugins()}


def counts(plugins):
    return {
        name: {"selected": plugin.get_number_of_data_points(), **plugin.expected_counts()}
        for name, plugin in plugins()
    }


def refit(data):
    """The star's q and u, each with its error, fitted from zero."""
    if data == OBSERVATION:
        model, plugin = saved_model_and_plugin()
    elif data == OFFSET:
        model, plugin = unpickled("aligned.pickle"), offset_plugin()
    else:
        model, plugin = star_model(), IXPELike("ixpe", data)
    polarization = model.star.spectrum.main.polarization
    polarization.Q.Constant.k.value = polarization.U.Constant.k.value = 0.0
    result = polarization_summary(fit(model, plugin))["star"]
    return {key: getattr(result, key) for key in ("q", "u", "q_error", "u_error")}


def _summary_of(name):
    np.random.seed(0)  # noqa: NPY002 - as in fit
    return polarization_summary(load_analysis_results(name))


def summary(name):
    return {
        component: {key: getattr(result, key) for key in _SUMMARY}
        for component, result in _summary_of(name).items()
    }


def fluxes_and_laws(name):
    """What the second release added to a summary."""
    return {
        component: {"flux in 1e-10": (1e10 * result.flux, 1e10 * result.flux_error)}
        | {key: (fitted.value, fitted.error) for key, fitted in result.parameters.items()}
        for component, result in _summary_of(name).items()
    }


def estimates(data):
    # Beside the source, where leakage does not cancel.
    aperture = Aperture(
        data, center=(RA + 20 / 3600, DEC + 15 / 3600), radius=25, background=(150, 250)
    )
    found = {
        "pcube": aperture.pcube(),
        "mle": aperture.mle(),
        "mle with leakage": aperture.mle(leakage=True, position=(RA, DEC)),
    }
    keys = ("q", "u", "q_error", "u_error", "counts", "background_counts", "leakage")
    return {name: {key: getattr(result, key) for key in keys} for name, result in found.items()}


def curve(function):
    """Its name, its value at an energy or phase, and its course if it follows a variable."""
    found = {"name": function.name, "value": function(np.array([0.3, 3.6]))}
    if hasattr(function, "at"):
        moments = np.array([0.1, 0.45, 0.8])
        if function.variable.value == "time":
            moments = START_S + EXPOSURE_S * moments
        found["at"] = function.at(moments, *(p.value for p in function.parameters.values()))
    return found


def functions_of(model):
    """`model` may also be a dict of its sources."""
    found = {}
    for name, source in getattr(model, "sources", model).items():
        polarization = source.spectrum.main.polarization
        for term in ("Q", "U") if hasattr(polarization, "Q") else ("degree", "angle"):
            found[f"{name} {term}"] = getattr(polarization, term).value
        if source.spectrum.main.shape.name != "Powerlaw":
            found[f"{name} spectrum"] = source.spectrum.main.shape
    return found | {"profile": model["pulsar"].spectrum.main.Powerlaw.K.auxiliary_variable[1]}


def curves(model):
    return {name: curve(function) for name, function in functions_of(model).items()}


def xspec_curves():
    spectra = {
        "saved": load_model(str(XSPEC_MODEL)).star.spectrum.main.shape.functions,
        "pickled": unpickled("xspec.pickle"),
    }
    return {name: [curve(term) for term in terms] for name, terms in spectra.items()}


def unpickled(name):
    return pickle.loads(Path(name).read_bytes())


def characters(path):
    return fits.getdata(path, "EVENTS")["BG_CHAR"]


def tag(output):
    (level2,) = (TRACKS / "event_l2").iterdir()
    return tag_particles(level2, output=output, weights=NETWORK, progress=False)


def write_map(path):
    plugin = IXPELike("ixpe", OBSERVATION, center=(RA, DEC))
    return threeml_ixpe.polarization_map(plugin, 90, center=(RA, DEC)).write(path)


def needs_pack(group):
    return group.endswith("of sky PSFs")


def groups(release):
    """Each group of its numbers.yml, and how it is computed."""
    found = {
        "events of observation": partial(events, OBSERVATION),
        "events of neural_net": partial(events, NEURAL_NET),
        "events of tagged": partial(events, TAGGED),
        "parameters": lambda: parameters(load_model(str(MODEL))),
        "curves": lambda: curves(load_model(str(MODEL))),
        "nuisance": lambda: nuisance(saved_model_and_plugin()[1]),
        "ln L": partial(log_likes, _plugins),
        "counts": partial(counts, _plugins),
        "refit of neural_net": partial(refit, NEURAL_NET),
        "summary of results": partial(summary, "results.fits"),
        "summary of posterior": partial(summary, "posterior.fits"),
        "estimates of observation": partial(estimates, OBSERVATION),
        "estimates of neural_net": partial(estimates, NEURAL_NET),
    }
    if release < SECOND:
        # Later saved models have too many sources to be fitted in every run of the tests.
        return found | {"refit of observation": partial(refit, OBSERVATION)}
    for data in (SKY, GRAY, OFFSET, MERGED):
        found[f"events of {data}"] = partial(events, data)
    for data in (OBSERVATION, NEURAL_NET, SKY, GRAY, MERGED):
        found[f"records of {data}"] = partial(records, data)
    return found | {
        "events of probabilities": probabilities,
        "records of the live time": live_time_given_uncut,
        "curves of XSPEC": xspec_curves,
        "nuisance of the aligned model": lambda: nuisance(aligned_plugin()),
        "nuisance of automatic offsets": automatic_offsets,
        "ln L of later files": partial(log_likes, _later_plugins),
        "counts of later files": partial(counts, _later_plugins),
        "ln L of sky PSFs": partial(log_likes, _sky_plugins),
        "counts of sky PSFs": partial(counts, _sky_plugins),
        "refit of offset": partial(refit, OFFSET),
        "summary of fluxes and laws": partial(fluxes_and_laws, "results.fits"),
        "estimates of gray": partial(estimates, GRAY),
        "estimates of sky PSFs": partial(estimates, SKY),
    }
