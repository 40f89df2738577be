"""What `combine`, `plot` and `export --format genes` print or write for a combined folder."""

from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.combining.findings import CombinedFindings
from acmescan.combining.reader import Combined
from acmescan.errors import InputError
from acmescan.export import text
from acmescan.export.effects import never_zero
from acmescan.export.genes import Columns, fold_changes
from acmescan.export.target import target
from acmescan.formats import aligned, labelled, number, probability, shortened, summary_text
from acmescan.model.effects.refit import REFIT_COLUMNS
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.folder import COMBINE_RECEIPT, CONTEXTS, GENES, REPORT
from acmescan.results.query import find_gene, take
from acmescan.results.reader import Results
from acmescan.scan.folds import ASCII, marked_fold
from acmescan.spreadsheet import with_text_cells

_TOP_GENES = 5


def combined_target(path: Path, combined: Combined) -> AbstractContextManager[Path]:
    """`export.target.target`, which here guards the combined tables and every context's scan."""
    own = [(combined.folder / name).resolve() for name in (GENES, CONTEXTS, COMBINE_RECEIPT)]
    if path.resolve() in own:
        raise InputError("the combined results need this file.", "Give another --out.", path=path)
    scans = []
    for context in combined.receipt["contexts"]:
        with suppress(InputError):  # The combined results stand without their scans.
            scans.append(Results(combined.folder / context["folder"]))
    return target(path, *scans)


def findings_in_words(combined: Combined) -> dict[str, str]:
    """The labelled lines that say what `combine` found."""
    counts, fdr = combined.receipt["counts"], f"at {100 * DEFAULT_FDR:g}% FDR"
    return {
        "eGenes in any context": f"{counts['egenes']:,} of {counts['genes']:,} genes, {fdr}; "
        f"no context finds {counts['egenes_in_no_context']:,} of them alone",
        "Genes that differ": f"{counts['genes_differing']:,} of {counts['genes_compared']:,} "
        f"with a fold change in several contexts, {fdr}",
    }


def combine_summary(combined: Combined, done: dict[str, bool]) -> str:
    """The summary that the command prints. `done` is what `combine_folders` returned."""
    rows = [
        [shortened(each["name"]), *map(number, (each["samples"], each["genes"], each["egenes"]))]
        for each in combined.receipt["contexts"]
    ]
    blocks = [
        aligned([["Context", "samples", "genes", "eGenes"], *rows], left=[0]),
        labelled(findings_in_words(combined)),
    ]
    findings = CombinedFindings(combined)
    if genes := findings.differing[:_TOP_GENES]:
        rows = [["Differ most", "lead", "lowest fold", "highest fold", "q"]]
        for gene in genes:
            effects = findings.matrix("log2_afc")[gene["row"]]
            ends = [
                f"{marked_fold(effects[k], ASCII)} in {shortened(combined.names[k], 20)}"
                for k in (np.nanargmin(effects), np.nanargmax(effects))
            ]
            names = shortened(gene["name"], 24), shortened(gene["variant_id"], 24)
            rows.append([*names, *ends, probability(gene["qvalue_differs"])])
        blocks.append(aligned(rows, left=range(4)))
    steps = {
        "Done now": ", ".join(name for name, worked in done.items() if worked),
        "Up to date": ", ".join(name for name, worked in done.items() if not worked),
        "Results": f"{combined.folder}; start with {REPORT}",
    }
    return summary_text(blocks, combined.receipt["warnings"], labelled(steps))


def write_forest_plot(combined: Combined, gene: str, out: Path | None) -> Path:
    """Draw the gene with this ID or symbol into `out`, or into GENE_ID.png. Returns the file."""
    from acmescan.analyses.drawing import rendered
    from acmescan.combining.figures import forest_plot
    from acmescan.report.plot import picture_path

    findings, row = CombinedFindings(combined), find_gene(combined.genes, combined.folder, gene)
    chosen = next(each for each in findings.genes if each["row"] == row)
    if chosen["pos"] is None:
        cause = f"{chosen['gene_id']} has no lead, since each of its variants is repeated."
        raise InputError(cause, "Plot it from a context's own folder.", path=combined.folder)
    out = out or picture_path(chosen["gene_id"])
    with combined_target(out, combined) as temporary:
        draw = partial(forest_plot, findings, chosen)
        temporary.write_bytes(rendered(draw, out.suffix.lower()[1:]))
    return out


def write_genes(combined: Combined, out: Path) -> list[Path]:
    """Write the table for a paper: genes.parquet, with each context's fold change beside it."""
    with combined_target(out, combined) as temporary:
        genes, findings = combined.genes, CombinedFindings(combined)
        columns: Columns = {}
        for name in genes.column_names:
            if name == REFIT_COLUMNS[0]:
                columns |= fold_changes({each: genes[each] for each in REFIT_COLUMNS})
            is_probability = name.startswith(("pvalue", "qvalue"))
            columns[name] = never_zero(genes[name]) if is_probability else genes[name]
        for k, context in enumerate(combined.names):
            for name in ("log2_afc", "log2_afc_se"):
                values = findings.matrix(name)[:, k]
                columns[f"{name}.{context}"] = arrow.from_values(values, pa.float32())
        order = np.array([gene["row"] for gene in findings.genes])
        table = take(with_text_cells(pa.table(columns)), order)
        text.write(temporary, table.column_names, [table], zipped=out.suffix in (".gz", ".bgz"))
    return [out]
