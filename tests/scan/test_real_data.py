import numpy as np
import pandas as pd
import pytest

from acmescan import open_results
from tests.conftest import acmescan


def scan(geuvadis, genotypes, out):
    inputs = {
        "--genotypes": genotypes,
        "--expression": "expression.bed.gz",
        "--covariates": "covariates.txt.gz",
    }
    flags = [word for flag, name in inputs.items() for word in (flag, geuvadis / name)]
    acmescan("scan", *flags, "--expression-scale", "linear", "--out", out)
    return open_results(out)


@pytest.fixture(scope="module")
def real(geuvadis, tmp_path_factory):
    return scan(geuvadis, "genotypes.pgen", tmp_path_factory.mktemp("real"))


def test_every_row_agrees_with_acmeeqtl(geuvadis, real):
    pairs = real.pairs()
    assert len(pairs) == real.manifest["counts"]["pairs"] == 2_742_112
    expected = pd.read_parquet(geuvadis / "expected_acme.parquet")
    keys = ["gene_id", "variant_id"]
    ours = expected[keys].merge(pairs.to_pandas(), how="left", validate="one_to_one")
    assert len(ours) == 21_001
    np.testing.assert_allclose(ours.f_stat, expected.f_stat, rtol=1e-5, atol=1e-5)

    # ACMEeqtl reports for the minor allele.
    major, fold = ~expected.minor_is_alt, 1 + 2 * expected.eta
    assert list(ours.status == "extrapolated") == list(fold <= 0)
    assert np.allclose(ours.log2_afc[fold <= 0].abs(), np.log2(100))
    exists = ~(major & (fold <= 0))
    assert list(ours.eta.notna()) == list(exists)
    eta = expected.eta.mask(major, -expected.eta / fold)
    se = expected.eta_se.mask(major, expected.eta_se / fold**2)
    assert ((ours.eta - eta).abs() / se)[exists].max() < 0.002
    np.testing.assert_allclose(ours.eta_se[exists], se[exists], rtol=0.005)
    np.testing.assert_allclose(ours.beta0, expected.beta0.mask(major, expected.beta0 * fold), 0.002)


@pytest.mark.slow
def test_the_vcf_gives_the_same_bits_as_the_pgen(geuvadis, real, tmp_path):
    other = scan(geuvadis, "genotypes.vcf.gz", tmp_path)
    order = [("gene_id", "ascending"), ("pos", "ascending"), ("variant_id", "ascending")]
    assert other.pairs().sort_by(order).equals(real.pairs().sort_by(order))
    assert other.genes["variant_id"].equals(real.genes["variant_id"])
    assert other.manifest["dropped"] == real.manifest["dropped"]
