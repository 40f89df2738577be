"""Numbers as a reader wants them. What is missing is the empty string."""

import math


def pvalue(neg_log10_p: float | None) -> str:
    """A p-value to two digits, from its logarithm so that it may be of any size."""
    if neg_log10_p is None:
        return ""
    if neg_log10_p <= 3:
        return f"{10**-neg_log10_p:#.2g}"
    shift = math.floor(neg_log10_p)
    mantissa, exponent = f"{10 ** (shift - neg_log10_p):.1e}".split("e")
    return f"{mantissa}e{int(exponent) - shift}"


def probability(p: float | None) -> str:
    """A p-value or q-value to two digits. Zero is one that underflowed."""
    return "" if p is None else pvalue(-math.log10(p)) if p > 0 else "<1e-300"


def number(value: float | None, spec: str = ",") -> str:
    """A number in the given format."""
    return "" if value is None else format(value, spec)


def shortened(name: str, most: int = 40) -> str:
    """An ID that fits into a figure."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= most else f"{name[: most - 3]}..."
