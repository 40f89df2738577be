"""The error that acmescan raises for a fault that the user can mend.

Any other exception is a fault of acmescan itself.
"""

from os import PathLike


class InputError(ValueError):
    """Bad input or usage. The command line prints it without a traceback and exits with 2."""

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        *,
        path: str | PathLike[str] | None = None,
        place: str | None = None,
    ) -> None:
        """Compose the message "path, place: cause", with the remedy on a line of its own.

        Args:
            cause: What is wrong, as a sentence that can follow a colon.
            remedy: What the user can do about it.
            path: The file at fault.
            place: Where in the file the fault lies, such as "line 12, column HG00096".
        """
        where = ", ".join(str(part) for part in (path, place) if part is not None)
        super().__init__("\n".join(filter(None, [f"{where}: {cause}" if where else cause, remedy])))
