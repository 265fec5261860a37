"""Find an observation's event files, and the files that go with each."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.io.event_files.tar_files import is_tar, unpacked_folder
from threeml_ixpe.io.fits_tables import Table, open_fits
from threeml_ixpe.io.headers import events_table
from threeml_ixpe.typing import PathLike

_log = logging.getLogger(__name__)

_MOST_CAUSES = 3
_FITS_SUFFIX = re.compile(r"\.(fits?|fts|evt|img)(\.(gz|bz2|xz|zip|fz|z))*$", re.IGNORECASE)
_COMPRESSED_SUFFIX = re.compile(r"(\.(gz|bz2|xz|zip|fz|z))+$", re.IGNORECASE)
_README = re.compile(r"\w*readme[\w-]*(\.txt)?(\.gz)?", re.IGNORECASE)
_ARCHIVE_NAME = re.compile(
    r"(?P<prefix>.*?)_?(det(?P<unit>\d)_|all_(?=adc_|orb))(?P<kind>adc_\d+|[a-z]+\d?)"
    r"(_v(?P<version>\d+))?(?P<rest>.*)"
)


def find_event_files(data: PathLike | Iterable[PathLike]) -> list[Path]:
    """The Level-2 event files that `data` names, each once.

    Parameters
    ----------
    data : path or list of paths
        Observation folders, `event_l2` folders or files. A plain file is preferred to its
        compressed copy, and the highest version to older ones. A folder's event files are known
        by their content. One with the archive's own name is preferred to files derived from it.
    """
    entries = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(entries, Iterable):
        raise IXPEError(f"data must be a folder, an event file or a list of files, not {data!r}.")
    files: list[Path] = []
    for entry in entries:
        if not isinstance(entry, str | os.PathLike) or not os.fspath(entry):
            raise IXPEError(f"data must be a folder, an event file or a list of them: {entry!r}.")
        path = Path(os.path.expanduser(entry))
        if os.path.isdir(path):
            files += _events_in_folder(path)
        elif is_tar(path):
            files += _events_in_folder(unpacked_folder(path))
        elif os.path.exists(path):
            files.append(path)
        else:
            files.append(_with_or_without_gz(path))
    if not files:
        raise IXPEError("The list of event files is empty. Check the pattern that made it.")
    # macOS resource files are skipped. If there is nothing else, the reader says what they are.
    return _without_duplicates([path for path in files if not path.name.startswith("._")] or files)


def find_level1_files(level2_path: PathLike) -> list[Path]:
    """The Level-1 files of a Level-2 file: one, one per segment, or none."""
    return _auxiliary_files(level2_path, "event_l1", "evt1")


def find_attitude_files(level2_path: PathLike) -> list[Path]:
    """The attitude files of a Level-2 file's detector unit: one, one per segment, or none."""
    return _auxiliary_files(level2_path, "hk", "att")


def find_eclipse_files(level2_path: PathLike) -> list[Path]:
    """The housekeeping files that tell sunlight from eclipse: one, one per segment, or none."""
    return _auxiliary_files(level2_path, "hk", "adc_0110")


def find_orbit_files(level2_path: PathLike) -> list[Path]:
    """The files of the spacecraft's orbit: one, several, or none."""
    return _auxiliary_files(level2_path, "hk", "orb")


def find_exposure_maps(level2_path: PathLike) -> list[Path]:
    """The exposure maps of a Level-2 file: one, one per segment, or none."""
    return _auxiliary_files(level2_path, "auxil", "expmap2")


def find_archive_files(level2_path: PathLike) -> list[Path]:
    """The archive's own Level-2 file of the same unit and observation, if it is near this one."""
    return _auxiliary_files(level2_path, "event_l2", "evt2", with_segments=False)


def find_readme(level2_path: Path) -> Path | None:
    """The archive's notes on an observation, in the folder that holds its `event_l2`."""
    folder = _containing_folder(level2_path)
    if folder.name != "event_l2" or not os.access(folder.parent, os.R_OK | os.X_OK):
        return None
    return next(
        (path for path in _visible_entries(folder.parent) if _README.fullmatch(path.name)), None
    )


def proper_name(path: Path) -> str:
    """A file's name, or that of the folder *.fits in which an unzip tool left it nameless."""
    folder = Path(os.path.abspath(path)).parent
    is_nameless = _FITS_SUFFIX.search(folder.name) and not _FITS_SUFFIX.search(path.name)
    return folder.name if is_nameless else path.name


