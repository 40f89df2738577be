"""Writes FOLDER/gwas.tsv.gz, a made-up GWAS with twice the variants of a simulated study.

python -m benchmarks.gwas STUDY FOLDER

Every variant of the study has a row, and so does the base after it. Each of the study's causal
variants is a signal, so nearly every window has one, which is the most work that `coloc` can get.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from isal import igzip
from pyarrow import csv
from scipy import special

_TABS = csv.ParseOptions(delimiter="\t")


def write_gwas(study: Path, path: Path) -> None:
    """Write the summary statistics as GWAS-SSF, a piece at a time."""
    rng, pvar = np.random.default_rng(0), study / "genotypes.pvar"
    causal = csv.read_csv(study / "truth.tsv", parse_options=_TABS)["variant_id"].combine_chunks()
    with pvar.open() as lines:
        comments = next(k for k, line in enumerate(lines) if not line.startswith("##"))
    pieces = csv.open_csv(pvar, csv.ReadOptions(skip_rows=comments, block_size=1 << 23), _TABS)
    with igzip.open(path, "wb", compresslevel=1) as file:
        for number, piece in enumerate(pieces):
            sites = piece.take(np.arange(len(piece)).repeat(2))
            extra = np.arange(len(sites)) % 2
            is_causal = pc.is_in(sites["ID"], causal).to_numpy(zero_copy_only=False)
            z = rng.normal(10 * (is_causal & (extra == 0)))
            se = rng.uniform(0.002, 0.02, len(z))
            columns = {
                "chromosome": sites["#CHROM"],
                "base_pair_location": sites["POS"].to_numpy() + extra,
                "effect_allele": sites["ALT"],
                "other_allele": sites["REF"],
                "beta": np.float32(z * se),
                "standard_error": np.float32(se),
                "effect_allele_frequency": np.full(len(z), 0.5),
                "p_value": np.float32(2 * special.ndtr(-np.abs(z))),
            }
            options = csv.WriteOptions(
                include_header=number == 0, delimiter="\t", quoting_style="none"
            )
            csv.write_csv(pa.table(columns), file, options)


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    write_gwas(Path(sys.argv[1]), Path(sys.argv[2]) / "gwas.tsv.gz")
