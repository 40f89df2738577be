"""The truth grid's rows for colocalisation: planted eQTLs and made-up GWAS signals, on real LD.

python -m benchmarks.grid.coloc [--data NAME ...] [--genes 600] [--seed 0]

The GEUVADIS genotypes stand for a population. Each gene of a real data set gets a stretch of their
variants, in donors who are drawn from that population at random, and one variant gets an effect.
The GWAS's z are drawn with the population's LD, so the eQTL study knows that LD only roughly.
"""

import argparse
import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from numpy.random import Generator
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import acmescan
from benchmarks.grid.cohorts import DATA_SETS, SHARED, load_cohort
from benchmarks.grid.scanning import scanned
from benchmarks.grid.studies import Study, plant
from benchmarks.markdown import print_head, print_row

FOLD_CHANGES = (1.5, 2, 4)
MOST_DISTINCT_R2 = 0.3
_VARIANTS = 600  # In each gene's locus: about 250 kb.
_LEAST_FREQUENCY = 0.1  # Of a causal variant's minor allele.
_GWAS_SAMPLES = 200_000
_GWAS_Z = (6, 20)  # The range of a causal variant's expected z.
_SPARSE_SHARE = 0.2  # Of the variants, in a GWAS that was not imputed.


@dataclass(frozen=True)
class PlantedLoci:
    """A study with one eQTL in each gene, and the population that its donors come from."""

    study: Study
    population: NDArray  # (genes, variants, people): ALT counts.
    causal: NDArray  # (genes,): the eQTL's variant within its locus.

    def standardised(self, gene: int) -> NDArray:
        """(variants, people): a locus's genotypes, centred and of length 1."""
        centred = self.population[gene] - self.population[gene].mean(1, keepdims=True)
        return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def _common(genotypes: NDArray) -> NDArray:
    return np.abs(genotypes.mean(1) / 2 - 0.5) <= 0.5 - _LEAST_FREQUENCY


def planted_loci(data: str, genes: int, rng: Generator, shared: Path = SHARED) -> PlantedLoci:
    """Give each of up to `genes` genes of a data set a real locus, with one planted eQTL."""
    with pgenlib.PgenReader(bytes(shared / "geuvadis/genotypes.pgen")) as reader:
        real = np.empty((reader.get_variant_ct(), reader.get_raw_sample_ct()), np.int8)
        reader.read_range(0, len(real), real)
    cohort = load_cohort(data, shared)
    cohort = replace(cohort, values=rng.permutation(cohort.values)[:genes])
    genes = len(cohort.values)
    population = real[rng.integers(len(real) - _VARIANTS, size=(genes, 1)) + np.arange(_VARIANTS)]
    donors = population.take(rng.integers(real.shape[1], size=cohort.donors), axis=2)
    causal = np.array([rng.choice(np.flatnonzero(_common(locus))) for locus in population])
    log2_afc = np.log2(rng.choice(FOLD_CHANGES, (genes, 1))) * rng.choice([-1, 1], (genes, 1))
    study = plant(cohort, donors[np.arange(genes), causal], log2_afc, rng)
    genotypes, locus = donors.reshape(-1, cohort.donors), np.arange(genes).repeat(_VARIANTS)
    study = replace(study, genotypes=genotypes, true_genotypes=genotypes, variant_locus=locus)
    return PlantedLoci(study, population, causal)


def _other_variant(loci: PlantedLoci, gene: int, r2: tuple[float, float], rng: Generator) -> int:
    """A common variant whose r2 with the eQTL lies in a range, or -1 if there is none."""
    x = loci.standardised(gene)
    own = (x @ x[loci.causal[gene]]) ** 2
    fitting = np.flatnonzero((own >= r2[0]) & (own < r2[1]) & _common(loci.population[gene]))
    return int(rng.choice(fitting)) if len(fitting) else -1


