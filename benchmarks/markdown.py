"""Markdown tables, printed a row at a time, as a row may take minutes."""

from collections.abc import Iterable, Sequence


def print_head(*names: object) -> None:
    """Every column but the first is flush right."""
    print_row(*names)
    print("|---" + "|--:" * (len(names) - 1) + "|")


def print_row(*cells: object) -> None:
    """One row under the head."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """The first row is the head."""
    for number, row in enumerate(rows):
        (print_row if number else print_head)(*row)
    print()
