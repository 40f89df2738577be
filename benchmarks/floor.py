"""The floor: the seconds that it takes just to write as many bytes as a scan's pairs have.

    python -m benchmarks.floor RESULTS OUT

One file is written for each part, on CORES threads, from a buffer that is ready before the clock
starts. As for a scan, the clock stops once the system has taken the bytes.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.measure import CORES

_SLICE = 1 << 18  # The scan's own writer hands over this much at a time.


def main(results: Path, out: Path) -> float:
    """Write a file of each part's size into `out`, and return the seconds that this took."""
    sizes = {path.name: path.stat().st_size for path in (results / "pairs").iterdir()}
    buffer = memoryview(os.urandom(_SLICE))  # No file system can compress random bytes.

    def write(name: str) -> None:
        with (out / name).open("wb", buffering=0) as file:
            left = sizes[name]
            while left:
                left -= file.write(buffer[:left])

    started = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(write, sizes))
    return time.perf_counter() - started


if __name__ == "__main__":
    print(main(*map(Path, sys.argv[1:])))
