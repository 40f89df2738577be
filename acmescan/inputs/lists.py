"""Reads the lists that select or group things: samples, genes, gene-variant pairs and groups."""

from collections.abc import Callable, Sequence
from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.genes import GENE_ID_NAMES, match_genes
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import Remarks, examples

_VARIANT_NAMES = ("variant_id", "variant", "snp_id", "snp", "snps", "rsid", "var_id", "marker")
_HEADINGS = frozenset(
    map(name_key, (*GENE_ID_NAMES, *_VARIANT_NAMES, "iid", "sample", "sample_id"))
)
_TO_SPACES = str.maketrans('\t,;|"', "     ")
_SEARCHED = 30  # how many columns are searched for IDs
_GROUP_HEADINGS = {"phenotypeid", "phenotype", "geneid", "groupid", "group"}


def _is_header(cells: list[str]) -> bool:
    return any(name_key(cell) in _HEADINGS for cell in cells)


def read_ids(path: Path, hits: Callable[[list[str]], int], remarks: Remarks) -> list[str]:
    """Read a list of IDs, without repeats.

    Args:
        path: A file with one ID a line, all IDs on one line, or a table with a column of IDs.
        hits: Counts how many of some IDs are in the study. The reading with the most is taken.
        remarks: Told of doubts about the file.
    """
    readings = []
    if not signature(path).startswith(b"PAR1"):
        text = b"".join(read_chunks(path, remarks)).decode()
        lines = [line.strip(' \t,;"') for line in text.split("\n")]
        lines = [line for line in lines if line and not line.startswith("#")]
        readings.append(lines[1:] if _is_header(lines[:1]) and not hits(lines[:1]) else lines)
        words = [line.translate(_TO_SPACES).split() for line in lines]
        if all(len(line) == 1 for line in words):
            return list(dict.fromkeys(readings[0]))
        if len(set(map(len, words))) > 1 and not {"\t", ",", ";"} & set("".join(lines)):
            # Lines of different lengths: IDs with spaces in them, or several IDs a line.
            readings.append([word for line in words for word in line])
            return list(dict.fromkeys(max(readings, key=hits)))
    table = open_table(path, remarks, header=_is_header)
    blocks = list(table.blocks())
    if sum(map(len, blocks)) == 1 and not table.has_header:
        readings.append(blocks[0].cells(0))
    iid = table.find("IID")
    for column in range(min(len(table.names), _SEARCHED)) if iid is None else [iid]:
        readings.append([cell for rows in blocks for cell in rows.strings(column)])
    return list(dict.fromkeys(filter(None, max(readings, key=hits))))


def _indices(path: Path, ids: Sequence[str], listed: list[str]) -> dict[str, int]:
    """The index in `ids` of each listed name that is a gene. A list without any is refused."""
    index = {name: at for at, name in enumerate(ids)}
    found = {name: index[gene] for name, gene in match_genes(listed, ids).items()}
    if not found:
        raise InputError(
            f"none of its genes ({examples(listed) or 'it lists none'}) "
            f"is in the expression file ({examples(ids)}).",
            "List genes under the IDs that the expression file uses.",
            path=path,
        )
    return found


def read_genes(path: Path, ids: Sequence[str], remarks: Remarks) -> set[int]:
    """The indices in `ids` of the genes that a file lists."""
    listed = read_ids(path, lambda names: len(match_genes(names, ids)), remarks)
    found = _indices(path, ids, listed)
    remarks.drop(
        "listed_genes", "not_in_expression", [name for name in listed if name not in found]
    )
    return set(found.values())


def read_pairs(path: Path, ids: Sequence[str], remarks: Remarks) -> dict[int, list[str]]:
    """The listed variant IDs of each listed gene, without repeats, by the gene's index in `ids`."""
    table = open_table(path, remarks, header=_is_header)
    variant, width = table.find(*_VARIANT_NAMES), len(table.names)
    if width < 2 or (variant is None and width > 2 and table.has_header):
        raise InputError(
            "no gene and variant columns were recognised.",
            "Give two columns, or name them gene_id and variant_id.",
            path=path,
        )
    candidates = [0, 1] if variant is None else [c for c in range(width) if c != variant]
    gene = table.find(*GENE_ID_NAMES)
    if gene is None or name_key(table.names[gene]) in ("id", "name"):
        columns = dict(zip(candidates, table.strings(*candidates), strict=True))
        gene = max(candidates, key=lambda column: len(match_genes(columns[column], ids)))
    genes, variants = table.strings(gene, int(gene == 0) if variant is None else variant)
    found = _indices(path, ids, genes)
    pairs: dict[int, list[str]] = {}
    unknown, incomplete = [], []
    for name, wanted in dict.fromkeys(zip(genes, variants, strict=True)):
        if name not in found:
            unknown.append(f"{name} {wanted}")
        elif not wanted:
            incomplete.append(name)
        else:
            pairs.setdefault(found[name], []).append(wanted)
    remarks.drop("listed_pairs", "gene_not_in_expression", unknown)
    remarks.drop("listed_pairs", "no_variant_id", incomplete)
    return pairs


def read_groups(path: Path, ids: Sequence[str], remarks: Remarks) -> dict[str, str]:
    """The group of each of `ids` that the file lists, from its first two columns."""
    table = open_table(
        path, remarks, header=lambda row: any(name_key(c) in _GROUP_HEADINGS for c in row)
    )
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
