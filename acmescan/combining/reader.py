"""Reads the folder that `combine` wrote, as `Combined`."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TypedDict

import pyarrow as pa

from acmescan.errors import InputError
from acmescan.results.folder import COMBINE_RECEIPT, CONTEXTS, GENES
from acmescan.results.reader import read_table
from acmescan.results.receipt import SimpleReceipt
from acmescan.results.records import read_record


class ContextRecord(TypedDict):
    """What the receipt says of one context."""

    name: str
    folder: str  # The path of its scan, from the combined folder.
    samples: int
    donors: int
    shared_donors: list[int]  # With each context, in their order.
    genes: int  # Those with a test.
    egenes: int
    fdr: float  # The largest q-value of its eGenes.
    qvalues_from: str  # "permutation" or "Cauchy"
    refitted: bool  # False if its inputs were unreadable.


class CombinedCounts(TypedDict):
    """What `combine` found. Both kinds of finding are counted at `DEFAULT_FDR`."""

    genes: int
    egenes: int
    egenes_in_no_context: int  # Those that no context finds alone.
    genes_compared: int  # Those with a test of a difference.
    genes_differing: int


class CombinedReceipt(SimpleReceipt):
    """The contents of combine.json."""

    created: str
    contexts: list[ContextRecord]
    counts: CombinedCounts
    decisions: list[str]
    warnings: list[str]


class Combined:
    """The eQTLs of several contexts. Tables are pyarrow's, and `.to_pandas()` converts them."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        if (receipt := read_record(self.folder / COMBINE_RECEIPT, CombinedReceipt)) is None:
            remedy = "Name the folder that `acmescan combine` was given as --out."
            raise InputError("there are no combined results here.", remedy, path=folder)
        self.receipt: CombinedReceipt = receipt
        self.names = [context["name"] for context in receipt["contexts"]]

    @cached_property
    def genes(self) -> pa.Table:
        """One row for each gene: its lead variant, the pooled fold change, and both tests."""
        return read_table(self.folder / GENES)

    @cached_property
    def contexts(self) -> pa.Table:
        """One row for each gene in each context: that context's own fold change at the lead."""
        return read_table(self.folder / CONTEXTS)
