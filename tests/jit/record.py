"""Writes the catalogue of kernels, acmescan/jit/catalogue.tsv. It is a program:

    python -m tests.jit.record [--check]

It takes small studies through every product, and notes each kernel's signature as it is called.
The edge cases of tests/model/edges*.py then add the other kernels, since they must reach them all.
"""

import importlib
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

from acmescan import ScanSettings, run_scan
from acmescan.analyses.running import run_in_folder
from acmescan.analyses.simulate.study import simulate
from acmescan.jit import loader
from acmescan.jit.ahead import CATALOGUE
from acmescan.jobs.registry import all_products
from acmescan.jobs.step import Step
from acmescan.remarks import log

HEAD = "# kernel, signature, uses. Do not edit: `python -m tests.jit.record` writes this file."
SIZE = {"samples": 120, "genes": 6, "variants": 400, "covariates": 2, "seed": 1}
# These names are known to acmescan/study/compiling.py.
DESIGNS = {
    "plain": ({}, {}),
    "families": ({"families": 3}, {"kinship": "kinship.tsv"}),
    "kinship": ({}, {"kinship": "dense.tsv"}),
    "donors": ({"repeats": 2}, {"sample_map": "sample_map.tsv"}),
    "interaction": ({"interaction": True}, {"interaction": "context.tsv"}),
}


class Calls(dict):
    """Stands in for the loader's kernels, and notes under `use` each one that is fetched."""

    def __init__(self):
        self.use, self.uses = None, {}

    def __getitem__(self, key):
        self.uses.setdefault(key, set()).update([self.use] if self.use else [])
        return super().__getitem__(key)


def write_dense_kinship(folder):
    lines = (folder / "genotypes.psam").read_text().splitlines()[1:]
    names = [line.split()[0] for line in lines]
    matrix = np.corrcoef(np.random.default_rng(1).normal(size=(len(names), 500)))
    rows = [
        ["id", *names],
        *([name, *map(str, row)] for name, row in zip(names, matrix, strict=True)),
    ]
    (folder / "dense.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))


def rehearse(calls, folder, genotypes, design):
    shape, files = DESIGNS[design]
    shape = {"families": 1, "repeats": 1, "interaction": False} | shape
    calls.use = None
    simulate(folder, **SIZE, **shape, dosages=genotypes == "dosages", vcf=design == "plain")
    write_dense_kinship(folder)
    files = files | {"genotypes": "genotypes.pgen", "expression": "expression.bed.gz"}
    given = {name: folder / file for name, file in files.items()}
    given |= {"covariates": folder / "covariates.txt", "expression_scale": "linear"}
    calls.use, out = f"{genotypes}-{design}/scan", folder / "out"
    run_scan(ScanSettings(**given), out, threads=1)
    for kind in all_products()[1:]:
        if kind.name == "report" and design != "plain":
            continue  # Drawing is slow.
        try:
            product = kind(out)
        except TypeError:
            continue  # It needs a file of its own, as coloc does.
        calls.use = f"{genotypes}-{design}/{kind.name}"
        if isinstance(product, Step):
            run_in_folder(product, 1, None, "never")
        else:
            product.make(1)
    calls.use = None
    if design == "plain":
        vcf = {"genotypes": next(folder.glob("*.vcf.gz")), "compare": "loglinear,ancova,qn,raw,mcc"}
        run_scan(ScanSettings(**given | vcf), folder / "vcf", threads=1)


def recorded():
    loader._loaded = calls = Calls()
    log.setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as root:
        for design in DESIGNS:
            for genotypes in ("calls", "dosages"):
                rehearse(calls, Path(root, f"{genotypes}-{design}"), genotypes, design)
    for path in sorted(Path(__file__).parents[1].glob("model/edges*.py")):
        for name, case in vars(importlib.import_module(f"tests.model.{path.stem}")).items():
            if name.startswith("edge_"):
                case()
    lines = [HEAD]
    for (kernel, signature), uses in calls.uses.items():
        arguments = " ".join(":".join(map(str, each)) for each in signature)
        lines.append("\t".join([kernel, arguments, " ".join(sorted(uses)) or "other"]))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        CATALOGUE.write_text(recorded())
    elif recorded() != CATALOGUE.read_text():
        sys.exit("The catalogue of kernels is out of date. Run `python -m tests.jit.record`.")
