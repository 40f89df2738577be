import shutil
import signal

import pytest
from click.testing import CliRunner

from acmescan import run_scan
from acmescan.cli import main
from acmescan.remarks import log
from tests.findings.study import make_study
from tests.study import scaffold_studies


@pytest.fixture
def run(monkeypatch):
    """The command line in this process, which spares each call the imports."""
    monkeypatch.setattr("acmescan.cli.process.start_no_library_pools", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def invoke(*arguments, status=0):
        handlers, level = log.handlers, log.level
        done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        log.handlers = handlers
        log.setLevel(level)
        assert done.exit_code == status, done.stderr
        return done

    return invoke


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("awkward"))


@pytest.fixture(scope="session")
def scans(awkward, tmp_path_factory):
    """Result folders of each kind, by name. Tests that change one take a copy."""
    root, files = tmp_path_factory.mktemp("scans"), awkward.folder
    kinds = {
        "cis": {"compare": "loglinear"},
        "f": {"test": "f"},
        "strong": {"p_threshold": 1e-3},
        "empty": {"p_threshold": 1e-200},
        "untested": {"mac": 1000},
        "trans": {"trans": True, "p_threshold": 1e-3},
        "matrix": {
            "genotypes": files / "dosages.tsv",
            "variant_locations": files / "locations.tsv",
        },
    }
    folders = {name: awkward.scan(root / name, **changes) for name, changes in kinds.items()}
    gone = make_study(root / "gone")
    folders["orphan"] = gone.scan(root / "orphan")
    shutil.rmtree(gone.folder)
    return folders


@pytest.fixture(scope="session")
def scaffolds(tmp_path_factory):
    """A study on many scaffolds, and its scans, whose parts hold several each."""
    root = tmp_path_factory.mktemp("scaffolds")
    study, _ = scaffold_studies(root)
    kinds = {"cis": {}, "trans": {"trans": True, "p_threshold": 0.01}}
    scans = {k: run_scan(study.settings(**v), root / k, threads=1) for k, v in kinds.items()}
    assert all(len(results.parts[0].regions) > 1 for results in scans.values())
    return study, {kind: results.folder for kind, results in scans.items()}


@pytest.fixture
def cis_copy(scans, tmp_path):
    return shutil.copytree(scans["cis"], tmp_path / "copy")
