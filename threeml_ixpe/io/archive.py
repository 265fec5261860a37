"""Observations from HEASARC's archive."""

import gzip
import os
import re
import time
import zlib
from collections.abc import Callable
from email.utils import formatdate, parsedate_to_datetime
from html.parser import HTMLParser
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote, urljoin

import numpy as np
import requests
import urllib3
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.coordinates.name_resolve import NameResolveError
from astropy.table import Table

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.progress import progress
from threeml_ixpe.quantities import as_arcsec, as_radec, with_checked_switches
from threeml_ixpe.typing import AngleLike, PathLike, PositionLike

ARCHIVE_VARIABLE = "THREEML_IXPE_ARCHIVE"
ARCHIVE_URL = "https://heasarc.gsfc.nasa.gov/FTP/ixpe/data/obs"
# By folder, the files that this package reads.
_WANTED = {
    "event_l2": "_evt2_",
    "": "(?i)readme",
    "auxil": "_expmap2_",
    "hk": r"_det\d_att_|_all_orb_|_all_adc_0110_",
    "event_l1": "_evt1_",
}
_PLAIN_NAME = re.compile(r"[A-Za-z0-9][\w.+-]{0,200}", re.ASCII)
#: Before each further attempt. One that gets further than all before it starts the count anew.
PAUSES_S = (0.5, 1.0, 2.0, 4.0, 8.0)
_TIMEOUT_S, _BLOCK, _LARGEST_INDEX = 60, 1 << 16, 1 << 24
_TRANSIENT = (requests.RequestException, urllib3.exceptions.HTTPError)
_COLUMNS = "obsid, name, ra, dec, time, exposure_1, public_date"

_Found = TypeVar("_Found")


class _Retry(Exception):
    """Why an attempt failed, if another may work."""


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.targets: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.targets += [value for name, value in attrs if (tag, name) == ("a", "href") and value]


class _Archive:
    def __init__(self, session: requests.Session, url: str) -> None:
        self._session, self._url = session, url
        # A .gz file must arrive as it is.
        session.headers["Accept-Encoding"] = "identity"

    def _request(self, method: str, url: str, **headers: str) -> requests.Response:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        reply = self._session.request(method, url, headers=named, stream=True, timeout=_TIMEOUT_S)
        if method == "GET" and (reply.status_code >= 500 or reply.status_code in (408, 429)):
            reply.close()
            raise _Retry(f"the server answers {reply.status_code} {reply.reason}")
        return reply

    def _persisting(
        self, url: str, attempt: Callable[[], _Found], reached: Callable[[], int] = int
    ) -> _Found:
        pauses, furthest = iter(PAUSES_S), reached()
        while True:
            try:
                return attempt()
            except (_Retry, *_TRANSIENT) as error:
                if reached() > furthest:
                    pauses, furthest = iter(PAUSES_S), reached()
                if (pause := next(pauses, None)) is None:
                    cause = error if isinstance(error, _Retry) else type(error).__name__
                    raise IXPEError(
                        f"The archive is unreachable, or keeps failing, at {url}: {cause}. Run "
                        f"this again later, and it goes on from here; or set {ARCHIVE_VARIABLE} "
                        "to a mirror."
                    ) from error
                time.sleep(pause)

    def names_in(self, folder: str) -> list[str] | None:
        """Of the files that a folder's index lists in that very folder; None if there is none."""
        url = f"{self._url}/{folder}/" if folder else f"{self._url}/"

        def attempt() -> list[str] | None:
            with self._request("GET", url) as reply:
                if reply.status_code == 404:
                    return None
                _require_success(reply)
                links = _Links()
                page = reply.raw.read(_LARGEST_INDEX, decode_content=True)
                if reply.raw.length_remaining:
                    raise _Retry("its index is cut short")
                links.feed(page.decode(errors="replace"))
                base = reply.url
            names = (unquote(_joined(base, link).removeprefix(base)) for link in links.targets)
            return sorted({name for name in names if _PLAIN_NAME.fullmatch(name)})

        return self._persisting(url, attempt)

    def fetch(self, name: str, target: Path, overwrite: bool) -> None:
        """Under a hidden name, until it is whole."""
        url, part = f"{self._url}/{name}", target.with_name(f".{target.name}.part")
        if target.is_file() and self._persisting(url, lambda: self._is_current(url, target)):
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        if part.is_symlink():
            part.unlink()

        def size() -> int:
            return part.stat().st_size if part.exists() else 0

        self._persisting(url, lambda: self._continue(url, part, size()), size)
        if overwrite or not target.exists() or _starts_with(part, target):
            os.replace(part, target)
        else:
            part.unlink()
            warn(
                f"{target} differs from the archive's, and is kept. The archive may have processed "
                f"it anew; pass {Option('overwrite', True)} to replace it."
            )

    def _is_current(self, url: str, path: Path) -> bool:
        with self._request("HEAD", url) as reply:
            if reply.ok:
                return _length(reply) == path.stat().st_size
        with self._request("GET", url) as reply:
            return reply.ok and _length(reply) == path.stat().st_size

    def _continue(self, url: str, part: Path, size: int) -> None:
        # The part's date is that of the file it came from, so a newer file is sent whole.
        since = formatdate(part.stat().st_mtime, usegmt=True) if size else ""
        resume = {"Range": f"bytes={size}-", "If_Range": since} if size else {}
        with self._request("GET", url, **resume) as reply:
            stated = re.match(r"bytes (\d+)-", reply.headers.get("Content-Range", ""))
            start = int(stated[1]) if stated else 0
            if reply.status_code == 416 or start not in (0, size):
                part.unlink(missing_ok=True)
                raise _Retry("it cannot be resumed")
            _require_success(reply)
            total = None if (length := _length(reply)) is None else start + length
            label = part.name[1:-5]
            try:
                with (
                    part.open("ab" if start else "wb") as stream,
                    progress(label, total=total, initial=start, unit="B", unit_scale=True) as bar,
                ):
                    while block := reply.raw.read1(_BLOCK, decode_content=False):
                        bar.update(stream.write(block))
            finally:
                _date_as(part, reply)
        if total is not None and part.stat().st_size < total:
            raise _Retry("the connection was cut")
        if not _is_intact(part, label):
            part.unlink()
            raise _Retry("the file arrives damaged")


