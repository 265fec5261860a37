"""Models from a saved file, and spectra from an expression such as "tbabs*powerlaw"."""

import ast
import logging
import re
from collections.abc import Mapping
from functools import reduce
from operator import mul
from pathlib import Path
from typing import Any

import astromodels
import yaml
from astromodels import Function1D, Parameter
from astromodels.core.model_parser import ModelParser
from astromodels.functions.function import Function

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.functions.disk_blackbody import DiskBlackbody
from threeml_ixpe.model.xspec.catalogue import TABLE, catalogue
from threeml_ixpe.model.xspec.functions import PREFIX, XspecConvolution, xspec_model
from threeml_ixpe.typing import PathLike

_LARGEST_BYTES = 50_000_000
# A saved model is nested about 10 deep, and repeats next to nothing by alias.
_DEEPEST, _MOST_REPEATED, _MOST_TERMS = 50, 100_000, 50
_ADVICE = "Write it with model.save(path) in astromodels."

_EXAMPLE = 'Write names joined by * and +, such as "tbabs*(diskbb+powerlaw)".'


class _Complaints(logging.Handler):
    """astromodels logs what is wrong with a model, then raises an error with no message."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class _Loader(yaml.SafeLoader):
    """Refuses a key given twice, of which YAML would silently keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.YAMLError(
                    f"{key.value!r} is given twice (line {key.start_mark.line + 1})"
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _check_nesting(text: bytes | str) -> None:
    """Refuse YAML that is nested too deep to be walked, or that aliases would blow up."""
    opened: list[tuple[str | None, int]] = []
    sizes, count, repeated = dict[str | None, int](), 0, 0
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        size = sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        count, repeated = count + size, repeated + size - 1
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        if len(opened) > _DEEPEST or repeated > _MOST_REPEATED:
            raise yaml.YAMLError(
                f"it is nested over {_DEEPEST} deep, or repeats over {_MOST_REPEATED:,} entries"
            )


def _check_components(content: dict[str, Any], file: Path) -> None:
    """astromodels takes a polarization that it does not recognize for none at all."""
    for name, source in content.items():
        spectrum = source.get("spectrum") if isinstance(source, dict) else None
        for component in spectrum.values() if isinstance(spectrum, dict) else ():
            if not isinstance(component, dict):
                continue
            unknown = [key for key in list(component)[1:] if key != "polarization"]
            terms = component.get("polarization") or {}
            if isinstance(terms, dict) and set(terms) not in (
                set(),
                {"Q", "U"},
                {"degree", "angle"},
            ):
                unknown += list(terms)
            if unknown:
                raise IXPEError(
                    f"{file}: cannot use {', '.join(map(str, unknown))} in {name}. A component is "
                    "a function, then a polarization with Q and U or with degree and angle."
                )


def read_model(path: PathLike) -> Any:
    """The model in a YAML file: UTF-8 or UTF-16, with or without a byte-order mark."""
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > _LARGEST_BYTES:
            raise IXPEError(f"{file} is over 50 MB, so it is no saved model. {_ADVICE}")
        _check_nesting(text := file.read_bytes())
        content = yaml.load(text, _Loader)
    except OSError as error:
        raise IXPEError(
            f"Cannot read the model {file}: {error.strerror}. Check the path."
        ) from error
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())
        raise IXPEError(f"{file} is not valid YAML in UTF-8: {cause}. {_ADVICE}") from error
    if not isinstance(content, dict) or not content:
        raise IXPEError(f"{file} holds no astromodels model. {_ADVICE}")
    _check_components(content, file)
    complaints, logger = _Complaints(), logging.getLogger("astromodels")
    logger.addHandler(complaints)
    try:
        return ModelParser(model_dict=content).get_model()
    except Exception as error:
        cause = complaints.messages[0] if complaints.messages else repr(error)
        raise IXPEError(f"{file} is not a valid astromodels model: {cause}. {_ADVICE}") from error
    finally:
        logger.removeHandler(complaints)


def _function(name: str) -> Function:
    """astromodels' own if it has the name, so that the meaning does not depend on the extras."""
    known = {
        key.lower(): member
        for key, member in vars(astromodels).items()
        if isinstance(member, type) and issubclass(member, Function1D) and member is not Function1D
    }
    known |= {"diskbb": DiskBlackbody, "diskblackbody": DiskBlackbody}
    if name == "constant":
        # As a factor it would be degenerate with the normalization.
        factor = known[name](k=1)
        factor.k.fix = True
        return factor
    if name in known:
        return known[name]()
    if not catalogue():
        raise IXPEError(
            f"astromodels has no function {name!r}. For XSPEC's models: "
            "pip install 'threeml-ixpe[xspec]'."
        )
    return xspec_model(name.removeprefix(PREFIX.lower()))


