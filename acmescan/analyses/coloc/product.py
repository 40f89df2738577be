"""The `coloc` command: compares every credible set of a folder with the GWAS around it."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc import findings
from acmescan.analyses.coloc.columns import GwasColumns
from acmescan.analyses.coloc.effects import FoldChange, fold_changes, per_doubling, several_signals
from acmescan.analyses.coloc.finemapped import FineMappedStudy, factor_columns
from acmescan.analyses.coloc.gwas import GwasEffect, SummaryStatistics
from acmescan.analyses.coloc.matching import places_of, search
from acmescan.analyses.coloc.posterior import Priors, Signal, hypotheses, log_sum
from acmescan.analyses.coloc.windows import GeneFactors, GeneWindow, SetWindows, factors_file
from acmescan.analyses.genewise import cis_results
from acmescan.analyses.settings import ColocSettings
from acmescan.arrow import Row
from acmescan.errors import InputError
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Table
from acmescan.jobs.product import SimpleProduct
from acmescan.options import stored_values
from acmescan.remarks import Remarks, examples, with_codes
from acmescan.results import sealed
from acmescan.results.folder import BAYES_FACTORS, MANIFEST
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints
from acmescan.results.records import write_record
from acmescan.study.provenance import fingerprint, whereabouts
from acmescan.study.stream import Study

# The endings that say how a file is saved or which program wrote it, and not what its trait is.
_ENDINGS = re.compile(
    r"(\.(gz|bgz|zst|bz2|xz|txt|tsv|csv|tbl|parquet|h|glm|linear|logistic|hybrid|firth|assoc|stats"
    r"|sumstats|regenie|saige|fastgwa|lbf_variable))+$",
    re.IGNORECASE,
)
_ROWS_AT_A_TIME = 1 << 18


def default_name(gwas: Path) -> str:
    """The name of a result if --name is not given: that of the file without its endings."""
    name = gwas.resolve().name if gwas.is_dir() else _ENDINGS.sub("", gwas.name)
    return re.sub(r"[^\w.+-]|^\W", "_", name)[:100] or "gwas"


def open_gwas(gwas: Path, remarks: Remarks | None = None) -> Table:
    """Open what --gwas names, and check its columns. A folder gives its Bayes factors."""
    if gwas.is_dir():
        if not (gwas / MANIFEST).exists():
            remedy = "Give a file of summary statistics, or a fine-mapped result folder."
            raise InputError("this folder holds no finished scan.", remedy, path=gwas)
        factors_file(Results(gwas)).close()
        return open_table(gwas / BAYES_FACTORS)
    if not factor_columns(table := open_table(gwas, remarks)):
        GwasColumns(table)
    return table


def check_files(files: Sequence[Path]) -> None:
    """Refuse the --gwas of a run now, and not after the scan, if a file is plainly of no use."""
    named: dict[str, Path] = {}
    for file in files:
        open_gwas(file)
        if not named.setdefault(name := default_name(file), file).samefile(file):
            cause = f"the results of this file and of {named[name]} would both be called {name}."
            raise InputError(cause, "Rename one, or give it to `acmescan coloc --name`.", path=file)


def with_gwas(earlier: list[dict[str, Any]], files: Sequence[Path]) -> list[dict[str, Any]]:
    """The keywords of each colocalisation that `run` makes: the `earlier` ones, and new files.

    A file that the folder has had keeps its settings, and so does a new file of the same name.
    """
    wanted = {each["name"]: each for each in earlier}
    for file in files:
        if all(each["gwas"].resolve() != file.resolve() for each in wanted.values()):
            name = default_name(file)
            wanted[name] = wanted.get(name, {}) | {"gwas": file, "name": None}
    return list(wanted.values())


class Coloc(SimpleProduct):
    """Writes coloc/NAME.parquet. A folder holds one result for each NAME."""

    name = "coloc"
    rests_on = "finemap"

    def __init__(self, folder: Path, **options: Any) -> None:
        """Check the `options`, which are those of `ColocSettings`, and open the scan."""
        self.folder, self.options = folder, ColocSettings(**options)
        self.results = cis_results(folder, self.name)
        self.settings = stored_values(self.options)
        self.settings["name"] = self.options.name or default_name(self.options.gwas)

    @property
    def result_name(self) -> str:
        return self.settings["name"]

    def inputs(self) -> Fingerprints:
        """The fine-mapping, known by its job's ID, and the GWAS."""
        gwas, finemap = self.options.gwas, self.results.receipt_of("finemap")
        file = gwas / BAYES_FACTORS if (gwas / BAYES_FACTORS).is_file() else gwas
        if gwas.is_dir() and file == gwas:
            open_gwas(gwas)  # This says what the folder lacks.
        own = fingerprint(file, self.folder)
        own.update(whereabouts(gwas, self.folder))
        sets = finemap["job"] if finemap else "none"
        return {"finemap": [{"path": "the credible sets", "digest": sets}], "gwas": [own]}

    def write(self, threads: int, study: Any) -> dict[str, Any]:
        self._check_name_is_free()
        remarks, options = Remarks(), self.options
        sets = SetWindows(self.results)
        table = open_gwas(options.gwas, remarks)
        comparison = None
        if sets.windows:
            comparison = _Comparison(sets, table, options, remarks)
            comparison.add_effects(self.folder, study, threads)
        else:
            remarks.warn("no_credible_sets", "The folder has no credible set to compare.")
        rows = comparison.rows if comparison else []
        genes = self.results.genes
        if "symbol" in genes.column_names:
            symbols = dict(
                zip(*genes.select(["gene_id", "symbol"]).to_pydict().values(), strict=True)
            )
            for row in rows:
                row["symbol"] = symbols[row["gene_id"]]

        files = findings.files_of(self.result_name)
        table_path, record_path, loci_path = (self.folder / name for name in files)
        loci_path.parent.mkdir(parents=True, exist_ok=True)
        with sealed.write(loci_path, findings.LOCI, compression="zstd") as writer:
            for piece in comparison.loci() if comparison else ():
                writer.write(piece)
        sealed.write_table(table_path, findings.table_of_rows(rows))
        gwas = comparison.gwas if comparison else None
        record = {
            "source": options.gwas.absolute().name,
            "settings": self.settings,
            "fine_mapped": bool(factor_columns(table)),
            "ratios": isinstance(gwas, SummaryStatistics) and gwas.ratios,
            "sets": sets.count,
            "rows": gwas.matcher.rows if gwas else 0,
            "decisions": remarks.decisions,
            "warnings": remarks.warnings,
            "dropped": remarks.dropped,
        }
        write_record(record_path, with_codes(record))
        return {"job": self.results.manifest["job"], "files": list(files)}

    def _check_name_is_free(self) -> None:
        """Two files of one name, in different folders, must not replace each other's results."""
        earlier = self.results_in(self.folder).get(self.result_name)
        if earlier is None or self.options.name:
            return
        before = Path(earlier["inputs"]["gwas"][0]["path"])
        if before.exists() and not before.samefile(self.options.gwas):
            raise InputError(
                f"the result called {self.result_name} is of another GWAS, {before}.",
                f"Give another --name, or --name {self.result_name} to replace that result.",
                path=self.folder,
            )


