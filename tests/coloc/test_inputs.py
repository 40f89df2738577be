"""`coloc` reads each program's summary statistics, and matches their alleles."""

import logging
import shutil
import subprocess

import mpmath
import numpy as np
import pandas as pd
import pytest

from acmescan import InputError, run_coloc
from acmescan.analyses.coloc.columns import GwasColumns
from acmescan.inputs.tables.opening import open_table
from tests.coloc.studies import ONX_AT, PEOPLE, SHARED_AT, flipped, swapped, write_vcf
from tests.conftest import need

COMPARED = ["pp_h3", "pp_h4", "gwas_z", "gwas_effect", "gwas_per_doubling", "gwas_per_doubling_se"]
HIT, PALINDROME = ("SHARED", 1), ("ONX", 1)


def some(gwas, seed=0):
    return np.random.default_rng(seed).random(len(gwas)) < 0.5


def assert_alike(found, wanted, tolerance=1e-5):
    assert found.verdict.equals(wanted.verdict) and found.variant_id.equals(wanted.variant_id)
    np.testing.assert_allclose(found[COMPARED], wanted[COMPARED], rtol=tolerance, atol=tolerance)


# Each layout's columns, as formulas of the GWAS-SSF's.
LAYOUTS = {
    "REGENIE": "CHROM=c GENPOS=at ID=rs ALLELE0=o ALLELE1=e A1FREQ=f TEST='ADD' BETA=b SE=se "
    "CHISQ=(b/se)**2 LOG10P=-np.log10(p) EXTRA='NA'",
    "SAIGE": "CHR='chr'+c POS=at MarkerID=rs Allele1=o Allele2=e AF_Allele2=f BETA=b SE=se "
    "Tstat=b/se**2 p.value=p",
    "fastGWA": "CHR=c SNP=rs POS=at A1=e A2=o AF1=f BETA=b SE=se P=p",
    "BOLT-LMM": "SNP=rs CHR=c BP=at GENPOS=at/1e8 ALLELE1=e ALLELE0=o A1FREQ=f BETA=b SE=se "
    "P_BOLT_LMM_INF=p",
    "METAL by rsID": "MarkerName=rs Allele1=e.str.lower() Allele2=o.str.lower() Effect=b StdErr=se "
    "P-value=p Direction='+?'",
    "METAL by position": "MarkerName=c+':'+at.astype(str)+':SNP' Allele1=e Allele2=o Effect=b "
    "log(P)=np.log10(p)",
    "PLINK 2 with OMITTED": "#CHROM=c POS=at REF='N' ALT='N' A1=e OMITTED=o OR=np.exp(b) "
    "LOG(OR)_SE=se",
    "odds ratios and p": "chromosome=c base_pair_location=at effect_allele=e other_allele=o "
    "beta=np.nan odds_ratio=np.exp(b) standard_error=np.nan p_value=p",
}


def laid_out(gwas, formulas):
    values = dict(
        zip(
            ["c", "at", "e", "o", "b", "se", "f", "p", "rs"],
            (gwas[name] for name in gwas),
            strict=True,
        )
    )
    columns = (each.split("=", 1) for each in formulas.split())
    return pd.DataFrame({name: eval(formula, {"np": np}, values) for name, formula in columns})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_results(layout, gwas, compare, caplog):
    wanted = compare(gwas)
    table = laid_out(swapped(gwas, some(gwas)), LAYOUTS[layout]).sample(frac=1, random_state=0)
    with caplog.at_level(logging.INFO, "acmescan"):
        found = compare(table, sep=" " if layout == "REGENIE" else "\t")
    assert_alike(found, wanted)
    assert found.attrs["ratios"] == ("OR" in table or "odds_ratio" in table)
    effect_allele = next(each for each in LAYOUTS[layout].split() if "=e" in each).split("=")[0]
    assert f"{effect_allele} (effect allele)" in caplog.text


def test_z_alone_gives_a_direction_and_no_size(gwas, compare):
    found = compare(laid_out(gwas, "MarkerName=rs Allele1=e Allele2=o Zscore=b/se"))
    assert found.direction.dropna().tolist() == [1, -1] and found.gwas_per_doubling.isna().all()


