"""The project's own promises: the public API, the direction of imports, and true documents."""

import ast
import re
import shlex

import click
import pytest

import acmescan as package
from acmescan.cli import main
from tests.conftest import ROOT, acmescan

LAYERS = [
    "model",
    "inputs",
    "results",
    "jobs",
    "study",
    "scan",
    "analyses",
    "export",
    "report",
    "api",
    "cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_names():
    names = "Fit InputError Results ScanSettings fit_pair fit_pairs open_results run_scan"
    assert [getattr(package, name).__name__ for name in package.__all__] == names.split()


def test_imports_flow_one_way():
    def rank(name):
        return LAYERS.index(name) if name in LAYERS else -1

    for path in (ROOT / "acmescan").rglob("*.py"):
        own = path.relative_to(ROOT / "acmescan").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not own.startswith("__"):
                for parts in (f"{node.module}.{alias.name}".split(".") for alias in node.names):
                    if parts[0] == "acmescan":
                        assert rank(parts[1]) <= rank(own), f"{path} imports {node.module}"


def test_the_python_examples_print_what_they_say(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    acmescan("simulate", "--out", "demo")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    assert len(examples) == 2
    for example in examples:
        exec(example, {})
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_documented_commands_use_real_options():
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    lines = re.findall(r"(?m)^ *(?:\.venv/bin/)?acmescan ([a-z]+ .*--.*)", text)
    assert len(lines) > 20
    for line in lines:
        words = shlex.split(line.split("|")[0], comments=True)
        command = main.commands[words[0]]
        if isinstance(command, click.Group):
            command = command.commands.get(words[1], command.commands["scan"])
        known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known, line
