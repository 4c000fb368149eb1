"""How a launch would use an NVIDIA card, and the least that a checkpoint's must keep."""

from __future__ import annotations

from typing import NamedTuple

from benchmarks.audit import costs
from benchmarks.audit.compiler import Report
from benchmarks.audit.steps import Step
from shmoe_kernels.triton.launch import Launch, Target

LEAST_AHEAD = 2  # steps
LEAST_BLOCK = 128 * 128  # of a program's sums
LEAST_SUMS = {"sm_90": 128 * 256}  # that a processor holds; elsewhere, one least block
# For each byte from memory. An H100's peaks have 295, so a matmul with fewer waits for memory.
LEAST_FLOPS_A_BYTE = 295
LARGE_CACHE = 40 * costs.MIB  # below which no order of programs reaches that


class Use(NamedTuple):
    occupancy: int  # programs a processor
    waves: float
    grid: costs.Grid | None
    read: int | None  # bytes from memory

    def __str__(self) -> str:
        read = "" if self.read is None else f"  reads {self.read / 1e6:,.0f} MB"
        return f"{self.occupancy:2} an SM  {self.waves:.2f} waves{read}"


def use_of(launch: Launch, report: Report, target: Target) -> Use:
    chip, grid = costs.CHIPS[target.architecture], costs.grid_of(launch)
    occupancy = costs.occupancy(chip, report.registers, report.shared, launch.warps)
    at_once = occupancy * target.processors
    read = grid and costs.bytes_read(grid, launch.arguments["BAND"], at_once, chip.l2)
    return Use(occupancy, launch.programs / at_once, grid, read)


def faults(launch: Launch, report: Report, use: Use, target: Target, step: Step) -> list[str]:
    """Only aligned rows can be copied ahead. The other checks are of a half-type matmul in a
    checkpoint's large pass."""
    a, chip = launch.arguments, costs.CHIPS[target.architecture]
    shares_tokens = target.has_tensor_memory and "w_in" in a and a["PRECISION"] == "tf32"
    if report.ahead == 0 and step.is_aligned and not shares_tokens:  # see `tiles._tf32`
        return ["loads nothing ahead"]
    if not (step.is_large and use.grid and a["PRECISION"] == "exact"):
        return []
    least_sums = LEAST_SUMS.get(target.architecture, LEAST_BLOCK)
    is_starved = costs.matmul_flops(launch) < LEAST_FLOPS_A_BYTE * use.read
    checks = {
        "has too small a tile": use.grid.sums < LEAST_BLOCK,
        "has too few programs an SM": use.occupancy * use.grid.sums < least_sums,
        "is not pipelined": (report.ahead or 0) < LEAST_AHEAD or report.waits,
        "reads its operands too often": is_starved and chip.l2 >= LARGE_CACHE,
        "leaves processors idle": use.waves < 1,
    }
    return [fault for fault, found in checks.items() if found]
