"""Give each Level-2 event its particle character, from its Level-1 track."""

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.particles import TRACK_COLUMNS
from threeml_ixpe.io.event_files.discovery import (
    find_attitude_files,
    find_event_files,
    find_exposure_maps,
    find_readme,
    plain_name,
    proper_name,
)
from threeml_ixpe.io.files import written_whole
from threeml_ixpe.io.fits_writing import write_with_columns
from threeml_ixpe.prepare.particles.level1 import DiskBuckets
from threeml_ixpe.prepare.particles.network import Network
from threeml_ixpe.prepare.particles.pairing import Pairing, level1_files_of, open_pairing
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.typing import Array, PathLike

_log = logging.getLogger(__name__)

ROWS_PER_BUCKET = 400_000

#: The columns that can be written, in the order of a result's `values`.
_DESCRIPTIONS = {
    "BG_CHAR": "Particle character: 0 photon, 1 particle",
    "BG_PROB": "Older name of BG_CHAR",
    **dict.fromkeys(TRACK_COLUMNS, "From the Level-1 file"),
}
_RESULT_RECORD = np.dtype([("row", "i8"), ("values", "f4", len(_DESCRIPTIONS))])


@dataclass(frozen=True)
class _Job:
    """One file to tag. `place` is its path inside the output folder; empty for a single file."""

    level2: Path
    level1: list[Path]
    place: Path


