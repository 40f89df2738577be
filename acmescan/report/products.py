"""The report as a product of a result folder.

The drawing library is imported only to write a page, so `run` is quick when nothing has changed.
"""

from pathlib import Path
from typing import Any

from acmescan.analyses.settings import ReportSettings
from acmescan.jobs.product import SimpleProduct, checksum
from acmescan.jobs.registry import products_in
from acmescan.results.folder import REPORT
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints
from acmescan.version import __version__


class Report(SimpleProduct):
    """One HTML page, with the plots of up to `plots` top genes. It is DIR/report.html or `out`.

    The receipt lists every page inside the folder, so that a new scan removes them all. `run`
    renews only report.html.
    """

    name = "report"
    rests_on = "scan"
    always_remembered = True  # The plots show each sample's genotype, and --plots 0 hides that.

    def __init__(
        self, folder: Path, plots: int = ReportSettings.plots, out: Path | None = None
    ) -> None:
        self.folder, self.settings = folder, {"plots": plots}
        self.page = out or folder / REPORT
        self._results = Results(folder)

    @property
    def result_name(self) -> str | None:
        return REPORT if self.page.resolve() == (self.folder / REPORT).resolve() else None

    def inputs(self) -> Fingerprints:
        """A page shows all the other products, so their receipts are its inputs."""
        others = (kind for kind in products_in(self.folder) if kind is not Report)
        receipts = (kind.receipt_path(self.folder) for kind in others)
        return {
            "program": [{"path": "acmescan", "digest": __version__}],
            "receipts": [{"path": p.name, "digest": checksum(p)} for p in receipts if p.is_file()],
        }

    def write(self, threads: int, study: Any) -> dict[str, Any]:
        from acmescan.report.page import write_report

        write_report(self._results, self.page, self.settings["plots"], threads, study)
        folder, page = self.folder.resolve(), self.page.resolve()
        inside = [page.relative_to(folder).as_posix()] if page.is_relative_to(folder) else []
        files = [REPORT] if self.result_name else inside  # report.html may be a link to elsewhere.
        return {"job": self._results.manifest["job"], "files": files}
