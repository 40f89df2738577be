"""Reads --config: a TOML file that gives a command's options, with [slurm] for `submit`'s own."""

import os
from pathlib import Path
from typing import Any

import click

from acmescan.cli.options import Flag
from acmescan.errors import InputError
from acmescan.options import File, Heading, Kind, Number, Switch, Text


def config_flag(text: str) -> Flag:
    """The flag --config with this help. It is eager, so the file is read before other options."""
    hooks = {"is_eager": True, "expose_value": False, "callback": _apply}
    return Flag("--config", File(), text, Heading.MAIN_FILES, hooks=hooks)


def _apply(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's values the command's defaults, so that flags win."""
    if path is not None:
        context.default_map = read_config(path, context.find_root().command)


def read_config(path: Path, root: Any) -> dict[str, Any]:
    """Read and check a config file.

    Args:
        path: The file. The options of `scan` and `run` stand at its top level, and those that
            `submit` adds stand under [slurm].
        root: The program's group of commands, from which the options are taken.

    Returns:
        The values by option name, with relative paths taken from the file's own folder.
    """
    commands = root.commands["scan"], root.commands["run"], root.commands["submit"].commands["run"]
    of_scan, of_run, submit = (
        {option.name: option for option in command.params if option.name != "config"}
        for command in commands
    )
    scan = of_scan | of_run
    slurm = {name: option for name, option in submit.items() if name not in scan}
    table = _load(path)
    section = table.pop("slurm", {})
    if not isinstance(section, dict):
        raise InputError("slurm is not a table.", "Start it with a line [slurm].", path=path)
    return _values(path, table, scan, slurm, "") | _values(path, section, slurm, scan, "slurm.")


def _load(path: Path) -> dict[str, Any]:
    import tomllib

    try:
        data = path.read_bytes()  # Editors on Windows may write UTF-16, or a byte order mark.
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
    """Check one table against its `options`. `others` are the options of the file's other table."""
    values = {}
    for key, value in table.items():
        name, place = key.replace("-", "_"), f"key {prefix}{key}"
        if name not in options:
            remedy = _suggestion(name, options, others, bool(prefix))
            raise InputError("there is no such option.", remedy, path=path, place=place)
        if name in values:
            raise InputError("it is set twice.", "Keep one of the two.", path=path, place=place)
        option = options[name]
        kind = Text() if option.declared.commas else option.kind  # The settings check such lists.
        items = value if option.multiple and isinstance(value, list) else [value]
        items = [_checked(path, place, kind, item) for item in items]
        values[name] = items if option.multiple else items[0]
    return values


def _checked(path: Path, place: str, kind: Kind, value: Any) -> Any:
    """Check one value of the file at `path`. A relative path is taken from that file's folder."""
    if isinstance(kind, Text) and type(value) is int:
        value = str(value)  # as in region = 22
    # Python lets true stand for 1, and "" for the working folder. In a file both are slips.
    slip = isinstance(value, bool) != isinstance(kind, Switch)
    if slip or (isinstance(kind, File) and not value) or kind.convert(value) is None:
        lacks_quotes = not isinstance(kind, Number) and not isinstance(value, str)
        wanted = "text in quotes" if lacks_quotes else kind.wanted
        raise InputError(f"{value!r} is not {wanted}.", "Correct it.", path=path, place=place)
    if not isinstance(kind, File):
        return value
    whole = path.parent / os.path.expanduser(value)
    if kind.is_word(value, whole):
        return value
    # Dropping "configs/.." reads better in messages, but is wrong if configs is a symbolic link.
    short = Path(os.path.normpath(whole))
    return short if os.path.realpath(short) == os.path.realpath(whole) else whole


def _suggestion(name: str, options: dict[str, Any], others: dict[str, Any], inside: bool) -> str:
    """The remedy for an unknown key, which lies `inside` the [slurm] table or above it."""
    from difflib import get_close_matches

    side = f"{'above' if inside else 'under'} the line [slurm]"
    if name in others:
        return f"It belongs {side}."
    if close := get_close_matches(name.lower(), [*options, *others, "slurm"], 1):
        where = f", {side}" if close[0] in others else ""
        return f"Did you mean {close[0]}{where}?"
    return f"The keys are {', '.join(options)}."
