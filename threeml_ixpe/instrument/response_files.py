"""Which response files belong to a detector and a date."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from threeml_ixpe.data.events import DetectorData
from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.instrument.ogip import detector_of
from threeml_ixpe.io.fits_tables import open_fits
from threeml_ixpe.resources import ixpeobssim_folder
from threeml_ixpe.typing import PathLike

_CODE_NAMES = {"arf": "SPECRESP", "mrf": "MODSPECRESP", "rmf": "MATRIX"}
_TEXT_COLUMNS = ("DETNAM", "FILTER", "CAL_DIR", "CAL_FILE", "CAL_CNAM", "CAL_CBD", "CAL_DATE")

ResponseChoice: TypeAlias = (
    PathLike | Sequence[PathLike] | Mapping[int, PathLike | Sequence[PathLike]] | None
)

UNDATED_MJD = 60310.5  # 2024-01-01
_FOLDERS = {
    "arf": "gpd/cpf/arf",
    "mrf": "gpd/cpf/mrf",
    "rmf": "gpd/cpf/rmf",
    "vign": "xrt/bcf/vign",
    "psf": "xrt/bcf/psf",
}
_UNWEIGHTED_NAME = re.compile(
    r"ixpe_d(?P<number>\d)_(?:obssim)?(?P<date>\d{8})(?P<gray>_gray|_g)?(?:_vign|_psf)?"
    r"_v?(?P<version>\d+)\.(?:arf|mrf|rmf|fits)"
)


def indexed_files(root: Path, kind: str, number: int, gray: bool) -> dict[float, Path] | None:
    """Each valid unweighted file, by the MJD from which it holds; None if no index has the kind.

    Of two valid files with one start, the one that was delivered later is taken.
    """
    index = root / "gpd" / "caldb.indx"
    if kind not in _CODE_NAMES or not index.exists():
        return None
    rows = [row for row in _rows(index) if _kind_of(row) == kind]
    if not rows:
        return None
    valid = [row for row in rows if row["CAL_QUAL"] == 0 and _suits(row, number, gray)]
    valid.sort(key=lambda row: (row["REF_TIME"], row["CAL_DATE"], row["CAL_FILE"]))
    if not valid:
        raise IXPEError(
            f"{index} lists no valid unweighted {'gray-filter ' if gray else ''}{kind} file for "
            f"DU{number}. Update the CALDB, or leave responses out to use the installed ones."
        )
    # CAL_DIR starts at the top of the CALDB, which may have been moved or left out.
    return {
        row["REF_TIME"]: root / row["CAL_DIR"].partition("ixpe/")[2] / row["CAL_FILE"]
        for row in valid
    }


def _rows(index: Path) -> list[dict[str, Any]]:
    with open_fits(index) as file:
        table = file.table("CIF")
        if table is None:
            raise IXPEError(f"{index} has no CIF table. Download the CALDB's index again.")
        columns = {
            k: v.tolist() for k, v in table.read([*_TEXT_COLUMNS, "CAL_QUAL", "REF_TIME"]).items()
        }
    for name in _TEXT_COLUMNS:
        columns[name] = [text.decode("ascii", "replace").strip() for text in columns[name]]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _kind_of(row: dict[str, Any]) -> str | None:
    """Older MRFs share the ARF's code name, so their suffix decides."""
    code = row["CAL_CNAM"].upper()
    if code == "SPECRESP" and ".mrf" in row["CAL_FILE"]:
        return "mrf"
    return next((kind for kind, name in _CODE_NAMES.items() if name == code), None)


def _suits(row: dict[str, Any], number: int, gray: bool) -> bool:
    """By the row's boundaries, such as WEIGHT(NONE), or by the file's name where it has none."""
    bounds = dict(re.findall(r'(\w+)\("?([^)"]*)"?\)', row["CAL_CBD"].upper()))
    name = row["CAL_FILE"].lower()
    is_weighted = bounds["WEIGHT"] != "NONE" if "WEIGHT" in bounds else "alpha" in name
    stated_filter = bounds.get("FILTER", row["FILTER"].upper())
    is_gray = stated_filter == "GRAY" or bool(re.search(r"_g(ray)?_", name))
    return row["DETNAM"].upper() == f"DU{number}" and not is_weighted and is_gray == gray


def installed_caldb() -> Path:
    """The responses that ixpeobssim installs."""
    return ixpeobssim_folder() / "caldb" / "ixpe"


def heasarc_caldb() -> Path:
    """The IXPE branch of the CALDB that $CALDB names."""
    named = os.environ.get("CALDB", "")
    for folder in (Path(named).expanduser() / "data" / "ixpe", Path(named).expanduser()):
        if named and (folder / "gpd").is_dir():
            return folder
    raise IXPEError(
        f"{Option('responses', 'caldb')} needs $CALDB to name a local CALDB with data/ixpe/gpd in "
        f"it, but it is {named or 'not set'}. Set it, or leave responses out to use the installed "
        "ones."
    )


