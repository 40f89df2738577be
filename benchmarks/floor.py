"""The floor: the seconds that pyarrow needs just to write a scan's rows.

    python -m benchmarks.floor RESULTS OUT

The rows are in memory before the clock starts, and go out with the scan's own row groups
on CORES threads, in the encodings that are quickest for pyarrow.
Start-up, reading, fitting and checksums are not counted.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from acmescan.results.reader import Results
from acmescan.results.schema import REPEATING, TEXT_COLUMNS
from benchmarks.measure import CORES

_PARTS_IN_MEMORY = 40


def main(results: Path, out: Path) -> float:
    """Write every part again into `out`, and return the time spent writing."""
    coded = pa.dictionary(pa.int32(), pa.string())
    schema = pa.schema(
        field.with_type(coded) if field.name in TEXT_COLUMNS else field
        for field in Results(results).schema
    )
    options = {
        "use_dictionary": TEXT_COLUMNS,
        "compression": {name: "snappy" if name in REPEATING else "none" for name in schema.names},
        "write_statistics": ["gene_id"],
        "write_batch_size": 65536,
        "max_rows_per_page": 1 << 20,
    }

    def read(path: Path) -> list[pa.Table]:
        file = pq.ParquetFile(path, read_dictionary=TEXT_COLUMNS)
        return [file.read_row_group(k).cast(schema) for k in range(file.num_row_groups)]

    def write(path: Path, groups: list[pa.Table]) -> None:
        with pq.ParquetWriter(out / path.name, schema, store_schema=False, **options) as writer:
            for group in groups:
                writer.write_table(group)

    parts, seconds = sorted((results / "pairs").iterdir()), 0.0
    with ThreadPoolExecutor(CORES) as pool:
        for start in range(0, len(parts), _PARTS_IN_MEMORY):
            paths = parts[start : start + _PARTS_IN_MEMORY]
            tables = list(pool.map(read, paths))
            started = time.perf_counter()
            list(pool.map(write, paths, tables))
            seconds += time.perf_counter() - started
            del tables
    return seconds


if __name__ == "__main__":
    print(main(*map(Path, sys.argv[1:])))
