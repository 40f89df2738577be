"""The types of receipts.

A receipt is the JSON record of a product. It is written after the product's files, so its presence
means that they are complete.
"""

from typing import Any, NotRequired, TypedDict

from acmescan.results.records import Stamped

StepSettings = dict[str, Any]  # the JSON value of each of a product's settings, by name


class Fingerprint(TypedDict):
    """Identifies one input by its content. An input that is no file has no size."""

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
    """The processor and the libraries with which a part was computed."""

    processor: str
    libraries: dict[str, str]  # their versions


class Receipt(Stamped):
    """The receipt of any product."""

    job: str
    files: list[str]  # the paths of its outputs, from the result folder


class NamedResult(Recipe):
    """One result of a product that is made in one go."""

    checksums: dict[str, str]  # of its files


class SimpleReceipt(Receipt):
    """The receipt of a product that is made in one go. Its job is the scan's."""

    results: NotRequired[dict[str, NamedResult]]


class StepReceipt(Receipt, Recipe):
    """The receipt of a step. Each step adds keys of its own, which are called its outcome."""

    method: NotRequired[int]  # see `Step.method`
    warning_codes: NotRequired[list[str]]  # one for each of the outcome's "warnings"
    created: str
    machines: NotRequired[list[Machine]]  # every kind of machine that wrote a part
    parts: list[ListedPart]