def test_rounded_errors_give_way_to_the_p_values(gwas, compare):
    coarse = gwas.assign(
        beta=(gwas.beta / 10).round(4), standard_error=(gwas.standard_error / 10).round(4)
    )
    np.testing.assert_allclose(compare(coarse).gwas_z, compare(gwas).gwas_z, rtol=1e-6)


def test_p_values_that_underflow(tmp_path):
    texts = ["1", "0.5", "5e-8", "1e-300", "2.5E-320", "3.1e-400", "1e-50000", "0", "NA"]
    lines = [f"1 {k + 5000} A G -0.1 {text}" for k, text in enumerate(texts)]
    (tmp_path / "p.txt").write_text("\n".join(["CHR BP A1 A2 BETA P", *lines, ""]))
    columns = GwasColumns(table := open_table(tmp_path / "p.txt"))
    z = columns.statistics(next(table.blocks())).z
    for text, found in zip(texts[1:-2], z[1:], strict=False):
        log_p = mpmath.log(mpmath.erfc(-mpmath.mpf(found) / mpmath.sqrt(2)))
        assert float(log_p / mpmath.log(mpmath.mpf(text))) == pytest.approx(1, rel=1e-6)
    assert z[0] == 0 and -39 < z[-2] < -38 and np.isnan(z[-1]) and columns.zero_pvalues == 1


@pytest.fixture(scope="module")
def cohort(population, tmp_path_factory):
    """The GWAS's people as PLINK 1 files, with the trait and a case status made of it."""
    need(shutil.which("plink2"), "plink2")
    folder = tmp_path_factory.mktemp("cohort")
    sites = population.sites.replace({"chrom": {"chrX": "chr4"}})  # X would need their sexes.
    write_vcf(folder / "people.vcf", sites, population.people)
    ids, trait = [f"S{k}" for k in range(PEOPLE)], population.trait
    traits = {"FID": ids, "IID": ids, "height": trait, "ill": 1 + (trait > np.median(trait))}
    pd.DataFrame(traits).to_csv(folder / "traits.tsv", sep="\t", index=False)
    ages = {"FID": ids, "IID": ids, "age": np.arange(PEOPLE) % 50}
    pd.DataFrame(ages).to_csv(folder / "ages.tsv", sep="\t", index=False)
    line = "plink2 --vcf people.vcf --double-id --pheno traits.tsv --make-bed --out people"
    subprocess.run([*line.split(), "--threads", "1"], cwd=folder, check=True, capture_output=True)
    return folder


PLINK = "plink2 --bfile people --pheno traits.tsv --covar ages.tsv --threads 1 --out out --glm"
PROGRAMS = {
    "plink2": (f"{PLINK} --pheno-name height", "out.height.glm.linear"),
    "plink2 logistic": (
        f"{PLINK} log10 cols=+a1freq --pheno-name ill",
        "out.ill.glm.logistic.hybrid",
    ),
    "gemma": ("gemma -bfile people -lm 1 -o out", "output/out.assoc.txt"),
    "bolt": (
        "bolt --bfile people --phenoUseFam --lmmInfOnly --LDscoresUseChip --h2gGuess 0.1 "
        "--statsFile out.stats",
        "out.stats",
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "bolt")) for name in PROGRAMS]
)
def test_the_output_of_real_programs(name, cohort, gwas, compare):
    command, output = PROGRAMS[name]
    need(shutil.which(command.split()[0]), command.split()[0])
    subprocess.run(command.split(), cwd=cohort, check=True, capture_output=True)
    wanted, found = compare(gwas).drop("ONX", level=0), compare(cohort / output)
    assert found.verdict.equals(wanted.verdict) and found.n_variants.equals(wanted.n_variants)
    # A threshold at the median makes a log odds ratio of about 1.6 SDs of the trait.
    scale = 1.6 / 1.1 if "logistic" in name else 1
    assert found.gwas_per_doubling[HIT] == pytest.approx(
        scale * wanted.gwas_per_doubling[HIT], 0.15
    )
    covariate_rows = found.attrs["dropped"]["gwas_rows"].get("not_the_additive_test", 0)
    assert covariate_rows == len(gwas) * ("plink2" in name)


