"""An eQTL study and a GWAS of other people from one population, with known causal variants.

SHARED has two eQTLs, and the trait follows the stronger one. APART has an eQTL beside two GWAS
signals of other causes. QUIET has an eQTL and no GWAS signal. ONX is like SHARED, on chromosome X,
and its expression lowers the trait.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import acmescan
from tests.model.test_susie import linked_calls

EACH, DONORS, PEOPLE = 200, 300, 4000
CHROMOSOMES = {"SHARED": "chr1", "APART": "chr2", "QUIET": "chr3", "ONX": "chrX"}
SHARED_AT, ONX_AT = 40, 3 * EACH + 100
FOLDS = {
    "SHARED": {SHARED_AT: 2, 150: 1.4},
    "APART": {230: 2},
    "QUIET": {500: 2},
    "ONX": {ONX_AT: 0.5},
}
ALLELES = [("A", "G"), ("C", "T"), ("G", "T"), ("C", "A"), ("A", "T"), ("G", "C"), ("A", "AT")]


def write_vcf(path, sites, calls):
    people = [f"S{k}" for k in range(calls.shape[1])]
    head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines.append("\t".join(head + people))
    for site, row in zip(sites.itertuples(index=False), calls, strict=True):
        cells = np.array(["0/0", "0/1", "1/1"])[row]
        lines.append("\t".join([*map(str, site), ".", ".", ".", "GT", *cells]))
    path.write_text("\n".join(lines) + "\n")


@dataclass
class Population:
    folder: Path
    sites: pd.DataFrame  # chrom, pos, id, ref, alt
    donors: np.ndarray
    people: np.ndarray
    expression: pd.DataFrame  # genes by donors
    trait: np.ndarray

    @classmethod
    def draw(cls, folder):
        rng = np.random.default_rng(3)
        calls = np.vstack([linked_calls(rng, EACH, DONORS + PEOPLE) for _ in CHROMOSOMES])
        alleles = np.array(ALLELES)[rng.integers(len(ALLELES), size=len(calls))]
        alleles[SHARED_AT], alleles[ONX_AT] = ("A", "G"), ("A", "T")
        sites = pd.DataFrame({"chrom": np.repeat(list(CHROMOSOMES.values()), EACH)})
        sites["pos"] = 5_000_000 + np.cumsum(rng.integers(50, 500, len(calls)))
        sites["id"] = [f"rs{7 * k + 1}" for k in range(len(calls))]
        sites[["ref", "alt"]] = alleles
        donors, people = calls[:, :DONORS], calls[:, DONORS:]
        means = [
            np.prod([1 + (k - 1) * donors[at] / 2 for at, k in folds.items()], axis=0)
            for folds in FOLDS.values()
        ]
        values = 50 * np.array(means) * rng.gamma(50, 1 / 50, (len(FOLDS), DONORS))
        expression = pd.DataFrame(values, list(FOLDS), [f"S{k}" for k in range(DONORS)])
        effects = {SHARED_AT: 0.3, ONX_AT: 0.3, 310: 0.4, 390: 0.35}
        trait = sum(b * people[at] for at, b in effects.items()) + rng.normal(size=PEOPLE)
        return cls(folder, sites, donors, people, expression, trait)

    def settings(self, name="study", sites=None, donors=None, expression=None, **options):
        """Write the eQTL study's files, with any of its tables replaced."""
        sites = self.sites if sites is None else sites
        write_vcf(self.folder / f"{name}.vcf", sites, self.donors if donors is None else donors)
        start = self.sites.pos[EACH // 2 :: EACH].to_numpy()
        places = {"#chr": list(CHROMOSOMES.values()), "start": start, "end": start + 1}
        bed = pd.DataFrame(places | {"gene_id": list(FOLDS)}, list(FOLDS))
        bed = bed.join(self.expression if expression is None else expression)
        bed.to_csv(self.folder / f"{name}.bed", sep="\t", index=False)
        files = {
            "genotypes": self.folder / f"{name}.vcf",
            "expression": self.folder / f"{name}.bed",
        }
        return acmescan.ScanSettings(**files, expression_scale="linear", **options)

    def fine_mapped(self, name="study", **changes):
        folder = acmescan.run_scan(
            self.settings(name, **changes), self.folder / name, threads=1
        ).folder
        return acmescan.run_finemap(folder, threads=1).folder

    def gwas(self):
        """The summary statistics as GWAS-SSF, for the ALT allele."""
        x = self.people - self.people.mean(axis=1, keepdims=True)
        y, squares = self.trait - self.trait.mean(), (x * x).sum(axis=1)
        beta = x @ y / squares
        se = np.sqrt((y @ y - beta**2 * squares) / (PEOPLE - 2) / squares)
        return pd.DataFrame(
            {
                "chromosome": self.sites.chrom.str[3:].replace("X", "23"),
                "base_pair_location": self.sites.pos,
                "effect_allele": self.sites.alt,
                "other_allele": self.sites.ref,
                "beta": beta,
                "standard_error": se,
                "effect_allele_frequency": self.people.mean(axis=1) / 2,
                "p_value": 2 * stats.norm.sf(np.abs(beta / se)),
                "rsid": self.sites.id,
            }
        )


def swapped(gwas, rows):
    """The same statistics, given for the other allele in some rows."""
    other = gwas.rename(columns={"effect_allele": "other_allele", "other_allele": "effect_allele"})
    other = other.assign(beta=-gwas.beta, effect_allele_frequency=1 - gwas.effect_allele_frequency)
    return pd.concat([gwas[~rows], other[rows]]).sort_index()


def flipped(gwas, rows):
    """The same statistics, with the SNPs among some rows named on the other strand."""
    gwas, bases = gwas.copy(), dict(zip("ACGT", "TGCA", strict=True))
    rows = rows & ((gwas.effect_allele + gwas.other_allele).str.len() == 2)
    for name in ("effect_allele", "other_allele"):
        gwas.loc[rows, name] = gwas[name][rows].map(bases)
    return gwas
