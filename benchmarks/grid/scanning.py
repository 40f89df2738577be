"""Scans a study as a user would: from files, through the public API alone."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pgenlib
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

import acmescan
from benchmarks.grid.studies import Study

_CHROMOSOMES = 22
# Neighbouring windows nearly touch. A long gap would start a new part of the results, and a part
# for each gene takes many times longer than the fits.
_WINDOW = 450_000
_LOCUS_SPACING = 1_000_000


def row_numbers(ids: pa.ChunkedArray) -> NDArray:
    """The study's rows for a column of gene IDs, such as g12."""
    return pc.utf8_slice_codeunits(ids.cast(pa.string()), 1).cast(pa.int64()).to_numpy()


def variant_numbers(pairs: pa.Table) -> NDArray:
    """The study's variant for each pair. Its position tells it, and is quicker to read than IDs."""
    return (pairs["pos"].to_numpy() - 1) % _LOCUS_SPACING


def _places(study: Study, loci: NDArray) -> tuple[NDArray, NDArray]:
    """The chromosome and first position of each locus. Loci lie too far apart to share variants."""
    per_chromosome = study.gene_locus.max() // _CHROMOSOMES + 1
    return loci // per_chromosome + 1, loci % per_chromosome * _LOCUS_SPACING + 1


def _write_table(path: Path, head: Sequence[str], rows: Iterable[Iterable[object]]) -> Path:
    """Write a table of tab-separated text."""
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in [head, *rows]))
    return path


def _write_genotypes(study: Study, donors: list[str], path: Path) -> Path:
    """Write a PLINK 2 file set, with dosages only if some genotype is fractional."""
    genotypes, count = study.genotypes, len(study.genotypes)
    if count > _WINDOW:
        raise ValueError(f"{count:,} variants do not fit in a window. Choose a smaller size.")
    chrom, start = _places(study, study.variant_locus)
    places = enumerate(zip(chrom.tolist(), start.tolist(), strict=True))
    rows = ((chrom, start + v, f"v{v}", "A", "G") for v, (chrom, start) in places)
    _write_table(path.with_suffix(".pvar"), ["#CHROM", "POS", "ID", "REF", "ALT"], rows)
    _write_table(path.with_suffix(".psam"), ["#IID"], ([donor] for donor in donors))
    genotypes = np.nan_to_num(genotypes, nan=-9)
    calls = genotypes.astype(np.int8)
    fractional = bool((calls != genotypes).any())
    with pgenlib.PgenWriter(
        bytes(path), len(donors), variant_ct=count, nonref_flags=False, dosage_present=fractional
    ) as writer:
        if fractional:
            writer.append_dosages_batch(genotypes)
        else:
            writer.append_biallelic_batch(calls)
    return path


def _write_expression(study: Study, samples: list[str], path: Path) -> Path:
    """Write a Parquet matrix with the genes' locations."""
    chrom, start = _places(study, study.gene_locus)
    values = np.log2(study.values) if study.cohort.scale == "log2" else study.values
    genes = [f"g{gene}" for gene in range(len(values))]
    columns = {"gene_id": genes, "chr": chrom.astype(str), "start": start, "end": start}
    columns |= dict(zip(samples, values.T, strict=True))
    pq.write_table(pa.table(columns), path, use_dictionary=False)
    return path


def write_study(study: Study, folder: Path) -> dict[str, Any]:
    """Write the study's input files, and return the arguments of `ScanSettings` that scan them."""
    cohort = study.cohort
    samples = [f"s{sample}" for sample in range(cohort.samples)]
    repeated = cohort.samples_per_donor > 1
    donors = [f"d{donor}" for donor in range(cohort.donors)] if repeated else samples
    settings: dict[str, Any] = {
        "genotypes": _write_genotypes(study, donors, folder / "genotypes.pgen"),
        "expression": _write_expression(study, samples, folder / "expression.parquet"),
        "expression_scale": cohort.scale,
        "expression_pcs": cohort.expression_pcs,
        "window": _WINDOW,
    }

    def add_table(setting: str, head: Sequence[str], values: NDArray) -> None:
        rows = np.column_stack([samples, values]).tolist()
        settings[setting] = _write_table(folder / f"{setting}.tsv", ["sample", *head], rows)

    if count := cohort.covariates.shape[1]:
        add_table("covariates", [f"c{each}" for each in range(count)], cohort.covariates)
    if cohort.library_sizes is not None:
        add_table("library_sizes", ["size"], cohort.library_sizes)
    if cohort.weights is not None:
        add_table("sample_weights", ["weight"], cohort.weights)
    if repeated:
        add_table("sample_map", ["donor"], np.array(donors)[cohort.donor_of_sample])
    if cohort.sibship_size > 1:
        add_table("kinship", donors, cohort.relatedness)
    if cohort.context is not None:
        add_table("interaction", ["context"], np.array(["first", "second"])[cohort.context])
    return settings


@contextmanager
def scanned(study: Study, **options: Any) -> Iterator[acmescan.Results]:
    """Scan the study on one thread, in a temporary folder. `options` go to `ScanSettings`."""
    with TemporaryDirectory(prefix="truth-grid-") as name:
        settings = acmescan.ScanSettings(**(write_study(study, Path(name)) | options))
        yield acmescan.run_scan(settings, Path(name) / "results", threads=1)


def warning_codes(results: acmescan.Results) -> set[str]:
    """The codes of the scan's warnings, or their first words if the manifest has no codes."""
    manifest: dict[str, Any] = dict(results.manifest)
    openings = (" ".join(text.split()[:6]) + "..." for text in manifest["warnings"])
    return set(manifest.get("warning_codes", openings))