class _Expression:
    """A spectrum in XSPEC's notation. `terms` gets its functions with their names, in order."""

    def __init__(self, text: str) -> None:
        self._unreadable = IXPEError(f"Cannot read the spectrum {text!r}. {_EXAMPLE}")
        self._tables = [match[0] for match in TABLE.finditer(text)]
        self.terms: list[tuple[str, Function]] = []
        plain = " ".join(TABLE.sub(r"\1", text).lower().split())
        if max(len(re.findall(r"\w+", plain)), plain.count("(")) > _MOST_TERMS:
            raise IXPEError(f"A spectrum can have at most {_MOST_TERMS} terms. Give fewer.")
        # Brackets end a convolution's reach, so they become calls, which the tree keeps.
        plain = re.sub(r"(^|[+*(]) ?(?=\()", r"\1_", re.sub(r"\) ?\(", ")*(", plain))
        try:
            self.spectrum = self._built(ast.parse(plain, mode="eval").body)
        except (SyntaxError, RecursionError) as error:
            raise self._unreadable from error

    def _built(self, node: ast.expr) -> Function:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return self._built(node.left) + self._built(node.right)
        return self._product(self._factors(node))

    def _factors(self, node: ast.expr) -> list[Function]:
        match node:
            case ast.Name(id=name):
                is_table = name in ("atable", "mtable", "etable") and self._tables
                function = xspec_model(self._tables.pop(0)) if is_table else _function(name)
                self.terms.append((name, function))
                return [function]
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return self._factors(left) + self._factors(right)
            case ast.Call(func=ast.Name(id=name) as outer, args=[inner], keywords=[]):
                outside = [] if name == "_" else self._factors(outer)
                return [self._product([*outside, self._built(inner)])]
        raise self._unreadable

    def _product(self, factors: list[Function]) -> Function:
        """A convolution acts on all that follows it; one of a factor, on the next alone."""
        for index, factor in reversed(list(enumerate(factors))):
            if isinstance(factor, XspecConvolution):
                if index + 1 == len(factors):
                    raise IXPEError(
                        f"{factor.entry.name} is a convolution, and acts on what follows it, as in "
                        '"tbabs*thcomp(diskbb)".'
                    )
                end = index + 2 if factor.entry.is_factor else len(factors)
                factors[index:end] = [factor(reduce(mul, factors[index + 1 : end]))]
        return reduce(mul, factors)


def _named(asked: str, parameters: Mapping[str, Parameter]) -> Parameter:
    """`parameters` are by "term.name", where a repeated term ends in its number."""
    found = [key for key in parameters if asked.lower() in (key.lower(), key.lower().split(".")[1])]
    if len(found) != 1:
        raise IXPEError(
            f"{asked!r} names {'several' if found else 'none'} of the spectrum's parameters. Use "
            f"one of {', '.join(found or parameters)}."
        )
    return parameters[found[0]]


def parse_spectrum(text: str, fixed: Mapping[str, float], starts: Mapping[str, float]) -> Function:
    """With some parameters fixed, and others freed from a start. Case does not matter."""
    expression = _Expression(text.replace("\0", "?"))
    spectrum, terms = expression.spectrum, expression.terms
    names = [name for name, _ in terms]
    parameters = {
        f"{name}{names[:index].count(name) + 1 if names.count(name) > 1 else ''}."
        f"{parameter.static_name}": parameter
        for index, (name, function) in enumerate(terms)
        for parameter in function.parameters.values()
    }
    for values, is_free in ((starts, True), (fixed, False)):
        for asked, value in values.items():
            parameter = _named(asked, parameters)
            low, high = parameter.bounds
            # A column of 0 is just below astromodels' least one.
            value = low if value == 0 and low is not None and 0 < low <= 1e-4 else value
            if (low is not None and not value >= low) or (high is not None and not value <= high):
                raise IXPEError(f"{asked} must lie between {low} and {high}; got {value:g}.")
            parameter.value, parameter.free = value, is_free
    return spectrum
