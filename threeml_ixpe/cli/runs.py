"""One run of a command that writes a folder, and the settings file that can repeat it."""

import argparse
import os
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from threeml_ixpe.errors import IXPEError, Message, warn
from threeml_ixpe.io.files import read_text, refuse_existing, written_whole
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe_arguments import actions_of, flags_of, is_repeatable

SETTINGS_FILE = "settings.yml"
# Those whose versions can change a result. ixpeobssim holds the responses.
_PACKAGES = ("threeml-ixpe", "threeML", "astromodels", "ixpeobssim")
_LIBRARIES = ("astropy", "numba", "numpy", "scipy")
_PATHS = ("data", "model", "region", "regions", "gti", "par", "responses", "template")
_NOT_SETTINGS = ("output", "overwrite", "settings")
# Options that say the same thing in different ways: giving one replaces all of a file's.
_ALTERNATIVES = ({"gti", "time_ranges"}, {"par", "phase", "frequency"}, {"region", "radius"})
_MOST_BYTES = 1_000_000
# All that each command may write, so that no earlier run's results stay beside a new one's.
_OUTPUTS = {
    "fit": re.compile(
        r"((energy|time|phase)_bins|polarization|observations|rotating_vector)\.(csv|tex|png)|"
        r"(image|radial_profile|spectra|modulation|light_curve|search)\.png|results\.fits|"
        r"(parameters|systematics)\.csv|fitted_model\.yml|ephemeris\.par|quiet_times\.gti"
    ),
    "map": re.compile(r"map\.(fits|reg|csv|png)|quiet_times\.gti"),
}


@dataclass(frozen=True, eq=False)
class Run:
    """`options` are the command's own, as parsed. `warned` grows with each warning."""

    command: str
    options: Mapping[str, Any]
    warned: list[Message] = field(default_factory=list)

    @property
    def output(self) -> Path:
        """The folder that was asked for."""
        return Path(self.options["output"]).expanduser()

    @property
    def overwrite(self) -> bool:
        """Whether its files may be replaced."""
        return bool(self.options.get("overwrite"))

    def warnings(self) -> list[str]:
        """So far, in the words in which the user saw them."""
        return [message.for_command(flags_of(self.command)) for message in self.warned]

    @contextmanager
    def output_folder(self) -> Iterator[Path]:
        """Yield a draft of `output`, which gets the settings file and is written whole."""
        if refuse_existing(self.output, self.overwrite).is_file():
            raise IXPEError(f"{self.output} is a file, but the results need a folder. Rename one.")
        given = _with_paths_from(Path.cwd(), self.options)
        paths = [np.ravel(given[name]).tolist() for name in _PATHS if name in given]
        inputs = {os.path.realpath(path) for own in paths for path in own}
        for path in self._named_as_results(self.output):
            # An ephemeris that an earlier search found is written again only by another search.
            is_kept = path.name == "ephemeris.par" and "search" not in self.options
            if os.path.realpath(path) in inputs and not is_kept:
                raise IXPEError(
                    f"{path} is an input of this run, which would replace it. Copy it elsewhere, "
                    "or choose another --output."
                )
        with written_whole(self.output, self.overwrite) as folder, without_chatter():
            folder.mkdir()
            yield folder
            self.write_settings(folder)
            places = [Path(), *(Path(own.name) for own in folder.iterdir() if own.is_dir())]
            stale = [
                path
                for place in places
                if (self.output / place / "summary.txt").is_file()
                for path in self._named_as_results(self.output / place)
                if not ((folder / place / path.name).exists() or os.path.realpath(path) in inputs)
            ]
        for path in stale:
            path.unlink()

    def _named_as_results(self, folder: Path) -> list[Path]:
        paths = folder.iterdir() if folder.is_dir() else ()
        return [
            own for own in paths if _OUTPUTS[self.command].fullmatch(own.name) and own.is_file()
        ]

    def write_summary(self, folder: Path, text: str) -> None:
        """summary.txt: the warnings, which a reader must not miss, and then what was printed."""
        warned = "".join(f"warning: {warning}\n\n" for warning in self.warnings())
        (folder / "summary.txt").write_text(f"{warned}{text}\n", "utf-8", "backslashreplace")

    def write_settings(self, folder: Path) -> None:
        """The options, with whole paths, and the versions in use."""
        options = {k: v for k, v in self.options.items() if k not in _NOT_SETTINGS}
        versions = {name: version(name) for name in _PACKAGES + _LIBRARIES}
        content = {
            "command": self.command,
            "options": _with_paths_from(Path.cwd(), options),
            "versions": versions | {"python": platform.python_version()},
        }
        heading = f"# Run again with: threeml-ixpe {self.command} --settings THIS_FILE -o FOLDER\n"
        with written_whole(folder / SETTINGS_FILE, overwrite=True) as draft:
            draft.write_text(
                heading + yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
            )


