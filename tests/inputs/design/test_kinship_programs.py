"""What the real programs write gives the kinship that their formulas define."""

import shutil
import subprocess

import numpy as np
import pytest

from acmescan.errors import InputError
from tests.conftest import need
from tests.inputs.design.test_kinship import read, text

IDS = [f"p{at}" for at in range(60)]
SHAPES = [f"{a} {b}" for a in ("square", "square0", "triangle") for b in ("", "zs", "bin", "bin4")]
ID_OPTIONS = ["--no-id-header", "--no-id-header iid-only"]


def run(program, folder, flags):
    need(shutil.which(program), program)
    limits = [] if program == "gemma" else ["--threads", "1", "--memory", "1000"]
    subprocess.run([program, *limits, *flags.split()], cwd=folder, check=True, capture_output=True)


def king_estimates(calls):
    """KING's estimator across families, from (variants, samples) allele counts."""
    squares, hets = (calls**2).sum(axis=0), (calls == 1).sum(axis=0)
    distances = squares[:, None] + squares - 2 * calls.T @ calls
    return 0.5 - distances / (4 * np.minimum(hets[:, None], hets))


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """The prefix of a PLINK fileset with a parent and a child, and the matrices to expect of it."""
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (4000, 60))
    calls[:, 1] = rng.binomial(1, calls[:, 0] / 2) + rng.binomial(1, 0.4, 4000)
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]
    spelled = np.array(["0/0", "0/1", "1/1"])[calls].tolist()
    rows = ([1, at + 1, at, *"AC...", "GT", *row] for at, row in enumerate(spelled))
    (folder / "in.vcf").write_text(text([["##fileformat=VCFv4.2"], header, *rows]))
    run("plink2", folder, "--vcf in.vcf --make-bed --out in")
    # GEMMA wants a phenotype. It keeps the rows of those who have none, as the last sample here.
    fam = ([f"f{at // 2}", x, 0, 0, 0, at if at < 59 else -9] for at, x in enumerate(IDS))
    (folder / "in.fam").write_text(text(fam))
    af = calls.mean(axis=1, keepdims=True) / 2
    centred = calls - 2 * af
    standard, scaled = centred / np.sqrt(2 * af * (1 - af)), centred / calls.std(axis=1)[:, None]
    matrices = {"cov": centred.T @ centred, "grm": standard.T @ standard, "sXX": scaled.T @ scaled}
    matrices["king"] = np.maximum(king_estimates(calls), 0)
    return folder / "in", {name: k / k.diagonal().mean() for name, k in matrices.items()}


def check(path, expected, **options):
    whole, _, _, remarks = read(path, IDS[::-1], **options)
    np.testing.assert_allclose(whole, expected[::-1, ::-1], atol=1e-5)
    assert not remarks.warnings and not remarks.dropped


@pytest.mark.parametrize(
    "flags",
    [
        *(f"--make-{x} {y}" for x in ("king", "rel") for y in ("", *SHAPES, *ID_OPTIONS)),
        *(f"--make-grm-{x} {y}" for x in ("bin", "list") for y in ("", "id-header", "iid-only")),
        *(f"--make-king-table {y}" for y in ("", "zs", "counts", "cols=+sid", "cols=id,kinship")),
        *("--make-king-table cols=kinship", "--make-king-table zs cols=nsnp,kinship"),
        *("--make-king --make-king-table", "--make-rel cov", "--make-grm-list zs"),
    ],
)
def test_plink2(cohort, tmp_path, flags):
    prefix, matrices = cohort
    # plink2 leaves the family IDs out only if there are none.
    source = f"--vcf {prefix}.vcf --const-fid" if "iid-only" in flags else f"--bfile {prefix}"
    run("plink2", tmp_path, f"{source} {flags} --out k")
    check(tmp_path / "k", matrices[next((x for x in ("king", "cov") if x in flags), "grm")])


def test_plink2_with_only_relatives(cohort, tmp_path):
    prefix, matrices = cohort
    flags = "--make-king-table --king-table-filter 0.0884"
    run("plink2", tmp_path, f"--bfile {prefix} {flags} --out study.king")
    check(tmp_path / "study.king", matrices["king"] * (matrices["king"] > 0.177))


@pytest.mark.parametrize("flags", ["rel square gz", "rel triangle bin", "grm-gz", "grm-bin"])
def test_plink1(cohort, tmp_path, flags):
    prefix, matrices = cohort
    run("plink1.9", tmp_path, f"--bfile {prefix} --allow-no-sex --make-{flags} --out k")
    check(tmp_path / "k", matrices["grm"])


@pytest.mark.parametrize(("kind", "name", "expected"), [(1, "cXX", "cov"), (2, "sXX", "sXX")])
def test_gemma(cohort, tmp_path, kind, name, expected):
    prefix, matrices = cohort
    run("gemma", tmp_path, f"-bfile {prefix} -gk {kind} -o k")
    path = tmp_path / "output" / f"k.{name}.txt"
    check(path, matrices[expected], id_path=prefix.with_suffix(".fam"))
    with pytest.raises(InputError, match=r"(?s)no sample IDs.*--kinship-ids.*\.fam"):
        read(path, IDS)
