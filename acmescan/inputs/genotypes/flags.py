"""What a reader notes about single variants, and the warnings that a scan's totals call for."""

from collections.abc import Mapping

from acmescan.remarks import CodedWarning

FAILED_FILTER = "failed_filter"  # the record's FILTER names a test that it failed
UNKNOWN_QUALITY = "unknown_quality"  # imputation quality was asked for, of hard calls without any
UNKNOWN_PLOIDY = "unknown_ploidy"  # dosages on X, of which the file does not say who is haploid


def flag_warnings(counts: Mapping[str, int], variants: int) -> list[CodedWarning]:
    """The warnings for a scan that tested `variants`, of which `counts` have each flag."""
    warnings = []
    if failed := counts.get(FAILED_FILTER):
        warnings.append(
            CodedWarning(
                FAILED_FILTER,
                f"Variants that fail their file's FILTER were tested: {failed:,} of {variants:,}. "
                "Bad calls can make false eQTLs; --failed-filter drop leaves them out.",
            )
        )
    if counts.get(UNKNOWN_QUALITY, 0) == variants > 0:
        warnings.append(
            CodedWarning(
                UNKNOWN_QUALITY,
                "--min-imputation-quality could not judge any tested variant: they are hard calls "
                "with no R2, DR2 or INFO. If the file has dosages too, give --genotype-field DS.",
            )
        )
    return warnings
