"""Compiles one planned launch for a GPU that is not there, and reads the compiler's report."""

from __future__ import annotations

import re
import subprocess
import tempfile
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from shmoe_kernels.triton.launch import Launch, Target

KIB = 1024
# Shared memory that one block may use, and the processors of a typical card.
GPUS = {
    "sm_75": Target(64 * KIB, 40, half_cores=False),
    "sm_80": Target(163 * KIB, 108),
    "sm_86": Target(99 * KIB, 82),
    "sm_89": Target(99 * KIB, 128),
    "sm_90": Target(227 * KIB, 132),
    "sm_100": Target(227 * KIB, 148),
    "sm_120": Target(99 * KIB, 170),
    "gfx942": Target(64 * KIB, 304),
}
POINTERS = {
    torch.float32: "*fp32",
    torch.float16: "*fp16",
    torch.bfloat16: "*bf16",
    torch.int32: "*i32",
    torch.int64: "*i64",
    torch.bool: "*u1",
}


class Report(NamedTuple):
    shared: int
    registers: int
    spilled: int  # bytes of stack or scratch
    half_matmul: bool
    tensor_cores: bool
    chained_dots: bool

    def faults(self, target: Target) -> list[str]:
        strict = self.half_matmul and target.half_cores
        checks = {
            "exceeds shared memory": self.shared > target.shared,
            "spills": strict and self.spilled > 0,
            "lacks tensor cores": strict and not self.tensor_cores,
            "has two dots into one accumulator": strict and self.chained_dots,
        }
        return [fault for fault, found in checks.items() if found]


def has_chained_dots(ttir: str) -> bool:
    """Whether one dot's result is directly another's accumulator, which Blackwell miscompiles."""
    dots = re.findall(r"(%[\w#.]+) = tt\.dot %[\w#.]+, %[\w#.]+, (%[\w#.]+)", ttir)
    return any(accumulator in dict(dots) for _, accumulator in dots)


def _source(launch: Launch) -> ASTSource:
    """Specialised as a launch would: aligned pointers, and constants for None."""
    signature: dict[str, str] = {}
    constants: dict[str, Any] = {}
    aligned = {}
    for i, parameter in enumerate(launch.kernel.params):
        name, value = parameter.name, launch.arguments[parameter.name]
        if parameter.is_constexpr or value is None:
            signature[name], constants[name] = "constexpr", value
        elif isinstance(value, torch.Tensor):
            signature[name], aligned[i,] = POINTERS[value.dtype], [["tt.divisibility", 16]]
        else:
            signature[name] = "i32"
    return ASTSource(launch.kernel, signature, constants, aligned)


def _resources(assembly: dict[str, Any]) -> tuple[int, int]:
    """Registers a thread, and spilled bytes."""
    if "amdgcn" in assembly:
        text, patterns = assembly["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"ScratchSize: (\d+)")
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(assembly["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        patterns = (r"REG:(\d+)", r"STACK:(\d+)")
    registers, spilled = (int(re.findall(pattern, text)[0]) for pattern in patterns)
    return registers, spilled


def compile_launch(launch: Launch, gpu: str) -> Report:
    target = GPUTarget("hip", gpu, 64) if "gfx" in gpu else GPUTarget("cuda", int(gpu[3:]), 32)
    options = {"num_warps": launch.warps, "num_stages": launch.stages}
    kernel = triton.compile(_source(launch), target=target, options=options)
    ttir, code = kernel.asm["ttir"], kernel.asm["amdgcn" if "gfx" in gpu else "ptx"]
    return Report(
        kernel.metadata.shared,
        *_resources(kernel.asm),
        half_matmul=bool(re.search(r"tt\.dot .*xb?f16>", ttir)),
        tensor_cores=bool(re.search(r"mma\.sync|wgmma\.mma|tcgen05\.mma|v_mfma", code)),
        chained_dots=has_chained_dots(ttir),
    )
