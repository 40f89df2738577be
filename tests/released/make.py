"""Makes folders.tar.xz and interface.json. Run it with the Python of an install of commit 567d922:

    RELEASE/.venv/bin/python -P tests/released/make.py

Both files stand for what that release wrote and offered, so no later version may remake them.
The study is simulated. Paths in the records lead to a temporary folder that no longer exists, so
the inputs are found where they lie relative to each result folder.
"""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import acmescan
from acmescan.cli import main

HERE = Path(__file__).parent
SIMULATE = "simulate --out study --samples 40 --genes 12 --variants 300 --covariates 2 --no-vcf"
INPUTS = (
    "--genotypes study/genotypes.pgen --expression study/expression.bed.gz "
    "--covariates study/covariates.txt --expression-scale linear"
)
SCAN = f"scan {INPUTS} --out"
TRANS = f"trans {INPUTS} --p-threshold 0.01 --out"
PERMUTE = "permute --permutations 100"


def make_folders(root):
    """cis has every analysis. Each interrupted folder has had only the first of two tasks."""

    def run(line):
        subprocess.run([sys.executable, "-m", "acmescan", *line.split()], cwd=root, check=True)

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
    (HERE / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        make_folders(Path(scratch))
        with tarfile.open(HERE / "folders.tar.xz", "w:xz") as archive:
            for folder in sorted(Path(scratch).iterdir()):
                archive.add(folder, folder.name, filter=_without_owner)
