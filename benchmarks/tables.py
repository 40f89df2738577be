"""The benchmark's results as a table and a chart."""

from pathlib import Path
from statistics import median

from benchmarks.ledger import Row
from benchmarks.peers import WHOLE_JOB


def _by_workload(rows: list[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["workload"], []).append(row)
    return groups


def _whole_job(group: list[Row]) -> list[Row]:
    """A row that adds up the peers' passes, if all were measured. A sampled pass is scaled up."""
    by_share = sorted(group, key=lambda row: -row["share"])
    found = [next((r for r in by_share if r["program"].startswith(n)), None) for n in WHOLE_JOB]
    if len(passes := [row for row in found if row]) < len(WHOLE_JOB):
        return []
    total, scaled = passes[0].copy(), any(row["share"] < 1 for row in passes)
    total["program"] = "QTLtools and susieR, in all" + " (scaled to all genes)" * scaled
    total["seconds"] = [sum(median(row["seconds"]) / row["share"] for row in passes)]
    total["megabytes"] = max(row["megabytes"] for row in passes)
    return [total]


def markdown(rows: list[Row], code: str) -> str:
    """The table. A ratio is to its workload's first row. Rows of other `code` are marked."""
    lines = [
        "| workload | program | median s | range | runs | ratio | peak MB | bytes a row |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for workload, group in _by_workload(rows).items():
        size = f" ({group[0]['pairs'] / 1e6:.1f} M pairs)" if "pairs" in group[0] else ""
        for row in group + _whole_job(group):
            times, seconds = row["seconds"], median(row["seconds"])
            digits = 2 if seconds < 10 else 1
            cells = [
                workload + size if row is group[0] else "",
                row["program"] + " (earlier code)" * (row["code"] != code),
                f"{seconds:.{digits}f}",
                f"{min(times):.{digits}f}-{max(times):.{digits}f}" if len(times) > 1 else "",
                str(len(times)),
                f"{seconds / median(group[0]['seconds']):.2f}",
                f"{row['megabytes']:,.0f}",
                f"{row['bytes_a_row']:.1f}" if "bytes_a_row" in row else "",
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def chart(rows: list[Row], path: Path) -> None:
    """Bars of wall time for the workloads that a peer also ran."""
    from matplotlib.figure import Figure

    from acmescan.analyses.drawing import COLOURS, styled

    ours = ("acmescan", "acmescan, lean", "acmescan, VCF")
    shown = {*ours, "floor", "QTLtools", "tensorQTL", "Matrix eQTL"}
    groups = _by_workload([row for row in rows if row["program"] in shown])
    groups = {k: v for k, v in groups.items() if any("QTL" in r["program"] for r in v)}
    if not groups:
        return
    with styled():
        figure = Figure((6.5, 0.4 + 0.3 * sum(len(group) + 2 for group in groups.values())))
        heights = [len(group) for group in groups.values()]
        axes = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
        for panel, (workload, group) in zip(axes, groups.items(), strict=True):
            ordered = sorted(group, key=lambda row: -median(row["seconds"]))
            names, seconds = (
                [r["program"] for r in ordered],
                [median(r["seconds"]) for r in ordered],
            )
            colours = [COLOURS["acme" if "acmescan" in name else "muted"] for name in names]
            names = [name.replace("floor", "writing alone") for name in names]
            bars = panel.barh(names, seconds, color=colours)
            panel.bar_label(bars, [f"{value:.3g} s" for value in seconds], padding=3)
            panel.set(title=workload, xlim=(0, 1.12 * seconds[0]))
        axes[-1].set_xlabel("wall time on 2 cores, seconds")
        figure.savefig(path)
