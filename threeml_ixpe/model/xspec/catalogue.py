"""Which XSPEC models there are, and their parameters: built in, local, and tables."""

import hashlib
import keyword
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from astromodels.utils.file_utils import get_user_data_path
from astropy.io import fits

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.xspec.routines import Routine

LOCAL_VARIABLE = "THREEML_IXPE_XSPEC_LOCAL"
#: As in XSPEC: "atable{reflection.fits}".
TABLE = re.compile(r"\b([ame]table)\s*\{([^{}]+)\}", re.IGNORECASE)
_TABLE_KINDS = {"atable": "add", "mtable": "mul", "etable": "exp"}
# Convolutions of a multiplicative model, and those that only set a spectrum's flux.
_OF_FACTORS = ("partcov", "vmshift", "zmshift")
_SETTING_FLUX = ("cflux", "cpflux", "clumin", "cglumin")


@dataclass(frozen=True)
class XspecParameter:
    """`bounds` are XSPEC's hard limits; a switch has none."""

    name: str
    unit: str
    value: float
    bounds: tuple[float, float] | None
    is_free: bool


@dataclass(frozen=True)
class XspecEntry:
    """One model. `kind` is "add", "mul" or "con", and `lines` are its parameters' in model.dat."""

    name: str
    routine: Routine
    kind: str
    depends_on_spectrum: bool
    lines: tuple[str, ...]

    @property
    def is_factor(self) -> bool:
        """Whether its result multiplies a spectrum, rather than being one."""
        return self.kind == "mul" or self.name in _OF_FACTORS

    @property
    def sets_flux(self) -> bool:
        """Whether it is a convolution that only scales the spectrum."""
        return self.name in _SETTING_FLUX

    def parameters(self) -> list[XspecParameter]:
        """In XSPEC's order, without the norm."""
        found: dict[str, XspecParameter] = {}
        for line in self.lines:
            word, *fields = shlex.split(line.replace("'", ""))
            name = _identifier(word)
            while name in found:
                name += "_"
            unit = fields.pop(0) if len(fields) > 1 and not _is_number(fields[0]) else ""
            numbers = [float(field.replace("d", "e")) for field in fields if _is_number(field)]
            bounds = (numbers[1], numbers[4]) if len(numbers) > 5 else None
            is_free = word[0] not in "$*" and bounds is not None and numbers[5] > 0
            found[name] = XspecParameter(name, unit.strip(), numbers[0], bounds, is_free)
        return list(found.values())


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEd][-+]?\d+)?", text) is not None


def _identifier(word: str) -> str:
    """astromodels keeps x, y and z for a function's variables."""
    name = re.sub(r"\W+", "_", word).strip("_") or "p"
    is_taken = name in ("x", "y", "z", "norm", "name", "path") or keyword.iskeyword(name)
    return f"p{name}" if name[0].isdigit() else name + "_" * is_taken


def _model_file() -> Path | None:
    package = find_spec("xspectrampoline")
    if package is None or package.origin is None:
        return None
    # Like xspectrampoline, prefer the user's own HEASoft.
    roots = list(Path(package.origin).parent.glob("LibXSPEC*"))
    if headas := os.environ.get("HEADAS"):
        roots = [Path(headas), Path(headas).parent, *roots]
    return next(filter(Path.exists, (root / "spectral/manager/model.dat" for root in roots)), None)


def _routine(name: str, function: str, library: Path | None) -> Routine:
    """model.dat marks the language by a prefix. Only built-in models all have a C wrapper."""
    if function.startswith("C_") or library is None:
        symbol = function if function.startswith("C_") else f"C_{name}"
        return Routine("c", symbol, str(library or ""))
    if function.startswith("c_"):
        return Routine("c", function[2:], str(library))
    return Routine("fortran", f"{function.lower()}_", str(library))


def _entries(path: Path, library: Path | None = None) -> Iterator[XspecEntry]:
    lines = path.read_text("latin-1").splitlines()
    for index, words in enumerate(map(str.split, lines)):
        if len(words) > 6 and words[5] in ("add", "mul", "con") and words[1].isdigit():
            own = tuple(lines[index + 1 : index + 1 + int(words[1])])
            routine = _routine(words[0], words[4], library)
            yield XspecEntry(words[0], routine, words[5], words[7:8] == ["1"], own)


