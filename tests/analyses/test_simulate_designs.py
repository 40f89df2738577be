import numpy as np
import pytest
from scipy import stats

from acmescan.analyses.simulate.study import simulate
from acmescan.errors import InputError
from tests.analyses.test_simulate import SMALL, contents, pgen, table
from tests.conftest import acmescan

EVERYTHING = {"families": 4, "repeats": 2, "interaction": True}


def strong_genes(folder):
    """The truth and ln(TPM) of the genes whose reads add no noise to speak of."""
    truth, bed = table(folder / "truth.tsv"), table(folder / "expression.bed.gz")
    strong = truth.beta0 > 30
    return truth[strong], np.log(bed[strong].iloc[:, 6:].clip(lower=1e-3))


def test_siblings_share_as_mendel_has_it_and_as_the_kinship_says(tmp_path):
    simulate(tmp_path, samples=401, genes=1, variants=4400, chromosomes=22, families=4, vcf=False)
    calls, pairs = pgen(tmp_path), table(tmp_path / "kinship.tsv")
    place = {name: at for at, name in enumerate(table(tmp_path / "genotypes.psam")["#IID"])}
    stated = np.zeros((401, 401))
    stated[pairs.id1.map(place), pairs.id2.map(place)] = pairs.kinship
    assert np.count_nonzero(stated) == 401 + 100 * 6
    found = np.cov(stats.zscore(calls[calls.std(axis=1) > 0.3], axis=1).T) / 2
    for kinship in (0, 0.25, 0.5):
        assert found[np.triu(stated == kinship)].mean() == pytest.approx(kinship, abs=0.015)

    # A quarter of pairs have both haplotypes in common, and chromosomes assort independently.
    chrom = table(tmp_path / "genotypes.pvar")["#CHROM"].to_numpy()
    one, other = np.nonzero(stated == 0.25)
    same = calls[:, one] == calls[:, other]
    identical = np.array([same[chrom == f"chr{number}"].all(axis=0) for number in range(1, 9)])
    assert identical.mean() == pytest.approx(0.25, abs=0.03)
    assert (identical[1:] & identical[:-1]).mean() == pytest.approx(1 / 16, abs=0.025)


@pytest.mark.parametrize(("design", "shared"), [({"families": 2}, 0.5), ({"repeats": 2}, 1)])
def test_relatives_resemble_each_other_by_the_stated_heritability(tmp_path, design, shared):
    simulate(tmp_path, samples=3000, genes=100, variants=300, covariates=0, vcf=False, **design)
    truth, y = strong_genes(tmp_path)
    plain = truth.variant_id.isna()
    found = [stats.spearmanr(row[::2], row[1::2]).statistic for row in y[plain].to_numpy()]
    assert np.ptp(truth.h2[plain]) > 0.6
    np.testing.assert_allclose(found, shared * truth.h2[plain], atol=0.09)


def test_each_donor_is_in_each_condition_with_the_stated_fold_changes(tmp_path):
    simulate(tmp_path, samples=4000, genes=80, variants=300, covariates=0, vcf=False, **EVERYTHING)
    truth, y = strong_genes(tmp_path)
    samples = table(tmp_path / "sample_map.tsv").merge(table(tmp_path / "context.tsv"))
    assert list(samples["sample"]) == list(y)
    assert (samples.groupby("donor").condition.agg(set) == {"control", "treated"}).all()
    donor = table(tmp_path / "genotypes.psam", index_col=0).index.get_indexer(samples.donor)
    sites, calls = table(tmp_path / "genotypes.pvar", index_col="ID").index, pgen(tmp_path)
    assert (truth.int_log2_afc[truth.variant_id.isna()] == 0).all()
    causal = truth.dropna()
    assert 0.2 < (causal.int_log2_afc != 0).mean() < 0.8
    for gene in causal.itertuples():
        alt = calls[sites.get_loc(gene.variant_id), donor]
        for condition, change in {"control": 0, "treated": gene.int_log2_afc}.items():
            left = y.loc[gene.Index] - np.log1p((2 ** (gene.log2_afc + change) - 1) / 2 * alt)
            own = (samples.condition == condition).to_numpy()
            line = stats.linregress(alt[own], left[own])
            assert abs(line.slope) < 5 * line.stderr


def test_the_printed_command_names_the_design_and_the_seed_decides_it(tmp_path):
    flags = [f"--{name}={value}" for name, value in SMALL.items()]
    flags += ["--families", 4, "--repeats", 2, "--interaction", "--dosages"]
    words = acmescan("simulate", "--out", tmp_path / "a", *flags).stdout.split()
    files = {"kinship": "kinship", "sample-map": "sample_map", "interaction": "context"}
    for option, name in files.items():
        assert words[words.index(f"--{option}") + 1] == str(tmp_path / "a" / f"{name}.tsv")
    simulate(tmp_path / "b", **SMALL, **EVERYTHING, dosages=True)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_design_files_are_replaced_only_if_they_were_simulated(tmp_path):
    simulate(tmp_path, **SMALL, **EVERYTHING)
    simulate(tmp_path, **SMALL)
    assert not {"kinship.tsv", "sample_map.tsv", "context.tsv"} & set(contents(tmp_path))
    (tmp_path / "kinship.tsv").write_text("my own")
    simulate(tmp_path, **SMALL)
    with pytest.raises(InputError, match="in the way"):
        simulate(tmp_path, **SMALL, families=2)
    assert (tmp_path / "kinship.tsv").read_text() == "my own"
