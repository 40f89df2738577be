"""The scan itself: the streaming loop over one region's variants."""

from collections import Counter
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.jobs.step import DoneWork, Plan, Work
from acmescan.model import warmup
from acmescan.model.layouts import STATUSES
from acmescan.remarks import log
from acmescan.results.evidence import TESTS_BY_NAME
from acmescan.results.folder import GENES, MANIFEST, PAIRS
from acmescan.results.manifest import (
    Manifest,
    ScanOutcome,
    ScanUnit,
    as_stored,
    completed,
    regions_of,
)
from acmescan.results.receipt import Fingerprints, StepSettings
from acmescan.results.schema import REPEATING, pairs_schema
from acmescan.scan import plan
from acmescan.scan.batches import batches
from acmescan.scan.fitters import CisFitter, Fitter, TransFitter
from acmescan.scan.interactions import interaction_tally, interaction_totals, stored_context
from acmescan.scan.printing import BYTES_A_ROW, scan_summary
from acmescan.scan.records import ScanDetails, ScanNote
from acmescan.scan.rows import PairRows
from acmescan.scan.summary import gene_details, summarise
from acmescan.scan.tally import Tally
from acmescan.settings import ScanSettings, earlier_values, flag, plain_values
from acmescan.study import provenance
from acmescan.study.block import Block
from acmescan.study.step import StudyStep
from acmescan.study.stream import Study

_TRANS_VARIANTS_AT_A_TIME = 1024
_VERY_MANY_ROWS = 100_000_000


