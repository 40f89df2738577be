"""Draws and writes a simulated study's covariates, effects and expression."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.bgzf import BgzfWriter


class ExpressionWriter:
    """Draws the covariates, then each gene's effect and expression, and writes them."""

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        ids: list[str],
        covariates: int,
        genes: int,
        rng: np.random.Generator,
    ) -> None:
        self._rng = rng
        self._names = (f"GENE{number:0{len(str(genes))}}" for number in range(1, genes + 1))
        self._row_format = "\t%.7g" * len(ids) + "\n"
        columns = "\t".join(ids)

        values = rng.normal(size=(covariates, len(ids))).round(4)
        values[:1] = rng.permutation(len(ids)) % 2
        self._centred = values - values.mean(axis=1, keepdims=True)
        if covariates:
            with (folder / "covariates.txt").open("w") as file:
                file.write(f"id\t{columns}\n")
                for number, row in enumerate(values):
                    file.write((f"factor{number}" if number else "sex") + self._format(row))

        self._bed = stack.enter_context(BgzfWriter(folder / "expression.bed.gz"))
        self._bed.write(f"#chr\tstart\tend\tgene_id\tgroup_id\tstrand\t{columns}\n".encode())
        self._truth = stack.enter_context((folder / "truth.tsv").open("w"))
        self._truth.write("gene_id\tvariant_id\tbeta0\tbeta1\teta\tlog2_afc\n")

    def write(self, chrom: str, body: tuple[int, int, str], variant: str, alt: NDArray) -> None:
        """Append a gene whose causal `variant`, if any, has ALT dosage `alt`, (samples,)."""
        rng, gene = self._rng, next(self._names)
        log2_afc = rng.choice([-1, 1]) * min(rng.gamma(3, 0.3), 4) if variant else 0.0
        eta = (2**log2_afc - 1) / 2
        noise_sd = 0.15 * (0.8 / 0.15) ** rng.random()
        gamma = rng.normal(size=len(self._centred)) * 0.3 / np.sqrt(max(1, len(self._centred)))
        # A sum in a fixed order, unlike a BLAS product, gives the same bytes on any thread count.
        shift = (gamma[:, None] * self._centred).sum(axis=0)
        y = np.log1p(eta * alt) + shift + rng.normal(0, noise_sd, len(alt))
        log_beta0 = max(rng.uniform(3, 8), -y.min())  # so that no expression is negative
        beta0 = np.exp(log_beta0)

        start, end, strand = body
        place = f"{chrom}\t{start - 1}\t{end}\t{gene}\t{gene}\t{strand}"
        self._bed.write((place + self._format(np.expm1(log_beta0 + y))).encode())
        effects = "\t".join(f"{value:.9g}" for value in (beta0, beta0 * eta, eta, log2_afc))
        self._truth.write(f"{gene}\t{variant}\t{effects}\n")

    def _format(self, row: NDArray) -> str:
        return self._row_format % tuple(row.tolist())
