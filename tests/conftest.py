import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent


def pytest_runtest_setup(item):
    """Keep `make test` short: the checks that are marked slow run only under .ci/run."""
    if item.get_closest_marker("slow") and not os.environ.get("ACMESCAN_TEST_EVERYTHING"):
        pytest.skip("slow: set ACMESCAN_TEST_EVERYTHING=1 to run it")


def need(present, what):
    """Skip a test that lacks `what`; under .ci/run, which provides everything, fail it."""
    if not present:
        stop = pytest.fail if os.environ.get("ACMESCAN_TEST_EVERYTHING") else pytest.skip
        stop(f"needs {what}")


def rscript_with(package):
    """The path of an Rscript that can load an R package which Debian does not have.

    .ci/run gives each such package a conda environment of its own, named after the package, in the
    folder ACMESCAN_TEST_TOOLS. Without that environment, the Rscript on the PATH is tried.
    """
    tools = Path(os.environ.get("ACMESCAN_TEST_TOOLS", "/opt/acmescan-ci"))
    rscript = shutil.which(tools / package / "bin" / "Rscript") or shutil.which("Rscript")
    check = [rscript, "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    need(rscript and not subprocess.run(check, capture_output=True).returncode, f"R with {package}")
    return str(rscript)


def acmescan(*arguments, status=0, **options):
    """Run the command line in a process of its own, and check its exit status."""
    command = [sys.executable, "-m", "acmescan", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@pytest.fixture(scope="session")
def geuvadis():
    folder = ROOT.parent / "shared" / "geuvadis"
    need(folder.is_dir(), "the GEUVADIS data in ../shared/geuvadis")
    return folder
