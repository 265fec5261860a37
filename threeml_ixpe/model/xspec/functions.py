"""`xspec_model`, and the astromodels class of each XSPEC model. Saved models name these classes."""

import difflib
from functools import cache
from inspect import Parameter as Argument
from inspect import Signature
from typing import Any

import numpy as np
import yaml
from astromodels import Function1D, FunctionMeta, get_units
from astromodels.functions.function import CompositeFunction, Function
from astropy import units

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.units import KevFunction, model_energy_per_kev, model_flux_in_cgs
from threeml_ixpe.model.xspec import library
from threeml_ixpe.model.xspec.catalogue import (
    LOCAL_VARIABLE,
    TABLE,
    XspecEntry,
    catalogue,
    known_tables,
    read_table,
    remember_table,
    remembered_table,
)
from threeml_ixpe.private_api import operation_of, parent_of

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


# The tables that this process has opened, by name.
_TABLES: dict[str, XspecEntry] = {}


class _XspecFunction(KevFunction):
    entry: XspecEntry
    abundances: Any
    parameters: Any

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        *shape, norm = values if self.entry.kind == "add" else (*values, 1.0)
        return norm * library.evaluate(self.entry, energies_kev, shape, self.abundances.value)

    def fast_call(self, x: Any) -> Any:
        """Past astromodels' memo, which mistakes two functions of equal values for each other."""
        return self.in_model_units(x, *(own.value for own in self.parameters.values()))


class XspecConvolution(_XspecFunction):
    """Called with a function, it gives that function convolved."""

    def _misuse(self) -> IXPEError:
        operand = "tbabs" if self.entry.is_factor else "diskbb"
        return IXPEError(
            f"{self.entry.name} is a convolution. Call it with the model that it acts on, as in "
            f'xspec_model("{self.entry.name}")(xspec_model("{operand}")).'
        )

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        raise self._misuse()

    def __mul__(self, other: Any) -> Any:
        """Python would group cflux * tbabs * powerlaw from the left, unlike XSPEC."""
        raise self._misuse()

    def __pow__(self, operand: Function) -> "Convolved":
        """The form in which astromodels saves and rebuilds it."""
        return Convolved("**", self, operand)

    def __call__(self, operand: Any) -> "Convolved":
        if not isinstance(operand, Function):
            raise self._misuse()
        fixed = operand.fixed_units
        if (fixed is not None and fixed[1] == units.one) != self.entry.is_factor:
            wanted = "a multiplicative model alone" if self.entry.is_factor else "a whole spectrum"
            raise IXPEError(f"{self.entry.name} acts on {wanted}; got {operand.description}.")
        terms = getattr(operand, "functions", [operand])
        norms = [
            parameter
            for term in terms
            for parameter in term.parameters.values()
            if parameter.static_name in ("K", "F", "norm")
        ]
        # The flux takes the place of one normalization.
        if self.entry.sets_flux and norms and all(norm.free for norm in norms):
            norms[0].fix = True
        return self**operand


class Convolved(KevFunction, CompositeFunction):
    """An XSPEC convolution with the function that it acts on."""

    @property
    def is_factor(self) -> bool:  # type: ignore[override]
        """Whether it multiplies a spectrum, rather than being one."""
        return bool(operation_of(self)[1].entry.is_factor)

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        _, kernel, operand = operation_of(self)
        entry, own = kernel.entry, [parameter.value for parameter in kernel.parameters.values()]
        unit, per_kev = 1.0 if entry.is_factor else model_flux_in_cgs(), model_energy_per_kev()
        seed = unit * operand(library.WIDE_ENERGIES * per_kev)
        found = library.convolve(entry, seed, own, kernel.abundances.value)
        if not entry.sets_flux:
            return library.from_wide_grid(entry, energies_kev, found)
        if not library.WIDE_EDGES[0] * 0.999 <= own[0] < own[1] <= library.WIDE_EDGES[-1]:
            raise IXPEError(
                f"{entry.name} needs 0.01 <= Emin < Emax <= 1000 keV; got {own[0]} and {own[1]}."
            )
        peak = np.argmax(np.abs(seed))
        return found[peak] / (seed[peak] or 1.0) * unit * operand(energies_kev * per_kev)

    def __call__(self, x: Any) -> Any:
        found = self.in_model_units(x)
        if isinstance(x, units.Quantity) and not self.is_factor:
            current = get_units()
            return found.to(1 / (current.energy * current.area * current.time))
        return found

    fast_call = __call__


def xspec_unit(parameter: Any) -> str:
    """As XSPEC words it, which astropy may not know. It is empty for any other parameter."""
    holder = parent_of(parameter)
    for function in getattr(holder, "functions", [holder]):
        if isinstance(function, _XspecFunction):
            pairs = zip(function.parameters.values(), function.entry.parameters(), strict=False)
            if units_found := [listed.unit for own, listed in pairs if own is parameter]:
                return units_found[0]
    return ""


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
        "parameters": parameters | ({"norm": _NORM} if entry.kind == "add" else {}),
        "properties": {"abundances": table},
    }


@cache
def _class_of(name: str) -> Any:
    entry = catalogue().get(name) or _TABLES.get(name) or remembered_table(name)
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
        "is_factor": entry.is_factor,
        "evaluate": evaluate,
        "_set_units": KevFunction._set_units,
    }
    base = XspecConvolution if entry.kind == "con" else _XspecFunction
    return FunctionMeta(PREFIX + name, (base, Function1D), members)


class _OnDemand(FunctionMeta):
    """Makes a name known to astromodels at no cost; making all the classes would take seconds."""

    def __new__(mcs, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> Any:
        return type.__new__(mcs, name, bases, members)

    def __call__(cls, **values: Any) -> Any:
        return _class_of(cls.__name__.removeprefix(PREFIX))(**values)


for _name in [*catalogue(), *known_tables()]:
    _members = {"_properties": None, "_function_definition": {"description": f"XSPEC's {_name}"}}
    _OnDemand(PREFIX + _name, (Function1D,), _members)


def __getattr__(name: str) -> Any:
    """For unpickling."""
    if name.startswith(PREFIX) and name.removeprefix(PREFIX) in [
        *catalogue(),
        *_TABLES,
        *known_tables(),
    ]:
        return _class_of(name.removeprefix(PREFIX))
    raise AttributeError(name)


def xspec_model(name: str, *, abundances: str = "angr", **values: float) -> Function1D:
    """One of XSPEC's models, or a table model, as an astromodels function.

    It needs ``pip install threeml-ixpe[xspec]``. Parameters have XSPEC's names, defaults, hard
    limits and units, and are fixed where XSPEC freezes them. An additive model has a `norm`. Call
    a convolution with the function that it acts on.

    Parameters
    ----------
    name : str
        Such as "nthcomp", "tbabs", "thcomp" or "atable{reflection.fits}".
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
    >>> scattered = xspec_model("simpl", FracSctr=0.2)(xspec_model("diskbb", Tin=0.8))
    """
    known = catalogue()
    if not known:
        raise IXPEError("XSPEC's models need xspectrampoline: pip install 'threeml-ixpe[xspec]'.")
    if table := TABLE.fullmatch(str(name).strip()):
        entry = read_table(table[1].lower(), table[2].strip())
        key, _TABLES[entry.name] = entry.name, entry
        remember_table(entry)
    elif (key := str(name).lower()) not in known:
        close = ", ".join(difflib.get_close_matches(key, known))
        raise IXPEError(
            f"XSPEC has no model {name!r}.{f' Similar names: {close}.' if close else ''} A table "
            f"is written atable{{FILE}}, and local models are found through {LOCAL_VARIABLE}."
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
