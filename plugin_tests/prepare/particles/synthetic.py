"""Made-up tracks and the files that hold them. They test the arithmetic, not a network's skill."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

PIXEL_DEG = 0.00072222


def draw_track(rng, is_particle, channel=100):
    """A photon is a compact blob; a particle leaves the same charge along a line."""
    length = rng.uniform(18, 45) if is_particle else rng.uniform(1, 4 + channel / 25)
    angle = rng.uniform(0, np.pi)
    direction = np.array([np.sin(angle), np.cos(angle)])
    shape = (np.abs(direction) * length + (22, 18)).astype(int)
    along = rng.uniform(-0.5, 0.5, (4 * channel, 1)) * length
    electrons = shape / 2 + along * direction + rng.normal(0, 1.6, (4 * channel, 2))
    charge = np.histogram2d(*electrons.T, bins=shape, range=[(0, n) for n in shape])[0]
    return np.clip(25 * charge + rng.normal(0, 5, shape), 0, None).astype(np.int16)


@dataclass(frozen=True)
class Sample:
    """Events with everything that either level records. Index it to take or reorder rows."""

    ids: np.ndarray
    times: np.ndarray
    channels: np.ndarray
    x: np.ndarray
    y: np.ndarray
    tracks: np.ndarray

    def __getitem__(self, rows):
        return Sample(*(values[rows] for values in vars(self).values()))

    def __len__(self):
        return len(self.ids)

    def changed(self, **values):
        return replace(self, **values)

    def properties(self):
        return {
            "NUM_PIX": np.array([(track > 20).sum() for track in self.tracks]),
            "EVT_FRA": np.array([t[t > 20].sum() / t.sum() for t in self.tracks], np.float32),
            "TRK_BORD": np.array([(track[0] > 10).sum() for track in self.tracks]),
        }


def draw_sample(rng, is_particle, channels=None):
    n = len(is_particle)
    channels = rng.integers(30, 240, n) if channels is None else channels
    tracks = np.empty(n, object)
    for i in range(n):
        tracks[i] = draw_track(rng, is_particle[i], channels[i])
    times = 1.8e8 + np.cumsum(rng.exponential(0.5, n)).round(6)
    return Sample(np.arange(n), times, channels, *rng.uniform(200, 400, (2, n)), tracks)


def barycentred(times):
    """The Earth's orbit at its fastest, and the satellite's."""
    year, orbit = 2 * np.pi * (times - 1.8e8) / 3.156e7, 2 * np.pi * times / 5800
    return times + 499 * np.sin(year + 0.3) + 0.023 * np.sin(orbit)


def _write(path, hdus):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList(hdus).writeto(path, checksum=True)
    return path


def write_level1(path, sample, *, unit=1, without=(), descriptor="Q"):
    rows, columns = np.array([track.shape for track in sample.tracks]).T
    flat = [track.ravel() for track in sample.tracks]
    properties = sample.properties()
    table = [
        fits.Column("TRG_ID", "J", array=sample.ids),
        fits.Column("TIME", "D", array=sample.times),
        fits.Column("MIN_CHIPX", "I", array=np.full(len(sample), 7)),
        fits.Column("MAX_CHIPX", "I", array=columns + 6),
        fits.Column("MIN_CHIPY", "I", array=np.full(len(sample), 12)),
        fits.Column("MAX_CHIPY", "I", array=rows + 11),
        # An odd number of bytes before the tracks in the heap.
        fits.Column(
            "PIX_TRK", "PB()", array=[np.ones(1 + (i == 0), "u1") for i in range(len(flat))]
        ),
        fits.Column("PIX_PHAS", f"{descriptor}I()", array=flat),
        fits.Column("NUM_PIX", "I", array=properties["NUM_PIX"]),
        fits.Column("EVT_FRA", "E", array=properties["EVT_FRA"]),
        fits.Column("TRK_BORD", "I", array=properties["TRK_BORD"]),
    ]
    events = fits.BinTableHDU.from_columns([c for c in table if c.name not in without])
    events.header.update(EXTNAME="EVENTS", DETNAM=f"DU{unit}")
    return _write(path, [fits.PrimaryHDU(), events])


def write_level2(path, sample, *, unit=1, without=(), first=(), last=(), **keywords):
    n = len(sample)
    angle = np.random.default_rng(n).uniform(0, 2 * np.pi, n)
    sky = {"coord_unit": "deg", "coord_ref_point": 299.0}
    east = {"coord_type": "RA---TAN", "coord_ref_value": 83.0, "coord_inc": -PIXEL_DEG}
    north = {"coord_type": "DEC--TAN", "coord_ref_value": 22.0, "coord_inc": PIXEL_DEG}
    table = [
        *first,
        fits.Column("TRG_ID", "J", array=sample.ids),
        fits.Column("TIME", "D", unit="s", array=sample.times),
        fits.Column("STATUS", "16X", array=np.arange(16 * n).reshape(n, 16) % 23 == 7),
        fits.Column("PI", "J", array=sample.channels),
        fits.Column("X", "E", array=sample.x, **sky, **east),
        fits.Column("Y", "E", array=sample.y, **sky, **north),
        fits.Column("Q", "D", array=2 * np.cos(angle)),
        fits.Column("U", "D", array=2 * np.sin(angle)),
        *last,
    ]
    events = fits.BinTableHDU.from_columns([c for c in table if c.name not in without])
    start, stop = (np.nanmin(sample.times) - 1, np.nanmax(sample.times) + 1) if n else (0, 1)
    shared = {
        "TELESCOP": "IXPE",
        "DETNAM": f"DU{unit}",
        "OBS_ID": "01000199",
        "RA_OBJ": 83.0,
        "DEC_OBJ": 22.0,
        "TSTART": start,
        "TSTOP": stop,
        "ONTIME": stop - start,
        "LIVETIME": stop - start,
        "MJDREFI": 57754,
        "MJDREFF": 0.00080074074074,
        "TIMESYS": "TT",
        "TIMEREF": "LOCAL",
    } | keywords
    primary = fits.PrimaryHDU()
    primary.header.update(shared)
    events.header.update(shared, EXTNAME="EVENTS", LONGTEXT="a value that needs CONTINUE " * 4)
    events.header.add_history("An earlier step")
    bounds = [fits.Column("START", "D", array=[start]), fits.Column("STOP", "D", array=[stop])]
    image = fits.ImageHDU(np.arange(15, dtype=np.int16).reshape(3, 5), name="EXTRA")
    return _write(path, [primary, events, fits.BinTableHDU.from_columns(bounds, name="GTI"), image])


def write_auxiliary_files(folder, unit):
    """An attitude file and an exposure map."""
    attitude, exposure = fits.PrimaryHDU(), fits.PrimaryHDU(np.full((60, 60), 50, np.float32))
    attitude.header["PADYN"] = 0.1 + 2 * np.pi * unit / 3
    for axis, kind, value, sign in [(1, "RA---TAN", 83.0, -1), (2, "DEC--TAN", 22.0, 1)]:
        wcs = {"CTYPE": kind, "CRVAL": value, "CRPIX": 30.0, "CDELT": sign * 10 * PIXEL_DEG}
        exposure.header.update({f"{name}{axis}": value for name, value in wcs.items()})
    _write(folder / f"hk/ixpe01000101_det{unit}_att_v01.fits", [attitude])
    _write(folder / f"auxil/ixpe01000199_det{unit}_expmap2_v01.fits", [exposure])
