import shutil

import pytest

from tests.cluster.tools import inputs
from tests.conftest import acmescan


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    acmescan("simulate", "--out", folder, "--samples", 60, "--genes", 30, "--variants", 6000)
    return folder


@pytest.fixture(scope="session")
def reference(study, tmp_path_factory):
    """One uninterrupted scan."""
    folder = tmp_path_factory.mktemp("reference")
    acmescan("scan", *inputs(study), "--out", folder)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def finished(reference, out):
    """`out`, holding a copy of the reference."""
    return shutil.copytree(reference, out)


@pytest.fixture
def scan(study, out):
    """The arguments of the reference's scan, into `out`."""
    return ["scan", *inputs(study), "--out", out]


@pytest.fixture
def gate(tmp_path):
    """Where held processes report and wait. None outlives the test."""
    (folder := tmp_path / "gate").mkdir()
    yield folder
    (folder / "open").touch()
