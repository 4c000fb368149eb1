"""Runs the Triton backend over a stub driver, and checks each kernel that its launches compile.

No kernel runs, so a GPU's time is only estimated. The exit status is 1 if it finds a fault:
docs/gpu.md lists them.
"""

from __future__ import annotations

import argparse
import os
import sys
import timeit
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

os.environ.pop("TRITON_INTERPRET", None)
sys.path.insert(0, str(Path(__file__).parents[1]))

import torch
import triton

from benchmarks.audit import compiler, control, costs, floors, steps
from benchmarks.stub import GPUS, programs_run, stub_gpu
from shmoe_kernels.interface import CompileError
from shmoe_kernels.triton import driver
from shmoe_kernels.triton.launch import Launch, Target

# d: h. One pair for each row of the tile table; every d above 256 takes the tiles of 4096.
WIDTHS = {32: 64, 33: 47, 64: 128, 100: 200, 128: 512, 256: 768, 4096: 14336}
# Unless widths are given, most variants run on these alone.
VARIED_WIDTHS, VARIED_GPUS = (128, 4096), ("sm_80", "sm_90", "sm_100", "sm_120", "gfx1100")
GENERATION = {2048: 768, 300: 200}  # a checkpoint's widths, and unaligned ones
DTYPES = ["float32", "tf32", "bfloat16", "float16"]  # float16 has the tiles of bfloat16
Case = tuple[str, str, int | None, str]  # GPU, type, d and variant; the decoder has no d


def _costs(step: steps.Step, launches: list[Launch], timed: bool) -> str:
    parts = [f"{len(launches)} launches"]
    for spent, least, unit, name in (
        (sum(map(costs.matmul_flops, launches)), step.least_flops, 1e9, "GFLOP"),
        (sum(map(costs.bytes_moved, launches)), step.least_bytes, 1e6, "MB"),
    ):
        parts += [f"{spent / unit:.1f} {name} ({spent / least:.2f}x the least)"] if least else []
    if timed:
        host = min(timeit.repeat(step.run, number=10, repeat=5)) / 10
        bounds = (f"{n} {1e6 * costs.roofline(launches, c):,.0f}" for n, c in costs.CARDS.items())
        parts += [f"launchers' host time {1e6 * host:,.0f} us", "roofline estimate"]
        parts[-1] += f" {' us, '.join(bounds)} us"
    return ", ".join(parts)


def _audit_kernel(launch: Launch, kernel: Any, target: Target, step: steps.Step) -> tuple[str, int]:
    report, asks_tf32 = compiler.read(kernel), launch.arguments.get("PRECISION") == "tf32"
    faults = report.faults(target.half_cores, asks_tf32)
    line = f"    {kernel.name:<17}programs {launch.programs:<8}{report}"
    if target.is_nvidia:
        use = floors.use_of(launch, report, target)
        line, faults = f"{line}  {use}", faults + floors.faults(launch, report, use, target, step)
    return line + (f"  FAULT: {', '.join(faults)}" if faults else ""), bool(faults)


def _audit_step(title: str, step: steps.Step, gpu: int) -> tuple[list[str], set[str], int]:
    try:
        with programs_run() as programs:
            step.run()
    except CompileError as error:
        return [f"{title}: FAULT: {error}"], set(), 1
    (plan,), target = programs, driver.target_of(gpu, False)
    line = f"{title}: {_costs(step, plan.launches, timed=target.is_nvidia)}"
    if gathers := costs.gathers_of_dy(plan.launches):
        line += f", dy gathered {gathers} times"
    found = [(f"{line}  FAULT: too many launches", 1)]
    if len(plan.launches) <= step.most_launches:
        found = [(line, 0)]
    pairs = zip(plan.launches, plan.compiled, strict=True)
    lines, faults = zip(*found, *(_audit_kernel(*p, target, step) for p in pairs), strict=True)
    return list(lines), {kernel.hash for kernel in plan.compiled}, sum(faults)


def audit(case: Case) -> list[tuple[list[str], set[str], int]]:
    """For each step: the report's lines, the kernels' hashes and the number of faults."""
    gpu, name, d, variant = case
    torch.set_float32_matmul_precision("high" if name == "tf32" else "highest")
    dtype, title = getattr(torch, name, torch.float32), f"{gpu} {name}"
    if d is None:
        found = steps.rollout_steps(dtype) + steps.likelihood_steps() * (name == "float32")
    else:
        known = steps.CHECKPOINTS.get(variant)
        h = known.h if known else (WIDTHS | GENERATION).get(d, 3 * d)
        title, found = f"{title} d={d} h={h} {variant}", steps.layer_steps(dtype, d, h, variant)
        found = [step._replace(is_aligned=d % 16 == h % 16 == 0) for step in found]
    with stub_gpu(gpu) as stub:
        return [_audit_step(f"{title} {step.name}", step, stub.device) for step in found]


def _widths(gpu: str, variant: str, given: list[int] | None) -> Iterable[int]:
    if variant in steps.CHECKPOINTS:
        return [steps.CHECKPOINTS[variant].d]
    if given is not None:
        return [d for d in given if not variant.endswith(("mxfp4", "int4")) or d % 32 == 0]
    if variant == "default":
        return WIDTHS
    if variant == "generation":
        return GENERATION
    return VARIED_WIDTHS if gpu in VARIED_GPUS else []


def _cases(args: argparse.Namespace) -> list[Case]:
    def exists(gpu: str, dtype: str) -> bool:
        return dtype != "tf32" or (gpu.startswith("sm_") and gpu != "sm_75")

    pairs = [(gpu, dtype) for gpu in args.targets for dtype in args.dtypes if exists(gpu, dtype)]
    decoders = [(*pair, None, "") for pair in pairs if pair[1] != "tf32"] * (not args.layer_only)
    layers = [
        (*pair, d, variant)
        for variant in args.variants
        for pair in pairs
        for d in _widths(pair[0], variant, args.widths)
        if variant not in steps.CHECKPOINTS or pair[1].endswith("16") or pair[0] == "sm_90"
    ]
    return decoders + layers


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=list(GPUS), default=list(GPUS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES[:3])
    parser.add_argument("--widths", nargs="*", type=int, metavar="D")
    parser.add_argument(
        "--variants",
        nargs="+",
        choices=list(steps.VARIANTS),
        default=list(steps.VARIANTS),
        help="; ".join(f"{name}: {meaning}" for name, meaning in steps.VARIANTS.items()),
    )
    parser.add_argument("--layer-only", action="store_true", help="skip rollout and likelihood")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()

    print(f"Triton {triton.__version__}, N={steps.TOKENS}, E={steps.EXPERTS}. No GPU was timed.")
    kernels, faults = set(), 0
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        if "sm_90" in args.targets:
            line, faults = pool.submit(control.verdict).result()
            print(line, flush=True)
        for results in pool.map(audit, _cases(args)):
            for lines, compiled, found in results:
                print(*lines, sep="\n", flush=True)
                kernels, faults = kernels | compiled, faults + found
    print(f"{len(kernels)} kernels, {faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
