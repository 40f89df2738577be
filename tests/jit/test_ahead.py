"""Kernels are compiled ahead of their calls, from a catalogue that has them all."""

import ast
import os
import re
import subprocess
import sys

import pytest

from acmescan.jit import ahead, cache
from acmescan.settings import ScanSettings
from acmescan.study.compiling import expected_kernels
from tests.conftest import ROOT, acmescan, need
from tests.model.test_bounds import wrapped

RECORD = "Run `python -m tests.jit.record`."
# The catalogue is cut down to one quick kernel. Its number stays, as the compilers read the file.
PROGRAM = """
import sys, numpy
from acmescan.jit import ahead, loader
from acmescan.model.acme import rows
(entry,) = (each for each in ahead.catalogue() if each.kernel.endswith(".span"))
class Catalogue(list):
    index = ahead.catalogue().index
ahead.catalogue = lambda: Catalogue([entry])
compiled, compile_now = [], loader._compile
loader._compile = lambda *key: compiled.append(key) or compile_now(*key)
{}
assert rows.span(numpy.array([5]), numpy.array([7])).tolist() == [[0, 0], [5, 6]]
print("compiled on demand" if compiled else "ready")
"""
COMMAND = "from acmescan.cli import main; main({}, standalone_mode=False)"


def outcome(folder, before="", **variables):
    environment = os.environ | {"ACMESCAN_CACHE_DIR": str(folder)} | variables
    command = [sys.executable, "-c", PROGRAM.format(before)]
    return subprocess.check_output(command, env=environment, text=True).splitlines()[-1]


def test_the_catalogue_has_every_kernel():
    listed = {re.sub(r"_kernels\.", ".", entry.kernel) for entry in ahead.catalogue()}
    assert sorted(listed) == wrapped(), RECORD


def test_the_catalogue_has_the_kernels_present_arguments():
    for kernel, signature, _ in ahead.catalogue():
        module, name = kernel.rsplit(".", 1)
        tree = ast.parse(ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text())
        (function,) = (each for each in tree.body if getattr(each, "name", "") == name)
        kinds = {each.arg: ast.unparse(each.annotation) for each in function.args.args}
        # Any other parameter is a NamedTuple, which stands for several arguments.
        plain = {argument for argument, kind in kinds.items() if kind in ("NDArray", "int")}
        recorded = {argument for argument, _, _ in signature}
        assert plain == recorded if len(plain) == len(kinds) else plain < recorded, RECORD


@pytest.mark.slow
def test_the_catalogue_is_what_the_studies_call():
    command = [sys.executable, "-m", "tests.jit.record", "--check"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_study_expects_only_its_own_kernels():
    def expected(steps, has_dosages, **options):
        settings = ScanSettings(genotypes="g.pgen", expression="e.bed", **options)
        return " ".join(each.kernel for each in expected_kernels(settings, steps, has_dosages))

    calls, dosages, unknown = (expected(["scan"], kind) for kind in (False, True, None))
    assert "calls_kernels.fit" in calls and "series" not in calls and "series" in dosages
    assert "means_kernels.fit" in unknown and "series" not in unknown
    assert "susie" not in calls and "susie" in expected(["scan", "finemap"], False)
    assert "grams" not in calls and "grams" in expected(["scan"], False, kinship="k.tsv")
    assert "interaction" in expected(["scan"], False, interaction_covariate="age")


def test_a_call_waits_for_the_compilers(tmp_path):
    assert outcome(tmp_path, "ahead.start([entry], 2)") == "ready"


def test_a_call_outlives_compilers_that_bring_nothing(tmp_path):
    die = "real, sys.executable = sys.executable, 'false'; ahead.start([entry], 2); "
    assert outcome(tmp_path, die + "sys.executable = real") == "compiled on demand"


def test_portable_kernels_serve_any_processor_that_can_run_them(tmp_path):
    need(cache.portable_processor()[0] == "x86-64-v3" and len(cache._runnable()) == 2, "AVX2")
    llvm = "import llvmlite.binding as llvm; "
    assert outcome(tmp_path, COMMAND.format(["compile", "--portable"])) == "ready"
    assert outcome(tmp_path, llvm + "llvm.get_host_cpu_name = lambda: 'haswell'") == "ready"
    without_avx2 = llvm + "llvm.get_host_cpu_features = llvm.targets.FeatureMap"
    assert outcome(tmp_path, without_avx2) == "compiled on demand"


@pytest.mark.slow
def test_a_read_only_cache_is_read_and_new_kernels_go_elsewhere(tmp_path):
    image, home = tmp_path / "image", tmp_path / "home"
    assert outcome(image, COMMAND.format(["compile"])) == "ready"
    # Root could write whatever the folder's mode.
    read_only = f"import os; os.access = lambda path, _: str(path) != {str(image)!r}; "
    other = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'generic'"
    assert outcome(image, read_only, XDG_CACHE_HOME=str(home)) == "ready"
    for expected in ("compiled on demand", "ready"):
        assert outcome(image, read_only + other, XDG_CACHE_HOME=str(home)) == expected
    assert len(list(image.iterdir())) == len(list(home.glob("acmescan/*"))) == 1


def test_compile_refuses_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"ACMESCAN_CACHE_DIR": str(tmp_path / "file/cache")}
    assert "cannot be stored" in acmescan("compile", status=2, env=environment).stderr
