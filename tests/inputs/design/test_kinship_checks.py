"""Wrong matrices are refused while real estimates pass, and older folders keep their reading."""

import json

import numpy as np
import pytest

from acmescan import InputError, ScanSettings, run_scan
from acmescan.inputs.aligned import load_inputs
from acmescan.inputs.design.kinship import MAX_BLOCK
from acmescan.study.stream import Study
from tests.inputs.design.test_kinship import read, square, text, write, write_king_tables
from tests.inputs.design.test_kinship_programs import king_estimates
from tests.study import make_study


def pedigree(size, generations, sires):
    """(variants, samples) allele counts. Without a few `sires`, each couple keeps together."""
    rng = np.random.default_rng(1)
    people = [rng.binomial(2, rng.uniform(0.1, 0.9, 3000), (size, 3000))]
    for _ in range(generations):
        fathers = (
            rng.integers(sires, size=size) if sires else 2 * rng.integers(size // 2, size=size)
        )
        mothers = rng.integers(sires, size, size=size) if sires else fathers + 1
        people.append(sum(rng.binomial(1, people[-1][x] / 2) for x in (fathers, mothers)))
    return np.vstack(people).T.astype(float)


def grm(calls, missing=0.0):
    """A GRM that takes each pair over the variants at which both are called."""
    calls = calls[calls.std(axis=1) > 0.2]
    called = 1.0 * (np.random.default_rng(2).random(calls.shape) >= missing)
    standard = called * (calls - calls.mean(axis=1)[:, None]) / calls.std(axis=1)[:, None]
    return standard.T @ standard / (called.T @ called)


def read_matrix(folder, matrix, **options):
    ids = [f"p{at}" for at in range(len(matrix))]
    return read(write(folder, "k.tsv", square(matrix.round(4), ids)), ids, **options)


@pytest.mark.parametrize("design", [(50, 3, 0), (80, 1, 2), (20, 7, 0)], ids=str)
def test_real_estimates_pass_at_every_usual_threshold(tmp_path, design):
    """Human families, a few sires with many offspring, and an inbred isolate."""
    calls = pedigree(*design)
    whole, king = grm(calls), king_estimates(calls)
    matrices = [grm(calls, missing=0.3), king, *(whole * (whole > t) for t in (0.05, 0.125))]
    for matrix in [*matrices, *(king * (king > t) for t in (0.0442, 0.0884, 0.177))]:
        repaired, _, _, remarks = read_matrix(tmp_path, matrix)
        assert np.linalg.eigvalsh(repaired)[0] > -2e-5
        kept = np.maximum(matrix, 0) if matrix is king else matrix
        lowest = np.linalg.eigvalsh(kept / kept.diagonal().mean())[0]
        assert [each.code for each in remarks.warnings] == ["kinship_repaired"] * int(lowest < -0.5)


def scrambled(matrix):
    """The matrix with its triangle filled by columns instead of by rows."""
    upper = np.zeros_like(matrix)
    upper[np.triu_indices(len(matrix), 1)] = matrix[np.tril_indices(len(matrix), -1)]
    return upper + upper.T + np.diag(matrix.diagonal())


@pytest.mark.parametrize("estimate", [grm, king_estimates])
def test_a_scrambled_matrix_is_refused_but_its_older_scan_reopens(tmp_path, estimate):
    rng = np.random.default_rng(3)
    parents = rng.binomial(2, 0.4, (2, 3000, 30)).repeat(4, axis=2)
    matrix = estimate(rng.binomial(1, parents / 2).sum(axis=0).astype(float))
    assert not read_matrix(tmp_path, matrix)[3].warnings
    with pytest.raises(InputError, match=r"(?s)an eigenvalue of -1\.\d.*filled by columns"):
        read_matrix(tmp_path, scrambled(matrix))
    if estimate is grm:
        assert "not quite" in read_matrix(tmp_path, scrambled(matrix), earlier=True)[3].decisions[0]


def test_too_many_samples_of_one_donor_are_refused(tmp_path):
    cells = [f"cell{at}" for at in range(MAX_BLOCK + 1)]
    levels = np.random.default_rng(0).lognormal(size=len(cells))
    expression = [["#chr", "start", "end", "gene_id", *cells], [1, 0, 1, "g", *levels]]
    genotypes = [["chrom", "pos", "id", "a", "b"], [1, 5, "v", 0, 1]]
    settings = ScanSettings(
        genotypes=write(tmp_path, "genotypes.tsv", text(genotypes)),
        expression=write(tmp_path, "expression.bed", text(expression)),
        expression_scale="linear",
        sample_map=write(tmp_path, "map.tsv", text([cell, "a"] for cell in cells)),
    )
    with pytest.raises(InputError, match=r"(?s)donor a has 5,001 samples.*acmescan pseudobulk"):
        load_inputs(settings)


def test_a_folder_reopens_with_the_tables_that_its_scan_read(tmp_path):
    study = make_study(tmp_path / "study", genes=8, variants=200)
    ids = load_inputs(study.settings()).samples[:3]
    write_king_tables(
        tmp_path, ids, np.full((3, 3), 0.25) * [[1, 1, 0], [1, 1, 0], [0, 0, 1]], "aab"
    )
    settings = study.settings(kinship=tmp_path / "king")

    def largest_block(folder):
        return max(len(block.samples) for block in Study.reopen(folder).inputs.kinship)

    # The releases took the .kin0 alone, as a scan does today while the .kin is away.
    (tmp_path / "king.kin").rename(tmp_path / "away")
    old = run_scan(settings, tmp_path / "old", threads=1).folder
    (tmp_path / "away").rename(tmp_path / "king.kin")
    with pytest.raises(InputError, match="--kinship, and it is gone or has changed"):
        largest_block(old)
    manifest = json.loads((old / "manifest.json").read_text())
    (old / "manifest.json").write_text(json.dumps(manifest | {"format_version": 2}))
    assert largest_block(old) == 1
    assert largest_block(run_scan(settings, tmp_path / "new", threads=1).folder) == 2