@cache
def catalogue() -> dict[str, XspecEntry]:
    """The built-in and the local models by lower-case name; none without xspectrampoline."""
    if (path := _model_file()) is None:
        return {}
    entries = list(_entries(path))
    for folder in filter(None, os.environ.get(LOCAL_VARIABLE, "").split(os.pathsep)):
        root = Path(folder).expanduser().absolute()
        for library in sorted([*root.glob("lib*.so"), *root.glob("lib*.dylib")])[:1]:
            for listing in sorted(root.glob("lmodel*.dat")):
                entries += _entries(listing, library)
    return {entry.name.lower(): entry for entry in entries}


def _links() -> Path:
    """A saved model is rebuilt from its functions' names, so astromodels keeps tables here too."""
    return Path(get_user_data_path()) / "xspec_tables"


def known_tables() -> list[str]:
    """The names of all tables that this user has opened."""
    with suppress(OSError):
        return [name for name in os.listdir(_links()) if name[:6] in _TABLE_KINDS]
    return []


def _table_lines(file: Path, kind: str) -> list[str]:
    with fits.open(file) as hdus:
        header, rows = hdus[0].header, hdus["PARAMETERS"].data
        if not len(hdus["SPECTRA"].data["INTPSPEC"][-1]) == len(hdus["ENERGIES"].data):
            raise ValueError("its spectra and its energies differ in length")
        if bool(header["ADDMODEL"]) != (kind == "atable"):
            right = "atable" if header["ADDMODEL"] else "mtable or etable"
            raise IXPEError(f"{file} has ADDMODEL = {header['ADDMODEL']}. Open it with {right}.")
        columns = "INITIAL", "MINIMUM", "BOTTOM", "TOP", "MAXIMUM", "DELTA"
        # In a sum, astromodels would take the end of "kT_2" for the term's number.
        names = [re.sub(r"_(\d+)$", r"\1", _identifier(name)) for name in rows["NAME"]]
        lines = [
            " ".join([name, *(f"{row[column]:.7g}" for column in columns)])
            for name, row in zip(names, rows, strict=True)
        ]
    extras = {"ESCALE": "Escale 1 0.01 0.01 100 100 -1", "REDSHIFT": "z 0 -0.999 -0.999 10 10 -1"}
    return lines + [line for key, line in extras.items() if header.get(key)]


def read_table(kind: str, path: str | Path) -> XspecEntry:
    """A table in the format of OGIP/92-009. Its name holds a checksum of the file."""
    file = Path(path).expanduser().resolve()
    try:
        lines = _table_lines(file, kind)
        with file.open("rb") as stream:
            checksum = hashlib.file_digest(stream, "sha256").hexdigest()[:8]
    except IXPEError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError) as error:
        raise IXPEError(
            f"Cannot read {file} as an XSPEC table model: {error}. Check the path and the file."
        ) from error
    name = f"{kind}_{re.sub(r'[^a-z0-9]+', '_', file.stem.lower())}_{checksum}"
    routine = Routine("table", _TABLE_KINDS[kind], str(file))
    return XspecEntry(name, routine, "add" if kind == "atable" else "mul", False, tuple(lines))


def remember_table(entry: XspecEntry) -> None:
    """Leave a link by which another process finds it, if the user's folder can be written."""
    with suppress(OSError):
        link = _links() / entry.name
        link.parent.mkdir(exist_ok=True)
        if link.resolve() != Path(entry.routine.file):
            link.unlink(missing_ok=True)
            link.symlink_to(entry.routine.file)


def remembered_table(name: str) -> XspecEntry:
    """One of `known_tables`."""
    file, kind = (_links() / name).resolve(), name[:6]
    if not file.exists() or (entry := read_table(kind, file)).name != name:
        raise IXPEError(
            f"This model uses the table {file}, which has moved or changed. Open the original with "
            f'xspec_model("{kind}{{PATH}}"), and then load the model again.'
        )
    return entry
