"""The `threeml-ixpe` command: options in, one library call.

Each command imports what it needs when it runs, since most can do without 3ML.
"""

import math
import secrets
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from threeml_ixpe.cli.runs import Run, with_settings_file
from threeml_ixpe.errors import IXPEError, IXPEWarning, kept_warnings, message_of
from threeml_ixpe.quantities import check_bins
from threeml_ixpe_arguments import REPEATABLE, flags_of, parse

if TYPE_CHECKING:
    from threeml_ixpe.settings import Settings

_LARGEST_NUMBER = 1e30


def _demo(**options: Any) -> None:
    from threeml_ixpe.cli.demo import run_demo

    run_demo(**options)


def _spectrum_and_bins(options: dict[str, Any], default: str | None) -> dict[str, Any]:
    """The options with the model or the spectrum made, and the bins gathered."""
    from threeml_ixpe.model.reading import parse_spectrum, read_model

    text = options.pop("spectrum", None)
    fixed, starts = dict(options.pop("fix", ())), dict(options.pop("start", ()))
    if options.get("model"):
        if text is not None or fixed or starts:
            raise IXPEError("Give either a saved model, or --spectrum with --fix and --start.")
        options["model"] = read_model(options["model"])
    elif text is not None or fixed or starts or default:
        text = (default or "tbabs*powerlaw") if text is None else text
        options["spectrum"] = parse_spectrum(text, fixed, starts)
    options["bins"] = {}
    for name in ("energy", "time", "phase"):
        if (given := options.pop(f"{name}_bins", None)) is not None:
            is_number = len(given) == 1 and given[0].is_integer()
            options["bins"][name] = int(given[0]) if is_number else given
    return options


def _observation_options(options: dict[str, Any]) -> tuple["Settings", dict[str, Any]]:
    """The plugin's settings, and the rest with the files under "data"."""
    from threeml_ixpe.settings import SETTING_NAMES, Settings

    rest = {name: value for name, value in options.items() if name not in SETTING_NAMES}
    data = rest["data"]
    return Settings.among(options), rest | {"data": data[0] if len(data) == 1 else data}


def _fit(run: Run, **options: Any) -> None:
    from threeml_ixpe.cli.campaign import are_observations, fit_campaign
    from threeml_ixpe.cli.fit import FittedObservation, fit_observation
    from threeml_ixpe.cli.fit_choices import AskedCorrections

    asked = {name: options.pop(name) for name in ("blur", "du_factors", "gain") if name in options}

    def fit_one(own: Run, *data: str) -> FittedObservation:
        settings, rest = _observation_options(_spectrum_and_bins(options | {"data": data}, None))
        return fit_observation(own, settings, AskedCorrections(**asked), **rest)

    if are_observations(options["data"]):
        _spectrum_and_bins(dict(options), None)  # A slip here is no fault of one observation's.
        fit_campaign(run, fit_one)
    else:
        text = fit_one(run, *options["data"]).text
        print(f"{text}\n\nWrote the results and figures to {run.output}")


def _spectra(data: list[str], output: str, **options: Any) -> None:
    from threeml_ixpe.analyses.estimators.aperture import Aperture
    from threeml_ixpe.io.files import refuse_existing

    own = {
        name: options.pop(name) for name in ("weighted", "extended", "overwrite") if name in options
    }
    if "background_region" in options:
        if "background" in options:
            raise IXPEError("Give either --background or --background-region.")
        options["background"] = options.pop("background_region")
    refuse_existing(output, own.get("overwrite", False))
    print(f"Wrote the spectra to {Aperture(data, **options).write_spectra(output, **own)}")


def _forecast(**options: Any) -> None:
    from threeml_ixpe.cli.forecast import print_forecast

    if not options.keys() & {"model", "flux", "start", "fix"}:
        raise IXPEError("Give a saved MODEL, or the --flux of a point source.")
    print_forecast(**_spectrum_and_bins(options, "powerlaw"))


def _map(run: Run, **options: Any) -> None:
    from threeml_ixpe.cli.sky_map import map_observation

    settings, rest = _observation_options(options)
    map_observation(run, settings, **rest)


def _simulate(run: Run, model: str, **options: Any) -> None:
    from threeml_ixpe.io.event_files.writing import write_observation
    from threeml_ixpe.io.files import refuse_existing
    from threeml_ixpe.io.fits_writing import warning_cards
    from threeml_ixpe.model.reading import read_model
    from threeml_ixpe.simulation.observation import simulate_observation

    refuse_existing(run.output, run.overwrite)
    observation = simulate_observation(read_model(model), **options)
    cards = warning_cards(run.warnings())
    units = [replace(unit, header={**unit.header, **cards}) for unit in observation.detectors]
    observation = replace(observation, detectors=tuple(units))
    run.write_settings(write_observation(observation, run.output, overwrite=run.overwrite))
    print(f"Wrote {len(observation)} events to {run.output}")


def _fetch_calibration(**options: Any) -> None:
    from threeml_ixpe.instrument.calibration_pack import fetch_calibration

    print(f"The calibration pack is in {fetch_calibration(**options)}")


def _download(obsids: list[str], **options: Any) -> None:
    from threeml_ixpe.io.archive import download

    for obsid in obsids:
        print(f"Observation {obsid} is in {download(obsid, **options)}")