def draw_gwas(
    loci: PlantedLoci, shared: bool, other: tuple[float, float] | None, rng: Generator
) -> tuple[pd.DataFrame, NDArray]:
    """Draw the summary statistics of a trait with an SD of 1.

    Args:
        loci: The loci.
        shared: Whether the trait is a straight line in each gene's log2 expression.
        other: If given, each locus also has a causal variant whose r2 with the eQTL is in this
            range.
        rng: The source of the effects and of the noise.

    Returns:
        A row for each variant of the study, and two truths as (2, genes): the effect of a doubling,
        and the true effect of an allele over half the true log2_afc, which `coloc` estimates.
    """
    z, truth = np.empty(loci.population.shape[:2]), np.zeros((2, len(loci.causal)))
    for gene, causal in enumerate(loci.causal):
        x = loci.standardised(gene)
        sizes = rng.uniform(*_GWAS_Z, 2) * rng.choice([-1, 1], 2)
        trait = rng.normal(size=x.shape[1])  # In units in which x @ trait is the GWAS's z.
        if shared:
            fold = 2 ** loci.study.log2_afc[gene, 0]
            doublings = np.log2(1 + (fold - 1) * loci.population[gene, causal] / 2)
            slope = sizes[0] / (x[causal] @ doublings)
            trait += slope * doublings
            truth[0, gene] = slope * np.sqrt(x.shape[1] / _GWAS_SAMPLES)
            allele = sizes[0] / (loci.population[gene, causal].std() * np.sqrt(_GWAS_SAMPLES))
            truth[1, gene] = allele / (np.log2(fold) / 2)
        if other and (variant := _other_variant(loci, gene, other, rng)) >= 0:
            trait += sizes[1] * x[variant]
        z[gene] = x @ trait
    se = 1 / (loci.population.std(2, dtype=np.float32).ravel() * np.sqrt(_GWAS_SAMPLES))
    return pd.DataFrame({"beta": z.ravel() * se, "standard_error": se}), truth


def measure(data: str, genes: int, seed: int, shared: Path = SHARED) -> dict[str, float]:
    """Run `coloc` on one data set against each kind of GWAS, and return the figures by name.

    Shares are of the genes that have a verdict. A gene counts as colocalised if any of its sets is.
    """
    rng = np.random.default_rng(seed)
    loci = planted_loci(data, genes, rng, shared)
    with scanned(loci.study) as results:
        folder = acmescan.run_finemap(results.folder, threads=1).folder
        sites = pd.read_csv(folder.parent / "genotypes.pvar", sep="\t").drop(columns="ID")

        def compared(gwas: pd.DataFrame, share: float = 1) -> pd.DataFrame:
            """Each gene's row with the largest pp_h4, by the gene's number."""
            rows = sites.join(gwas).sample(frac=share, random_state=seed).sort_index()
            rows.to_parquet(path := folder.parent / "gwas.parquet", index=False)
            table = acmescan.run_coloc(folder, path, threads=1).coloc().to_pandas()
            table = table.dropna(subset="verdict").sort_values("pp_h4")
            table.index = table.gene_id.str[1:].astype(int)
            return table[~table.index.duplicated(keep="last")]

        same, truth = draw_gwas(loci, True, None, rng)
        apart = draw_gwas(loci, False, (0, MOST_DISTINCT_R2), rng)[0]
        tables = {
            "shared": compared(same),
            "distinct": compared(apart),
            "distinct, sparse": compared(apart, _SPARSE_SHARE),
            "linked": compared(draw_gwas(loci, False, (MOST_DISTINCT_R2, 0.8), rng)[0]),
            "two signals": compared(draw_gwas(loci, True, (0, 0.1), rng)[0]),
        }
    figures = {name: (table.pp_h4 > 0.8).mean() for name, table in tables.items()}
    hits = tables["shared"].dropna(subset="gwas_per_doubling")
    ratio = hits.gwas_per_doubling / truth[0, hits.index]
    error = np.abs(hits.gwas_per_doubling.to_numpy() - truth[:, hits.index])
    coverage = (error < 1.96 * hits.gwas_per_doubling_se.to_numpy()).mean(axis=1)
    minor_is_alt = loci.population[hits.index, loci.causal[hits.index]].mean(1) < 1
    minor_raises = minor_is_alt == (loci.study.log2_afc[hits.index, 0] > 0)
    return figures | {
        "genes": len(tables["shared"]),
        "estimate": ratio.median(),
        "estimate, minor allele raises": ratio[minor_raises].median(),
        "estimate, minor allele lowers": ratio[~minor_raises].median(),
        "right direction": (ratio > 0).mean(),
        "coverage": coverage[0],
        "coverage of the ratio": coverage[1],
        "one signal flagged": tables["shared"].several_signals.eq(True).mean(),
        "two signals flagged": tables["two signals"].several_signals.eq(True).mean(),
    }


def main() -> None:
    """Print a column of figures for each data set."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid.coloc", description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--genes", type=int, default=600, help="at most 750")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of the real data")
    options = parser.parse_args()
    logging.getLogger("acmescan").setLevel(logging.ERROR)
    with threadpool_limits(1):
        found = [
            measure(data, options.genes, options.seed, options.shared) for data in options.data
        ]
    print_head("", *options.data)
    for name in found[0]:
        form = "d" if name == "genes" else ".2f" if name.startswith("estimate") else ".1%"
        print_row(name, *(format(figures[name], form) for figures in found))


if __name__ == "__main__":
    main()
