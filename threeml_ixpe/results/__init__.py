"""Summaries, checks and figures of a fit."""

from typing import Any

import lazy_loader

import threeml_ixpe

# The public names are listed in __init__.pyi.
_attribute, _, _names = lazy_loader.attach_stub(__name__, __file__)
# This one runs fits, and so lives above this layer. Released scripts import it from here.
__all__ = sorted([*_names, "polarization_in_bins"])


def __getattr__(name: str) -> Any:
    return threeml_ixpe.polarization_in_bins if name == "polarization_in_bins" else _attribute(name)


def __dir__() -> list[str]:
    return __all__
