"""Whole studies through `load_inputs`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.inputs.aligned import load_inputs
from acmescan.settings import ScanSettings

N, G = 30, 6
SAMPLES = [f"S{i}" for i in range(N)]
GENES = [f"ENSG{i:011}.{i + 1}" for i in range(G)]
STARTS = [1001 + 5000 * i for i in range(G)]
ENDS = [start + 900 for start in STARTS]
STRANDS = "+-+--+"
RNG = np.random.default_rng(7)
VALUES = np.exp(RNG.normal(RNG.normal(4, 1, (G, 1)), 0.7, (G, N)))
COUNTS = RNG.poisson(VALUES)
AGE, PC = RNG.integers(20, 80, N), RNG.normal(size=N)
BATCH = np.array(["a", "b", "None"] * (N // 3))


def table(*rows, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def matrix(head, leads, values, samples=SAMPLES):
    rows = ([*lead, *row] for lead, row in zip(leads, np.asarray(values).tolist(), strict=True))
    return table([*head, *samples], *rows)


def bed(values=VALUES, samples=SAMPLES, chroms=None):
    ids = GENES + [f"G{i}" for i in range(G, len(values))]
    chroms = chroms or ["chr1"] * len(values)
    leads = [(c, STARTS[i % G] - 1, ENDS[i % G], ids[i]) for i, c in enumerate(chroms)]
    return matrix(["#chr", "start", "end", "gene_id"], leads, values, samples)


def vcf(samples=SAMPLES, chroms=("1",)):
    head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    rows = ([c, 5, ".", "A", "C", ".", ".", ".", "GT", *["0/1"] * len(samples)] for c in chroms)
    return table(["##fileformat=VCFv4.2"], head + list(samples), *rows)


PLACES = list(zip(GENES, STARTS, ENDS, STRANDS, strict=True))
LOCATIONS = table(["geneid", "chr", "s1", "s2"], *((g, 1, s, e) for g, s, e, _ in PLACES))
MATRIX = matrix(["id"], zip(GENES), VALUES)
FILES = {"expression", "covariates", "gene_locations", "sample_map"}
FILES |= {"samples", "exclude_samples", "genes", "pairs", "library_sizes"}


def loader(tmp_path):
    """A function that loads a study whose files are given as text, or as a name and text."""

    def run(genotypes=None, threads=1, **options):
        options = {"expression": bed(), "expression_scale": "linear"} | options
        for option in FILES & options.keys():
            given = options[option]
            if isinstance(given, str | tuple):
                name, content = given if isinstance(given, tuple) else (f"{option}.txt", given)
                options[option] = tmp_path / name
                options[option].write_text(content)
        (tmp_path / "calls.vcf").write_text(genotypes or vcf())
        return load_inputs(ScanSettings(genotypes=(tmp_path / "calls.vcf",), **options), threads)

    return run


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


def check(study, stranded=False):
    assert (study.samples, study.genes.ids) == (SAMPLES, GENES)
    assert (study.genes.chrom, study.genes.skipped) == (["1"] * G, [None] * G)
    assert (study.genes.start.tolist(), study.genes.end.tolist()) == (STARTS, ENDS)
    tss = [end if stranded and strand == "-" else start for _, start, end, strand in PLACES]
    assert study.genes.tss.tolist() == tss
    np.testing.assert_allclose(study.y, np.log(1 + VALUES), rtol=1e-14)
    assert study.remarks.dropped.keys() <= {"rows"}
    assert not study.remarks.warnings


def featurecounts(gene, start, end, strand):
    exons = [(1, start + 500, end, strand), (1, start, start + 9, strand), ("Y", 1, 9, strand)]
    return gene, *(";".join(map(str, field)) for field in zip(*exons, strict=True)), 420


SELF_LOCATED = {
    "QTLtools": matrix(
        ["#Chr", "start", "end", "pid", "any", "sense"],
        [("chr1", s - 1, e, g, 7, d) for g, s, e, d in PLACES],
        VALUES,
    ),
    "featureCounts": '# Program:featureCounts v2.0.6; Command:"featureCounts" "-a" "a.gtf"\n'
    + matrix(
        ["Geneid", "Chr", "Start", "End", "Strand", "Length"],
        [featurecounts(*place) for place in PLACES],
        VALUES,
        [f"/data/{sample}.bam" for sample in SAMPLES],
    ),
    "named columns": matrix(
        ["Gene ID", "STRAND", "Chromosome", "Start", "End"],
        [(g, f"{d}1", 1, s, e) for g, s, e, d in PLACES],
        VALUES,
    ),
}
UNLOCATED = {
    "matrix": MATRIX,
    "short header": matrix([], zip(GENES), VALUES),
    "row numbers": matrix(["", "gene_id"], [(3 * i, g) for i, g in enumerate(GENES)], VALUES),
    "annotated": matrix(["id", "label", "length"], [(g, "text", 5) for g in GENES], VALUES),
    "IDs last": table([*SAMPLES, "gene"], *([*v, g] for g, v in zip(GENES, VALUES, strict=True))),
    "transposed": matrix(["sample"], zip(SAMPLES), VALUES.T, GENES),
    "HTSeq": matrix(["id"], zip([*GENES, "__no_feature"]), [*VALUES, VALUES[0]]),
    "GCT": f"#1.2\n{G}\t{N}\n"
    + matrix(["Name", "Description"], zip(GENES, GENES, strict=True), VALUES),
    "GCT 1.3": f"#1.3\n{G}\t{N}\t1\t1\n"
    + matrix(["id", "size"], [(g, 1) for g in ["sex", *GENES]], [range(N), *VALUES]),
}
ANNOTATIONS = {
    "a.gtf": "##provider: none\n"
    + table(
        *(("chr1", "x", "gene", s, e, ".", d, ".", f'gene_id "{g}";') for g, s, e, d in PLACES)
    ),
    "exons.txt": table(
        *(
            (1, "x", "exon", at, at + 9, ".", d, ".", f'transcript_id "t"; gene_id "{g[:15]}";')
            for g, s, e, d in PLACES
            for at in (e - 9, s)
        )
    ),
    "a.gff3": "##gff-version 3\n"
    + table(*((1, "x", "ncRNA_gene", s, e, ".", d, ".", f"ID=gene:{g}") for g, s, e, d in PLACES))
    + "##FASTA\n>1\nACGT\n",
    "names.gtf": table(
        *(
            (1, "x", "gene", s, e, ".", d, ".", f'gene_id "{s}"; gene_name "{g}";')
            for g, s, e, d in PLACES
        )
    ),
    "a.bed": table(*(("chr1", s - 1, e, g, 0, d) for g, s, e, d in PLACES[::-1])),
    "mart.csv": table(
        [
            "Gene stable ID",
            "Gene end (bp)",
            "Gene start (bp)",
            "Chromosome/scaffold name",
            "Strand",
        ],
        *((g[:15], e, s, 1, int(f"{d}1")) for g, s, e, d in PLACES),
        separator=",",
    ),
    "bare.txt": table(*((g, 1, s, e, d) for g, s, e, d in PLACES), separator=" "),
}


@pytest.mark.parametrize("form", SELF_LOCATED)
def test_expression_with_locations(load, form):
    check(load(expression=SELF_LOCATED[form]), stranded=True)


@pytest.mark.parametrize("form", UNLOCATED)
def test_expression_without_locations(load, form):
    check(load(expression=UNLOCATED[form], gene_locations=LOCATIONS))


@pytest.mark.parametrize("name", ANNOTATIONS)
def test_locations(load, name):
    check(load(expression=MATRIX, gene_locations=(name, ANNOTATIONS[name])), stranded=True)


@pytest.mark.parametrize("indexed", [False, True])
def test_bed_as_parquet(load, tmp_path, indexed):
    check(load())
    frame = pd.read_csv(tmp_path / "expression.txt", sep="\t", dtype=str)
    frame = frame.astype(dict.fromkeys(["start", "end", *SAMPLES], float))
    (frame.set_index("gene_id") if indexed else frame).to_parquet(tmp_path / "e.bed.parquet")
    check(load(expression=tmp_path / "e.bed.parquet"))


def test_acmeeqtl_folder(load, tmp_path):
    def save(name, values, **names):
        (tmp_path / f"{name}.bmat").write_bytes(np.asarray(values, "<f8").tobytes("F"))
        nrow, ncol = np.shape(values)
        description = f"nrow={nrow}\nncol={ncol}\ntype=double\nsize=8\n"
        (tmp_path / f"{name}.desc.txt").write_text(description)
        for side, labels in names.items():
            (tmp_path / f"{name}.nms{side}.txt").write_text(table(*zip(labels)))

    save("gene", VALUES.T, row=SAMPLES, col=GENES)
    save("cvrt", np.c_[AGE, PC], row=SAMPLES)
    save("gene_loc", 1e9 + np.c_[STARTS, ENDS])
    study = load(expression=tmp_path / "gene", covariates=tmp_path / "cvrt.bmat")
    check(study)
    np.testing.assert_array_equal(study.covariates, np.c_[AGE, PC])


def test_skipped_genes_are_counted(load):
    values = np.tile(VALUES, (2, 1))[:9]
    values[0], values[1], values[2], values[3, 2:], values[4, 0] = 0, 3, np.nan, np.nan, np.nan
    values[5] /= 1000
    study = load(
        expression=bed(values, chroms=["1"] * 7 + ["NA", "1"]),
        genes=table(["gene_id"], *zip(g[:15] for g in GENES), ["G6"], ["G7"], ["stranger"]),
        min_expression=1,
    )
    reasons = ["unexpressed", "constant", "all_missing", "too_few_samples", None, "low_expression"]
    reasons += [None, "no_location", "not_selected"]
    assert study.genes.skipped == reasons
    assert study.remarks.dropped["genes"] == dict.fromkeys(filter(None, reasons), 1)
    assert study.remarks.dropped["listed_genes"] == {"not_in_expression": 1}
    assert np.isnan(study.y[4]).tolist() == [True] + [False] * (N - 1)


ROWS = list(zip(SAMPLES, AGE, BATCH, PC, strict=True))[::-1]
HEAD = ["age", "batch", "pc"]
COVARIATES = {
    "down": table(["sample", *HEAD], *ROWS, separator=","),
    "across": table(*zip(["id", *HEAD], *ROWS, strict=True)),
    "across without names": table(*zip(*ROWS, strict=True)),
    "R": table(HEAD, *ROWS, separator=" "),
    "pandas": table(["", "id", *HEAD], *((i, *row) for i, row in enumerate(ROWS)), separator=","),
    "PLINK": table(["#FID", "IID", *HEAD], *((i // 2, *row) for i, row in enumerate(ROWS))),
    "PLINK without a header": table(*((row[0], *row) for row in ROWS), separator=" "),
    "German": table(["Probe", *HEAD], *ROWS, separator=";").replace(".", ","),
}


@pytest.mark.parametrize("form", COVARIATES)
def test_covariates(load, form):
    study = load(covariates=COVARIATES[form])
    check(study)
    np.testing.assert_array_equal(study.covariates, np.c_[AGE, BATCH == "a", BATCH == "b", PC])


def test_redundant_covariates_and_incomplete_samples_are_dropped(load):
    rows = [[s, s, age, 1, 1e-9 * pc, 3 - age + pc, "NA", s * 2] for s, age, _, pc in ROWS[1:]]
    rows[0][2], rows[1][4] = -9, "NA"
    head = ["FID", "IID", "age", "one", "tiny", "sum", "empty", "tube"]
    study = load(covariates=table(head, *rows))
    assert (study.samples, study.covariate_names) == (SAMPLES[:-3], ["age", "tiny"])
    assert study.remarks.dropped["samples"] == {"not_in_covariates": 1, "missing_covariate": 2}
    assert sum(study.remarks.dropped["covariates"].values()) == 4


@given(st.data())
def test_samples_are_matched_by_id_as_text(load, data):
    ids = ["007", "7", "7.0", "NA", "1e3", *SAMPLES[5:]]
    ours, theirs, listed = (data.draw(st.permutations(ids))[:-3] for _ in range(3))
    values = VALUES[:, [ids.index(name) for name in ours]]
    covariates = table(["id", "pc"], *((name, PC[ids.index(name)]) for name in listed))
    study = load(vcf(theirs), expression=bed(values, ours), covariates=covariates)
    assert study.samples == [name for name in theirs if name in ours and name in listed]
    assert [theirs[at] for at in study.genotype_columns] == study.samples
    index = [ids.index(name) for name in study.samples]
    np.testing.assert_allclose(study.y, np.log1p(VALUES[:, index]))
    assert study.covariates[:, 0].tolist() == PC[index].tolist()
    dropped = study.remarks.dropped.get("samples", {})
    assert sum(dropped.values()) == len({*ours, *theirs, *listed}) - len(index)


@pytest.mark.parametrize("step", [1, -1])
def test_sample_map_with_repeated_donors(load, step):
    donors = [f"D{i}" for i in range(N // 2)]
    links = [("sample", "donor"), *((s, f"D{i % len(donors)}") for i, s in enumerate(SAMPLES))]
    study = load(
        vcf(donors),
        sample_map=table(*(link[::step] for link in links)),
        covariates=table(["id", "pc"], *zip(donors, PC, strict=False)),
        exclude_samples="D0\nS1\n",
    )
    assert study.samples[:3] == ["S16", "S2", "S17"]
    assert study.genotype_columns[:3].tolist() == [1, 2, 2]
    assert study.covariates[:3, 0].tolist() == PC[[1, 2, 2]].tolist()
    assert sum(len(block.samples) > 1 for block in study.kinship) == 13
    assert any("donor effect" in line for line in study.remarks.decisions)


def test_a_sample_map_undoes_a_swap(load):
    assert load(sample_map="S0 S1\nS1 S0\n").samples == ["S1", "S0", *SAMPLES[2:]]


@pytest.mark.parametrize(
    "listed",
    ["S1\nS2\nS5\n", "S5, S2, S1", "sample_id\nS1\nS2\nS5", "0 S1\n0 S2\n0 S5\n", "S1 S2\nS5\n"],
)
def test_sample_lists(load, listed):
    study = load(samples=listed)
    assert (study.samples, study.remarks.warnings) == (["S1", "S2", "S5"], [])
    assert len(load(exclude_samples=listed).samples) == N - 3


@pytest.mark.parametrize("head", [[], [("# Top hits",), ("variant_id", "phenotype_id")]])
def test_pairs(load, head):
    rows = [("rs1", GENES[1]), ("rs2", GENES[1]), ("rs1", GENES[1]), ("rs1", GENES[3][:15])]
    study = load(pairs=table(*head, *rows, ("rs9", "stranger")))
    assert study.pairs == {1: ["rs1", "rs2"], 3: ["rs1"]}
    assert study.genes.skipped.count("not_selected") == G - 2
    assert study.remarks.dropped["listed_pairs"] == {"gene_not_in_expression": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"genotypes": vcf(["A", "B"])}, "(?s)no sample in common.*S0, S1.*A, B.*--sample-map"),
        ({"genotypes": vcf(chroms=["NC_1"])}, "(?s)no chromosome in common.* 1\n.*NC_1"),
        ({"genotypes": vcf(SAMPLES[:2])}, "too few samples"),
        ({"genotypes": vcf(SAMPLES[:6]), "covariates": COVARIATES["R"]}, "too few samples"),
        (
            {"expression": bed().replace(GENES[4], GENES[0])},
            "line 6: .*duplicate of that at line 2",
        ),
        ({"expression": bed().replace("S9", "S8")}, "column 14: .*'S8' is a duplicate"),
        ({"expression": bed().replace("\t1901", "\t10")}, "line 2: the gene starts at 1,000"),
        ({"expression": bed().replace("\tS9", "")}, "line 2: the row has 34 cells"),
        ({"expression": MATRIX.replace("\tS9", "")}, "header is one name short"),
        ({"expression": MATRIX}, "--gene-locations"),
        ({"expression": UNLOCATED["GCT"].replace("6", "7", 1)}, "declares 7 genes"),
        ({"expression": bed(COUNTS % 9), "pseudocount": 0}, "has no logarithm"),
        ({"gene_locations": "x 1 5 9\ny 1 5 9\n"}, "none of its genes"),
        ({"gene_locations": ("a.gtf", ANNOTATIONS["a.gtf"][:-40])}, "line 7: .*no GTF"),
        ({"covariates": COVARIATES["down"].replace("S", "T")}, "none of its samples"),
        ({"covariates": COVARIATES["down"].replace("S9", "S8")}, "duplicate"),
        ({"covariates": COVARIATES["down"].replace("S9,", "S9,>")}, "line 22, column age"),
        ({"sample_map": "S0 S1\nS0 S2\n"}, "two donors"),
        ({"samples": "nobody\n"}, "no sample is left"),
        ({"genes": "nothing\n"}, "none of its genes"),
        ({"min_expression": 1e9}, "no gene is left: 6 low expression"),
        ({"expression_pcs": G}, "would explain all"),
    ],
)
def test_refusals(load, options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


def test_notes_do_not_depend_on_threads(load):
    options = {"expression": UNLOCATED["annotated"], "gene_locations": LOCATIONS}
    assert load(threads=2, **options).remarks == load(threads=1, **options).remarks


def test_fifty_thousand_samples(load):
    samples = [f"S{i}" for i in range(50_000)]
    values = np.random.default_rng(1).poisson([[80], [300], [20]], (3, len(samples)))
    study = load(vcf(samples[::-1]), expression=bed(values, samples), expression_pcs=1)
    np.testing.assert_array_equal(study.y, np.log1p(values[:, ::-1]))


def test_no_heavy_library_is_imported(load, tmp_path):
    load(
        covariates=COVARIATES["German"],
        gene_locations=ANNOTATIONS["a.gtf"],
        samples="S1 S2 S3 S4 S5 S6 S7 S8 S9",
    )
    pd.read_csv(tmp_path / "expression.txt", sep="\t").to_parquet(tmp_path / "expression.parquet")
    script = """
