"""Goes through files in order, while other threads already work on the next few."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from acmescan.results.reader import PairsPart, Results

Advance = Callable[[int], object]  # is told how many more rows are done
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_order(
    do: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """Yield `do(item)` for each item in order, as `map` does, with the help of `threads` threads.

    Only a few items are done ahead, so that their outcomes never fill the memory.
    """
    if not threads:  # The caller has no thread to spare.
        yield from map(do, items)
        return
    started: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            started.append(pool.submit(do, item))
            if len(started) > threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def each_part(
    results: Results, do: Callable[[PairsPart], Outcome], threads: int, advance: Advance
) -> Iterator[tuple[PairsPart, Outcome]]:
    """Yield each part of a scan that has rows, together with `do(part)`, in genome order."""
    parts = (part for part in results.parts if part.rows)
    for part, outcome in in_order(lambda part: (part, do(part)), parts, threads):
        yield part, outcome
        advance(part.rows)
