"""The response files that a CALDB's index calls valid (OGIP memo CAL/GEN/92-008)."""

import re
from pathlib import Path
from typing import Any

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fits.table import open_fits

_CODE_NAMES = {"arf": "SPECRESP", "mrf": "MODSPECRESP", "rmf": "MATRIX"}
_TEXT_COLUMNS = ("DETNAM", "FILTER", "CAL_DIR", "CAL_FILE", "CAL_CNAM", "CAL_CBD", "CAL_DATE")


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
