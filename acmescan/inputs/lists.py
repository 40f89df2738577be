"""Reads the side tables about genes: a list of genes, gene-variant pairs, and groups of genes."""

from collections.abc import Sequence
from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import GeneIds
from acmescan.inputs.side_tables.roles import GENE, GROUP, PAIRED_GENE, VARIANT, Role
from acmescan.inputs.side_tables.table import SideTable
from acmescan.inputs.tables.numbers import is_missing
from acmescan.remarks import Remarks


def read_genes(path: Path, ids: Sequence[str], remarks: Remarks) -> set[int]:
    """The indices in `ids` of the genes that a file lists."""
    lookup = GeneIds(ids)
    table = SideTable(path, lookup, GENE, remarks, width=1)
    table.required_key()
    listed = table.listed()
    found = lookup(listed)
    unknown = [name for name, gene in zip(listed, found, strict=True) if gene is None]
    remarks.drop("listed_genes", "not_in_expression", unknown)
    wanted = set(found)
    return {at for at, name in enumerate(ids) if name in wanted}


def _read_links(
    path: Path, ids: Sequence[str], key: Role, role: Role, remarks: Remarks
) -> list[tuple[str, str | None, str]]:
    """Read a table that links genes to something else.

    Args:
        path: The table.
        ids: The expression's genes.
        key: The role of the column of genes.
        role: The role of the column that they are linked to.
        remarks: Told which columns were taken.

    Returns:
        For each distinct row, the gene as the file spells it, the gene as `ids` does (None if `ids`
        lacks it), and what it is linked to ("" if that is missing).
    """
    lookup = GeneIds(ids)
    table = SideTable(path, lookup, key, remarks)
    genes = table.required_key().cells
    if (column := table.take_values(role)) is None:
        remedy = f"Give two columns: the ID in the expression file, and the {role.word}."
        raise InputError("there is only one column.", remedy, path=path)
    table.report()
    # A mark such as "-" is no ID. As a group, it would join all the genes that have none.
    linked = ["" if is_missing(cell) else cell for cell in column.cells]
    return list(dict.fromkeys(zip(genes, lookup(genes), linked, strict=True)))


def read_pairs(path: Path, ids: Sequence[str], remarks: Remarks) -> dict[int, list[str]]:
    """The listed variant IDs of each listed gene, without repeats, by the gene's index in `ids`."""
    index = {name: at for at, name in enumerate(ids)}
    pairs: dict[int, list[str]] = {}
    unknown, incomplete = [], []
    for name, gene, variant in _read_links(path, ids, PAIRED_GENE, VARIANT, remarks):
        if gene is None:
            unknown.append(f"{name} {variant}")
        elif not variant:
            incomplete.append(name)
        else:
            pairs.setdefault(index[gene], []).append(variant)
    remarks.drop("listed_pairs", "gene_not_in_expression", unknown)
    remarks.drop("listed_pairs", "no_variant_id", incomplete)
    return pairs


def read_groups(path: Path, ids: Sequence[str], remarks: Remarks) -> dict[str, str]:
    """The group of each of `ids` that a file lists, such as the gene of each intron."""
    links = _read_links(path, ids, GENE, GROUP, remarks)
    found: dict[str, str] = {}
    for name, gene, group in links:
        if gene and group and found.setdefault(gene, group) != group:
            cause = f"{name} is in the groups {found[gene]} and {group}."
            raise InputError(cause, "List each ID once.", path=path)
    remarks.drop("listed_genes", "not_in_expression", [name for name, gene, _ in links if not gene])
    return found
