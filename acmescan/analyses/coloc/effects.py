"""The parts of a colocalisation that need a study's genotypes or expression."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc.matching import KnownVariants, Match, allele_codes, places_of
from acmescan.analyses.coloc.posterior import could_be_signals, has_second_signal
from acmescan.analyses.coloc.windows import GeneWindow
from acmescan.arrow import Row
from acmescan.model.effects.refit import refit
from acmescan.model.variants import Variants
from acmescan.study.block import Block
from acmescan.study.loci import loci
from acmescan.study.stream import Study

_VARIANTS_AT_A_TIME = 8192
_MOST_SAMPLES_FOR_LD = 2000  # More would cost memory, and hardly change the check.


class FoldChange(NamedTuple):
    """A refit, for the allele that matches a known variant's ALT. NaN is not estimated."""

    log2_afc: float = math.nan
    log2_afc_se: float = math.nan
    af: float = math.nan
    # Whether the 95% interval excludes no change. Without a minor homozygote the interval is
    # lopsided, so a large SE can go with a certain direction.
    clear: bool = False


def _matched(block: Block, known: KnownVariants) -> Match:
    """Find the variants of a block, which lies on one chromosome, among the known ones."""
    places = known.chromosomes.places(arrow.from_strings([block.chrom(0)]), block.pos)
    return known.match(places, allele_codes(block.labels["alt"]), allele_codes(block.labels["ref"]))


def fold_changes(
    study: Study, pairs: Iterable[tuple[str, int]], known: KnownVariants
) -> dict[tuple[str, int], FoldChange]:
    """Refit each pair of a gene's ID and a known variant. A pair that the study lacks is left out.

    The variant is fitted alone, as the GWAS fitted it.
    """
    wanted, ids, found = defaultdict(set), study.inputs.genes.ids, {}
    for gene, variant in pairs:
        wanted[gene].add(variant)
    for locus in loci(study, [row for row, gene in enumerate(ids) if gene in wanted]):
        gene, match, variants = ids[locus.gene], _matched(locus.block, known), locus.block.variants
        # A folder of format 1 leaves the pseudocount in its own fold changes, but the ratio to a
        # GWAS effect needs the true one.
        expression = replace(locus.gene_set.expression, pseudocount=study.inputs.pseudocount)
        for variant in wanted[gene]:
            for row in np.flatnonzero(match.variant == variant)[:1]:
                fit = refit(locus.gene_set.design, expression, variants.values[None, [row]])
                fold, af = fit.log2_afc.item(), float(variants.af[row])
                if match.swapped[row]:
                    fold, af = -fold, 1 - af
                clear = fit.log2_afc_low.item() * fit.log2_afc_high.item() > 0
                found[gene, variant] = FoldChange(fold, fit.log2_afc_se.item(), af, clear)
    return found


def several_signals(
    study: Study, windows: Iterable[GeneWindow], z: NDArray, known: KnownVariants
) -> Iterator[bool]:
    """For each window, whether the GWAS clearly has several signals. `z` is by known variant."""
    judged: dict[tuple[int, int], bool] = {}  # Neighbouring genes have the same strong variants.
    stride = math.ceil(len(study.inputs.samples) / _MOST_SAMPLES_FOR_LD)
    for window in windows:
        span = known.between(window.first, window.last)
        strong = span.start + np.flatnonzero(could_be_signals(z[span]))
        if len(strong) < 2:
            yield False
            continue
        if (ends := (strong[0], strong[-1])) not in judged:
            region = known.chromosomes.region(*places_of(known.keys[list(ends)]).tolist())
            variants, values = [], []
            for block in study.blocks([region], _VARIANTS_AT_A_TIME, Counter()):
                rows = np.isin(index := _matched(block, known).variant, strong)
                variants.append(index[rows])
                values.append(block.variants.values[rows, ::stride])
            genotypes = Variants.of(np.concatenate(values, dtype=np.float32))
            own = z[np.concatenate(variants)][genotypes.varies]
            dosages = genotypes.select(genotypes.varies).imputed()
            judged[ends] = len(own) > 1 and has_second_signal(own, dosages)
        yield judged[ends]


def per_doubling(row: Row) -> Row:
    """The columns that set a variant's GWAS effect against its fold change, which `row` holds.

    The two homozygotes differ by log2_afc doublings of expression and by two GWAS effects. The SE
    is by the delta method, for independent studies. A fold change whose interval includes no change
    could give a ratio of any size and either sign, so it gives none.
    """
    half, half_se = row["log2_afc"] / 2, row["log2_afc_se"] / 2
    if not row["clear"]:
        return {}
    ratio = row["gwas_effect"] / half
    return {
        "direction": float(np.sign(row["gwas_z"] * half)),
        "gwas_per_doubling": ratio,
        "gwas_per_doubling_se": math.hypot(row["gwas_effect_se"], ratio * half_se) / abs(half),
    }
