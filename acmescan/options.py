"""How an option is declared: its kind of value, its default, its help and its heading.

A command's settings are a frozen dataclass that derives from `Settings`, with each field made by
`option`. From that one declaration come the flag, its entry in `--help`, its key in a config file,
the check of a value given in Python, and the value that a result folder stores.

This module imports neither Click nor NumPy, so both the library and `--help` can afford it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum
from os import PathLike
from pathlib import Path
from typing import Any

from acmescan.errors import InputError

REQUIRED: Any = MISSING  # The default of an option that must be given.
# Takes the text that was given, and the path at which a file of that name would be.
_WordTest = Callable[[str, Path], bool]


class Heading(Enum):
    """The headings of a scan's `--help`, in the order in which they are shown."""

    MAIN_FILES = "Main files"
    EXPRESSION = "Expression"
    GENOTYPES = "Genotypes"
    DESIGN = "Study design"
    SAMPLES_AND_GENES = "Which samples and genes"
    VARIANTS = "Which variants"
    PAIRS = "Which pairs"
    TESTS = "Tests and output"
    SLURM = "Slurm"
    RUNNING = "Running"


class Kind(ABC):
    """A kind of value, with its range or its choices."""

    wanted: str  # Completes the messages "... is not ___" and "Set it to ___".
    metavar = ""  # Stands for the value in `--help`. If it is empty, Click chooses.
    shown_range = ""  # Follows the option's help, as in [x>=1].

    @abstractmethod
    def convert(self, value: Any) -> Any:
        """A value in the one type that the settings hold, such as the int 1000000 for 1e6.

        A value of any type may be given. If it is not of this kind, the result is None.
        """

    def parse(self, text: str) -> Any:
        """The value that a word of the command line spells, or the word if it spells none."""
        return text


class Text(Kind):
    """Any text."""

    wanted = "text"

    def __init__(self, metavar: str = "TEXT") -> None:
        self.metavar = metavar

    def convert(self, value: Any) -> Any:
        return value if isinstance(value, str) else None


class Choice(Kind):
    """One of a few words."""

    def __init__(self, *choices: str, metavar: str = "") -> None:
        self.choices, self.metavar = choices, metavar
        self.wanted = f"one of {', '.join(map(repr, choices))}"

    def convert(self, value: Any) -> Any:
        return value if isinstance(value, str) and value in self.choices else None


class File(Kind):
    """The path of an input or an output. Whoever opens the file checks that it exists."""

    wanted = "a path"

    def __init__(self, metavar: str = "PATH", is_word: _WordTest = lambda *_: False) -> None:
        """Some options take a file or a word, such as a covariate's name; `is_word` tells which."""
        self.metavar, self.is_word = metavar, is_word

    def convert(self, value: Any) -> Any:
        text = value.__fspath__() if isinstance(value, PathLike) else value
        if not isinstance(text, str) or "\0" in text:
            return None
        return text if isinstance(value, str) and self.is_word(text, Path(text)) else Path(text)


class Unstated(float):
    """A default that equals its number, and yet can be told apart from that number being given."""


class Number(Kind):
    """A number from `low` to `high` inclusive, or the one `word` that may stand in its place."""

    def __init__(self, low: float, high: float, whole: bool = False, word: str = "") -> None:
        self.low, self.high, self.word = low, high, word
        self.type: type = int if whole else float
        self.wanted = "a whole number" if whole else "a number"
        if low > -math.inf:
            self.wanted += f" from {low:,}" + (f" to {high:,}" if high < math.inf else " up")
        self.wanted += word and f", or {word!r}"
        self.metavar = ("INTEGER" if whole else "FLOAT") + (word and f"|{word}")

    def convert(self, value: Any) -> Any:
        if isinstance(value, Unstated) or (isinstance(value, str) and value == self.word != ""):
            return value
        # Trying the value, rather than testing its type, admits NumPy's scalars and Decimal.
        with suppress(TypeError, ValueError, ArithmeticError):
            number = self.type(value)
            if self.low <= value <= self.high and (self.type is float or number == value):
                return number
        return None

    def parse(self, text: str) -> Any:
        try:
            return self.type(text)
        except ValueError:
            return text


class Switch(Number):
    """On or off: a flag that takes no value. In Python, 1 and 0 will do as well."""

    def __init__(self) -> None:
        super().__init__(0, 1)
        self.type, self.wanted = bool, "true or false"


