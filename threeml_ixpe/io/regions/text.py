"""Parse DS9 and CIAO region text.

The `regions` package silently skips physical coordinates, CIAO's syntax and shapes that it does
not know. Here every line is either understood or an error.
"""

import logging
import math
import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.files import read_text
from threeml_ixpe.io.regions import shapes as projection
from threeml_ixpe.io.regions.shapes import Combination, Outside, Polygon, Shape, union, without
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.typing import Array

PIXEL_SYSTEMS = ("image", "physical")
# FK5 at J2000 lies within 0.04 arcsec of ICRS.
SKY_SYSTEMS = {
    "icrs": "icrs",
    "fk5": "icrs",
    "j2000": "icrs",
    "fk4": "fk4",
    "b1950": "fk4",
    "galactic": "galactic",
    "ecliptic": "J2000",
}

_NUMBER = re.compile(r"""([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(''|["'drpi]?)""")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)([:hd])(\d+)[:m](\d+\.?\d*)s?")
_ARCSEC_PER_UNIT = {'"': 1.0, "''": 1.0, "'": 60.0, "d": 3600.0, "r": 3600 * math.degrees(1)}
_SHAPES = ("circle", "annulus", "ellipse", "box", "rotbox", "rectangle", "polygon", "pie", "panda")

_log = logging.getLogger(__name__)

MAX_REGION_FILE_BYTES = 10**6
MAX_SHAPES = 2000
# On an event file, DS9's image coordinates are the physical ones plus this.
_IMAGE_SHIFT = 0.5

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
class _Coordinates:
    """How one shape's numbers are to be read.

    `stated` is the coordinate system that the file names, if any. `sky` is astropy's name for the
    frame of this shape's positions, or None if they are pixels.
    """

    plane: SkyPlane
    frame: PixelFrame | None
    stated: str | None
    sky: str | None
    pixel_shift: float = 0.0

    @property
    def pixels(self) -> PixelFrame:
        if self.frame is None:
            raise IXPEError("pixel coordinates have no meaning here; save the region in fk5")
        return self.frame

    def positions(self, words: list[str]) -> tuple[list[float], list[float]]:
        values = [self._coordinate(word, index % 2 == 0) for index, word in enumerate(words)]
        if self.sky and (max(map(abs, values[1::2])) > 90 or max(map(abs, values[::2])) > 360):
            raise IXPEError("this is no position on the sky; write 'physical' above pixels")
        return values[::2], values[1::2]

    def points(self, words: list[str]) -> Array:
        if self.sky:
            return projection.sky_to_plane(self.plane, self.sky, *self.positions(words))
        return projection.pixels_to_plane(self.plane, self.pixels, *self.positions(words))

    def place(self, words: list[str]) -> projection.Placement:
        (first,), (second,) = self.positions(words[:2])
        if self.sky:
            return projection.at_sky(self.plane, self.sky, first, second)
        return projection.at_pixel(self.plane, self.pixels, first, second)

    def size(self, word: str) -> float:
        """In arcsec on the sky, else in pixels."""
        value, unit = _number(word)
        if not unit:
            unit = "d" if self.stated in SKY_SYSTEMS else "p"
        if unit in _ARCSEC_PER_UNIT and self.sky:
            return value * _ARCSEC_PER_UNIT[unit]
        if unit in _ARCSEC_PER_UNIT and self.stated is None:
            raise IXPEError(
                "the position could be pixels or degrees; write 'fk5' or 'physical' above it"
            )
        pixel_arcsec = 3600 * abs(self.pixels.pixel_deg[1])
        if unit in _ARCSEC_PER_UNIT:
            return value * _ARCSEC_PER_UNIT[unit] / pixel_arcsec
        return value * pixel_arcsec if self.sky else value

    def _coordinate(self, word: str, is_longitude: bool) -> float:
        if self.sky and (match := _SEXAGESIMAL.fullmatch(word)):
            sign, whole, mark, minutes, seconds = match.groups()
            if float(minutes) >= 60 or float(seconds) > 60:
                raise IXPEError(f"{word} has more than 60 minutes or seconds")
            in_hours = mark == "h" or (mark == ":" and is_longitude and self.sky in ("icrs", "fk4"))
            value = float(whole) + float(minutes) / 60 + float(seconds) / 3600
            return value * (15 if in_hours else 1) * (-1 if sign == "-" else 1)
        value, unit = _number(word)
        if unit not in (("", "d", "r") if self.sky else ("", "p", "i")):
            raise IXPEError(f"{word} mixes pixel and sky coordinates")
        if not self.sky and (unit == "i" or (not unit and self.stated == "image")):
            return value - self.pixel_shift
        return math.degrees(value) if unit == "r" else value


def _number(word: str) -> tuple[float, str]:
    match = _NUMBER.fullmatch(word)
    if not match or abs(float(match[1])) > 1e9:
        raise IXPEError(f"{word[:30]!r} is not a number that fits here")
    return float(match[1]), match[2]


