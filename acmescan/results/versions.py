"""The formats of a result folder. Everything that is known about older formats is in this module.

A finished folder of any format can be read, and takes later analyses. An analysis then follows the
methods of the folder's scan, so that the numbers in one folder agree with each other. Other modules
ask a `Format` what the folder has, and never compare version numbers. A scan that is being run or
finished is always of the `CURRENT` format, because an unfinished older one is started again.

To add a format, give `Format` a field for each new feature, with the default True. Then raise the
version of `CURRENT`, and derive the previous format from it with those fields set to False.
Derive each older format from the next newer one, and list them all in `FORMATS`. A new setting
needs no new format: its declaration says what `earlier` folders had.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from acmescan.remarks import NO_CODE, CodedWarning
from acmescan.results.folder import REPORT


@dataclass(frozen=True)
class Format:
    """What the folders of one format hold, and which methods made them.

    Attributes:
        version: The number that the folder's records store as `format_version`.
        robust_test: Pairs have `z_robust` and `pvalue_robust`, and analyses can use the robust
            scores. Otherwise there is only the F test.
        corrected_fold_changes: The pseudocount is taken out of the fold changes, and the gene-level
            tables give their confidence intervals.
        dependent_errors: The fits allow for a donor's repeated samples, kinship and weights.
            Otherwise all samples count as independent and equally precise.
        kinship_rules: KING's two tables are read together, its negative estimates count as 0 in
            every layout, and an eigenvalue beyond noise or a donor beyond the limit on a block is
            refused. Otherwise one file is read, and only the sum of negative eigenvalues is judged.
        variant_spans: A structural variant is cis wherever its span enters a gene's window.
            Otherwise only its first base counts.
        weighted_traits: Counts, weights and repeated donors enter the robust test through its
            trait, and the fit has an unweighted variance term beside weights. Otherwise the test
            ranks log counts, and whitens by a covariance that takes the weights to be exact.
        refits: The fold changes of reported pairs are refitted on expression's own scale.
            Otherwise they are the scan's quick estimates.
        guarded_pcs: A gene's expression PCs are made without the gene and its neighbours, and
            without the likeness of donors and relatives. Otherwise all genes share plain PCs.
        side_table_rules: The side tables were read by today's rules. Otherwise the scan may have
            taken other columns, or inputs that are now refused, so reopening checks its reading.
        finemap_fills_calls: Fine-mapping predicts missing calls from linked variants, and drops the
            sets that rest on them. Otherwise a missing call is the variant's mean.
        finemap_shortcuts: Fine-mapping skips the work that could hardly change a probability.
        old_defaults: For each setting whose default has changed, its name, the value that was
            stored and today's default. Repeating the command that made the folder is no change.
        shortcomings: What users should know before they rely on such a folder, if anything.
    """

    version: int
    robust_test: bool = True
    corrected_fold_changes: bool = True
    dependent_errors: bool = True
    kinship_rules: bool = True
    variant_spans: bool = True
    weighted_traits: bool = True
    refits: bool = True
    guarded_pcs: bool = True
    finemap_fills_calls: bool = True
    finemap_shortcuts: bool = True
    side_table_rules: bool = True
    old_defaults: tuple[tuple[str, object, object], ...] = ()
    shortcomings: str = ""

    def advice(self, folder: Path) -> str:
        """A note on the format's shortcomings and how to mend them. It is empty without any."""
        if not self.shortcomings:
            return ""
        return (
            f"{folder} is in format version {self.version}: {self.shortcomings}, repeat the scan "
            "with --overwrite, and then its analyses."
        )

    def study_settings(self, settings: Any) -> Any:
        """The `ScanSettings` with which to reopen the study of a scan that stored `settings`."""
        if not self.corrected_fold_changes and settings.expression_scale in ("log", "log2"):
            # Such a scan stored the default pseudocount, although the logs may hold none.
            return replace(settings, pseudocount=0)
        return settings


CURRENT = Format(version=3)
_FORMAT_2 = replace(
    CURRENT,
    version=2,
    kinship_rules=False,
    weighted_traits=False,
    refits=False,
    guarded_pcs=False,
    finemap_fills_calls=False,
    finemap_shortcuts=False,
    side_table_rules=False,
    shortcomings="its fold changes are not refitted, so they are biased where reads are few or "
    "conditions are pooled, and with sample weights its p-values can be too small. To correct both",
)
_FORMAT_1 = replace(
    _FORMAT_2,
    version=1,
    robust_test=False,
    corrected_fold_changes=False,
    dependent_errors=False,
    variant_spans=False,
    old_defaults=(("test", "f", "robust"), ("pseudocount", 1.0, None)),
    shortcomings="its fold changes are uncorrected, so the pseudocount shrinks them, and its "
    "p-values are the F test's. To correct both",
)
FORMATS = {each.version: each for each in (_FORMAT_1, _FORMAT_2, CURRENT)}


def format_of(record: Mapping[str, Any]) -> Format:
    """The format of a record that `read_record` has accepted. A manifest's is the folder's."""
    return FORMATS[record["format_version"]]


def coded_warnings(record: Mapping[str, Any]) -> list[CodedWarning]:
    """A record's warnings with their codes. This undoes `remarks.with_codes`.

    Records from before acmescan 0.3.0 hold only the texts. Those never change, so the one code that
    acmescan itself goes by can be told from the wording.
    """
    texts = record["warnings"]
    codes = record.get("warning_codes") or [
        "rare_top_variants" if re.match(r"For \S+ of \S+ eGenes,", text) else NO_CODE
        for text in texts
    ]
    return list(map(CodedWarning, codes, texts))


def named_results(product: str, receipt: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The `NamedResult`s in the receipt of a product that is made in one go, which may be empty.

    Receipts from before acmescan 0.3.0 have none, so they are worked out from what there is.
    """
    results = dict(receipt.get("results", {}))
    if product == "diagnose" and receipt and not results:
        results[product] = {
            "settings": {"seed": receipt.get("seed", 1)},
            "inputs": {"out": [{"path": "the scan", "digest": receipt["job"]}]},
            # The first release stored no checksums, and no verdict, so its checks are run again.
            "checksums": receipt.get("checksums", {"diagnose.json": "none"}),
        }
    page = folder / REPORT
    had_page = page.is_file() or REPORT in receipt.get("files", [])
    if product == "report" and had_page and REPORT not in results:
        # The number of --plots was not stored. A later page must not show the genotypes of more
        # genes than this one does, so a page that is gone counts as having shown none.
        plots = page.read_bytes().count(b'<figure id="gene-') if page.is_file() else 0
        results[REPORT] = {"settings": {"plots": plots}, "inputs": {}, "checksums": {}}
    return results
