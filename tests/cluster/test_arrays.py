import shutil

import pyarrow.parquet as pq
import pytest

from acmescan import ScanSettings
from acmescan.analyses.permute.step import Permute
from acmescan.jobs import runner
from acmescan.jobs.job import Job, Task
from acmescan.scan.step import Scan
from tests.cluster.tools import (
    PART,
    assert_same,
    fault,
    finish,
    inputs,
    part_files,
    snapshot,
    start,
    wait_for,
)
from tests.conftest import acmescan

pytestmark = pytest.mark.slow


class Watched(Scan):
    """A scan that records the sites that it reads."""

    def __init__(self, study, folder, genotypes="genotypes.pgen"):
        settings = ScanSettings(
            genotypes=study / genotypes,
            expression=study / "expression.bed.gz",
            covariates=study / "covariates.txt",
            expression_scale="linear",
        )
        super().__init__(settings, folder)
        self.sites = []

    def open(self, threads):
        super().open(threads)
        source = self.study.inputs.genotypes
        read = source.read

        def watched(*arguments):
            for batch in read(*arguments):
                self.sites += [(batch.chrom, pos) for pos in batch.pos.tolist()]
                yield batch

        source.read = watched


@pytest.mark.parametrize("tasks", [1, 2, 7, 35])  # The study has 30 genes.
def test_the_tasks_add_up_to_the_single_run(study, out, reference, tasks):
    for number in range(tasks, 0, -1):
        runner.run(Watched(study, out), task=Task(number, tasks), threads=1)
    assert not (out / "manifest.json").exists()
    acmescan("finalize", out)
    assert_same(out, reference)


@pytest.mark.parametrize("genotypes", ["genotypes.pgen", "genotypes.vcf.gz"])
def test_tasks_are_balanced_and_read_only_their_own_variants(study, tmp_path, genotypes):
    runner.run(whole := Watched(study, tmp_path / "whole", genotypes))
    sites, rows = [], []
    for number in (1, 2, 3):
        runner.run(task := Watched(study, tmp_path / str(number), genotypes), task=Task(number, 3))
        sites += task.sites
        rows.append(sum(pq.read_metadata(path).num_rows for path in part_files(task.folder)))
    assert sorted(sites) == sorted(whole.sites) and len(set(sites)) == len(sites) > 0
    assert max(rows) < 1.3 * sum(rows) / 3


def test_status_and_finalize_name_the_missing_tasks(scan, out, reference):
    assert "no scan has been begun" in acmescan("status", out, status=2).stderr
    finish(*(start(*scan, "--shard", f"{number}/6") for number in (1, 5)))
    before = snapshot(out)
    told = acmescan("status", out).stdout
    assert f"{len(part_files(out))} of {len(part_files(reference))} parts done" in told
    assert "missing tasks of 6: 2-4,6\n" in told
    assert "tasks 2-4,6 of 6" in acmescan("finalize", out, status=2).stderr
    assert snapshot(out) == before

    finish(*(start(*scan, "--shard", f"{number}/2") for number in (1, 2)))
    assert "next: acmescan finalize" in acmescan("status", out).stdout
    acmescan("finalize", out)
    assert "scan: complete" in acmescan("status", out).stdout
    assert_same(out, reference)


def test_finalize_needs_no_inputs(study, out, reference, tmp_path):
    copy = shutil.copytree(study, tmp_path / "study")
    acmescan("scan", *inputs(copy), "--out", out, "--shard", "1/1")
    shutil.rmtree(copy)
    acmescan("finalize", out)
    assert_same(out, reference)


def test_twin_tasks_that_start_together(scan, out, reference, gate):
    env = fault("hold", "os.link", "plan.json", gate=gate)
    tasks = [start(*scan, "--shard", f"{number}/2", env=env) for number in (1, 1, 2, 2)]
    wait_for(lambda: len(list(gate.iterdir())) == len(tasks))
    (gate / "open").touch()
    finish(*tasks)
    finish(start("finalize", out), start("finalize", out))
    assert_same(out, reference)


@pytest.mark.parametrize(
    ("event", "pattern"),
    [("os.link", "plan.json"), ("open", PART), ("os.rename", PART), ("os.rename", "manifest.json")],
)
def test_a_twin_that_is_overtaken(scan, out, reference, gate, event, pattern):
    slow = start(*scan, "--threads", 1, env=fault("hold", event, pattern, gate=gate))
    wait_for(lambda: any(gate.iterdir()))
    acmescan(*scan)
    (gate / "open").touch()
    finish(slow)
    assert_same(out, reference)


def test_of_two_different_scans_that_start_together_one_is_refused(scan, out, reference, gate):
    env = fault("hold", "os.link", "plan.json", gate=gate)
    other = start(*scan, "--maf", 0.2, "--shard", "1/2", env=env)
    wait_for(lambda: any(gate.iterdir()))
    acmescan(*scan, "--shard", "2/2")
    (gate / "open").touch()
    assert "--maf" in finish(other, status=2)
    acmescan(*scan)
    assert_same(out, reference)


@pytest.mark.parametrize("extra", [["0/3"], ["4/3"], ["1"], ["1/3", "--overwrite"]])
def test_a_bad_task_is_refused(scan, out, extra):
    acmescan(*scan, "--shard", *extra, status=2)
    assert not out.exists()


def test_analyses_run_as_arrays_and_do_not_wait_for_each_other(finished, reference, tmp_path):
    single = shutil.copytree(reference, tmp_path / "single")
    permute, multisnp = ["permute", "--permutations", 50], ["multisnp", "--max-variants", 2]
    finish(start(*permute, single), start(*multisnp, single))

    finish(*(start(*multisnp, finished, "--shard", f"{number}/2") for number in (1, 2)))
    acmescan(*permute, finished, "--shard", "2/3")
    assert "missing tasks of 3: 1,3" in acmescan("status", finished, "--step", "permute").stdout
    assert "the permute is not finished" in acmescan("finalize", finished, status=2).stderr
    assert (finished / "multisnp.parquet").exists() and not (finished / "egenes.parquet").exists()
    assert "--seed" in acmescan(*permute, finished, "--seed", 2, "--shard", "1/3", status=2).stderr

    Job.load(Permute, finished).part(0).write_bytes(b"damaged")
    finish(*(start(*permute, finished, "--shard", f"{number}/3") for number in (1, 2, 3)))
    acmescan("finalize", finished)
    assert acmescan("status", finished).stdout.count("complete") == 3
    for name in ("egenes.parquet", "significant_pairs.parquet", "multisnp.parquet"):
        assert pq.read_table(finished / name).equals(pq.read_table(single / name))
