"""The architecture page names only code that exists."""

import pkgutil
import re

from tests.conftest import ROOT

PACKAGE = ROOT / "acmescan"
PAGE = (ROOT / "docs/architecture.md").read_text()


def test_the_walk_of_one_pair_names_real_functions():
    walk = PAGE.split("## One pair")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", walk)
    assert len(names) > 15
    for name in names:
        assert callable(pkgutil.resolve_name(f"acmescan.{name}")), name


def test_source_files_and_folders_exist():
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", PAGE)
    assert len(paths) > 10
    assert [path for path in paths if not (PACKAGE / path).exists()] == []
