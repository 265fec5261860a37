"""Phases from PINT, for timing solutions beyond a spin and a Keplerian orbit."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from astropy.time import Time
from scipy.interpolate import CubicSpline

from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.resources import offline
from threeml_ixpe.typing import Array

# PINT is slow, so it is asked at nodes, in blocks of this many.
_NODES = 512
_LONGEST_STEP_S, _STEPS_PER_ORBIT = 256.0, 200


def has_pint() -> bool:
    """Whether the extra is installed."""
    return find_spec("pint") is not None and find_spec("pint.toa") is not None


@contextmanager
def _quiet_and_offline() -> Iterator[None]:
    from loguru import logger

    logger.disable("pint")
    try:
        with warnings.catch_warnings(action="ignore"), offline():
            yield
    finally:
        logger.enable("pint")


@lru_cache(8)
def timing_model(text: str) -> Any:
    """PINT's, of the lines of a .par file that act on times at the barycentre."""
    with _quiet_and_offline():
        from pint.models import get_model

        return get_model(io.StringIO(text))


def _step_s(model: Any) -> float:
    if not model.is_binary:
        return _LONGEST_STEP_S
    period_s = model.pb()[0].to_value("s")
    passage = (1 - float(model.ECC.value or 0)) ** 1.5
    return float(min(period_s * passage / _STEPS_PER_ORBIT, _LONGEST_STEP_S))


@lru_cache(512)
def _block(text: str, number: int, step_s: float) -> CubicSpline:
    """The phase, less whole turns, against seconds since the block's start."""
    from pint.toa import get_TOAs_array

    seconds = step_s * np.arange(-3, _NODES + 4)
    days, rest = divmod(number * _NODES * step_s, SECONDS_PER_DAY)
    fraction = (rest + seconds + 69.184) / SECONDS_PER_DAY
    dates = Time(int(MJD_REFERENCE) + days, fraction, format="mjd", scale="tdb")
    with _quiet_and_offline():
        arrivals = get_TOAs_array(dates, "barycenter", ephem="builtin", include_bipm=False)
        turns, phases = timing_model(text).phase(arrivals, abs_phase=False)
    return CubicSpline(seconds, ((turns - turns[0]).value + phases.value).astype(float))


def pint_phases(text: str, times: Array) -> Array:
    """In cycles, for mission seconds at the barycentre."""
    # A power of two, so that the blocks' starts are exact.
    step_s = 2.0 ** np.floor(np.log2(_step_s(timing_model(text))))
    numbers, seconds = np.divmod(times, _NODES * step_s)
    phases = np.full(times.shape, np.nan)
    for number in np.unique(numbers[np.isfinite(numbers)]):
        own = numbers == number
        phases[own] = _block(text, int(number), step_s)(seconds[own])
    return phases
