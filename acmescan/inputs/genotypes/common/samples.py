"""The sample tables beside PLINK and BGEN files: .psam, .fam and .sample."""

from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.reader import check_samples
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks

_INDIVIDUAL = ("iid", "id2", "id", "id1")


def read_samples(path: Path, remarks: Remarks) -> list[str]:
    """The individual IDs; where these repeat across families, FID_IID."""
    oxford = path.suffix == ".sample"
    table = open_table(
        path, remarks, header=lambda cells: oxford or "iid" in map(name_key, cells[:2])
    )
    if table.has_header:
        family, individual = table.find("fid", "id1"), table.find(*_INDIVIDUAL)
    else:
        family, individual = 0, 1 if len(table.names) > 1 else None
    if individual is None:
        raise InputError(
            "there is no column of sample IDs.",
            "A .psam or .sample file names it IID or ID_2; a .fam file has it second.",
            path=path,
        )
    families, ids = table.strings(individual if family is None else family, individual)
    if oxford and ids[:1] == ["0"]:  # the line of column types
        families, ids = families[1:], ids[1:]
    if len(set(ids)) < len(ids) == len(set(zip(families, ids, strict=True))):
        ids = [f"{fid}_{iid}" for fid, iid in zip(families, ids, strict=True)]
        remarks.decide(f"{path.name} repeats IDs across families: samples are named as {ids[0]}.")
    return check_samples(ids, path)
