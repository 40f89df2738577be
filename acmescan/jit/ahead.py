"""Compiles kernels before they are called, on several cores, while the study is still being read.

A kernel's signature is known only when it is called, so the calls of some small studies were
recorded in `catalogue.tsv`. Each line is a kernel with one signature, and its *uses*: the studies
and steps that called it, as "study/step". `python -m tests.jit.record` writes that file.

`start` puts line numbers into a pipe. Background processes, the *compilers*, which run this module,
each take the next number, store that kernel in the cache, and end when the pipe is empty. The
catalogue only saves time: a kernel that it lacks, or that a compiler fails on, is compiled by
`loader` when it is called.
"""

import contextlib
import gc
import os
import select
import sys
from collections.abc import Collection, Iterator, Sequence
from functools import cache as once
from pathlib import Path
from typing import NamedTuple

from acmescan.jit import cache

CATALOGUE = Path(__file__).with_name("catalogue.tsv")
_MOST_COMPILERS = 4  # Each takes about 200 MB, and a second to start.
_NUMBER_BYTES = 2
_SECONDS_A_LOOK = 0.01


class Recorded(NamedTuple):
    """A line of the catalogue."""

    kernel: str
    signature: cache.Signature
    uses: frozenset[str]


@once
def catalogue() -> list[Recorded]:
    """Every recorded kernel and signature, in the order in which they were first called."""
    entries = []
    for line in CATALOGUE.read_text().splitlines()[1:]:
        kernel, arguments, uses = line.split("\t")
        fields = (each.split(":") for each in arguments.split())
        signature = tuple((name, dtype, int(ndim)) for name, dtype, ndim in fields)
        entries.append(Recorded(kernel, signature, frozenset(uses.split())))
    return entries


def needed(studies: Collection[str], steps: Sequence[str]) -> list[Recorded]:
    """The kernels that every one of these recorded studies called in these steps, step by step."""
    by_step = (
        entry
        for step in steps
        for entry in catalogue()
        if all(f"{study}/{step}" in entry.uses for study in studies)
    )
    return list(dict.fromkeys(by_step))


class _Queue:
    """The kernels that were handed to compilers. A forked worker can wait for them too."""

    def __init__(self) -> None:
        self.keys: set[tuple[str, cache.Signature]] = set()
        self._to_take, self._to_add = os.pipe()
        os.set_blocking(self._to_take, False)
        self._alive: int | None = None  # A pipe that ends when the last compiler does.

    def add(self, entries: list[Recorded], threads: int, portable: bool) -> None:
        from acmescan.jit.process import start_module  # A warm run is spared its imports.

        numbers = (catalogue().index(entry) for entry in entries)
        os.write(self._to_add, b"".join(k.to_bytes(_NUMBER_BYTES) for k in numbers))
        self.keys |= {(entry.kernel, entry.signature) for entry in entries}
        if not self.at_work(0):
            self._alive, held_open = os.pipe()
            try:
                for _ in range(min(threads, len(entries), _MOST_COMPILERS)):
                    start_module(__name__, self._to_take, held_open, flags=["portable"] * portable)
            finally:
                os.close(held_open)

    def at_work(self, seconds: float) -> bool:
        """Whether a compiler is still running after up to this long."""
        if self._alive is None:
            return False
        watch = select.poll()
        watch.register(self._alive, select.POLLIN)
        return not watch.poll(1000 * seconds)


_queue = once(_Queue)


def lacking(entries: list[Recorded]) -> list[Recorded]:
    """The entries whose kernels are neither in the cache nor queued to be compiled."""
    absent = (entry for entry in entries if not cache.holds(entry.kernel, entry.signature))
    return [entry for entry in absent if (entry.kernel, entry.signature) not in _queue().keys]


def start(entries: list[Recorded], threads: int) -> None:
    """Have the `lacking` entries compiled in the background, in order. Nothing waits for them."""
    if threads > 1 and (absent := lacking(entries)) and cache.folder() is not None:
        with contextlib.suppress(OSError):  # Without the head start, the work only takes longer.
            _queue().add(absent, threads, portable=False)


def awaited(kernel: str, signature: cache.Signature) -> bytes | None:
    """Wait for a kernel's object code. Returns None if no compiler is going to bring it."""
    if (kernel, signature) not in _queue().keys:
        return None
    while not cache.holds(kernel, signature) and _queue().at_work(_SECONDS_A_LOOK):
        pass
    return cache.read(kernel, signature)


def fill(threads: int, portable: bool) -> Iterator[bool]:
    """Compile the whole catalogue. Yields, for each entry in turn, whether the cache now has it.

    Args:
        threads: How many compilers to use.
        portable: Compile for `cache.portable_processor` instead of for this processor.
    """
    target = cache.portable_processor() if portable else cache.processor()

    def stored(entry: Recorded) -> bool:
        return bool(cache.read(entry.kernel, entry.signature, [target]))

    queue = _Queue()
    if absent := [entry for entry in catalogue() if not stored(entry)]:
        queue.add(absent, threads, portable)
    for entry in catalogue():
        while not stored(entry) and queue.at_work(10 * _SECONDS_A_LOOK):
            pass
        yield stored(entry)


def _compile_queued(queue: int) -> None:
    """The work of a compiler."""
    os.chdir("/")  # Numba also takes settings from a file in the working directory.
    gc.disable()  # Numba makes many objects that live on, so collecting only costs time.
    from acmescan.jit.compiler import compile_kernel

    with contextlib.suppress(BlockingIOError):  # The queue is empty.
        while number := os.read(queue, _NUMBER_BYTES):
            kernel, signature, _ = catalogue()[int.from_bytes(number)]
            try:
                module = compile_kernel(kernel, signature, cache.ENTRY)
                code = cache.target_machine().emit_object(module)
            except Exception:
                # Empty code keeps later runs from trying again. If the kernel is ever called,
                # `loader` compiles it and reports the error.
                code = b""
            cache.write(kernel, signature, code)


if __name__ == "__main__":
    cache.folder()  # It is found before the working directory changes.
    if "portable" in sys.argv:
        cache.compile_portably()
    _compile_queued(int(sys.argv[1]))
    os._exit(0)  # Taking Numba's objects apart would keep a core busy for nothing.
