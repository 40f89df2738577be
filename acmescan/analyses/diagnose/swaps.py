"""The scan's strongest eQTLs, read again to check the samples' labels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import Row, to_numpy
from acmescan.genome import Region
from acmescan.model.checks.identity import Matches, match_samples
from acmescan.model.variants import with_nan
from acmescan.results.reader import Results
from acmescan.study.stream import Study
from acmescan.study.windows import genome_order

_EQTL_FDR = 0.05
_FEWEST_EQTLS, _MOST_EQTLS = 10, 400
_MOST_GENES = 1000  # with the eQTLs' own, for the hidden factors
_MOST_DONORS = 50_000  # past this, those without expression are not searched
# With fewer donors and more samples of each, the hidden factors are the donors themselves.
_FEWEST_DONORS, _MOST_REPEATS = 40, 5


@dataclass(frozen=True)
class Labels:
    """The check of the samples' labels."""

    eqtls: int  # that were at hand
    donors: list[str]  # as the genotype file names those that were searched
    matches: Matches | None  # None with too few eQTLs or donors to try
    few_donors: bool = False


def check_labels(results: Results, study: Study, seed: int) -> Labels:
    """Hold each sample's expression against the genotypes at the genes' top variants."""
    inputs, rng = study.inputs, np.random.default_rng([seed, 3])
    everyone = len(inputs.genotypes.samples)
    columns = (
        np.arange(everyone) if everyone <= _MOST_DONORS else np.unique(inputs.genotype_columns)
    )
    donors = [inputs.genotypes.samples[column] for column in columns.tolist()]

    sampled = len(np.unique(inputs.genotype_columns))
    if sampled < _FEWEST_DONORS and len(inputs.samples) > _MOST_REPEATS * sampled:
        return Labels(0, donors, None, few_donors=True)

    strength = results.test.strength(results.genes)
    strong = np.argsort(-strength, kind="stable")
    if inputs.context is not None:  # An eQTL that a sample's context turns off looks like a swap.
        strong = strong[~(to_numpy(results.genes["int_qvalue"])[strong] < _EQTL_FDR)]
    strong = strong[:_MOST_EQTLS]
    strong = strong[to_numpy(results.genes["qvalue_cauchy"])[strong] < _EQTL_FDR].tolist()
    tops = results.genes.select(["pos", "variant_id", "ref", "alt"]).to_pylist()
    found = _read_tops(study, {gene: tops[gene] for gene in strong}, columns)
    if len(genes := [gene for gene in strong if gene in found]) < _FEWEST_EQTLS:
        return Labels(len(genes), donors, None)

    others = np.setdiff1d(np.flatnonzero(~np.isnan(strength)), genes)
    y = inputs.y[[*genes, *rng.permutation(others)[: _MOST_GENES - len(genes)]]]
    genotypes = np.array([found[gene] for gene in genes])
    matches = match_samples(y, genotypes, np.searchsorted(columns, inputs.genotype_columns), rng)
    return Labels(matches.eqtls, donors, matches)


def _read_tops(study: Study, tops: dict[int, Row], columns: NDArray) -> dict[int, NDArray]:
    """Each gene's top variant, (columns,) with NaN. One that has a twin record is passed over."""
    inputs, sites = study.inputs, dict[Region, list[int]]()
    for gene, top in tops.items():
        sites.setdefault(Region(inputs.genes.chrom[gene], top["pos"], top["pos"]), []).append(gene)
    found = {}
    for site in sorted(sites, key=genome_order):
        records: dict[tuple, list[NDArray]] = {}
        for batch in inputs.genotypes.read(site, columns, 16):
            names = (text.to_pylist() for text in (batch.ids, batch.ref, batch.alt))
            for *name, values in zip(*names, batch.values, strict=True):
                records.setdefault(tuple(name), []).append(with_nan(values))
        for gene in sites[site]:
            top = tops[gene]
            if len(alike := records.get((top["variant_id"], top["ref"], top["alt"]), [])) == 1:
                found[gene] = alike[0]
    return found
