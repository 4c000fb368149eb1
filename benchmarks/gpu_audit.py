"""Runs the Triton backend over a stub driver, and checks each kernel that its launches compile.

No kernel runs, so a GPU's time is only estimated. The exit status is 1 if a kernel fails to
compile, exceeds the target's shared memory, has a bank conflict above 4-way or uses TF32 unasked,
or if a half-type or TF32 matmul spills, lacks the target's tensor cores or has two dots into one
accumulator.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import sys
import timeit
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)
sys.path.insert(0, str(Path(__file__).parents[1]))

import torch
import triton

from benchmarks.audit import compiler, costs, steps
from benchmarks.stub import GPUS, programs_run, stub_gpu
from shmoe_kernels.interface import CompileError
from shmoe_kernels.triton import driver, program, tiles
from shmoe_kernels.triton.launch import Launch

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


def _audit_step(title: str, step: steps.Step, gpu: int) -> tuple[list[str], set[str], int]:
    try:
        with programs_run() as programs:
            step.run()
    except CompileError as error:
        return [f"{title}: FAULT: {error}"], set(), 1
    (plan,), target = programs, driver.target_of(gpu, False)
    faults = int(len(plan.launches) > step.most_launches)
    summary = _costs(step, plan.launches, timed=target.is_nvidia)
    lines = [f"{title}: {summary}{'  FAULT: too many launches' * faults}"]
    for launch, kernel in zip(plan.launches, plan.compiled, strict=True):
        report = compiler.read(kernel)
        found = report.faults(target.half_cores, launch.arguments.get("PRECISION") == "tf32")
        verdict = f"  FAULT: {', '.join(found)}" if found else ""
        lines.append(f"    {kernel.name:<17}programs {launch.programs:<7}{report}{verdict}")
        faults += bool(found)
    return lines, {kernel.hash for kernel in plan.compiled}, faults


@contextlib.contextmanager
def _without_the_few_token_plan() -> Iterator[None]:
    uncached = functools.cache(program.program_for.__wrapped__)
    with (
        mock.patch.object(tiles, "FEW_ROWS", 0),
        mock.patch.object(program, "program_for", uncached),
    ):
        yield


def audit(case: Case) -> list[tuple[list[str], set[str], int]]:
    """For each step: the report's lines, the kernels' hashes and the number of faults."""
    gpu, name, d, variant = case
    torch.set_float32_matmul_precision("high" if name == "tf32" else "highest")
    dtype, title = getattr(torch, name, torch.float32), f"{gpu} {name}"
    if d is None:
        found = steps.rollout_steps(dtype) + steps.likelihood_steps() * (name == "float32")
    else:
        h = (WIDTHS | GENERATION).get(d, 3 * d)
        title, found = f"{title} d={d} h={h} {variant}", steps.layer_steps(dtype, d, h, variant)
    is_comparison = variant == "generation-large-tiles"
    plans = _without_the_few_token_plan() if is_comparison else contextlib.nullcontext()
    with stub_gpu(gpu) as stub, plans:
        return [_audit_step(f"{title} {step.name}", step, stub.device) for step in found]


def _widths(gpu: str, variant: str) -> Iterable[int]:
    if variant == "default":
        return WIDTHS
    if variant == "generation":
        return GENERATION
    if variant == "generation-large-tiles":
        return [2048] if gpu == "sm_90" else []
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
        for d in (_widths(pair[0], variant) if args.widths is None else args.widths)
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
        for results in pool.map(audit, _cases(args)):
            for lines, compiled, found in results:
                print(*lines, sep="\n", flush=True)
                kernels, faults = kernels | compiled, faults + found
    print(f"{len(kernels)} kernels, {faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
