"""Warn of cuts on columns that no selection of ours can stay inside, such as W_MOM."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.errors import Option
from threeml_ixpe.observation.deferred_warnings import DeferredWarnings
from threeml_ixpe.observation.events import DetectorData, Events
from threeml_ixpe.observation.prior_cuts.expressions import Condition
from threeml_ixpe.observation.prior_cuts.gaps import emptiest_gap
from threeml_ixpe.observation.prior_cuts.history import ROW, columns_of, recorded_conditions
from threeml_ixpe.typing import Array

_ADVICE = (
    "The responses hold for all events, so fluxes will be too low, and after a cut on a track's "
    "weight or angle the polarization will be wrong. Use the uncut file, with "
    f"{Option('particle_cut')} if you wish."
)
# Cuts on these sets of columns are followed elsewhere, or are the mission's usual screening.
_HANDLED = (
    {"TIME"},
    {"PI", "ENERGY"},
    {"PHASE"},
    {"X", "Y"},
    {ROW, "TRG_ID"},
    {"STATUS", "STATUS2", "BKG_TAG"},
)
_SUSPECT, _LEAST_SHARE = 55.0, 0.01
_N_PROBES = 400


@dataclass(frozen=True)
class _Range:
    """Where a sharp edge is suspect, and the length over which a natural edge fades."""

    low: float
    high: float
    fade: float


# Beyond these ranges a column may end sharply by its nature, or by the cut of Di Marco et al.
_WEIGHT, _CHARACTER = _Range(0.05, 0.9, 0.05), _Range(0.05, 0.95, 0.25)
_EXTRA = {"EVT_FRA": _Range(0.8, 0.97, 0.05), "NUM_PIX": _Range(70.0, 300.0, 15.0)}
_ANGLE = _Range(-90.0, 90.0, 20.0)


def check_columns(unit: DetectorData, sample: Array, deferred: DeferredWarnings) -> None:
    """From the header's record, or else from values that end at a sharp edge."""
    recorded = [each.text for each in recorded_conditions(unit.header) if not _is_handled(each)]
    if recorded:
        message = f"The header records a cut that the exposure does not allow for. {_ADVICE}"
        deferred.add(message, unit.origin, ", ".join(dict.fromkeys(recorded))[:200])
        return
    for name, values, limits in _columns(unit.events.take(sample)):
        values = np.sort(values[np.isfinite(values)].astype(float))
        step = (limits.high - limits.low) / _N_PROBES
        probes = limits.low + step * (np.arange(_N_PROBES) + 0.5)
        gap = emptiest_gap(values, probes, step, limits.fade, step / 2)
        # The gaps between a few repeated values are no sign of a cut.
        is_continuous = np.count_nonzero(np.diff(values)) > min(len(values) / 2, _N_PROBES)
        has_edge = any(limits.low < end < limits.high for end in (gap.start, gap.stop))
        if is_continuous and has_edge and gap.missing > max(_SUSPECT, _LEAST_SHARE * len(values)):
            span = f"{max(gap.start, limits.low):.3g} to {min(gap.stop, limits.high):.3g}"
            message = f"The events seem to have been cut in {name} already. {_ADVICE}"
            deferred.add(message, unit.origin, f"none from {span}")


def _is_handled(condition: Condition) -> bool:
    if re.fullmatch(r"not isnull\(\w+\)", condition.text):  # the reader drops those rows too
        return True
    return any(set() < columns_of(condition) <= columns for columns in _HANDLED)


def _columns(events: Events) -> Iterator[tuple[str, Array, _Range]]:
    yield "angle", np.degrees(np.arctan2(events.u, events.q)) / 2, _ANGLE
    for name, values, limits in (
        ("W_MOM", events.w_mom, _WEIGHT),
        ("W_NN", events.modulation, _WEIGHT),
        ("particle character", events.particle_character, _CHARACTER),
    ):
        if values is not None:
            yield name, values[values > 0], limits
    for name, values in events.extra.items():
        if values.ndim == 1 and values.dtype.kind in "iuf":
            if name == "NUM_PIX":  # spreading whole numbers makes the axis continuous
                values = values + np.random.default_rng(0).random(len(values))
            if name in _EXTRA:
                yield name, values, _EXTRA[name]
