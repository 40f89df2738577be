"""The truth grid: known effects planted in each real data set, under each study design.

| Module | Job | Add there |
|---|---|---|
| `cohorts` | reads the real expression | a data set, in `DATA_SETS` |
| `designs` | turns a cohort into one of repeated donors, and so on | a design, in `DESIGNS` |
| `variants` | makes up genotypes | |
| `studies` | plants effects, and returns a study as arrays | |
| `scanning` | writes a study's files and scans them through the public API | |
| `estimands` | pairs what a scan reports with the truth | a statistic, in `estimands_of` |
| `measures` | false positives, power, bias and coverage, with Monte Carlo errors | |
| `cells` | measures one cell and judges it by the targets | |
| `tables` | prints the results | |
| `analyses` | checks `permute` and `finemap` in a cell, as a command of its own | |
| `coloc` | checks `coloc` on real LD, as a command of its own | |
| `rivals` | sets the robust test beside other tests, jaxQTL's among them | |
| `contexts` | the rows for `combine`, as a command of its own | |

To try an estimator without the scan:

    study = planted_study("monocytes", "weights")
    study.values[g], study.genotypes[g], study.cohort.covariates, study.log2_afc[g, 0]
"""

from benchmarks.grid.cells import measure_cell, misses
from benchmarks.grid.studies import Study, null_study, planted_study

__all__ = ["Study", "measure_cell", "misses", "null_study", "planted_study"]
