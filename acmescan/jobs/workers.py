"""Runs units side by side, on threads or on forked processes.

Threads share Python's lock for the bookkeeping between kernels. That caps them on many cores, and
on a busy virtual machine every wait for it gives the core away for milliseconds. Forked workers
share the loaded study just as well and never wait, so they are used wherever forking is safe.
"""

import ctypes
import gc
import mmap
import os
import pickle
import select
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, NoReturn

from acmescan.jobs.threads import owns_process

# Takes a unit's index, and a function that says when to give up.
Task = Callable[[int, Callable[[], bool]], Any]
Outcomes = Iterator[tuple[int, Any]]

_STOPPING = {signal.SIGINT, signal.SIGTERM}
_PR_SET_PDEATHSIG = 1


def can_fork() -> bool:
    """Whether this is acmescan's own process on Linux, with no other thread in mid-step."""
    return sys.platform == "linux" and owns_process() and threading.active_count() == 1


@contextmanager
def on_threads(task: Task, indices: list[int], count: int) -> Iterator[Outcomes]:
    """Yields each index with its result as it finishes. Leaving stops the workers, and waits."""
    stop, pool = threading.Event(), ThreadPoolExecutor(count)
    try:
        futures = {pool.submit(task, index, stop.is_set): index for index in indices}
        yield ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def on_processes(task: Task, indices: list[int], count: int) -> Iterator[Outcomes]:
    """The same on forked processes, which end with this one however it ends."""
    parent, stop = os.getpid(), mmap.mmap(-1, 1)
    pipes: list[BinaryIO] = []
    with ExitStack() as cleanup:
        # One token circles in a pipe. Whoever holds it takes that place in `indices`, and passes on
        # the next; unlike a lock, it needs no writable folder or shared-memory mount.
        queue = os.pipe()
        os.write(queue[1], bytes(4))
        for end in queue:
            cleanup.callback(os.close, end)

        def claim() -> int | None:
            place = int.from_bytes(os.read(queue[0], 4), "little")
            os.write(queue[1], (place + 1).to_bytes(4, "little"))
            return indices[place] if place < len(indices) else None

        gc.freeze()  # or the collector would make each worker copy every page that holds an object
        with suppress(AttributeError):  # Freed memory is copied too, unless glibc hands it back.
            ctypes.CDLL(None).malloc_trim(0)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)  # They stay blocked in workers.
        try:
            for _ in range(min(count, len(indices))):
                reader, writer = os.pipe()
                pipes.append(os.fdopen(reader, "rb", buffering=0))
                if (child := os.fork()) == 0:
                    _serve(task, parent, claim, writer, pipes, lambda: bool(stop[0]))
                os.close(writer)
                cleanup.callback(os.waitpid, child, 0)
        finally:
            for pipe in pipes:
                cleanup.callback(pipe.close)
            # A spare token frees the others if a worker was killed while it held the only one.
            cleanup.callback(os.write, queue[1], len(indices).to_bytes(4, "little"))
            cleanup.callback(stop.write_byte, 1)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield _collect(pipes)


def _serve(
    task: Task,
    parent: int,
    claim: Callable[[], int | None],
    out: int,
    pipes: list[BinaryIO],
    stopped: Callable[[], bool],
) -> NoReturn:
    """A worker's whole life. It reports each result, and last an exception or None."""

    def send(message: object) -> None:
        data = pickle.dumps(message)
        with open(out, "wb", closefd=False) as pipe:
            pipe.write(len(data).to_bytes(8, "little") + data)

    try:
        for pipe in pipes:
            pipe.close()
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        while os.getppid() == parent and not stopped() and (index := claim()) is not None:
            send((index, task(index, stopped)))
        send(None)
    except Exception as error:
        error.add_note(traceback.format_exc())
        send(error)
    finally:
        os._exit(0)


def _collect(pipes: list[BinaryIO]) -> Outcomes:
    poller, waiting = select.poll(), {pipe.fileno(): pipe for pipe in pipes}
    for pipe in pipes:
        poller.register(pipe, select.POLLIN)
    while waiting:
        for number, _ in poller.poll():
            size = int.from_bytes(_read(waiting[number], 8), "little")
            message = pickle.loads(_read(waiting[number], size))
            if isinstance(message, Exception):
                raise message
            if message is None:
                poller.unregister(waiting.pop(number))
            else:
                yield message


def _read(pipe: BinaryIO, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        if not (more := pipe.read(size - len(data))):
            raise ChildProcessError(
                "a worker was killed, perhaps for want of memory.\n"
                "Run the same command again, with more memory or fewer --threads; finished work "
                "is kept."
            )
        data += more
    return data