class _Comparison:
    """Reads the GWAS, and makes the table's `rows`: one for each set and each signal near it.

    Beside its columns, a row keeps its "variant" as an index among the known variants, and all the
    fields of its `FoldChange`.
    """

    def __init__(
        self, sets: SetWindows, table: Table, options: ColocSettings, remarks: Remarks
    ) -> None:
        self._sets, self._options, self._remarks = sets, options, remarks
        self.gwas: SummaryStatistics | FineMappedStudy
        if factor_columns(table):
            self.gwas = FineMappedStudy(table, sets, remarks)
        else:
            self.gwas = SummaryStatistics(table, sets, options, remarks)
        self.rows: list[Row] = []
        self._windows: list[GeneWindow] = []
        for window in sets.windows:
            if signals := self.gwas.signals(window):
                self._windows.append(window)
                factors = sets.factors(window)
                rows = [row for signal in signals for row in self._compare(factors, signal)]
                for row in sorted(rows, key=lambda row: row["set"]):
                    self.rows.append({"gene_id": window.gene_id} | row)

    def _compare(self, factors: GeneFactors, signal: Signal) -> Iterator[Row]:
        """A row for each of a gene's sets, from the variants that it shares with one signal."""
        options = self._options
        theirs = search(signal.variants, factors.variants)
        shared = np.flatnonzero(theirs >= 0)
        gwas = signal.log_factors[theirs[shared]]
        gwas_share = min(1, math.exp(log_sum(gwas) - signal.log_total))
        for number, every in factors.log_factors.items():
            eqtl = every[shared]
            row: Row = {"set": number, "gwas_trait": signal.trait, "gwas_signal": signal.number}
            row |= {"n_variants": len(shared), "gwas_share": gwas_share}
            row["set_share"] = min(1, math.exp(log_sum(eqtl) - log_sum(every)))
            if len(shared) and min(row["set_share"], gwas_share) >= options.min_overlap:
                found = hypotheses(eqtl, gwas, Priors(options.p1, options.p2, options.p12))
                row |= dict(zip(findings.HYPOTHESES, found.tolist(), strict=True))
                row["verdict"] = findings.UNDECIDED
                if found[4] > options.min_pp:
                    row["verdict"] = findings.COLOCALISED
                elif found[3] > options.min_pp:
                    row["verdict"] = findings.DISTINCT
                best = shared[(both := eqtl + gwas).argmax()]
                row |= factors.labels.slice(factors.rows[best], 1).to_pylist()[0]
                row["variant"] = int(factors.variants[best])
                row["variant_pp"] = math.exp(both.max() - log_sum(both))
            yield row

    def add_effects(self, folder: Path, study: Study | None, threads: int) -> None:
        """Flag the windows with several signals, and give the colocalised rows their effects."""
        gwas, known = self.gwas, self._sets.known
        hits = [row for row in self.rows if row.get("verdict") == findings.COLOCALISED]
        # Without the GWAS's own top variant, each of its proxies would pass for another signal.
        covered = {row["gene_id"] for row in self.rows if row["gwas_share"] >= 0.5}
        if (hits or covered) and (study := study or self._reopened(folder, threads)):
            if isinstance(gwas, SummaryStatistics):
                windows = [window for window in self._windows if window.gene_id in covered]
                flags = several_signals(study, windows, gwas.z, known)
                by_gene = dict(zip((window.gene_id for window in windows), flags, strict=True))
                for row in self.rows:
                    row["several_signals"] = by_gene.get(row["gene_id"])
            folds = fold_changes(study, ((row["gene_id"], row["variant"]) for row in hits), known)
            for row in hits:
                row |= folds.get((row["gene_id"], row["variant"]), FoldChange())._asdict()

        unsettled = []
        for row, effect in self._gwas_effects(hits, threads):
            sign = gwas.matcher.orientation(row["variant"], row.get("af", np.nan), effect.frequency)
            if not sign:
                unsettled.append(row["variant_id"])
                continue
            row |= {"gwas_z": sign * effect.z, "gwas_effect": sign * effect.effect}
            row["gwas_effect_se"] = effect.se
            if "log2_afc" in row:
                row |= per_doubling(row)
        if unsettled:
            self._remarks.warn(
                "alleles_unsettled",
                f"Colocalised sets without a direction, because neither the frequencies nor the "
                f"strand of the other variants settle which allele is which: {len(unsettled):,} "
                f"({examples(unsettled)}).",
            )

    def _gwas_effects(self, hits: list[Row], threads: int) -> Iterator[tuple[Row, GwasEffect]]:
        """Each row with its variant's GWAS effect, as far as that is known.

        A table of Bayes factors has no effects. Another result folder's is half its own refitted
        log2 fold change, so that `gwas_per_doubling` is in doublings too.
        """
        if isinstance(self.gwas, SummaryStatistics):
            for row in hits:
                yield row, self.gwas.effect(row["variant"])
        elif hits and (folder := self._options.gwas).is_dir():
            pairs = [(row["gwas_trait"], row["variant"]) for row in hits]
            study = self._reopened(folder, threads)
            folds = fold_changes(study, pairs, self._sets.known) if study else {}
            for row, pair in zip(hits, pairs, strict=True):
                if pair in folds:
                    fold, se, af, _ = folds[pair]
                    yield row, GwasEffect(fold / se if se else np.nan, fold / 2, se / 2, af)

    def _reopened(self, folder: Path, threads: int) -> Study | None:
        try:
            return Study.reopen(folder, threads)
        except InputError as error:
            self._remarks.warn(
                "inputs_unreadable",
                "Directions, effects and the check for several signals are left out, as they need "
                f"the scan's inputs. {error}",
            )
            return None

    def _loci_pieces(self) -> Iterator[tuple[str | None, int | None, NDArray, NDArray]]:
        """What the plots show: a trait, a signal's number, and some places with their heights."""
        if isinstance(self.gwas, SummaryStatistics):
            yield from ((None, None, *piece) for piece in self.gwas.loci(self._windows))
            return
        near = {id(each): each for window in self._windows for each in self.gwas.signals(window)}
        for signal in near.values():
            kept = signal.log_factors > 0  # The others are most of the rows, and show nothing.
            places = places_of(self._sets.known.keys[signal.variants[kept]])
            yield signal.trait, signal.number, places, signal.log_factors[kept] / math.log(10)

    def loci(self) -> Iterator[pa.Table]:
        """The GWAS's variants in the windows that have a signal, in the layout `LOCI`."""
        held: list[pa.Table] = []
        for trait, number, places, strength in self._loci_pieces():
            first = arrow.from_numpy(np.zeros(len(places), np.int32))
            columns = [
                arrow.from_strings([trait]).take(first),
                arrow.from_values(np.array([number], float), pa.int32()).take(first),
                *self._sets.known.chromosomes.columns(places).values(),
                arrow.from_values(strength, pa.float32()),
            ]
            held.append(pa.Table.from_arrays(columns, schema=findings.LOCI))
            if sum(map(len, held)) >= _ROWS_AT_A_TIME:
                yield pa.concat_tables(held)
                held = []
        if held:
            yield pa.concat_tables(held)
