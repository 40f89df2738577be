"""What a simulation yields."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from acmescan.analyses.diagnose.driver import write_table
from acmescan.analyses.diagnose.tables import Table
from acmescan.formats import aligned


@dataclass(frozen=True)
class Outcome:
    """Tables by file name, the first of them short enough to print; a figure; and sentences."""

    tables: dict[str, Table]
    figure: Figure
    remarks: list[str]

    def summary(self) -> str:
        """The first table, and the remarks."""
        table = next(iter(self.tables.values()))
        rows = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in r.values()] for r in table]
        return "\n".join([aligned([list(table[0]), *rows]), *self.remarks])

    def write(self, out: Path, name: str) -> None:
        """Write the tables and NAME.png."""
        for file, table in self.tables.items():
            write_table(out / f"{file}.tsv", table)
        self.figure.savefig(out / f"{name}.png")