def plain_name(path: Path) -> str:
    """`proper_name` without the suffix of a compression."""
    return _COMPRESSED_SUFFIX.sub("", proper_name(path))


def detector_number(keywords: Mapping[str, Any], path: Path) -> int | None:
    """The detector unit that a header, or else the file's name, gives."""
    match = re.fullmatch(r"(?:DU|DET)?[ _]?([123])", str(keywords.get("DETNAM")).strip().upper())
    match = match or re.search(r"(?<![a-z])(?:det|du)_?([123])(?!\d)", _stem(path))
    return int(match[1]) if match else None


def observation_id(keywords: Mapping[str, Any], path: Path) -> str | None:
    """OBS_ID as the archive spells it, from a header or else the file's name."""
    text = str(keywords.get("OBS_ID", "")).strip()
    if match := re.fullmatch(r"(\d{7,8})(\.0*)?", text):
        return match[1].zfill(8)
    if text not in ("", "-1", "N/A"):
        return text
    match = re.match(r"ixpe(\d{8})_", _stem(path))
    return match[1] if match else None


def _stem(path: Path) -> str:
    return _FITS_SUFFIX.sub("", proper_name(path)).lower()


def _with_or_without_gz(path: Path) -> Path:
    name = os.fspath(path)
    other = name.removesuffix(".gz") if name.endswith(".gz") else name + ".gz"
    if not os.path.isfile(other):
        hint = " Patterns are not expanded: give the folder or a list." if "*" in name else ""
        if re.fullmatch(r"\d{8}", name):
            hint = f" To fetch this observation, run: threeml-ixpe download {name}"
        raise IXPEError(f"{path} does not exist (looked from {Path.cwd()}).{hint}")
    _log.info("%s does not exist; reading %s", path, other)
    return Path(other)


def _visible_entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise IXPEError(f"Cannot list {folder}: {error.strerror}.") from error


def _files_in(folder: Path) -> list[Path]:
    """A folder's files, with those that an unzip tool put in a folder named *.fits."""
    files = []
    for path in _visible_entries(folder):
        is_wrapper = path.is_dir() and _FITS_SUFFIX.search(path.name)
        inside = _visible_entries(path) if is_wrapper else [path]
        # A broken link is kept, so that the reader names it. Reading a pipe would never end.
        files += [one for one in inside if one.is_file() or not one.exists()]
    return files


def _containing_folder(path: Path) -> Path:
    """The folder that a file belongs to, looking past an unzip tool's wrapper."""
    folder = Path(os.path.abspath(path)).parent
    is_wrapper = _FITS_SUFFIX.search(folder.name) and _stem(folder) == _stem(path)
    return folder.parent if is_wrapper else folder


def _without_duplicates(files: list[Path]) -> list[Path]:
    """Drop repeats, compressed copies and older versions."""
    versions = defaultdict(list)
    for path in files:
        version = re.search(r"(?:det\d_[a-z]+\d?|adc_\d+|all_orb)_v(\d+)", stem := _stem(path))
        unversioned = stem[: version.start(1)] + stem[version.end(1) :] if version else stem
        suffix = proper_name(path).removeprefix(plain_name(path)).lower()
        is_named = proper_name(path) == path.name
        rank = (int(version[1]) if version else 0, suffix == "", suffix == ".gz", is_named)
        # foo.evt and foo.fits may differ, so only archive names match across suffixes.
        name = unversioned if version else plain_name(path)
        versions[_containing_folder(path).resolve(), name].append((rank, path))
    chosen: dict[Path, Path] = {}
    for group in versions.values():
        best = max(group, key=lambda entry: entry[0])[1]
        chosen.setdefault(best.resolve(), best)
        for other in {path for _, path in group} - {best}:
            _log.info("Reading %s in place of %s", best, other)
    return list(chosen.values())


def _has_archive_name(path: Path) -> bool:
    match = _ARCHIVE_NAME.fullmatch(_stem(path))
    return bool(match and match["kind"] == "evt2" and not match["rest"])


def _preference(path: Path) -> tuple[bool, bool]:
    """Higher for the archive's own name, and then for that of a FITS file."""
    return _has_archive_name(path), bool(_FITS_SUFFIX.search(proper_name(path)))


