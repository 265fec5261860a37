"""The arguments of the `threeml-ixpe` command; `threeml_ixpe.cli` runs it.

This module is outside the package so that --help answers at once: importing the package registers
its functions with astromodels, which takes seconds to load.
"""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

_Parser = argparse.ArgumentParser
#: The commands that write their settings to a file, and can take them from one.
REPEATABLE = ("fit", "map", "simulate")


def _number_or_text(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _blur(text: str) -> str | float:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f'write "fit" or a number of arcsec; got {text!r}'
        ) from None


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if math.isfinite(float(value)):
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write NAME=VALUE, such as NH=0.5; got {text!r}")


def _add_output(parser: _Parser, what: str, **settings: Any) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help=what, **settings)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")


def _add_energy_range(parser: _Parser) -> None:
    parser.add_argument(
        "--energy-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="keV (default: 2 8)"
    )


def _add_instrument(parser: _Parser, has_leakage: bool = True) -> None:
    add = parser.add_argument
    add("--detectors", nargs="+", type=int, metavar="N", help="detector units (default: all)")
    add(
        "--psf",
        choices=("auto", "sky", "round", "caldb"),
        help="default: auto (a simulated file's own; else sky if it can be had; else round)",
    )
    if has_leakage:
        add("--leakage", action=argparse.BooleanOptionalAction, help="polarization leakage")
    add(
        "--gray-filter",
        action=argparse.BooleanOptionalAction,
        help="whether the gray filter is in (default: as a simulated file records, or else not)",
    )


def _add_model_options(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "--degree-unit",
        choices=("auto", "percent", "fraction"),
        help="of a linear degree in the model",
    )
    add("--par", metavar="FILE", help="a tempo .par file, for the phases of a pulsar")
    add("--frequency", nargs="+", metavar="F", help="spin frequency in Hz, then its derivatives")
    add("--epoch-mjd", metavar="MJD", help="the date of phase 0 and of --frequency")


def _add_spectrum_and_bins(parser: _Parser, default: str) -> None:
    add = parser.add_argument
    add("--spectrum", help=f'such as "tbabs*(diskbb+powerlaw)" (default: {default})')
    values: dict[str, Any] = {"type": _assignment, "action": "append", "metavar": "NAME=VALUE"}
    add(
        "--fix",
        **values,
        help="hold a parameter, such as NH=0.5 or powerlaw.index=-2; may be repeated",
    )
    add("--start", **values, help="free a parameter, and give it this value; may be repeated")
    for name, unit in (("energy", "keV"), ("time", "mission seconds or MJD"), ("phase", "cycles")):
        add(
            f"--{name}-bins",
            nargs="+",
            type=float,
            metavar="N",
            help=f"a number, or edges in {unit}",
        )


def _forecast_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a saved model, in place of a point source")
    add("--flux", type=float, help="of the point source in the band, in erg / (s cm^2)")
    add("--degree", type=float, help="its polarization degree, a fraction (default: 0)")
    _add_spectrum_and_bins(parser, "powerlaw")
    add("--exposure", type=float, help="live time in seconds (default: 100000)")
    add("--mdp", type=float, help="find the exposure that gives this MDP99, a fraction")
    add("--radius", type=float, help="arcsec (default: 200)")
    _add_energy_range(parser)
    _add_backgrounds(parser)
    add(
        "--untagged",
        dest="misclassification",
        action="store_const",
        const=None,
        help="for files that do not go through tag-particles",
    )
    _add_instrument(parser)
    _add_model_options(parser)


def _add_backgrounds(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "--background-rate",
        type=float,
        help="photons / (s arcmin^2) in 2-8 keV on each unit (default: 0.001)",
    )
    add("--particle-rate", type=float, help="particles, likewise (default: 0.001)")
    add("--solar-rate", type=float, help="a solar glow, likewise (default: none)")
    add("--solar-stokes", nargs=2, type=float, metavar=("Q", "U"), help="of that glow")
    add("--background-gradient", type=float, help="the rise over 387 arcsec (default: 0)")
    add(
        "--wings",
        nargs=2,
        type=float,
        metavar=("LEVEL", "SLOPE"),
        help="of the PSF; the real mirrors have about 1 0.12 (default: 1 0)",
    )


