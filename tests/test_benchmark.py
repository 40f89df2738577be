"""The benchmark's bookkeeping. Its cases here are commands that take no time."""

import pytest

from benchmarks import tables
from benchmarks.cases import PARTS, Bench
from benchmarks.ledger import Ledger
from benchmarks.measure import Case
from benchmarks.peers import WHOLE_JOB
from benchmarks.run import chosen


@pytest.fixture(autouse=True)
def without_syncing(monkeypatch):
    monkeypatch.setattr("os.sync", lambda: None)


def test_an_interrupted_benchmark_goes_on_and_changed_code_starts_again(tmp_path):
    log, gate, file = (tmp_path / name for name in ("log", "gate", "measurements.json"))
    scripts = {"a": f"echo a >> {log}", "b": f"test -e {gate} && echo b >> {log}"}
    cases = [Case("w", k, [["sh", "-c", v]], tmp_path / "out") for k, v in scripts.items()]

    def measured(ledger):
        log.write_text("")
        ledger.measure(cases, 2, lambda _: None)
        return "".join(log.read_text().split())

    with pytest.raises(SystemExit, match="b failed"):
        measured(Ledger(file))
    gate.touch()
    assert measured(Ledger(file)) == "bab"
    assert measured(Ledger(file)) == ""
    changed = Ledger(file)
    changed.code = "other"
    assert "a (earlier code)" in tables.markdown(list(changed.rows.values()), changed.code)
    assert measured(changed) == "abab"


def test_chosen_rows_bring_their_baseline_and_listing_makes_nothing(tmp_path):
    bench = Bench(tmp_path / "data", tmp_path / "work", None, wanted=[])
    cases = [case for part in PARTS for case in getattr(bench, part)()]
    assert len({(case.workload, case.program) for case in cases}) == len(cases)
    assert [c.program for c in chosen(cases, "10 x.*lean")] == ["acmescan", "acmescan, lean"]
    assert not list(tmp_path.iterdir())


def test_sampled_passes_are_scaled_in_the_peers_total():
    common = {"workload": "w", "code": "c", "megabytes": 1, "seconds": [3.0]}
    passes = zip(WHOLE_JOB, (1, 0.1, 0.1), strict=True)
    rows = [common | {"program": name, "share": share} for name, share in passes]
    assert "in all (scaled to all genes) | 63.0 |" in tables.markdown(rows, "c")
