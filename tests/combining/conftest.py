import pytest

from acmescan import combine
from tests.combining.tissues import tissue
from tests.findings.conftest import run as run


@pytest.fixture(scope="session")
def cohorts(tmp_path_factory):
    """The scans of two contexts without shared donors. The second is a hundred times lower."""
    root = tmp_path_factory.mktemp("cohorts")
    liver, lung = tissue(0, slice(120)), tissue(1, slice(120, None), level=0.3)
    return [liver.scan(root / "liver"), lung.scan(root / "lung")]


@pytest.fixture(scope="session")
def combined(cohorts):
    return combine(cohorts, cohorts[0].parent / "combined", threads=1)
