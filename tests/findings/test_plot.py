import numpy as np
import pytest
from scipy.optimize import least_squares

from acmescan import open_results
from acmescan.report.findings import Findings
from acmescan.report.gene_plot import gene_figure
from acmescan.report.locus import gene_view
from acmescan.report.locus import tested_gene as gene_in_row
from acmescan.study.stream import Study
from tests.findings.study import GENES, HOSTILE_GENE, all_pairs, with_repeated_record


def view_of(folder, gene, variant=None):
    findings = Findings(open_results(folder))
    chosen = gene_in_row(findings, GENES.index(gene))
    return gene_view(findings, chosen, variant, Study.reopen(folder))


def filled(values):
    return np.where(np.isnan(values), np.nanmean(values), values)


@pytest.mark.parametrize(
    ("kind", "gene", "variant"),
    [
        ("cis", GENES[2], None),  # with missing expression
        ("cis", GENES[0], None),  # extrapolated
        ("cis", GENES[0], "rs43"),  # with missing calls
        ("cis", GENES[0], "twin"),
        ("trans", GENES[3], None),
    ],
)
def test_points_and_curves_agree_with_direct_fits(awkward, scans, kind, gene, variant):
    view = view_of(scans[kind], gene, variant)
    y, s, z = awkward.values(gene, view.pair)
    z, called, data = z - z.mean(axis=0), ~np.isnan(s), view.expression

    def residuals(x):
        return y - filled(np.log(np.maximum(x[0] + x[1] * s, 1e-9))) - z @ x[2:]

    fit = least_squares(residuals, [np.exp(y.mean()), 0, 0, 0], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_array_equal(data.dosage, s[called])
    np.testing.assert_allclose(data.adjusted, (y - z @ fit[2:])[called], atol=1e-4)
    np.testing.assert_allclose(data.curves["acme"], np.log(fit[0] + fit[1] * data.grid), atol=1e-4)
    line = np.linalg.lstsq(np.column_stack([np.ones(len(y)), filled(s), z]), y)[0]
    np.testing.assert_allclose(data.curves["loglinear"], line[0] + line[1] * data.grid, atol=1e-8)


def test_a_repeated_record_shows_its_own_calls(tmp_path):
    view = view_of(with_repeated_record(tmp_path), GENES[0], "v46")
    assert view.expression.dosage.tolist() == [1] * 12 + [0] * 68


@pytest.mark.parametrize("gene", GENES[1:3])
def test_locus(awkward, scans, gene):
    view = view_of(scans["cis"], gene)
    pairs = all_pairs(scans["cis"]).query("gene_id == @gene")
    lead = filled(awkward.values(gene, view.pair)[1])
    r = [np.corrcoef(lead, filled(awkward.values(gene, p)[1]))[0, 1] for _, p in pairs.iterrows()]
    np.testing.assert_allclose(view.r2, np.square(r), atol=1e-9)

    axes = gene_figure(view, open_results(scans["cis"])).axes[0]
    drawn = [
        xy for line in axes.lines if line.get_marker() == "o" for xy in line.get_xydata().tolist()
    ]
    assert sorted(drawn) == sorted(np.column_stack([pairs.pos / 1e6, pairs.neg_log10_p]).tolist())
    place = awkward.genes.set_index("gene_id").loc[gene]
    (mark,) = (text for text in axes.texts if "TSS" in text.get_text())
    assert mark.get_position()[0] == place["start" if place.strand == "+" else "end"] / 1e6


@pytest.mark.parametrize(
    ("kind", "name", "start"),
    [
        ("cis", "a.svg", b"<?xml"),
        ("matrix", "a.PDF", b"%PDF"),
        ("empty", "a.png", b"\x89PNG"),
        ("orphan", "a.png", b"\x89PNG"),
    ],
)
def test_files(run, scans, tmp_path, kind, name, start):
    done = run("plot", scans[kind], "--gene", HOSTILE_GENE, "--out", tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert ("Only the locus" in done.stderr) == (kind == "orphan")


def test_default_name_stays_in_the_working_folder(run, scans, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = run("plot", scans["cis"], "--gene", HOSTILE_GENE).stdout.strip()
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--gene", "FLAT"], "It was skipped"),
        (["--gene", GENES[0], "--variant", "rs399"], "no pair with the variant 'rs399'"),
        (["--gene", GENES[0], "--out", "a.gif"], ".png, .svg, .pdf"),
    ],
)
def test_refusals(run, scans, options, message):
    assert message in run("plot", scans["cis"], *options, status=2).stderr
