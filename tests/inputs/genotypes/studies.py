"""Small sets of calls, written in each format by other programs or by a few plain lines."""

import gzip
import shutil
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from acmescan.genome import Region
from acmescan.inputs.genotypes import open_genotypes
from acmescan.remarks import Remarks
from tests.conftest import need

FORMATS = (
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="x">\n'
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="x">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="x">\n'
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="x">\n'
    '##INFO=<ID=X,Number=1,Type=String,Description="x">\n'
)
COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"


def run(program, *arguments):
    need(shutil.which(program), program)
    extra = ["--threads", "1", "--memory", "700"] if program.startswith("plink") else []
    done = subprocess.run([program, *map(str, arguments), *extra], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@dataclass
class Calls:
    samples: list
    sites: list  # (chrom, pos, id, ref, [alts])
    alleles: np.ndarray  # (sites, samples, 2), -1 where missing

    def rows(self):
        """What a reader should give: (chrom, pos, id, ref, alt, counts) for each ALT."""
        return [
            (
                chrom,
                pos,
                f"{chrom}_{pos}_{ref}_{alt}" if name == "." else name,
                ref,
                alt,
                [-9 if -1 in pair else pair.count(number) for pair in pairs],
            )
            for (chrom, pos, name, ref, alts), pairs in zip(
                self.sites, self.alleles.tolist(), strict=True
            )
            for number, alt in enumerate(alts, 1)
        ]

    def part(self, sites=slice(None), samples=slice(None)):
        return replace(
            self,
            samples=np.array(self.samples)[samples].tolist(),
            sites=[self.sites[i] for i in np.arange(len(self.sites))[sites]],
            alleles=self.alleles[sites][:, samples],
        )

    def vcf(self, keys="GT"):
        def cell(pair, alts, key):
            if key == "GT":
                return "/".join("." if allele < 0 else str(allele) for allele in pair)
            if key == "DP" or -1 in pair:
                return "."
            if key == "DS":
                return ",".join(str(pair.count(alt)) for alt in range(1, alts + 1))
            every = [[a, b] for b in range(alts + 1) for a in range(b + 1)]
            return ",".join(str(int(each == sorted(pair))) for each in every)

        lines = []
        for (chrom, pos, name, ref, alts), pairs in zip(
            self.sites, self.alleles.tolist(), strict=True
        ):
            cells = [":".join(cell(p, len(alts), key) for key in keys.split(":")) for p in pairs]
            info = "X=" + "x" * ((pos % 7 == 0 and pos % 500) or 1)
            lines.append([chrom, pos, name, ref, ",".join(alts), ".", ".", info, keys, *cells])
        return vcf_text(self.samples, lines)


def vcf_text(samples, lines):
    contigs = "".join(f"##contig=<ID={name}>\n" for name in sorted({line[0] for line in lines}))
    table = "".join("\t".join(map(str, line)) + "\n" for line in [[COLUMNS, *samples], *lines])
    return "##fileformat=VCFv4.2\n" + contigs + FORMATS + table


def make_calls(sites=120, samples=11, most_alts=1, seed=1, chroms=("2", "10", "X")):
    """Contigs out of order, repeated positions and IDs, missing IDs, indels and missing calls."""
    rng = np.random.default_rng(seed)
    listed, alleles = [], []
    for chrom in chroms:
        for pos in (1 + np.cumsum(rng.choice([0, 3, 900, 40_000], sites // len(chroms)))).tolist():
            alts = ["C", "GT", "T"][: rng.integers(1, most_alts + 1)]
            name = rng.choice([".", "twice", f"rs{len(listed)}"], p=[0.1, 0.1, 0.8])
            listed.append((chrom, pos, str(name), "A" * rng.choice([1, 1, 20]), alts))
            pairs = rng.integers(0, len(alts) + 1, (samples, 2))
            pairs[rng.random(samples) < rng.choice([0, 0.2])] = -1
            alleles.append(pairs)
    return Calls([f"S{i:03}" for i in range(samples)], listed, np.array(alleles))


def write(calls, form, folder, name="g", keys="GT"):
    """Write `calls` (or VCF text) in one form; return the path and the options that read it."""
    prefix = Path(folder) / name
    if form in ("matrix", "parquet", "filematrix"):
        return _write_matrix(calls, form, prefix)
    source = Path(folder) / f"source_{name}.txt"
    source.write_text(calls if isinstance(calls, str) else calls.vcf(keys))
    plink = ["--vcf", source, "--out", prefix]
    if form == "vcf":
        return source.rename(f"{prefix}.vcf"), {}
    if form == "gzip":
        Path(f"{prefix}.vcf.gz").write_bytes(gzip.compress(source.read_bytes()))
        return Path(f"{prefix}.vcf.gz"), {}
    if form in ("bgzip", "tbi", "csi", "bcf", "bcf.csi", "raw.bcf"):
        path = Path(f"{prefix}.bcf" if "bcf" in form else f"{prefix}.vcf.gz")
        kind = "u" if form == "raw.bcf" else "b" if "bcf" in form else "z"
        run("bcftools", "view", "--no-version", f"-O{kind}", "-o", path, source)
        if form.endswith(("tbi", "csi")):
            run("bcftools", "index", "-ft" if form == "tbi" else "-fc", path)
        return path, {}
    if form == "bgen":
        run("plink2", *plink, "--export", "bgen-1.2", "ref-first", "bits=8")
        return Path(f"{prefix}.bgen"), {}
    if form == "bed":
        run("plink1.9", *plink, "--keep-allele-order", "--make-bed")
    else:
        run("plink2", *plink, "--make-pgen", *["vzs"] * (form == "pvar.zst"))
    return prefix, {}


def _write_matrix(calls, form, prefix):
    chrom, pos, ids, ref, alt, values = zip(*calls.rows(), strict=True)
    located = Path(f"{prefix}_locations.txt")
    table = [("snp", "chr", "pos", "ref", "alt"), *zip(ids, chrom, pos, ref, alt, strict=True)]
    located.write_text("".join("\t".join(map(str, row)) + "\n" for row in table))
    values = np.array(values)
    if form == "matrix":
        path = Path(f"{prefix}.txt")
        rows = [[name, *row] for name, row in zip(ids, values.tolist(), strict=True)]
        text = "".join("\t".join(map(str, row)) + "\n" for row in [["id", *calls.samples], *rows])
        path.write_text(text.replace("-9", "NA"))
    elif form == "parquet":
        path = Path(f"{prefix}.parquet")
        columns = [pa.array(ids), *(pa.array(column, mask=column < 0) for column in values.T)]
        pq.write_table(pa.table(columns, ["id", *calls.samples]), path)
    else:
        path = write_filematrix(prefix, np.where(values < 0, np.nan, values), calls.samples, ids)
    return path, {"variant_locations": located}


def write_filematrix(prefix, columns, row_names=(), column_names=()):
    columns.tofile(f"{prefix}.bmat")
    kind = "double" if columns.dtype.kind == "f" else "integer"
    ncol, nrow = columns.shape
    Path(f"{prefix}.desc.txt").write_text(
        f"ncol={ncol}\nnrow={nrow}\nsize={columns.itemsize}\ntype={kind}\n"
    )
    for part, names in (("row", row_names), ("col", column_names)):
        if len(names):
            Path(f"{prefix}.nms{part}.txt").write_text("".join(f"{name}\n" for name in names))
    return prefix


def opened(*paths, remarks=None, **options):
    return open_genotypes(paths, remarks or Remarks(), **options)


def rows_of(batches):
    return [
        (batch.chrom, *row)
        for batch in batches
        for row in zip(
            batch.pos.tolist(),
            batch.ids.to_pylist(),
            batch.ref.to_pylist(),
            batch.alt.to_pylist(),
            batch.values.tolist(),
            strict=True,
        )
    ]


def everything(source, size=50):
    samples = np.arange(len(source.samples))
    return rows_of(b for key in source.chromosomes for b in source.read(Region(key), samples, size))


def values_of(source):
    return np.array([row[-1] for row in everything(source)])
