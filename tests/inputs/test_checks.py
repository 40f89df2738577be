"""What `load_inputs` notices about a study, and what it leaves in peace."""

import numpy as np
import pytest

from acmescan.inputs.aligned import load_inputs
from acmescan.settings import ScanSettings
from tests.conftest import acmescan
from tests.inputs.genotypes.studies import opened, run, values_of, vcf_text, write
from tests.inputs.test_study import (
    GENES,
    LOCATIONS,
    MATRIX,
    PLACES,
    SAMPLES,
    VALUES,
    G,
    N,
    bed,
    loader,
    matrix,
    table,
    vcf,
)

MALE = np.arange(N) % 2 == 0


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


def haplotypes(variants):
    rng = np.random.default_rng(variants)
    return (rng.random((2, variants, N)) < rng.uniform(0.05, 0.9, (variants, 1))).astype(int)


def records(cells, keys="DS", chrom="X"):
    lines = [
        [chrom, 5_000_000 + 300_000 * i, f"v{i}", "A", "C", ".", ".", ".", keys, *row]
        for i, row in enumerate(np.asarray(cells).tolist())
    ]
    return vcf_text(SAMPLES, lines)


def warnings_of(path, chrom, **options):
    (expression := path.parent / "e.bed").write_text(bed(chroms=[chrom] * G))
    settings = ScanSettings(
        genotypes=path, expression=expression, expression_scale="linear", **options
    )
    return load_inputs(settings).remarks.warnings


@pytest.mark.parametrize("form", ["vcf", "pgen", "bgen"])
def test_inbred_lines_coded_as_heterozygotes(form, tmp_path):
    lines = haplotypes(40)[0]
    right, _ = write(records(np.array(["0/0", "1/1"])[lines], "GT", "1"), form, tmp_path, "a")
    wrong, _ = write(records(np.array(["0/0", "0/1"])[lines], "GT", "1"), form, tmp_path, "b")
    assert warnings_of(right, "1") == []
    (warning,) = warnings_of(wrong, "1")
    assert "inbred" in warning and "double the values" in warning


def test_rare_variants_need_no_homozygotes(load):
    rare = np.random.default_rng(1).random((1500, N)) < 0.05
    assert load(records(rare.astype(int), chrom="1")).remarks.warnings == []


@pytest.mark.parametrize(
    ("variants", "males", "expected"),
    [
        (300, "0 to 1", "15 of 30 samples (S0, S2, S4, ...) never exceed 1"),
        (300, "0 to 2", None),
        (300, "none", None),
        (2, "0 to 1", "does not say who is haploid"),
    ],
)
def test_males_on_x(load, variants, males, expected):
    first, second = haplotypes(variants)
    male = {"0 to 1": first, "0 to 2": 2 * first, "none": first + second}[males]
    genotypes = records(np.where(MALE, male, first + second))
    warnings = load(genotypes, expression=bed(chroms=["X"] * G)).remarks.warnings
    assert [expected in warning for warning in warnings] == ([True] if expected else [])


@pytest.mark.parametrize(
    ("export", "name"),
    [
        ("vcf vcf-dosage=DS-force", "x.vcf"),
        ("vcf vcf-dosage=HDS-force", "x.vcf"),
        ("A-transpose", "x.traw"),
        ("bgen-1.2 ref-first", "x.bgen"),
    ],
)
def test_what_plink2_exports_of_x_is_right_or_warned_of(export, name, tmp_path):
    first, second = haplotypes(300)
    truth = np.where(MALE, 2 * first, first + second)
    diploid = np.array(["0/0:0.04", "0/1:1.04", "1/1:1.96"])[truth]
    cells = np.where(MALE, np.array(["0:0.02", "1:0.98"])[first], diploid)
    source, _ = write(records(cells, "GT:DS"), "vcf", tmp_path)
    (tmp_path / "sex.psam").write_text(table(["#IID", "SEX"], *zip(SAMPLES, 2 - MALE, strict=True)))
    reading = ["--vcf", source, "dosage=DS", "--psam", tmp_path / "sex.psam"]
    run("plink2", *reading, "--export", *export.split(), "--out", tmp_path / "x")
    field = "DS" if name == "x.vcf" else None
    warnings = warnings_of(tmp_path / name, "X", genotype_field=field)
    values = values_of(opened(tmp_path / name, field=field))
    right = min(abs(values - truth).max(), abs(2 - values - truth).max()) < 0.05
    assert ["like males coded 0 to 1" in warning for warning in warnings] == (
        [] if right else [True]
    )