def test_strand_flips_and_palindromes(gwas, compare):
    wanted, every = compare(gwas), np.ones(len(gwas), bool)
    bare = ["effect_allele_frequency"]
    assert wanted.variant_id[PALINDROME] == gwas.rsid[ONX_AT]
    # The rest of the file settles it, on either strand.
    assert_alike(compare(swapped(gwas, some(gwas)).drop(columns=bare)), wanted)
    assert_alike(compare(flipped(gwas, every).drop(columns=bare)), wanted)
    # In a file of both strands the frequencies do, whichever strand this variant is on.
    for rows in (some(gwas, 1), ~some(gwas, 1)):
        assert_alike(compare(mixed := flipped(swapped(gwas, some(gwas)), rows)), wanted)

    contradicting = flipped(gwas, gwas.index == ONX_AT)
    near_half = mixed.assign(effect_allele_frequency=0.45)
    for unsettled in (mixed.drop(columns=bare), near_half, contradicting):
        found = compare(unsettled)
        np.testing.assert_allclose(found.pp_h4, wanted.pp_h4, atol=1e-9)
        assert found.loc[PALINDROME, ["direction", "gwas_effect", "gwas_per_doubling"]].isna().all()
        assert found.direction[HIT] == 1 and found.attrs["warning_codes"] == ["alleles_unsettled"]


def test_every_row_is_used_or_counted(gwas, compare):
    gwas.loc[10, "standard_error"] = gwas.loc[10, "p_value"] = np.nan
    gwas.loc[11, "beta"] = np.inf
    gwas.loc[11, "p_value"] = np.nan
    gwas.loc[12, "effect_allele"] = "GGG"
    gwas.loc[13, "base_pair_location"] += 1
    gwas.loc[14:15, "chromosome"] = "7"
    alike, differing = swapped(gwas.loc[[16]], np.array([True])), gwas.loc[[17]].assign(beta=0.01)
    found = compare(pd.concat([gwas, alike, differing]))
    dropped = {"no_statistic": 2, "alleles_differ": 1, "not_in_the_scan": 1, "outside_windows": 2}
    assert found.attrs["dropped"]["gwas_rows"] == dropped | {"repeated": 3}
    assert found.attrs["rows"] == len(gwas) + 2 and found.n_variants[HIT] == 200 - 7


def test_an_insertion_and_its_mirror_image_are_not_confused(population, gwas):
    sites = population.sites.copy()
    sites.loc[SHARED_AT : SHARED_AT + 1, ["ref", "alt"]] = [["A", "AT"], ["AT", "A"]]
    sites.loc[SHARED_AT + 1, "pos"] = sites.pos[SHARED_AT]
    gwas.loc[SHARED_AT, ["effect_allele", "other_allele"]] = "AT", "A"
    gwas.drop(SHARED_AT + 1).to_csv(path := population.folder / "mirror.csv", index=False)
    row = run_coloc(population.fine_mapped("mirror", sites=sites), path).coloc().to_pylist()[0]
    assert row["gene_id"] == "SHARED" and row["verdict"] is None and row["n_variants"] == 198


MISTAKES = {
    "another genome build": lambda t: t.assign(base_pair_location=t.base_pair_location + 3217),
    "window of a gene.*genome build": lambda t: t.assign(base_pair_location=9_000_000),
    "count from 0": lambda t: t.assign(base_pair_location=t.base_pair_location - 1),
    "other alleles": lambda t: t.assign(effect_allele="1", other_allele="2"),
    "the file names NC_1": lambda t: t.assign(chromosome="NC_" + t.chromosome),
    "the effect allele": lambda t: t.rename(
        columns={"effect_allele": "Allele1", "other_allele": "Allele2"}
    ),
    "the effects": lambda t: t.drop(columns="beta"),
    "standard errors or p-values": lambda t: t.drop(columns=["standard_error", "p_value"]),
    "line 3, column beta": lambda t: t.assign(beta=["0.1", "big", *t.beta[2:]]),
    "is not a p-value": lambda t: t.drop(columns="standard_error").assign(p_value=7.3),
    "one trait": lambda t: pd.concat([t, t.assign(beta=t.beta / 2)]),
    "no rows": lambda t: t[:0],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_leaves_the_earlier_result(message, folder, gwas, compare):
    compare(gwas)
    before = (folder / "coloc/trait.parquet").read_bytes()
    with pytest.raises(InputError, match=f"(?s)trait.tsv.*{message}"):
        compare(MISTAKES[message](gwas))
    assert (folder / "coloc/trait.parquet").read_bytes() == before
