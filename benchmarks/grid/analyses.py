"""Whether `permute` and `finemap` tell the truth in the cells of the grid.

python -m benchmarks.grid.analyses [--data NAME ...] [--designs NAME ...] [--genes 900]

Half of the genes get a planted effect. Each gene's variant lies among proxies that are ever less
like it, so a window has linked variants and one causal variant or none.
"""

import argparse
import logging
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import acmescan
from benchmarks.grid.cohorts import DATA_SETS
from benchmarks.grid.designs import DESIGNS
from benchmarks.grid.scanning import row_numbers, scanned, variant_numbers
from benchmarks.grid.studies import Study, plant, planted_study
from benchmarks.grid.variants import draw_genotypes
from benchmarks.markdown import print_head, print_row

# For each variant of a window, the share of families in which it is drawn anew. The first is
# causal.
_REDRAWN = np.array([0, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 1, 1])


def linked_study(data: str, design: str, genes: int) -> Study:
    """A study in which every other gene has an effect, at the first variant of its window."""
    study, rng = planted_study(data, design, genes=genes), np.random.default_rng(0)
    cohort, causal, count = study.cohort, study.true_genotypes, len(study.values)
    study = plant(cohort, causal, study.log2_afc * (np.arange(count) % 2)[:, None], rng)
    fresh = draw_genotypes(cohort, np.repeat(np.asarray(causal.mean(1) / 2), len(_REDRAWN)), rng)
    families = rng.random((len(fresh), cohort.donors // cohort.sibship_size))
    redrawn = families.repeat(cohort.sibship_size, axis=1) < np.tile(_REDRAWN, count)[:, None]
    genotypes = np.where(redrawn, fresh, causal.repeat(len(_REDRAWN), axis=0))
    return replace(
        study,
        genotypes=DESIGNS[design].observe(genotypes, rng),
        true_genotypes=genotypes,
        variant_locus=np.arange(count).repeat(len(_REDRAWN)),
    )


def measure(study: Study) -> dict[str, NDArray[np.bool_]]:
    """Scan, permute and fine-map a study from `linked_study`, and compare with the truth.

    Returns:
        For each column of the printed table, the events whose share it gives.
    """
    with scanned(study) as results:
        egenes = acmescan.run_permute(results.folder, threads=1).egenes()
        table = acmescan.run_finemap(results.folder, threads=1).credible_sets()
    truth = study.log2_afc[:, 0]
    is_null = truth[row_numbers(egenes["gene_id"])] == 0
    p, found = egenes["pvalue_beta"].to_numpy()[is_null], egenes["qvalue"].to_numpy() <= 0.05
    sets = table.to_pandas().assign(truth=truth[row_numbers(table["gene_id"])])
    sets["causal"] = (variant_numbers(table) % len(_REDRAWN) == 0) & (sets.truth != 0)
    covers = sets.groupby(["gene_id", "set"]).causal.any()
    leads = sets[sets.is_lead & sets.causal]
    within = (leads.log2_afc_low <= leads.truth) & (leads.truth <= leads.log2_afc_high)
    return {
        "null genes with p < 0.05": p < 0.05,
        "false eGenes": is_null[found],
        "sets with the causal variant": covers.to_numpy(),
        "causal leads' intervals that cover": within.to_numpy(),
    }


def main() -> None:
    """Print a row for each cell."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", nargs="+", choices=DATA_SETS, default=["geuvadis", "monocytes"])
    add("--designs", nargs="+", choices=DESIGNS, default=["plain", "weights", "donors"])
    add("--genes", type=int, default=900)
    options = parser.parse_args()
    logging.getLogger("acmescan").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for row, (data, design) in enumerate(product(options.data, options.designs)):
            figures = measure(linked_study(data, design, options.genes))
            if not row:
                print_head("data", "design", *figures)
            print_row(data, design, *(f"{x.mean():.1%} of {len(x)}" for x in figures.values()))


if __name__ == "__main__":
    main()