def _observations(target: list[str], **options: Any) -> None:
    from threeml_ixpe.io.archive import find_observations

    try:
        ra, dec = map(float, target)
    except ValueError:
        table = find_observations(" ".join(target), **options)
    else:
        table = find_observations((ra, dec), **options)
    lines = table.pformat(max_lines=-1, max_width=-1)
    print("\n".join(lines) if len(table) else "IXPE has no observation there.")


def _chandra_template(**options: Any) -> None:
    from threeml_ixpe.prepare.chandra import chandra_template

    print(f"Wrote {chandra_template(**options)}")


def _tag_particles(level1: list[str] | None = None, **options: Any) -> None:
    from threeml_ixpe.prepare.particles.tagging import tag_particles

    print(f"Wrote {tag_particles(level1=level1 or None, **options)}")


_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _demo,
    "observations": _observations,
    "download": _download,
    "fit": _fit,
    "spectra": _spectra,
    "map": _map,
    "forecast": _forecast,
    "simulate": _simulate,
    "fetch-calibration": _fetch_calibration,
    "chandra-template": _chandra_template,
    "tag-particles": _tag_particles,
}


def _check_numbers(command: str, options: dict[str, Any]) -> None:
    """Before any slow import or file."""

    def numbers(value: Any) -> list[float]:
        if isinstance(value, list | tuple):
            return [number for part in value for number in numbers(part)]
        return [value] if isinstance(value, float) else []

    flags = flags_of(command)
    for name, value in options.items():
        # A range of time may be open.
        found = [x for x in numbers(value) if not (name == "time_ranges" and math.isinf(x))]
        if not all(abs(number) < _LARGEST_NUMBER for number in found):
            raise IXPEError(f"{flags[name]} needs finite numbers of a usual size; got {value}.")
        if name.endswith("_bins"):
            is_number = len(found) == 1 and found[0].is_integer()
            check_bins(int(found[0]) if is_number else len(found), flags[name])


def _for_library(options: dict[str, Any]) -> dict[str, Any]:
    """The options with --par, or --frequency and --epoch-mjd, turned into `phase`, and so on."""
    if "position_angles" in options:
        options["position_angles"] = {
            int(du) if du.is_integer() else du: angle for du, angle in options["position_angles"]
        }
    if "gti" in options:
        if "time_ranges" in options:
            raise IXPEError("Give either --gti or --time-range.")
        options["time_ranges"] = options.pop("gti")
    if "leakage_amplitude" in options:
        if options.get("leakage") is False:
            raise IXPEError("Give either --no-leakage or --leakage-amplitude.")
        options["leakage"] = options.pop("leakage_amplitude")
    if options.get("responses") == ["caldb"]:
        options["responses"] = "caldb"
    if "search" in options:
        if options.keys() & {"frequency", "epoch_mjd", "phase"}:
            raise IXPEError("--search finds the phases. Give it at most an orbit, with --par.")
        names = {"search": "frequency", "par": "start", "search_derivative": "derivative"}
        names |= {"harmonics": "harmonics"}
        search = {new: options.pop(old) for old, new in names.items() if old in options}
        return options | {"search": search}
    if options.keys() & {"search_derivative", "harmonics"}:
        raise IXPEError("--search-derivative and --harmonics need --search.")
    terms, epoch, par = (options.pop(name, None) for name in ("frequency", "epoch_mjd", "par"))
    if terms is None and epoch is None and par is None:
        return options
    if (terms is None) != (epoch is None) or (terms is None) == (par is None) or "phase" in options:
        raise IXPEError("Give one of --par, --phase-column, or --frequency with --epoch-mjd.")
    from threeml_ixpe.data.phases import Ephemeris

    if par is not None:
        return options | {"phase": Ephemeris.from_par(par)}
    return options | {"phase": Ephemeris(terms[0], terms[1:], epoch_mjd=epoch)}


def _show_warning(
    flags: dict[str, str], message: Warning | str, kind: type, *where: object
) -> None:
    if issubclass(kind, IXPEWarning):
        print(f"warning: {message_of(message).for_command(flags)}", file=sys.stderr)
    else:
        print(f"{kind.__name__}: {message}", file=sys.stderr)


def _call(command: str, options: dict[str, Any]) -> None:
    if command not in REPEATABLE:
        _check_numbers(command, options)
        _COMMANDS[command](**_for_library(options))
        return
    with kept_warnings() as warned:
        options = with_settings_file(command, options)
        _check_numbers(command, options)
        if command == "simulate":
            # Without its seed the draw could not be repeated.
            options.setdefault("rng", secrets.randbits(32))
        own = {k: v for k, v in options.items() if k not in ("output", "overwrite", "settings")}
        _COMMANDS[command](Run(command, options, warned), **_for_library(own))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    return run(parse(arguments))


def run(options: dict[str, Any]) -> int:
    """Run the command that `parse` found, and return its exit status."""
    flags = flags_of(command := options.pop("command"))
    # Leaving by an exception lets half-written output be removed when a batch system stops us.
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "astroquery.vo_conesearch")  # threeML imports it
            warnings.showwarning = partial(_show_warning, flags)  # type: ignore[assignment]
            _call(command, options)
    except IXPEError as error:
        print(f"error: {message_of(error).for_command(flags)}", file=sys.stderr)
        return 1
    except OSError as error:
        cause = IXPEError(
            f"{error.filename or 'Input or output failed'}: {error.strerror or error}."
        )
        print(f"error: {cause}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: This needs more memory than there is. Narrow the selection.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
