"""Train a particle network by the recipe of Dinsmore & Romani 2025, section 2.3."""

import logging
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.io.event_files.discovery import find_event_files
from threeml_ixpe.io.files import written_whole
from threeml_ixpe.io.fits_tables import open_fits
from threeml_ixpe.prepare.particles.learning import fit_network
from threeml_ixpe.prepare.particles.network import IMAGE_SHAPE, Network
from threeml_ixpe.prepare.particles.pairing import level1_files_of, level2_events, open_pairing
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.typing import Array, PathLike, RandomLike

_log = logging.getLogger(__name__)

#: The paper's 1-10 keV, in bins of 0.2 keV.
_FIRST_CHANNEL, _END_CHANNEL, _CHANNELS_PER_BIN = 25, 250, 5
_CANDIDATE = np.dtype([("file", "i4"), ("row", "u4"), ("bin", "i2"), ("is_background", "?")])


_VALIDATION_SHARE = 0.2
_THRESHOLD = 0.5
_MIN_TRACKS = 20
#: The published network misclassifies 5%; chance is 50%.
_POOR_ERROR = 0.25


@dataclass(frozen=True)
class TrainingSet:
    """Prepared images, the energy bin of each, and whether it lay far from the source."""

    images: Array
    energy_bin: Array
    is_background: Array


