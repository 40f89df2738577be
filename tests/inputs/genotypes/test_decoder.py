"""The VCF and BCF decoder against htslib and plink2, and its advice against the shell."""

import subprocess

import cyvcf2
import numpy as np
import pytest

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes.vcf import chunks
from acmescan.remarks import Remarks
from tests.inputs.genotypes.studies import (
    everything,
    opened,
    rows_of,
    run,
    values_of,
    vcf_text,
    write,
)


def random_vcf(rng):
    """Up to 4 ALTs, mixed ploidy and phase, half-missing calls, and fields in any order."""
    samples, lines = [f"s{i}" for i in range(rng.integers(1, 20))], []
    for chrom in ("chr2", "chr10", "chrX"):
        for pos in 1 + np.cumsum(rng.choice([0, 1, 700, 30_000], 25)):
            alts, gaps = rng.choice([1, 1, 1, 2, 4]), rng.choice([0, 0.2])
            keys = ["GT", *rng.permutation(["DS", "GP", "DP"])]
            cells = []
            for _ in samples:
                ploidy = 1 if chrom == "chrX" and rng.random() < 0.5 else 2
                call = [str(allele) for allele in rng.integers(0, alts + 1, ploidy)]
                if ploidy == 2:
                    call = ["." if rng.random() < gaps else allele for allele in call]
                width = alts + 1 if ploidy == 1 else (alts + 1) * (alts + 2) // 2
                fields = {
                    "GT": str(rng.choice(["/", "|"])).join(call),
                    "DS": ",".join(f"{x:.3g}" for x in ploidy * rng.random(alts) / alts),
                    "GP": ",".join(f"{x:.4f}" for x in rng.dirichlet(np.ones(width))),
                    "DP": str(rng.choice([3, 300, 70_000])),
                }
                cells.append(":".join(fields[key] for key in keys))
            alt = ",".join(["C", "G" * 17, "*", "<DEL>"][:alts])
            site = [chrom, pos, f"v{len(lines)}", "A" * rng.choice([1, 300]), alt, ".", "."]
            lines.append([*site, "X=" + "x" * rng.choice([1, 400]), ":".join(keys), *cells])
    return vcf_text(samples, lines)


def by_htslib(path, field):
    for record in cyvcf2.VCF(str(path)):
        calls = [call[:-1] for call in record.genotypes]
        for number, alt in enumerate(record.ALT, 1):
            values = []
            for sample, call in enumerate(calls):
                if field == "GT":
                    value = call.count(number)
                elif field == "DS":
                    value = record.format("DS")[sample, number - 1]
                else:
                    alleles = range(len(record.ALT) + 1)
                    pairs = [(a, b) for b in alleles for a in range(b + 1)]
                    kinds = pairs if len(call) == 2 else list(zip(alleles))
                    p = record.format("GP")[sample, : len(kinds)]
                    value = p @ [kind.count(number) for kind in kinds] / p.sum()
                values.append(-9 if field == "GT" and -1 in call else value * 2 / len(call))
            yield record.CHROM, record.POS, record.ID, record.REF, alt, values


@pytest.mark.parametrize("form", ["vcf", "gzip", "tbi", "csi", "bcf.csi", "raw.bcf"])
def test_random_files_agree_with_cyvcf2(tmp_path, monkeypatch, form):
    monkeypatch.setattr(chunks, "CHUNK", 5000)
    rng = np.random.default_rng(list(form.encode()))
    path, _ = write(random_vcf(rng), form, tmp_path)
    for field in ("GT", "DS", "GP"):
        source, expected = opened(path, field=field), list(by_htslib(path, field))
        found = everything(source)
        assert [row[:5] for row in found] == [row[:5] for row in expected]
        np.testing.assert_allclose([r[5] for r in found], [r[5] for r in expected], atol=1e-5)
        start, end = sorted(rng.choice([row[1] for row in found if row[0] == "chr10"], 2).tolist())
        part = rows_of(source.read(Region("10", start, end), np.arange(len(source.samples)), 7))
        inside = [row for row in found if row[0] == "chr10" and start <= row[1] <= end]
        assert [row[:5] for row in part] == [row[:5] for row in inside]


def record(chrom, pos, keys="GT", *cells):
    return [chrom, pos, ".", "A", "C", ".", ".", ".", keys, *(cells or ["0/1"])]


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_uncertain_males_as_plink2_exports_them(tmp_path, form):
    cells = ["0:0.125", "1:0.875", "0/1:0.75", "1/1:2"]
    path, _ = write(vcf_text("abcd", [record("X", 9**7, "GT:DS", *cells)]), "vcf", tmp_path)
    (tmp_path / "sex").write_text("#IID SEX\na 1\nb 1\nc 2\nd 2\n")
    load = ["--vcf", path, "dosage=DS", "--update-sex", tmp_path / "sex"]
    run("plink2", *load, "--make-pgen", "--out", tmp_path / "p")
    export = ["--export", "vcf", "vcf-dosage=DS", "--out", tmp_path / "out"]
    run("plink2", "--pfile", tmp_path / "p", *export)
    path, _ = write((tmp_path / "out.vcf").read_text(), form, tmp_path)
    assert values_of(opened(path, field="DS")).tolist() == [[0.25, 1.75, 0.75, 2]]


@pytest.mark.parametrize("form", ["vcf", "tbi", "csi"])
def test_records_at_position_0_are_counted(tmp_path, form):
    places = [("1", 0), ("1", 0), ("1", 5), ("2", 0), ("3", 0), ("3", 8)]
    path, _ = write(vcf_text("a", [record(*place) for place in places]), form, tmp_path)
    remarks = Remarks()
    source = opened(path, remarks=remarks)
    assert [row[:2] for row in everything(source)] == [("1", 5), ("3", 8)]
    assert (source.sites, list(source.chromosomes)) == (2, ["1", "3"])
    assert remarks.dropped == {"variants": {"no_position": 4}}


def test_the_advice_for_unsorted_records_works_without_a_header(tmp_path):
    text = vcf_text("a", [record("1", 10), record("2", 5), record("1", 9)])
    path, _ = write(text[text.index("#CHROM") :], "gzip", tmp_path, name="my calls")
    with pytest.raises(InputError) as error:
        opened(path)
    subprocess.run(str(error.value).rpartition("header: ")[2], shell=True, cwd=tmp_path, check=True)
    rows = everything(opened(tmp_path / "sorted.vcf"))
    assert [row[:2] for row in rows] == [("1", 9), ("1", 10), ("2", 5)]
