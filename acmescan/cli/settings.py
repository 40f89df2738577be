"""The options that stand for `ScanSettings`."""

import os
from dataclasses import fields
from typing import Any

import click

from acmescan.cli.config import config_option
from acmescan.cli.options import PATH, Decorator, together
from acmescan.settings import CHOICES, FILES, ScanSettings, flag

_HELP = {
    "genotypes": "VCF, BCF, PLINK 1 or 2, BGEN, or a matrix. For several files, repeat the option "
    "or give a pattern such as 'chr*.pgen'.",
    "expression": "BED, GCT, featureCounts output or a matrix, as text or Parquet.",
    "covariates": "A table with the samples in its rows or its columns.",
    "gene_locations": "A table, GTF or GFF3, for expression without locations.",
    "variant_locations": "A table, for a genotype matrix without locations.",
    "sample_map": "A table of expression sample IDs and genotype donor IDs.",
    "library_sizes": "What counts are scaled by: a table of samples and sizes, or tmm.  "
    "[default: each sample's total]",
    "kinship": "Relatedness: a square table, a table of pairs, a GCTA GRM, or plink2's .rel or "
    ".kin0.",
    "sample_weights": "A table of samples and weights, such as their numbers of cells.",
    "interaction": "Also test whether the fold change depends on a context: a table of samples and "
    "numbers or levels, or the name of a covariate.",
    "expression_scale": "Raw reads, normalised values such as TPM, natural logs, or base-2 logs. "
    "Needed unless the values leave no doubt.",
    "pseudocount": "Added to counts and linear values before taking logs; on a log scale, the one "
    "that the values hold.  [default: 1; on a log scale, told from the values]",
    "expression_pcs": "Add this many principal components of expression as covariates; "
    "auto chooses the number.",
    "genotype_field": "What to read from a VCF.  [default: GT, else DS, else GP, else HDS]",
    "dosages": "Fit dosages as they are, or round them as the paper does.",
    "window": "Bases on each side of a gene.",
    "window_around": "The gene body, or the strand-aware transcription start.",
    "samples": "Keep only the samples in this list.",
    "exclude_samples": "Leave out the samples in this list.",
    "genes": "Keep only the genes in this list.",
    "region": "Keep only the variants in chr1 or chr1:100-200. May be repeated.",
    "pairs": "Keep only the gene-variant pairs in this table.",
    "maf": "Drop variants with a lower minor allele frequency.",
    "mac": "Drop variants with a lower minor allele count.",
    "max_missing": "Drop variants with a greater share of missing calls.",
    "min_imputation_quality": "Drop variants with a lower R2, DR2 or INFO, which is computed from "
    "the dosages where the file has none.",
    "failed_filter": "What to do with variants that fail their file's FILTER.",
    "min_expression": "Skip genes with a lower mean, on the file's own scale.",
    "test": "The p-value that picks top pairs and makes eGenes: pvalue_robust, or the F test's.",
    "min_detected": "Skip genes that are expressed in fewer samples; below 1, a share of them.",
    "compare": f"Add rival models, separated by commas: {','.join(CHOICES['compare'])}.",
    "p_threshold": "Write only the pairs with a p-value up to this.",
}
_REPEATED = {"genotypes": "PATH", "region": "REGION", "compare": "MODELS"}


class _FileOrTmm(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return "tmm" if value in ("tmm", "TMM") else PATH.convert(value, param, ctx)


class _FileOrName(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return PATH.convert(value, param, ctx) if os.path.isfile(value) else str(value)


class _FloatAsItIs(click.types.FloatParamType):
    """Leaves the default the very object by which the settings tell that nothing was stated."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value if isinstance(value, float) else super().convert(value, param, ctx)


class _CountOrAuto(click.ParamType):
    name = "integer or auto"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return value if value == "auto" else int(value)
        except ValueError:
            self.fail(f"{value!r} is neither a whole number nor auto.", param, ctx)


# What the fields' own defaults do not tell.
_SPECIAL: dict[str, dict[str, Any]] = {
    "library_sizes": {"type": _FileOrTmm(), "metavar": "PATH|tmm"},
    "interaction": {"type": _FileOrName(), "metavar": "PATH|NAME"},
    "pseudocount": {"type": _FloatAsItIs(), "show_default": False},
    "expression_pcs": {"type": _CountOrAuto(), "metavar": "INTEGER|auto"},
    "min_expression": {"type": float},
}


def settings_options(**defaults: Any) -> Decorator:
    """--config, --out and an option for each of `ScanSettings`, whose defaults can be replaced."""
    options = []
    for field in fields(ScanSettings):
        if (name := field.name) not in _HELP:
            continue
        extra: dict[str, Any] = {}
        if name in ("genotypes", "expression"):
            extra["required"] = True
        elif (default := defaults.get(name, field.default)) not in (None, ()):
            extra |= {"default": default, "show_default": True}
        if name in _REPEATED:
            extra |= {"multiple": True, "metavar": _REPEATED[name]}
        if name in FILES:
            extra["type"] = PATH
        elif name in CHOICES and name not in _REPEATED:
            extra["type"] = click.Choice(CHOICES[name])
        extra |= _SPECIAL.get(name, {})
        options.append(click.option(flag(name), help=_HELP[name], **extra))
    options.insert(3, click.option("--out", type=PATH, required=True, help="The result folder."))
    text = "A TOML file of options. Flags win, and its paths are relative to the file."
    return together(*options, click.option("--config", **config_option(text)))