def balance(
    energy_bin: Array, is_background: Array, rng: np.random.Generator, limit: int | None = None
) -> Array:
    """Indices of a random sample with as many source as background events in every energy bin.

    With a `limit` on the size of each set, the fullest bins are reduced first, which also makes
    the sampling as even in energy as the events allow.
    """
    groups = 2 * energy_bin.astype(np.int64) + is_background
    counts = np.bincount(groups, minlength=2 * (int(energy_bin.max(initial=0)) + 1))
    quota = counts.reshape(-1, 2).min(axis=1)
    if limit is not None and quota.sum() > limit:
        levels = np.concatenate([np.arange(n) for n in quota])
        bins = np.repeat(np.arange(len(quota)), quota)
        quota = np.bincount(bins[np.argsort(levels, kind="stable")[:limit]], minlength=len(quota))
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(counts)[:-1])
    chosen = [rng.choice(own, quota[i // 2], replace=False) for i, own in enumerate(members)]
    return np.sort(np.concatenate(chosen))


def read_training_set(
    files: dict[Path, list[Path]],
    scratch: Path,
    *,
    source_radius_arcsec: float,
    background_radius_arcsec: float,
    max_tracks: int,
    rng: np.random.Generator,
    progress: bool,
) -> TrainingSet:
    """A balanced sample from Level-2 files, each given with its Level-1 files."""
    candidates = np.concatenate(
        [
            _candidates(path, number, source_radius_arcsec, background_radius_arcsec)
            for number, path in enumerate(files)
        ]
    )
    chosen = candidates[balance(candidates["bin"], candidates["is_background"], rng, max_tracks)]
    images = np.zeros((len(chosen), *IMAGE_SHAPE), np.float32)
    for number, (level2, level1) in enumerate(files.items()):
        own = np.flatnonzero(chosen["file"] == number)
        rows = chosen["row"][own]
        with (
            tempfile.TemporaryDirectory(dir=scratch) as folder,
            open_pairing(level2, level1, Path(folder), progress=progress) as pairing,
        ):
            wanted = np.zeros(pairing.events.n_rows, bool)
            wanted[rows] = True
            pairing.match(wanted)
            if pairing.failures.total():
                raise IXPEError(
                    f"{pairing.describe_failures()} Only the {len(rows)} chosen for training were "
                    "counted. Complete the event_l1 folder, or leave this file out."
                )
            for found, _, tracks in pairing.batches():
                images[own[np.searchsorted(rows, found)]] = tracks.images()
    return TrainingSet(images, chosen["bin"], chosen["is_background"])


def _candidates(path: Path, number: int, inner_arcsec: float, outer_arcsec: float) -> Array:
    """A file's source and background events, as `_CANDIDATE` records."""
    with open_fits(path) as file:
        table = level2_events(file)
        columns = table.read(["X", "Y", "PI"])
        pixel_deg = table.keywords.get(f"TCDLT{table.columns['X'].number}")
    if not isinstance(pixel_deg, float):
        raise IXPEError(f"Column X of {path} has no pixel size (TCDLT). Give the archive's file.")
    x, y = (columns[name] * np.float32(abs(pixel_deg) * 3600) for name in "XY")
    channel = columns["PI"]
    usable = (
        np.isfinite(x) & np.isfinite(y) & (channel >= _FIRST_CHANNEL) & (channel < _END_CHANNEL)
    )
    # The header's target can be off by much of the aperture, so iterate to the image's peak.
    near, radius = usable, np.full(len(x), np.nan)
    for aperture in (outer_arcsec, 2 * inner_arcsec, inner_arcsec, inner_arcsec):
        if near.any():
            radius = np.hypot(x - np.median(x[near]), y - np.median(y[near]))
            near = usable & (radius < aperture)
    rows = np.flatnonzero(usable & ((radius < inner_arcsec) | (radius > outer_arcsec)))
    candidates = np.zeros(len(rows), _CANDIDATE)
    candidates["file"], candidates["row"] = number, rows
    candidates["bin"] = (channel[rows] - _FIRST_CHANNEL) // _CHANNELS_PER_BIN
    candidates["is_background"] = radius[rows] > outer_arcsec
    n_far = candidates["is_background"].sum()
    _log.info("%s has %d source and %d background events", path, len(rows) - n_far, n_far)
    return candidates


@dataclass(frozen=True)
class TrainingReport:
    """How a trained network did on tracks that neither round of training saw.

    A track counts as a particle when its character is 0.5 or more.

    Attributes
    ----------
    weights : Path
        The file to give to `tag_particles`.
    validation_error : float
        The share misclassified, of equally many source and cleaned background tracks. As in the
        paper, this assumes that the cleaning is perfect, so it is optimistic.
    source_error, background_error : float
        The same for each of the two sets.
    first_validation_error : float
        The first network's error, before the background was cleaned.
    background_removed : float
        The share of the background set that the cleaning took for photons.
    n_training, n_validation : int
        Tracks in the second round, both sets together.

    Examples
    --------
    >>> report = train_particle_network("01002601", output="weights.h5")  # doctest: +SKIP
    >>> print(f"{report.validation_error:.1%} misclassified")  # doctest: +SKIP
    """

    weights: Path
    validation_error: float
    source_error: float
    background_error: float
    first_validation_error: float
    background_removed: float
    n_training: int
    n_validation: int


@with_checked_switches
def train_particle_network(
    data: PathLike | Iterable[PathLike],
    *,
    output: PathLike,
    source_radius: float = 26.0,
    background_radius: float = 117.0,
    max_tracks: int = 50_000,
    epochs: int = 10,
    rng: RandomLike = None,
    overwrite: bool = False,
    progress: bool = True,
) -> TrainingReport:
    """Train the particle network on observations of bright, weakly polarized point sources.

    Events near the source stand for photons, and equally many far from it, at the same energies,
    for particles. A first network removes the photons from that background set, and a second
    learns from the cleaned sets, balanced again.

    Parameters
    ----------
    data : path or list of paths
        Observation folders or Level-2 files, each with its `event_l1` folder.
    output : path
        The HDF5 file of weights to write.
    source_radius, background_radius : float
        Arcsec from the image's peak: source events lie inside the first, and background events
        outside the second.
    max_tracks : int
        The most tracks in each of the two sets. A track takes 6 kB of memory.
    epochs : int
        Passes over the tracks in each round.
    rng : numpy.random.Generator or int, optional
        The source of randomness, or its seed.
    overwrite : bool
        Replace `output` if it exists.
    progress : bool
        Show progress bars.

    Returns
    -------
    TrainingReport
        The path of the weights, and the network's error rates on validation tracks.

    Examples
    --------
    >>> report = train_particle_network(["01002601"], output="weights.h5")  # doctest: +SKIP
    >>> tag_particles("02001099", output="tagged", weights=report.weights)  # doctest: +SKIP
    """
    if not 0 < source_radius <= background_radius < np.inf:
        raise IXPEError(
            f"source_radius ({source_radius}) must be positive, and no larger than "
            f"background_radius ({background_radius}). Both are in arcsec."
        )
    for name, value in (("epochs", epochs), ("max_tracks", max_tracks)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise IXPEError(f"{name} must be a whole number of at least 1, not {value!r}.")
    generator = np.random.default_rng(rng)
    files = {path: level1_files_of(path) for path in find_event_files(data)}
    target = Path(output).expanduser()
    inputs = [path for level2, level1 in files.items() for path in (level2, *level1)]
    if target.is_dir() or (target.exists() and any(map(target.samefile, inputs))):
        raise IXPEError(f"{target} is a folder or an input file. Name a new file for the weights.")
    with written_whole(target, overwrite) as draft:
        tracks = read_training_set(
            files,
            draft.parent,
            source_radius_arcsec=source_radius,
            background_radius_arcsec=background_radius,
            max_tracks=max_tracks,
            rng=generator,
            progress=progress,
        )
        network, report = _train_twice(tracks, target, epochs, generator, progress)
        network.save(draft)
    _log.info("%s", report)
    if report.validation_error > _POOR_ERROR:
        warn(
            f"The network in {target} misclassifies {report.validation_error:.0%} of the "
            "validation tracks, where chance is 50%. Train for more epochs, or on more data."
        )
    return report


def _train_twice(
    tracks: TrainingSet, weights: Path, epochs: int, rng: np.random.Generator, progress: bool
) -> tuple[Network, TrainingReport]:
    is_background = tracks.is_background
    held_out = rng.random(len(is_background)) < _VALIDATION_SHARE

    def balanced(allowed: Array, stage: str) -> Array:
        rows = np.flatnonzero(allowed)
        rows = rows[balance(tracks.energy_bin[rows], is_background[rows], rng)]
        if len(rows) < _MIN_TRACKS:
            raise IXPEError(
                f"Only {len(rows)} tracks are left for {stage}, once the source and background "
                "sets are balanced over 1-10 keV. Give more observations of bright point sources, "
                "or raise max_tracks and epochs."
            )
        return rows

    def train(allowed: Array, name: str) -> tuple[Network, Array, Array, Array]:
        """A network, which tracks it takes for particles, and its training and validation rows."""
        training = balanced(allowed & ~held_out, f"training the {name} network")
        validation = balanced(allowed & held_out, f"validating the {name} network")
        total, label = epochs * len(training), f"Training the {name} network"
        with tqdm(desc=label, total=total, unit=" tracks", disable=not progress) as bar:
            network = fit_network(
                tracks.images, is_background, training, epochs=epochs, rng=rng, on_batch=bar.update
            )
        return network, network.character(tracks.images) >= _THRESHOLD, training, validation

    _, is_particle, _, validation = train(np.ones(len(is_background), bool), "first")
    first_error = np.mean(is_particle[validation] != is_background[validation])
    removed = is_background & ~is_particle
    network, is_particle, training, validation = train(~removed, "second")
    wrong = is_particle[validation] != is_background[validation]
    return network, TrainingReport(
        weights=weights,
        validation_error=float(wrong.mean()),
        source_error=float(wrong[~is_background[validation]].mean()),
        background_error=float(wrong[is_background[validation]].mean()),
        first_validation_error=float(first_error),
        background_removed=float(removed.sum() / is_background.sum()),
        n_training=len(training),
        n_validation=len(validation),
    )
