"""The combined tables and their report as products, and `combine_folders`, which renews both."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import acmescan.arrow as arrow
from acmescan.analyses.genewise import cis_results
from acmescan.analyses.settings import ReportSettings
from acmescan.combining.reader import Combined, CombinedCounts, ContextRecord
from acmescan.errors import InputError
from acmescan.export.matching import context_names
from acmescan.jobs.freshness import up_to_date
from acmescan.jobs.product import SimpleProduct, checksum
from acmescan.jobs.threads import single_threaded_libraries
from acmescan.remarks import Remarks, log, with_codes
from acmescan.results import sealed
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.folder import COMBINE_RECEIPT, CONTEXTS, GENES, MANIFEST, REPORT, WORK
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints
from acmescan.study.provenance import stored_settings
from acmescan.version import __version__

_METHOD = 1  # Raise this if the same scans would now give other tables.


def combine_folders(folders: Sequence[Path], out: Path, threads: int | None) -> dict[str, bool]:
    """Bring the combined folder `out` up to date with the scans in `folders`.

    Returns:
        For "combine" and "report", whether it had to be made.
    """
    combination = Combination(out, folders)
    done = {"combine": not up_to_date(combination) or combination.can_refit_more()}
    if done["combine"]:
        combination.make(threads)
    report = CombinedReport(out)
    done["report"] = not up_to_date(report)
    if done["report"]:
        report.make(threads)
    return done


class Combination(SimpleProduct):
    """The tables that combine the scans in `folders`. They lie in a folder of their own."""

    name = "combine"
    outputs = (GENES, CONTEXTS)

    def __init__(self, folder: Path, folders: Sequence[Path]) -> None:
        self.folder = folder
        self._check_folder()
        # On a second run, a pattern such as results/* matches the combined folder too.
        others = [each for each in folders if each.resolve() != folder.resolve()]
        self._scans = [cis_results(each, "combine") for each in others]
        self._names = context_names(
            self._scans,
            "combine needs them all: a variant that is strong in one context must be looked up in "
            "the others, where it may be weak",
        )
        if len(others) < 2:
            remedy = "Name the result folder of each context."
            raise InputError("combine needs the scans of at least two contexts.", remedy)
        self._paths = [os.path.relpath(each.resolve(), folder.resolve()) for each in others]
        self.settings = {"contexts": self._names, "folders": self._paths, "method": _METHOD}

    def _check_folder(self) -> None:
        """Refuse a folder in which the tables or the report would replace something else."""
        folder, remedy = self.folder, "Give --out a folder of its own."
        if folder.exists() and not folder.is_dir():
            raise InputError("this is a file.", remedy, path=folder)
        if (folder / MANIFEST).exists() or (folder / WORK / "scan").exists():
            raise InputError(
                f"this folder holds a scan, whose {GENES} would be lost.", remedy, path=folder
            )
        # Tables that are sealed may be left from a run that ended before its receipt.
        ours = self.receipt_path(folder).exists()
        taken = [folder / name for name in self.outputs if (folder / name).exists() and not ours]
        taken = [path for path in taken if not (path.is_file() and sealed.is_sound(path))]
        if (folder / REPORT).exists() and not (ours or CombinedReport.receipt_in(folder)):
            taken.append(folder / REPORT)
        if taken:
            cause = "this file is in the way, and is not acmescan's."
            raise InputError(cause, "Move it, or choose another folder.", path=taken[0])

    def inputs(self) -> Fingerprints:
        """The scans, and the q-values of their eGenes, which `permute` may have changed since."""
        return {
            role: [
                {"path": path, "digest": checksum(results.folder / file)}
                for path, results in zip(self._paths, self._scans, strict=True)
            ]
            for role, file in (("scans", MANIFEST), ("permutations", "permute.json"))
        }

    def can_refit_more(self) -> bool:
        """Whether the inputs of a context were unreadable for the finished tables, and are back."""
        records = Combined(self.folder).receipt["contexts"]
        pairs = zip(records, self._scans, strict=True)
        return any(not record["refitted"] and _has_inputs(results) for record, results in pairs)

    def write(self, threads: int, study: Any) -> dict[str, Any]:
        # These are imported only now, so that a folder that is up to date is quickly found so.
        from acmescan.combining.contexts import Contexts
        from acmescan.combining.donors import Donors
        from acmescan.combining.leads import find_leads
        from acmescan.combining.refits import refit_leads
        from acmescan.combining.tables import contexts_table, genes_table

        contexts, remarks = Contexts(self._scans, self._names), Remarks()
        own = [results.gene_qvalues() for results in self._scans]
        own_qvalues = contexts.aligned([each.values for each in own])
        log.info(
            f"Contexts: {len(contexts)}. Genes: {len(contexts.gene_ids):,}. Threads: {threads}."
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        with (
            single_threaded_libraries(),
            TemporaryDirectory(prefix=".combining-", dir=self.folder) as scratch,
        ):
            donors = Donors(contexts, Path(scratch), threads, remarks)
            leads = find_leads(contexts, donors, threads, remarks)
            folds, af = refit_leads(contexts, leads, donors, Path(scratch), threads)
            genes = genes_table(contexts, leads, folds, donors)
        sealed.write_table(self.folder / GENES, genes)
        table = contexts_table(contexts, leads, folds, af, own_qvalues)
        sealed.write_table(self.folder / CONTEXTS, table)

        is_own_egene = own_qvalues <= [each.fdr for each in own]
        records = [
            ContextRecord(
                name=self._names[k],
                folder=self._paths[k],
                samples=results.manifest["counts"]["samples"],
                donors=donors.counts[k],
                shared_donors=donors.shared[k].tolist(),
                genes=int(np.sum(contexts.rows[:, k] >= 0)),
                egenes=int(is_own_egene[:, k].sum()),
                fdr=own[k].fdr,
                qvalues_from=own[k].source,
                refitted=bool(donors.readable[k]),
            )
            for k, results in enumerate(self._scans)
        ]
        is_egene, differs = (arrow.to_numpy(genes[name]) for name in ("qvalue", "qvalue_differs"))
        is_egene = is_egene <= DEFAULT_FDR
        counts = CombinedCounts(
            genes=len(genes),
            egenes=int(is_egene.sum()),
            egenes_in_no_context=int(np.sum(is_egene & ~is_own_egene.any(axis=1))),
            genes_compared=int(np.isfinite(differs).sum()),
            genes_differing=int(np.sum(differs <= DEFAULT_FDR)),
        )
        outcome = {
            "job": os.urandom(8).hex(),
            "files": list(self.outputs),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "contexts": records,
            "counts": counts,
            "decisions": remarks.decisions,
            "warnings": remarks.warnings,
        }
        return with_codes(outcome)


def _has_inputs(results: Results) -> bool:
    """Whether the files that a scan read are still there, unchanged."""
    try:
        stored_settings(results.folder, results.manifest)
    except InputError:
        return False
    return True


class CombinedReport(SimpleProduct):
    """The page of a combined folder, with up to `plots` forest plots: report.html, or `out`."""

    name = "report"

    def __init__(self, folder: Path, plots: int | None = None, out: Path | None = None) -> None:
        """Without `plots`, the page has as many as it last had."""
        self.folder, self.page = folder, out or folder / REPORT
        self._combined = Combined(folder)
        if plots is None:
            before = self.results_in(folder).get(REPORT)
            plots = before["settings"]["plots"] if before else ReportSettings.plots
        self.settings = {"plots": plots}

    @property
    def result_name(self) -> str | None:
        return REPORT if self.page.resolve() == (self.folder / REPORT).resolve() else None

    def inputs(self) -> Fingerprints:
        """The page shows the tables, and links to those of the contexts' reports that exist."""
        pages = [f"{each['folder']}/{REPORT}" for each in self._combined.receipt["contexts"]]
        return {
            "program": [{"path": "acmescan", "digest": __version__}],
            "receipts": [
                {"path": COMBINE_RECEIPT, "digest": checksum(self.folder / COMBINE_RECEIPT)}
            ],
            "links": [{"path": p, "digest": p} for p in pages if (self.folder / p).is_file()],
        }

    def write(self, threads: int, study: Any) -> dict[str, Any]:
        from acmescan.combining.page import write_page

        write_page(self._combined, self.page, self.settings["plots"], threads)
        return {"job": self._combined.receipt["job"], "files": [REPORT] if self.result_name else []}
