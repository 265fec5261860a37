"""`xspec_model`, and the astromodels class of each XSPEC model. Saved models name these classes."""

import difflib
from functools import cache
from inspect import Parameter as Argument
from inspect import Signature
from typing import Any

import yaml
from astromodels import Function1D, FunctionMeta
from astropy import units

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.units import KevFunction
from threeml_ixpe.model.xspec import library
from threeml_ixpe.model.xspec.library import XspecEntry, catalogue

PREFIX = "XSPEC_"
_ABUNDANCES = ["angr", "aspl", "feld", "aneb", "grsa", "wilm", "lodd", "lpgp", "lpgs"]
_NORM = {
    "desc": "XSPEC's norm",
    "initial value": 1,
    "min": 1e-30,
    "max": 1e24,
    "is_normalization": True,
    "transformation": "log10",
}


class _XspecFunction(KevFunction):
    entry: XspecEntry
    abundances: Any

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        *shape, norm = values if self.entry.is_additive else (*values, 1.0)
        return norm * library.evaluate(self.entry, energies_kev, shape, self.abundances.value)


def _definition(entry: XspecEntry) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for parameter in entry.parameters():
        parameters[parameter.name] = own = {
            "desc": f"XSPEC's {parameter.name}"
            + (f", in {parameter.unit}" if parameter.unit else ""),
            "initial value": parameter.value,
            "fix": not parameter.is_free,
            "unit": "keV" if parameter.unit.lower() == "kev" else "",
        }
        if parameter.bounds is not None:
            own |= {
                "min": min(parameter.value, *parameter.bounds),
                "max": max(parameter.value, *parameter.bounds),
            }
    table = {"desc": "XSPEC's abund", "initial value": "angr", "allowed values": _ABUNDANCES}
    return {
        "description": f"XSPEC's {entry.name}",
        "parameters": parameters | ({"norm": _NORM} if entry.is_additive else {}),
        "properties": {"abundances": table},
    }


@cache
def _class_of(name: str) -> Any:
    entry = catalogue()[name]
    if entry.depends_on_spectrum:
        raise IXPEError(
            f"XSPEC's {entry.name} reads a spectrum's XFLT keywords, so it cannot be used here. "
            "For polconst, pollin and polpow use threeml_ixpe's stokes, pollin and polpow."
        )
    library.require_working(entry)
    definition = _definition(entry)

    def evaluate(self: _XspecFunction, x: Any, *values: Any) -> Any:
        return self.in_model_units(x, *values)

    # astromodels checks the arguments' names against the definition.
    names = ["self", "x", *definition["parameters"]]
    evaluate.__signature__ = Signature(  # type: ignore[attr-defined]
        [Argument(label, Argument.POSITIONAL_OR_KEYWORD) for label in names]
    )
    members = {
        "__doc__": yaml.safe_dump(definition, sort_keys=False),
        "__module__": __name__,
        "entry": entry,
        "is_factor": not entry.is_additive,
        "evaluate": evaluate,
        "_set_units": KevFunction._set_units,
    }
    return FunctionMeta(PREFIX + name, (_XspecFunction, Function1D), members)


class _OnDemand(FunctionMeta):
    """Makes a name known to astromodels at no cost; making all the classes would take seconds."""

    def __new__(mcs, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> Any:
        return type.__new__(mcs, name, bases, members)

    def __call__(cls, **values: Any) -> Any:
        return _class_of(cls.__name__.removeprefix(PREFIX))(**values)


for _name in catalogue():
    _members = {"_properties": None, "_function_definition": {"description": f"XSPEC's {_name}"}}
    _OnDemand(PREFIX + _name, (Function1D,), _members)


def __getattr__(name: str) -> Any:
    """For unpickling."""
    if name.startswith(PREFIX) and name.removeprefix(PREFIX) in catalogue():
        return _class_of(name.removeprefix(PREFIX))
    raise AttributeError(name)


def xspec_model(name: str, *, abundances: str = "angr", **values: float) -> Function1D:
    """One of XSPEC's own additive or multiplicative models, as an astromodels function.

    It needs ``pip install threeml-ixpe[xspec]``. Parameters have XSPEC's names, defaults, hard
    limits and units, and are fixed where XSPEC freezes them. An additive model has a `norm`.

    Parameters
    ----------
    name : str
        Such as "nthcomp" or "tbabs".
    abundances : str
        As XSPEC's ``abund`` command, such as "wilm".
    **values : float
        Start values, by the parameters' names.

    Returns
    -------
    astromodels.Function1D

    Examples
    --------
    >>> spectrum = xspec_model("tbabs", nH=0.5) * xspec_model("nthcomp", Gamma=2.1, kT_e=20)
    """
    known = catalogue()
    if not known:
        raise IXPEError("XSPEC's models need xspectrampoline: pip install 'threeml-ixpe[xspec]'.")
    if (key := str(name).lower()) not in known:
        close = ", ".join(difflib.get_close_matches(key, known))
        raise IXPEError(
            f"XSPEC has no additive or multiplicative model {name!r}; convolution models are not "
            f"supported.{f' Similar names: {close}.' if close else ''}"
        )
    if abundances not in _ABUNDANCES:
        raise IXPEError(f"abundances must be one of {_ABUNDANCES}; got {abundances!r}.")
    function = _class_of(key)(abundances=abundances)
    for given, value in values.items():
        if (parameter := function.parameters.get(given)) is None:
            raise IXPEError(f"{name} has the parameters {list(function.parameters)}, not {given}.")
        number, (low, high) = units.Quantity(value, parameter.unit).value, parameter.bounds
        if low is not None and not low <= number <= high:
            raise IXPEError(f"{given} of {name} lies between {low:g} and {high:g}; got {value}.")
        parameter.value = float(number)
    return function
