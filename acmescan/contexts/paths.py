"""Finds the contexts for which {context} in a path stands, and each context's input files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.inputs.genotypes.files import FORMATS
from acmescan.remarks import examples, log
from acmescan.settings import CONTEXT, ScanSettings, context_paths, flag


def find_contexts(settings: ScanSettings, chosen: Sequence[str] = ()) -> dict[str, ScanSettings]:
    """Make the settings of each context's scan.

    There is a context for each file that matches --expression. If all contexts share one file of
    expression, the first other path with {context} decides, and the genotypes come last.

    Args:
        settings: A scan's settings, with {context} in at least one path.
        chosen: The names of the contexts to use. By default all are used.

    Returns:
        The settings by the context's name, in alphabetical order. The other files of a context
        need not exist: its scan says so if they do not.

    Raises:
        InputError: No file matches, or a chosen context does not exist.
    """
    patterns = sorted(context_paths(settings), key=lambda each: each[0] == "genotypes")
    matches = {path: _matching_names(path, role == "genotypes") for role, path in patterns}
    role, deciding = patterns[0]
    if not (names := matches[deciding]):
        raise InputError(
            f"no file matches {flag(role)}, so there is no context.",
            f"Check the path. {CONTEXT} stands for any part of a file's or a folder's name.",
            path=deciding,
        )
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(
            f"no file matches for the context {examples(unknown)}.",
            f"The contexts are {', '.join(names)}.",
            path=deciding,
        )
    known = {name.casefold() for name in names}
    for other_role, path in [] if chosen else patterns[1:]:
        if extra := [name for name in matches[path] if name.casefold() not in known]:
            log.info(
                f"Left out, as they match {flag(other_role)} but not {flag(role)}: "
                f"{len(extra):,} ({examples(extra)})."
            )
    return {name: _filled(settings, name, matches) for name in names if name in (chosen or names)}


def _matching_names(pattern: Path, of_genotypes: bool) -> list[str]:
    """The sorted names that, put in place of {context}, make the pattern name a file.

    A path of genotypes may also lack its suffix, and hold * or {chrom}, as it may in any scan.
    """
    wildcards = {"*": "[^/]*", "{chrom}": "[0-9A-Za-z]+"} if of_genotypes else {}
    marks = "|".join(map(re.escape, [CONTEXT, *wildcards]))
    search, exact = "", ""
    for piece in re.split(f"({marks})", str(pattern)):
        search += "*" if piece == CONTEXT or piece in wildcards else glob.escape(piece)
        if piece != CONTEXT:
            exact += wildcards.get(piece, re.escape(piece))
        elif "(?P<name>" in exact:
            exact += "(?P=name)"
        else:  # A name that begins with a dot would hide the result folder, or lead out of --out.
            exact += "(?P<name>[^/.][^/]*)"
    suffixes = [*FORMATS, ""] if of_genotypes else [""]
    for suffix in suffixes:
        files = (file for file in glob.glob(search + suffix) if not os.path.isdir(file))
        found = (re.fullmatch(exact + re.escape(suffix), file) for file in files)
        if names := {each["name"] for each in found if each}:
            return sorted(names, key=lambda name: (name.casefold(), name))
    return []


def _filled(settings: ScanSettings, name: str, matches: dict[Path, list[str]]) -> ScanSettings:
    """The settings with a context's name in place of {context}.

    Where a pattern has no file of exactly this name, one that differs only in letter case will do.
    GTEx needs this: its counts have "liver" in their names, and its covariates have "Liver".
    """

    def fill(path: Path) -> Path:
        alike = [each for each in matches.get(path, []) if each.casefold() == name.casefold()]
        return Path(str(path).replace(CONTEXT, alike[0] if len(alike) == 1 else name))

    paths: dict[str, Any] = {}
    for role, _ in context_paths(settings):
        given = getattr(settings, role)
        paths[role] = tuple(map(fill, given)) if isinstance(given, tuple) else fill(given)
    return replace(settings, **paths)
