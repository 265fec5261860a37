"""Hide 3ML's routine messages while many fits run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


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
