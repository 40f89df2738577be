import gzip
import os
import shlex
import shutil
import signal
import subprocess

import pytest

from acmescan import InputError, open_results
from acmescan.cli import main
from acmescan.cli.config import read_config
from benchmarks.truth import effects, read_truth
from tests.cluster.tools import COMMAND, PART, assert_same, fault, manifest, part_files, snapshot
from tests.conftest import ROOT, acmescan, need

pytestmark = pytest.mark.slow

SCAN = """
genotypes = "genotypes.pgen"
expression = "expression.bed.gz"
covariates = "covariates.txt"
expression-scale = "linear"
"""


@pytest.fixture
def project(study, tmp_path):
    """A copy of the study, in a folder whose name the shell and make must leave alone."""
    return shutil.copytree(study, tmp_path / "my study")


def test_flags_win_and_paths_are_relative_to_the_file(project, reference, tmp_path):
    (project / "a.toml").write_text(SCAN + 'out = "results"\nmaf = 0.3\nwindow = 1e6\n')
    acmescan("scan", "--maf", 0, "--config", "my study/a.toml", cwd=tmp_path)
    assert_same(project / "results", reference)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("windwo = 5", "key windwo: there is no such option.\nDid you mean window?"),
        ("tasks = 5", r"belongs under the line \[slurm\]"),
        ("partiton = 'a'", r"Did you mean partition, under the line \[slurm\]"),
        ("[slurm]\nmaf = 0.1", r"key slurm.maf(.|\n)*belongs above"),
        ("[slurm]\nacount = 'a'", "Did you mean account"),
        ("[slurm]\ntasks = 0", "key slurm.tasks"),
        ("slurm = 3", "not a table"),
        ("window = 'wide'", "not a whole number"),
        ("window = 1.5", "not a whole number"),
        ("maf = true", "not a number"),
        ("expression = ['a', 'b']", "not text"),
        ("out = ''", "not a path"),
        ("dosages = 'roughly'", "'exact', 'round'"),
        ("max-missing = 0.1\nmax_missing = 0.2", "set twice"),
        ("maf = 0.1\nout = results", "not valid TOML.*line 2"),
    ],
)
def test_a_bad_config_is_explained(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_config(path, main)
    assert str(caught.value).startswith(str(path))


def test_dots_in_a_path_respect_a_linked_folder(tmp_path):
    (real := tmp_path / "far" / "configs").mkdir(parents=True)
    (real / "a.toml").write_text("out = '../results'")
    (tmp_path / "link").symlink_to(real)
    assert read_config(real / "a.toml", main)["out"] == tmp_path / "far" / "results"
    linked = read_config(tmp_path / "link" / "a.toml", main)["out"]
    assert linked.resolve() == tmp_path / "far" / "results"


def test_a_missing_config_is_bad_usage(tmp_path):
    assert "no.toml" in acmescan("scan", "--config", tmp_path / "no.toml", status=2).stderr


@pytest.fixture
def examples(tmp_path):
    return shutil.copytree(ROOT / "configs", tmp_path / "configs")


def test_the_demo_example_scans_and_recovers_the_truth(examples, study, reference, tmp_path):
    demo = shutil.copytree(study, tmp_path / "demo")
    acmescan("scan", "--config", examples / "demo.toml")
    assert_same(demo / "results", reference)

    found = effects(read_truth(demo / "truth.tsv"), open_results(demo / "results"))
    assert len(found) == (demo / "truth.tsv").read_text().count("\tchr")
    assert sum(each.low <= each.truth <= each.high for each in found) > 0.8 * len(found)


def test_the_tissue_example_scans(examples, study, tmp_path):
    (data := tmp_path / "data").mkdir()
    shutil.copy(study / "genotypes.vcf.gz", data)
    shutil.copy(study / "covariates.txt", data / "Liver.covariates.txt")
    with gzip.open(study / "expression.bed.gz", "rt") as file:
        header, *genes = (line.split() for line in file)
    donors = header[-60:]
    with gzip.open(data / "Liver.gene_reads.gct.gz", "wt") as file:
        print(f"#1.2\n{len(genes)}\t{len(donors)}", file=file)
        print("Name", "Description", *(f"{donor}-liver" for donor in donors), sep="\t", file=file)
        for gene in genes:
            print(gene[3], "-", *(round(float(x)) for x in gene[-60:]), sep="\t", file=file)
    with gzip.open(data / "genes.gtf.gz", "wt") as file:
        for chrom, start, end, name, *_ in genes:
            fields = [chrom, ".", "gene", int(start) + 1, end, ".", "+", ".", f'gene_id "{name}";']
            print(*fields, sep="\t", file=file)
    (data / "Liver.samples.tsv").write_text("".join(f"{d}-liver\t{d}\n" for d in donors))
    acmescan("scan", "--config", examples / "tissue.toml")
    counts = manifest(tmp_path / "results" / "Liver")["counts"]
    assert counts["samples"] == 60 and counts["pairs"] > 0

    # GTEx's own names have the tissue in lower case for the counts, but not for the covariates.
    (data / "Liver.gene_reads.gct.gz").rename(data / "gene_reads_2017-06-05_v8_liver.gct.gz")
    (data / "Liver.covariates.txt").rename(data / "Liver.v8.covariates.txt")
    (data / "Liver.samples.tsv").rename(data / "samples.tsv")
    shutil.rmtree(tmp_path / "results")
    plan = acmescan("run", "--config", examples / "tissues.toml", "--dry-run").stdout
    assert plan.startswith("Context: liver\n") and "60, with 5 covariates" in plan


def test_the_slurm_example_becomes_a_script(examples, study, tmp_path):
    data = shutil.copytree(study, tmp_path / "data")
    for kind in ("pgen", "pvar", "psam"):
        (data / f"genotypes.{kind}").rename(data / f"chrAll.{kind}")
    done = acmescan("submit", "--config", examples / "slurm.toml", "--tasks", 3, "--dry-run")
    wanted = "array=1-3%10 cpus-per-task=4 partition=short account=my-lab time=1:00:00 mem=4G"
    for option in [*wanted.split(), "qos=normal"]:
        assert f"#SBATCH --{option}\n" in done.stdout


def make(configs, *options, status=0, env=os.environ):
    need(shutil.which("make"), "make")
    command = ["make", "scan", f"CONFIG={shlex.join(map(str, configs))}", *options]
    env = {name: value for name, value in env.items() if not name.startswith(("MAKE", "MFLAGS"))}
    env["ACMESCAN"] = shlex.join(COMMAND)
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def test_make_does_what_is_out_of_date_and_no_more(project, reference):
    configs = [project / "a.toml", project / "b.toml"]
    a, b = project / "a", project / "100% b$x;"
    configs[0].write_text(f"{SCAN}out = '{a.name}'\nthreads = 1\n")
    configs[1].write_text(f"{SCAN}out = '{b.name}'\nregion = 'chr1'\n")

    killed = make(configs, env=fault("SIGKILL", "os.rename", PART, 4), status=2)
    assert "a/manifest.json] " in killed.stderr and signal.strsignal(9) in killed.stderr
    assert len(part_files(a)) == 3
    assert "Resuming: 3 of" in make(configs, "-j2").stderr
    assert_same(a, reference)

    before = snapshot(a), snapshot(b)
    for path in (*configs, project / "covariates.txt"):
        os.utime(path, (2**32, 2**32))
    assert "Nothing to be done" in make(configs).stdout
    assert (snapshot(a), snapshot(b)) == before

    configs[1].write_text(f"{SCAN}out = '{b.name}'\nregion = 'chr2'\n")
    make(configs)
    assert manifest(b)["settings"]["region"] == ["chr2"] and snapshot(a) == before[0]

    covariates = project / "covariates.txt"
    covariates.write_text("".join(covariates.read_text().splitlines(keepends=True)[:-1]))
    os.utime(covariates, (1, 1))
    make(configs[:1])
    assert len(manifest(a)["covariates"]) == len(manifest(reference)["covariates"]) - 1


def test_any_name_of_a_config_reaches_the_scan(project):
    names = ["two\nlines", "back\\\nslash", "$(HOME) `x` it's #1; 100%", "\x1b[1m\r\udce9", "-dash"]
    for number, name in enumerate(names):
        settings = f"{SCAN}out = 'out{number}'\nthreads = 1\nregion = 'chr1'\n"
        (project / f"{name}.toml").write_text(settings)
    env = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MF"))}
    env |= {"ACMESCAN": shlex.join(COMMAND), "PYTHONIOENCODING": "utf-8"}
    need(shutil.which("make"), "make")
    command = ["make", "-f", ROOT / "Makefile", "scan", "CONFIG=*.toml"]
    done = subprocess.run(command, cwd=project, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert all(manifest(project / f"out{number}")["counts"]["pairs"] for number in range(5))


def test_make_explains_bad_configs(project):
    configs = [project / f"{name}.toml" for name in "abc"]
    for config in configs[:2]:
        config.write_text(SCAN + "out = 'same'")
    configs[2].write_text(SCAN)
    assert "has the same out" in make(configs[:2], status=2).stderr
    assert "c.toml: Missing option '--out'" in make(configs[2:], status=2).stderr
    assert "Name one config" in make([], status=2).stderr
