"""What belongs to the whole program: its list of commands, messages, signals and exit status."""

import atexit
import ctypes
import errno
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import click

from acmescan.errors import InputError
from acmescan.jobs.threads import start_no_library_pools
from acmescan.remarks import log


class Program(click.Group):
    """Lists the commands under headings, and runs one of them.

    Whatever a user can mend ends in a message and an exit status, and never in a traceback.
    """

    def __init__(self, sections: dict[str, list[click.Command]], **more: Any) -> None:
        super().__init__(commands=list(chain(*sections.values())), **more)
        self.sections = sections

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Give each command its whole first paragraph, where Click would cut it to one line."""
        width = max(len(name) for name, command in self.commands.items() if not command.hidden)
        for heading, commands in self.sections.items():
            rows = [
                (f"{command.name:{width}}", command.get_short_help_str(limit=sys.maxsize))
                for command in commands
                if not command.hidden
            ]
            with formatter.section(heading):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        start_no_library_pools()
        _collect_garbage_rarely()
        _keep_freed_memory()
        _start_logging()
        try:
            with _interruptible():
                return super().invoke(ctx)
        except InputError as error:
            message, status = str(error), 2
        except KeyboardInterrupt:
            message, status = "interrupted. Run the same command again to resume.", 1
        except BrokenPipeError:
            # The reader has had enough, as under `| head`. Python flushes stdout at exit, which
            # would fail again unless stdout leads somewhere.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(0)
        except MemoryError:
            message, status = "out of memory. Ask for more, or use fewer --threads.", 1
        except OSError as error:
            message, status = str(error), 1
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                message += "\nMake room and run the same command again; finished work is kept."
        click.echo(f"Error: {message}", err=True)
        sys.exit(status)


def _collect_garbage_rarely() -> None:
    """Spare the time that Python spends examining imported objects, none of which is garbage."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # Frozen objects are not examined once more at exit.


def _keep_freed_memory() -> None:
    """Let each batch reuse the last one's memory, instead of faulting it in again page by page."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with suppress(AttributeError, OSError):  # Only glibc has, and needs, these settings.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD: smaller blocks come from the heap.
        mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD: the heap keeps this much free memory.


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM raise KeyboardInterrupt, even if a library turns it into an error."""
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # A shell's background job ignores Ctrl-C.
            signal.signal(number, interrupt)
    try:
        yield
    except Exception as error:
        if received:
            raise KeyboardInterrupt from error
        raise


class _Formatter(logging.Formatter):
    """Labels warnings, and gives each line the time when it goes to a log file."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        stamp = "" if sys.stderr.isatty() else f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} "
        label = "Warning: " if record.levelno >= logging.WARNING else ""
        return f"{stamp}{label}{record.message}"


def _start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.setLevel(logging.INFO)
