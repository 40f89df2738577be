"""The GEUVADIS chromosome, repeated, in the layout that each program wants.

    python -m benchmarks.copies GEUVADIS OUT COPIES

Each copy is a chromosome of its own. The peers get y = ln(1 + expression), as acmescan uses.
"""

import gzip
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib

from acmescan.bgzf import BgzfWriter
from benchmarks.genotypes import read_calls
from benchmarks.measure import call


def main(source: Path, out: Path, copies: int) -> None:
    """Write the study for acmescan, and for the peers that are installed."""
    out.mkdir(parents=True, exist_ok=True)
    numbers = [22] if copies == 1 else range(1, copies + 1)
    sites = pd.read_csv(source / "genotypes.pvar", sep="\t", comment="#", header=None)
    sites.columns = pd.Index(["#CHROM", "POS", "ID", "REF", "ALT"])
    bed = pd.read_csv(source / "expression.bed.gz", sep="\t")
    covariates = pd.read_csv(source / "covariates.txt.gz", sep=" ", index_col=0)
    calls = read_calls(source)

    for name in ("genotypes.psam", "covariates.txt.gz"):
        shutil.copyfile(source / name, out / name)
    renamed = (
        sites.assign(**{"#CHROM": f"chr{k}", "ID": f"{k}" + sites.ID.str[2:]}) for k in numbers
    )
    pd.concat(renamed).to_csv(out / "genotypes.pvar", sep="\t", index=False)
    _write_pgen(out / "genotypes.pgen", calls, copies)
    if copies == 1:
        _write_dosages(out, calls)
        _write_designs(out, calls, covariates.columns)
        np.ascontiguousarray(calls).tofile(out / "calls.int8")
    bed = pd.concat(bed.assign(**{"#chr": f"chr{k}", "gene": bed.gene + f"_{k}"}) for k in numbers)
    bed.to_csv(out / "expression.bed.gz", sep="\t", index=False)

    covariates.to_csv(out / "peer-covariates.tsv", sep="\t")
    bed.iloc[:, 6:] = np.log1p(bed.iloc[:, 6:])
    bed.drop(columns=["length", "strand"]).to_csv(out / "y.bed", sep="\t", index=False)
    if shutil.which("tabix"):
        with BgzfWriter(out / "y6.bed.gz") as writer:
            writer.write(bed.to_csv(sep="\t", index=False).encode())
        call("tabix", "-f", "-p", "bed", out / "y6.bed.gz")
        if copies > 1:
            _write_vcf(source / "genotypes.vcf.gz", out / "genotypes.vcf.gz", numbers)


def _write_pgen(path: Path, values: np.ndarray, copies: int) -> None:
    dosages = values.dtype != np.int8
    count, n = values.shape
    with pgenlib.PgenWriter(
        bytes(path), n, count * copies, False, dosage_present=dosages
    ) as writer:
        for _ in range(copies):
            (writer.append_dosages_batch if dosages else writer.append_biallelic_batch)(values)


def _write_dosages(out: Path, calls: np.ndarray) -> None:
    """The worst case for the dosage fit: no value is exactly a call, and no variant repeats."""
    error = np.random.default_rng(1).exponential(0.03, calls.shape).clip(0.001, 0.9)
    blurred = np.where(calls == 2, 2 - error, calls + error).astype(np.float32)
    _write_pgen(out / "dosages.pgen", blurred, 1)
    for ending in ("pvar", "psam"):
        shutil.copyfile(out / f"genotypes.{ending}", out / f"dosages.{ending}")


def _write_designs(out: Path, calls: np.ndarray, samples: pd.Index) -> None:
    """A dense kinship from the chromosome's own variants, and a context of random numbers."""
    some = calls[::10][calls[::10].std(axis=1) > 0]
    scaled = (some - some.mean(axis=1, keepdims=True)) / some.std(axis=1, keepdims=True)
    kinship = pd.DataFrame(scaled.T @ scaled / len(scaled), samples, samples)
    kinship.to_csv(out / "kinship.tsv", sep="\t", index_label="id")
    context = pd.Series(np.random.default_rng(1).normal(size=len(samples)), samples)
    context.to_csv(out / "context.tsv", sep="\t", header=False)


def _write_vcf(source: Path, target: Path, numbers: range | list[int]) -> None:
    with gzip.open(source) as file:
        lines = file.readlines()
    header = [line for line in lines if line.startswith(b"#") and b"##contig" not in line]
    header[1:1] = [b"##contig=<ID=chr%d>\n" % k for k in numbers]
    with BgzfWriter(target) as writer:
        writer.write(b"".join(header))
        for k in numbers:
            for line in lines:
                if not line.startswith(b"#"):
                    _, pos, name, rest = line.split(b"\t", 3)
                    writer.write(b"chr%d\t%s\t%d%s\t%s" % (k, pos, k, name[2:], rest))
    call("tabix", "-f", "-p", "vcf", target)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
