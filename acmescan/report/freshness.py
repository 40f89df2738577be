"""Whether a folder's report is up to date. This module imports no drawing library."""

from hashlib import sha256
from pathlib import Path
from typing import NotRequired

from acmescan.jobs.registry import products_in
from acmescan.report.products import Report
from acmescan.results.folder import REPORT
from acmescan.results.reader import Results
from acmescan.results.receipt import Receipt
from acmescan.results.records import read_record, stamp, write_record
from acmescan.version import __version__


class ReportReceipt(Receipt):
    """report.json. Its job is the scan's."""

    digests: NotRequired[dict[str, str]]  # of each page together with the state that it shows


def report_is_current(folder: Path) -> bool:
    """Whether DIR/report.html shows the scan and every analysis as they now are in the folder."""
    receipt = read_record(Report.receipt_path(folder), ReportReceipt)
    if receipt is None or not (folder / REPORT).is_file():
        return False
    return receipt.get("digests", {}).get(REPORT) == _digest(folder / REPORT, state_of(folder))


def state_of(folder: Path) -> bytes:
    """All that decides a report: the program's version, and the receipts of the other products."""
    receipts = (kind.receipt_path(folder) for kind in products_in(folder) if kind is not Report)
    return b"".join([__version__.encode(), *(p.read_bytes() for p in receipts if p.is_file())])


def record_page(results: Results, page: Path, state: bytes) -> None:
    """List a page that lies inside the folder, so that a new scan removes it."""
    folder, page = results.folder.resolve(), page.resolve()
    if not page.is_relative_to(folder):
        return
    name = page.relative_to(folder).as_posix()
    earlier = read_record(Report.receipt_path(folder), ReportReceipt)
    files, digests = (earlier["files"], earlier.get("digests", {})) if earlier else ([], {})
    receipt: ReportReceipt = {
        **stamp(results.format_version),
        "job": results.manifest["job"],
        "files": sorted({*files, name}),
        "digests": digests | {name: _digest(page, state)},
    }
    write_record(Report.receipt_path(folder), receipt)


def _digest(page: Path, state: bytes) -> str:
    return sha256(state + page.read_bytes()).hexdigest()
