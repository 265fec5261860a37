"""Parse DS9 and CIAO region text.

The `regions` package silently skips physical coordinates, CIAO's syntax and shapes that it does
not know. Here every line is either understood or an error.
"""

import logging
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.regions.commands import PIXEL_SYSTEMS, SKY_SYSTEMS, build_shape
from threeml_ixpe.regions.shapes import Combination, Outside, Shape, union, without
from threeml_ixpe.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.text_files import read_text

_log = logging.getLogger(__name__)

MAX_REGION_FILE_BYTES = 10**6
MAX_SHAPES = 2000

_OTHER_SYSTEMS = re.compile(r"linear|amplifier|detector|wcs[a-z0]?")
_NO_AREA = {"point", "line", "vector", "text", "ruler", "compass", "projection", "segment"}
_POINT_STYLE = re.compile(r"^(circle|box|diamond|cross|x|arrow|boxcircle)\s+(?=point)")
_TERM = re.compile(r"\s*([-+*&|]{0,2})\s*(!?)\s*([a-z]+)\s*\(([^()]*)\)\s*")
_BARE_TERM = re.compile(r"([-+]?)\s*(!?)([a-z]+)\s+([-+.\d][^()]*)")
_BARE_SHAPE = re.compile(r"[-+]?\s*(circle|annulus|ellipse|box|polygon)(\s+[-+.\d]\S*){3,}")
# DS9 writes a composite as a comment, with its members on the lines below.
_EXCLUDED_COMPOSITE = re.compile(r"\s*#\s*(-\s*composite\s*\(|composite\s*\(.*\binclude\s*=\s*0)")
_TEXT_PROPERTY = re.compile(r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")
# What word processors make of quotes and minus signs.
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0x2033: '"', 0x201D: '"', 0x2032: "'", 0x2019: "'"}


@dataclass(frozen=True)
class ShapeList:
    """Shapes to take and shapes to leave out, whatever their order."""

    included: list[Shape] = field(default_factory=list)
    excluded: list[Shape] = field(default_factory=list)

    def add(self, shape: Shape) -> None:
        """Add a shape. An `Outside` is added as an exclusion."""
        if isinstance(shape, Outside):
            self.excluded.append(shape.shape)
        else:
            self.included.append(shape)

    def combined(self, origin: str) -> Shape:
        """The union of the included shapes, less all exclusions."""
        if not self.included:
            what = "only exclusions" if self.excluded else "no shape with an area"
            raise IXPEError(f"{origin} holds {what}. Add a circle, box or polygon to fit within.")
        return without(union(*self.included), *self.excluded)


def read_region_text(path: Path) -> str:
    """The text of a region file."""
    return read_text(path, "region file", MAX_REGION_FILE_BYTES)


def parse_region_text(text: str, plane: SkyPlane, frame: PixelFrame | None, origin: str) -> Shape:
    """The shape that DS9 or CIAO text describes. `frame` places pixel coordinates."""
    shapes, system, excludes_by_default, count = ShapeList(), None, False, 0
    text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).lower()
    for line_number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        try:
            for statement, properties in _statements(line):
                stated = re.search(r"\binclude\s*=\s*(\w+)", f"{statement} {properties}")
                excludes = stated[1] in ("0", "false") if stated else excludes_by_default
                if statement.startswith("global"):
                    excludes_by_default = excludes
                elif statement in SKY_SYSTEMS or statement in PIXEL_SYSTEMS:
                    system = statement
                elif _OTHER_SYSTEMS.fullmatch(statement):
                    raise IXPEError("these coordinates cannot be placed; save the region in fk5")
                else:
                    count += max(statement.count("("), 1)
                    if count > MAX_SHAPES:
                        raise IXPEError(f"a region can have at most {MAX_SHAPES} shapes")
                    for shape in _expression(statement, system, plane, frame):
                        flips = excludes and not isinstance(shape, Outside)
                        shapes.add(Outside(shape) if flips else shape)
        except IXPEError as error:
            shown = line.strip()[:80]
            raise IXPEError(f"{origin}, line {line_number} ({shown!r}): {error}.") from None
    return shapes.combined(origin)


def _statements(line: str) -> list[tuple[str, str]]:
    """A line's commands, each with the properties that follow its #."""
    if _EXCLUDED_COMPOSITE.match(line):
        raise IXPEError("a composite cannot be excluded whole; dissolve it and exclude its members")
    if line.lstrip().startswith("#"):
        return []
    found, in_comment = [], False
    for part in _TEXT_PROPERTY.sub("=_", line).split(";"):
        statement, hash_sign, properties = (piece.strip() for piece in part.partition("#"))
        statement = statement.removesuffix("||").strip()  # joins the members of a DS9 composite
        is_shape = _TERM.fullmatch(statement) or _BARE_SHAPE.fullmatch(statement)
        is_command = is_shape or statement in (*SKY_SYSTEMS, *PIXEL_SYSTEMS)
        # After a #, a semicolon may start a new command or only be part of the comment.
        if statement and (is_command or not in_comment):
            found.append((statement, properties))
        in_comment |= bool(hash_sign)
    return found


def _expression(
    statement: str, system: str | None, plane: SkyPlane, frame: PixelFrame | None
) -> list[Shape]:
    """Read one shape, or CIAO's algebra: * binds first, then + and - from left to right."""
    statement = _POINT_STYLE.sub("", statement)
    if re.split(r"\W", statement.lstrip("+- "))[0] in _NO_AREA and statement.count("(") <= 1:
        _log.info("Passing over %s, which has no area", statement)
        return []
    if bare := _BARE_TERM.fullmatch(statement):
        terms = [bare.groups()]
    elif not _TERM.sub("", statement):
        terms = _TERM.findall(statement)
    else:
        raise IXPEError("this is not a DS9 or CIAO shape, such as circle(300,300,50)")
    # Each product is whether it is subtracted, and its factors.
    products: list[tuple[bool, list[Shape]]] = []
    for operator, negation, name, arguments in terms:
        is_factor = operator in ("*", "&", "&&")
        if (is_factor and not products) or not (is_factor or operator in ("", "+", "-", "|", "||")):
            raise IXPEError(f"{operator} must stand between two shapes on one line")
        shape = build_shape(name, arguments, system, plane, frame)
        shape = Outside(shape) if negation else shape
        if is_factor:
            products[-1][1].append(shape)
        else:
            products.append((operator == "-", [shape]))
    shapes: list[Shape] = []
    for index, (subtracts, factors) in enumerate(products):
        shape = factors[0] if len(factors) == 1 else Combination("and", tuple(factors))
        if subtracts and shapes and not all(minus for minus, _ in products[index:]):
            shapes = [without(union(*shapes), shape)]  # a later + may fill this hole again
        else:
            shapes.append(Outside(shape) if subtracts else shape)
    return shapes
