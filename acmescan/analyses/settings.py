"""The settings of the commands that take a finished scan; `acmescan.options` says how they work.

They stand apart from the analyses themselves so that `--help` can read them without importing
NumPy. The docstring of each class in `ANALYSES` is the help of its command.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from acmescan.errors import InputError
from acmescan.options import (
    REQUIRED,
    Choice,
    Count,
    File,
    Number,
    Probability,
    Settings,
    Text,
    option,
)


@dataclass(frozen=True)
class PermuteSettings(Settings):
    """Find the genes in DIR with an eQTL (eGenes) by permutation, and their significant pairs."""

    permutations: int = option(
        1000, Count(10), "How many permutations each gene gets.", typed_kind=Count(10, 10**7)
    )
    seed: int = option(1, Count(0), "The same seed gives the same permutations.")
    fdr: float = option(
        0.05, Probability(), "The false discovery rate: an eGene's largest q-value."
    )
    groups: Path | None = option(
        None,
        File(),
        "A table of phenotype and group, such as intron and gene. Each group is tested once.",
    )
    stop_after: int | None = option(
        None, Count(1), "Stop early for a gene once N permutations have beaten it."
    )


@dataclass(frozen=True)
class MultiSnpSettings(Settings):
    """Select and jointly fit several variants for each gene in DIR."""

    rule: str = option(
        "entry",
        Choice("entry", "adj-r2"),
        "Add a variant while it passes a test that allows for the window's size, or while the "
        "adjusted R-squared rises, as ACMEeqtl does.",
    )
    alpha: float = option(0.05, Probability(), "The level of the entry test.")
    max_variants: int = option(10, Count(1), "The most variants in one gene's model.")


@dataclass(frozen=True)
class FineMapSettings(Settings):
    """Find credible sets for the eGenes in DIR, by SuSiE.

    The same command again starts afresh if the eGenes have changed.
    """

    select: str = option(
        "egenes",
        Choice("egenes", "all"),
        "Which genes to fine-map. The eGenes are those of permute if it was run, and otherwise go "
        "by the scan's Cauchy q-value.",
    )
    fdr: float | None = option(
        None,
        Probability(),
        "The false discovery rate: an eGene's largest q-value.  "
        "[default: as permute had it, else 0.05]",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.select == "all" and self.fdr is not None:
            raise InputError("--fdr has no effect with --select all.", "Give one of them.")


# Each entry becomes a command, which runs the step of the same name in `acmescan.steps`.
ANALYSES: dict[str, type[Settings]] = {
    "permute": PermuteSettings,
    "multisnp": MultiSnpSettings,
    "finemap": FineMapSettings,
}


@dataclass(frozen=True)
class ColocSettings(Settings):
    """The settings of `coloc`."""

    gwas: Path = option(
        REQUIRED,
        File(),
        "Summary statistics on the genotypes' genome build. Or a study that is fine-mapped: a "
        "result folder, or the eQTL Catalogue's table of Bayes factors.",
    )
    name: str | None = option(
        None, Text("NAME"), "Write DIR/coloc/NAME.parquet.  [default: the name of the file]"
    )
    gwas_p: float = option(5e-8, Probability(), "The p-value that makes a GWAS signal.")
    p1: float = option(1e-4, Probability(), "The prior that a variant causes only the eQTL.")
    p2: float = option(1e-4, Probability(), "The prior that a variant causes only the GWAS signal.")
    p12: float = option(5e-6, Probability(), "The prior that a variant causes both.")
    prior_sd: float | None = option(
        None,
        Number(0, 1e100),
        "The prior SD of a GWAS effect, in the trait's units.  [default: each window's own, from "
        "its largest z]",
    )
    min_overlap: float = option(
        0.5,
        Probability(zero=True),
        "A verdict needs the variants in both studies to hold this share of each signal's "
        "probability.",
    )
    min_pp: float = option(
        0.8, Number(0.5, 1), "A verdict needs a posterior probability over this."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name is not None and not re.fullmatch(r"\w[\w.+-]{0,99}", self.name):
            remedy = "Use up to 100 letters, digits and . _ + -, with a letter or digit first."
            raise InputError(f"--name cannot be {self.name!r}, since it names a file.", remedy)
        if self.prior_sd == 0:
            raise InputError("--prior-sd cannot be 0.", "Give a positive number, such as 0.15.")


@dataclass(frozen=True)
class DiagnoseSettings(Settings):
    """The settings of `diagnose`."""

    seed: int = option(1, Count(0), "Decides which genes and variants are sampled.")


@dataclass(frozen=True)
class ReportSettings(Settings):
    """The settings of `report`."""

    plots: int = option(
        6,
        Count(0, 100),
        "How many top eGenes, and top interactions, to draw. Their plots show individual samples, "
        "without names.",
    )
