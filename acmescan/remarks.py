"""Collects what a run decided, warned of and dropped, for the log and for the receipt."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from acmescan.errors import InputError

log = logging.getLogger("acmescan")

NO_CODE = "unknown"  # stands for the code of a warning that was stored without one


def examples(names: Iterable[object], most: int = 3) -> str:
    """The first few names, for a message: "a, b, c, ..."."""
    first = [str(name) for name in islice(names, most + 1)]
    return ", ".join([*first[:most], "..."] if len(first) > most else first)


class CodedWarning(str):
    """A warning's text, together with a code that names its kind.

    The text is for people and may be reworded. Programs go by the code, which is snake_case.
    """

    code: str

    def __new__(cls, code: str, text: str) -> "CodedWarning":
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return CodedWarning, (self.code, str(self))


def with_codes(record: Any) -> Any:
    """A record as it is stored. JSON keeps only the warnings' texts, so their codes are added."""
    if not isinstance(record, dict) or "warnings" not in record:
        return record
    codes = [getattr(warning, "code", NO_CODE) for warning in record["warnings"]]
    return record | {"warning_codes": codes}


@dataclass
class Remarks:
    """Logs each remark as it is made, and keeps it.

    They are `lenient` while the files of a scan by an earlier release are read again.
    """

    decisions: list[str] = field(default_factory=list)
    warnings: list[CodedWarning] = field(default_factory=list)
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)
    lenient: bool = False

    def decide(self, message: str) -> None:
        """Record a choice made for the user, such as the expression scale."""
        self.decisions.append(message)
        log.info(message)

    def warn(self, code: str, message: str) -> None:
        """Record a reason to distrust the results."""
        self.warnings.append(CodedWarning(code, message))
        log.warning(message)

    def refuse(self, code: str, error: InputError) -> None:
        """Raise an error about an input that earlier releases accepted, or if `lenient`, warn.

        The folders of those releases must still take analyses.
        """
        if not self.lenient:
            raise error
        self.warn(
            code, f"{error}\nThat takes a new scan. Until then, analyses follow the stored one."
        )

    def drop(self, kind: str, reason: str, names: Sequence[object]) -> None:
        """Count `names` as dropped. `kind` is a plural ("samples"), `reason` a snake_case key."""
        if len(names):
            counts = self.dropped.setdefault(kind, {})
            counts[reason] = counts.get(reason, 0) + len(names)
            why = reason.replace("_", " ")
            log.info(f"Dropped {kind}, {why}: {len(names):,} ({examples(names)})")
