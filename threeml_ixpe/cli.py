"""The `threeml-ixpe` command: options in, one library call.

Each command imports what it needs when it runs, since most can do without 3ML.
"""

import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from threeml_ixpe.errors import IXPEError, IXPEWarning, kept_warnings
from threeml_ixpe_command import flags_of, in_flags, parse


def _in_flags_of(command: str) -> Callable[[str], str]:
    return partial(in_flags, flags=flags_of(command))


def _demo(**options: Any) -> None:
    from threeml_ixpe.analyses.demo import run_demo

    run_demo(**options)


def _spectrum_and_bins(options: dict[str, Any], default: str | None) -> dict[str, Any]:
    """The options with the model or the spectrum made, and the bins gathered."""
    from threeml_ixpe.model.expressions import parse_spectrum
    from threeml_ixpe.model.files import read_model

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


def _fit(data: list[str], **options: Any) -> None:
    from threeml_ixpe.analyses.fit_command import fit_observation
    from threeml_ixpe.analyses.fit_corrections import Corrections

    asked = {name: options.pop(name) for name in ("blur", "du_factors", "gain") if name in options}
    options |= {"corrections": Corrections(**asked), "reword": _in_flags_of("fit")}
    fit_observation(data[0] if len(data) == 1 else data, **_spectrum_and_bins(options, None))


def _forecast(**options: Any) -> None:
    from threeml_ixpe.analyses.forecast_command import print_forecast

    if not options.keys() & {"model", "flux", "start", "fix"}:
        raise IXPEError("Give a saved MODEL, or the --flux of a point source.")
    print_forecast(**_spectrum_and_bins(options, "powerlaw"))


def _map(data: list[str], **options: Any) -> None:
    from threeml_ixpe.analyses.map_command import map_observation

    map_observation(data[0] if len(data) == 1 else data, reword=_in_flags_of("map"), **options)


def _simulate(model: str, output: str, overwrite: bool = False, **options: Any) -> None:
    from threeml_ixpe.fits.writing import warning_cards
    from threeml_ixpe.model.files import read_model
    from threeml_ixpe.observation.files.writing import write_observation
    from threeml_ixpe.output import refuse_existing
    from threeml_ixpe.simulation.observation import simulate_observation

    refuse_existing(output, overwrite)
    with kept_warnings() as warned:
        observation = simulate_observation(read_model(model), **options)
    cards = warning_cards(map(_in_flags_of("simulate"), warned))
    units = [replace(unit, header={**unit.header, **cards}) for unit in observation.detectors]
    observation = replace(observation, detectors=tuple(units))
    folder = write_observation(observation, output, overwrite=overwrite)
    print(f"Wrote {len(observation)} events to {folder}")


def _fetch_calibration(**options: Any) -> None:
    from threeml_ixpe.instrument.calibration_pack import fetch_calibration

    print(f"The calibration pack is in {fetch_calibration(**options)}")


def _chandra_template(**options: Any) -> None:
    from threeml_ixpe.templates.chandra import chandra_template

    print(f"Wrote {chandra_template(**options)}")


def _tag_particles(level1: list[str] | None = None, **options: Any) -> None:
    from threeml_ixpe.particles.tagging import tag_particles

    print(f"Wrote {tag_particles(level1=level1 or None, **options)}")


_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _demo,
    "fit": _fit,
    "map": _map,
    "forecast": _forecast,
    "simulate": _simulate,
    "fetch-calibration": _fetch_calibration,
    "chandra-template": _chandra_template,
    "tag-particles": _tag_particles,
}


def _for_library(options: dict[str, Any]) -> dict[str, Any]:
    """The options with --par, or --frequency and --epoch-mjd, turned into `phase`, and so on."""
    if "position_angles" in options:
        options["position_angles"] = {int(du): angle for du, angle in options["position_angles"]}
    if "gti" in options:
        if "time_ranges" in options:
            raise IXPEError("Give either --gti or --time-range.")
        options["time_ranges"] = options.pop("gti")
    if options.get("responses") == ["caldb"]:
        options["responses"] = "caldb"
    terms, epoch, par = (options.pop(name, None) for name in ("frequency", "epoch_mjd", "par"))
    if terms is None and epoch is None and par is None:
        return options
    if (terms is None) != (epoch is None) or (terms is None) == (par is None) or "phase" in options:
        raise IXPEError("Give one of --par, --phase-column, or --frequency with --epoch-mjd.")
    from threeml_ixpe.observation.timing.phases import Ephemeris

    if par is not None:
        return options | {"phase": Ephemeris.from_par(par)}
    return options | {"phase": Ephemeris(terms[0], terms[1:], epoch_mjd=epoch)}


def _show_warning(
    flags: dict[str, str], message: Warning | str, kind: type, *where: object
) -> None:
    if issubclass(kind, IXPEWarning):
        print(f"warning: {in_flags(str(message), flags)}", file=sys.stderr)
    else:
        print(f"{kind.__name__}: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    return run(parse(arguments))


def run(options: dict[str, Any]) -> int:
    """Run the command that `threeml_ixpe_command.parse` found, and return its exit status."""
    flags, command = flags_of(options["command"]), _COMMANDS[options.pop("command")]
    # Leaving by an exception lets half-written output be removed when a batch system stops us.
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "astroquery.vo_conesearch")  # threeML imports it
            warnings.showwarning = partial(_show_warning, flags)  # type: ignore[assignment]
            command(**_for_library(options))
    except IXPEError as error:
        print(f"error: {in_flags(str(error), flags)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
