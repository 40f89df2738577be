"""Finds the classes that `acmescan.steps` registers, importing no more of them than it must."""

from pathlib import Path
from pkgutil import resolve_name

from acmescan.jobs.step import Product, Step
from acmescan.results.folder import WORK
from acmescan.steps import OTHER_PRODUCTS, STEPS


def step_named(name: str) -> type[Step]:
    """A registered step."""
    return resolve_name(STEPS[name])


def all_products() -> list[type[Product]]:
    """Everything that is registered."""
    return [resolve_name(where) for where in (STEPS | OTHER_PRODUCTS).values()]


def products_in(folder: Path) -> list[type[Product]]:
    """The first step, and all else that has left a plan or a receipt in the folder, in order."""
    (_, first), *others = (STEPS | OTHER_PRODUCTS).items()
    begun = [
        where
        for name, where in others
        if (folder / WORK / name).exists() or (folder / f"{name}.json").exists()
    ]
    return [resolve_name(where) for where in (first, *begun)]


def with_dependents(kind: type[Product], folder: Path) -> list[type[Product]]:
    """A product, and then whatever in the folder rests on it, directly or not."""
    found = [kind]
    for other in products_in(folder):
        if any(other.rests_on == each.name for each in found):
            found.append(other)
    return found
