"""Records remarks so that they can be made again, later or in another process.

The tasks of a job array share one reading of the inputs, and each must report what that reading
decided and dropped. A second thread's remarks are held back too, to keep the log in one order.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from acmescan.remarks import Remarks

_NAMES_KEPT = 4  # `examples` shows three names, and needs a fourth to add its "...".


class Transcript(Remarks):
    """Remarks that are also kept as `lines` of JSON values. While `held`, they are only kept."""

    def __init__(self, held: bool = False) -> None:
        super().__init__()
        self.held = held
        self.lines: list[list[Any]] = []

    def decide(self, message: str) -> None:
        self.lines.append(["decide", message])
        if not self.held:
            super().decide(message)

    def warn(self, code: str, message: str) -> None:
        self.lines.append(["warn", code, message])
        if not self.held:
            super().warn(code, message)

    def drop(self, kind: str, reason: str, names: Sequence[object]) -> None:
        first = [str(name) for name in islice(names, _NAMES_KEPT)]
        self.lines.append(["drop", kind, reason, first, len(names)])
        if not self.held:
            super().drop(kind, reason, names)

    def repeat(self, lines: list[list[Any]]) -> None:
        """Make the remarks that another transcript kept as its `lines`."""
        for verb, *words in lines:
            if verb == "drop":
                kind, reason, first, count = words
                self.drop(kind, reason, first + [""] * (count - len(first)))
            elif verb == "warn":
                self.warn(*words)
            else:
                self.decide(*words)