def _fit_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("data", nargs="*", metavar="OBSERVATION", help="observation folders, or one's event files")
    _add_output(
        parser, "folder for the results, table and figures (default: ixpe_fit)", default="ixpe_fit"
    )
    add("--model", help="a saved astromodels model (default: a point source)")
    _add_spectrum_and_bins(parser, "an absorbed power law")
    add("--as-point", action="store_true", help="fit a point source even to an extended image")
    add(
        "--blur",
        type=_blur,
        metavar="ARCSEC",
        help='hold the PSF\'s blur at this sigma, or "fit" (default: fitted if the image needs it)',
    )
    add(
        "--du-factors",
        action=argparse.BooleanOptionalAction,
        help="fit each DU's area against the first's (default: unless the source is faint)",
    )
    add("--gain", action="store_true", help="fit the slope and offset of each DU's energy scale")
    add("--systematics", action="store_true", help="fit again under other reasonable choices")
    add(
        "--no-light-curve",
        dest="light_curve",
        action="store_false",
        help="fit a source that varies as if it were steady",
    )
    _add_selection(parser, radius=200)
    add("--phase-column", dest="phase", metavar="NAME", help="the column that holds phases")
    ends: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")}
    add("--search", **ends, help="find the spin between these Hz, under any orbit in --par")
    add("--search-derivative", **ends, help="Hz/s (default: 1e-10 to 5e-10 to either side)")
    add("--harmonics", type=int, metavar="N", help="the most that the search sums (default: 2)")
    add("--rotating-vector", action="store_true", help="fit that model to the --phase-bins")
    add("--unpulsed", action="store_true", help="the same, with an unpulsed polarized component")
    _add_model_options(parser)


def _map_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("data", nargs="*", metavar="OBSERVATION", help="an observation folder, or event files")
    _add_output(parser, "folder for the map and its figure (default: ixpe_map)", default="ixpe_map")
    add("--cell", type=float, help="the side of square cells in arcsec (default: 30)")
    add("--cells", dest="regions", metavar="FILE", help="a DS9 file with a shape for each cell")
    add("--mdp", type=float, help="join squares until their MDP99 is this fraction")
    add("--smooth", type=float, help="the sigma in arcsec of a Gaussian to smooth q and u with")
    add("--template", help="a FITS image of the sky (default: the intensity is from the events)")
    add(
        "--point-source",
        dest="point_sources",
        nargs=2,
        type=float,
        action="append",
        metavar=("RA", "DEC"),
        help="degrees; it is fitted apart from the cells; may be repeated",
    )
    add("--background-rate", type=float, help="counts / (s arcmin^2) on one unit (default: fitted)")
    add("--magnetic", action="store_true", help="turn the drawn vectors by 90 degrees")
    _add_selection(parser, radius=280)


def _spectra_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="OBSERVATION", help="an observation folder, or event files")
    _add_output(parser, "folder for the files (default: ixpe_spectra)", default="ixpe_spectra")
    add("--background", nargs=2, type=float, metavar=("IN", "OUT"), help="an annulus, in arcsec")
    add("--background-region", metavar="FILE", help="a region in place of the annulus")
    add("--weighted", action=argparse.BooleanOptionalAction, help="by W_MOM (default: if possible)")
    add("--extended", action="store_true", help="make no correction for light outside the aperture")
    _add_events(parser, radius=60)
    _add_instrument(parser, has_leakage=False)


