"""The scan itself: the streaming loop over one region's variants."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.jobs.job import Job
from acmescan.jobs.runner import Step
from acmescan.model.kernels import STATUSES
from acmescan.model.runtime import loader as native
from acmescan.model.tile import PAIRS_AT_A_TIME
from acmescan.remarks import log
from acmescan.results.folder import Record
from acmescan.results.schema import pairs_schema, writer_options
from acmescan.scan import plan
from acmescan.scan.fitters import CisFitter, Fitter, TransFitter
from acmescan.scan.rows import PairRows, Tally
from acmescan.scan.summary import gene_details, summarise
from acmescan.settings import ScanSettings
from acmescan.study import provenance
from acmescan.study.stream import Block, Study

_VARIANTS_AT_A_TIME = 128, 12_000


class Scan(Step):
    """A cis or trans scan into `folder`. `batch_size`, in variants, changes no result."""

    name = "scan"

    def __init__(self, options: ScanSettings, folder: Path, batch_size: int | None = None) -> None:
        self.options = options
        self.folder = folder
        self.settings = provenance.plain_settings(options)
        self.schema = pairs_schema(self.settings)
        self._batch_size = batch_size

    def inputs(self) -> dict[str, list[Record]]:
        return provenance.fingerprints(self.options, self.folder)

    def writer_options(self) -> dict[str, Any]:
        return writer_options(self.schema)

    def open(self, threads: int) -> None:
        if threads > 1:
            native.compile_ahead()
        self.study = Study(self.options, threads)
        if self.options.trans:  # Every unit needs every gene, so the workers share them.
            self._everywhere = self._fitters(np.hstack(list(self.study.windows.genes.values())))
        inputs, genes = self.study.inputs, sum(map(len, self.study.windows.genes.values()))
        log.info(
            f"Samples: {len(inputs.samples):,}. Covariates: {len(inputs.covariate_names):,}. "
            f"Genes: {genes:,}. Threads: {threads}."
        )

    def plan(self) -> tuple[list[Any], list[int], Record]:
        inputs = self.study.inputs
        if not (stretches := plan.stretches(self.study)):
            raise InputError(
                f"no variant lies within {self.options.window:,} bases of a gene"
                f"{' in the given regions' * bool(self.options.region)}.",
                "Check --region and --window, and that genes and variants use one genome build.",
                path=self.options.genotypes[0],
            )
        units, costs = plan.cut(stretches, len(inputs.samples))
        details = asdict(inputs.remarks) | {
            "arguments": provenance.arguments(self.options, self.folder),
            "expression_scale": inputs.expression_scale,
            "samples": inputs.samples,
            "covariates": inputs.covariate_names,
            "genes": gene_details(inputs),
            "sites": inputs.genotypes.sites,
            "listed_pairs": None if inputs.pairs is None else sum(map(len, inputs.pairs.values())),
            "estimated_pairs": round(sum(stretch.pairs for stretch in stretches)),
        }
        return [list(unit) for unit in units], costs, details

    def work(self, unit: Any, note: Record) -> Iterator[pa.Table | None]:
        region, study, threshold = Region(*unit), self.study, self.options.p_threshold
        fitters = (
            self._everywhere if self.options.trans else self._fitters(study.windows.near(region))
        )
        genes = np.concatenate([fitter.gene_set.genes for fitter in fitters] or [np.empty(0, int)])
        gene_ids = arrow.from_strings([study.inputs.genes.ids[gene] for gene in genes.tolist()])
        tally = Tally(genes)
        variants: Counter[str] = Counter()
        pairs: Counter[str] = Counter()

        def table_of(block: Block) -> pa.Table | None:
            variants["tested"] += len(block)
            if not (found := [rows for fitter in fitters for rows in fitter.rows(block, pairs)]):
                return None
            rows = PairRows.join(found)
            tally.add(rows, block)
            if threshold < 1:
                rows = rows.select(rows.columns["pvalue"] <= threshold)
            if (status := rows.columns["status"]).any():
                odd = np.bincount(status[status > 0]).tolist()
                pairs.update(dict(zip(STATUSES, odd, strict=False)))
            return rows.table(self.schema, gene_ids, block)

        yield from map(table_of, study.blocks(region, self._size(region), variants))
        note["warnings"] = list(study.inputs.remarks.warnings)  # Readers may add some as they go.
        note |= {"variants": _plain(variants), "pairs": _plain(pairs), "genes": tally.record()}

    @staticmethod
    def finish(job: Job, notes: list[Record]) -> Record:
        return summarise(job, notes)

    def _fitters(self, genes: NDArray[np.intp]) -> list[Fitter]:
        kind = TransFitter if self.options.trans else CisFitter
        gene_sets = self.study.gene_sets(genes)
        offsets = np.cumsum([0, *(len(gene_set.genes) for gene_set in gene_sets)]).tolist()
        return [kind(self.study, *each) for each in zip(gene_sets, offsets, strict=False)]

    def _size(self, region: Region) -> int:
        """Variants a batch. Python's share falls as batches grow, and memory rises."""
        if self._batch_size or self.options.trans:
            return self._batch_size or 1024
        windows = self.study.windows
        places = np.linspace(region.start, region.end, 64).astype(np.int32)
        depth = windows.depth(windows.near(region), places)
        typical = max(depth.mean(), depth.max() / 1.2, 1)
        return int(np.clip(PAIRS_AT_A_TIME // typical, *_VARIANTS_AT_A_TIME))


def _plain(counts: Counter[str]) -> dict[str, int]:
    return {name: int(count) for name, count in sorted(counts.items()) if count}
