"""`coloc` as a product of a folder: its summary, `run`, contexts, plots and older folders."""

import re
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import acmescan
from acmescan import InputError
from acmescan.cli import main
from tests.cluster.tools import snapshot
from tests.released.make import HERE, SCANS_2


def run(name, *arguments):
    """Run a command in this process, which is quicker than starting another."""
    words = [*map(str, arguments), *([] if name == "plot" else ["--threads", "1"])]
    done = CliRunner().invoke(main.commands[name], words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


@pytest.fixture
def height(gwas, tmp_path):
    gwas.to_csv(tmp_path / "height.h.tsv.gz", sep="\t", index=False)
    return tmp_path / "height.h.tsv.gz"


def test_the_summary_gives_directions_without_loading_heavy_libraries(folder, height):
    program = (
        "import sys; from acmescan.cli.steps import coloc\n"
        "coloc(sys.argv[1:], standalone_mode=False)\n"
        "print('Loaded:', *{'pandas', 'scipy', 'matplotlib', 'numba'} & sys.modules.keys())"
    )
    command = [sys.executable, "-c", program, folder, "--gwas", height]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.search(r"SHARED +1 +rs281 .* higher expression, higher height\n", text)
    assert re.search(r"ONX .* higher expression, lower height\n", text)
    assert "one GWAS signal in each gene's window; 1 of the verdicts" in text
    assert text.endswith("coloc/height.parquet.\nLoaded:\n")


def test_results_are_kept_by_name_until_the_sets_change(folder, height, tmp_path):
    results = acmescan.run_coloc(folder, height)
    acmescan.run_coloc(folder, height, name="strict", gwas_p=1e-300)
    assert len(results.coloc("height")) == 4 and len(results.coloc("strict")) == 0
    with pytest.raises(InputError, match="one of height, strict"):
        results.coloc()
    (tmp_path / "other").mkdir()
    with pytest.raises(InputError, match="of another GWAS"):
        acmescan.run_coloc(folder, shutil.copy(height, tmp_path / "other"))
    with pytest.raises(InputError, match="names a file"):
        acmescan.run_coloc(folder, height, name="../genes")

    acmescan.run_finemap(folder, fdr=1e-300, overwrite=True)
    assert not (folder / "coloc").exists()
    assert "no credible set" in run("coloc", folder, "--gwas", height)
    (folder / "finemap.json").unlink()
    with pytest.raises(InputError, match="finemap has not been run"):
        acmescan.run_coloc(folder, height)


def test_without_the_scans_inputs_only_the_effects_are_missing(population, height):
    folder = population.fine_mapped("gone")
    (population.folder / "gone.vcf").unlink()
    assert "unknown: no fold change" in run("coloc", folder, "--gwas", height)
    table = acmescan.open_results(folder).coloc().to_pandas()
    assert (table.verdict == "colocalised").sum() == 2 and table.gwas_per_doubling.isna().all()


def test_the_plot_and_the_report_show_both_loci(folder, height, tmp_path, monkeypatch):
    from acmescan.report import plot

    figures = []
    monkeypatch.setattr(plot, "rendered", lambda draw, _: figures.append(draw()) or b"")
    run("coloc", folder, "--gwas", height)
    for words in (["SHARED"], ["APART"], ["APART", "--coloc", "height"]):
        run("plot", folder, "--out", tmp_path / "plot.png", "--gene", *words)
    assert [len(figure.axes) for figure in figures] == [4, 2, 4]
    above, _, below, _ = figures[0].axes
    assert "colocalised" in above.get_title() + above.get_title("left")
    assert above.get_shared_x_axes().joined(above, below)
    top = pd.read_csv(height, sep="\t").query("chromosome == 1").nsmallest(1, "p_value").iloc[0]
    drawn = np.vstack([line.get_xydata() for line in above.lines])
    wanted = [top.base_pair_location / 1e6, -np.log10(top.p_value)]
    assert drawn[drawn[:, 1].argmax()] == pytest.approx(wanted, 1e-5)

    run("report", folder, "--plots", 1)
    section = (
        (folder / "report.html").read_text().split('id="colocalisation"')[1].split("</section>")[0]
    )
    assert section.count("<figure") == 1 and "higher expression, lower height" in section


@pytest.mark.slow
def test_run_over_contexts_makes_one_table_and_keeps_it_up_to_date(population, height, tmp_path):
    settings = population.settings("liver")
    flat = population.expression.copy()
    flat.loc["SHARED"] = np.random.default_rng(0).permutation(flat.loc["SHARED"])
    population.settings("lung", expression=flat)
    out = tmp_path / "out"
    flags = ["--genotypes", *settings.genotypes, "--expression-scale=linear", "--out", out]
    flags += [
        "--expression",
        population.folder / "{context}.bed",
        "--context=liver",
        "--context=lung",
    ]
    assert "ONX in lung" in run("run", *flags, "--gwas", height)
    table = pd.read_parquet(out / "combined/coloc/height.parquet").query("verdict == 'colocalised'")
    assert list(table.context + " " + table.gene_id) == ["liver SHARED", "liver ONX", "lung ONX"]
    assert "Colocalisation" in (out / "lung/report.html").read_text()

    before = snapshot(out)
    run("run", *flags, "--gwas", height)
    height.rename(moved := tmp_path / "moved.tsv.gz")
    assert "ONX in lung" in run("run", *flags)
    assert snapshot(out) == before

    assert "SHARED in liver" in run("coloc", out, "--gwas", moved, "--name", "again")
    run("run", *flags, "--maf", 0.01, "--refresh")
    assert [path.name for path in (out / "combined/coloc").iterdir()] == ["again.parquet"]


def test_run_refuses_an_unusable_gwas_before_it_scans(population, tmp_path):
    settings = population.settings("early")
    flags = ["--genotypes", *settings.genotypes, "--expression", settings.expression]
    with pytest.raises(InputError, match="no column is known"):
        run("run", *flags, "--out", tmp_path / "out", "--gwas", settings.expression)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("archive", "name"), [("folders.tar.xz", "cis"), *(("folders-2.tar.xz", n) for n in SCANS_2)]
)
def test_a_released_folder_takes_coloc(archive, name, tmp_path):
    with tarfile.open(HERE / archive) as file:
        file.extractall(tmp_path, filter="data")
    results = acmescan.run_finemap(tmp_path / name, threads=1) if name == "cis" else None
    results = results or acmescan.open_results(tmp_path / name)
    lead = results.credible_sets().to_pandas().query("is_lead").iloc[0]
    pairs = results.pairs().to_pandas().sort_values("gene_id", key=lambda ids: ids != lead.gene_id)
    pairs = pairs.drop_duplicates("variant_id")
    z = np.sign(pairs.beta1) * np.sqrt(pairs.f_stat) * (pairs.gene_id == lead.gene_id)
    pairs[["chrom", "pos", "ref", "alt"]].assign(beta=z / 100, se=0.01).to_csv(tmp_path / "g.csv")
    table = acmescan.run_coloc(results.folder, tmp_path / "g.csv", gwas_p=1e-4).coloc().to_pandas()
    row = table[table.gene_id == lead.gene_id].iloc[0]
    assert row.verdict == "colocalised" and row.direction == 1 and row.gwas_per_doubling > 0