def dated_files(root: Path, kind: str, number: int, gray: bool) -> dict[float, Path]:
    """The unweighted files by the MJD from which each is valid.

    They are those of the CALDB's index, or else the newest version of each by name.
    """
    folder = root / _FOLDERS[kind]
    wants_gray = gray and kind in ("arf", "mrf")
    if indexed := indexed_files(root, kind, number, wants_gray):
        return indexed
    found = []
    for name in os.listdir(folder) if folder.is_dir() else []:
        match = _UNWEIGHTED_NAME.fullmatch(name)
        if match and int(match["number"]) == number and bool(match["gray"]) == wants_gray:
            mjd = (date.fromisoformat(match["date"]) - date(1858, 11, 17)).days
            found.append((mjd, int(match["version"]), folder / name))
    return {mjd: path for mjd, _, path in sorted(found)}


def files_by_date(root: Path, kind: str, detector: DetectorData, gray: bool) -> dict[Path, float]:
    """The files valid during the observation, with each one's share of the good time."""
    files = dated_files(root, kind, detector.number, gray)
    if not files:
        raise IXPEError(
            f"{root / _FOLDERS[kind]} has no unweighted {'gray-filter ' if gray else ''}{kind} "
            f"file for DU{detector.number}. Update it, or give the files with "
            f"{Option('responses', '')}."
        )
    first, last = detector.mjd_range or (UNDATED_MJD, UNDATED_MJD)
    gti_edges = detector.good_times.ravel()
    edge_mjds = first + (last - first) * (gti_edges - gti_edges[0]) / (gti_edges[-1] - gti_edges[0])
    is_good = np.arange(len(gti_edges) - 1) % 2 == 0  # GTIs alternate with gaps
    elapsed_s = np.cumsum(np.r_[0.0, np.diff(gti_edges) * is_good])
    change_mjds = np.array(list(files)[1:], float)
    share_before = np.interp(change_mjds, edge_mjds, elapsed_s / elapsed_s[-1], left=0.0, right=1.0)
    shares = np.diff(np.r_[0.0, share_before, 1.0])
    used: dict[Path, float] = {}
    for path, share in zip(files.values(), shares, strict=True):
        if share > 0:
            used[path] = used.get(path, 0.0) + float(share)
    if missing := [path for path in used if not path.is_file()]:
        raise IXPEError(f"The CALDB's index names {missing[0]}, which is not there. Update it.")
    return used


def simulated_file(name: str, kind: str, detector: DetectorData, gray: bool) -> Path:
    """The installed file that a simulation's IRFNAME ("ixpe:obssim20240101:v13") stands for."""
    match = re.fullmatch(r"ixpe:(\w+):v(\d+)", name)
    intent, version = (match[1], int(match[2])) if match else ("", 0)
    if kind not in ("arf", "mrf"):
        intent = intent.replace("_gray", "").replace("simple", "")
    elif gray and "gray" not in intent:
        intent += "_gray"
    ending = (
        f"_{kind}_v{version:03d}.fits" if kind in ("vign", "psf") else f"_v{version:03d}.{kind}"
    )
    path = installed_caldb() / _FOLDERS[kind] / f"ixpe_d{detector.number}_{intent}{ending}"
    if not path.is_file():
        raise IXPEError(
            f"{detector.origin} was simulated with the response {name!r}, but {path} is not "
            "installed. Install the ixpeobssim that has it, or give the files with "
            f"{Option('responses', '')}."
        )
    return path


def given_files(choice: ResponseChoice) -> dict[tuple[int, str], Path]:
    """The user's files by (DU, kind), from a list or from a mapping of DU to files."""
    assert choice is not None
    groups = choice.items() if isinstance(choice, Mapping) else [(None, choice)]
    files: dict[tuple[int, str], Path] = {}
    for number, group in groups:
        for entry in [group] if isinstance(group, str | os.PathLike) else group:
            path = Path(entry).expanduser()
            if not path.is_file():
                fault = "is a folder" if path.is_dir() else "does not exist"
                raise IXPEError(
                    f'The response file {path} {fault}. responses takes "caldb", a list '
                    "of files, or a mapping from DU number to a list of files."
                )
            key = (_detector_number(path, number), _kind(path))
            if files.setdefault(key, path) != path:
                raise IXPEError(
                    f"{files[key]} and {path} are both DU{key[0]}'s {key[1]}. Give one."
                )
    return files


def _kind(path: Path) -> str:
    name = path.name.lower().removesuffix(".gz")
    for kind in ("arf", "mrf", "rmf"):
        if name.endswith(f".{kind}"):
            return kind
    if "vign" in name:
        return "vign"
    raise IXPEError(f"Cannot tell what {path} is. Name it *.arf, *.mrf, *.rmf or *vign*.")


def _detector_number(path: Path, stated: int | None) -> int:
    named = detector_of(path)
    if stated is not None and named is not None and stated != named:
        raise IXPEError(f"{path} is for DU{named}, but was given for DU{stated}.")
    number = stated or named
    if number not in (1, 2, 3):
        raise IXPEError(f"{path} names no DU. Pass responses as a mapping, such as {{1: [files]}}.")
    return number
