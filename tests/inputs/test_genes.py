"""Matching genes and chromosomes between files."""

import pytest

from acmescan.inputs.phenotypes.genes import match_genes
from tests.inputs.test_study import ENDS, GENES, LOCATIONS, MATRIX, STARTS, bed, loader, table, vcf


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


def test_version_suffixes_match_only_where_unambiguous():
    ours = ["ENSG00000000001.1", "ENSG00000000002", "AC000068.1", "TP53", "ENSG00000000003.2_PAR_Y"]
    theirs = ["ENSG00000000001.9", "ENSG00000000002.1", "ENSG00000000002.2", "AC000068.2"]
    theirs += ["TP53.1", "ENSG00000000003", "ENSG00000000003_PAR_Y"]
    assert match_genes(ours, theirs) == {ours[0]: theirs[0], "TP53": "TP53.1", ours[4]: theirs[6]}


@pytest.mark.parametrize(("ours", "theirs"), [("chrX", "23"), ("23", "X"), ("chrM", "26")])
def test_plink_chromosome_codes(load, ours, theirs):
    study = load(vcf(chroms=["1", theirs]), expression=bed(chroms=["1", ours] * 3))
    assert set(study.genes.chrom) == set(study.genotypes.chromosomes)


def test_chromosome_23_of_cattle_is_not_x(load):
    study = load(vcf(chroms=["1", "23", "29"]), expression=bed(chroms=["1", "X"] * 3))
    assert study.genes.chrom[1] == "X"


def test_a_gene_in_two_places_is_skipped(load):
    extra = table([GENES[0], 2, 5, 9], [GENES[1], "Y", 5, 9], [GENES[2], 1, STARTS[2], ENDS[2]])
    study = load(expression=MATRIX, gene_locations=LOCATIONS + extra)
    assert study.genes.skipped[:3] == ["ambiguous_location", None, None]
    assert study.genes.chrom[:3] == ["", "1", "1"]
