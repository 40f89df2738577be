"""Opens a scan's inputs for an export or a report that can do without them."""

from acmescan.errors import InputError
from acmescan.remarks import CodedWarning, log
from acmescan.results.reader import Results
from acmescan.study.stream import Study


def study_if_readable(results: Results, threads: int, otherwise: str) -> Study | None:
    """The scan's study, or None with the warning `otherwise` if its files are gone or changed."""
    try:
        return Study.reopen(results.folder, threads)
    except InputError as error:
        log.warning(CodedWarning("inputs_unreadable", f"{otherwise} {error}"))
        return None
