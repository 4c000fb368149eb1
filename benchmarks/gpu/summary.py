"""A run's rows as short tables."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.gpu.stages import Row
from benchmarks.report import fastest_of, markdown

RIVALS = ("dense FFN", "soft gate", "grouped_mm", "transformers", "Liger", "in bfloat16")
REHEARSAL = "REHEARSAL: no GPU ran, and every time and rate below is meaningless."


def _findings(rows: list[Row]) -> Iterator[str]:
    """What one stage found, apart from times."""
    if errors := [e / row["bound"] for row in rows for e in row.get("errors", {}).values()]:
        worst = max(errors, key=lambda share: (share != share, share))  # a NaN is the worst
        yield f"{sum('errors' in row for row in rows)} cases, at most {worst:.2f} of the bound"
    if searches := [row for row in rows if "winner" in row]:
        yield f"better tiles for {sum(bool(r['winner']) for r in searches)} of {len(searches)}"
    if failed := [row for row in rows if row.get("ok") is False]:
        yield f"{len(failed)} FAILED"
    for row in rows:
        if "copy_bytes" in row:
            rates = row["copy_bytes"] / 1e12, row["bfloat16_flops"] / 1e12
            yield "copy {:.2f} TB/s, bfloat16 {:.0f} TFLOP/s".format(*rates)
        if "sales" in row:
            gap = max(row["first_gap"], row["later_gap"])
            yield f"{row['precision']}: {row['steps']} steps on {row['sales']}, gap {gap:.0e}"
        yield from (row[key] for key in ("skipped", "report") if key in row)
    if absent := sorted({name for row in rows for name in row.get("absent", ())}):
        yield f"could not run: {', '.join(absent)}"


def _stages(rows: list[Row]) -> str:
    lines = []
    for end in (row for row in rows if "verdict" in row):
        own = [row for row in rows if row["stage"] == end["stage"]]
        lines.append(
            [end["stage"], end["verdict"], f"{end['took']:.0f}", "; ".join(_findings(own))]
        )
    return markdown(["Stage", "Verdict", "Seconds", "Found"], lines)


def _timings(rows: list[Row]) -> str | None:
    """A backward pass's time is a training step's less inference's."""
    copy = next((row["copy_bytes"] for row in rows if "copy_bytes" in row), None)
    cases: dict[tuple[str, int, bool], Row] = {}
    for row in (row for row in rows if "contenders" in row):
        case = cases.setdefault((row["model"], row["tokens"], row["training"]), row | {"all": []})
        case["all"] += row["contenders"]
    lines = []
    for (model, tokens, training), case in cases.items():
        seconds, backward = case["all"][0]["seconds"], ""
        if training and (forward := cases.get((model, tokens, False))):
            rate = (case["flops"] - forward["flops"]) / (seconds - forward["all"][0]["seconds"])
            backward = f"{rate / 1e12:.0f}"
        rivals = (fastest_of(case["all"], name) for name in RIVALS)
        lines.append(
            [
                f"{model}, {tokens:,}, {'training' if training else 'inference'}",
                f"{1e6 * seconds:,.1f}",
                f"{case['flops'] / seconds / 1e12:.0f}",
                backward,
                f"{case['weight_bytes'] / seconds / copy:.0%}" if copy and not training else "",
                *(f"{rival['ratio']:.2f}×" if rival else "" for rival in rivals),
            ]
        )
    header = ["bfloat16, tokens", "µs", "TFLOP/s", "Backward", "Weights / copy", *RIVALS]
    return markdown(header, lines) if lines else None


def _tuned(rows: list[Row]) -> str | None:
    def described(tile: list[int]) -> str:
        m, n, k, warps, stages, registers, band = tile
        cap = f", {registers} registers" if registers else ""
        return f"{m} × {n} × {k}, {warps} warps, {stages} stages, bands of {band}{cap}"

    lines = [
        [
            f"{row['model']}, {row['tokens']:,}",
            row["kernel"],
            str(len(row["ratios"])),
            described(row["winner"]),
            f"{row['gain']:.1%}",
        ]
        for row in rows
        if row.get("winner")
    ]
    header = ["bfloat16, tokens", "Kernel", "Tried", "Better tile", "Of its pass's time"]
    return markdown(header, lines) if lines else None


def tables(stamp: Row, rows: list[Row]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in stamp["versions"].items())
    parts = [REHEARSAL if stamp["rehearsal"] else None, f"{stamp['card']}; {versions}."]
    return "\n\n".join(filter(None, [*parts, _stages(rows), _timings(rows), _tuned(rows)]))
