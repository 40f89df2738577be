"""The table that groups phenotypes, such as the introns of one gene."""

from collections.abc import Sequence
from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.genes import match_genes
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks, examples

_HEADINGS = frozenset(map(name_key, ("phenotype_id", "phenotype", "gene_id", "group_id", "group")))


def read_groups(path: Path, ids: Sequence[str], remarks: Remarks) -> dict[str, str]:
    """The group of each of `ids` that the file lists, from its first two columns."""
    table = open_table(path, remarks, header=lambda row: any(name_key(c) in _HEADINGS for c in row))
    layout = "Give two columns: the ID in the expression file, and its group."
    if len(table.names) < 2:
        raise InputError("there is only one column.", layout, path=path)
    members, groups = max(
        (table.strings(0, 1), table.strings(1, 0)), key=lambda pair: len(match_genes(pair[0], ids))
    )
    if not (known := match_genes(members, ids)):
        cause = f"none of its IDs ({examples(members)}) is in the scan ({examples(ids)})."
        raise InputError(cause, layout, path=path)
    found: dict[str, str] = {}
    for member, group in zip(members, groups, strict=True):
        if member in known and group and found.setdefault(known[member], group) != group:
            cause = f"{member} is in the groups {found[known[member]]} and {group}."
            raise InputError(cause, "List each ID once.", path=path)
    remarks.drop("listed_genes", "not_in_expression", [m for m in members if m not in known])
    return found
