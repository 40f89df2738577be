"""Writes a whole study that follows the ACME model, with its true effects beside it.

The genome is drawn and written a run of variants at a time, together with the genes that lie in the
run, so memory does not grow with the size of the study.
"""

import json
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import compress
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.simulate.cells import CELL_FILES, CellWriter
from acmescan.analyses.simulate.cohort import Cohort
from acmescan.analyses.simulate.expression import ExpressionWriter
from acmescan.analyses.simulate.genotypes import (
    DOSAGE_UNIT,
    GenotypeWriter,
    Population,
    VariantRun,
    impute,
)
from acmescan.errors import InputError

_RECORD = "simulation.json"
_FILES = (
    *(f"genotypes.{kind}" for kind in ("pgen", "pvar", "psam", "vcf.gz", "vcf.gz.tbi")),
    *("expression.bed.gz", "covariates.txt", "truth.tsv"),
)
_DESIGN_FILES = ("kinship.tsv", "sample_map.tsv", "context.tsv")

# The lengths of the autosomes, by which the variants are shared out.
_HUMAN_MEGABASES = (
    *(249, 242, 198, 190, 182, 171, 159, 145, 138, 134, 135),
    *(133, 114, 107, 102, 90, 83, 80, 59, 64, 47, 51),
)
_SPACING = 300  # the usual mean distance between variants, in bases
_MAX_SPACING = 20_000
_MIN_CHROMOSOME = 8e6  # A few variants are spread out to fill several cis windows.
_MAX_CHROMOSOME = 4e8  # safely within the 2**29 bases that a .tbi can address
_MOST_SIBLINGS = 1000  # kinship.tsv lists every pair in a family.
_MOST_CELL_VALUES = 300_000_000  # cells times genes; unlike the rest, they are held in memory
_RUN_VARIANTS = 4096
_CLUSTER_VARIANTS = 512  # Gene density is constant over stretches of about this many variants.
_ALLELES = 4 * ["AG", "GA", "CT", "TC"] + ["AC", "CA", "AT", "TA", "CG", "GC", "GT", "TG"]


