"""The package's one error type and one warning type."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class IXPEError(ValueError):
    """Input that cannot be used. The message names the cause and says what to do.

    Examples
    --------
    >>> try:
    ...     read_observation(data, detectors=4)
    ... except IXPEError as error:
    ...     print(error)
    detectors must be numbers from 1 to 3, such as (1, 3): 4.
    """


class IXPEWarning(UserWarning):
    """An assumption was made that could change a result.

    Examples
    --------
    Stop at the first such assumption:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", IXPEWarning)
    ...     plugin = IXPELike("ixpe", data)
    """


def warn(message: str) -> None:
    """Issue an `IXPEWarning`."""
    warnings.warn(message, IXPEWarning, stacklevel=3)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the text of each warning that is shown. None is shown twice.

    Notices of deprecation are left out of the list, since they say nothing of the results.
    """
    texts: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Warning | str, kind: type[Warning], *where: Any, **named: Any) -> None:
            if str(message) in texts:
                return
            if not issubclass(kind, DeprecationWarning | FutureWarning):
                texts.append(str(message))
            show(message, kind, *where, **named)

        warnings.showwarning = keep  # type: ignore[assignment]
        yield texts
