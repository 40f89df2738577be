"""Opening a scan's inputs for an output that can do without them."""

from acmescan.errors import InputError
from acmescan.remarks import log
from acmescan.results.reader import Results
from acmescan.study.stream import Study


def study_if_readable(results: Results, threads: int, otherwise: str) -> Study | None:
    """The scan's study. If its files are gone or changed, warn with `otherwise` and the cause."""
    try:
        return Study.reopen(results.folder, threads)
    except InputError as error:
        log.warning(f"{otherwise} {error}")
        return None
