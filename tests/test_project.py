"""The project's own promises: the public API, the direction of imports, and true documents."""

import ast
import re
import shlex
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import click
import pytest

import acmescan as package
from acmescan.cli import main
from acmescan.jobs.registry import all_products
from acmescan.options import Heading
from acmescan.steps import OTHER_PRODUCTS, STEPS
from tests.conftest import ROOT, acmescan

LAYERS = [
    "jit",
    "model",
    "pairstats",
    "inputs",
    "results",
    "jobs",
    "cells",
    "study",
    "scan",
    "analyses",
    "export",
    "report",
    "combining",
    "pipeline",
    "contexts",
    "api",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "acmescan").rglob("*.py")
}
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_names():
    names = (
        "Combined Fit InputError Refit Results ScanSettings combine fit_pair fit_pairs open_results"
    )
    names += " pseudobulk refit_pair run_coloc run_contexts"
    names += " run_finemap run_multisnp run_permute run_scan"
    assert [getattr(package, name).__name__ for name in package.__all__] == names.split()


def imports(module):
    """The modules of the package that one imports, wherever and however it does so."""
    found = set()
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


def layer(module):
    return module.split(".")[1]


def test_imports_flow_one_way():
    def rank(module):
        return LAYERS.index(layer(module)) if layer(module) in LAYERS else -1

    for module in MODULES.keys() - {"acmescan", "acmescan.__main__"}:
        for other in imports(module):
            assert other != "acmescan", f"{module} imports the top-level package"
            assert rank(other) <= rank(module), f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_jobs_know_no_genetics_and_no_step():
    own = {module for module in MODULES if module.startswith("acmescan.jobs")}
    reached = set(own)
    while more := set().union(*map(imports, reached)) - reached:
        reached |= more
    general = {"jobs", "results", "steps", "arrow", "errors", "remarks", "version"}
    assert set(map(layer, reached)) <= general
    for module in own:
        constants = [n.value for n in ast.walk(MODULES[module]) if isinstance(n, ast.Constant)]
        assert not {*STEPS, *OTHER_PRODUCTS, "trans"} & set(constants), module


def test_no_two_public_classes_share_a_name():
    classes = (n for tree in MODULES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(each.name for each in classes if not each.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_each_registered_name_is_its_class_and_follows_what_it_rests_on():
    names = [*STEPS, *OTHER_PRODUCTS]
    for place, kind in enumerate(all_products()):
        assert kind.name == names[place] and kind.rests_on in [None, *names[:place]]
        assert place == 0 or kind.receipt_path(ROOT).name == f"{kind.name}.json"


def test_the_command_line_starts_without_numpy():
    program = "import sys, acmescan.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_python_examples_print_what_they_say(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    acmescan("simulate", "--out", "demo")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    assert len(examples) == 3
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


@pytest.mark.parametrize(
    "command", ["scan", "trans", "run", "submit scan", "submit trans", "submit run"]
)
def test_every_option_of_a_scan_is_under_a_heading(command):
    *group, name = command.split()
    parent = main.commands[group[0]] if group else main
    text = acmescan(*command.split(), "--help").stdout
    assert set(re.findall(r"(?m)^(\w.*):$", text)) <= {each.value for each in Heading}
    shown = re.findall(r"(?m)^  (?:-h, )?(--[\w-]+)", text[text.index("Main files:") :])
    assert sorted(shown) == sorted(["--help", *(p.opts[0] for p in parent.commands[name].params)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "report"),
    [("tutorial.md", "results/report.html"), ("single-cells.md", "results/combined/report.html")],
)
def test_the_tutorial_prints_what_it_says(tmp_path, page, report):
    blocks = re.findall(r"```(sh|python|text)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    python = shlex.quote(sys.executable)
    commands = {"sh": ["bash", "-eo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
    printed = ""
    for kind, text in blocks:
        if kind == "text":
            shown = [line.split() for line in text.splitlines() if line != "..."]
            lines = [line.split() for line in printed.splitlines()]
            assert [line for line in shown if line not in lines] == [], printed
            continue
        if kind == "sh":
            text = f'acmescan() {{ {python} -m acmescan "$@"; }}\n{text}'
        done = subprocess.run([*commands[kind], text], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        printed = done.stdout
    assert (tmp_path / report).is_file()
