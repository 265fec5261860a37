"""Drop the records that astromodels and 3ML log when nothing is amiss."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from threeml_ixpe.private_api import default_values

# Every copy of a Stokes polarization logs the first, and every template the second. IXPE has no
# Stokes V, and this package projects templates itself.
_ROUTINE = {
    "astromodels.core.polarization": "Only support Stokes parameters",
    "astromodels.functions.functions_2D": "for only small region",
}
_expected: set[str] = set()


def _is_not_routine(record: logging.LogRecord) -> bool:
    return _ROUTINE[record.name] not in str(record.msg)


def _is_not_of_a_default(record: logging.LogRecord) -> bool:
    """To copy a function, astromodels sets the bounds while the values are still the defaults."""
    text = str(record.msg)
    return not text.startswith("The current value") or not any(
        f"parameter {name} ({value}) " in text for name, value in default_values()
    )


def _is_unexpected(record: logging.LogRecord) -> bool:
    is_expected = str(record.msg) in _expected
    _expected.discard(str(record.msg))
    return not is_expected


def expect_again(names: Iterable[str]) -> None:
    """3ML is about to add these parameters to a model that already holds the same objects."""
    text = "External parameter {} already exist in the model. Overwriting it..."
    _expected.update(map(text.format, names))


def quieten_astromodels() -> None:
    """Install the filters that hold for any model."""
    for name in _ROUTINE:
        logging.getLogger(name).addFilter(_is_not_routine)
    logging.getLogger("astromodels.core.parameter").addFilter(_is_not_of_a_default)
    logging.getLogger("astromodels.core.model").addFilter(_is_unexpected)


@contextmanager
def without_chatter() -> Iterator[None]:
    """Drop a routine log line, and a warning about random samples that are not used here."""

    def is_not_routine(record: logging.LogRecord) -> bool:
        return "set the minimizer to" not in record.getMessage()

    logger = logging.getLogger("threeML.classicMLE.joint_likelihood")
    logger.addFilter(is_not_routine)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*% of samples have been thrown away", UserWarning)
            yield
    finally:
        logger.removeFilter(is_not_routine)
