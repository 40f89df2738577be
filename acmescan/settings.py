"""The settings of a scan: everything that decides its results.

Each field declares one option of `scan`, `trans` and `run`; `acmescan.options` says how. Thread
counts and job arrays change no result, so they do not belong here.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION, Region
from acmescan.options import (
    REQUIRED,
    Choice,
    File,
    Heading,
    Number,
    Settings,
    Switch,
    Text,
    Unstated,
    earlier_stored_values,
    option,
    options_of,
    stored_values,
)

CONTEXT = "{context}"  # In a path of `run`, this stands for each tissue or cell type in turn.
LOG_SCALES = ("log", "log2")
_RIVAL_MODELS = ("loglinear", "ancova", "qn", "raw", "mcc")
_AMOUNT, _SHARE = Number(0, 10**12), Number(0, 1)


@dataclass(frozen=True, kw_only=True)
class ScanSettings(Settings):
    """The settings of a scan, for `run_scan`.

    Each argument is the option of `acmescan scan` with the same name, and `acmescan scan --help`
    describes it. Only `genotypes` and `expression` are required. A path may be a string, and a
    single value will do wherever a tuple is asked for. Three arguments have no such option.

    Args:
        tmm: Scale counts by TMM library sizes. `library_sizes="tmm"` sets this too.
        interaction_covariate: The covariate with which to test for interaction. An `interaction`
            that is a string and names no file sets this too.
        trans: Fit the pairs outside the window, as `acmescan trans` does. Unlike that command,
            this keeps every pair unless `p_threshold` is given.

    Raises:
        InputError: A value has the wrong type or is out of range, or two values contradict each
            other. The files are not opened until the scan runs.
    """

    genotypes: tuple[Path, ...] = option(
        REQUIRED,
        File(),
        "VCF, BCF, PLINK 1 or 2, BGEN, or a matrix. For several files, repeat the option or give "
        "a pattern such as 'chr*.pgen'.",
        Heading.MAIN_FILES,
        repeated=True,
    )
    expression: Path = option(
        REQUIRED,
        File(),
        "BED, GCT, featureCounts output or a matrix, as text or Parquet.",
        Heading.MAIN_FILES,
    )
    covariates: Path | None = option(
        None, File(), "A table with the samples in its rows or its columns.", Heading.MAIN_FILES
    )

    expression_scale: str | None = option(
        None,
        Choice("counts", "linear", *LOG_SCALES),
        "Raw reads, normalised values such as TPM, natural logs, or base-2 logs. Needed unless "
        "the values leave no doubt.",
        Heading.EXPRESSION,
    )
    pseudocount: float = option(
        Unstated(1.0),
        _AMOUNT,
        "Added to counts and linear values before taking logs; on a log scale, the one that the "
        "values hold.  [default: 1; on a log scale, told from the values]",
        Heading.EXPRESSION,
        none_is_default=True,
    )
    zeros: str | None = option(
        None,
        Choice("measured", "missing"),
        "Whether a 0 is a measurement, or stands for a missing value, as in many tables of "
        "proteins. Needed if the zeros lie far below all other values.",
        Heading.EXPRESSION,
    )
    library_sizes: Path | None = option(
        None,
        File("PATH|tmm", is_word=lambda text, path: text.lower() == "tmm"),
        "What counts are scaled by: a table of samples and sizes, or tmm.  "
        "[default: each sample's total]",
        Heading.EXPRESSION,
    )
    tmm: bool = option(False, Switch(), set_by="--library-sizes tmm", none_is_default=True)
    expression_pcs: int | str = option(
        0,
        Number(0, 10_000, whole=True, word="auto"),
        "Add this many principal components of expression as covariates; auto chooses the number.",
        Heading.EXPRESSION,
    )
    gene_locations: Path | None = option(
        None, File(), "A table, GTF or GFF3, for expression without locations.", Heading.EXPRESSION
    )

    genotype_field: str | None = option(
        None,
        Choice("GT", "DS", "GP", "HDS"),
        "What to read from a VCF. GT also reads the hard calls of a .pgen that has dosages.  "
        "[default: GT, else DS, else GP, else HDS]",
        Heading.GENOTYPES,
    )
    dosages: str = option(
        "exact",
        Choice("exact", "round"),
        "Fit dosages as they are, or round them as the ACME paper does.",
        Heading.GENOTYPES,
        none_is_default=True,
    )
    variant_locations: Path | None = option(
        None, File(), "A table, for a genotype matrix without locations.", Heading.GENOTYPES
    )

    sample_map: Path | None = option(
        None, File(), "A table of expression sample IDs and genotype donor IDs.", Heading.DESIGN
    )
    kinship: Path | None = option(
        None,
        File(),
        "Relatedness: a square table, a table of pairs, or what KING, PLINK, GCTA, GEMMA, GAPIT, "
        "TASSEL or SAIGE wrote.",
        Heading.DESIGN,
    )
    kinship_ids: Path | None = option(
        None,
        File(),
        "For a --kinship matrix without IDs, such as GEMMA's: a list or a .fam file of its "
        "samples, in the order of its rows.",
        Heading.DESIGN,
    )
    sample_weights: Path | None = option(
        None,
        File(),
        "A table of samples and their precisions, for normalised values. Raw counts need no "
        "weights for their depth.",
        Heading.DESIGN,
    )
    interaction: Path | None = option(
        None,
        File("PATH|NAME", is_word=lambda text, path: not (CONTEXT in text or os.path.isfile(path))),
        "Also test whether the fold change depends on a context: a table of samples and numbers "
        "or levels, or the name of a covariate.",
        Heading.DESIGN,
    )
    interaction_covariate: str | None = option(None, Text(), set_by="--interaction")

    samples: Path | None = option(
        None, File(), "Keep only the samples in this list.", Heading.SAMPLES_AND_GENES
    )
    exclude_samples: Path | None = option(
        None, File(), "Leave out the samples in this list.", Heading.SAMPLES_AND_GENES
    )
    genes: Path | None = option(
        None, File(), "Keep only the genes in this list.", Heading.SAMPLES_AND_GENES
    )
    min_expression: float | None = option(
        None,
        Number(-math.inf, math.inf),
        "Skip genes with a lower mean, on the file's own scale.",
        Heading.SAMPLES_AND_GENES,
    )
    min_detected: float = option(
        0.0,
        _AMOUNT,
        "Skip genes that are expressed in fewer samples. A value below 1 is a share of them.",
        Heading.SAMPLES_AND_GENES,
        none_is_default=True,
    )

    region: tuple[str, ...] = option(
        (),
        Text("REGION"),
        "Keep only the variants in chr1 or chr1:100-200. May be repeated.",
        Heading.VARIANTS,
        repeated=True,
    )
    maf: float = option(
        0.0,
        Number(0, 0.5),
        "Drop variants with a lower minor allele frequency.",
        Heading.VARIANTS,
        none_is_default=True,
    )
    mac: float = option(
        0.0,
        _AMOUNT,
        "Drop variants with a lower minor allele count.",
        Heading.VARIANTS,
        none_is_default=True,
    )
    max_missing: float = option(
        1.0, _SHARE, "Drop variants with a greater share of missing calls.", Heading.VARIANTS
    )
    min_imputation_quality: float = option(
        0.0,
        _SHARE,
        "Drop variants with a lower R2, DR2 or INFO, which is computed from the dosages where the "
        "file has none.",
        Heading.VARIANTS,
    )
    failed_filter: str = option(
        "keep",
        Choice("keep", "drop"),
        "What to do with variants that fail their file's FILTER.",
        Heading.VARIANTS,
        none_is_default=True,
    )

    window: int = option(
        1_000_000,
        Number(0, MAX_POSITION, whole=True),
        "Test the variants within this many bases on each side of a gene.",
        Heading.PAIRS,
    )
    window_around: str = option(
        "body",
        Choice("body", "tss"),
        "Measure the window from the gene's ends, or from its transcription start.",
        Heading.PAIRS,
    )
    pairs: Path | None = option(
        None, File(), "Keep only the gene-variant pairs in this table.", Heading.PAIRS
    )

    test: str = option(
        "robust",
        Choice("robust", "f"),
        "The p-value that picks top pairs and makes eGenes: pvalue_robust, or the F test's.",
        Heading.TESTS,
        earlier="f",
    )
    compare: tuple[str, ...] = option(
        (),
        Choice(*_RIVAL_MODELS, metavar="MODELS"),
        f"Add rival models, separated by commas: {','.join(_RIVAL_MODELS)}.",
        Heading.TESTS,
        repeated=True,
        commas=True,
    )
    p_threshold: float = option(
        1.0, _SHARE, "Write only the pairs whose F test has a p-value up to this.", Heading.TESTS
    )
    pair_columns: str = option(
        "all",
        Choice("all", "lean"),
        "With lean, a pair has only its names, n, af, the fold change with its SE, the robust test "
        "and status, in a third of the space.",
        Heading.TESTS,
    )
    trans: bool = option(False, Switch(), set_by="acmescan trans")

    def __post_init__(self) -> None:
        super().__post_init__()
        # These two options take a file or a word. A word is kept in a setting of its own, because
        # a folder stores settings as values and files as fingerprints.
        if isinstance(self.library_sizes, str):
            vars(self).update(library_sizes=None, tmm=True)
        if isinstance(self.interaction, str):
            vars(self).update(interaction=None, interaction_covariate=self.interaction)

        for text in self.region:
            Region.parse(text)
        if self.interaction and self.interaction_covariate:
            raise InputError("a context comes from a file or a covariate.", "Choose one of them.")
        if self.trans and (self.interaction or self.interaction_covariate):
            raise InputError("only cis pairs are tested for interaction.", "Use `acmescan scan`.")
        if self.kinship_ids and not self.kinship:
            raise InputError("--kinship-ids names the rows of a matrix.", "Give --kinship too.")
        if self.tmm and self.library_sizes:
            raise InputError("library sizes come from a file or from TMM.", "Choose one of them.")
        if (self.tmm or self.library_sizes) and self.expression_scale not in (None, "counts"):
            raise InputError(
                f"--library-sizes scales counts, not values on the {self.expression_scale} scale.",
                "Leave it out, or give raw reads with --expression-scale counts.",
            )

    @property
    def stated_pseudocount(self) -> float | None:
        """The pseudocount if one was given, and None if it was left at its default."""
        return None if isinstance(self.pseudocount, Unstated) else self.pseudocount


_OPTIONS = options_of(ScanSettings)
FILES = tuple(name for name, each in _OPTIONS.items() if isinstance(each.kind, File))


def context_paths(settings: ScanSettings) -> list[tuple[str, Path]]:
    """Each path that holds {context}, with the name of its setting, in the order of the options."""
    given = [(role, getattr(settings, role)) for role in FILES]
    paths = [(role, p) for role, v in given for p in (v if isinstance(v, tuple) else [v])]
    return [(role, path) for role, path in paths if CONTEXT in str(path) and not path.exists()]


def flag(name: str) -> str:
    """What a user types to give a setting or an input of a scan or an analysis."""
    return _OPTIONS[name].flag(name) if name in _OPTIONS else "--" + name.replace("_", "-")


def plain_values(settings: ScanSettings) -> dict[str, Any]:
    """The settings that are not files, as JSON values from which `ScanSettings` can be remade.

    On a log scale an unstated pseudocount is told from the values, so it is stored as None. On the
    other scales it means 1, and is stored as 1.
    """
    logged = settings.expression_scale in LOG_SCALES
    pseudocount = settings.stated_pseudocount if logged else float(settings.pseudocount)
    return stored_values(settings) | {"pseudocount": pseudocount}


def earlier_values() -> dict[str, Any]:
    """For each setting of a scan, the value that a folder had if its manifest lacks the setting."""
    return earlier_stored_values(ScanSettings)
