"""Keeps the benchmark's measurements in a file, so that an interrupted benchmark can go on.

The file is written after every run. Each row names the code that it was measured with, and a row of
other code is measured afresh whenever it is chosen.
"""

import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NotRequired, TypedDict

import acmescan
from benchmarks.measure import Case


class Row(TypedDict):
    """All that was measured of one case."""

    workload: str
    program: str
    code: str  # a digest of acmescan's source
    share: float  # of the whole job; see `Case`
    seconds: list[float]
    megabytes: float  # the highest peak
    pairs: NotRequired[int]  # Only a case that scans has this key and the next.
    bytes_a_row: NotRequired[float]


def code_digest() -> str:
    """A digest of the source of the acmescan that is being measured."""
    files = sorted(Path(acmescan.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


class Ledger:
    """The rows in the JSON file `path`, in the order in which they were first measured."""

    def __init__(self, path: Path) -> None:
        self._path, self.code = path, code_digest()
        stored = json.loads(path.read_text()) if path.exists() else []
        self.rows: dict[tuple[str, str], Row] = {(r["workload"], r["program"]): r for r in stored}

    def measure(
        self, cases: list[Case], runs: int, prepare: Callable[[Case], None], afresh: bool = False
    ) -> None:
        """Bring each case up to `runs` runs. They take turns, so that drift touches all alike.

        Args:
            cases: What to measure.
            runs: How many timed runs a case should have, unless it allows fewer.
            prepare: Makes the files that a case needs. It is called only if the case has to run.
            afresh: Whether to discard the earlier runs of these cases.
        """
        rows = [self._row_of(case, afresh) for case in cases]
        unfinished = [
            (case, row, wanted)
            for case, row in zip(cases, rows, strict=True)
            if len(row["seconds"]) < (wanted := min(runs, case.most_runs))
        ]
        for case, _, _ in unfinished:
            prepare(case)
        # Our workers are processes, whose memory wait4 cannot add up. So a run is weighed: one of
        # its own, unless the case is so long that it runs once.
        for case, row, wanted in unfinished:
            if case.is_ours and wanted > 1 and not row["megabytes"]:
                row["megabytes"] = case.run(seconds_a_weighing=0.01).megabytes
                self._save()
        for number in range(runs):
            for case, row, wanted in unfinished:
                if len(row["seconds"]) == number < wanted:
                    self._time(case, row, weigh=case.is_ours and wanted == 1)

    def _row_of(self, case: Case, afresh: bool) -> Row:
        key = case.workload, case.program
        if afresh or key not in self.rows or self.rows[key]["code"] != self.code:
            self.rows[key] = Row(
                workload=case.workload,
                program=case.program,
                code=self.code,
                share=case.share,
                seconds=[],
                megabytes=0,
            )
        return self.rows[key]

    def _time(self, case: Case, row: Row, weigh: bool) -> None:
        seconds, megabytes = case.run(seconds_a_weighing=0.25 if weigh else None)
        row["seconds"].append(seconds)
        row["megabytes"] = max(row["megabytes"], megabytes)
        if not case.start_from and (manifest := case.out / "manifest.json").exists():
            counts = json.loads(manifest.read_text())["counts"]
            row["pairs"] = counts["pairs_tested"]
            size = sum(path.stat().st_size for path in (case.out / "pairs").iterdir())
            row["bytes_a_row"] = size / max(1, counts["pairs"])
        self._save()
        print(f"{case.workload}, {case.program}: {seconds:.2f} s", file=sys.stderr)

    def _save(self) -> None:
        draft = self._path.with_suffix(".tmp")
        draft.write_text(json.dumps(list(self.rows.values()), indent=1))
        draft.replace(self._path)
