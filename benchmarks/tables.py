"""The benchmark's results as a table and a chart."""

from pathlib import Path
from typing import Any

Result = dict[str, Any]


def _by_workload(results: list[Result]) -> dict[str, list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result["workload"], []).append(result)
    return groups


def markdown(results: list[Result]) -> str:
    """One row a case. The ratio is to the first case of its workload."""
    lines = [
        "| workload | program | median s | range | runs | ratio | peak MB |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for workload, group in _by_workload(results).items():
        for result in group:
            digits = 2 if result["seconds"] < 10 else 1
            spread = f"{result['fastest']:.{digits}f}-{result['slowest']:.{digits}f}"
            cells = [
                f"{workload} ({result['pairs'] / 1e6:.1f} M pairs)" if result is group[0] else "",
                result["program"],
                f"{result['seconds']:.{digits}f}",
                spread if result["runs"] > 1 else "",
                str(result["runs"]),
                f"{result['seconds'] / group[0]['seconds']:.2f}",
                f"{result['megabytes']:,.0f}" if result["megabytes"] else "",
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def chart(results: list[Result], path: Path) -> None:
    """Bars of wall time for the workloads that a peer also ran."""
    from matplotlib.figure import Figure

    from acmescan.analyses.drawing import COLOURS, styled

    shown = {"acmescan", "acmescan, VCF", "floor", "QTLtools", "tensorQTL", "Matrix eQTL"}
    groups = _by_workload([result for result in results if result["program"] in shown])
    groups = {k: v for k, v in groups.items() if any("QTL" in r["program"] for r in v)}
    if not groups:
        return
    with styled():
        figure = Figure((6.5, 0.4 + 0.3 * sum(len(group) + 2 for group in groups.values())))
        heights = [len(group) for group in groups.values()]
        axes = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
        for panel, (workload, group) in zip(axes, groups.items(), strict=True):
            ordered = sorted(group, key=lambda result: -result["seconds"])
            names, seconds = [r["program"] for r in ordered], [r["seconds"] for r in ordered]
            colours = [COLOURS["acme" if "acmescan" in name else "muted"] for name in names]
            names = [name.replace("floor", "writing alone") for name in names]
            bars = panel.barh(names, seconds, color=colours)
            panel.bar_label(bars, [f"{value:.3g} s" for value in seconds], padding=3)
            panel.set(title=workload, xlim=(0, 1.12 * seconds[0]))
        axes[-1].set_xlabel("wall time on 2 cores, seconds")
        figure.savefig(path)
