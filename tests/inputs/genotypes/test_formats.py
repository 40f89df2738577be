"""The same calls give the same batches in every format."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from acmescan.genome import Region
from acmescan.inputs.genotypes.common import stream
from acmescan.inputs.genotypes.vcf import chunks
from tests.inputs.genotypes.studies import everything, make_calls, opened, rows_of, run, write

VCFS = ["vcf", "gzip", "bgzip", "tbi", "csi", "bcf", "bcf.csi", "raw.bcf"]
MATRICES = ["matrix", "parquet", "filematrix"]
EVERY = [*VCFS, "pgen", "pvar.zst", "bed", "bgen", *MATRICES]


def by_chromosome(rows):
    return sorted(rows, key=lambda row: row[0])


@pytest.fixture(scope="module")
def calls():
    return make_calls(sites=1500, samples=37)


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 9000)
    monkeypatch.setattr(stream, "PIECE", 4000)


@pytest.mark.parametrize("form", EVERY)
def test_any_region_and_samples_on_any_thread(calls, form, tmp_path):
    path, options = write(calls, form, tmp_path)
    source = opened(path, **options)
    expected = calls.rows()
    assert source.samples == calls.samples
    assert set(source.chromosomes) == {"2", "10", "X"}
    assert source.sites == len(calls.sites)
    assert by_chromosome(everything(source, 2000)) == by_chromosome(expected)
    positions = source.positions("10")
    if form.endswith(("tbi", "csi")):
        assert positions is None
    else:
        assert positions.tolist() == [row[1] for row in expected if row[0] == "10"]

    def check(seed):
        rng = np.random.default_rng(seed)
        chrom = str(rng.choice(["2", "10", "X"]))
        ends = rng.choice([row[1] for row in expected if row[0] == chrom], 2) + rng.integers(
            -1, 2, 2
        )
        region = Region(chrom, *sorted(ends.tolist()))
        samples = np.sort(rng.integers(0, 37, rng.integers(1, 50)))
        batches = list(source.read(region, samples, 64))
        assert rows_of(batches) == [
            (*row[:5], [row[5][i] for i in samples])
            for row in expected
            if row[0] == chrom and region.start <= row[1] <= region.end
        ]
        places = [row[1] for row in rows_of(batches)]
        at = np.unique([*places[::3], region.start])
        scattered = rows_of(list(source.read(region, samples, 64, at)))
        assert scattered == [row for row in rows_of(batches) if row[1] in at]
        for batch in batches:
            assert 0 < len(batch.pos) == batch.sites <= 64
            assert batch.pos.dtype == np.int32
            assert batch.values.dtype == (np.float32 if form == "bgen" else np.int8)
            assert batch.values.flags.c_contiguous

    list(ThreadPoolExecutor(3).map(check, range(12)))
    for nothing in (Region("7"), Region("2", 10**9, 2 * 10**9), Region("10", -500, 0)):
        assert not list(source.read(nothing, np.arange(3), 64))


@pytest.mark.parametrize(
    ("form", "keys", "field"),
    [
        ("pgen", "GT", None),
        *[
            (form, keys, field)
            for form in ("vcf", "bcf")
            for keys, field in [
                ("GT", None),
                ("GT:DP:DS:GP", None),
                ("GT:DP:DS:GP", "DS"),
                ("GT:DP:DS:GP", "gp"),
                ("DP:GP:DS", None),
                ("GP", None),
            ]
        ],
    ],
)
def test_multi_allelic_sites_give_a_variant_for_each_alt(form, keys, field, tmp_path):
    calls = make_calls(most_alts=3)
    source = opened(write(calls, form, tmp_path, keys=keys)[0], field=field)
    assert everything(source, 7) == calls.rows()
    batches = list(source.read(Region("2"), np.arange(2), 7))
    assert sum(batch.sites for batch in batches) == 40
    hard = keys.startswith("GT") and not field
    assert {batch.values.dtype.name for batch in batches} == {"int8" if hard else "float32"}


@pytest.mark.parametrize("form", ["pgen", "bed", "tbi", "gzip", "bcf"])
def test_the_tuned_paths_load_no_heavy_library(form, tmp_path):
    path, _ = write(make_calls(most_alts=1 if form == "bed" else 3), form, tmp_path)
    code = (
        "import sys, pathlib\n"
        "from acmescan.inputs.genotypes import genotype_files, open_genotypes\n"
        "paths = [pathlib.Path(sys.argv[1])]\n"
        "genotype_files(paths)\n"
        "assert not {'numpy', 'pyarrow'} & set(sys.modules)\n"
        "import numpy, acmescan.remarks, acmescan.genome\n"
        "source = open_genotypes(paths, acmescan.remarks.Remarks())\n"
        "assert list(source.read(acmescan.genome.Region('2'), numpy.arange(5), 9))\n"
        "assert not {'pandas', 'scipy', 'numba'} & set(sys.modules)\n"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", ["genotypes.pgen", "genotypes.vcf.gz"])
def test_real_calls_agree_with_bcftools(geuvadis, name, monkeypatch):
    monkeypatch.undo()
    fields = r"%CHROM %POS %ID %REF %ALT[ %GT]\n"
    region = ["-r", "chr22:29000000-29600000", "--regions-overlap", "0"]
    text = run("bcftools", "query", *region, "-f", fields, geuvadis / "genotypes.vcf.gz")
    expected = [
        (chrom, int(pos), name, ref, alt, [call.count("1") for call in calls])
        for chrom, pos, name, ref, alt, *calls in map(str.split, text.splitlines())
    ]
    source = opened(geuvadis / name)
    found = source.read(Region("22", 29_000_000, 29_600_000), np.arange(358), 500)
    assert len(expected) > 500
    assert rows_of(found) == expected
    assert source.sites == 85_485
