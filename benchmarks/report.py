"""Prints every contender's figures from the benchmarks' JSON. --docs rewrites the docs' too.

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

from benchmarks.measure import DEVICE, Row
from shmoe.ops import backends

Case = dict[str, Any]
DOCS = Path(__file__).parents[1] / "docs"


def environment() -> str:
    packages = ["torch", "triton"] if DEVICE.type == "cuda" else ["torch"]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    backend = backends.describe(backends.resolve("auto", DEVICE))
    python = f"Python {platform.python_version()}"
    return f"{backends.device_name(DEVICE)}; {backend}; {versions}; {python}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it also reads in a terminal. Columns of numbers are set to the right."""
    columns = []
    for title, *cells in zip(header, *rows, strict=True):
        width = max(3, *map(len, [title, *cells]))
        if all(re.fullmatch(r"[\d.,×%–]*", cell) for cell in cells):
            columns.append([text.rjust(width) for text in (title, "-" * (width - 1) + ":", *cells)])
        else:
            columns.append([text.ljust(width) for text in (title, "-" * width, *cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def _three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}"


def _share(row: dict[str, Any]) -> str:
    return f"{row['share']:.0%}" if row["share"] >= 0.005 else ""


def _spread(row: dict[str, Any]) -> str:
    return "{:.2f}–{:.2f}".format(*row["spread"]) if row["spread"] else ""


def _limit(case: Case) -> str:
    """How near we come to what bounds the case."""
    for row in case["rows"]:
        if row["note"] == "memory speed":
            return f"{row['ratio']:.0%} of memory speed"
    share = _share(case["rows"][0])
    return share and f"{share} of peak"


def host_times(cases: list[Case]) -> str:
    header = ["Host time", "shmoe, µs", "Fastest rival", "shmoe's time / the rival's", "Quartiles"]
    rows = []
    for case in cases:
        rival, microseconds = case["rival"], 1e6 * case["rows"][0]["seconds"]
        spread = {"spread": rival["spread"] and [1 / ratio for ratio in rival["spread"][::-1]]}
        ratio = f"{1 / rival['ratio']:.2f}×"
        rows.append([case["title"], f"{microseconds:.0f}", rival["name"], ratio, _spread(spread)])
    return markdown(header, rows)


def fastest_of(rows: list[Row], rival: str) -> Row | None:
    """Of the ways that a rival has, whose names start with its own."""
    ways = (row for row in rows if row["name"].split(",")[0] == rival)
    return min(ways, key=lambda row: row["ratio"], default=None)


def baselines(cases: list[Case]) -> str:
    header = ["Tokens a second (N, d, h, E)", "shmoe", "Dense FFN", "Soft gate"]
    rows = []
    for case in cases:
        rivals = [fastest_of(case["rows"], name) for name in ("dense FFN", "soft gate")]
        rates = (_three_digits(case["items"] / r["seconds"]) for r in (case["rows"][0], *rivals))
        rows.append([case["title"], *rates, *(f"{row['ratio']:.2f}×" for row in rivals)])
    return markdown([*header, "Over dense", "Over soft"], rows)


def by_format(cases: list[Case]) -> str:
    """Each cell has our milliseconds, and the speed-up over our own bfloat16."""
    counts, rows = sorted({case["quantized"]["n"] for case in cases}), {}
    for case in cases:
        ours, wide, *others = case["rows"]
        cell = f"{1e3 * ours['seconds']:.2f} ({wide['ratio']:.2f}×)"
        cell += "".join(f"; {row['ratio']:.2f}× {row['name']}" for row in others)
        rows.setdefault(case["quantized"]["row"], {})[case["quantized"]["n"]] = cell
    lines = [[name, *(cells.get(n, "") for n in counts)] for name, cells in rows.items()]
    return markdown(["ms (over bfloat16), by tokens", *map(str, counts)], lines)


def likelihoods(cases: list[Case]) -> str:
    def megabytes(row: Row) -> str:
        return "" if row["bytes"] is None else f"{row['bytes'] / 1e6:.1f}"

    header = ["With gradients", "shmoe, ms", "Over the faster textbook", "Quartiles"]
    rows = [
        [
            case["title"],
            f"{1e3 * case['rows'][0]['seconds']:.1f}",
            f"{case['rival']['ratio']:.1f}×",
            _spread(case["rival"]),
            *map(megabytes, case["rows"]),
        ]
        for case in cases
    ]
    return markdown([*header, "Peak MB: shmoe", "Eager", "Compiled"], rows)


def kind(case: Case) -> str:
    kinds = "sweep", "host", "baselines", "quantized", "likelihoods"
    return next((name for name in kinds if name in case), "summary")


def tables(cases: list[Case]) -> dict[str, str]:
    """A table for each kind of case that was run."""
    makers = {"baselines": baselines, "summary": summary, "sweep": summary, "host": host_times}
    makers |= {"quantized": by_format, "likelihoods": likelihoods}
    groups = {name: [case for case in cases if kind(case) == name] for name in makers}
    return {name: makers[name](group) for name, group in groups.items() if group}


def summary(cases: list[Case]) -> str:
    header = ["Case (N, d, h, E)", "shmoe, ms", "Reaches", "Fastest rival", "Speed-up", "Quartiles"]
    rows = [
        [
            case["title"],
            f"{1e3 * case['rows'][0]['seconds']:,.2f}",
            _limit(case),
            rival["name"],
            f"{rival['ratio']:.2f}×",
            _spread(rival),
        ]
        for case in cases
        if (rival := case["rival"])
    ]
    return markdown(header, rows)


def details(cases: list[Case]) -> str:
    parts = []
    for case in cases:
        header = ["", "Tokens/s", "Time / shmoe's", "Quartiles", "Rounds", "Of peak"]
        rows = [
            [
                r["name"],
                f"{case['items'] / r['seconds']:,.0f}",
                f"{r['ratio']:.2f}",
                _spread(r),
                str(r["rounds"]),
                _share(r),
                "" if r["bytes"] is None else f"{r['bytes'] / 1e6:.1f}",
                r["note"],
            ]
            for r in case["rows"]
        ]
        table = markdown([*header, f"{case['memory']}, MB", "Note"], rows)
        parts.append(f"**{case['title']}** (peak {case['peak'] / 1e9:.0f} GFLOP/s)\n\n{table}")
    return "\n\n".join(parts)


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
    parser.add_argument(
        "--docs",
        type=Path,
        nargs="?",
        const=DOCS,
        help="rewrite the summary and the plots in this folder (default: the project's docs)",
    )
    args = parser.parse_args()
    results = json.loads(args.json.read_text())
    cases = [benchmark["extra_info"] for benchmark in results["benchmarks"]]
    machine = results["machine_info"]["shmoe"]
    print(f"{machine}.\n\n{details(cases)}")
    if args.docs is None:
        return
    from benchmarks import plots  # which needs matplotlib

    if host := tables(cases).get("host"):
        fill(args.docs / "gpu-results.md", "host", host)
    if table := tables(cases).get("baselines"):
        for page in (args.docs / "performance.md", args.docs.parent / "README.md"):
            fill(page, "baselines", f"{table}\n\n{machine}.")
    for name in ("quantized", "likelihoods"):
        if table := tables(cases).get(name):
            fill(args.docs / "performance.md", name, f"{table}\n\n{machine}.")
    if named := [case for case in cases if kind(case) == "summary"]:
        fill(args.docs / "performance.md", "summary", f"{machine}.\n\n{summary(named)}")
        plots.speed_ups(named, machine, args.docs / "images" / "performance.png")
    if swept := [case for case in cases if "sweep" in case]:
        plots.sweep(swept, machine, args.docs / "images" / "sweep.png")


if __name__ == "__main__":
    main()
