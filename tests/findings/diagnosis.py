"""Made-up diagnostics, whose texts would be markup if the report did not escape them."""

from matplotlib.figure import Figure

from acmescan import open_results
from acmescan.results.records import write_record

MARKUP = "<i>not markup</i>"


def add_diagnosis(folder, job=None):
    (folder / "diagnose").mkdir()
    Figure(figsize=(1, 1)).savefig(folder / "diagnose/a.png")
    (folder / "diagnose/a.tsv").write_text(f"model\tshare\n{MARKUP}\t0.25\n")
    (folder / "diagnose/sample_swaps.tsv").write_text("sample\tbest_genotype\nS3\tS77\n")
    record = {
        "job": job or open_results(folder).manifest["job"],
        "seed": 1,
        "files": ["diagnose/a.png", "diagnose/a.tsv", "diagnose/sample_swaps.tsv"],
        "verdict": [{"state": "warning", "text": MARKUP}, {"state": "fine", "text": "The rest."}],
        "findings": [f"A finding, {MARKUP}."],
        "figures": [{"file": "diagnose/a.png", "title": f'"{MARKUP}', "caption": MARKUP}],
        "tables": [{"file": f"diagnose/{name}.tsv", "title": MARKUP} for name in ("a", "lost")],
    }
    write_record(folder / "diagnose.json", record)
