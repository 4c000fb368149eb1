"""The builds of the C++ core, and the processor's features that each needs.

setup.py reads this file before anything is installed, so it imports only the standard library.
"""

import enum
from typing import NamedTuple


class Feature(enum.IntFlag):
    """Mirrors `Feature` in csrc/processor.h."""

    AVX2 = 1
    AVX512 = 2
    AVX512_BF16 = 4
    AMX = 8
    BFDOT = 16
    AVX512_VNNI = 32
    SDOT = 64
    INTEL = 128


class Build(NamedTuple):
    machines: tuple[str, ...]  # as `platform.machine` names them, in lower case; none means any
    needs: Feature
    flags: str


_X86, _ARM = ("x86_64", "amd64"), ("aarch64",)
_AVX512 = "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma"
_VNNI, _HAS_VNNI = f"{_AVX512} -mavx512vnni", Feature.AVX512 | Feature.AVX512_VNNI
_BF16, _HAS_BF16 = f"{_VNNI} -mavx512bf16", _HAS_VNNI | Feature.AVX512_BF16

# A processor takes the last one that it can run, as `fastest` has it.
BUILDS = {
    "generic": Build((), Feature(0), ""),
    "avx2": Build(_X86, Feature.AVX2, "-mavx2 -mfma -mf16c"),
    "avx512": Build(_X86, Feature.AVX512, _AVX512),
    "avx512_vnni": Build(_X86, _HAS_VNNI, _VNNI),
    "avx512_bf16": Build(_X86, _HAS_BF16, _BF16),
    "amx_bf16": Build(_X86, _HAS_BF16 | Feature.AMX, f"{_BF16} -DSHMOE_AMX"),
    "neon_dot": Build(_ARM, Feature.SDOT, "-march=armv8.2-a+dotprod"),
    "neon_bf16": Build(_ARM, Feature.SDOT | Feature.BFDOT, "-march=armv8.2-a+dotprod+bf16"),
}


def runnable(features: Feature) -> list[str]:
    return [name for name, build in BUILDS.items() if build.needs in features]


def fastest(names: list[str], features: Feature) -> str:
    """Without their matrix unit, Intel's cores multiply faster in float32 than in bfloat16."""
    return [name for name in names if name != "avx512_bf16" or Feature.INTEL not in features][-1]
