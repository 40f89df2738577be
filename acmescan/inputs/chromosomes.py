"""Checks that the genes and the genotypes lie on one genome, by chromosome names and by builds."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from acmescan.errors import InputError
from acmescan.genome import HUMAN_CODES, PSEUDOAUTOSOMAL, chrom_order, has_nonhuman_number
from acmescan.inputs.phenotypes.genes import Genes
from acmescan.remarks import Remarks, examples


def renaming(names: set[str], genotyped: Collection[str]) -> dict[str, str]:
    """Map each of the genes' chromosomes to the genotypes' name for it, where the two differ."""
    # PLINK's numbers for X, Y and MT are ordinary autosomes in species with more chromosomes.
    human = not has_nonhuman_number((*names, *genotyped))
    unused = [key for key in genotyped if key not in names]
    others = {key.lstrip("0"): key for key in unused}  # 01 is 1
    if human:
        for code, name in HUMAN_CODES.items():
            if either := others.get(name) or others.get(code):
                others = {name: either, code: either} | others
    # Genes of the pseudoautosomal regions, which PLINK numbers 25, are often genotyped under X.
    if x := "X" if "X" in genotyped else others.get("X"):
        others |= dict.fromkeys(PSEUDOAUTOSOMAL, x)
    if human and "23" in names and (x := "23" if "23" in genotyped else others.get("23")):
        others |= dict.fromkeys((*PSEUDOAUTOSOMAL, "25"), x)
    lost = sorted(names.difference(genotyped), key=chrom_order)
    return {key: others[key.lstrip("0")] for key in lost if key.lstrip("0") in others}


def match_chromosomes(genes: Genes, genotyped: Collection[str], remarks: Remarks) -> Genes:
    """Give the genes the genotypes' chromosome names, and refuse files with none in common."""
    names = set(genes.chrom) - {""}
    renamed = renaming(names, genotyped)
    for old, new in renamed.items():
        remarks.decide(f"The genes' chromosome {old} is taken for the genotypes' chromosome {new}.")
    if not renamed and names.isdisjoint(genotyped):
        raise InputError(
            "the genes and the genotypes have no chromosome in common.\n"
            f"  genes:     {examples(sorted(names, key=chrom_order), 5) or 'none has a location'}\n"
            f"  genotypes: {examples(genotyped, 5)}",
            "Check that the files belong together and name chromosomes alike; chr1 and 1 match.",
        )
    return replace(genes, chrom=[renamed.get(key, key) for key in genes.chrom])


def warn_of_lost_genes(
    genes: Genes, genotyped: Collection[str], wanted: Collection[str], remarks: Remarks
) -> None:
    """Warn of genes that cannot be tested because the genotypes lack their chromosome.

    Args:
        genes: All genes. Those that are skipped anyway are not counted.
        genotyped: The genotypes' chromosomes.
        wanted: The chromosomes of --region. If there are any, genes elsewhere are not counted.
        remarks: Takes the warning.
    """
    lost = Counter(
        chrom
        for chrom, skipped in zip(genes.chrom, genes.skipped, strict=True)
        if not skipped and chrom not in genotyped and (chrom in wanted or not wanted)
    )
    if lost:
        where = examples((f"{count:,} on {chrom}" for chrom, count in lost.most_common()), 5)
        remarks.warn(
            "chromosomes_without_genotypes",
            f"Genes on chromosomes that the genotypes lack cannot be tested: {where}. The "
            f"genotypes have {examples(genotyped, 5)}. Add the missing file or match the names; if "
            "this is meant, choose with --region or --genes.",
        )


def warn_of_builds(builds: Mapping[Path, str], remarks: Remarks) -> None:
    """Warn if the files' headers name more than one genome build."""
    first_files = {build: path for path, build in reversed(list(builds.items()))}
    if len(first_files) > 1:
        named = ", ".join(f"{build} in {first_files[build].name}" for build in sorted(first_files))
        remarks.warn(
            "builds_differ",
            f"The headers name different genome builds: {named}. Then genes are paired with the "
            "wrong variants. Use files of one build, or correct the header that is out of date.",
        )
