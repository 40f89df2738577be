"""Traces sample IDs that a program has rewritten back to the IDs that the other files have.

Each rule undoes one program's rewriting. A rule is used only if it makes more samples match and
merges no two IDs, so that it cannot spoil files that matched already.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

from acmescan.remarks import Remarks

_FILE = re.compile(r"^.*[/\\]|\.(bam|sam|cram)$")
_PIPELINE_SUFFIXES = re.compile(
    r"([._]?Aligned(\.sortedByCoord)?\.out|[._](sort(ed)?|dedup|markdup|rmdup|md))+$"
)
_FAMILY = re.compile(r"0_(.+)|(.+)_\2")


def _file_stems(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Undo featureCounts, which names a column by its alignment file, as in /data/S1.sorted.bam."""
    stems = [_FILE.sub("", name) for name in names]
    return [stem if stem in known else _PIPELINE_SUFFIXES.sub("", stem) for stem in stems]


def _without_families(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Undo PLINK, which exports FID_IID, where the family is 0 or the sample's own ID."""
    found = [match[1] or match[2] for match in map(_FAMILY.fullmatch, names) if match]
    return found if len(found) == len(names) else list(names)


def _whole_numbers(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Undo pandas, which writes 17 as 17.0 in a column of numbers that has a missing value."""
    return [name.removesuffix(".0") if name[:-2].isdecimal() else name for name in names]


def _as_r_writes(name: str) -> str:
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _before_r(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Undo R's data frames, which turn the column GTEX-1 into GTEX.1, and 17 into X17."""
    if not any("." in name or name.startswith("X") for name in names if name[:1].isalpha()):
        return list(names)
    numbered = [name for name in names if re.fullmatch(r"X\d+", name)]
    if numbered and numbered == [f"X{at + 1}" for at in range(len(numbered))]:
        return list(names)  # what R calls columns that never had names
    # A name that R would have changed and did not shows that the file is not from R.
    if any(name in known and name != _as_r_writes(name) for name in names):
        return list(names)
    originals = _by_r_spelling(tuple(known))
    return [originals.get(name, name) for name in names]


@lru_cache(maxsize=1)  # Each column of a side table is tried against the same IDs.
def _by_r_spelling(known: tuple[str, ...]) -> dict[str, str]:
    """The IDs by the way in which R spells them, without any that R would spell alike."""
    rewritten = list(map(_as_r_writes, known))
    counts = Counter(rewritten)
    return {new: old for new, old in zip(rewritten, known, strict=True) if counts[new] == 1}


def respell(
    names: Sequence[str], known: Collection[str], source: str, remarks: Remarks
) -> list[str]:
    """Undo a program's rewriting of sample IDs, if more of them match then.

    Args:
        names: The IDs as one file has them.
        known: The IDs that they should match.
        source: What to call the file in the log.
        remarks: Told if the IDs were respelled.

    Returns:
        One ID for each of `names`, in order.
    """

    def hits(spelled: Sequence[str]) -> int:
        return sum(name in known for name in spelled)

    plain = hits(names)
    if plain == min(len(names), len(known)):
        return list(names)
    # R leaves some names as they are. The other programs leave none, so a match rules them out.
    rules = [_before_r] if plain else [_file_stems, _without_families, _whole_numbers, _before_r]
    for rule in rules:
        spelled = rule(names, known)
        if hits(spelled) > plain and len(set(spelled)) == len(set(names)):
            pairs = zip(names, spelled, strict=True)
            old, new = next((old, new) for old, new in pairs if old != new and new in known)
            remarks.decide(f"Sample IDs in {source} are respelled to match: {old} is {new}.")
            return spelled
    return list(names)
