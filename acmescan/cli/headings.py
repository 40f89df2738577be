"""Headings for the help of the commands that take a scan's many options."""

import click

HEADINGS = {
    "Main files": "--config --genotypes --expression --covariates --out",
    "Expression": "--expression-scale --pseudocount --library-sizes --expression-pcs "
    "--gene-locations",
    "Genotypes": "--genotype-field --dosages --variant-locations",
    "Study design": "--sample-map --kinship --sample-weights --interaction",
    "Which samples and genes": "--samples --exclude-samples --genes --min-expression "
    "--min-detected",
    "Which variants": "--region --maf --mac --max-missing --min-imputation-quality --failed-filter",
    "Which pairs": "--window --window-around --pairs",
    "Tests and output": "--test --compare --p-threshold",
    "Slurm": "--tasks --max-running --partition --account --time --memory --sbatch",
    "Running": "--threads --shard --overwrite --refresh --dry-run --help",
}


class HeadedCommand(click.Command):
    """Lists its options as `HEADINGS` does, and any that it lacks last, under "Other"."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        left = {max(param.opts, key=len): param for param in self.get_params(ctx)}
        for heading, flags in {**HEADINGS, "Other": " ".join(left)}.items():
            params = [left.pop(flag) for flag in flags.split() if flag in left]
            if rows := [row for param in params if (row := param.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)
