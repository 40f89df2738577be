"""Small contexts with a known truth, each written as its own files."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from acmescan import ScanSettings, run_scan

DONORS, GENES, VARIANTS_A_GENE = 240, 24, 20
SHARED, ONLY_FIRST, OPPOSITE = range(8), range(8, 11), range(11, 13)  # Other genes have no eQTL.
HOSTILE = "=<i>g</i>"  # The ID of gene 8.


def gene_id(gene, version=""):
    return HOSTILE if gene == 8 else f"ENSG{gene:011}{version}"


def true_log2_afc(context):
    effects = np.zeros(GENES)
    effects[SHARED] = [1, -1, 1.5, -1.5, 2, -2, 1, 1]
    effects[ONLY_FIRST] = 2 if context == 0 else 0
    effects[OPPOSITE] = 1.5 if context == 0 else -1.5
    return effects


@dataclass
class Tissue:
    """Gene g has the variants from g * VARIANTS_A_GENE on, and the first of them is its cause."""

    variants: pd.DataFrame
    genotypes: np.ndarray
    genes: pd.DataFrame
    values: np.ndarray
    donors: list

    def respelt(self):
        """The same data as another pipeline would write them, with every third variant swapped."""
        variants, genotypes, genes = self.variants.copy(), self.genotypes.copy(), self.genes.copy()
        swap = variants.index % 3 == 0
        variants.loc[swap, ["ref", "alt"]] = variants.loc[swap, ["alt", "ref"]].to_numpy()
        genotypes[swap] = 2 - genotypes[swap]
        variants = variants.assign(chrom="chr" + variants.chrom, id="other_" + variants.id)
        genes["id"] = [gene_id(gene, ".7") for gene in genes.index]
        return Tissue(variants, genotypes, genes[::-1], self.values[::-1], self.donors)

    def without(self, genes=(), variants=()):
        g, v = ~self.genes.index.isin(genes), ~self.variants.index.isin(variants)
        return Tissue(
            self.variants[v], self.genotypes[v], self.genes[g], self.values[g], self.donors
        )

    def scan(self, folder, **options):
        inputs = folder.with_name(f"{folder.name}-inputs")
        inputs.mkdir(parents=True)
        lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
        head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
        lines.append("\t".join(head + self.donors))
        calls = np.array(["0/0", "0/1", "1/1"])[self.genotypes]
        for site, row in zip(self.variants.astype(str).to_numpy(), calls, strict=True):
            lines.append("\t".join([*site, ".", ".", ".", "GT", *row]))
        (inputs / "genotypes.vcf").write_text("\n".join(lines) + "\n")
        bed = {"#chr": self.genes.chrom, "start": self.genes.tss - 1, "end": self.genes.tss}
        bed |= {"gene_id": self.genes.id, **dict(zip(self.donors, self.values.T, strict=True))}
        pd.DataFrame(bed).to_csv(inputs / "expression.bed", sep="\t", index=False, na_rep="NA")
        files = {"genotypes": inputs / "genotypes.vcf", "expression": inputs / "expression.bed"}
        settings = ScanSettings(**files, expression_scale="linear", window=2000, **options)
        return run_scan(settings, folder, threads=1).folder


def tissue(context, donors=slice(None), level=30):
    """The context with this number, in some of the donors. Its noise is its own."""
    rng, index = np.random.default_rng(0), np.arange(GENES * VARIANTS_A_GENE)
    genotypes = rng.binomial(2, rng.uniform(0.2, 0.8, (len(index), 1)), (len(index), DONORS))
    gene = np.arange(GENES)
    chrom, tss = np.where(gene < GENES // 2, "2", "10"), 10_000 * (gene + 1)
    pos = tss.repeat(VARIANTS_A_GENE) + index % VARIANTS_A_GENE * 50
    variants = pd.DataFrame({"chrom": chrom.repeat(VARIANTS_A_GENE), "pos": pos})
    variants = variants.assign(id=[f"v{k}" for k in index], ref="A", alt="G")
    genes = pd.DataFrame({"chrom": chrom, "tss": tss, "id": [gene_id(each) for each in gene]})
    means = 1 + (2 ** true_log2_afc(context)[:, None] - 1) * genotypes[::VARIANTS_A_GENE] / 2
    values = level * means * np.random.default_rng([1, context]).lognormal(0, 0.3, means.shape)
    values[1, ::10] = np.nan
    names = [f"D{k}" for k in range(DONORS)]
    return Tissue(variants, genotypes[:, donors], genes, values[:, donors], names[donors])
