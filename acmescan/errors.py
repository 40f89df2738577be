"""The one error that a user can mend."""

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
        """`place` locates the fault within `path`, as in "line 12, column HG00096"."""
        where = ", ".join(str(part) for part in (path, place) if part is not None)
        super().__init__("\n".join(filter(None, [f"{where}: {cause}" if where else cause, remedy])))
