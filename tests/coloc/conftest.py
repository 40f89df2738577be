import json
import shutil

import pandas as pd
import pytest

from acmescan import run_coloc
from tests.coloc.studies import Population


@pytest.fixture(scope="session")
def population(tmp_path_factory):
    return Population.draw(tmp_path_factory.mktemp("coloc"))


@pytest.fixture(scope="session")
def fine_mapped(population):
    return population.fine_mapped()


@pytest.fixture
def folder(fine_mapped, tmp_path):
    return shutil.copytree(fine_mapped, tmp_path / "results")


@pytest.fixture
def gwas(population):
    return population.gwas()


@pytest.fixture
def compare(folder, tmp_path):
    """Runs coloc on a data frame or a path. Its table comes back with the record in `attrs`."""

    def run(gwas, sep="\t", **options):
        if isinstance(gwas, pd.DataFrame):
            gwas.to_csv(tmp_path / "trait.tsv", sep=sep, index=False, na_rep="#NA")
            gwas = tmp_path / "trait.tsv"
        table = run_coloc(folder, gwas, name="trait", threads=1, **options).coloc().to_pandas()
        table.attrs = json.loads((folder / "coloc/trait.json").read_text())
        return table.set_index(["gene_id", "set"])

    return run
