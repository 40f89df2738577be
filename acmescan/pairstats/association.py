"""The statistics of whether, and how, a variant is associated with a gene's expression.

These are the ACME fit with its F test, the robust test, and the rival models of --compare. They
share one top pair for each gene, which `AcmeFit` tallies.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.acme.tile import EFFECTS, LEAN, TESTS
from acmescan.model.effects.refit import fold_changes
from acmescan.model.gene_set import GeneSet
from acmescan.model.layouts import STATUSES
from acmescan.model.rivals.compare import Comparison, column_types
from acmescan.pairstats.base import (
    ESTIMATE,
    PAIR_COLUMNS,
    PROBABILITY,
    QUICK,
    Columns,
    FitPairs,
    GeneTotals,
    Statistic,
    TalliedStatistic,
)
from acmescan.remarks import CodedWarning

INTERVAL = ("log2_afc_low", "log2_afc_high")  # Only the gene-level tables have these limits.
# A quick estimate is far from its refit if it is off by this share, and by a standard error too.
_FAR = 0.2
_MANY_GENES, _MANY_SHARE = 3, 0.2  # The scan warns if so many eGenes are, in number and in share.


class AcmeFit(TalliedStatistic):
    """ACME's estimates and F test for each pair, and each gene's top pair and Cauchy p-value.

    Args:
        strength: The F statistic that ranks a gene's pairs: this fit's own "f_stat", or that of a
            test among `others`. The same test supplies the array "cauchy".
        others: The statistics whose columns genes.parquet also gives for the top pair.
        trans: Whether the scan is trans. It then sees only the pairs under its threshold, which
            cannot be combined into a gene's p-value.
        lean: Whether to compute only the fold change, its SE and the status for every pair. The
            top pairs get all columns either way.
    """

    columns = (
        dict.fromkeys(EFFECTS, ESTIMATE)
        | dict.fromkeys(TESTS, pa.float64())
        | {"status": pa.string()}
    )
    complete_when_ok = True
    note_key = "genes"
    pvalue = "pvalue"
    cauchy = "cauchy"

    def __init__(
        self,
        strength: str = "f_stat",
        others: Sequence[Statistic] = (),
        trans: bool = False,
        lean: bool = False,
    ) -> None:
        self.strength, self._trans, self._lean = strength, trans, lean
        self.top_columns = PAIR_COLUMNS | self.columns
        del self.top_columns["gene_id"], self.top_columns["chrom"]  # A gene's row has its own.
        for statistic in others:
            self.top_columns |= statistic.columns
        self.top_columns |= dict.fromkeys(INTERVAL, ESTIMATE) | {"h2": pa.float64()}
        if trans:
            self.top_columns["variant_chrom"] = pa.string()
        if lean:
            self.columns = {name: self.columns[name] for name in LEAN}

    def prepare(self, genes: GeneSet) -> FitPairs:
        by_f = self.strength in self.columns
        return lambda fits, _: genes.quick_columns(fits, np.float32, by_f, self._lean)

    def refit_tops(self, genes: GeneSet, genotypes: NDArray) -> Columns:
        found = fold_changes(genes.design, genes.expression, genotypes)
        if self._lean:  # The top pairs get the columns that the other pairs lack.
            quick = genes.quick_columns(genes.fit_each(genotypes), np.float32)
            found = {name: quick[name] for name in quick if name not in LEAN} | found
        return found | {"h2": genes.traits.h2} if genes.samples.kinship else found

    def gene_columns(self, totals: GeneTotals) -> dict[str, pa.Array]:
        columns = {}
        for name, kind in self.top_columns.items():
            if name == "status":  # The fits give it as a code.
                words = [k if k is None else STATUSES[k] for k in totals.top_values(name)]
                columns[name] = arrow.from_strings(words)
            elif name != "h2" or name in totals.recorded:  # Only related samples give an h2.
                columns[name] = totals.top_column(name, kind)
        combined = totals.significance("pvalue_cauchy", "qvalue_cauchy")
        if self._trans:
            combined = dict.fromkeys(combined, pa.nulls(len(totals.rows), PROBABILITY))
        return columns | combined

    def outcome(
        self, genes: pa.Table, totals: GeneTotals, counts: Counter[str], fdr: float
    ) -> tuple[dict[str, Any], list[CodedWarning]]:
        """Warn if the pairs table's quick estimates are far from the refits for many eGenes."""
        is_egene = arrow.to_numpy(genes["qvalue_cauchy"]) <= fdr
        quick, refitted, se = (
            np.array(totals.top_values(name), float)[is_egene]
            for name in (QUICK + "log2_afc", "log2_afc", "log2_afc_se")
        )
        far = np.count_nonzero(np.abs(quick - refitted) > np.maximum(_FAR * np.abs(refitted), se))
        if far < max(_MANY_GENES, _MANY_SHARE * len(quick)):
            return {}, []
        text = (
            f"For {far:,} of {len(quick):,} eGenes, the top pair's fold change in the pairs table "
            f"is over {_FAR:.0%} from its refit. The pairs table has quick estimates, which are "
            "biased by few reads, by outliers, or by a gene that is off in some samples. Report "
            "the refits, which every table of genes holds. For another pair, use `acmescan plot "
            "--variant` or acmescan.refit_pair. The p-values are not affected."
        )
        return {}, [CodedWarning("quick_estimates_far", text)]


class RobustTest(Statistic):
    """The test on robust scores, which holds its level when expression has outliers.

    Args:
        ranks_pairs: Whether the scan goes by this test. Its tally then needs the Cauchy terms.
    """

    def __init__(self, ranks_pairs: bool) -> None:
        self.columns = {"z_robust": ESTIMATE, "pvalue_robust": PROBABILITY}
        self._ranks_pairs = ranks_pairs

    def prepare(self, genes: GeneSet) -> FitPairs:
        genes.scores()  # They are made now, so that the workers of a trans scan share them.
        return lambda fits, _: genes.robust_columns(fits, np.float32, self._ranks_pairs)


class RivalModels(Statistic):
    """The fits of the `models` that --compare names, and the tests of goodness of fit."""

    def __init__(self, models: Collection[str]) -> None:
        self.columns = {k: pa.from_numpy_dtype(kind) for k, kind in column_types(models).items()}
        self._models = models

    def prepare(self, genes: GeneSet) -> FitPairs:
        # This waits for the first pair, because a trans scan fits only a few of its genes.
        comparison = cache(lambda: Comparison(self._models, genes.design, genes.y))
        return lambda fits, _: comparison().columns(fits)
