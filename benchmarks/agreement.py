"""Sets acmescan's results on the real chromosome beside tensorQTL's.

python -m benchmarks.agreement [--data FOLDER] [--work FOLDER] [--tensorqtl PYTHON]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from acmescan.model.significance.permutation import storey
from benchmarks.cases import Bench
from benchmarks.measure import call
from benchmarks.run import common_options


def _tensorqtl(bench: Bench, *mode: object) -> Path:
    (case,) = bench.peers.tensorqtl("real chromosome", bench.copies(1), 1, *mode)
    bench.prepare(case)
    case.run()
    return bench.peer_out


def _egenes(folder: Path, seed: int) -> pd.DataFrame:
    call(sys.executable, "-m", "acmescan", "permute", folder, "--seed", seed, "--overwrite")
    return pd.read_parquet(folder / "egenes.parquet").set_index("gene_id")


def log_linear(bench: Bench) -> None:
    """The log-linear columns against tensorQTL's, which computes in single precision."""
    theirs = pd.read_parquet(next(_tensorqtl(bench, "cis_nominal").glob("*.parquet")))
    theirs = theirs.rename(columns={"phenotype_id": "gene_id"})
    both = pd.read_parquet(bench.out / "pairs").merge(theirs, on=["gene_id", "variant_id"])
    slope = ((both.ll_slope - both.slope).abs() / both.slope_se).max()
    se = (both.ll_slope_se / both.slope_se - 1).abs().max()
    p = np.abs(np.log10(both.ll_pvalue / both.pval_nominal)).max()
    print(f"Log-linear, {len(both):,} of tensorQTL's {len(theirs):,} pairs. Largest differences:")
    print(f"  slope {slope:.1e} SEs, SE {se:.1e} relatively, log10 p {p:.1e}")


def egenes(bench: Bench) -> None:
    """eGenes at 5% FDR, by the robust test and by tensorQTL's on the same y. q-values are ours."""
    ours, again = _egenes(bench.out, 1), _egenes(bench.out, 2)
    folder = _tensorqtl(bench, "cis", "--permutations", 1000, "--seed", 1)
    theirs = pd.read_csv(folder / "tensorqtl.cis_qtl.txt.gz", sep="\t", index_col=0).loc[ours.index]
    q = storey(theirs.pval_beta.to_numpy(), 0.05)[0]
    a, b, c = ours.qvalue <= 0.05, q <= 0.05, again.qvalue <= 0.05
    print(f"eGenes: both {sum(a & b)}, only acmescan {sum(a & ~b)}, only tensorQTL {sum(b & ~a)}")
    largest = np.fmax(ours.qvalue, q)[a != b].max()
    print(f"  where they differ, the larger q-value is at most {largest:.3f}")
    print(f"  acmescan with another seed differs from itself in {sum(a != c)}")
    rank = stats.spearmanr(ours.pvalue_beta, theirs.pval_beta).statistic
    print(f"  rank correlation of the gene-level p-values {rank:.4f}")


def main() -> None:
    """Print both comparisons."""
    options = common_options(__doc__).parse_args()
    bench = Bench(options.data, options.work, options.tensorqtl)
    scan = bench.scan("real chromosome", bench.copies(1), "", "--compare", "loglinear")
    bench.prepare(scan)
    scan.run()
    log_linear(bench)
    egenes(bench)


if __name__ == "__main__":
    main()
