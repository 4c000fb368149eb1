"""Turns the benchmarks' JSON into the tables and the chart of docs/performance.md.

pytest benchmarks/ --benchmark-only --benchmark-json=runs/benchmarks.json
python -m benchmarks.report runs/benchmarks.json
"""

from __future__ import annotations

import argparse
import importlib.metadata
import json
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.measure import DEVICE
from shmoe.forecast.plots import new_figure
from shmoe.ops import backends

Case = dict[str, Any]
DOCS = Path(__file__).parents[1] / "docs"


def environment() -> str:
    packages = ["torch", "triton"] if DEVICE.type == "cuda" else ["torch"]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    backend = backends.describe(backends.resolve("auto", DEVICE))
    python = f"Python {platform.python_version()}"
    return f"{backends.device_name(DEVICE)}; {backend}; float32; {versions}; {python}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _share(row: dict[str, Any]) -> str:
    return f"{row['share']:.0%}" if row["share"] >= 0.005 else ""


def _rival(case: Case) -> dict[str, Any] | None:
    """The fastest rival that does the same job."""
    rows = case["rows"][1:]
    peers = [r for r in rows if r["note"] in ("sparse", "same gradient")]
    return min(peers or [r for r in rows if not r["note"]], key=lambda r: r["ratio"], default=None)


def summary(cases: list[Case]) -> str:
    rows = [
        [
            c["title"],
            f"{1e3 * c['rows'][0]['seconds']:,.1f}",
            _share(c["rows"][0]),
            r["name"],
            f"**{r['ratio']:.2f}×**",
        ]
        for c in cases
        if (r := _rival(c))
    ]
    return markdown(
        ["Case (N, d, h, E)", "shmoe, ms", "Of peak", "Fastest rival", "Speed-up"], rows
    )


def details(cases: list[Case]) -> str:
    parts = []
    for case in cases:
        header = ["", "Tokens/s", "Time / shmoe's", "Of peak", f"{case['memory']}, MB", "Note"]
        rows = [
            [
                r["name"],
                f"{case['items'] / r['seconds']:,.0f}",
                f"{r['ratio']:.2f}",
                _share(r),
                f"{r['bytes'] / 1e6:.1f}",
                r["note"],
            ]
            for r in case["rows"]
        ]
        parts.append(
            f"**{case['title']}** (peak {case['peak'] / 1e9:.0f} GFLOP/s)\n\n"
            + markdown(header, rows)
        )
    return "\n\n".join(parts)


def chart(cases: list[Case], machine: str, path: Path) -> None:
    ratios = {case["title"]: rival["ratio"] for case in cases if (rival := _rival(case))}
    colours = [f"C{list(dict.fromkeys(t[:5] for t in ratios)).index(t[:5])}" for t in ratios]
    figure = new_figure(9, 0.28 * len(ratios) + 1.2)
    axes = figure.add_subplot()
    axes.bar_label(
        axes.barh(list(ratios), list(ratios.values()), color=colours), fmt="%.1f×", padding=3
    )
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_xlabel("speed-up over the fastest rival")
    axes.margins(x=0.08, y=0.01)
    axes.invert_yaxis()
    figure.suptitle(machine, fontsize=8)
    figure.savefig(path, dpi=100)


def fill(page: Path, name: str, text: str) -> None:
    """Replaces what lies between <!-- name --> and <!-- /name -->."""
    pattern = re.compile(f"(?<=<!-- {name} -->\n).*(?=<!-- /{name} -->)", re.DOTALL)
    filled, found = pattern.subn(lambda _: f"{text}\n", page.read_text(encoding="utf-8"))
    if not found:
        raise SystemExit(f"{page} has no <!-- {name} --> block")
    page.write_text(filled, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("json", type=Path)
    parser.add_argument("--docs", type=Path, default=DOCS)
    args = parser.parse_args()
    results = json.loads(args.json.read_text())
    cases, machine = (
        [b["extra_info"] for b in results["benchmarks"]],
        results["machine_info"]["shmoe"],
    )
    fill(args.docs / "performance.md", "summary", f"{machine}.\n\n{summary(cases)}")
    fill(args.docs / "performance.md", "details", details(cases))
    chart(cases, machine, args.docs / "images" / "performance.png")


if __name__ == "__main__":
    main()