def test_genes_on_a_chromosome_without_variants(load):
    expression = bed(chroms=["1", "1", "1", "2", "2", "chrX"])
    (warning,) = load(expression=expression).remarks.warnings
    assert "2 on 2, 1 on X" in warning
    for meant in ({"region": "1"}, {"genes": GENES[0]}, {"trans": True}):
        assert load(expression=expression, **meant).remarks.warnings == []


@pytest.mark.parametrize(
    ("ours", "theirs", "key"),
    [("PAR1", "X", "X"), ("XY", "23", "23"), ("X", "PAR2", "X"), ("Chr01", "1", "1")],
)
def test_genes_meet_the_other_names_of_their_chromosome(load, ours, theirs, key):
    study = load(vcf(chroms=[theirs]), expression=bed(chroms=[ours] * G))
    assert (study.genes.chrom, study.remarks.warnings) == ([key] * G, [])


def gtf(header=""):
    rows = (
        [1, "x", "gene", start, end, ".", strand, ".", f'gene_id "{gene}"; gene_name "SYM{i}";']
        for i, (gene, start, end, strand) in enumerate(PLACES)
    )
    return "genes.gtf", header + table(*rows).replace(' gene_name "SYM0";', "")


@pytest.mark.parametrize("form", ["vcf", "bcf", "pgen"])
def test_headers_that_name_different_builds(form, tmp_path):
    text = records([["0/1"] * N], "GT", "1").replace("ID=1>", "ID=1,length=249250621>")
    path, _ = write(text, form, tmp_path)
    for build, count in (("GRCh37.p13", 0), ("GRCh38.p14", 1)):
        (tmp_path / "g.gtf").write_text(gtf(f"#!genome-build {build}\n")[1])
        warnings = warnings_of(path, "1", gene_locations=tmp_path / "g.gtf")
        assert ["GRCh38 in g.gtf" in warning for warning in warnings] == [True] * count


SYMBOLS = [None, *(f"SYM{i}" for i in range(1, G))]
NAMED = [(gene, symbol or "NA") for gene, symbol in zip(GENES, SYMBOLS, strict=True)]
CATALOGUE = table(
    ["phenotype_id", "group_id", "gene_id", "chromosome", "phenotype_pos", "strand", "gene_name"],
    *([g, "x", "x", 1, place[1], -1, name] for (g, name), place in zip(NAMED, PLACES, strict=True)),
)


@pytest.mark.parametrize(
    ("expression", "locations"),
    [
        (MATRIX, gtf()),
        (f"#1.2\n{G}\t{N}\n" + matrix(["Name", "Description"], NAMED, VALUES), LOCATIONS),
        (matrix(["gene_id", "Gene name"], NAMED, VALUES), LOCATIONS),
        (MATRIX, CATALOGUE),
    ],
    ids=["GTF", "GCT", "column", "eQTL Catalogue"],
)
def test_gene_symbols(load, expression, locations):
    genes = load(expression=expression, gene_locations=locations).genes
    assert (genes.symbols, genes.start.tolist()) == (SYMBOLS, [place[1] for place in PLACES])


@pytest.mark.parametrize("minus", ["-1", "\u22121"])
def test_the_strands_of_the_catalogue(load, minus):
    study = load(expression=MATRIX, gene_locations=CATALOGUE.replace("\t-1\t", f"\t{minus}\t"))
    assert study.genes.strand.tolist() == [-1] * G


def test_a_description_is_no_symbol(load):
    expression = matrix(["id", "description"], [(gene, "a kinase") for gene in GENES], VALUES)
    assert load(expression=expression, gene_locations=LOCATIONS).genes.symbols == [None] * G


@pytest.mark.parametrize(
    ("levels", "alike"),
    [(["Male", "male", "F"], "'Male' and 'male'"), (["b 1", "b1", "b2"], "'b 1' and 'b1'")],
)
def test_levels_that_differ_only_in_case_or_spaces(load, levels, alike):
    covariates = table(["id", *SAMPLES], ["group", *levels * (N // 3)])
    (warning,) = load(covariates=covariates).remarks.warnings
    assert "group" in warning and alike in warning


def test_bgen_logs_each_line_once(tmp_path):
    calls = np.array(["0/0", "0/1", "1/1"])[haplotypes(9).sum(axis=0)]
    path, _ = write(records(calls, "GT", "1"), "bgen", tmp_path)
    (tmp_path / "e.bed").write_text(bed())
    files = ["--genotypes", path, "--expression", tmp_path / "e.bed", "--out", tmp_path / "out"]
    done = acmescan("scan", *files, "--window", 10**7, "--threads", 1)
    assert done.stderr.count("Genotypes: BGEN") == 1
