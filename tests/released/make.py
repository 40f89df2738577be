"""Records what a release wrote and offered. Run it with the Python of an install of that release:

    RELEASE/.venv/bin/python -P tests/released/make.py

Commit 567d922 (format 1) made folders.tar.xz and interface.json. Commit 5ebf378 (format 2) made
folders-2.tar.xz and interface-2.json. No later version may remake those files.

The studies are simulated. Paths in the records lead to a temporary folder that no longer exists, so
the inputs are found where they lie relative to each result folder.
"""

import dataclasses
import gzip
import inspect
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import acmescan
from acmescan.cli import main
from acmescan.results import records

HERE = Path(__file__).parent
SIMULATE = "simulate --out study --samples 40 --genes 12 --variants 300 --covariates 2 --no-vcf"
INPUTS = (
    "--genotypes study/genotypes.pgen --expression study/expression.bed.gz "
    "--covariates study/covariates.txt --expression-scale linear"
)
SCAN = f"scan {INPUTS} --out"
TRANS = f"trans {INPUTS} --p-threshold 0.01 --out"
PERMUTE = "permute --permutations 100"

# The scans of format 2, by the name of their folder.
_STUDY = "--genotypes study/genotypes.pgen --covariates study/covariates.txt"
_LINEAR = "--expression study/expression.bed.gz --expression-scale linear"
SCANS_2 = {
    "counts": f"scan {_STUDY} --expression counts.bed --expression-scale counts",
    "weights": f"scan {_STUDY} {_LINEAR} --sample-weights weights.tsv",
    "donors": f"scan {_STUDY} {_LINEAR} --sample-map study/sample_map.tsv --expression-pcs 2 "
    "--interaction study/context.tsv".replace("study/", "repeated/"),
    "f-test": f"scan {_STUDY} {_LINEAR} --test f",
}
ANALYSES_2 = (PERMUTE, "multisnp", "finemap")


def _run_in(root, line):
    subprocess.run([sys.executable, "-m", "acmescan", *line.split()], cwd=root, check=True)


def make_folders_2(root):
    """Each of SCANS_2 has every analysis. counts has a report without plots, weights with two."""
    run = partial(_run_in, root)
    simulate = "simulate --genes 8 --variants 160 --covariates 2 --no-vcf"
    run(f"{simulate} --out study --samples 150 --seed 6")
    run(f"{simulate} --out repeated --samples 100 --repeats 2 --interaction --seed 4")
    _write_counts_and_weights(root)
    for name, scan in SCANS_2.items():
        run(f"{scan} --out {name}")
        for line in ANALYSES_2:
            run(f"{line} {name}")
    run("diagnose counts --seed 5")
    run("report counts --plots 0")
    run("report weights --plots 2")
    run(f"{SCANS_2['counts']} --out interrupted-scan --shard 1/2")


def _write_counts_and_weights(root):
    """Reads drawn around the simulated expression, at uneven depths that serve as weights too."""
    with gzip.open(root / "study/expression.bed.gz", "rt") as file:
        head, *rows = [line.split() for line in file]
    random = np.random.default_rng(0)
    depths = random.uniform(1, 4, len(head[6:]))
    lines = [head]
    for row in rows:
        lines.append([*row[:6], *map(str, random.poisson(depths * np.array(row[6:], float)))])
    # A gene far from every variant has most of the reads, as the rest of a genome would.
    lines.append(["chrX", "1", "2", "REST", "REST", "+", *map(str, random.poisson(1e6 * depths))])
    (root / "counts.bed").write_text("".join("\t".join(line) + "\n" for line in lines))
    weights = (f"{name}\t{depth:.3f}\n" for name, depth in zip(head[6:], depths, strict=True))
    (root / "weights.tsv").write_text("sample\tweight\n" + "".join(weights))


def make_folders_1(root):
    """cis has every analysis. Each interrupted folder has had only the first of two tasks."""
    run = partial(_run_in, root)
    run(SIMULATE)
    run(f"{SCAN} cis")
    shutil.copytree(root / "cis", root / "interrupted-permute")
    for line in (PERMUTE, "multisnp", "diagnose", "report --plots 1"):
        run(f"{line} cis")
    run(f"{TRANS} trans")
    run(f"{SCAN} interrupted-scan --shard 1/2")
    run(f"{PERMUTE} interrupted-permute --shard 1/2")


def interface():
    """The public functions' parameters, the classes' members, and each command's options."""
    calls, members = {}, {}
    for name in acmescan.__all__:
        public = getattr(acmescan, name)
        calls[name] = _parameters(public)
        if inspect.isclass(public):
            own = [each for each in vars(public) if not each.startswith("_")]
            if dataclasses.is_dataclass(public):
                own += [field.name for field in dataclasses.fields(public)]
            members[name] = sorted(set(own))
            methods = [each for each in own if inspect.isfunction(getattr(public, each, None))]
            calls |= {f"{name}.{each}": _parameters(getattr(public, each)) for each in methods}
    commands = main.commands | {
        f"submit {name}": command for name, command in main.commands["submit"].commands.items()
    }
    options = {name: _options(command) for name, command in commands.items()}
    return {"calls": calls, "members": members, "options": options}


def _parameters(function):
    """Each as "name KIND", and then its default if it has one."""
    return [
        f"{each.name} {each.kind.name}"
        + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def _options(command):
    """For each flag or argument, the words that say what it takes."""
    found = {}
    for option in command.params:
        traits = [name for name in ("is_flag", "multiple") if getattr(option, name, False)]
        if not option.required:
            traits.append("optional")
        if isinstance(option.default, int | float | str) and option.default is not False:
            traits.append(f"default={option.default}")
        traits += [f"choice={choice}" for choice in getattr(option.type, "choices", ())]
        found |= dict.fromkeys(option.opts + option.secondary_opts, " ".join(traits))
    return found


def _without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    suffix, make_folders = {1: ("", make_folders_1), 2: ("-2", make_folders_2)}[
        records.FORMAT_VERSION
    ]
    (HERE / f"interface{suffix}.json").write_text(json.dumps(interface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        make_folders(Path(scratch))
        with tarfile.open(HERE / f"folders{suffix}.tar.xz", "w:xz") as archive:
            for folder in sorted(Path(scratch).iterdir()):
                archive.add(folder, folder.name, filter=_without_owner)
