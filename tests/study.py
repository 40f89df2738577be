"""A small study as arrays and as files, and what a scan of it must find, by brute force."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from acmescan import ScanSettings

WINDOW = 30_000


@dataclass
class Study:
    folder: Path
    variants: pd.DataFrame  # chrom, pos, variant_id
    genotypes: np.ndarray  # NaN where missing
    genes: pd.DataFrame  # chrom, start, end (1-based), gene_id, strand
    y: np.ndarray
    covariates: np.ndarray

    def write(self):
        self.folder.mkdir(exist_ok=True)
        samples = np.array([f"S{k}" for k in range(self.y.shape[1])])
        lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">']
        lines += [f"##contig=<ID={chrom}>" for chrom in self.variants.chrom.unique()]
        heads = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
        lines.append("\t".join([*heads.split(), *samples]))
        for variant, values in zip(self.variants.itertuples(), self.genotypes, strict=True):
            site = [variant.chrom, str(variant.pos), variant.variant_id, *"AG...", "DS"]
            lines.append("\t".join(site + ["." if np.isnan(s) else f"{s:.9g}" for s in values]))
        (self.folder / "genotypes.vcf").write_text("\n".join(lines) + "\n")

        # Each file has its own order of samples, and the BED its own spelling of chromosomes.
        order = np.random.default_rng(0).permutation(len(samples))
        genes = self.genes
        bed = {"#chr": genes.chrom.str[3:], "start": genes.start - 1, "end": genes.end}
        bed |= {"gene": genes.gene_id, "group": ".", "strand": genes.strand}
        bed |= dict(zip(samples[order], self.y.T[order], strict=True))
        pd.DataFrame(bed).to_csv(self.folder / "expression.bed", sep="\t", index=False, na_rep="NA")
        table = pd.DataFrame(self.covariates.T, columns=samples).rename(index="c{}".format)
        table[samples[::-1]].to_csv(self.folder / "covariates.txt", sep="\t", index_label="id")
        return self

    def settings(self, **options):
        files = {
            "genotypes": self.folder / "genotypes.vcf",
            "expression": self.folder / "expression.bed",
            "covariates": self.folder / "covariates.txt",
        }
        return ScanSettings(**files | {"expression_scale": "log", "window": WINDOW} | options)

    def flags(self):
        given = self.settings()
        files = ["--genotypes", *given.genotypes, "--expression", given.expression]
        return [
            *files,
            "--covariates",
            given.covariates,
            "--expression-scale=log",
            f"--window={WINDOW}",
        ]

    def near(self, window=WINDOW, tss=False):
        """(genes, variants): the cis pairs."""
        start, end = self.genes.start.to_numpy(), self.genes.end.to_numpy()
        if tss:
            start = end = np.where(self.genes.strand == "-", end, start)
        pos = self.variants.pos.to_numpy()
        same = self.genes.chrom.to_numpy()[:, None] == self.variants.chrom.to_numpy()
        return same & (pos >= start[:, None] - window) & (pos <= end[:, None] + window)

    def varies(self):
        """(genes, variants): whether the variant varies among the gene's samples."""
        own = [self.genotypes[:, ~np.isnan(y)] for y in self.y]
        return np.array([np.fmax.reduce(s, 1) > np.fmin.reduce(s, 1) for s in own])

    def named(self, mask):
        genes, variants = np.nonzero(mask)
        ids = self.genes.gene_id.iloc[genes], self.variants.variant_id.iloc[variants]
        return sorted(zip(*ids, strict=True))


def make_study(folder, seed=0, n=70, genes=24, variants=400):
    """Hard calls and dosages, missing calls and values, repeats, and variants that do not vary."""
    rng = np.random.default_rng(seed)
    half = variants // 2
    pos = np.sort(rng.choice(np.arange(1, 400_000), (2, half), replace=False)).ravel()
    sites = pd.DataFrame({"chrom": np.repeat(["chr2", "chr10"], half), "pos": pos})
    sites["variant_id"] = [f"v{k}" for k in range(variants)]
    af = rng.choice([0, 0.01, 0.05, 0.3, 0.5, 0.9], (variants, 1))
    genotypes = rng.binomial(2, af, (variants, n)).astype(float)
    genotypes[5::9] = (
        np.round(np.clip(genotypes + rng.normal(0, 0.1, (variants, n)), 0, 2) * 64)[5::9] / 64
    )
    genotypes[::7][rng.random(genotypes[::7].shape) < 0.1] = np.nan
    genotypes[11::20] = genotypes[10::20]

    start = rng.integers(40_000, 300_000, genes)
    table = pd.DataFrame({"chrom": rng.choice(["chr2", "chr10"], genes), "start": start})
    table["end"] = start + rng.choice([0, 500, 60_000], genes)
    table["gene_id"] = [f"g{k}" for k in range(genes)]
    table["strand"] = rng.choice(["+", "-"], genes)
    covariates = rng.normal(size=(n, 3))
    y = rng.uniform(2, 6, (genes, 1)) + rng.normal(0, 0.2, (genes, 3)) @ covariates.T
    y += rng.normal(0, 0.3, y.shape)
    study = Study(folder, sites, genotypes, table, y, covariates)
    for gene in range(0, genes, 2):
        causal = rng.choice(np.flatnonzero(study.near()[gene] & (af[:, 0] == 0.3)))
        y[gene] += np.log1p(np.nan_to_num(genotypes[causal]))
    y[1, :15] = y[2, :15] = y[4, 30:33] = np.nan
    return study.write()


def names(table):
    """The sorted gene and variant IDs of an Arrow table."""
    return sorted(zip(table["gene_id"].to_pylist(), table["variant_id"].to_pylist(), strict=True))


def scaffold_studies(folder, count=150, n=50):
    """A gene and three variants on each of many scaffolds, and the same laid end to end."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.4, (3 * count, n)).astype(float)
    y = np.log(5 + genotypes[1::3] * rng.choice([0, 5], (count, 1))) + rng.normal(
        0, 0.2, (count, n)
    )
    number, covariates = np.arange(count), rng.normal(size=(n, 2))
    layouts = {
        "scattered": ([f"chrS{k}" for k in number], 0 * number),
        "joined": (["chr1"] * count, 100_000 * number),
    }
    studies = []
    for name, (chrom, origin) in layouts.items():
        pos = (origin[:, None] + [100, 200, 300]).ravel()
        sites = pd.DataFrame({"chrom": np.repeat(chrom, 3), "pos": pos})
        sites["variant_id"] = [f"v{k}" for k in sites.index]
        genes = pd.DataFrame({"chrom": chrom, "start": origin + 150, "end": origin + 250})
        genes = genes.assign(gene_id=[f"g{k}" for k in number], strand="+")
        studies.append(Study(folder / name, sites, genotypes, genes, y, covariates).write())
    return studies
