"""The command `compile`, which fills the kernel cache for an image or a shared installation."""

import os

import click

from acmescan.cli.options import THREADS, Flag, command
from acmescan.errors import InputError
from acmescan.options import Switch

_PORTABLE = (
    "Compile for nearly any processor of this architecture instead of for this one, as a container "
    "image needs."
)


@command(Flag("--portable", Switch(), _PORTABLE), THREADS, name="compile")
def compile_kernels(portable: bool, threads: int | None) -> None:
    """Compile all kernels now, so that no first run has to wait for them.

    They go into $ACMESCAN_CACHE_DIR if that is set, and otherwise into the user's cache folder.
    """
    from acmescan.jit import ahead, cache
    from acmescan.jobs.progress import progress
    from acmescan.jobs.threads import available_threads

    folder, chosen = cache.folder(), os.environ.get("ACMESCAN_CACHE_DIR")
    if folder is None or (chosen and not (os.path.isdir(chosen) and folder.samefile(chosen))):
        raise InputError(
            f"kernels cannot be stored in {chosen or 'any cache folder'}.",
            "Set ACMESCAN_CACHE_DIR to a folder that you can write to.",
        )
    count, stored = len(ahead.catalogue()), 0
    with progress("compile", count) as advance:
        for is_stored in ahead.fill(threads or available_threads(), portable):
            stored += is_stored
            advance(1)
    if stored < count:
        raise OSError(
            f"only {stored} of {count} kernels were stored in {folder}, perhaps for lack of disk "
            "space or memory.\nRun the same command again; the stored kernels are kept."
        )
    name, _ = cache.portable_processor() if portable else cache.processor()
    click.echo(f"{count} kernels for the processor type {name} are in {folder}.")
