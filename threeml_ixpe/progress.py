"""Progress bars for work that may take more than a few seconds."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def progress(label: str, items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """A bar that appears after two seconds in a terminal or a notebook, and never in a log file."""
    # A notebook's stream is no terminal, so tqdm alone would hide the bar there.
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = is_notebook or getattr(sys.stderr, "isatty", bool)()
    return tqdm(items, label, leave=False, delay=2, disable=not is_watched, **options)
