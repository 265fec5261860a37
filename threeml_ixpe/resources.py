"""The threads and the memory that the machine has to give, and the network that is not taken.

numba's own `parallel=True` is not used: its OpenMP layer aborts in a forked child, and its
fallback layer aborts when two Python threads call it at once.
"""

import multiprocessing
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

from astropy.utils import data, iers
from numba import config

from threeml_ixpe.errors import IXPEError

# Set in ipyparallel engines and MPI processes.
_ENGINE_VARIABLES = ("IPP_CLUSTER_ID", "IPP_CONNECTION_INFO", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")

# The loaded columns and the selected copy, if every row is selected and has every optional column.
PEAK_BYTES_PER_EVENT = 105
_RANGES_PER_THREAD = 4


def thread_count() -> int:
    """NUMBA_NUM_THREADS if set; else one inside a worker process, and all cores outside."""
    is_worker = multiprocessing.parent_process() is not None or any(
        name in os.environ for name in _ENGINE_VARIABLES
    )
    if is_worker and "NUMBA_NUM_THREADS" not in os.environ:
        return 1
    return int(config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@cache
def _pool() -> tuple[ThreadPoolExecutor, int]:
    count = thread_count()
    return ThreadPoolExecutor(max(count - 1, 1), "threeml-ixpe"), count


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_split(function: Callable[..., object], n_items: int, *args: object, least: int = 1) -> None:
    """Call ``function(start, stop, *args)`` on ranges that together cover `n_items`.

    A thread gets at least `least` items, so that small jobs skip the cost of waking one.
    """
    if n_items < 2 * least:
        function(0, n_items, *args)
        return
    pool, count = _pool()
    parts = min(count, n_items // least)
    # Whichever thread is free takes the next range, so one that is slow to wake holds nothing up.
    n_ranges = min(_RANGES_PER_THREAD * parts, n_items) if parts > 1 else 1
    ranges = iter(list(pairwise(n_items * index // n_ranges for index in range(n_ranges + 1))))

    def work() -> None:
        for start, stop in ranges:
            function(start, stop, *args)

    others = [pool.submit(work) for _ in range(1, parts)]
    try:
        work()
    finally:
        for future in others:
            if not future.cancel():
                future.result()


@contextmanager
def alongside(job: Callable[[], object]) -> Iterator[None]:
    """Run a job beside the block, if there is a thread to spare. Its error comes first."""
    if thread_count() == 1:
        job()
        yield
        return
    # Not in the pool, for which the block may wait.
    with ThreadPoolExecutor(1) as spare:
        future = spare.submit(job)
        try:
            yield
        finally:
            future.result()


def require_memory(n_events: int, origin: str) -> None:
    """Raise unless there is room to load and fit this many events."""
    needed, available = n_events * PEAK_BYTES_PER_EVENT, available_bytes()
    if available is not None and needed > available:
        raise IXPEError(
            f"{origin}: {n_events:,} events need about {needed / 1e9:.3g} GB of memory "
            f"({PEAK_BYTES_PER_EVENT} bytes each), but {available / 1e9:.3g} GB is available. "
            "Use a larger machine or fewer detector units, or cut the files in time first."
        )


def available_bytes(root: Path = Path("/")) -> int | None:
    """Free memory within any cgroup limit; all physical memory where that is not known."""
    free_kib = _number_in(root / "proc/meminfo", "MemAvailable:")
    if free_kib is None:
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, ValueError, OSError):
            return None
    room = [free_kib * 1024]
    groups = re.findall(r"^\d+:(memory|):/(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE)
    for controller, group in groups:
        # Version 1 of cgroups names the controller, and version 2 does not.
        limit_file, usage_file, prefix = (
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
            if controller
            else ("memory.max", "memory.current", "")
        )
        # A batch system sets its limit on a group above the process's own.
        for level in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / controller / level
            if (limit := _number_in(folder / limit_file)) is not None:
                file_cache = sum(
                    _number_in(folder / "memory.stat", f"{prefix}{kind}_file ") or 0
                    for kind in ("active", "inactive")
                )
                room.append(max(limit - (_number_in(folder / usage_file) or 0) + file_cache, 0))
    return min(room)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _number_in(path: Path, label: str = "") -> int | None:
    match = re.search(rf"^{label}\s*(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else None


@cache
def ixpeobssim_folder() -> Path:
    """Where its data files are; importing it would write in the user's home."""
    spec = find_spec("ixpeobssim")
    if spec is None or not spec.submodule_search_locations:
        raise IXPEError("The IXPE responses come with ixpeobssim. Run `pip install ixpeobssim`.")
    return Path(next(iter(spec.submodule_search_locations)))


@contextmanager
def offline() -> Iterator[None]:
    """Some versions of astropy fetch leap seconds for a date in UTC, once their table is old."""
    with iers.conf.set_temp("auto_download", False), data.conf.set_temp("allow_internet", False):
        yield
