"""From raw fits to the reported columns.

raw is (RAW_ROWS, slots), and index (INDEX_ROWS, padded pairs) comes from `rows.place`. A table
comes from `acmescan.model.significance.pvalues.tail_table`. Outputs are as long as the index.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit.buffers import ANY, PADDED, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model.layouts import (
    COEFFICIENTS,
    EFFECT_ROWS,
    FAR_START,
    GENE_ROWS,
    INDEX_ROWS,
    RAW_ROWS,
    ROBUST_ROWS,
    TEST_ROWS,
)


def _expect_table(table: NDArray) -> None:
    """Its coefficients are read two at a time."""
    expect(table, np.float64, COEFFICIENTS + (len(table) - COEFFICIENTS) // 2 * 2)
    if int(table[FAR_START]) not in range(COEFFICIENTS, len(table), 2):
        raise ValueError("a kernel needs a table with near and far coefficients")


def _checked(raw: NDArray, index: NDArray, genes: NDArray, table: NDArray) -> dict[str, NDArray]:
    expect(raw, np.float64, RAW_ROWS, ANY)
    expect(index, np.int32, INDEX_ROWS, PADDED)
    expect(genes, np.float64, GENE_ROWS, ANY)
    _expect_table(table)
    return {"raw": raw, "index": index, "genes": genes, "table": table}


def tail(f_stat: NDArray, table: NDArray) -> NDArray[np.float64]:
    """P(F(1, df) > f_stat), for f_stat (values,) within the table's range."""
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
) -> tuple[NDArray, NDArray[np.float64], NDArray[np.int8]]:
    """The effects (EFFECT_ROWS, pairs) as `dtype`, the tests (TEST_ROWS, pairs) and the statuses.

    signed_top (variants,) is the change in ALT dosage as w goes from 0 to 1, or NaN if collinear.
    The row CAUCHY is filled only `with_cauchy`.
    """
    given, size = _checked(raw, index, genes, table), index.shape[1]
    expect(signed_top, np.float64, ANY)
    effects, tests = aligned((EFFECT_ROWS, size), dtype), aligned((TEST_ROWS, size))
    status = np.empty(size, np.int8)
    outputs = {"effects": effects, "tests": tests, "status": status}
    run(
        __name__,
        "columns",
        **given,
        signed_tops=signed_top,
        pseudocount=np.array([pseudocount], np.float64),
        with_cauchy=with_cauchy,
        **outputs,
    )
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
    """z (pairs,) as `dtype`, and (ROBUST_ROWS, pairs), from linear fits to the robust scores.

    weights (variants,) is 1 / |Pw|, signed for ALT, and `deviates` comes from `deviate_table`.
    """
    given, size = _checked(raw, index, genes, table), index.shape[1]
    expect(weights, np.float64, ANY)
    _expect_table(deviates)
    z, out = aligned((size,), dtype), aligned((ROBUST_ROWS, size))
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
    """(3, pairs): the slope on ALT dosage, its SE and its p-value. linear_ss is |Pw|^2."""
    given, out = _checked(raw, index, genes, table), aligned((3, index.shape[1]))
    expect(linear_ss, np.float64, ANY)
    expect(signed_top, np.float64, len(linear_ss))
    run(__name__, "linear", **given, linear_ss=linear_ss, signed_tops=signed_top, out=out)
    return out


def ancova(
    raw: NDArray, index: NDArray, genes: NDArray, linear_ss: NDArray, table: NDArray
) -> NDArray[np.float64]:
    """(3, pairs): the p-values of ANCOVA, and of the linear and the ACME fit against it.

    The table is for ANCOVA's df. linear_ss (variants,) is NaN without three genotype classes.
    """
    given, out = _checked(raw, index, genes, table), aligned((3, index.shape[1]))
    expect(linear_ss, np.float64, ANY)
    run(__name__, "ancova", **given, linear_ss=linear_ss, out=out)
    return out
