"""Fine-mapping on a real study: agreement with susieR, speed, and the coverage of credible sets.

Run as `OPENBLAS_NUM_THREADS=1 python -m benchmarks.finemap DIR`, where DIR is a finished cis scan.
susieR takes a second or more a gene, so `--every N` gives it only every Nth eGene.
`--simulate-every N` plants signals and rare variants in only every Nth window.
"""

import argparse
import time
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from acmescan.model.errors.design import Whitened
from acmescan.model.susie import Candidates, Posterior, fine_map
from acmescan.model.susie.missing import filled_from_neighbours, rests_on_missing_calls
from acmescan.model.susie.posterior import EXACT
from acmescan.model.variants import Variants
from acmescan.results.reader import Results
from acmescan.study.loci import Locus, loci
from acmescan.study.stream import Study
from benchmarks.genotypes import RARE_VARIANTS, after_rare_nulls
from benchmarks.susier import has_susier, run_susier, same_inputs

LEAST_SHARE, MOST_SHARE = 0.02, 0.5  # a planted signal's variance, over its own plus the noise's


def scores(locus: Locus, y: NDArray) -> NDArray[np.float64]:
    """(samples,): the robust test's trait, had the gene this expression."""
    return replace(locus.gene_set, y=y[None]).scores().residuals()[0]


def problem(locus: Locus) -> tuple[NDArray, NDArray, NDArray]:
    """The trait, the genotypes and the basis."""
    return scores(locus, locus.y), locus.block.variants.values, locus.gene_set.design.basis


def timed(trait: NDArray, genotypes: NDArray, basis: NDArray) -> tuple[Posterior, float, float]:
    """The fit, and the CPU seconds for preparing the genotypes and for fitting."""
    began = time.process_time()
    candidates = Candidates.of(genotypes, basis)
    prepared = time.process_time()
    fit = fine_map(trait, candidates)
    return fit, prepared - began, time.process_time() - prepared


def all_genes(study: Study, genes: list[int]) -> None:
    seconds, sets, stuck, gaps, same_count = [], Counter[int](), 0, [], 0
    for locus in loci(study, genes):
        fit, *took = timed(*problem(locus))
        seconds.append(took)
        sets[len(fit.sets)] += 1
        stuck += not fit.converged
        trait, genotypes, basis = problem(locus)
        exact = fine_map(trait, Candidates.of(genotypes, basis), tolerance=EXACT)
        gaps.append(np.abs(fit.pip - exact.pip).max())
        same_count += len(fit.sets) == len(exact.sets)
    preparing, fitting = 1000 * np.mean(seconds, axis=0)
    print(f"{len(seconds)} eGenes: {np.sum(seconds):.1f} s of CPU, {stuck} not converged")
    print(f"  a gene: {preparing:.1f} ms to prepare its own window, {fitting:.1f} ms to fit")
    print(f"  genes by their number of sets: {dict(sorted(sets.items()))}")
    print(f"  without shortcuts: as many sets in {same_count}, PIPs within {max(gaps):.1e}")


def against_susier(study: Study, genes: list[int]) -> None:
    theirs = run_susier(same_inputs(*problem(locus)) for locus in loci(study, genes))
    gaps, seconds, same_count = [], 0.0, 0
    for locus, other in zip(loci(study, genes), theirs, strict=True):
        fit, *took = timed(*problem(locus))
        seconds += sum(took)
        gaps.append(np.abs(fit.pip - other.pip).max())
        same_count += len(fit.sets) == len(other.sets)
        if gaps[-1] > 0.01:
            print(f"  {study.inputs.genes.ids[locus.gene]}: PIPs differ by {gaps[-1]:.3f}")
    close, total = np.less_equal(gaps, 0.01), sum(other.seconds for other in theirs)
    print(f"{len(gaps)} genes against susieR: all PIPs within 0.01 in {close.mean():.1%}")
    print(f"  a gene's largest gap: median {np.median(gaps):.1e}, most {max(gaps):.1e}")
    print(f"  as many sets in {same_count}")
    print(f"  CPU: susieR {total:.1f} s, acmescan {seconds:.2f} s, {total / seconds:.0f} times")


def real_noise(locus: Locus, rng: np.random.Generator) -> NDArray[np.float64]:
    """(samples,): the gene's studentised residuals, shuffled, with variance 1."""
    basis = locus.gene_set.design.basis
    errors = (locus.y - basis @ (locus.y @ basis)) / np.sqrt(1 - np.vecdot(basis, basis))
    return rng.permutation(errors) / errors.std()