def _events_in_folder(folder: Path) -> list[Path]:
    if (folder / "event_l2").is_dir():
        folder = folder / "event_l2"
    candidates = _without_duplicates(_files_in(folder))
    any_archive_name = any(map(_has_archive_name, candidates))
    by_unit, others, unread = defaultdict(list), [], {}
    for path in candidates:
        try:
            keywords, table = _read_headers(path)
        except IXPEError as error:
            if _has_archive_name(path) or (_preference(path)[1] and not any_archive_name):
                raise
            unread[path] = error
            continue
        is_ixpe = str(keywords.get("TELESCOP", "IXPE")).strip().upper() == "IXPE"
        is_level1 = table and "PIX_PHAS" in table.columns and "Q" not in table.columns
        if _has_archive_name(path) or (table and is_ixpe and not is_level1):
            by_unit[detector_number(keywords, path)].append(path)
        elif table:
            others.append(path)
    for path, cause in unread.items():
        # Such as an unfinished download.
        number, is_named = detector_number({}, path), _preference(path)[1] or "evt2" in _stem(path)
        if by_unit and is_named and number not in (None, *by_unit):
            warn(f"DU{number} is left out: {cause}")
        _log.info("Passing over a file: %s", cause)
    if by_unit:
        return [_choose(by_unit[unit], folder) for unit in sorted(by_unit, key=str)]
    nested = [path for path in _visible_entries(folder) if os.path.isdir(path / "event_l2")]
    if len(nested) == 1:
        return _events_in_folder(nested[0])
    if nested:
        raise IXPEError(
            f"{folder} holds several observations ({', '.join(path.name for path in nested)}). "
            "Give one of them; each observation is a plugin of its own."
        )
    found = f" {others[0].name} is a Level-1 file or another mission's." if others else ""
    found += "".join(f" {cause}" for cause in list(unread.values())[:_MOST_CAUSES])
    raise IXPEError(
        f"{folder} holds no IXPE Level-2 event file.{found} Give the observation's folder, its "
        "event_l2 folder, or files such as ixpe01002601_det1_evt2_v01.fits.gz."
    )


def _choose(files: list[Path], folder: Path) -> Path:
    best = max(map(_preference, files))
    preferred = [path for path in files if _preference(path) == best]
    if len(preferred) > 1:
        raise IXPEError(
            f"{folder} holds several event files of one detector unit "
            f"({', '.join(path.name for path in preferred)}). Give a list of those you mean: one "
            "for each detector unit, all of one observation."
        )
    for other in set(files) - set(preferred):
        _log.info("Reading %s, not %s; name the files to choose otherwise", preferred[0], other)
    return preferred[0]


def _read_headers(path: Path) -> tuple[dict[str, Any], Table | None]:
    """The keywords of the primary and EVENTS headers, and that table if there is one."""
    with open_fits(path) as file:
        table = events_table(file)
        return file.primary.keywords | (table.keywords if table else {}), table


def _auxiliary_files(
    level2_path: PathLike, subfolder: str, kind: str, with_segments: bool = True
) -> list[Path]:
    """The files of this kind, detector unit and observation, from the first folder that has any."""
    path = Path(level2_path).expanduser()
    keywords, _ = _read_headers(path)
    unit, obs_id = detector_number(keywords, path), observation_id(keywords, path)
    prefixes = {f"ixpe{obs_id}".lower()}
    if own_name := _ARCHIVE_NAME.fullmatch(_stem(path)):
        prefixes.add(own_name["prefix"])
    # A merged observation's ID ends in 99, and those of its segments in 01, 02 and so on.
    merged = {prefix[:-2] for prefix in prefixes if re.fullmatch(r"ixpe\d{6}99", prefix)}
    own, link_target = _containing_folder(path), _containing_folder(path.resolve())
    for folder in (own.parent / subfolder, own / subfolder, own, link_target.parent / subfolder):
        if not os.access(folder, os.R_OK | os.X_OK):
            continue
        exact, segments = [], []
        for candidate in _files_in(folder):
            match = _ARCHIVE_NAME.fullmatch(_stem(candidate))
            is_kind = match and (match["kind"], match["rest"]) == (kind, "")
            if match and is_kind and match["unit"] in (None, str(unit)):
                if match["prefix"] in prefixes:
                    exact.append(candidate)
                elif with_segments and match["prefix"][:-2] in merged:
                    segments.append(candidate)
        if exact or segments:
            return _without_duplicates(exact or segments)
    return []
