"""Finds the classes that `acmescan.steps` registers, importing no more of them than it must."""

from pathlib import Path
from pkgutil import resolve_name

from acmescan.jobs.product import Product
from acmescan.jobs.step import Step
from acmescan.results.folder import WORK
from acmescan.steps import OTHER_PRODUCTS, STEPS


def step_named(name: str) -> type[Step]:
    """The class of a registered step."""
    return resolve_name(STEPS[name])


def product_named(name: str) -> type[Product]:
    """The class of a registered product, whether or not it is a step."""
    return resolve_name((STEPS | OTHER_PRODUCTS)[name])


def all_products() -> list[type[Product]]:
    """The class of every registered product, each after the one that it rests on."""
    return [product_named(name) for name in STEPS | OTHER_PRODUCTS]


def products_in(folder: Path) -> list[type[Product]]:
    """The first step, and every other product that has a plan or a receipt in the folder."""
    first, *others = STEPS | OTHER_PRODUCTS
    begun = [n for n in others if (folder / WORK / n).exists() or (folder / f"{n}.json").exists()]
    return [product_named(name) for name in (first, *begun)]


def with_dependents(kind: type[Product], folder: Path) -> list[type[Product]]:
    """A product, and then whatever in the folder rests on it, directly or not."""
    found = [kind]
    for other in products_in(folder):
        if any(other.rests_on == each.name for each in found):
            found.append(other)
    return found
