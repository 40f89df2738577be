"""What every receipt holds. It is the record that is written last, and means complete."""

from typing import Any, NotRequired, TypedDict

from acmescan.results.records import Stamped

StepSettings = dict[str, Any]  # each option's JSON value; which options, only the step knows


class Fingerprint(TypedDict):
    """One input. Another step's results have that step's job as their digest, and no size."""

    path: str
    relative: NotRequired[str]  # the path from the result folder
    bytes: NotRequired[int]
    digest: str


Fingerprints = dict[str, list[Fingerprint]]  # by the option that names the files


def scan_as_input(job: str) -> Fingerprints:
    """The inputs of a product that is made of the scan with this job ID."""
    return {"out": [{"path": "the scan", "digest": job}]}


class Recipe(TypedDict):
    """All that decides a product's results."""

    settings: StepSettings
    inputs: Fingerprints


class ListedPart(TypedDict):
    """A part as a receipt lists it."""

    file: str
    unit: Any
    cost: int
    rows: int


class Machine(TypedDict):
    """What a part was computed with."""

    processor: str
    libraries: dict[str, str]  # their versions


class Receipt(Stamped):
    """The receipt of any product."""

    job: str
    files: list[str]  # its outputs, from the result folder


class NamedResult(Recipe):
    """One result of a product that is made in one go."""

    checksums: dict[str, str]  # of its files


class SimpleReceipt(Receipt):
    """The receipt of a product that is made in one go. Its job is the scan's."""

    results: NotRequired[dict[str, NamedResult]]


class StepReceipt(Receipt, Recipe):
    """The receipt of a step, which adds the keys of its own outcome."""

    method: NotRequired[int]  # see `Step.method`
    warning_codes: NotRequired[list[str]]  # one for each of the outcome's "warnings"
    created: str
    machines: NotRequired[list[Machine]]  # each that wrote a part
    parts: list[ListedPart]
