"""`status` and `finalize`."""

from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import click

from acmescan.cli import printing
from acmescan.cli.options import folder_argument

if TYPE_CHECKING:
    from acmescan.scan.job import Job

_STEPS = {
    "scan": ("acmescan.scan.step:Scan", printing.scan_summary),
    "permute": ("acmescan.analyses.permute:Permute", printing.permute_summary),
    "multisnp": ("acmescan.analyses.multisnp:MultiSnp", printing.multisnp_summary),
}


def _jobs(folder: Path) -> list["Job"]:
    from acmescan.results.folder import read_manifest
    from acmescan.scan.job import Job

    if not (jobs := [job for step in _STEPS if (job := Job.load(folder, step))]):
        read_manifest(folder)
    return jobs


@click.command()
@folder_argument
@click.option(
    "--tasks",
    type=click.IntRange(1),
    metavar="N",
    help="Name the missing tasks of an array of this size.  [default: the latest array's]",
)
def status(folder: Path, tasks: int | None) -> None:
    """Show what is done in DIR, and which tasks are missing.

    Every shard is read and checked against its checksum.
    """
    from acmescan.scan.runner import spans

    for job in _jobs(folder):
        receipt = job.receipt(reread=True)
        missing, total = [] if receipt else job.missing_units(), len(job.units)
        if receipt:
            click.echo(f"{job.step}: complete, {total:,} of {total:,} parts")
            continue
        click.echo(f"{job.step}: not finished, {total - len(missing):,} of {total:,} parts done")
        if damaged := [job.part(index) for index in missing if job.part(index).exists()]:
            click.echo(f"  damaged: {' '.join(path.name for path in damaged)}")
        if not missing:
            click.echo(f"  next: acmescan finalize {folder}")
        elif size := tasks or job.remembered_tasks():
            click.echo(f"  missing tasks of {size}: {spans(job.missing_tasks(size, missing))}")
        else:
            click.echo(f"  next: run the same {job.step} command again")


@click.command()
@folder_argument
def finalize(folder: Path) -> None:
    """Finish the job arrays in DIR once all their tasks are done.

    It checks every part, then writes the tables and, last, the manifest. It can be repeated.
    """
    from acmescan.scan import runner

    for job in _jobs(folder):
        where, summary = _STEPS[job.step]
        click.echo(summary(folder, runner.finalize(resolve_name(where), job)))
