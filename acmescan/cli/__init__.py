"""The command line. A command parses its options, calls the library and prints the outcome.

Commands import the library inside their bodies, so that `--help` answers without loading NumPy.
"""

import click

from acmescan.cli import cluster, kernels, outputs, query, steps
from acmescan.cli.process import Program
from acmescan.version import __version__

# Every command, under the heading and in the order in which `acmescan --help` lists it.
_COMMANDS = {
    "Scanning": [steps.run, *steps.SCANS, steps.pseudobulk],
    "Analysing a scan": [*steps.ANALYSIS_COMMANDS, steps.coloc, steps.diagnose, steps.combine],
    "Reading results": [query.query, outputs.plot, outputs.report, outputs.export],
    "Working on a cluster": [cluster.submit, cluster.status, cluster.finalize, *cluster.HIDDEN],
    "Installing": [kernels.compile_kernels],
    "Trying it out": [steps.simulate],
}


@click.group(
    cls=Program, sections=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="acmescan")
def main() -> None:
    """Genome-wide cis-eQTL scans with the ACME model: a fold change for every pair.

    Exit status: 0 done, 2 bad usage or input, 1 anything else.
    """
