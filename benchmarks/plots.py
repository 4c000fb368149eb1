"""The plots of docs/performance.md."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from shmoe.forecast.plots import new_figure

Case = dict[str, Any]


def speed_ups(cases: list[Case], machine: str, path: Path) -> None:
    rivals = {case["title"]: case["rival"] for case in cases if case["rival"]}
    kinds = list(dict.fromkeys(title.split(",")[0] for title in rivals))
    figure = new_figure(9, 0.28 * len(rivals) + 1.2)
    axes = figure.add_subplot()
    for title, rival in rivals.items():
        low, high = rival["spread"]
        axes.barh(title, rival["ratio"], color=f"C{kinds.index(title.split(',')[0])}")
        axes.plot([low, high], [title, title], color="0.2", linewidth=1)
        axes.text(max(high, rival["ratio"]), title, f" {rival['ratio']:.1f}×", va="center")
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_xlabel("speed-up over the fastest rival, with its quartiles")
    axes.margins(x=0.08, y=0.01)
    axes.invert_yaxis()
    figure.suptitle(machine, fontsize=8)
    figure.savefig(path, dpi=100)


def sweep(cases: list[Case], machine: str, path: Path) -> None:
    """A row for each mode, a column for each k and a line for each d."""
    points = [{**case["sweep"], **case["rival"]} for case in cases]
    modes, ks, ds, ns = (sorted({p[key] for p in points}) for key in ("mode", "k", "d", "n"))
    figure = new_figure(3.2 * len(ks), 2.4 * len(modes) + 0.5)
    grid = figure.subplots(len(modes), len(ks), sharex=True, sharey=True, squeeze=False)
    for mode, row in zip(modes, grid, strict=True):
        row[0].set_ylabel("speed-up")
        for k, axes in zip(ks, row, strict=True):
            for d in ds:
                line = [p for p in points if (p["mode"], p["k"], p["d"]) == (mode, k, d)]
                tokens = [p["n"] for p in line]
                axes.loglog(tokens, [p["ratio"] for p in line], marker=".", label=f"d = {d}")
                axes.fill_between(
                    tokens, *([p["spread"][i] for p in line] for i in (0, 1)), alpha=0.2
                )
            axes.axhline(1, color="0.3", linewidth=0.8)
            axes.set_title(f"{mode}, k = {k}", fontsize=9)
            axes.minorticks_off()
            axes.set_xticks(ns, map(str, ns))
            axes.set_yticks([0.5, 1, 2, 4, 8], ["0.5×", "1×", "2×", "4×", "8×"])
    for axes in grid[-1]:
        axes.set_xlabel("tokens")
    grid[0, 0].legend(fontsize=8)
    figure.suptitle(machine, fontsize=8)
    figure.savefig(path, dpi=100)
