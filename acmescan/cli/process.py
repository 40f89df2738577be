"""What belongs to the process and not to a command: messages, signals and the exit status."""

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
from typing import Any

import click

from acmescan.errors import InputError
from acmescan.jobs.threads import start_no_library_pools
from acmescan.remarks import log


class Group(click.Group):
    """Runs a command so that whatever a user can mend ends in a message, not a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        start_no_library_pools()
        _spare_the_collector()
        _keep_freed_memory()
        _start_logging()
        try:
            with _interruptible():
                return super().invoke(ctx)
        except InputError as error:
            message, status = str(error), 2
        except KeyboardInterrupt:
            message, status = "interrupted. Run the same command again to resume.", 1
        except BrokenPipeError:  # as under `| head`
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


def _spare_the_collector() -> None:
    """Imports make many objects and no garbage: look at them rarely, and not again on leaving."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """Let each batch reuse the last one's memory, instead of faulting it in again page by page."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with suppress(AttributeError, OSError):  # Only glibc has, and needs, these settings.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C and SIGTERM raise KeyboardInterrupt, even if a library recasts it as its own error."""
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
    try:
        yield
    except Exception as error:
        if received:
            raise KeyboardInterrupt from error
        raise


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        stamp = "" if sys.stderr.isatty() else f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} "
        label = "Warning: " if record.levelno >= logging.WARNING else ""
        return f"{stamp}{label}{record.message}"


def _start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.setLevel(logging.INFO)
