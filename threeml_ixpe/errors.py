"""The package's one error type and one warning type."""

import warnings


class IXPEError(ValueError):
    """Input that cannot be used. The message names the cause and says what to do."""


class IXPEWarning(UserWarning):
    """An assumption was made that could change a result."""


def warn(message: str) -> None:
    """Issue an `IXPEWarning`."""
    warnings.warn(message, IXPEWarning, stacklevel=3)
