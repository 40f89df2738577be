"""The rows of the tables."""

from dataclasses import replace

from benchmarks.interaction.simulation import Scenario

ALL_AT_ONCE = Scenario(level=1, main=2, rise=4, noise=2)
NULLS = {
    "nothing": Scenario(),
    "noise doubled": Scenario(noise=2),
    "noise doubled in one in five": Scenario("one in five", noise=2),
    "noise doubled, four levels": Scenario("four levels", noise=2),
    "noise doubled by age": Scenario("age", noise=2),
    "noise doubled by a cell fraction": Scenario("cell fraction", noise=2),
    "noise doubled by a log-normal context": Scenario("log-normal", noise=2),
    "1% outliers of 50-fold, cell fraction": Scenario("cell fraction", outliers=True),
    "level raised 4-fold from 1 TPM": Scenario(level=1, rise=4),
    "4-fold eQTL and proxies": Scenario(main=2),
    "4-fold eQTL, level raised": Scenario(main=2, rise=4),
    "4-fold eQTL, level raised from 1 TPM": Scenario(level=1, main=2, rise=4),
    "8-fold, the causal variant alone": Scenario(level=1, main=3, rise=4, proxies=False),
    "4-fold, level raised from 1 TPM, noise doubled": ALL_AT_ONCE,
    "the same, cell fraction": replace(ALL_AT_ONCE, context="cell fraction"),
    "the same, four levels": replace(ALL_AT_ONCE, context="four levels"),
    "the same, dosages": replace(ALL_AT_ONCE, genotypes="dosages"),
    "the same, 10% missing": replace(ALL_AT_ONCE, genotypes="missing"),
    "monocytes": Scenario(counts=True),
    "monocytes, level raised, cell fraction": Scenario("cell fraction", rise=2, counts=True),
    "monocytes, 4-fold eQTL, level raised": Scenario(main=2, rise=4, counts=True),
}
RELATED = {
    "paired": Scenario("treatment", level=20, samples="donors"),
    "paired, noise doubled": Scenario("treatment", noise=2, samples="donors"),
    "paired, all at once": replace(ALL_AT_ONCE, context="treatment", samples="donors"),
    "donors, context shared": Scenario("by family", noise=2, samples="donors"),
    "siblings, context shared": Scenario("by family", noise=2, samples="siblings"),
    "dense kinship, context shared": Scenario("by family", noise=2, samples="dense"),
    "dense kinship, all at once": replace(ALL_AT_ONCE, context="by family", samples="dense"),
    "weights, cell fraction": Scenario("cell fraction", noise=2, samples="weighted"),
}
EFFECTS = {
    "two levels": Scenario(level=20, change=0.6),
    "at 1 TPM": Scenario(level=1, change=0.6),
    "one in five": Scenario("one in five", level=20, change=0.6),
    "four levels": Scenario("four levels", level=20, change=0.8),
    "age": Scenario("age", level=20, change=0.6),
    "cell fraction": Scenario("cell fraction", level=20, change=0.6),
    "paired": Scenario("treatment", level=20, change=0.4, samples="donors"),
    "weights": Scenario(level=20, change=0.4, samples="weighted"),
    "monocytes": Scenario(change=3, counts=True),
}
TIMED = [
    ("age", "calls", "unrelated"),
    ("age", "dosages", "unrelated"),
    ("four levels", "calls", "unrelated"),
    ("treatment", "calls", "donors"),
    ("age", "calls", "dense"),
]