@with_checked_switches
def tag_particles(
    level2: PathLike,
    level1: PathLike | Iterable[PathLike] | None = None,
    *,
    output: PathLike,
    allow_missing: bool = False,
    weights: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Path:
    """Copy Level-2 events, adding the particle character `BG_CHAR`.

    The character is the output of the network of Dinsmore & Romani 2025, section 2.3: near 0 for
    a photon's track and near 1 for a particle's. `NUM_PIX`, `EVT_FRA` and `TRK_BORD`, which the
    Di Marco cut needs, are copied too if Level 1 has them. Earlier tags are replaced.

    Parameters
    ----------
    level2 : path
        A Level-2 event file, or an observation folder to do all its detector units.
    level1 : path or list of paths, optional
        The file's Level-1 files, one for each segment. By default those in `event_l1`.
    output : path
        For a file, the file to write; a name that ends in .gz is gzipped. For a folder, a new
        observation folder, which also gets the attitude files, exposure maps and README.
    allow_missing : bool
        Events that cannot be tied to one track are an error. With this they give a warning and
        get NaN, which the likelihood reads as no particle information.
    weights : path, optional
        A file from `train_particle_network`, in place of the published network.
    overwrite : bool
        Replace `output` if it exists. The input files are never replaced.
    progress : bool
        Show progress bars.

    Returns
    -------
    Path
        The file or folder written.

    Examples
    --------
    >>> tagged = tag_particles("01002601", output="01002601_tagged")  # doctest: +SKIP
    >>> ixpe = IXPELike("ixpe", tagged)  # doctest: +SKIP
    """
    if not isinstance(level2, str | os.PathLike):
        raise IXPEError(f"level2 must be one event file or one observation folder, not {level2!r}.")
    target = Path(output).expanduser()
    jobs, copies = _plan(level2, level1)
    _protect_inputs(target, jobs, copies, weights)
    network = Network.load(weights)
    notes = []
    with written_whole(target, overwrite) as draft:
        try:
            for job in jobs:
                notes += _tag_file(job, draft, network, allow_missing, progress)
            for place, source in copies.items():
                (draft / place).parent.mkdir(exist_ok=True)
                shutil.copyfile(source, draft / place)
        except OSError as error:
            raise IXPEError(
                f"Cannot write {target}: {error}. Check the disk's free space and permissions."
            ) from error
    if notes:
        warn(" ".join(notes))
    return target


def _plan(
    level2: PathLike, level1: PathLike | Iterable[PathLike] | None
) -> tuple[list[_Job], dict[Path, Path]]:
    """The files to tag, and the files to copy by their place inside the output."""
    files = find_event_files(level2)
    if not Path(level2).expanduser().is_dir():
        tracks = level1_files_of(files[0]) if level1 is None else _named_level1_files(level1)
        return [_Job(files[0], tracks, Path())], {}
    if level1 is not None:
        raise IXPEError(
            f"{level2} is a folder, so its Level-1 files are taken from event_l1. Leave them out, "
            "or give one Level-2 file."
        )
    jobs = []
    copies: dict[Path, Path] = {}
    for file in files:
        place = Path("event_l2", plain_name(file))
        jobs.append(_Job(file, level1_files_of(file), place))
        copies |= {Path("hk", proper_name(path)): path for path in find_attitude_files(file)}
        copies |= {Path("auxil", proper_name(path)): path for path in find_exposure_maps(file)}
    if readme := find_readme(files[0]):
        copies[Path(readme.name)] = readme
    return jobs, copies


def _named_level1_files(level1: PathLike | Iterable[PathLike]) -> list[Path]:
    names = [level1] if isinstance(level1, str | os.PathLike) else level1
    paths = [Path(name).expanduser() for name in names]
    if not paths:
        raise IXPEError("The list of Level-1 files is empty. Check the pattern that made it.")
    return list({path.resolve(): path for path in paths}.values())


def _protect_inputs(
    target: Path, jobs: list[_Job], copies: dict[Path, Path], weights: PathLike | None
) -> None:
    inputs = [path for job in jobs for path in (job.level2, *job.level1)] + list(copies.values())
    inputs += [] if weights is None else [Path(weights).expanduser()]
    for place in [job.place for job in jobs] + list(copies):
        written = target / place
        # In a folder, a plain file would also hide its gzipped original from the reader.
        twins = [written, Path(f"{written}.gz")] if place.parts else [written]
        for path in inputs:
            if path.exists() and any(twin.exists() and twin.samefile(path) for twin in twins):
                raise IXPEError(
                    f"Writing {target} would replace the input file {path}. Choose another name."
                )
    if not jobs[0].place.parts and target.is_dir():
        raise IXPEError(f"{target} is a folder. For one Level-2 file, name the file to write.")


def _tag_file(
    job: _Job, draft: Path, network: Network, allow_missing: bool, progress: bool
) -> list[str]:
    """Write one tagged file, and return what the user should be warned of."""
    path = draft / job.place
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        # Beside the output, because the system's temporary folder can be small or in memory.
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
        open_pairing(job.level2, job.level1, Path(scratch), progress=progress) as pairing,
    ):
        pairing.match()
        notes = _check_matches(pairing, allow_missing) + _check_properties(pairing)
        results = DiskBuckets(Path(scratch), _RESULT_RECORD)
        for rows, properties, tracks in pairing.batches():
            character = network.character(tracks.images())
            records = np.empty(len(rows), _RESULT_RECORD)
            records["row"] = rows
            records["values"] = np.column_stack([character, character, properties])
            results.add(records, rows // ROWS_PER_BUCKET)

        columns = _columns_to_write(pairing)
        values = _in_row_order(results, pairing.events.n_rows, list(columns))
        digest = hashlib.sha256(b"".join(a.tobytes() for a in network.kernels + network.biases))
        history = f"BG_CHAR added by threeml-ixpe with network {digest.hexdigest()[:12]}"
        write_with_columns(pairing.events, columns, values, history, path, notes)
        n_tagged = pairing.events.n_rows - pairing.failures.total()
    _log.info("Tagged %d events of %s", n_tagged, job.level2)
    return notes


def _check_matches(pairing: Pairing, allow_missing: bool) -> list[str]:
    if not pairing.failures.total():
        return []
    names = ", ".join(str(level1.file.path) for level1 in pairing.level1_files)
    if pairing.failures.total() == pairing.events.n_rows:
        raise IXPEError(
            f"{pairing.describe_failures()} That is every event: check that {names} "
            "belongs to this observation and detector unit."
        )
    if not allow_missing:
        raise IXPEError(
            f"{pairing.describe_failures()} Read {names}. To go on and give these events no "
            f"particle information, pass {Option('allow_missing', True)}."
        )
    return [f"{pairing.describe_failures()} Their BG_CHAR is NaN: no particle information."]


def _check_properties(pairing: Pairing) -> list[str]:
    anywhere = {name for level1 in pairing.level1_files for name in level1.properties}
    return [
        f"{level1.file.path} lacks {', '.join(sorted(lacking))}, which other segments have, so "
        "the Di Marco cut cannot test its events on that."
        for level1 in pairing.level1_files
        if (lacking := anywhere - set(level1.properties))
    ]


def _columns_to_write(pairing: Pairing) -> dict[str, str]:
    names = {"BG_CHAR"} | {name for level1 in pairing.level1_files for name in level1.properties}
    # Left alone, an old BG_PROB would contradict the new character.
    names |= {"BG_PROB"} & set(pairing.events.columns)
    return {name: text for name, text in _DESCRIPTIONS.items() if name in names}


def _in_row_order(results: DiskBuckets, n_rows: int, names: list[str]) -> Iterator[Array]:
    chosen = [list(_DESCRIPTIONS).index(name) for name in names]
    for key, first in enumerate(range(0, n_rows, ROWS_PER_BUCKET)):
        records = results.take(key)
        values = np.full((min(ROWS_PER_BUCKET, n_rows - first), len(names)), np.nan, np.float32)
        values[records["row"] - first] = records["values"][:, chosen]
        yield values
