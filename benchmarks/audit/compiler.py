"""Reads what Triton's compiler made of a kernel."""

from __future__ import annotations

import functools
import re
from typing import Any, NamedTuple

from benchmarks.audit import loops
from benchmarks.audit.banks import worst_conflict
from shmoe_kernels.triton import hazards

MOST_WAYS = 4  # of a bank conflict


class Report(NamedTuple):
    shared: int
    registers: int
    spilled: int  # bytes of stack or scratch
    wants_cores: bool  # it has a half-type or TF32 matmul
    tensor_cores: bool
    chained_dots: bool
    conflict: int | None  # the worst one's ways, read from PTX and so unknown on AMD
    tf32: bool = False  # whether it has TF32 instructions
    ahead: int | None = None  # see `loops.steps_ahead`
    waits: bool = False  # see `loops.waits_for_each_dot`
    hazards: tuple[str, ...] = ()  # in what ptxas made

    def faults(self, has_cores: bool, may_use_tf32: bool = False) -> list[str]:
        strict = self.wants_cores and has_cores
        checks = {
            "uses TF32 unasked": self.tf32 and not may_use_tf32,
            "spills": strict and self.spilled > 0,
            "lacks tensor cores": strict and not self.tensor_cores,
            "has two dots into one accumulator": strict and self.chained_dots,
            "has bank conflicts": (self.conflict or 1) > MOST_WAYS,
        }
        return [*(fault for fault, found in checks.items() if found), *self.hazards]

    def __str__(self) -> str:
        return (
            f"shared {self.shared / 1024:5.1f} KiB  registers {self.registers:3}  "
            f"spilled {self.spilled:4} B  tensor cores {'yes' if self.tensor_cores else 'no '}"
            + (f"  banks {self.conflict}-way" if self.conflict else "")
            + ("" if self.ahead is None else f"  loads {self.ahead} ahead")
        )


def has_chained_dots(ttir: str) -> bool:
    """Whether one dot's result is directly another's accumulator, which Blackwell miscompiles."""
    dots = re.findall(r"(%[\w#.]+) = tt\.dot %[\w#.]+, %[\w#.]+, (%[\w#.]+)", ttir)
    return any(accumulator in dict(dots) for _, accumulator in dots)


def has_tf32(assembly: str) -> bool:
    """NVIDIA's mma.sync, wgmma and tcgen05 all name the type. AMD calls it xf32."""
    return bool(re.search(r"mma\S*[.:]tf32|v_mfma\S*xf32", assembly))


def _resources(assembly: dict[str, Any]) -> tuple[int, int]:
    """Registers a thread, and spilled bytes."""
    if "amdgcn" in assembly:
        text, patterns = assembly["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"ScratchSize: (\d+)")
    else:
        text, patterns = (
            hazards.dump(assembly["cubin"], "-res-usage"),
            (r"REG:(\d+)", r"STACK:(\d+)"),
        )
    registers, spilled = (int(re.findall(pattern, text)[0]) for pattern in patterns)
    return registers, spilled


@functools.cache
def read(kernel: Any) -> Report:
    ttir, ptx = kernel.asm["ttir"], kernel.asm.get("ptx")
    cores = r"mma\.sync|wgmma\.mma|tcgen05\.mma|v_mfma|v_wmma"
    can_load_ahead = ptx and kernel.metadata.target.arch >= 80  # AMD's loops are not read
    return Report(
        kernel.metadata.shared,
        *_resources(kernel.asm),
        wants_cores=bool(re.search(r"tt\.dot .*(xb?f16>|= tf32)", ttir)),
        tensor_cores=bool(re.search(cores, ptx or kernel.asm["amdgcn"])),
        chained_dots=has_chained_dots(ttir),
        conflict=ptx and worst_conflict(ptx),
        tf32=has_tf32(ptx or kernel.asm["amdgcn"]),
        ahead=loops.steps_ahead(kernel.asm["ttgir"]) if can_load_ahead else None,
        waits=loops.waits_for_each_dot(kernel.asm["ttgir"]),
        hazards=hazards.of(kernel),
    )
