"""Writes simulated genotypes as PLINK 2 files and as a VCF."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
import pgenlib
from numpy.typing import NDArray

from acmescan.analyses.simulate.population import DOSAGE_UNIT
from acmescan.bgzf import VcfWriter


class GenotypeWriter:
    """The PLINK 2 files and, if asked for, the VCF."""

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        ids: list[str],
        chromosomes: list[str],
        variants: int,
        *,
        dosages: bool,
        vcf: bool,
    ) -> None:
        self._dosages = dosages
        psam = "#IID\tSEX\n" + "".join(f"{name}\tNA\n" for name in ids)
        (folder / "genotypes.psam").write_text(psam)
        self._pvar = stack.enter_context((folder / "genotypes.pvar").open("w"))
        self._pvar.write("#CHROM\tPOS\tID\tREF\tALT\n")
        self._pgen = pgenlib.PgenWriter(
            bytes(folder / "genotypes.pgen"),
            len(ids),
            variant_ct=variants,
            nonref_flags=False,
            dosage_present=dosages,
        )
        # pgenlib refuses to close an unfinished file, which would hide the reason it is unfinished.
        stack.push(lambda failure, *_: None if failure else self._pgen.close())
        self._vcf = stack.enter_context(VcfWriter(folder / "genotypes.vcf.gz")) if vcf else None
        if self._vcf:
            header = ["##fileformat=VCFv4.2", "##source=acmescan simulate"]
            header += [f"##contig=<ID={chrom}>" for chrom in chromosomes]
            header += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
            if dosages:
                header += ['##FORMAT=<ID=DS,Number=A,Type=Float,Description="ALT dosage">']
            header += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids])]
            self._vcf.write("\n".join([*header, ""]).encode())

    def write(self, chrom: str, positions: NDArray, sites: list[str], values: NDArray) -> None:
        """Append `values`, (variants, samples): calls, or dosages in thousandths."""
        self._pvar.write("\n".join(sites) + "\n")
        if self._dosages:
            self._pgen.append_dosages_batch(values / np.float32(DOSAGE_UNIT))
        else:
            self._pgen.append_biallelic_batch(values)
        if self._vcf:
            middle = b"\t.\tPASS\t.\t" + (b"GT:DS" if self._dosages else b"GT")
            cells = _vcf_cells(self._dosages).take(values)
            lines = [
                b"".join((site.encode(), middle, row.tobytes(), b"\n"))
                for site, row in zip(sites, cells, strict=True)
            ]
            self._vcf.write_records(chrom, positions, lines)


@cache
def _vcf_cells(dosages: bool) -> NDArray[np.bytes_]:
    """The text, of one width, for each call or each dosage in thousandths."""
    calls = [b"\t0/0", b"\t0/1", b"\t1/1"]
    if not dosages:
        return np.array(calls)
    values = (np.arange(2 * DOSAGE_UNIT + 1) / DOSAGE_UNIT).tolist()
    return np.array([b"%s:%.3f" % (calls[round(value)], value) for value in values])
