"""Writes and reads the JSON records of a result folder, such as plans and receipts.

A record is checked against its TypedDict as it is read, so the code that uses it can trust its
keys and types, and a damaged file gets a clear error.
"""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypedDict, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from acmescan.errors import InputError
from acmescan.results.folder import draft
from acmescan.results.versions import CURRENT, FORMATS
from acmescan.version import __version__

Shape = TypeVar("Shape")

# The classes that `json` gives for each plain type. A whole float may be written as an int.
_PLAIN: dict[Any, set[type]] = {
    str: {str},
    int: {int},
    float: {int, float},
    bool: {bool},
    NoneType: {NoneType},
}


class Stamped(TypedDict):
    """What every record begins with."""

    format_version: int
    program_version: str


def stamp() -> Stamped:
    """The versions with which this program begins each record."""
    return {"format_version": CURRENT.version, "program_version": __version__}


def write_record(path: Path, record: Mapping[str, object]) -> None:
    """Write a record in one piece, indented for people to read. It is stamped unless it was."""
    with draft(path) as temporary:
        temporary.write_text(json.dumps({**stamp(), **record}, indent=1) + "\n")


def read_record(path: Path, shape: type[Shape]) -> Shape | None:
    """Read a record that conforms to the TypedDict `shape`. Returns None if there is no file.

    A file that is damaged, somebody else's or of a newer format raises `InputError`.
    """
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > CURRENT.version:
        raise InputError(
            f"these results have format version {version}, and acmescan {__version__} reads "
            f"versions up to {CURRENT.version}.",
            f"Upgrade to the acmescan that wrote them ({record.get('program_version')}) or newer.",
            path=path,
        )
    require(record, Stamped, path)
    if version not in FORMATS:
        raise _damaged(path)
    require(record, shape, path)
    return cast(Shape, record)


def require(value: object, shape: Any, path: Path) -> None:
    """Refuse the file `path` unless `value`, which was read from it, conforms to `shape`."""
    if not conforms(value, shape):
        raise _damaged(path)


def _damaged(path: Path) -> InputError:
    """The error for a record that cannot be understood."""
    return InputError(
        "this file is damaged, or was not written by acmescan.",
        "If it is acmescan's, delete it and run the command that made it again; finished work "
        "is kept. Otherwise choose another folder.",
        path=path,
    )


def conforms(value: Any, shape: Any) -> bool:
    """Whether a JSON value has the type `shape`.

    The type may be built of plain types, unions, lists, tuples, dicts and TypedDicts.
    A TypedDict's `NotRequired` keys may be absent, and keys that it does not name may be present.
    """
    if shape is Any:
        return True
    if classes := _plain_classes(shape):
        return type(value) in classes
    origin, members = get_origin(shape), get_args(shape)
    if origin in (Union, UnionType):
        return any(conforms(value, member) for member in members)
    if origin is list:
        return isinstance(value, list) and _all_conform(value, members[0])
    if origin is dict:
        return isinstance(value, dict) and _all_conform(list(value.values()), members[1])
    if origin is tuple:
        fits = isinstance(value, list) and len(value) == len(members)
        return fits and all(map(conforms, value, members))
    if not isinstance(value, dict) or not value.keys() >= shape.__required_keys__:
        return False
    return all(conforms(value[key], kind) for key, kind in _fields(shape).items() if key in value)


def _all_conform(values: list[Any], shape: Any) -> bool:
    if classes := _plain_classes(shape):  # One pass, as a list may hold every sample or gene.
        return set(map(type, values)) <= classes
    return shape is Any or all(conforms(value, shape) for value in values)


@cache
def _plain_classes(shape: Any) -> set[type]:
    """The classes that a plain type, or a union of plain types, allows. Others give none."""
    members = get_args(shape) if get_origin(shape) in (Union, UnionType) else (shape,)
    if not all(member in _PLAIN for member in members):
        return set()
    return {kind for member in members for kind in _PLAIN[member]}


@cache
def _fields(shape: Any) -> dict[str, Any]:
    return get_type_hints(shape)
