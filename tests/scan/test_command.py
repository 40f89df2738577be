import os
import pty
import re
import subprocess
import sys

import pytest
from scipy import stats

from tests.conftest import acmescan


def imported(*arguments):
    done = acmescan(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    return set(re.findall(r"\| +(\w+)", done.stderr))


@pytest.mark.parametrize("arguments", [["--help"], ["scan", "--help"]])
def test_help_loads_no_heavy_library(arguments):
    modules = imported(*arguments)
    assert "click" in modules
    assert not modules & {"numba", "pyarrow", "numpy", "llvmlite"}


def test_a_warm_scan_loads_only_what_it_needs(study, tmp_path):
    acmescan("scan", *study.flags(), "--out", tmp_path / "first")
    modules = imported("scan", *study.flags(), "--out", tmp_path / "second")
    assert "pyarrow" in modules
    assert not modules & {"numba", "scipy", "pandas", "matplotlib"}


def test_the_summary_goes_to_stdout_and_a_timestamped_log_to_stderr(study, results, tmp_path):
    done = acmescan("scan", *study.flags(), "--out", tmp_path)
    top = results.genes.sort_by([("pvalue_robust", "ascending")]).to_pylist()[0]
    assert f"{results.manifest['counts']['pairs']:,} (" in done.stdout
    assert re.search(
        rf"{top['gene_id']} +{top['variant_id']} .* {2 ** top['log2_afc']:.3g} ", done.stdout
    )
    assert "monomorphic" in done.stdout and str(tmp_path) in done.stdout
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", x) for x in done.stderr.splitlines())
    assert "scan: 100%" in done.stderr
    newest = max(tmp_path.rglob("*"), key=lambda path: (path.is_file(), path.stat().st_mtime_ns))
    assert newest.stat().st_mtime_ns == (tmp_path / "manifest.json").stat().st_mtime_ns


def test_a_terminal_gets_a_progress_bar(study, tmp_path):
    import termios

    reader, writer = pty.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    command = [
        sys.executable,
        "-m",
        "acmescan",
        "scan",
        *map(str, study.flags()),
        "--out",
        tmp_path,
    ]
    subprocess.run(command, stderr=writer, stdout=subprocess.DEVNULL, check=True)
    assert re.search(r"scan +\d+%\|", os.read(reader, 65536).decode(errors="replace"))


def test_a_dry_run_tells_the_plan_and_writes_nothing(study, tmp_path):
    done = acmescan("scan", *study.flags(), "--out", tmp_path / "out", "--dry-run")
    assert f"roughly {float(f'{study.near().sum():.2g}'):,.0f} " in done.stdout
    assert "70, with 3 covariates" in done.stdout
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--covariates", "absent.txt"], "absent.txt"),
        (["--maf", "5"], "from 0 to 0.5"),
        (["--compare", "loglinear,anova"], "'anova'"),
        (["--region", "chr2:9-1"], "not a region"),
        (["--shard", "0/4"], "from 1 to N"),
    ],
)
def test_bad_usage_exits_with_2_and_writes_nothing(study, tmp_path, flags, message):
    done = acmescan("scan", *study.flags(), *flags, "--out", tmp_path / "out", status=2)
    assert message in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_fault_late_in_the_genotypes_leaves_no_manifest(study, tmp_path):
    lines = (study.folder / "genotypes.vcf").read_text().splitlines()
    name = study.named(study.near())[-1][1]
    broken = [x.rsplit("\t", 1)[0] + "\t2.7" if f"\t{name}\t" in x else x for x in lines]
    (tmp_path / "bad.vcf").write_text("\n".join(broken) + "\n")
    flags = ["--genotypes", tmp_path / "bad.vcf", *study.flags()[2:]]
    done = acmescan("scan", *flags, "--out", tmp_path / "out", status=2)
    assert "bad.vcf" in done.stderr and "2.7" in done.stderr
    assert not (tmp_path / "out/manifest.json").exists()
    assert not (tmp_path / "out/genes.parquet").exists()


def test_numba_switches_meant_for_other_code_do_not_stop_compiling(tmp_path):
    switches = {"NUMBA_DISABLE_JIT": "1", "NUMBA_OPT": "0", "ACMESCAN_CACHE_DIR": str(tmp_path)}
    program = "from acmescan.model.significance.pvalues import f_tail; print(f_tail([4.0], 20)[0])"
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | switches)
    assert float(printed) == pytest.approx(stats.f.sf(4, 1, 20))
