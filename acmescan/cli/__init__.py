"""The command line: parse, call the library, print.

Commands import the library inside their bodies, so that `--help` answers at once.
"""

import click

from acmescan.cli import (
    analyses,
    diagnose,
    export,
    figures,
    jobs,
    query,
    run,
    scan,
    simulate,
    submit,
)
from acmescan.cli.process import Group
from acmescan.version import __version__


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="acmescan")
def main() -> None:
    """Genome-wide cis-eQTL scans with the ACME model: a fold change for every pair.

    Exit status: 0 done, 2 bad usage or input, 1 anything else.
    """


def add_command(command: click.Command) -> None:
    """Add a command, and to `submit` too if it runs a step."""
    main.add_command(command)
    submit.add_if_step(command)


for _command in (
    run.run,
    scan.scan,
    scan.trans,
    analyses.permute,
    analyses.multisnp,
    analyses.finemap,
    diagnose.diagnose,
    query.query,
    figures.plot,
    figures.report,
    export.export,
    submit.submit,
    jobs.status,
    jobs.finalize,
    jobs.make_rules,
    simulate.simulate,
):
    add_command(_command)
