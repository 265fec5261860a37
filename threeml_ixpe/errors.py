"""The package's one error type and one warning type, and the hints in their messages.

A message names an argument through `Option`, and gives other advice that only suits Python through
`Advice`. Python and the command then each put these in their own words.
"""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from typing import Any

from threeml_ixpe.typing import PathLike

# A hint travels through an f-string between two of these characters, which no font has.
_MARK = "\U0010fffd"
_NUMBER = r"(?:[\[(]*+(?:np\.\w+\()?+[-+]?\d[\d.e+-]*+[\])]*+[,\s]++)"
_MANY_NUMBERS = re.compile(rf"({_NUMBER}{{4}}){_NUMBER}{{12,}}")
_LONG_WORD = re.compile(r"(?<!\S)(\S{200})\S{100,}(\S{100})")


class _Hint:
    def __str__(self) -> str:
        return _MARK + json.dumps([type(self).__name__, *astuple(self)]) + _MARK  # type: ignore[call-overload]


@dataclass(frozen=True)
class Option(_Hint):
    """An argument of the library: its name alone, or with a value, or with ``""`` for "name="."""

    name: str
    value: Any = None

    def worded(self, flags: Mapping[str, str] | None) -> str:
        """For Python, or for a command that has these flags, by the names of the arguments."""
        value = tuple(self.value) if isinstance(self.value, list) else self.value
        if (flag := (flags or {}).get(self.name)) is None:
            shown = f'"{value}"' if value and isinstance(value, str) else value
            return self.name if value is None else f"{self.name}={shown}"
        if value is False and not flag.startswith("--no-"):
            return f"--no-{flag[2:]}"
        if value is None or isinstance(value, bool):
            return flag
        return " ".join([flag, *map(str, value if isinstance(value, tuple) else [value])]).rstrip()


@dataclass(frozen=True)
class Advice(_Hint):
    """Words for a Python user, and those for a user of the command."""

    python: str
    command: str

    def worded(self, flags: Mapping[str, str] | None) -> str:
        """As for `Option`."""
        return self.python if flags is None else self.command


PHASE_ADVICE = Advice(
    "Pass phase= a function of mission seconds, a column name or an Ephemeris",
    "Give --par, --frequency or --phase-column",
)


class Message(str):
    """A text in Python's words, which keeps its hints.

    Attributes
    ----------
    marked : str
        The text to put into another message, hints and all.
    """

    marked: str

    def __new__(cls, text: object) -> "Message":
        marked = text.marked if isinstance(text, Message) else str(text)
        message = super().__new__(cls, _worded(marked, None))
        message.marked = marked
        return message

    def for_command(self, flags: Mapping[str, str]) -> str:
        """In the words of a command that has these flags."""
        return _worded(self.marked, flags)


def _worded(marked: str, flags: Mapping[str, str] | None) -> str:
    def word(hint: re.Match[str]) -> str:
        kind, *fields = json.loads(hint[1])
        return (Option if kind == "Option" else Advice)(*fields).worded(flags)

    return re.sub(rf'{_MARK}(\["(?:Option|Advice)", .*?\]){_MARK}', word, marked)


def _abridged(text: str) -> str:
    """Messages quote what was given, which may be a long array or a long word."""
    text = text.marked if isinstance(text, Message) else text
    text = _LONG_WORD.sub(r"\1...\2", text)
    return _MANY_NUMBERS.sub(r"\1..., ", text)


def message_of(problem: BaseException | str) -> Message:
    """That of any error or warning."""
    arguments = getattr(problem, "args", ())
    return Message(arguments[0] if arguments and isinstance(arguments[0], Message) else problem)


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

    def __init__(self, *arguments: object) -> None:
        super().__init__(
            *(Message(_abridged(own)) if isinstance(own, str) else own for own in arguments)
        )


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
    warnings.warn(IXPEWarning(Message(message)), stacklevel=3)


@contextmanager
def kept_warnings() -> Iterator[list[Message]]:
    """Yield a list that gets the text of each warning that is shown. None is shown twice.

    Notices of deprecation are left out of the list, since they say nothing of the results.
    """
    texts: list[Message] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Warning | str, kind: type[Warning], *where: Any, **named: Any) -> None:
            if str(message) in texts:
                return
            if not issubclass(kind, DeprecationWarning | FutureWarning):
                texts.append(message_of(message))
            show(message, kind, *where, **named)

        warnings.showwarning = keep  # type: ignore[assignment]
        yield texts


class DeferredWarnings:
    """Warnings that are held back until every file, or every bin, has been seen."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}
        self._others: dict[str, warnings.WarningMessage] = {}

    def add(self, message: str, path: PathLike, detail: str = "") -> None:
        """Record `message` for a file. What differs between files belongs in `detail`."""
        self._places.setdefault(message, []).append(f"{path} ({detail})" if detail else f"{path}")

    @contextmanager
    def about(self, place: str) -> Iterator[None]:
        """Record all that are issued meanwhile."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            for own in caught:
                if isinstance(own.message, IXPEWarning):
                    self.add(message_of(own.message).marked, place)
                else:
                    self._others[str(own.message)] = own

    def warn(self) -> None:
        """Give each warning once, naming its files or bins."""
        for own in self._others.values():
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
        for message, places in self._places.items():
            warn(f"{message} In: {'; '.join(dict.fromkeys(places))}.")
