"""Going through files in order, while threads work on the next few."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from acmescan.results.reader import PairsPart, Results

Advance = Callable[[int], object]  # hears of the rows done
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_order(
    do: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """As `map`. Only a few are done ahead, so that their outcomes never fill the memory."""
    if not threads:  # None is spare, beside the caller's own.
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
    """Each part of a scan that has rows, with what `do` gives for it."""
    parts = (part for part in results.parts if part.rows)
    for part, outcome in in_order(lambda part: (part, do(part)), parts, threads):
        yield part, outcome
        advance(part.rows)