def _add_events(parser: _Parser, radius: int) -> None:
    add = parser.add_argument
    add(
        "--center", nargs=2, type=float, metavar=("RA", "DEC"), help="degrees (default: the target)"
    )
    add("--radius", type=float, help=f"arcsec (default: {radius})")
    add("--region", help="a DS9 or CIAO file, in place of the circle")
    add("--exposure", type=float, help="live time in seconds, in place of the header's")
    add(
        "--particle-cut",
        type=_number_or_text,
        metavar="CUT",
        help="dimarco, flag, none, or the particle character from which to cut",
    )
    add(
        "--no-screen-aspect",
        dest="screen_aspect",
        action="store_false",
        help="keep the times at which the image has left its place",
    )
    add(
        "--time-range",
        dest="time_ranges",
        nargs=2,
        type=_number_or_text,
        action="append",
        metavar=("START", "STOP"),
        help="mission seconds, MJDs or ISO dates; may be repeated",
    )
    add("--gti", metavar="FILE", help="keep these times: a GTI file, or two columns of text")
    add(
        "--position-angle",
        dest="position_angles",
        nargs=2,
        type=float,
        action="append",
        metavar=("DU", "DEG"),
        help="for the sky PSF, in place of the attitude file's; may be repeated",
    )
    add("--responses", nargs="+", metavar="FILE", help="response files, or caldb")


def _add_selection(parser: _Parser, radius: int) -> None:
    add = parser.add_argument
    _add_events(parser, radius)
    _add_energy_range(parser)
    add(
        "--no-align", dest="align", action="store_false", help="never move the model onto the image"
    )
    add(
        "--no-event-modulation",
        dest="event_modulation",
        action="store_false",
        help="do not use W_MOM or W_NN",
    )
    for flag, what in (
        ("--solar-background", "fit solar flares and the sunlit glow"),
        ("--uneven-background", "let the background vary across and between the detectors"),
        ("--wings", "fit the level and slope of the PSF's wings"),
        ("--dead-time", "let the live time follow the count rate"),
    ):
        add(flag, action=argparse.BooleanOptionalAction, help=f"{what} (default: on)")
    add("--leakage-amplitude", type=float, help="hold it at this value (default: fitted)")
    _add_instrument(parser)


def _simulate_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a saved astromodels model")
    _add_output(parser, "the observation folder to write", required=True)
    add("--exposure", type=float, help="live time in seconds (default: 100000)")
    add(
        "--good-times",
        nargs=2,
        type=float,
        action="append",
        metavar=("START", "STOP"),
        help="mission seconds; may be repeated",
    )
    add(
        "--pointing",
        nargs=2,
        type=float,
        metavar=("RA", "DEC"),
        help="degrees (default: the first source)",
    )
    _add_backgrounds(parser)
    add("--dead-time", action="store_true", help="lose 1.08 ms after each event")
    add("--seed", dest="rng", type=int, metavar="SEED", help="for a repeatable draw")
    _add_instrument(parser)
    _add_model_options(parser)


def _demo_arguments(parser: _Parser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help="folder (default: ixpe_demo)")


def _download_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("obsids", nargs="+", metavar="ID", help="such as 01006501")
    add("-o", "--output", dest="folder", help="in which FOLDER/ID is made (default: this one)")
    add("--level1", action="store_true", help="also the tracks for tag-particles; several GB")
    add("--overwrite", action="store_true", help="replace files that differ from the archive's")


def _observations_arguments(parser: _Parser) -> None:
    parser.add_argument(
        "target", nargs="+", metavar="TARGET", help="a name, or RA and Dec in degrees"
    )
    parser.add_argument("--radius", type=float, help="arcsec (default: 600)")


def _fetch_arguments(parser: _Parser) -> None:
    parser.add_argument("--folder", help="default: $THREEML_IXPE_DATA, or the user's cache")
    parser.add_argument("--url", help="a mirror of LeakageLib's data folder")


