"""Declared options: one check of every value, whether it comes from Python, a flag or a file."""

import inspect
import re
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import acmescan
from acmescan import InputError, ScanSettings
from acmescan.analyses.settings import ANALYSES
from acmescan.cli import main
from acmescan.cli.steps import make_step
from acmescan.settings import plain_values

FILES = {"genotypes": "g.vcf", "expression": "e.bed"}
# A scan of the release ran with None for each of these, though None is not their default.
NONE_WORKED = {"pseudocount", "tmm", "dosages", "maf", "mac", "failed_filter", "min_detected"}
NEVER_VALID = [object(), b"x", 1j, float("nan"), [[1]], np.arange(3), -(10**400)]


@pytest.mark.parametrize("field", fields(ScanSettings), ids=lambda field: field.name)
def test_a_scan_setting_of_the_wrong_type_is_refused_by_name(field):
    none_is_valid = field.default is None or field.name in NONE_WORKED
    for value in NEVER_VALID + [None] * (not none_is_valid):
        with pytest.raises(InputError, match=f"cannot be(.|\n)*Set {field.name} to"):
            ScanSettings(**FILES | {field.name: value})
    if none_is_valid:
        assert ScanSettings(**FILES, **{field.name: None}) == ScanSettings(**FILES)


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_takes_its_declared_settings_and_refuses_wrong_types(name, tmp_path):
    run = getattr(acmescan, f"run_{name}")
    keywords = {key: each.default for key, each in inspect.signature(run).parameters.items()}
    declared = {field.name: field.default for field in fields(ANALYSES[name])}
    assert {
        k: v for k, v in keywords.items() if k not in ("folder", "threads", "overwrite")
    } == declared
    for key, default in declared.items():
        for value in NEVER_VALID + [None] * (default is not None):
            with pytest.raises(InputError, match=f"Set {key} to"):
                run(tmp_path, **{key: value})
    with pytest.raises(InputError, match="Set folder to a path"):
        run(None)


@pytest.mark.parametrize(
    "bad", [{"settings": FILES}, {"out": None}, {"threads": "2"}, {"threads": -1}]
)
def test_the_other_arguments_of_a_scan_are_checked(bad, tmp_path):
    with pytest.raises(InputError, match=f"{next(iter(bad))} cannot be"):
        acmescan.run_scan(**{"settings": ScanSettings(**FILES), "out": tmp_path} | bad)


def test_values_are_stored_in_one_type_however_they_are_given():
    given = ScanSettings(
        genotypes=(Path(name) for name in "ab"),
        expression="e.bed",
        window=1e5,
        maf=Decimal("0.25"),
        mac=np.int64(3),
        library_sizes="TMM",
        interaction="sex",
        compare=["raw, ancova", "raw"],
    )
    assert given.genotypes == (Path("a"), Path("b")) and given.library_sizes is None
    wanted = {"window": 100_000, "maf": 0.25, "mac": 3.0, "tmm": True}
    wanted |= {"interaction_covariate": "sex", "compare": ["ancova", "raw"]}
    assert repr({name: plain_values(given)[name] for name in wanted}) == repr(wanted)
    assert replace(given) == given and replace(given).stated_pseudocount is None


def test_the_help_describes_every_command_in_full_under_a_heading():
    text = CliRunner().invoke(main, ["--help"]).output
    assert "Commands:" not in text and "Scanning:" in text
    listed = re.findall(r"(?m)^  ([a-z]+)  +(.*(?:\n {6,}.*)*)", text[text.index("Scanning:") :])
    assert {name: words.split() for name, words in listed} == {
        name: command.help.split("\n\n")[0].split()
        for name, command in main.commands.items()
        if not command.hidden
    }


@pytest.mark.parametrize(("words", "stated"), [([], None), (["--pseudocount", "1"], 1.0)])
def test_the_command_line_tells_a_stated_pseudocount_from_the_default(words, stated):
    words = [*words, "--genotypes", "g.vcf", "--expression", "e.bed", "--out", "results"]
    values = main.commands["scan"].make_context("scan", words).params
    assert make_step("scan", values).options.stated_pseudocount == stated
