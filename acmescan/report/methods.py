"""The report's section "What was run": the settings, the input files, and what was dropped.

A report is made to be passed on. So this section gives files by name without their folders, and
counts the dropped samples without naming them.
"""

from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from acmescan.analyses.permute.shrinking import why_not_shrunk
from acmescan.formats import counted
from acmescan.report.findings import Findings
from acmescan.report.markup import Html, facts, table, tag, together
from acmescan.results.evidence import F_TEST
from acmescan.settings import LOG_SCALES, flag


def _options(settings: Mapping[str, object]) -> Html:
    """Settings as they would be typed on the command line, without those that are unset or off."""
    options = []
    for name, value in settings.items():
        # `trans` is a command of its own, and not an option.
        if value is None or value is False or name == "trans":
            continue
        if value is True:
            options.append(flag(name))
        else:
            options += [
                f"{flag(name)} {v}" for v in (value if isinstance(value, list) else [value])
            ]
    return together(part for option in options for part in (tag("code", option), " "))


def _pseudocount(findings: Findings) -> str:
    """The pseudocount, and whether the fold changes still hold it."""
    if not findings.corrected:
        return "Left in the fold changes"
    taken = findings.results.manifest["pseudocount"]
    return f"{taken:g}, taken out of the fold changes" if taken else "None"


def _test(findings: Findings) -> str:
    """The test of the pairs, which depends on the folder's format and the study's design."""
    results = findings.results
    if results.test is F_TEST:
        return "The F test of the ACME fit to log expression, which assumes normal errors"
    trait = "log expression"
    if results.format.weighted_traits and results.manifest["expression_scale"] == "counts":
        trait = (
            "each gene's residuals from a negative binomial model of its counts without the "
            "variant, in which a shallow sample counts for less than a deep one"
        )
    text = (
        "The robust test: a t test of the allele count on scores that are ranked until they are "
        f"normal given the covariates. The scores are made of {trait}"
    )
    inputs = results.manifest["inputs"]
    if results.format.weighted_traits and "sample_weights" in inputs:
        text += ". The samples' weights enter the scores, and not the allele count"
    if results.format.weighted_traits and findings.related and "sample_map" in inputs:
        text += ". Where a donor has several samples, they are summed into one value"
    return text


def _fold_changes(findings: Findings) -> str:
    """How the fold changes on this page were estimated, which depends on the folder's format."""
    manifest = findings.results.manifest
    if not findings.results.format.refits:
        text = "From the least-squares fit of ACME to log expression, and not refitted"
        return text + (
            ". Intervals are profile intervals of the F test" if findings.corrected else ""
        )
    scale = manifest["expression_scale"]
    if scale in LOG_SCALES and not manifest["pseudocount"]:
        how = "by least squares on the logarithms as they were given"
    else:
        variance = "a variance that grows with the mean"
        if scale == "counts":
            variance = "a negative binomial variance and the library size as an offset"
        how = (
            f"on expression's own scale without a pseudocount, by quasi-likelihood with "
            f"{variance}. Residuals are bounded at 3 SD"
        )
    return (
        f"ACME is refitted to each reported pair {how}. Standard errors and intervals rest on a "
        "sandwich estimate. The pairs table keeps the scan's quick estimates"
    )


def _shrinkage(findings: Findings) -> str:
    """How the shrunk fold changes were made, or why there are none."""
    if reason := why_not_shrunk(findings.results):
        return f"Missing: {reason}"
    return (
        "Each top variant's fold change, scaled by its expected true z over its observed z. An "
        "empirical-Bayes model allows a gene one causal variant or none, and learns from all genes "
        "how common, how strong and how near the TSS such variants are"
    )


def _errors(findings: Findings) -> str:
    """The model of the errors in words, or "" if they were independent and of equal variance."""
    inputs, allowed = findings.results.manifest["inputs"], []
    if findings.related:
        allowed.append("the kinship" if "kinship" in inputs else "a donor effect")
    if "sample_weights" in inputs:
        allowed.append("the samples' weights")
    if not allowed:
        return ""
    text = f"Generalised least squares with {' and '.join(allowed)}"
    if findings.related and findings.genes:
        median = np.median(findings.column("h2"))
        text += f", at each gene's h\N{SUPERSCRIPT TWO} by REML (median {median:.2f})"
    return text


def _interaction(findings: Findings) -> str:
    """The interaction test in words, or "" if the scan had none."""
    if (context := findings.context) is None:
        return ""
    return (
        f"A score test of whether the fold change depends on {context['context']}, which is also "
        "a covariate"
    )


def what_was_run(findings: Findings) -> Html:
    """The whole section."""
    manifest = findings.results.manifest
    settings, covariates = findings.results.settings, manifest["covariates"]
    around = "the TSS" if settings["window_around"] == "tss" else "the gene"
    reach = "more than" if findings.trans else "up to"
    steps = {
        "permute": findings.permute,
        "multisnp": findings.multisnp,
        "finemap": findings.finemap,
    }
    summary = {
        "Program": f"acmescan {manifest['program_version']}",
        "Pairs": f"Variants {reach} {settings['window']:,} bases from {around}",
        "Fits": counted(manifest["counts"]["status"]),
        "Test": _test(findings),
        "Fold changes": _fold_changes(findings),
        "Shrunk fold changes": _shrinkage(findings),
        "Errors": _errors(findings),
        "Interaction": _interaction(findings),
        "Expression scale": manifest["expression_scale"],
        "Pseudocount": _pseudocount(findings),
        "Decided": together(tag("div", each) for each in manifest["decisions"]),
        "trans" if findings.trans else "scan": _options(settings),
        **{step: _options(r["settings"]) for step, r in steps.items() if r},
    }
    names = tag("summary", f"Covariates: {len(covariates):,}"), tag("p", ", ".join(covariates))
    inputs = [
        [flag(role), PurePath(file["path"]).name, f"{file['bytes']:,}", file["digest"][:12]]
        for role, files in manifest["inputs"].items()
        for file in files
    ]
    dropped = [
        [kind.capitalize(), reason.replace("_", " "), f"{count:,}"]
        for receipt in (manifest, findings.permute)
        if receipt
        for kind, reasons in receipt["dropped"].items()
        for reason, count in reasons.items()
    ]
    return together(
        [
            facts(summary),
            tag("details", *names) if covariates else "",
            tag("h3", "Dropped"),
            table(["What", "Why", "How many"], dropped, (0, 1))
            if dropped
            else tag("p", "Nothing."),
            tag("h3", "Inputs"),
            table(["Option", "File", "Bytes", "Digest"], inputs, (0, 1, 3)),
        ]
    )
