"""A small study with everything that makes results awkward, and its numbers for the oracles."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from acmescan import ScanSettings, run_scan

SAMPLES = [f"S{k}" for k in range(80)]
HOSTILE_GENE = "</script><img/src=x/onerror=alert(1)>$\\frac$&amp;"
HOSTILE_VARIANT = "<!--<script>'x'"
GENES = [
    *(f"ENSG{k:011}.{k % 3 + 1}" for k in range(24)),
    *("AC01.1", "AC01.2", HOSTILE_GENE, "FLAT"),
]
WINDOW = 30_000
SITE = ["chrom", "pos", "ref", "alt"]


@dataclass
class Study:
    folder: Path
    variants: pd.DataFrame
    calls: np.ndarray  # (variants, samples), NaN where missing
    genes: pd.DataFrame
    y: np.ndarray  # (genes, samples), NaN where missing
    covariates: np.ndarray

    def scan(self, out, **changes):
        settings = {
            "genotypes": self.folder / "genotypes.vcf",
            "expression": self.folder / "expression.bed",
            "covariates": self.folder / "covariates.tsv",
            "expression_scale": "log",
            "window": WINDOW,
        }
        return run_scan(ScanSettings(**settings | changes), out, threads=1).folder

    def values(self, gene_id, pair):
        """A pair's expression, genotypes and covariates, among the gene's samples."""
        (row,) = np.flatnonzero((self.variants[SITE] == [pair[k] for k in SITE]).all(axis=1))
        y = self.y[self.genes.gene_id.tolist().index(gene_id)]
        present = ~np.isnan(y)
        return y[present], self.calls[row, present], self.covariates[present]


def make_study(folder, tissue=0, swap=(), drop=(), versions=True):
    """Tissues share genotypes. `swap` and `drop` index the variants of this tissue's file."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, n, count = np.random.default_rng(5), len(SAMPLES), 400
    variants = pd.DataFrame(
        {
            "chrom": np.repeat(["chr2", "chr10"], count // 2),
            "pos": np.tile(np.arange(1, count // 2 + 1) * 1000, 2),
            "variant_id": [f"rs{k}" if k % 2 else f"v{k}" for k in range(count)],
            "ref": "A",
            "alt": "G",
        }
    )
    variants.loc[[40, 41], ["pos", "variant_id"]] = 41_000, "twin"
    variants.loc[[40, 41], ["ref", "alt"]] = [["A", "AT"], ["AT", "A"]]
    variants.loc[50, ["variant_id", "ref", "alt"]] = "rs7001;rs7002", "AC", "GT"
    variants.loc[60, "variant_id"] = HOSTILE_VARIANT
    calls = rng.binomial(2, rng.uniform(0.08, 0.92, (count, 1)), (count, n)).astype(float)
    calls[45] = np.arange(n) < 6  # no homozygote, and so no fold change for the first gene

    causal = np.array([45, *rng.integers(0, count, len(GENES) - 3), 60, 70])
    genes = pd.DataFrame({"gene_id": GENES, "chrom": variants.chrom[causal].to_numpy()})
    genes["start"] = variants.pos[causal].to_numpy() + 500
    genes["end"], genes["strand"] = genes.start + 4000, ["+", "-"] * (len(GENES) // 2)
    eta = np.where(np.arange(len(GENES)) % 2, 0, rng.uniform(0.5, 2, len(GENES)))
    eta[0] = -0.8
    covariates = rng.normal(size=(n, 2))
    y = (
        np.log(5 + 5 * eta[:, None] * calls[causal])
        + rng.normal(size=(len(GENES), 2)) @ covariates.T
    )
    y += np.random.default_rng(tissue).normal(0, 0.2, y.shape)
    y[3] += np.log(1 + 2 * calls[causal[3] - count // 2])  # on the other chromosome
    y[2, :15], y[-1] = np.nan, 1.0
    calls[1::7][rng.random(calls[1::7].shape) < 0.1] = np.nan

    swap, keep = list(swap), ~np.isin(np.arange(count), drop)
    variants.loc[swap, ["ref", "alt"]] = variants.loc[swap, ["alt", "ref"]].to_numpy()
    calls[swap] = 2 - calls[swap]
    variants, calls = variants[keep].reset_index(drop=True), calls[keep]
    if not versions:
        genes["gene_id"] = genes.gene_id.str.replace(r"^(ENSG\d+)\.\d", r"\1", regex=True)
    study = Study(folder, variants, calls, genes, y, covariates)
    write_study(study)
    return study


def write_study(study):
    def save(name, rows):
        (study.folder / name).write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))

    def cells(values):
        return ["NA" if np.isnan(value) else value for value in values]

    gt = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(study.calls, nan=3).astype(int)]
    sites = study.variants.to_numpy().tolist()
    head = [
        ["##fileformat=VCFv4.2"],
        *([f"##contig=<ID={chrom}>"] for chrom in study.variants.chrom.unique()),
        ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">'],
        ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *SAMPLES],
    ]
    records = ([*site, ".", ".", ".", "GT", *row] for site, row in zip(sites, gt, strict=True))
    save("genotypes.vcf", [*head, *records])
    dosages = np.abs(study.calls - 0.125 * (np.arange(len(SAMPLES)) % 3))
    names = [f"m{k}" for k in range(len(sites))]
    rows = ([name, *cells(row)] for name, row in zip(names, dosages, strict=True))
    save("dosages.tsv", [["id", *SAMPLES], *rows])
    rows = ([name, *site[:2]] for name, site in zip(names, sites, strict=True))
    save("locations.tsv", [["snp", "chr", "pos"], *rows])
    rows = (
        [g.chrom, g.start - 1, g.end, g.gene_id, ".", g.strand, *cells(y)]
        for g, y in zip(study.genes.itertuples(), study.y, strict=True)
    )
    save("expression.bed", [["#chr", "start", "end", "pid", "gid", "strand", *SAMPLES], *rows])
    rows = ([f"<b>c{k}</b>", *row] for k, row in enumerate(study.covariates.T))
    save("covariates.tsv", [["id", *SAMPLES], *rows])


def with_repeated_record(folder):
    """Two records "v46", alike in all but their calls. Only the second has heterozygotes."""
    study, rank = make_study(folder), np.arange(len(SAMPLES))
    study.variants.loc[47] = study.variants.loc[46]
    study.calls[46], study.calls[47] = 2 * (rank >= 74), rank < 12
    write_study(study)
    return study.scan(folder / "results")


def all_pairs(folder):
    """The pairs as pandas reads them, in genome order."""
    parts = [pd.read_parquet(path) for path in sorted((folder / "pairs").iterdir())]
    return pd.concat([part.sort_values("pos", kind="stable") for part in parts], ignore_index=True)