def _joined(base: str, link: str) -> str:
    try:
        return urljoin(base, link)
    except ValueError:
        return ""


def _require_success(reply: requests.Response) -> None:
    if not reply.ok:
        raise IXPEError(
            f"The archive refuses {reply.url}: {reply.status_code} {reply.reason}. Try again "
            f"later, or set {ARCHIVE_VARIABLE} to a mirror."
        )


def _length(reply: requests.Response) -> int | None:
    text = reply.headers.get("Content-Length", "")
    return int(text) if text.isdecimal() else None


def _date_as(path: Path, reply: requests.Response) -> None:
    try:
        seconds = parsedate_to_datetime(reply.headers["Last-Modified"]).timestamp()
        os.utime(path, (seconds, seconds))
    except (KeyError, ValueError, OSError):
        pass


def _is_intact(path: Path, name: str) -> bool:
    """A stated length may be wrong, so the file's own structure must bear it out."""
    if not name.endswith(".gz"):
        size = path.stat().st_size
        return not name.endswith(".fits") or (size > 0 and size % 2880 == 0)
    try:
        with gzip.open(path) as stream:
            while stream.read(1 << 22):
                pass
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return False
    return path.stat().st_size > 0


def _starts_with(whole: Path, start: Path) -> bool:
    """Whether replacing `start` by `whole` loses nothing, as after another tool's cut download."""
    with whole.open("rb") as long, start.open("rb") as short:
        while block := short.read(_BLOCK):
            if long.read(len(block)) != block:
                return False
    return True


def _checked_id(obsid: str | int) -> str:
    text = str(obsid).strip()
    if not re.fullmatch(r"[0-9]{7,8}", text):
        raise IXPEError(
            f"{text[:40]!r} is no observation ID, which has 8 digits, such as 01006501. To list a "
            "target's, run: threeml-ixpe observations NAME"
        )
    return text.zfill(8)


