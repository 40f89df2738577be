"""Whether a product is up to date, and with which settings and inputs to make it again.

Every product is judged alike. It is up to date if its files are complete, and if its recipe (the
settings and the fingerprints of the inputs) is the one that the folder has stored.
"""

from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.jobs.job import Job
from acmescan.jobs.product import Product, SimpleProduct, checksum
from acmescan.jobs.registry import product_named, with_dependents
from acmescan.jobs.step import Step
from acmescan.results.folder import WORK
from acmescan.results.receipt import Fingerprints, Recipe
from acmescan.results.records import Stamped, read_record, write_record

_REMEMBERED = f"{WORK}/remembered.json"


class _Remembered(Stamped):
    """The recipes of the products that a new scan has removed, by product and by result."""

    recipes: dict[str, dict[str, Recipe]]


def up_to_date(product: Product, check_inputs: bool = True) -> bool:
    """Whether the folder holds the product, finished and undamaged, with this very recipe.

    Args:
        product: The product as it is wanted now.
        check_inputs: False takes the inputs to be unchanged, for when one is no longer at hand.
    """
    if isinstance(product, Step):
        job = Job.load(type(product), product.folder)
        if job is None or job.finishing_as(product).receipt() is None:
            return False
        return not job_changes(job, product, product.inputs() if check_inputs else job.inputs)
    assert isinstance(product, SimpleProduct)
    before = product.results_in(product.folder).get(product.result_name or "")
    if before is None or any(
        checksum(product.folder / name) != stored for name, stored in before["checksums"].items()
    ):
        return False
    return not _changes(before, product, product.inputs() if check_inputs else before["inputs"])


def job_changes(job: Job, step: Step, inputs: Fingerprints) -> list[str]:
    """In words, each reason why the step cannot go on in the folder without removing results."""
    harmless = [
        name
        for name, value in step.settings.items()
        if name in step.finishing_settings
        or (name, job.settings.get(name), value) in job.format.old_defaults
    ]
    found = _changes(Recipe(settings=job.settings, inputs=job.inputs), step, inputs, harmless)
    if job.must_restart(step) and len(with_dependents(job.kind, job.folder)) > 1:
        found.append(
            "it is incomplete, another version of acmescan made it, and starting it again "
            "would remove the analyses that rest on it"
        )
    return found


def _changes(
    before: Recipe, product: Product, inputs: Fingerprints, harmless: Container[str] = ()
) -> list[str]:
    """In words, how a product differs from a stored recipe, but for the `harmless` settings."""
    settings = product.earlier_settings() | before["settings"]
    found = [
        product.describe_change(name, settings.get(name), value)
        for name, value in product.settings.items()
        if name not in harmless and settings.get(name) != value
    ]
    for role in before["inputs"] | inputs:
        digests = [file["digest"] for file in before["inputs"].get(role, [])]
        now, option = inputs.get(role, []), product.option(role)
        if digests == [file["digest"] for file in now]:
            continue
        if not now:
            found.append(f"{option} is no longer given")
        elif new := [file["path"] for file in now if file["digest"] not in digests]:
            found.append(f"{option}: {new[0]} is new or has changed")
        else:
            found.append(f"{option}: names other files than before")
    return found


def remembered_arguments(kind: type[Product], folder: Path) -> list[dict[str, Any]]:
    """The constructor's keywords for each result of a product that the folder has, or has had."""
    recipes = _read_remembered(folder).get(kind.name, {}) | _stored_recipes(kind, folder)
    return [each["settings"] | _input_files(each["inputs"], folder) for each in recipes.values()]


def remember(kinds: list[type[Product]], folder: Path, forget: bool) -> None:
    """Store the recipes of products that are about to be removed, so that `run` can follow them.

    They are kept on disk because the new scan may be interrupted, or be run by itself. With
    `forget`, only the products that are `always_remembered` keep theirs.
    """
    recipes = _read_remembered(folder)
    for kind in kinds:
        with suppress(InputError):  # A damaged record must not prevent starting afresh.
            recipes[kind.name] = recipes.get(kind.name, {}) | _stored_recipes(kind, folder)
    if forget:
        recipes = {name: r for name, r in recipes.items() if product_named(name).always_remembered}
    if recipes:
        (folder / WORK).mkdir(exist_ok=True)
        write_record(folder / _REMEMBERED, {"recipes": recipes})
    else:
        (folder / _REMEMBERED).unlink(missing_ok=True)


def _read_remembered(folder: Path) -> dict[str, dict[str, Recipe]]:
    record = read_record(folder / _REMEMBERED, _Remembered)
    return record["recipes"] if record else {}


def _stored_recipes(kind: type[Product], folder: Path) -> dict[str, Any]:
    """The recipe of each result that the folder holds. A step's counts even if it is unfinished."""
    if issubclass(kind, Step):
        job = Job.load(kind, folder)
        return {kind.name: Recipe(settings=job.settings, inputs=job.inputs)} if job else {}
    assert issubclass(kind, SimpleProduct)
    return kind.results_in(folder)


def _input_files(inputs: Fingerprints, folder: Path) -> dict[str, Path]:
    """The files that a product was given, which may have moved together with the folder."""
    files = {}
    for role, (file, *_) in inputs.items():
        if "relative" in file:
            moved = (folder / file["relative"]).resolve()
            files[role] = moved if moved.exists() else Path(file["path"])
    return files
