"""Options from a TOML file."""

import os
from pathlib import Path
from typing import Any

import click

from acmescan.cli.options import PATH
from acmescan.errors import InputError

_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "integer": ((int,), "a whole number"),
    "integer range": ((int,), "a whole number"),
    "integer or auto": ((int, str), 'a whole number or "auto"'),
    "float": ((int, float), "a number"),
    "boolean": ((bool,), "true or false"),
}


def config_option(text: str) -> dict[str, Any]:
    """The keywords that make --config, with this help. It is read before the other options."""
    return {"type": PATH, "is_eager": True, "expose_value": False, "callback": _apply, "help": text}


def _apply(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's values the command's defaults, so that flags win."""
    if path is not None:
        context.default_map = read_config(path, context.find_root().command)


def read_config(path: Path, root: Any) -> dict[str, Any]:
    """The options of `scan` at the top level, and those that `submit` adds under [slurm]."""
    scan, submit = (
        {option.name: option for option in command.params if option.name != "config"}
        for command in (root.commands["scan"], root.commands["submit"].commands["scan"])
    )
    slurm = {name: option for name, option in submit.items() if name not in scan}
    table = _load(path)
    section = table.pop("slurm", {})
    if not isinstance(section, dict):
        raise InputError("slurm is not a table.", "Start it with a line [slurm].", path=path)
    return _values(path, table, scan, slurm, "") | _values(path, section, slurm, scan, "slurm.")


def _load(path: Path) -> dict[str, Any]:
    import tomllib

    try:
        data = path.read_bytes()
        utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        cause = f"cannot read this file ({error.strerror})."
        raise InputError(cause, "Check the path given as --config.", path=path) from error
    except UnicodeError as error:
        raise InputError("this text is not UTF-8.", "Save it as UTF-8.", path=path) from error
    except ValueError as error:
        remedy = 'Write lines such as window = 1000000 or expression = "data/tpm.bed".'
        raise InputError(f"this is not valid TOML: {error}.", remedy, path=path) from error


def _values(
    path: Path, table: dict[str, Any], options: dict[str, Any], others: dict[str, Any], prefix: str
) -> dict[str, Any]:
    values = {}
    for key, value in table.items():
        name, place = key.replace("-", "_"), f"key {prefix}{key}"
        if name not in options:
            remedy = _suggestion(name, options, others, bool(prefix))
            raise InputError("there is no such option.", remedy, path=path, place=place)
        if name in values:
            raise InputError("it is set twice.", "Keep one of the two.", path=path, place=place)
        option = options[name]
        items = value if option.multiple and isinstance(value, list) else [value]
        items = [_checked(path, place, option, item) for item in items]
        values[name] = items if option.multiple else items[0]
    return values


def _checked(path: Path, place: str, option: click.Option, value: Any) -> Any:
    kinds, wanted = _KINDS.get(option.type.name, ((str,), "text in quotes"))
    if int in kinds and float not in kinds and isinstance(value, float) and value.is_integer():
        value = int(value)  # 1e6
    if option.type.name == "text" and type(value) is int:
        value = str(value)  # region = 22
    if type(value) not in kinds:
        raise InputError(f"{value!r} is not {wanted}.", "Correct it.", path=path, place=place)
    names_method = option.name == "library_sizes" and value.lower() == "tmm"
    if isinstance(option.type, click.Path) and not names_method:
        if not value or "\0" in value:
            raise InputError(f"{value!r} is not a path.", "Correct it.", path=path, place=place)
        whole = path.parent / os.path.expanduser(value)
        if option.name == "interaction" and not whole.is_file():
            return value  # a covariate's name
        short = Path(os.path.normpath(whole))  # This drops "configs/..", which a link forbids.
        return short if os.path.realpath(short) == os.path.realpath(whole) else whole
    try:
        return option.type.convert(value, None, None)
    except click.BadParameter as error:
        raise InputError(error.message, "Correct it.", path=path, place=place) from error


def _suggestion(name: str, options: dict[str, Any], others: dict[str, Any], inside: bool) -> str:
    from difflib import get_close_matches

    side = f"{'above' if inside else 'under'} the line [slurm]"
    if name in others:
        return f"It belongs {side}."
    if close := get_close_matches(name.lower(), [*options, *others, "slurm"], 1):
        where = f", {side}" if close[0] in others else ""
        return f"Did you mean {close[0]}{where}?"
    return f"The keys are {', '.join(options)}."