class Count(Number):
    """A whole number whose range `--help` shows."""

    def __init__(self, low: int, high: float = math.inf) -> None:
        super().__init__(low, high, whole=True)
        self.metavar = "N"
        self.shown_range = f"{low}<=x<={high}" if high < math.inf else f"x>={low}"


class Probability(Number):
    """A number up to 1. A significance level cannot be 0, so 0 is accepted only with `zero`."""

    def __init__(self, zero: bool = False, metavar: str = "FLOAT RANGE") -> None:
        super().__init__(0 if zero else math.ulp(0), 1)
        self.metavar, self.shown_range = metavar, "0<=x<=1" if zero else "0<x<=1"
        if not zero:
            self.wanted = "a number above 0 and at most 1"


@dataclass(frozen=True)
class Option:
    """The declaration of one option.

    Attributes:
        kind: The values that the option accepts.
        help: The text in `--help`. If it has a "[default: ...]" of its own, that replaces the one
            that would be added.
        heading: Where a scan's `--help` lists the option. Other commands have one plain list.
        default: The value when none is given; REQUIRED makes the option required. None is a valid
            value only where it is the default, or with `none_is_default`.
        repeated: The value is a tuple, and the flag may be given several times.
        commas: Text is split at its commas, and the items are sorted and made distinct.
        none_is_default: None asks for the default.
        earlier: The value that a folder from before this option had, if not the default.
        set_by: For a setting without a flag of its own, the words that set it in a command line.
        typed_kind: A narrower kind for the command line, where an extra digit is easily typed.
    """

    kind: Kind
    help: str = ""
    heading: Heading = Heading.RUNNING
    default: Any = None
    repeated: bool = False
    commas: bool = False
    none_is_default: bool = False
    earlier: Any = ...
    set_by: str = ""
    typed_kind: Kind | None = None

    def flag(self, name: str) -> str:
        """What a user types to set the option that is called `name` in Python."""
        return self.set_by or "--" + name.replace("_", "-")

    def checked(self, name: str, value: Any) -> Any:
        """Check a value that was given in Python.

        Args:
            name: The option's name, for the message.
            value: What was given. For a repeated option it is one item or an iterable of items.

        Returns:
            The value in the type that the settings hold.

        Raises:
            InputError: The value has the wrong type, or lies outside the range or the choices.
        """
        if value is None and (self.default is None or self.none_is_default):
            return self.default
        if not self.repeated:
            return self._checked_item(name, value)
        several = isinstance(value, Iterable) and not isinstance(value, str)
        items = list(value) if several else [value]
        if self.commas and all(isinstance(item, str) for item in items):
            items = sorted({word.strip() for item in items for word in item.split(",")} - {""})
        return tuple(self._checked_item(name, item) for item in items)

    def _checked_item(self, name: str, value: Any) -> Any:
        if (converted := self.kind.convert(value)) is None:
            remedy = f"Set {name} to {self.kind.wanted}."
            raise InputError(f"{self.flag(name)} cannot be {value!r}.", remedy)
        return converted


def option(default: Any, *declaration: Any, **named: Any) -> Any:
    """Declare a field of a `Settings` dataclass. The other arguments are those of `Option`."""
    declared = Option(*declaration, **named, default=default)  # type: ignore[misc]
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True)
class Settings:
    """The base of the dataclasses whose fields are options. Making one checks every value."""

    def __post_init__(self) -> None:
        for name, declared in options_of(type(self)).items():
            # The dataclass is frozen, so plain assignment would raise.
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))


def options_of(settings: type[Settings]) -> dict[str, Option]:
    """The options that a class of settings declares, by name and in order."""
    return {each.name: each.metadata["option"] for each in fields(settings)}


def stored_values(settings: Settings) -> dict[str, Any]:
    """The settings as JSON values for a result folder. Files are left out: they are inputs."""
    values = {name: getattr(settings, name) for name in earlier_stored_values(type(settings))}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def earlier_stored_values(settings: type[Settings]) -> dict[str, Any]:
    """For each stored setting, the value that a folder had if it is older than the setting."""
    return {
        name: each.default if each.earlier is ... else each.earlier
        for name, each in options_of(settings).items()
        if not isinstance(each.kind, File)
    }
