"""The scans that are being combined, with their genes matched and put in genome order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.export.matching import matched_genes
from acmescan.genome import chrom_key, chrom_order
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.results.reader import Results
from acmescan.study.provenance import Digests
from acmescan.study.stream import Study


class Contexts:
    """Finished cis scans, one for each context.

    The *genes* here are those that have a test in any context. They are numbered in genome order.

    Attributes:
        scans: The opened result folders.
        names: The contexts' names.
        genotypes: For each context, the digests of its genotype files.
        gene_ids: Each gene's ID, as the first context that has the gene spells it.
        symbols: Each gene's symbol, from the first context that gives one.
        chromosomes: The key of each gene's chromosome, in the first context that tests the gene.
        tss: The position of each gene's transcription start, in that context too.
        rows: (genes, contexts) each gene's row in each scan, or -1 if the scan has no test of it.
    """

    def __init__(self, scans: Sequence[Results], names: Sequence[str]) -> None:
        self.scans, self.names = list(scans), list(names)
        files = [results.manifest["inputs"]["genotypes"] for results in scans]
        self.genotypes = [tuple(file["digest"] for file in own) for own in files]
        # Contexts often have the same large genotype files, which need be looked at only once.
        self._digests: Digests = {}
        self._variant_lists: dict[object, dict[Path, Sites]] = {}
        ids, indices = matched_genes(scans)
        rows = np.full((len(ids), len(scans)), -1)
        symbols: dict[int, str] = {}
        places: dict[int, tuple[str, int]] = {}
        for context, (results, index) in enumerate(zip(scans, indices, strict=True)):
            genes = results.genes
            tested = np.flatnonzero(arrow.to_numpy(genes["pvalue_cauchy"].is_valid()))
            rows[index[tested], context] = tested
            chrom = genes["chrom"].to_pylist()
            tss = (arrow.to_numpy(genes["pos"]) - arrow.to_numpy(genes["distance"])).tolist()
            for row, gene in zip(tested.tolist(), index[tested].tolist(), strict=True):
                if gene not in places:
                    places[gene] = chrom_key(chrom[row]), int(tss[row])
            if "symbol" in genes.column_names:
                named = zip(index.tolist(), genes["symbol"].to_pylist(), strict=True)
                symbols = {gene: symbol for gene, symbol in named if symbol} | symbols
        if not places:
            raise InputError("none of these scans has a p-value.", "Scan with looser filters.")
        order = sorted(places, key=lambda gene: (chrom_order(places[gene][0]), places[gene][1]))
        self.gene_ids = [ids[gene] for gene in order]
        self.symbols = [symbols.get(gene) for gene in order]
        self.chromosomes = [places[gene][0] for gene in order]
        self.tss = [places[gene][1] for gene in order]
        self.rows = rows[order]

    def study(self, context: int) -> Study:
        """Open one context's inputs again. Inputs that are gone or changed raise `InputError`."""
        results = self.scans[context]
        needs_quality = bool(results.manifest["settings"].get("min_imputation_quality"))
        key = (self.genotypes[context], needs_quality)
        # Only the last files' lists are kept, as those of a whole genome take much memory.
        lists = self._variant_lists.get(key, {})
        self._variant_lists = {key: lists}
        return Study.reopen(results.folder, digests=self._digests, variant_lists=lists)

    def __len__(self) -> int:
        return len(self.scans)

    def column(self, name: str) -> NDArray[np.float64]:
        """(genes, contexts): a numeric column of the scans' genes.parquet, NaN without a test."""
        return self.aligned([arrow.to_numpy(results.genes[name]) for results in self.scans])

    def aligned(self, values: Sequence[NDArray]) -> NDArray[np.float64]:
        """(genes, contexts), from an array for each scan with a value for each of its rows."""
        columns = [own[rows] for own, rows in zip(values, self.rows.T, strict=True)]
        return np.where(self.rows >= 0, np.column_stack(columns), np.nan)

    def gene_labels(self) -> pa.Table:
        """The columns gene_id and symbol."""
        columns = [arrow.from_strings(self.gene_ids), arrow.from_strings(self.symbols)]
        return pa.table(columns, ["gene_id", "symbol"])
