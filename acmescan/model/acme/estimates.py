"""Turns raw fits into the reported columns: effects, standard errors and p-values.

The functions share four arguments:

- `raw` holds the raw fits, (RAW_ROWS, slots).
- `index` comes from `rows.place`, (INDEX_ROWS, padded pairs). The outputs are as long as it is, so
  the caller cuts off the padding.
- `genes` is what is known of each gene, (GENE_ROWS, genes).
- `table` comes from `tail_table` in significance/pvalues.py, and holds the degrees of freedom.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit.buffers import ANY, PADDED, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model import layouts as at


def _expect_table(table: NDArray) -> None:
    """Check that both sets of a table's coefficients can be read two at a time."""
    expect(table, np.float64, at.COEFFICIENTS + (len(table) - at.COEFFICIENTS) // 2 * 2)
    if int(table[at.FAR_START]) not in range(at.COEFFICIENTS, len(table), 2):
        raise ValueError("a kernel needs a table with near and far coefficients")


def _checked(raw: NDArray, index: NDArray, genes: NDArray, table: NDArray) -> dict[str, NDArray]:
    expect(raw, np.float64, at.RAW_ROWS, ANY)
    expect(index, np.int32, at.INDEX_ROWS, PADDED)
    expect(genes, np.float64, at.GENE_ROWS, ANY)
    _expect_table(table)
    return {"raw": raw, "index": index, "genes": genes, "table": table}


def tail(f_stat: NDArray, table: NDArray) -> NDArray[np.float64]:
    """The probability P(F(1, df) > f_stat) for each statistic, within the table's range."""
    expect(f_stat, np.float64, ANY)
    _expect_table(table)
    values = np.zeros(padded(len(f_stat)))
    values[: len(f_stat)] = f_stat
    run(__name__, "tail", values=values, table=table)
    return values[: len(f_stat)]


def columns(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    signed_top: NDArray,
    table: NDArray,
    pseudocount: float,
    with_cauchy: bool,
    dtype: DTypeLike,
    lean: bool = False,
) -> tuple[NDArray, NDArray[np.float64], NDArray[np.int8]]:
    """The ACME estimates for the ALT allele, and their F test.

    Args:
        signed_top: Each variant's change in ALT dosage as w goes from 0 to 1, or NaN if the variant
            is collinear.
        pseudocount: The c in y = ln(c + x), which is taken out of log2_afc and its SE.
        with_cauchy: Whether to fill the row CAUCHY.
        dtype: The type of the effects. The tests are always float64.
        lean: Whether to fill only the rows LOG2_AFC, LOG2_AFC_SE and F_STAT.

    Returns:
        The effects (EFFECT_ROWS, pairs), the tests (TEST_ROWS, pairs), and the status codes.
    """
    given, size = _checked(raw, index, genes, table), index.shape[1]
    expect(signed_top, np.float64, ANY)
    effects, tests = aligned((at.EFFECT_ROWS, size), dtype), aligned((at.TEST_ROWS, size))
    status = np.empty(size, np.int8)
    # A kernel takes only arrays and integers, so the pseudocount goes in an array.
    given |= {"signed_tops": signed_top, "pseudocount": np.array([pseudocount], np.float64)}
    given |= {"effects": effects, "tests": tests, "status": status}
    run(__name__, "columns", **given, with_cauchy=with_cauchy, lean=lean)
    return effects, tests, status


def robust(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    weights: NDArray,
    table: NDArray,
    deviates: NDArray,
    with_cauchy: bool,
    dtype: DTypeLike,
) -> tuple[NDArray, NDArray[np.float64]]:
    """The robust test, from linear fits to the genes' robust scores.

    Args:
        weights: Each variant's 1 / |Pw|, negative where w counts the REF allele.
        deviates: The table from `deviate_table`, which turns the test into a normal deviate.
        with_cauchy: Whether to fill the row ROBUST_CAUCHY.
        dtype: The type of z.

    Returns:
        Each pair's z, and the other columns as (ROBUST_ROWS, pairs).
    """
    given, size = _checked(raw, index, genes, table), index.shape[1]
    expect(weights, np.float64, ANY)
    _expect_table(deviates)
    z, out = aligned((size,), dtype), aligned((at.ROBUST_ROWS, size))
    given |= {"weights": weights, "deviates": deviates}
    run(__name__, "robust", **given, with_cauchy=with_cauchy, z=z, out=out)
    return z, out


def linear(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    linear_ss: NDArray,
    signed_top: NDArray,
    table: NDArray,
) -> NDArray[np.float64]:
    """The linear regression on ALT dosage.

    Args:
        linear_ss: Each variant's |Pw|^2.
        signed_top: Each variant's change in ALT dosage as w goes from 0 to 1.

    Returns:
        The slope, its SE and its p-value, (3, pairs).
    """
    given, out = _checked(raw, index, genes, table), aligned((3, index.shape[1]))
    expect(linear_ss, np.float64, ANY)
    expect(signed_top, np.float64, len(linear_ss))
    run(__name__, "linear", **given, linear_ss=linear_ss, signed_tops=signed_top, out=out)
    return out


def ancova(
    raw: NDArray, index: NDArray, genes: NDArray, linear_ss: NDArray, table: NDArray
) -> NDArray[np.float64]:
    """The tests of ANCOVA, which gives each of three genotypes its own mean.

    Args:
        linear_ss: Each variant's |Pw|^2, or NaN unless it has three genotype classes.
        table: The table for ANCOVA's degrees of freedom, which are one fewer than ACME's.

    Returns:
        The p-values of ANCOVA against no effect, and of the misfit of the linear model and of ACME
        against ANCOVA, (3, pairs).
    """
    given, out = _checked(raw, index, genes, table), aligned((3, index.shape[1]))
    expect(linear_ss, np.float64, ANY)
    run(__name__, "ancova", **given, linear_ss=linear_ss, out=out)
    return out
