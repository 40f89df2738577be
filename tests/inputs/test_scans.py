"""Spans, FILTER and imputation quality, through whole scans."""

from collections import Counter

import numpy as np
import pytest

from acmescan import ScanSettings, open_results, run_scan
from acmescan.genome import Region
from acmescan.study import loci as loci_module
from acmescan.study.filters import pop_flag_warnings
from acmescan.study.loci import loci
from acmescan.study.stream import Study
from tests.inputs.genotypes.studies import write
from tests.inputs.genotypes.test_rules import record, text
from tests.inputs.test_study import N, matrix

WINDOW = 20_000
TSS = {f"G{i}": 700_000 * (i + 1) for i in range(5)}
RNG = np.random.default_rng(11)


def calls():
    return RNG.permutation(["0/0", "0/1", "1/1"] * (N // 3)).tolist()


def spans():
    """Deletions far and near, of which some end just at a window and some just short of one."""
    places = RNG.integers(1, 3_600_000, 1200)
    lengths = RNG.choice([0, 3000, 90_000, 1_500_000], len(places), p=[0.9, 0.05, 0.04, 0.01])
    edges = [(tss - 99_000, tss - WINDOW - short) for tss in TSS.values() for short in (0, 1)]
    return sorted([*zip(places.tolist(), (places + lengths).tolist(), strict=True), *edges])


SPANS = spans()
LINES = [
    record(pos, *calls(), name=f"v{i}", alt="<DEL>" if end > pos else "C", info=f"END={end}")
    for i, (pos, end) in enumerate(SPANS)
]
CIS = {
    (gene, f"v{i}")
    for gene, tss in TSS.items()
    for i, (pos, end) in enumerate(SPANS)
    if pos <= tss + WINDOW and end >= tss - WINDOW
}


def settings(lines, form, folder, **options):
    leads = [(1, tss - 1, tss, gene) for gene, tss in TSS.items()]
    values = np.random.default_rng(1).lognormal(4, np.linspace(0.2, 0.8, 5)[:, None], (5, N))
    (folder / "e.bed").write_text(matrix(["#chr", "start", "end", "gene_id"], leads, values))
    files = {"genotypes": write(text(*lines), form, folder)[0], "expression": folder / "e.bed"}
    return ScanSettings(**files, expression_scale="linear", window=WINDOW, **options)


def pairs_of(folder):
    rows = open_results(folder).pairs().to_pylist()
    return sorted((row["gene_id"], row["variant_id"]) for row in rows)


@pytest.mark.parametrize("form", ["vcf", "tbi", "bcf.csi", "pgen"])
def test_structural_variants_pair_by_their_span(form, tmp_path, monkeypatch):
    run_scan(settings(LINES, form, tmp_path), tmp_path / "out", threads=1)
    assert pairs_of(tmp_path / "out") == sorted(CIS)

    monkeypatch.setattr(loci_module, "_VARIANTS_AT_A_TIME", 16)
    study, ids = Study.reopen(tmp_path / "out"), list(TSS)
    for genes in (range(5), [3]):
        found = [
            (ids[locus.gene], name)
            for locus in loci(study, genes)
            for name in locus.block.labels["variant_id"].to_pylist()
        ]
        assert sorted(found) == sorted(pair for pair in CIS if ids.index(pair[0]) in genes)


def test_trans_has_exactly_the_other_pairs(tmp_path):
    elsewhere = record(5, *calls(), chrom="2", name="far", alt="<DEL>", info="END=9000000")
    run_scan(
        settings([*LINES, elsewhere], "tbi", tmp_path, trans=True), tmp_path / "out", threads=1
    )
    everything = {(gene, line[2]) for gene in TSS for line in [*LINES, elsewhere]}
    assert pairs_of(tmp_path / "out") == sorted(everything - CIS)


def test_a_row_is_found_under_the_id_that_lacks_its_end(tmp_path):
    lines = [
        record(700_000, *calls(), alt="<DEL>", info=f"END={end}") for end in (700_100, 700_900)
    ]
    run_scan(settings(lines, "vcf", tmp_path), tmp_path / "out", threads=1)
    (locus,) = loci(Study.reopen(tmp_path / "out"), [0])
    rows = open_results(tmp_path / "out").pairs().to_pylist()
    assert [locus.find(row | {"variant_id": "1_700000_A_<DEL>"}) for row in rows] == [0, 1]


@pytest.mark.parametrize(
    ("options", "kept", "dropped", "warned"),
    [
        ({}, "abcd", {}, ["2 of 4"]),
        ({"failed_filter": "drop"}, "ac", {"failed_filter": 2}, []),
        ({"min_imputation_quality": 0.3}, "abc", {"low_imputation_quality": 1}, ["1 of 3"]),
    ],
)
def test_filter_and_quality(options, kept, dropped, warned, tmp_path):
    marks = [("PASS", "R2=0.3"), ("LowQual", "R2=0.9"), (".", "."), ("LowQual", "R2=0.29")]
    lines = [
        record(700_000 + i, *calls(), name="abcd"[i], filters=filters, info=info)
        for i, (filters, info) in enumerate(marks)
    ]
    lines.append(record(900_000, *calls(), filters="LowQual"))  # in no window
    study, counts = Study(settings(lines, "vcf", tmp_path, **options)), Counter()
    (block,) = study.blocks([Region("1")], 99, counts)
    assert block.labels["variant_id"].to_pylist() == list(kept)
    warnings = pop_flag_warnings(counts, len(block))
    assert all(count in warning for count, warning in zip(warned, warnings, strict=True))
    assert +counts == {"sites": 5, "outside_windows": 1, **dropped}