def planted(study: Study, genes: list[int], signals: int) -> None:
    rng = np.random.default_rng(signals)
    hits, found, sizes = [], [], list[int]()
    for locus in loci(study, genes):
        _, genotypes, basis = problem(locus)
        causal = rng.choice(len(genotypes), signals, replace=False)
        counts = locus.block.variants.imputed()[causal]
        shares = np.exp(rng.uniform(np.log(LEAST_SHARE), np.log(MOST_SHARE), signals))
        slopes = rng.choice([-1, 1], signals) * np.sqrt(shares / (1 - shares)) / counts.std(axis=1)
        trait = scores(locus, slopes @ counts + real_noise(locus, rng))
        sets = [each.variants for each in fine_map(trait, Candidates.of(genotypes, basis)).sets]
        hits += [np.isin(causal, members).any() for members in sets]
        sizes += map(len, sets)
        found += [any(variant in members for members in sets) for variant in causal]
    print(
        f"{signals} planted: {np.mean(hits):.1%} of {len(hits)} sets hold a causal variant, "
        f"{np.mean(found):.0%} of signals are in a set, median size {np.median(sizes):.0f}"
    )


def missing_calls(study: Study, genes: list[int], share: float) -> None:
    """A strong and a weak signal, with a share of the calls hidden, treated in each way."""
    rng, tallies = np.random.default_rng(0), defaultdict[str, Counter[str]](Counter)
    for locus in loci(study, genes):
        _, genotypes, basis = problem(locus)
        causal = rng.choice(len(genotypes), 2, replace=False)
        counts = locus.block.variants.imputed()[causal]
        slopes = np.array([1.2, 0.35]) / counts.std(axis=1)  # 56% and 5% of the variance
        trait = scores(locus, slopes @ counts + real_noise(locus, rng))
        hidden = Variants.of(np.where(rng.random(genotypes.shape) < share, np.int8(-9), genotypes))
        ways = {"none hidden": locus.block.variants, "means": hidden}
        for name, variants in (ways | {"finemap": filled_from_neighbours(hidden)}).items():
            fit = fine_map(trait, Candidates.of(variants, basis))
            sets = [each.variants for each in fit.sets]
            if name == "finemap" and sets:
                leads, missing = variants.imputed()[fit.leads], hidden.values[fit.leads] < 0
                dropped = rests_on_missing_calls(trait, leads, missing, Whitened(basis))
                sets = [each for each, drop in zip(sets, dropped, strict=True) if not drop]
            tallies[name]["sets"] += len(sets)
            tallies[name]["false"] += sum(not np.isin(causal, each).any() for each in sets)
            for signal, variant in zip(("strong found", "weak found"), causal, strict=True):
                tallies[name][signal] += any(variant in each for each in sets)
    for name, tally in tallies.items():
        print(f"{share:.0%} of calls missing in {len(genes)} windows, {name}: {dict(tally)}")


def rare_nulls(study: Study, genes: list[int]) -> None:
    """Real expression, in real windows to which rare variants without any effect are added."""
    rng = np.random.default_rng(0)
    false = Counter[str]()
    for locus in loci(study, genes):
        robust, genotypes, basis = problem(locus)
        candidates = Candidates.of(after_rare_nulls(genotypes, rng), basis)
        for name, trait in {"robust scores": robust, "log expression": locus.y}.items():
            sets = fine_map(trait, candidates).sets
            false[name] += sum(int(each.variants[0]) < RARE_VARIANTS for each in sets)
    print(f"Sets led by a rare null variant, in {len(genes)} genes: {dict(false)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--simulate-every", type=int, default=1)
    arguments = parser.parse_args()
    qvalues = Results(arguments.folder).gene_qvalues()
    tested = np.flatnonzero(np.isfinite(qvalues.values)).tolist()[:: arguments.simulate_every]
    egenes = qvalues.egenes
    study = Study.reopen(arguments.folder)
    with threadpool_limits(1):
        all_genes(study, egenes)
        if has_susier():
            against_susier(study, egenes[:: arguments.every])
        else:
            print("susieR is left out: install the Debian package r-cran-susier.")
        for signals in (1, 2, 3):
            planted(study, tested, signals)
        for share in (0.02, 0.1):
            missing_calls(study, tested, share)
        rare_nulls(study, tested)


if __name__ == "__main__":
    main()
