"""Formats numbers and tables as text for people. A missing value gives the empty string."""

import math
from collections.abc import Iterable, Mapping, Sequence


def pvalue(neg_log10_p: float | None) -> str:
    """A p-value to two digits, given as -log10 p so that it may be arbitrarily small."""
    if neg_log10_p is None:
        return ""
    if neg_log10_p <= 3:
        return f"{10**-neg_log10_p:#.2g}"
    shift = math.floor(neg_log10_p)
    mantissa, exponent = f"{10 ** (shift - neg_log10_p):.1e}".split("e")
    return f"{mantissa}e{int(exponent) - shift}"


def probability(p: float | None) -> str:
    """A p-value or q-value to two digits. Zero is shown as a bound, since it underflowed."""
    if p is None:
        return ""
    return pvalue(-math.log10(p)) if p > 0 else "<1e-300"


def number(value: float | None, spec: str = ",") -> str:
    """A number in the format `spec`, by default with commas between thousands."""
    return "" if value is None else format(value, spec)


def shortened(name: str, most: int = 40) -> str:
    """An ID cut to `most` printable characters, so that it fits into a figure or a table."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= most else f"{name[: most - 3]}..."


def counted(counts: Mapping[str, int]) -> str:
    """Counts by their snake_case names: "3 below maf, 1 monomorphic"."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())


def aligned(rows: Sequence[Sequence[str]], left: Iterable[int] = ()) -> str:
    """Rows as aligned columns, which are flush right unless their index is in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    flush_left = set(left)
    line = "  ".join(f"{{:{'<' if k in flush_left else '>'}{w}}}" for k, w in enumerate(widths))
    return "\n".join(line.format(*row).rstrip() for row in rows)


def labelled(lines: Mapping[str, str]) -> str:
    """Two aligned columns of labels and texts. A label with an empty text is left out."""
    return aligned([[label, text] for label, text in lines.items() if text], left=(0, 1))


def summary_text(blocks: Sequence[str], warnings: Sequence[str], last: str) -> str:
    """A command's summary: its blocks, its warnings and a last line, with blank lines between."""
    return "\n\n".join([*blocks, *(f"Warning: {warning}" for warning in warnings), last])
