"""Small event files built with astropy alone, in the layout of the archive."""

import gzip

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

T0 = 2.0e8
GTIS = [(T0, T0 + 1000), (T0 + 2000, T0 + 3000)]
RA, DEC = 186.657, -62.770
PIXEL_DEG = 0.00072222
_FORMATS = {"i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}


def event_columns(n=400, seed=0):
    rng = np.random.default_rng(seed)
    elapsed, psi = np.sort(rng.uniform(0, 2000, n)), rng.uniform(0, np.pi, n)
    amplitude = rng.normal(2, 0.04, n)
    return {
        "TRG_ID": np.arange(n, dtype="i4"),
        "TIME": T0 + elapsed + 1000 * (elapsed > 1000),
        "STATUS": np.zeros((n, 16), bool),
        "STATUS2": rng.random((n, 16)) < 0.1,
        "PI": rng.integers(0, 375, n, "i4"),
        "W_MOM": rng.random(n, "f4"),
        "X": rng.uniform(170, 430, n).astype("f4"),
        "Y": rng.uniform(170, 430, n).astype("f4"),
        "Q": amplitude * np.cos(2 * psi),
        "U": amplitude * np.sin(2 * psi),
    }


def rows(columns, index):
    return {name: values[index] for name, values in columns.items()}


def table(name, columns):
    def form(values):
        if values.dtype.kind == "S":
            return f"{values.itemsize}A"
        repeat = values.shape[1] if values.ndim == 2 else ""
        return f"{repeat}{'X' if values.dtype == bool else _FORMATS[values.dtype.str[1:]]}"

    made = [fits.Column(key, form(values), array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


def column_wcs(ra=RA, dec=DEC, crpix=(299, 299)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = [ra, dec], crpix, [-PIXEL_DEG, PIXEL_DEG]
    return wcs


def write_events(path, columns=None, *, unit=1, gtis=GTIS, wcs=None, more=(), history=(), **cards):
    """A keyword given as None is left out; X is column 7 and Y column 8 unless they were moved."""
    columns = event_columns(seed=unit - 1) if columns is None else columns
    events, wcs = table("EVENTS", columns), (wcs or column_wcs()).wcs
    names = [name.upper() for name in columns]
    header = {
        "TELESCOP": "IXPE",
        "DETNAM": f"DU{unit}",
        "OBS_ID": "01002601",
        "MJDREFI": 57754,
        "MJDREFF": 0.00080074074074,
        "TIMESYS": "TT",
        "TSTART": T0,
        "TSTOP": T0 + 3000,
        "ONTIME": 2000.0,
        "LIVETIME": 1900.0,
        "DEADC": 1.0,
    }
    for axis, name in enumerate("XY"):
        if name in names:
            values = wcs.ctype[axis], "deg", wcs.crpix[axis], wcs.crval[axis], wcs.cdelt[axis]
            for key, value in zip(("TYP", "UNI", "RPX", "RVL", "DLT"), values, strict=True):
                header[f"TC{key}{names.index(name) + 1}"] = value
    events.header.update({key: one for key, one in (header | cards).items() if one is not None})
    hdus = fits.HDUList([fits.PrimaryHDU(), events, *more])
    for text in history:
        hdus[0].header.add_history(text)
    if gtis is not None:
        start, stop = np.array(gtis, float).reshape(-1, 2).T
        hdus.append(table("GTI", {"START": start, "STOP": stop}))
    path.parent.mkdir(parents=True, exist_ok=True)
    with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as stream:
        hdus.writeto(stream, output_verify="ignore")
    return path


def archive_name(unit=1, kind="evt2", version=1, obs_id="01002601"):
    return f"ixpe{obs_id}_det{unit}_{kind}_v{version:02d}.fits"


def write_folder(folder, suffix=""):
    for unit in (1, 2, 3):
        write_events(folder / "event_l2" / (archive_name(unit) + suffix), unit=unit)
    return folder


def write_primary(path, image=None, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.PrimaryHDU(image, fits.Header(cards)).writeto(path)
    return path


def xpselect_history(**options):
    """The card text that xpselect writes; test_xpobssim.py checks the real thing."""
    defaults = {"filelist": ["a, b.fits"], "tmin": None, "tinvert": False, "mcsrcid": []}
    return f"Processed with xpselect with arguments {defaults | options}."


def assert_same_events(events, expected, skip=()):
    assert events.columns().keys() == expected.columns().keys()
    for name, values in expected.columns().items():
        if name not in skip:
            np.testing.assert_array_equal(getattr(events, name), values, err_msg=name, strict=True)