def _with_paths_from(folder: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    def whole(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(whole, path))
        return path if path == "caldb" else os.path.abspath(folder / os.path.expanduser(path))

    return {name: whole(value) if name in _PATHS else value for name, value in options.items()}


def with_settings_file(command: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of the file that `given` names, if any, under those that were given."""
    if "settings" not in given:
        return dict(given)
    path = Path(given["settings"]).expanduser()
    content, actions = _read(path, command), actions_of(command)
    replaced = set(given).union(*(names for names in _ALTERNATIVES if names & set(given)))
    options = {}
    for name, value in content["options"].items():
        if name not in actions or name in _NOT_SETTINGS:
            known = ", ".join(name for name in actions if name not in _NOT_SETTINGS)
            raise IXPEError(
                f"{path} has an unknown option, {name}. Those of {command} are {known}."
            )
        try:
            if name not in replaced and value is not None:
                options[name] = _typed(actions[name], value)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise IXPEError(f"{path}: {name} cannot be {value!r}: {error}.") from None
    options = _with_paths_from(path.parent, options) | dict(given)
    if (needed := "model" if command == "simulate" else "data") not in options:
        raise IXPEError(f"{path} has no {needed}. Add it there, or give it on the command line.")
    versions = content.get("versions")
    then = versions if isinstance(versions, dict) else {}
    if changed := [
        name for name in _PACKAGES if str(then.get(name, version(name))) != version(name)
    ]:
        pairs = ", ".join(f"{name} {then[name]} (now {version(name)})" for name in changed)
        warn(f"{path} was written with {pairs}, so the results may differ.")
    return options


def _read(path: Path, command: str) -> dict[str, Any]:
    try:
        content = yaml.safe_load(read_text(path, "settings file", _MOST_BYTES))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        if isinstance(error, IXPEError):
            raise
        raise IXPEError(f"{path} is not valid YAML: {' '.join(str(error).split())}.") from None
    is_known = isinstance(content, dict) and content.keys() <= {"command", "options", "versions"}
    if not (is_known and isinstance(content.get("options"), dict)):
        raise IXPEError(
            f"{path} is no settings file: those hold command, options and versions, and no more. "
            f"Give the {SETTINGS_FILE} of an earlier run."
        )
    if content.get("command", command) != command:
        raise IXPEError(f"{path} is for `{content['command']}`, not `{command}`. Run that command.")
    return dict(content)


def _typed(action: argparse.Action, value: Any) -> Any:
    """A file's value, checked and converted as the command line's would be."""

    def single(item: Any) -> Any:
        if action.metavar == "NAME=VALUE" and isinstance(item, list):
            item = "=".join(map(str, item))
        if isinstance(item, list | dict | bool):
            raise ValueError("one number or word is needed")
        typed = action.type(str(item)) if callable(action.type) else str(item)
        if action.choices and typed not in action.choices:
            raise ValueError(f"choose from {', '.join(action.choices)}")
        return typed

    def group(items: Any) -> Any:
        if action.nargs in (None, "?"):
            return single(items)
        items = items if isinstance(items, list) else [items]
        if not items or action.nargs not in ("+", "*", len(items)):
            raise ValueError(f"{str(action.nargs).strip('+*') or 'some'} values are needed")
        return list(map(single, items))

    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("write true or false")
        return value
    if not is_repeatable(action):
        return group(value)
    if not isinstance(value, list):
        raise ValueError("a list is needed")
    return list(map(group, value))