def simulate(
    out: Path,
    *,
    samples: int = 300,
    genes: int = 200,
    variants: int = 20_000,
    covariates: int = 5,
    chromosomes: int | None = None,
    dosages: bool = False,
    vcf: bool = True,
    seed: int = 1,
    families: int = 1,
    repeats: int = 1,
    interaction: bool = False,
    cells: int = 0,
) -> None:
    """Write genotypes, expression, covariates and truth.tsv into a folder.

    About half of the genes have one causal variant near the TSS. simulation.json records the
    arguments, and which files a later simulation may replace.

    Args:
        out: The folder, which is made if need be.
        samples: The number of donors.
        genes: The number of genes.
        variants: The number of variants over all chromosomes.
        covariates: The number of covariates. With 0 there is no covariates.txt.
        chromosomes: The number of chromosomes. By default it grows with `variants`, from 3 to 22.
        dosages: Whether to write imputed dosages in place of hard calls.
        vcf: Whether to write a VCF beside the PLINK 2 files.
        seed: The same seed and arguments give the same files.
        families: The number of siblings in each family.
        repeats: The number of expression samples from each donor.
        interaction: Whether to treat half of the samples, which changes some fold changes.
        cells: The mean number of single cells from a donor. With 0 there is no cells.h5ad.

    Raises:
        InputError: A count is out of range, the folder cannot be written, or a file that no
            simulation wrote is in the way.
    """
    _check_count("covariates", covariates, 0)
    _check_count("samples", samples, covariates + 4)
    _check_count("genes", genes, 1)
    _check_count("variants", variants, 1, int(_MAX_CHROMOSOME))
    _check_count("seed", seed, 0)
    _check_count("families", families, 1, min(samples, _MOST_SIBLINGS))
    _check_count("repeats", repeats, 1)
    _check_count("cells", cells, 0, _MOST_CELL_VALUES // (samples * genes))
    if chromosomes is None:
        chromosomes = min(max(3, variants // 400_000), len(_HUMAN_MEGABASES), variants)
    _check_count("chromosomes", chromosomes, 1, min(len(_HUMAN_MEGABASES), variants))
    counts = {"samples": samples, "genes": genes, "variants": variants, "covariates": covariates}
    counts |= {"chromosomes": chromosomes, "seed": seed, "families": families, "repeats": repeats}
    counts |= {"cells": cells}
    arguments = {name: int(count) for name, count in counts.items()}
    switches = {"dosages": dosages, "vcf": vcf, "interaction": interaction}

    out = Path(out)
    try:
        out.mkdir(parents=True, exist_ok=True)
        design = compress(_DESIGN_FILES, [families > 1, repeats > 1, interaction])
        earlier = _earlier_files(out, [*_FILES, *design, *(CELL_FILES if cells else ())])
        # An earlier study is replaced only once the new one is complete.
        with tempfile.TemporaryDirectory(prefix=".simulating-", dir=out) as scratch:
            folder = Path(scratch)
            _write_study(folder, dosages=dosages, vcf=vcf, interaction=interaction, **arguments)
            files = {path.name: _fingerprint(path) for path in sorted(folder.iterdir())}
            record = {"simulated": arguments | switches, "files": files}
            for path in earlier:
                path.unlink()
            (out / _RECORD).write_text(json.dumps(record, indent=2) + "\n")
            for name in files:
                (folder / name).replace(out / name)
    except OSError as error:
        raise InputError(
            f"cannot write a study here: {error.strerror or error}.",
            "Name a folder that you can write to and that has room.",
            path=out,
        ) from error


def _check_count(name: str, value: int, least: int, most: int | None = None) -> None:
    """Raise InputError unless the value is a whole number within the limits."""
    if not isinstance(value, Integral) or value < least or (most is not None and value > most):
        allowed = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InputError(
            f"Cannot simulate with {name} = {value!r}.", f"Give a whole number {allowed}."
        )


def _fingerprint(path: Path) -> str:
    """A file's size and the checksum of its first megabyte, by which a later run recognises it."""
    with path.open("rb") as file:
        return f"{path.stat().st_size}-{zlib.crc32(file.read(1 << 20)):08x}"


def _earlier_files(out: Path, needed: list[str]) -> list[Path]:
    """The files that an earlier simulation left in `out`, which may be replaced.

    Raises InputError if a file with a `needed` name is not one of them, or has been edited since.
    """
    try:
        known = dict(json.loads((out / _RECORD).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        known = {}
    optional = (name for name in (*_DESIGN_FILES, *CELL_FILES) if name in known)
    names = dict.fromkeys([*needed, *optional, _RECORD])
    present = [out / name for name in names if (out / name).exists()]
    for path in present:
        ours = known if path.name == _RECORD else known.get(path.name) == _fingerprint(path)
        if not ours:
            raise InputError(
                "this file is in the way, and is not as an earlier simulation left it.",
                "Simulate into another folder, or move the file.",
                path=path,
            )
    return present


def _write_study(
    folder: Path,
    *,
    samples: int,
    genes: int,
    variants: int,
    covariates: int,
    chromosomes: int,
    dosages: bool,
    vcf: bool,
    seed: int,
    families: int,
    repeats: int,
    interaction: bool,
    cells: int,
) -> None:
    """Draw the study into an empty folder. The arguments are those of `simulate`, checked."""
    # Separate streams let an option such as `dosages` leave the other draws as they are.
    genome_rng, dosage_rng, gene_rng, cohort_rng, cell_rng = np.random.default_rng(seed).spawn(5)
    cohort = Cohort(samples, families, repeats, interaction, cohort_rng)
    cohort.write(folder)
    single_cells = CellWriter(cohort.donors, cells, cell_rng) if cells else None
    population, ids = Population(samples, genome_rng, families), cohort.donors
    names = [f"chr{number}" for number in range(1, chromosomes + 1)]
    anchors = _gene_anchors(genes, variants, gene_rng)
    with ExitStack() as stack:
        genotypes = GenotypeWriter(stack, folder, ids, names, variants, dosages=dosages, vcf=vcf)
        expression = ExpressionWriter(stack, folder, cohort, covariates, genes, gene_rng)
        done = 0
        for chrom, run in _runs(population, names, variants):
            sites = _sites(chrom, run.positions, genome_rng)
            near = anchors[slice(*np.searchsorted(anchors, [done, done + len(sites)]))] - done
            bodies, causal = _place_genes(run, near, population.haplotypes, gene_rng)
            wanted = set(causal.tolist())
            kept: dict[int, NDArray] = {}
            for rows, calls in population.calls(run):
                values: NDArray = impute(calls, dosage_rng) if dosages else calls
                genotypes.write(chrom, run.positions[rows], sites[rows], values)
                for row in wanted.intersection(range(rows.start, rows.stop)):
                    kept[row] = values[row - rows.start].copy()
            for body, row in zip(bodies, causal.tolist(), strict=True):
                # Among siblings, a variant may turn out not to vary, and it then cannot be causal.
                if row < 0 or not np.ptp(kept[row]):
                    variant, alt = "", np.zeros(samples)
                else:
                    variant = sites[row].split("\t")[2]
                    alt = kept[row] / (DOSAGE_UNIT if dosages else 1)
                gene, log2_afc = expression.write(chrom, body, variant, alt)
                if single_cells:
                    single_cells.add(gene, (chrom, *body), variant, alt, log2_afc)
            done += len(sites)
    if single_cells:
        single_cells.write(folder)


def _runs(population: Population, names: list[str], total: int) -> Iterator[tuple[str, VariantRun]]:
    """Share `total` variants among the chromosomes, and draw them a run at a time."""
    lengths = np.cumsum(_HUMAN_MEGABASES[: len(names)])
    counts = 1 + np.diff((total - len(names)) * lengths // lengths[-1], prepend=0)
    for chrom, count in zip(names, counts.tolist(), strict=True):
        spacing = min(max(_SPACING, _MIN_CHROMOSOME / count), _MAX_SPACING, _MAX_CHROMOSOME / count)
        after = 100_000
        population.start_chromosome()
        for first in range(0, count, _RUN_VARIANTS):
            run = population.variants(min(_RUN_VARIANTS, count - first), after, spacing)
            after = int(run.positions[-1])
            yield chrom, run


def _sites(chrom: str, positions: NDArray, rng: np.random.Generator) -> list[str]:
    """The CHROM, POS, ID, REF and ALT fields of each variant. Transitions are two in three."""
    endings = [f"_{pair[0]}_{pair[1]}_b38\t{pair[0]}\t{pair[1]}" for pair in _ALLELES]
    picks = rng.integers(len(endings), size=len(positions)).tolist()
    return [
        f"{chrom}\t{pos}\t{chrom}_{pos}{endings[pick]}"
        for pos, pick in zip(positions.tolist(), picks, strict=True)
    ]


def _gene_anchors(genes: int, variants: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """For each gene, the index of the variant near which it starts, ascending. Genes cluster."""
    edges = np.linspace(0, variants, max(20, variants // _CLUSTER_VARIANTS) + 1)
    density = rng.gamma(0.7, size=len(edges) - 1)
    stretch = rng.choice(len(density), genes, p=density / density.sum())
    return np.sort(rng.uniform(edges[stretch], edges[stretch + 1]).astype(np.int64))


def _place_genes(
    run: VariantRun, anchors: NDArray, haplotypes: int, rng: np.random.Generator
) -> tuple[list[tuple[int, int, str]], NDArray[np.int64]]:
    """Place a gene at each anchor, and give about half of the genes a causal variant.

    Returns:
        Each gene's start, end (1-based) and strand; and its causal variant's row in `run`, or -1.
    """
    count, positions = len(anchors), run.positions
    before = positions[np.maximum(anchors - 1, 0)]
    start = np.sort(rng.integers(before, positions[anchors], endpoint=True))
    length = np.minimum(rng.lognormal(np.log(20_000), 1, count).astype(np.int64), 500_000)
    end = np.minimum(start + length, positions[-1])
    forward = rng.random(count) < 0.5
    causal = np.full(count, -1)
    heterozygosity = run.alt_count * (haplotypes - run.alt_count)
    for gene in np.flatnonzero(rng.random(count) < 0.5):
        distance = np.abs(positions - (start if forward[gene] else end)[gene])
        # Real eQTLs tend to be common and close to the TSS.
        weight = heterozygosity * np.exp((distance.min() - distance) / 15_000)
        causal[gene] = rng.choice(len(weight), p=weight / weight.sum())
    strands = np.where(forward, "+", "-").tolist()
    return list(zip(start.tolist(), end.tolist(), strands, strict=True)), causal
