"""Files that went through R, pandas, PLINK or featureCounts, which number rows and rewrite IDs."""

import numpy as np
import pytest

from acmescan.errors import InputError
from tests.inputs.genotypes.studies import everything, opened
from tests.inputs.test_study import (
    AGE,
    COUNTS,
    GENES,
    LOCATIONS,
    MATRIX,
    PLACES,
    SAMPLES,
    SELF_LOCATED,
    VALUES,
    G,
    N,
    bed,
    check,
    loader,
    matrix,
    table,
    vcf,
)

DASHED = [f"GTEX-{i}" for i in range(N)]


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


def numbered(text, name, step=1):
    """With row numbers under `name`, or under no cell at all as from write.table."""
    head, *rows = text.splitlines(keepends=True)
    head = '"' + head.replace("\t", '"\t', 1) if name is None else f"{name}\t{head}"
    return head + "".join(f"{1 + step * i}\t{row}" for i, row in enumerate(rows))


@pytest.mark.parametrize("name", [None, "", "X", "Unnamed: 0", "index"])
@pytest.mark.parametrize("step", [1, 3])
def test_row_numbers_are_no_data(load, name, step):
    check(load(expression=numbered(bed(), name, step)))
    check(load(expression=numbered(SELF_LOCATED["QTLtools"], name, step)), stranded=True)
    check(load(expression=MATRIX, gene_locations=numbered(LOCATIONS, name, step)))
    covariates = table(["id", "age"], *zip(SAMPLES, AGE, strict=True))
    assert load(covariates=numbered(covariates, name, step)).covariate_names == ["age"]


@pytest.mark.parametrize("name", [None, "", "Unnamed: 0"])
def test_row_numbers_before_genotypes(tmp_path, name):
    (tmp_path / "g.txt").write_text(numbered("rs\ta\tb\nv1\t0\t1\nv2\t2\t1\n", name))
    (tmp_path / "at.txt").write_text(numbered("a\tb\tc\nv2\t1\t9\nv1\t1\t5\n", name))
    rows = everything(opened(tmp_path / "g.txt", variant_locations=tmp_path / "at.txt"))
    assert [(row[1], row[2], row[-1]) for row in rows] == [(5, "v1", [0, 1]), (9, "v2", [2, 1])]


def test_numeric_gene_ids_are_no_row_numbers(load):
    leads = [(7000 + start, 1, start, end) for _, start, end, _ in PLACES]
    study = load(expression=matrix(["", "chr", "start", "end"], leads, COUNTS))
    assert (study.samples, study.genes.ids) == (SAMPLES, [str(lead[0]) for lead in leads])
    assert study.genes.start.tolist() == [lead[2] for lead in leads]


@pytest.mark.parametrize("top", [f"#1.2\n{G}\t{N}\n", f"#1.3\n{G}\t{N}\t2\t0\n"])
def test_gtex_tissue_files(load, top):
    leads = [(i, gene, "symbol") for i, gene in enumerate(GENES)]
    text = top + matrix(["id", "Name", "Description"], leads, VALUES)
    check(load(expression=text, gene_locations=LOCATIONS))


def test_a_point_between_thousands_is_no_decimal_point(load):
    places = table(["gene", "chr", "tss"], *((g, 1, f"{i + 1}.000") for i, g in enumerate(GENES)))
    with pytest.raises(InputError, match=r"'1\.000' is not a position"):
        load(gene_locations=places)


@pytest.mark.parametrize(
    ("ids", "in_expression", "in_genotypes"),
    [
        (DASHED, [name.replace("-", ".") for name in DASHED], DASHED),
        (DASHED, DASHED, [f"0_{name}" for name in DASHED]),
        (DASHED, DASHED, [f"{name}_{name}" for name in DASHED]),
        (DASHED, [f"a/{name}Aligned.sortedByCoord.out.bam" for name in DASHED], DASHED),
        (DASHED, [f"{name}.sorted.bam" for name in DASHED], DASHED),
        (["9", *SAMPLES[1:]], ["X9", *SAMPLES[1:]], ["9", *SAMPLES[1:]]),
    ],
)
def test_rewritten_sample_ids_are_traced_back(load, ids, in_expression, in_genotypes):
    in_r = ["X9" if name == "9" else name.replace("-", ".") for name in ids]
    study = load(
        vcf(in_genotypes[::-1]),
        expression=bed(VALUES, in_expression),
        covariates=table(["id", *in_r], ["age", *AGE]),
    )
    assert study.samples == ids[::-1]
    np.testing.assert_allclose(study.y, np.log1p(VALUES[:, ::-1]))
    assert study.covariates[:, 0].tolist() == AGE[::-1].tolist()
    assert sum("respelled" in note for note in study.remarks.decisions) == 2
    listed = table(in_expression[:1] if in_expression != ids else in_genotypes[:1])
    study = load(vcf(in_genotypes), expression=bed(VALUES, in_expression), exclude_samples=listed)
    assert study.samples == ids[1:]


@pytest.mark.parametrize(
    ("in_expression", "in_genotypes"),
    [
        ([f"X{i + 1}" for i in range(N)], [str(i + 1) for i in range(N)]),
        ([f"A.{i}" for i in range(N)], [f"A{mark}{i}" for i in range(N) for mark in "-+"]),
        (SAMPLES, [f"{i % 2}_{name}" for i, name in enumerate(SAMPLES)]),
    ],
)
def test_doubtful_ids_are_not_guessed(load, in_expression, in_genotypes):
    with pytest.raises(InputError, match="no sample in common"):
        load(vcf(in_genotypes), expression=bed(VALUES, in_expression))