class Scan(StudyStep):
    """A cis or trans scan into `folder`. `batch_size`, in variants, changes no result."""

    name = "scan"
    outputs = (GENES,)
    parts_folder = PAIRS
    unit_type = ScanUnit
    details_type = ScanDetails
    note_type = ScanNote
    receipt_type = Manifest

    def __init__(self, options: ScanSettings, folder: Path, batch_size: int | None = None) -> None:
        self.options = options
        self.folder = folder
        self.settings = plain_values(options)
        self._batch_size = batch_size

    @classmethod
    def receipt_path(cls, folder: Path) -> Path:
        return folder / MANIFEST

    @staticmethod
    def option(name: str) -> str:
        return flag(name)

    @classmethod
    def earlier_settings(cls) -> StepSettings:
        return as_stored(earlier_values())

    @classmethod
    def describe_change(cls, name: str, before: object, now: object) -> str:
        if name == "trans":
            return f"it is a {'trans' if before else 'cis'} scan"
        return super().describe_change(name, before, now)

    def inputs(self) -> Fingerprints:
        return provenance.fingerprints(self.options, self.folder, self.digests)

    def check_inputs(self) -> None:
        provenance.check_readable(self.options)

    def writer_options(self) -> dict[str, Any]:
        return {"repeating": REPEATING}

    def open(self, threads: int) -> None:
        if threads > 1:
            warmup.compile_ahead()
        self.study = Study(self.options, threads, self.format_version, self.shared)
        interaction = self.study.inputs.context is not None
        self.schema = pairs_schema(completed(self.settings), self.format_version, interaction)
        if self.options.trans:  # Every unit needs every gene, so the workers share them.
            self._everywhere = self._fitters(np.hstack(list(self.study.windows.genes.values())))
        if self.study.covariance:  # Made before the workers fork, so that they share them.
            _ = self.study.design_of(np.ones(self.study.covariance.n, bool)).tables
        inputs, genes = self.study.inputs, sum(map(len, self.study.windows.genes.values()))
        log.info(
            f"Samples: {len(inputs.samples):,}. Covariates: {len(inputs.covariate_names):,}. "
            f"Genes: {genes:,}. Threads: {threads}."
        )

    def plan(self) -> Plan[ScanDetails]:
        inputs = self.study.inputs
        if not (stretches := plan.stretches(self.study)):
            where = " in the given regions" if self.options.region else ""
            raise InputError(
                f"no variant lies within {self.options.window:,} bases of a gene{where}.",
                "Check --region and --window, and that genes and variants use one genome build.",
                path=self.options.genotypes[0],
            )
        units, costs = plan.cut(stretches, len(inputs.samples))
        details: ScanDetails = {
            "decisions": list(inputs.remarks.decisions),
            "warnings": list(inputs.remarks.warnings),
            "dropped": deepcopy(inputs.remarks.dropped),
            "arguments": provenance.arguments(self.options, self.folder),
            "expression_scale": inputs.expression_scale,
            "samples": inputs.samples,
            "covariates": inputs.covariate_names,
            "genes": gene_details(inputs),
            "sites": inputs.genotypes.sites,
            "listed_pairs": None if inputs.pairs is None else sum(map(len, inputs.pairs.values())),
            "estimated_pairs": round(sum(stretch.pairs for stretch in stretches)),
        }
        if self.study.has_scores:
            details["pseudocount"] = self.study.pseudocount
        if inputs.context is not None:
            details["context"] = stored_context(self.study)
        if self.options.trans:
            self._warn_of_size(details)
        return Plan([_stored(regions) for regions in units], costs, details)

    def _warn_of_size(self, details: ScanDetails) -> None:
        """Chance alone puts a share `p_threshold` of a trans scan's pairs under the threshold."""
        pairs, threshold = details["estimated_pairs"], self.options.p_threshold
        if details["listed_pairs"] is not None:
            pairs = details["listed_pairs"]
        if (rows := pairs * threshold) > _VERY_MANY_ROWS:
            log.warning(
                f"This trans scan keeps every pair with p up to {threshold:g}, and may write "
                f"{float(f'{rows:.2g}'):,.0f} rows ({rows * BYTES_A_ROW / 1e9:,.0f} GB). To keep "
                "fewer, lower p_threshold; `acmescan trans` has --p-threshold 1e-5 by default."
            )

    def work(self, unit: ScanUnit) -> Work[ScanNote]:
        regions, study, threshold = regions_of(unit), self.study, self.options.p_threshold
        fitters = (
            self._everywhere if self.options.trans else self._fitters(study.windows.near(regions))
        )
        tally = Tally(
            [each.gene_set for each in fitters], TESTS_BY_NAME[study.settings.test].f_stat
        )
        gene_ids = arrow.from_strings(
            [study.inputs.genes.ids[gene] for gene in tally.genes.tolist()]
        )
        interactions = None
        if study.inputs.context is not None:
            interactions = interaction_tally([each.gene_set for each in fitters])
        variants: Counter[str] = Counter()
        pairs: Counter[str] = Counter()

        def table_of(block: Block) -> pa.Table | None:
            variants["tested"] += len(block)
            if not (found := [rows for fitter in fitters for rows in fitter.rows(block, pairs)]):
                return None
            rows = PairRows.join(found)
            tally.add(rows, block)
            if interactions is not None:
                interactions.add(rows, block)
            if threshold < 1:
                least = np.fmin(rows.columns["pvalue"], rows.columns.get("int_pvalue", 1))
                rows = rows.select(least <= threshold)
            if (status := rows.columns["status"]).any():
                odd = np.bincount(status[status > 0]).tolist()
                pairs.update(dict(zip(STATUSES, odd, strict=False)))
            return rows.table(self.schema, gene_ids, block)

        for stretch, size in self._batches(regions):
            yield from map(table_of, study.blocks(stretch, size, variants))
        if self.study.has_scores:
            tally.add_intervals(self.study.pseudocount)
        if study.covariance and study.covariance.related:
            tally.add_h2()
        note: ScanNote = {
            "warnings": list(study.inputs.remarks.warnings),  # Readers may add some as they go.
            "variants": _plain(variants),
            "pairs": _plain(pairs),
            "genes": tally.record(),
        }
        if interactions is not None:
            note["interactions"] = interaction_totals(study, interactions)
        return note

    @staticmethod
    def finish(done: DoneWork[ScanDetails, ScanNote]) -> ScanOutcome:
        return summarise(done)

    @staticmethod
    def summary(folder: Path, receipt: Manifest) -> str:
        return scan_summary(folder, receipt)

    def _fitters(self, genes: NDArray[np.intp]) -> list[Fitter]:
        kind = TransFitter if self.options.trans else CisFitter
        gene_sets = self.study.gene_sets(genes)
        offsets = np.cumsum([0, *(len(gene_set.genes) for gene_set in gene_sets)]).tolist()
        return [kind(self.study, *each) for each in zip(gene_sets, offsets, strict=False)]

    def _batches(self, regions: list[Region]) -> list[tuple[list[Region], int]]:
        if self._batch_size or self.options.trans:
            return [(regions, self._batch_size or _TRANS_VARIANTS_AT_A_TIME)]
        return batches(self.study, regions)


def _stored(regions: list[Region]) -> list[Any]:
    """A `ScanUnit`."""
    return list(regions[0]) if len(regions) == 1 else [list(region) for region in regions]


def _plain(counts: Counter[str]) -> dict[str, int]:
    return {name: int(count) for name, count in sorted(counts.items()) if count}