@with_checked_switches
def download(
    obsid: str | int, folder: PathLike = ".", *, level1: bool = False, overwrite: bool = False
) -> Path:
    """Fetch an observation's Level-2 events, exposure maps, README and housekeeping from HEASARC.

    Complete files are skipped, and a cut download is resumed. `THREEML_IXPE_ARCHIVE` names a mirror
    in place of ``https://heasarc.gsfc.nasa.gov/FTP/ixpe/data/obs``.

    Parameters
    ----------
    obsid : str or int
        Such as "01006501". `find_observations` lists a target's.
    folder : path
        In which the observation's folder is made.
    level1 : bool
        Also fetch the tracks that `tag_particles` needs. They take several GB.
    overwrite : bool
        Replace files that differ from the archive's. Otherwise they are kept, with a warning.

    Returns
    -------
    pathlib.Path
        The observation's folder.

    Examples
    --------
    >>> ixpe = IXPELike("ixpe", download("01006501"))  # doctest: +SKIP
    """
    obsid = _checked_id(obsid)
    base = (os.environ.get(ARCHIVE_VARIABLE) or ARCHIVE_URL).strip().rstrip("/")
    if not re.match("https?://[^/]", base):
        raise IXPEError(f"{ARCHIVE_VARIABLE} must start with https:// or http://; it is {base!r}.")
    url, target = f"{base}/{obsid[:2]}/{obsid}", Path(folder).expanduser() / obsid
    with requests.Session() as session:
        archive = _Archive(session, url)
        parts = [part for part in _WANTED if level1 or part != "event_l1"]
        listed = {part: archive.names_in(part) for part in parts}
        names = {
            part: [n for n in found or () if re.search(_WANTED[part], n) and not n.endswith(".gpg")]
            for part, found in listed.items()
        }
        _require_events(obsid, url, listed, names["event_l2"])
        for part, own in names.items():
            for name in own:
                try:
                    archive.fetch(f"{part}/{name}".lstrip("/"), target / part / name, overwrite)
                except OSError as error:
                    raise IXPEError(
                        f"Cannot write {target / part / name}: {error.strerror}. Make room, or "
                        "choose another folder."
                    ) from error
    if level1 and not names["event_l1"]:
        warn(f"The archive has no public Level-1 files of {obsid}.")
    return target


def _require_events(
    obsid: str, url: str, listed: dict[str, list[str] | None], events: list[str]
) -> None:
    if events:
        return
    if any(name.endswith(".gpg") for names in listed.values() for name in names or ()):
        raise IXPEError(
            f"Observation {obsid} is still proprietary: its files are encrypted. Wait for its "
            f"public date, or fetch them from {url}/ and decrypt them with its owner's key."
        )
    if all(names is None for names in listed.values()):
        raise IXPEError(
            f"Observation {obsid} is unknown to the archive: {url}/ does not exist. To list a "
            "target's IDs, run: threeml-ixpe observations NAME"
        )
    raise IXPEError(
        f"The archive lists no Level-2 events in {url}/. It may not have processed them yet. For a "
        f"segment of a longer observation, try {obsid[:6]}99."
    )


def find_observations(target: str | PositionLike, radius: AngleLike = 600) -> Table:
    """List IXPE's observations of a target, from HEASARC's catalogue.

    Parameters
    ----------
    target : str, (ra, dec) in degrees or SkyCoord
        A name that the catalogue lacks is looked up at the CDS.
    radius : float or Quantity
        Arcsec around the target.

    Returns
    -------
    astropy.table.Table
        In order of time: `obsid`, `name`, `ra`, `dec`, `time` and `public_date` as MJDs, and DU1's
        `exposure` in seconds.

    Examples
    --------
    >>> find_observations("Cen X-3")["obsid"]  # doctest: +SKIP
    """
    from astroquery.heasarc import HeasarcClass
    from pyvo.dal import DALAccessError

    reach = as_arcsec(radius, "radius") * units.arcsec
    places = None if isinstance(target, str) else SkyCoord(*as_radec(target, "target"), unit="deg")
    try:
        # It has only some hundred rows.
        table = HeasarcClass().query_tap(f"SELECT {_COLUMNS} FROM ixmaster").to_table()
    except (DALAccessError, requests.RequestException) as error:
        raise IXPEError(f"HEASARC's catalogue is unreachable: {error} Try again later.") from error
    table = table[np.isfinite(np.ma.filled(table["ra"] + table["dec"], np.nan))]
    table["obsid"] = [str(obsid).strip().zfill(8) for obsid in table["obsid"]]
    table.rename_column("exposure_1", "exposure")
    observed = SkyCoord(np.asarray(table["ra"]), np.asarray(table["dec"]), unit="deg")
    if places is None:
        names = [re.sub(r"[\s_]", "", str(name)).lower() for name in (target, *table["name"])]
        places = observed[np.equal(names[1:], names[0])] if names[0] in names[1:] else None
    if places is None:
        try:
            places = SkyCoord.from_name(target)
        except NameResolveError as error:
            raise IXPEError(
                f"{target!r} is not in IXPE's catalogue, and the CDS does not resolve it. Give its "
                "position."
            ) from error
    is_near = (observed[:, None].separation(places.ravel()) <= reach).any(axis=1)
    return table[is_near][np.argsort(np.ma.filled(table["time"][is_near], np.inf))]
