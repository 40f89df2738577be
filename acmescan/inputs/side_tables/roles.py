"""The roles that a side table's columns can play, and the names that announce each role."""

import re
from dataclasses import dataclass, replace

from acmescan.inputs.phenotypes.genes import GENE_ID_NAMES
from acmescan.inputs.tables.table import name_key


@dataclass(frozen=True)
class Role:
    """What a column is wanted for.

    Attributes:
        word: What messages call the column's cells.
        heading: The column name that a remedy suggests. It must match the first of `names`.
        names: Patterns for the `name_key` of a column with this role, the most telling first.
        repeats: Whether the cells are IDs that may stand in many rows, as a map's donors do.
    """

    word: str
    heading: str
    names: tuple[str, ...]
    repeats: bool = False

    def rank(self, name: str) -> int | None:
        """The index of the first pattern that a column's name matches, or None."""
        key = name_key(name)
        return next((at for at, each in enumerate(self.names) if re.fullmatch(each, key)), None)


def _id_names(words: str) -> tuple[str, str]:
    """Patterns for names such as "donor" and "donor_id", and for looser ones: "wgs_donor_id"."""
    return f"({words})(id|name)?s?", f".*({words}).*id"


_SAMPLE = _id_names("sample|rna|rnaseq|expr|expression|library|specimen|aliquot")
_DONOR = _id_names(
    "donor|geno|genotype|individual|indiv|indv|participant|subj|subject|patient|person|dna|vcf|"
    "wgs|iid"
)
_SIZES = "libsize librarysizes? sizefactors? size total reads totalreads totalcounts"

# The two columns of a sample map.
MAPPED_SAMPLE = Role("sample", "sample", _SAMPLE)
DONOR = Role("donor", "donor", _DONOR, repeats=True)
# Every other table may name a sample by its own ID or by its donor's. IID is PLINK's name for both.
SAMPLE = Role("sample", "sample", (f"iid|{_SAMPLE[0]}", _SAMPLE[1], *_DONOR))
# "id" and "name" are left out, since in a table of pairs they may as well be the variant's.
GENE = Role(
    "gene", "phenotype_id", tuple(name_key(n) for n in GENE_ID_NAMES if n not in ("id", "name"))
)
PAIRED_GENE = replace(GENE, repeats=True)
VARIANT = Role(
    "variant",
    "variant_id",
    ("variantid", "variant", "snpid", "snps?", "rsid", "varid", "marker"),
    repeats=True,
)
GROUP = Role(
    "group",
    "group_id",
    ("groupid", "group|gid", "geneid", "gene", "cluster(id)?|locus", "genename"),
    repeats=True,
)
LIBRARY_SIZE = Role("library size", "library_size", tuple(_SIZES.split()))
NORM_FACTOR = Role("norm factor", "norm.factors", ("normfactors",))
WEIGHT = Role("weight", "weight", ("(sample)?weights?", "(n|num)?cells|cellcounts?"))
CONTEXT = Role("context", "context", ("context",))


def _any_of(*roles: Role) -> str:
    """One pattern for all the names of some roles."""
    return "|".join(pattern for role in roles for pattern in role.names)


_ID_NAMES = _any_of(SAMPLE, GENE, VARIANT)
# The names after the roles' often head small whole numbers, which match numeric IDs by chance.
_VALUE_NAMES = _any_of(GROUP, LIBRARY_SIZE, NORM_FACTOR, WEIGHT, CONTEXT) + (
    r"|fid|pat|mat|family(id)?|.*batch.*|plate|lane|pool|site|visit|sex|gender|.*age|chr(om)?|pos"
)


def names_ids(name: str) -> bool:
    """Whether a column's name says that it holds the IDs of samples, donors, genes or variants."""
    return re.fullmatch(_ID_NAMES, name_key(name)) is not None


def names_values(name: str) -> bool:
    """Whether a column's name says that it holds something other than IDs."""
    return re.fullmatch(_VALUE_NAMES, name_key(name)) is not None and not names_ids(name)


def is_heading(cell: str) -> bool:
    """Whether a cell is a familiar column name, which marks its row as the header."""
    return names_ids(cell) or names_values(cell) or name_key(cell) in ("id", "name")
