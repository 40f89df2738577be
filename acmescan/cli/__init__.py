"""The command line: parse, call the library, print.

Commands import the library inside their bodies, so that `--help` answers at once.
"""

from importlib import import_module
from pkgutil import iter_modules

import click

from acmescan import __version__
from acmescan.cli.process import Group


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="acmescan")
def main() -> None:
    """Genome-wide cis-eQTL scans with the ACME model: a fold change for every pair.

    Exit status: 0 done, 2 bad usage or input, 1 anything else.
    """


for _module in iter_modules(__path__):
    for _value in vars(import_module(f"{__name__}.{_module.name}")).values():
        if isinstance(_value, click.Command):
            main.add_command(_value)
