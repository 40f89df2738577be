"""acmescan with one more step, which knows nothing of jobs: `python -m tests.cluster.toy`."""

from dataclasses import dataclass
from typing import TypedDict

import pyarrow as pa

from acmescan.analyses.settings import ANALYSES
from acmescan.jobs.step import Plan, Step
from acmescan.options import Count, Settings, option
from acmescan.results import sealed
from acmescan.steps import STEPS


@dataclass(frozen=True)
class SquaresSettings(Settings):
    """Add up squares in DIR."""

    count: int = option(60, Count(1), "How many numbers to square.")


class Subtotal(TypedDict):
    total: int


class Squares(Step):
    """Adds up the squares of the first `count` numbers, ten to a unit."""

    name = "squares"
    outputs = ("total.parquet",)
    note_type = Subtotal
    schema = pa.schema({"square": pa.int64()})

    def __init__(self, folder, count):
        self.folder, self.settings = folder, {"count": count}

    def inputs(self):
        return {}

    def open(self, threads):
        self.count = self.settings["count"]

    def plan(self):
        starts = list(range(0, self.count, 10))
        return Plan(starts, [1] * len(starts), None)

    def work(self, unit):
        squares = [k * k for k in range(unit, min(unit + 10, self.count))]
        yield pa.table([squares], schema=self.schema)
        return {"total": sum(squares)}

    @staticmethod
    def finish(done):
        total = sum(part.note["total"] for part in done.parts)
        sealed.write_table(done.folder / "total.parquet", pa.table({"total": [total]}))
        return {"total": total}

    @staticmethod
    def summary(folder, receipt):
        return f"The total is {receipt['total']}."


if __name__ == "__main__":
    # Both registers are filled before the command line reads them.
    STEPS["squares"] = "__main__:Squares"
    ANALYSES["squares"] = SquaresSettings

    from acmescan.cli import main

    main()
