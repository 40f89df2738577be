"""Shows progress: as a bar on a terminal, and otherwise as plain lines in the log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from acmescan.remarks import log

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress(name: str, total: int) -> Iterator[Callable[[int], object]]:
    """Track `total` amounts of work. Call the yielded function with each further amount done."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # Its thread would outlive a bar, and keep workers from forking.
        shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=total, desc=name, bar_format=shape, leave=False) as bar:
            yield bar.update
        return

    started = told = time.monotonic()
    done = 0

    def advance(amount: int) -> None:
        nonlocal done, told
        done += amount
        now = time.monotonic()
        if done == total:
            log.info(f"{name}: 100% in {now - started:,.1f} s")
        elif now - told > _SECONDS_BETWEEN_LINES:
            left = (now - started) * (total - done) / done
            log.info(f"{name}: {100 * done // total}%, about {left:,.0f} s left")
            told = now

    yield advance
