"""Sample IDs as programs rewrite them, traced back to the IDs that other files have."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from acmescan.remarks import Remarks

_FILE = re.compile(r"^.*[/\\]|\.(bam|sam|cram)$")
_STEPS = re.compile(
    r"([._]?Aligned(\.sortedByCoord)?\.out|[._](sort(ed)?|dedup|markdup|rmdup|md))+$"
)
_FAMILY = re.compile(r"0_(.+)|(.+)_\2")


def _file_stems(names: Sequence[str], known: Collection[str]) -> list[str]:
    """featureCounts names a column by its alignment file."""
    stems = [_FILE.sub("", name) for name in names]
    return [stem if stem in known else _STEPS.sub("", stem) for stem in stems]


def _without_families(names: Sequence[str], known: Collection[str]) -> list[str]:
    """PLINK exports FID_IID, where the family is 0 or the sample's own ID."""
    found = [match[1] or match[2] for match in map(_FAMILY.fullmatch, names) if match]
    return found if len(found) == len(names) else list(names)


def _in_r(name: str) -> str:
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _before_r(names: Sequence[str], known: Collection[str]) -> list[str]:
    """R's data frames turn the column GTEX-1 into GTEX.1, and 17 into X17."""
    numbered = [name for name in names if re.fullmatch(r"X\d+", name)]
    if numbered and numbered == [f"X{at + 1}" for at in range(len(numbered))]:
        return list(names)  # what R calls columns that never had names
    if any(name in known and name != _in_r(name) for name in names):
        return list(names)
    rewritten = list(map(_in_r, known))
    counts, original = Counter(rewritten), dict(zip(rewritten, known, strict=True))
    return [original[name] if counts[name] == 1 else name for name in names]


def respell(
    names: Sequence[str], known: Collection[str], source: str, remarks: Remarks
) -> list[str]:
    """The `names` in the file `source`, undoing a program's rewriting if more are `known` then."""

    def hits(spelled: Sequence[str]) -> int:
        return sum(name in known for name in spelled)

    plain = hits(names)
    if plain == min(len(names), len(known)):
        return list(names)
    # R leaves some names as they are. The other programs leave none, so a match rules them out.
    rules = [_before_r] if plain else [_file_stems, _without_families, _before_r]
    for rule in rules:
        spelled = rule(names, known)
        if hits(spelled) > plain and len(set(spelled)) == len(set(names)):
            pairs = zip(names, spelled, strict=True)
            old, new = next((old, new) for old, new in pairs if old != new and new in known)
            remarks.decide(f"Sample IDs in {source} are respelled to match: {old} is {new}.")
            return spelled
    return list(names)
