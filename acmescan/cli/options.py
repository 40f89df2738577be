"""Turns declared options into Click's, and holds the options that several commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.errors import InputError
from acmescan.options import (
    REQUIRED,
    Choice,
    Count,
    File,
    Heading,
    Option,
    Settings,
    Switch,
    Text,
    options_of,
)

if TYPE_CHECKING:
    from acmescan.jobs.runner import Overwrite

# The library checks paths, and says more than Click can about what is wrong with them.
PATH = click.Path(path_type=Path, readable=False)


class _DeclaredType(click.ParamType):
    """Lets Click read the value of a `Flag`, by the flag's own kind."""

    name = "value"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        # Defaults and the values of a config file also come through here, already parsed.
        parsed = param.kind.parse(value) if isinstance(value, str) else value
        if (converted := param.kind.convert(parsed)) is None:
            self.fail(f"{value} is not {param.kind.wanted}.", param, ctx)
        return converted

    def shell_complete(self, ctx: Any, param: Any, incomplete: str) -> Any:
        return PATH.shell_complete(ctx, param, incomplete) if isinstance(param.kind, File) else []


class Flag(click.Option):
    """The command line's form of an option."""

    def __init__(self, names: str, *declaration: Any, hooks: Any = (), **named: Any) -> None:
        """Declare a flag.

        Args:
            names: The flag's spellings, and then its name in Python if that differs, as in
                "--gene genes".
            declaration: The arguments of `acmescan.options.Option`, continued by `named`.
            hooks: Further keywords for `click.Option`, such as a callback.
        """
        self.declared = declared = Option(*declaration, **named)
        self.kind = kind = declared.typed_kind or declared.kind
        more: dict[str, Any] = dict(hooks, multiple=declared.repeated, metavar=kind.metavar or None)
        if isinstance(kind, Switch):
            more["is_flag"] = True
        elif not declared.commas:  # A list with commas stays text, for the settings to check.
            more["type"] = (
                click.Choice(kind.choices) if isinstance(kind, Choice) else _DeclaredType()
            )
        if declared.default is REQUIRED:
            more["required"] = True
        elif declared.default not in (None, ()):
            more.update(default=declared.default, show_default="[default" not in declared.help)
        super().__init__(names.split(), help=declared.help, **more)

    def get_help_extra(self, ctx: click.Context) -> Any:
        extra = super().get_help_extra(ctx)
        if self.kind.shown_range:
            extra["range"] = self.kind.shown_range
        return extra


def flags_of(settings: type[Settings], **defaults: Any) -> list[click.Parameter]:
    """A flag for each option that a class of settings declares. `defaults` replace its own."""
    return [
        Flag(each.flag(name), **vars(each) | {"default": defaults.get(name, each.default)})
        for name, each in options_of(settings).items()
        if not each.set_by
    ]


class HeadedCommand(click.Command):
    """A command whose help lists the options under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[Heading, list[Any]] = {heading: [] for heading in Heading}
        for param in self.get_params(ctx):
            heading = param.declared.heading if isinstance(param, Flag) else Heading.RUNNING
            rows[heading].append(param.get_help_record(ctx))
        for heading in filter(rows.get, Heading):
            with formatter.section(heading.value):
                formatter.write_dl(rows[heading])


def command(*params: click.Parameter, **more: Any) -> Any:
    """A decorator that makes a function a command with these parameters."""
    return click.command(params=list(params), **more)


def _parse_task(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"{text!r} is not I/N with I from 1 to N, such as 3/20.")
    return int(match[1]), int(match[2])


FOLDER = click.Argument(["folder"], metavar="DIR", type=PATH)
FOLDERS = click.Argument(["folders"], metavar="DIR...", type=PATH, nargs=-1, required=True)
THREADS = Flag(
    "--threads", Count(1, 4096), "The most threads to use.  [default: what the job was given]"
)
SHARD = Flag(
    "--shard task",
    Text("I/N"),
    "In a job array, do task I of N, counting from 1.",
    hooks={"callback": _parse_task},
)
OVERWRITE_FLAGS = (
    Flag(
        "--overwrite",
        Switch(),
        "Start afresh, removing only acmescan's files. A new scan removes the old one's analyses; "
        "a new analysis keeps the scan.",
    ),
    Flag("--refresh", Switch(), "Start afresh only if the inputs or settings have changed."),
)


def overwrite_mode(overwrite: bool, refresh: bool) -> "Overwrite":
    """What --overwrite and --refresh ask of `acmescan.jobs.runner`."""
    if overwrite and refresh:
        raise InputError("--overwrite and --refresh contradict each other.", "Give one of them.")
    if overwrite:
        return "always"
    return "if-changed" if refresh else "never"
