"""The robust test beside other tests, in the truth grid's plain design.

python -m benchmarks.grid.rivals [--data NAME ...] [--pcs N] [--jaxqtl PYTHON]
"""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from benchmarks.grid.cohorts import COUNT_PCS, DATA_SETS, Cohort, load_cohort
from benchmarks.grid.measures import LEVEL, Figure, false_positives, rate_over_level
from benchmarks.grid.scanning import scanned
from benchmarks.grid.studies import Study, null_of, plant
from benchmarks.grid.variants import ALLELE_CLASSES, causal_variants
from benchmarks.markdown import print_table
from benchmarks.measure import call

OUR_TESTS = {"robust": "pvalue_robust", "rank-normalised": "qn_pvalue", "F": "pvalue"}
_JAXQTL_TESTS = ("jaxQTL", "jaxQTL, saddlepoint")
_PLANTED_GENES = 3000
_FREQUENCY = 0.3


def twofold_study(cohort: Cohort, rng: np.random.Generator) -> Study:
    """Random genes, each doubled or halved by a common variant of its own."""
    cohort = replace(cohort, values=rng.permutation(cohort.values)[:_PLANTED_GENES])
    genes = len(cohort.values)
    genotypes = causal_variants(cohort, np.full(genes, _FREQUENCY), rng)
    return plant(cohort, genotypes, rng.choice([-1.0, 1.0], (genes, 1)), rng)


def effects_found(study: Study) -> dict[str, int]:
    """For each of OUR_TESTS, the planted pairs with a p-value up to LEVEL."""
    with scanned(study, compare="qn") as results:
        pairs = results.pairs().to_pandas()
    return {name: int((pairs[column] <= LEVEL).sum()) for name, column in OUR_TESTS.items()}


def null_rates(study: Study) -> dict[str, dict[str, Figure]]:
    """For each of OUR_TESTS, the false positives over the level in each class of allele count."""
    with scanned(study, compare="qn") as results:
        return {name: false_positives(study, results, column) for name, column in OUR_TESTS.items()}


def _jaxqtl(study: Study, python: Path) -> NDArray:
    """(_JAXQTL_TESTS, pairs): the p-values, gene after gene."""
    with TemporaryDirectory() as name:
        given, found = Path(name, "study.npz"), Path(name, "pvalues.npy")
        np.savez(
            given,
            values=study.values,
            genotypes=study.genotypes,
            gene_locus=study.gene_locus,
            variant_locus=study.variant_locus,
            covariates=study.cohort.covariates,
            sizes=np.asarray(study.cohort.library_sizes),
        )
        call(python, Path(__file__).with_name("jaxqtl_peer.py"), given, found)
        return np.load(found)


def _rates(study: Study, pvalues: NDArray) -> dict[str, Figure]:
    """The same as `false_positives`, from the p-values of all pairs, gene after gene."""
    assert study.allele_class is not None
    genes, variants = np.nonzero(study.gene_locus[:, None] == study.variant_locus)
    rates = {}
    for number, name in enumerate(ALLELE_CLASSES):
        tested = (study.allele_class[variants] == number) & ~np.isnan(pvalues)
        hits = tested & (pvalues <= LEVEL)
        rates[name] = rate_over_level(genes[hits], variants[hits], int(tested.sum()))
    return rates


def _rows(options: argparse.Namespace) -> Iterator[list[object]]:
    yield ["data", "test", *ALLELE_CLASSES, "twofold effects found"]
    for data in options.data:
        cohort, rng = load_cohort(data), np.random.default_rng(1)
        if cohort.scale == "counts":
            cohort = cohort.with_pcs(options.pcs)
        planted, null = twofold_study(cohort, rng), null_of(cohort, "plain", options.size, rng)
        found, rates = effects_found(planted), null_rates(null)
        if options.jaxqtl and cohort.scale == "counts":
            both = (_jaxqtl(study, options.jaxqtl) for study in (planted, null))
            for name, of_effects, of_nulls in zip(_JAXQTL_TESTS, *both, strict=True):
                found[name], rates[name] = int((of_effects <= LEVEL).sum()), _rates(null, of_nulls)
        for name, classes in rates.items():
            ratios = (f"{figure.value:.1f}" for figure in classes.values())
            yield [data, name, *ratios, f"{found[name]:,} of {len(planted.values):,}"]


def main() -> None:
    """Print each test's false positives over the level, and its power, both at 1e-4."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid.rivals", description=__doc__)
    add = parser.add_argument
    add("--data", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    add("--pcs", type=int, default=COUNT_PCS, help="the expression PCs that counts get")
    add("--size", type=float, default=0.5, help="multiplies the null pairs")
    add("--jaxqtl", type=Path, metavar="PYTHON", help="a Python with `pip install jaxqtl==0.3.1`")
    logging.getLogger("acmescan").setLevel(logging.ERROR)
    print_table(_rows(parser.parse_args()))


if __name__ == "__main__":
    main()
