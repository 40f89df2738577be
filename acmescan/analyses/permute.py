"""Gene-level significance by permutation."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep, joined_parts
from acmescan.formats import labelled, summary_text
from acmescan.inputs.phenotypes.groups import read_groups
from acmescan.jobs.step import DoneWork, Plan, Work
from acmescan.model.null_law import NullLaw
from acmescan.model.permutation import Shuffles, null_pvalues, storey
from acmescan.remarks import examples
from acmescan.results import sealed
from acmescan.results.folder import EGENES, SIGNIFICANT_PAIRS
from acmescan.results.manifest import Dropped
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints, StepReceipt, StepSettings
from acmescan.results.schema import as_read, pairs_schema
from acmescan.scan.summary import doubt_rare_alleles
from acmescan.study.loci import Locus, loci
from acmescan.study.provenance import fingerprint

_TOP_COLUMNS = ("chrom", "pos", "ref", "alt", "distance", "af", "log2_afc", "log2_afc_se")
_LAW_COLUMNS = tuple(f"beta_{name}" for name in NullLaw._fields)
_TIE = 1 + 1e-9  # A permutation that ties with the data but for rounding counts as a hit.


class PermuteDetails(GenewiseDetails):
    """With the genes of each group that has several."""

    members: dict[str, list[int]]


class PermuteCounts(TypedDict):
    """A group counts as one gene."""

    genes: int
    egenes: int
    significant_pairs: int


class PermuteOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: PermuteCounts
    pi0: float  # the estimated share of true nulls
    dropped: Dropped
    warnings: list[str]


class PermuteReceipt(StepReceipt, PermuteOutcome):
    """permute.json."""


class Permute(GenewiseStep):
    """Writes egenes.parquet and significant_pairs.parquet."""

    name = "permute"
    outputs = (EGENES, SIGNIFICANT_PAIRS)
    finishing_settings = ("fdr",)
    details_type = PermuteDetails
    receipt_type = PermuteReceipt
    schema = pa.schema(
        {
            "gene_id": pa.string(),
            "variant_id": pa.string(),
            "group_id": pa.string(),
            "group_size": pa.int32(),
            "n_variants": pa.int32(),
            "pvalue": pa.float64(),
            "permutations": pa.int32(),
            "pvalue_perm": pa.float64(),
            **dict.fromkeys(_LAW_COLUMNS, pa.float64()),
            "gene": pa.int32(),
        }
    )

    def __init__(
        self,
        folder: Path,
        permutations: int = 1000,
        seed: int = 1,
        fdr: float = 0.05,
        stop_after: int | None = None,
        groups: Path | None = None,
    ) -> None:
        settings = {
            "permutations": permutations,
            "seed": seed,
            "fdr": fdr,
            "stop_after": stop_after,
        }
        super().__init__(folder, settings)
        self._groups_file = groups

    def inputs(self) -> Fingerprints:
        own = {"groups": [fingerprint(self._groups_file, self.folder)]} if self._groups_file else {}
        return super().inputs() | own

    def open(self, threads: int) -> None:
        super().open(threads)
        n, ids = len(self.study.inputs.samples), self.tops["gene_id"]
        self._shuffles = Shuffles(n, self.settings["permutations"], self.settings["seed"])
        named = read_groups(self._groups_file, ids, self.remarks) if self._groups_file else {}
        if named and (alone := [name for name in ids if name not in named]):
            self.remarks.warn(f"Genes in no group stand alone: {len(alone):,} ({examples(alone)}).")
        self._group_ids = [named.get(name, name) for name in ids]
        self._grouped = [name in named for name in ids]

    def groups(self, genes: list[int]) -> GeneGroups:
        """A gene in no group stands alone, even if a group has its ID for a name."""
        members: dict[tuple[bool, str], list[int]] = {}
        for gene in genes:
            members.setdefault((self._grouped[gene], self._group_ids[gene]), []).append(gene)
        return list(members.values())

    def plan(self) -> Plan[PermuteDetails]:
        units, costs, details = super().plan()
        groups = [group for unit in units for group in unit]
        members = {self._group_ids[group[0]]: group for group in groups if len(group) > 1}
        return Plan(units, costs, details | {"members": members})

    def work(self, unit: GeneGroups) -> Work[None]:
        group_of = {gene: tuple(group) for group in unit for gene in group}
        waiting: dict[tuple[int, ...], list[Locus]] = {}
        rows = []
        for locus in loci(self.study, list(group_of)):
            group = group_of[locus.gene]
            waiting.setdefault(group, []).append(locus)
            if len(waiting[group]) < len(group):
                continue
            best = min(
                group, key=lambda gene: (self.tops["pvalue"][gene], -self.tops["f_stat"][gene])
            )
            observed, null, hits = self.tops["pvalue"][best], [], 0
            for least in self._null(waiting.pop(group)):
                null.append(least)
                hits += int(np.sum(least <= observed * _TIE))
                yield None
                if hits >= (self.settings["stop_after"] or np.inf):
                    break
            rows.append(self._row(best, group, np.concatenate(null), hits))
        yield self.table(rows)

    def _null(self, members: list[Locus]) -> Iterator[np.ndarray]:
        """Round by round, the least p-value over all the members' variants."""
        nulls = [
            null_pvalues(
                m.gene_set.design, m.y, m.block.variants, self._shuffles.among(m.gene_set.present)
            )
            for m in members
        ]
        return (np.min(each, axis=0) for each in zip(*nulls, strict=True))

    def _row(self, best: int, group: tuple[int, ...], null: np.ndarray, hits: int) -> arrow.Row:
        law = NullLaw.fit(null)
        if not law.allows(self.tops["pvalue"][best], hits, len(null)):
            law = NullLaw()
        return {name: column[best] for name, column in self.tops.items()} | {
            "gene": best,
            "group_id": self._group_ids[best],
            "group_size": len(group),
            "permutations": len(null),
            "pvalue_perm": (hits + 1) / (len(null) + 1),
            **dict(zip(_LAW_COLUMNS, law, strict=True)),
        }

    @staticmethod
    def finish(done: DoneWork[PermuteDetails, None]) -> PermuteOutcome:
        details, fdr = done.details, done.settings["fdr"]
        results, table = Results(done.folder), joined_parts(done.parts)
        gene, observed, empirical = (
            arrow.to_numpy(table[name]) for name in ("gene", "pvalue", "pvalue_perm")
        )
        law = NullLaw(*(arrow.to_numpy(table[name]) for name in _LAW_COLUMNS))
        p = np.where(np.isnan(law.scale), empirical, law.pvalue(observed))
        q, pi0, cutoff = storey(p, fdr)
        threshold = law.threshold(cutoff)
        # So that rounding cannot leave an eGene without its top pair.
        threshold = np.where(q <= fdr, np.fmax(threshold, observed), threshold)

        egenes = table.drop_columns("gene")
        for name, values in {"pvalue_beta": p, "qvalue": q, "pvalue_threshold": threshold}.items():
            egenes = egenes.append_column(name, arrow.from_values(values, pa.float64()))
        for name in _TOP_COLUMNS:
            egenes = egenes.append_column(name, results.genes[name].take(table["gene"]))
        sealed.write_table(done.folder / EGENES, egenes)

        limits = np.full(len(results.genes), -1.0)
        for row in np.flatnonzero(q <= fdr).tolist():
            alone = table["group_size"][row].as_py() == 1
            members = [gene[row]] if alone else details["members"][table["group_id"][row].as_py()]
            limits[members] = threshold[row]
        found = results.genes.take(arrow.from_numpy(gene[q <= fdr]))
        warnings = details["warnings"] + doubt_rare_alleles(found, fdr)
        if limits.max() > (kept := results.settings["p_threshold"]):
            warnings.append(
                f"The scan kept only pairs with p up to {kept:g}, and thresholds reach "
                f"{limits.max():.2g}, so {SIGNIFICANT_PAIRS} lacks some pairs."
            )
        pairs = _write_significant(results, limits)
        counts = PermuteCounts(genes=len(table), egenes=len(found), significant_pairs=pairs)
        return {"counts": counts, "pi0": pi0, "dropped": details["dropped"], "warnings": warnings}

    @staticmethod
    def summary(folder: Path, receipt: PermuteReceipt) -> str:
        counts, settings = receipt["counts"], receipt["settings"]
        tested = "groups" if "groups" in receipt["inputs"] else "genes"
        lines = {
            "Tested": f"{counts['genes']:,} {tested}, with {permutations_in_words(settings)}",
            "eGenes": f"{counts['egenes']:,} at {100 * settings['fdr']:g}% FDR "
            f"(share of true nulls: {receipt['pi0']:.2f})",
            "Significant pairs": f"{counts['significant_pairs']:,}",
        }
        where = f"Results are in {folder}: {' and '.join(receipt['files'])}."
        return summary_text([labelled(lines)], receipt["warnings"], where)


def permutations_in_words(settings: StepSettings) -> str:
    """How many permutations a gene gets."""
    count = f"{settings['permutations']:,} permutations"
    return f"up to {count}" if settings["stop_after"] else count


def _write_significant(results: Results, limits: np.ndarray) -> int:
    """Copy out the pairs with p up to their gene's limit, (genes,). Returns how many."""
    limit_of = dict(zip(results.genes["gene_id"].to_pylist(), limits.tolist(), strict=True))
    schema = as_read(pairs_schema(results.settings))
    schema = schema.append(pa.field("pvalue_threshold", pa.float64()))
    with sealed.write(results.folder / SIGNIFICANT_PAIRS, schema) as writer:
        for part in results.parts:
            pairs = part.read()
            pairs = pairs.filter(arrow.from_numpy(arrow.to_numpy(pairs["pvalue"]) <= limits.max()))
            limit = np.array([limit_of[name] for name in pairs["gene_id"].to_pylist()], float)
            pairs = pairs.append_column(schema.field(-1), arrow.from_numpy(limit))
            writer.write(pairs.filter(arrow.from_numpy(arrow.to_numpy(pairs["pvalue"]) <= limit)))
    return writer.rows