def _angle_deg(word: str) -> float:
    value, unit = _number(word)
    if unit not in ("", "d", "r"):
        raise IXPEError(f"{word} is not a rotation angle in degrees")
    return math.degrees(value) if unit == "r" else value


def _build_shape(name: str, arguments: str, read: _Coordinates) -> Shape:
    """The shape `name(arguments)`, in lower case."""
    if re.search(r",\s*,", arguments) or re.search(r"\d,\d+[\"']?\s+[-+\d]", arguments):
        raise IXPEError("separate numbers by one comma each, and write decimals with a point")
    words = [word for word in arguments.replace(",", " ").split() if not word.startswith("n=")]
    sky = read.sky
    # A unit on the first coordinate overrides the file's system.
    if words and words[0].endswith(("p", "i")):
        sky = None
    elif words and not sky and re.search(r"[:hdr]", words[0]):
        sky = "icrs"
    read, count = replace(read, sky=sky), len(words)
    projection.check_vertices(count // 2)
    if name == "polygon" and count >= 6 and count % 2 == 0:
        return Polygon(projection.as_points(read.points(words)))
    if name == "rectangle" and count == 4:
        x1, y1, x2, y2 = words
        return Polygon(projection.as_points(read.points([x1, y1, x2, y1, x2, y2, x1, y2])))
    if name == "circle" and count == 3:
        place, radius = read.place(words), read.size(words[2])
        return place.ellipse(radius, radius)
    if name == "annulus" and count >= 4:
        radii = [read.size(word) for word in words[2:]]
        if radii != sorted(radii):
            raise IXPEError("the radii of an annulus must rise from the inner to the outer")
        return read.place(words).annulus(radii[0], radii[-1])
    if name in ("ellipse", "box", "rotbox") and count >= 4:
        angle = _angle_deg(words[-1]) if count % 2 else 0.0
        sizes = [read.size(word) for word in words[2 : count - count % 2]]
        place = read.place(words)
        draw = place.ellipse if name == "ellipse" else place.box
        outer = draw(sizes[-2], sizes[-1], angle)
        has_hole = len(sizes) > 2 and sizes[0] and sizes[1]
        return without(outer, draw(sizes[0], sizes[1], angle)) if has_hole else outer
    if (name, count) in (("pie", 6), ("panda", 8)):
        radii_at, angles_at = (2, 4) if name == "pie" else (5, 2)
        inner, outer_radius = map(read.size, words[radii_at : radii_at + 2])
        start, stop = map(_angle_deg, words[angles_at : angles_at + 2])
        return read.place(words).sector(inner, outer_radius, start, stop)
    if name in _SHAPES:
        raise IXPEError(f"{name} cannot have {count} numbers")
    known = f"{', '.join(_SHAPES[:-1])} and {_SHAPES[-1]}"
    raise IXPEError(f"the shape {name!r} is not supported; use {known}")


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


def parse_region_text(
    text: str,
    plane: SkyPlane,
    frame: PixelFrame | None,
    origin: str,
    *,
    mjd: float | None = None,
    is_filter: bool = False,
) -> Shape:
    """The shape that DS9 or CIAO text describes. `frame` places pixel coordinates.

    DS9 saves ecliptic coordinates for the equinox of the observation's `mjd`, and other tools for
    J2000. Those lie 20 arcmin apart, so the one nearer the field is meant. A tool that applied the
    text as a filter took image coordinates for physical ones.
    """
    read = _Coordinates(plane, frame, None, None, 0.0 if is_filter else _IMAGE_SHIFT)
    equinoxes = ["J2000"]
    if mjd is not None and "ecliptic" in text.lower():
        equinoxes.append(f"J{2000 + (mjd - 51544.5) / 365.25:.4f}")
    shapes = [_parsed(text, read, SKY_SYSTEMS | {"ecliptic": own}, origin) for own in equinoxes]
    return min(shapes, key=lambda shape: max(map(abs, shape.bounds)))


def _parsed(text: str, read: _Coordinates, skies: dict[str, str], origin: str) -> Shape:
    shapes, excludes_by_default, count = ShapeList(), False, 0
    text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).lower()
    for line_number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        try:
            for statement, properties in _statements(line):
                stated = re.search(r"\binclude\s*=\s*(\w+)", f"{statement} {properties}")
                excludes = stated[1] in ("0", "false") if stated else excludes_by_default
                if statement.startswith("global"):
                    excludes_by_default = excludes
                elif statement in SKY_SYSTEMS or statement in PIXEL_SYSTEMS:
                    read = replace(read, stated=statement, sky=skies.get(statement))
                elif _OTHER_SYSTEMS.fullmatch(statement):
                    raise IXPEError("these coordinates cannot be placed; save the region in fk5")
                else:
                    count += max(statement.count("("), 1)
                    if count > MAX_SHAPES:
                        raise IXPEError(f"a region can have at most {MAX_SHAPES} shapes")
                    for shape in _expression(statement, read):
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


def _expression(statement: str, read: _Coordinates) -> list[Shape]:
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
        shape = _build_shape(name, arguments, read)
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