import sys
from pathlib import Path
from acmescan.inputs.aligned import load_inputs
from acmescan.settings import ScanSettings
files = {name: Path(name + ".txt") for name in ("covariates", "gene_locations", "samples")}
for name in ("expression.txt", "expression.parquet"):
    files["expression"] = Path(name)
    load_inputs(ScanSettings(genotypes=(Path("calls.vcf"),), expression_pcs=1, **files), 2)
print(sorted({"pandas", "scipy", "numba"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "[]\n", done.stderr


def test_geuvadis_agrees_with_pandas(geuvadis):
    settings = ScanSettings(
        genotypes=(geuvadis / "genotypes.pgen",),
        expression=geuvadis / "expression.bed.gz",
        covariates=geuvadis / "covariates.txt.gz",
    )
    study = load_inputs(settings, 2)
    frame = pd.read_csv(settings.expression, sep="\t", dtype=str)
    covariates = pd.read_csv(settings.covariates, sep=" ", index_col=0, dtype=str)
    assert (study.expression_scale, study.remarks.warnings, study.remarks.dropped) == (
        "linear",
        [],
        {},
    )
    assert study.genes.ids == frame["gene"].tolist()
    assert study.genes.tss.tolist() == frame["end"].astype(int).tolist()
    np.testing.assert_array_equal(study.y, np.log1p(frame[study.samples].map(float)))
    np.testing.assert_array_equal(study.covariates, covariates[study.samples].map(float).T)
