"""The scan itself: the streaming loop over one region's variants."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan import arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.model import native
from acmescan.model.kernels import STATUSES
from acmescan.model.tile import PAIRS_AT_A_TIME
from acmescan.notes import log
from acmescan.results.folder import Record
from acmescan.results.schema import pairs_schema, writer_options
from acmescan.scan import plan, provenance
from acmescan.scan.fitters import CisFitter, Fitter, TransFitter
from acmescan.scan.job import Job
from acmescan.scan.rows import Rows, Tally
from acmescan.scan.runner import Step
from acmescan.scan.stream import Block, Stream
from acmescan.scan.summary import gene_details, summarise
from acmescan.settings import ScanSettings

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
        self.stream = Stream(self.options, threads)
        if self.options.trans:  # Every unit needs every gene, so the workers share them.
            self._everywhere = self._fitters(np.hstack(list(self.stream.windows.genes.values())))
        study, genes = self.stream.study, sum(map(len, self.stream.windows.genes.values()))
        log.info(
            f"Samples: {len(study.samples):,}. Covariates: {len(study.covariate_names):,}. "
            f"Genes: {genes:,}. Threads: {threads}."
        )

    def plan(self) -> tuple[list[Any], list[int], Record]:
        study = self.stream.study
        if not (stretches := plan.stretches(self.stream)):
            raise InputError(
                f"no variant lies within {self.options.window:,} bases of a gene"
                f"{' in the given regions' * bool(self.options.region)}.",
                "Check --region and --window, and that genes and variants use one genome build.",
                path=self.options.genotypes[0],
            )
        units, costs = plan.cut(stretches, len(study.samples))
        details = asdict(study.notes) | {
            "arguments": provenance.arguments(self.options, self.folder),
            "expression_scale": study.expression_scale,
            "samples": study.samples,
            "covariates": study.covariate_names,
            "genes": gene_details(study),
            "sites": study.genotypes.sites,
            "listed_pairs": None if study.pairs is None else sum(map(len, study.pairs.values())),
            "estimated_pairs": round(sum(stretch.pairs for stretch in stretches)),
        }
        return [list(unit) for unit in units], costs, details

    def work(self, unit: Any, note: Record) -> Iterator[pa.Table | None]:
        region, stream, threshold = Region(*unit), self.stream, self.options.p_threshold
        fitters = (
            self._everywhere if self.options.trans else self._fitters(stream.windows.near(region))
        )
        genes = np.concatenate([fitter.cohort.genes for fitter in fitters] or [np.empty(0, int)])
        gene_ids = arrow.from_strings([stream.study.genes.ids[gene] for gene in genes.tolist()])
        tally = Tally(genes)
        variants: Counter[str] = Counter()
        pairs: Counter[str] = Counter()

        def table_of(block: Block) -> pa.Table | None:
            variants["tested"] += len(block)
            if not (found := [rows for fitter in fitters for rows in fitter.rows(block, pairs)]):
                return None
            rows = Rows.join(found)
            tally.add(rows, block)
            if threshold < 1:
                rows = rows.select(rows.columns["pvalue"] <= threshold)
            if (status := rows.columns["status"]).any():
                odd = np.bincount(status[status > 0]).tolist()
                pairs.update(dict(zip(STATUSES, odd, strict=False)))
            return rows.table(self.schema, gene_ids, block)

        yield from map(table_of, stream.blocks(region, self._size(region), variants))
        note["warnings"] = list(stream.study.notes.warnings)  # Readers may add some as they go.
        note |= {"variants": _plain(variants), "pairs": _plain(pairs), "genes": tally.record()}

    @staticmethod
    def finish(job: Job, notes: list[Record]) -> Record:
        return summarise(job, notes)

    def _fitters(self, genes: NDArray[np.intp]) -> list[Fitter]:
        kind = TransFitter if self.options.trans else CisFitter
        cohorts = self.stream.cohorts(genes)
        offsets = np.cumsum([0, *(len(cohort.genes) for cohort in cohorts)]).tolist()
        return [kind(self.stream, *each) for each in zip(cohorts, offsets, strict=False)]

    def _size(self, region: Region) -> int:
        """Variants a batch. Python's share falls as batches grow, and memory rises."""
        if self._batch_size or self.options.trans:
            return self._batch_size or 1024
        windows = self.stream.windows
        places = np.linspace(region.start, region.end, 64).astype(np.int32)
        depth = windows.depth(windows.near(region), places)
        typical = max(depth.mean(), depth.max() / 1.2, 1)
        return int(np.clip(PAIRS_AT_A_TIME // typical, *_VARIANTS_AT_A_TIME))


def _plain(counts: Counter[str]) -> dict[str, int]:
    return {name: int(count) for name, count in sorted(counts.items()) if count}
