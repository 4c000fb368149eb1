"""Compiles every Triton kernel, as its launcher would call it, for GPUs that need not be there.

Nothing is run or timed. The exit status is 1 if a kernel fails to compile or exceeds the target's
shared memory, or if a half-type matmul on sm_80 or later spills, lacks tensor cores, or has two
dots into one accumulator.
"""

from __future__ import annotations

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ.pop("TRITON_INTERPRET", None)
sys.path.insert(0, str(Path(__file__).parents[1]))

import torch
import triton

from benchmarks.audit.compiler import GPUS, compile_launch
from benchmarks.audit.steps import EXPERTS, TOKENS, VARIANTS, layer_steps, likelihood_steps

# d: h. One pair for each row of the tile table; every d above 256 takes the tiles of 4096.
WIDTHS = {32: 64, 64: 128, 100: 200, 128: 512, 256: 768, 4096: 14336}
DTYPES = ["float32", "float16", "bfloat16"]


def audit(gpu: str, dtype: str, d: int | None, variant: str) -> tuple[list[str], int, int]:
    """The report's lines, the number of kernels, and the number of faults."""
    target, lines, kernels, faults = GPUS[gpu], [], 0, 0
    if d is None:
        title, steps = f"{gpu} float32", likelihood_steps()
    else:
        h = WIDTHS.get(d, 3 * d)
        title = f"{gpu} {dtype} d={d} h={h} {variant}"
        steps = layer_steps(target, getattr(torch, dtype), d, h, variant)
    for step in steps:
        too_many = len(step.launches) > step.most_launches
        costs = [f"{len(step.launches)} launches{' (FAULT: too many)' * too_many}"]
        for spent, least, unit in (
            (step.flops() / 1e9, step.least_flops / 1e9, "GFLOP"),
            (step.bytes_moved() / 1e6, step.least_bytes / 1e6, "MB"),
        ):
            costs += [f"{spent:.1f} {unit} ({spent / least:.2f}x the least)"] if least else []
        lines.append(f"{title} {step.name}: {', '.join(costs)}")
        faults += too_many
        for launch in step.launches:
            try:
                report = compile_launch(launch, gpu)
                found = report.faults(target)
                facts = (
                    f"shared {report.shared / 1024:5.1f} KiB  registers {report.registers:3}  "
                    f"spilled {report.spilled:4} B  "
                    f"tensor cores {'yes' if report.tensor_cores else 'no'}"
                )
            except Exception as error:
                facts, found = "", [f"does not compile: {error}"]
            verdict = f"  FAULT: {', '.join(found)}" if found else ""
            lines.append(f"    {launch.kernel.__name__:<17}{facts}{verdict}")
            kernels, faults = kernels + 1, faults + bool(found)
    return lines, kernels, faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=list(GPUS), default=list(GPUS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--widths", nargs="+", type=int, default=list(WIDTHS), metavar="D")
    parser.add_argument(
        "--variants",
        nargs="+",
        choices=list(VARIANTS),
        default=["default"],
        help="; ".join(f"{name}: {meaning}" for name, meaning in VARIANTS.items()),
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()

    cases = [(gpu, "float32", None, "") for gpu in args.targets] + [
        (gpu, dtype, d, variant)
        for d in args.widths
        for dtype in args.dtypes
        for gpu in args.targets
        for variant in args.variants
    ]
    print(f"Triton {triton.__version__}, N={TOKENS}, E={EXPERTS}. Compiled, not timed.")
    kernels = faults = 0
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        for lines, compiled, found in pool.map(audit, *zip(*cases, strict=True)):
            print(*lines, sep="\n", flush=True)
            kernels, faults = kernels + compiled, faults + found
    print(f"{kernels} kernels, {faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
