import pytest

from acmescan import run_scan
from tests.study import make_study


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def results(study, tmp_path_factory):
    return run_scan(study.settings(), tmp_path_factory.mktemp("results"))
