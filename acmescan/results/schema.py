"""Which statistics a scan has, and so which columns its pairs table has."""

from collections.abc import Sequence

import pyarrow as pa

from acmescan.pairstats.association import AcmeFit, RivalModels, RobustTest
from acmescan.pairstats.base import PAIR_COLUMNS, Statistic
from acmescan.pairstats.interaction import InteractionTest
from acmescan.results.evidence import ROBUST_TEST, TESTS_BY_NAME
from acmescan.results.manifest import StoredContext, StoredSettings
from acmescan.results.versions import CURRENT, Format

TEXT_COLUMNS = ("gene_id", "variant_id", "chrom", "ref", "alt", "status")
# Only columns whose values repeat are compressed. Estimates would cost time and hardly shrink.
REPEATING = frozenset((*TEXT_COLUMNS, "pos", "n", "af"))
_NOT_LEAN = ("distance", "beta0", "beta1", "eta", "eta_se", "f_stat", "pvalue", "neg_log10_p")


def left_out(settings: StoredSettings) -> list[str]:
    """The columns that --pair-columns keeps out of the pairs table. The scan's own test stays."""
    if settings["pair_columns"] == "all":
        return []
    return [name for name in _NOT_LEAN if name not in TESTS_BY_NAME[settings["test"]].columns]


def scan_statistics(
    settings: StoredSettings, context: StoredContext | None, folder_format: Format = CURRENT
) -> list[Statistic]:
    """The statistics of a scan, in the order of their columns. This is the only list of them.

    Args:
        settings: The scan's settings.
        context: The context of --interaction, if the scan has one.
        folder_format: The format of the scan's folder.
    """
    test = TESTS_BY_NAME[settings["test"]]
    at_top_pair: list[Statistic] = []
    if folder_format.robust_test:
        at_top_pair.append(RobustTest(ranks_pairs=test is ROBUST_TEST))
    if settings["compare"]:
        at_top_pair.append(RivalModels(settings["compare"]))
    # The F test is needed for every pair if it is stored, or if it decides which pairs are kept.
    keeps_all = settings["p_threshold"] == 1 and not settings["trans"]
    lean = keeps_all and "pvalue" in left_out(settings)
    statistics = [AcmeFit(test.f_stat, at_top_pair, settings["trans"], lean), *at_top_pair]
    if context is not None:
        statistics.append(InteractionTest(context))
    return statistics


def pairs_schema(settings: StoredSettings, statistics: Sequence[Statistic]) -> pa.Schema:
    """The Arrow schema of the pairs table that a scan with these settings and statistics writes."""
    never_missing = {"gene_id", "variant_id", "chrom", "pos", "n", "af", "status"}
    if not settings["trans"]:  # A trans pair may lie on two chromosomes.
        never_missing.add("distance")
    columns = dict(PAIR_COLUMNS)
    for statistic in statistics:
        columns |= statistic.columns
    for name in left_out(settings):
        columns.pop(name, None)
    return pa.schema(pa.field(k, kind, k not in never_missing) for k, kind in columns.items())