def _chandra_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("events", metavar="EVENTS", help="a Chandra level-2 event list")
    add("arf", metavar="ARF", help="its effective area")
    _add_output(parser, "the FITS template to write", required=True)
    add("--exposure-map", help="a Chandra exposure map")
    add("--region", help="a region file of the sky to keep")
    add("--background-region", help="a region file from which the background is taken")
    add("--exclude", help="a region file of sources to leave out")
    add("--pixel", type=float, help="arcsec (default: 2)")
    _add_energy_range(parser)


def _tag_arguments(parser: _Parser) -> None:
    add = parser.add_argument
    add("level2", metavar="L2", help="a Level-2 file, or an observation folder")
    add("level1", nargs="*", metavar="L1", help="its Level-1 files (default: those in event_l1)")
    _add_output(parser, "the file or folder to write", required=True)
    add("--allow-missing", action="store_true", help="go on when events have no track")
    add("--weights", help="a network of your own training")


_COMMANDS: dict[str, tuple[str, Callable[[_Parser], None]]] = {
    "demo": ("simulate a faint polarized source and fit it", _demo_arguments),
    "observations": ("list the archive's observations of a target", _observations_arguments),
    "download": ("fetch observations from the archive", _download_arguments),
    "fit": ("fit an observation's spectrum and polarization", _fit_arguments),
    "spectra": ("write I, Q and U spectra and responses for XSPEC", _spectra_arguments),
    "map": ("map an extended source's polarization", _map_arguments),
    "forecast": ("predict errors and MDP99, or the exposure needed", _forecast_arguments),
    "simulate": ("draw an observation from a saved model", _simulate_arguments),
    "fetch-calibration": ("download the sky PSFs and the particle network", _fetch_arguments),
    "chandra-template": ("make a sky template from Chandra events", _chandra_arguments),
    "tag-particles": ("add the particle character from Level-1 tracks", _tag_arguments),
}


def _command_parser(name: str, make: Callable[..., _Parser] = _Parser) -> _Parser:
    summary, add_arguments = _COMMANDS[name]
    # An option that is not given is left out, so that the library's default holds.
    parser = make(description=summary, argument_default=argparse.SUPPRESS)
    # Otherwise argparse takes -3.7e-10 for an option. It has no public setting for this.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add_arguments(parser)
    if name in REPEATABLE:
        parser.add_argument(
            "--settings",
            metavar="FILE",
            help="the settings.yml of an earlier run; options that are given here replace its own",
        )
    return parser


def actions_of(command: str) -> dict[str, argparse.Action]:
    """A command's arguments, by the name of the library's argument that each sets."""
    return {action.dest: action for action in _command_parser(command)._actions[1:]}


def is_repeatable(action: argparse.Action) -> bool:
    """Whether each use of an option adds to a list."""
    return isinstance(action, argparse._AppendAction)


def flags_of(command: str) -> dict[str, str]:
    """Of those, the flags."""
    flags = {
        name: next(flag for flag in action.option_strings if flag.startswith("--"))
        for name, action in actions_of(command).items()
        if action.option_strings
    }
    flags |= {"phase": "--par or --frequency"} if "par" in flags else {}
    searched = {"frequency": "--search", "derivative": "--search-derivative"}
    return flags | (searched if "search" in flags else {})


def parse(arguments: Sequence[str] | None = None) -> dict[str, Any]:
    """The command's name, under "command", and the options that were given."""
    parser = _Parser(prog="threeml-ixpe", description="Unbinned IXPE spectro-polarimetry in 3ML.")
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {version('threeml-ixpe')}"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: _command_parser(name, partial(commands.add_parser, name, help=summary))
        for name, (summary, _) in _COMMANDS.items()
    }
    options = vars(parser.parse_args(arguments))
    if (command := options["command"]) in REPEATABLE and "settings" not in options:
        name, shown = ("model", "MODEL") if command == "simulate" else ("data", "OBSERVATION")
        if name not in options:
            parsers[command].error(f"the following arguments are required: {shown}")
    return options
