"""Folders of format 2, as make.py made them, open whole and take later analyses."""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from acmescan import open_results
from acmescan.cli import main
from acmescan.report.findings import Findings
from acmescan.report.locus import gene_view, interaction_view
from acmescan.results.versions import CURRENT, coded_warnings
from acmescan.study.stream import Study
from tests.cluster.tools import manifest, snapshot
from tests.released.make import ANALYSES_2, HERE, SCANS_2

TABLES = ("egenes", "significant_pairs", "multisnp", "credible_sets", "bayes_factors")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    with tarfile.open(HERE / "folders-2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line):
    """Run a command in this process, which is quicker than starting another."""
    name, *arguments = line.split()
    done = CliRunner().invoke(main.commands[name], arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def gene_plots(name):
    return Path(name, "report.html").read_text().count('<figure id="gene-')


@pytest.mark.parametrize("name", SCANS_2)
def test_the_readers_give_the_stored_values(name):
    results = open_results(name)
    assert results.manifest == manifest(Path(name)) and results.format_version == 2
    tables = {"pairs": results.pairs(), "genes.parquet": results.genes}
    tables |= {f"{each}.parquet": getattr(results, each)() for each in TABLES[:-1]}
    for file, table in tables.items():
        assert len(table) > 0
        pd.testing.assert_frame_equal(table.to_pandas(), pd.read_parquet(f"{name}/{file}"))
    assert results.schema.names == tables["pairs"].column_names


@pytest.mark.parametrize("name", SCANS_2)
def test_repeating_a_command_touches_nothing(root, name):
    before = snapshot(root)
    run(f"{SCANS_2[name]} --out {name} --refresh")
    for line in (*ANALYSES_2, "finalize"):
        run(f"{line} {name}")
    assert run(f"status {name}").count("complete") == 4
    assert snapshot(root) == before


@pytest.mark.parametrize("name", SCANS_2)
def test_later_analyses_give_the_numbers_of_the_release(root, name):
    shutil.copytree(name, "later", ignore=lambda *_: [".work", *(f"{t}.parquet" for t in TABLES)])
    for line in ANALYSES_2:
        Path("later", f"{line.split()[0]}.json").unlink()
    for line in ANALYSES_2:
        run(f"{line} later --threads 1")
    for table in TABLES:
        stored, now = (pd.read_parquet(f"{each}/{table}.parquet") for each in (name, "later"))
        # Permutations and fine-mapping multiply in single precision, whose rounding depends on the
        # processor.
        pd.testing.assert_frame_equal(now[stored.columns], stored, rtol=1e-3, atol=1e-5, obj=table)


@pytest.mark.parametrize("name", SCANS_2)
def test_the_exports_take_the_stored_values(name):
    run(f"export {name} --format tensorqtl --out all.parquet")
    assert len(pd.read_parquet("all.parquet")) == manifest(Path(name))["counts"]["pairs"]
    run(f"export {name} --format genes --out genes.tsv")
    exported = pd.read_csv("genes.tsv", sep="\t").set_index("gene_id")
    stored = pd.read_parquet(f"{name}/egenes.parquet").set_index("gene_id").log2_afc
    assert exported.log2_afc[stored.index].tolist() == pytest.approx(stored.tolist(), rel=1e-3)


def test_a_plot_keeps_the_stored_fold_changes():
    findings, study = Findings(open_results("donors")), Study.reopen(Path("donors"))
    gene = findings.genes[0]
    for view, stored in [
        (gene_view, [gene["log2_afc"]]),
        (interaction_view, gene["int_group_log2_afc"]),
    ]:
        ref, alt = view(findings, gene, None, study).expression.levels.T
        assert list(alt / ref) == pytest.approx([2**each for each in stored])


def test_run_keeps_a_released_report_free_of_genotypes(root):
    command = f"{SCANS_2['counts'].replace('scan', 'run', 1)} --out counts --threads 1"
    assert "Done now    report\n" in run(command)
    assert gene_plots("counts") == 0
    assert "Box-Cox" in Path("counts/report.html").read_text()


@pytest.mark.parametrize(("name", "plots"), [("counts", 0), ("weights", 2)])
def test_refresh_keeps_the_released_settings(name, plots, monkeypatch):
    monkeypatch.setattr("acmescan.pipeline._ALWAYS_MADE", ())
    assert gene_plots(name) == plots
    run(f"{SCANS_2[name].replace('scan', 'run', 1)} --out {name} --threads 1 --maf 0.02 --refresh")
    assert manifest(Path(name))["settings"]["maf"] == 0.02 and gene_plots(name) == plots
    assert json.loads(Path(name, "permute.json").read_text())["settings"]["permutations"] == 100
    if name == "counts":
        assert json.loads(Path(name, "diagnose.json").read_text())["seed"] == 5


def test_an_interrupted_scan_is_started_again_and_stores_codes(root):
    run(f"{SCANS_2['counts']} --out interrupted-scan --threads 1")
    new, old = manifest(root / "interrupted-scan"), manifest(root / "counts")
    assert new["format_version"] == CURRENT.version
    assert new["counts"]["pairs"] == old["counts"]["pairs"]
    assert len(new["warning_codes"]) == len(new["warnings"]) > 0
    assert "unknown" not in new["warning_codes"]
    assert coded_warnings(old) == old["warnings"] != []
