"""Drop the records that astromodels logs as warnings when nothing is amiss.

No record says enough to tell a harmless case from a real one, so each filter looks at the call
that logged it.
"""

import inspect
import logging
import traceback
from collections.abc import Callable
from itertools import islice
from types import FrameType

from threeml_ixpe.private_api import template_image


def drop_when(logger: str, text: str, is_harmless: Callable[[FrameType], bool]) -> None:
    """Drop a logger's records with this text, if the call that logs them is harmless."""

    def is_kept(record: logging.LogRecord) -> bool:
        if text not in str(record.msg):
            return True
        frame = inspect.currentframe()
        while frame is not None and frame.f_code.co_filename != record.pathname:
            frame = frame.f_back
        return frame is None or not is_harmless(frame)

    logging.getLogger(logger).addFilter(is_kept)


def _has_only_q_and_u(call: FrameType) -> bool:
    others = call.f_locals.get("kwargs")
    return others is not None and all(value is None for value in others.values())


def _is_from_parser(call: FrameType) -> bool:
    callers = islice(traceback.walk_stack(call), 4)
    return any(frame.f_code.co_filename.endswith("model_parser.py") for frame, _ in callers)


def _is_small_template(call: FrameType) -> bool:
    pixel_deg2 = call.f_locals.get("area")
    return pixel_deg2 is not None and pixel_deg2 * template_image(call.f_locals["self"])[0].size < 4


def quieten_astromodels() -> None:
    """Install the filters that hold for any model."""
    # To copy a model, astromodels passes I=None and V=None, and sets bounds before values.
    drop_when("astromodels.core.polarization", "Only support Stokes parameters", _has_only_q_and_u)
    drop_when("astromodels.core.parameter", "The current value of the parameter", _is_from_parser)
    drop_when("astromodels.functions.functions_2D", "for only small region", _is_small_template)
