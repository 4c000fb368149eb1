"""Tile sizes by type, widths and shared memory. N only chooses between two classes of them, for
few tokens and for many, so it recompiles a kernel once at most.

benchmarks/gpu_audit.py checks every choice made here against the compiler's report.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from shmoe_kernels.triton.launch import Target, next_power_of_2

KIB = 1024
FEW_ROWS = 16  # the least that a dot takes. A call has few tokens up to this many slots an expert


class Tile(NamedTuple):
    """One program's block of a matmul: m x n outputs, k terms at a time."""

    m: int
    n: int
    k: int
    warps: int
    stages: int
    roomy: bool = False  # whether it needs a `RoomyLaunch`

    def fit(self, m: int | None = None, n: int | None = None, k: int | None = None) -> Tile:
        """Shrinks to a smaller problem. `tl.dot` needs 16 on each side."""
        m, n, k = (
            own if size is None else min(own, max(16, next_power_of_2(size)))
            for own, size in zip(self[:3], (m, n, k), strict=True)
        )
        return self._replace(m=m, n=n, k=k)

    def warps_at(self, precision: str) -> int:
        """An n x k block that is transposed in registers must give each thread four values, or
        threads collide in the banks as they exchange them."""
        return self.warps if precision == "exact" else min(self.warps, self.n * self.k // (4 * 32))


class Tiles(NamedTuple):
    fused: Tile | None  # tokens x hidden units, all of d at once; None where that does not fit
    up: Tile  # tokens x hidden units, over d
    down: Tile  # tokens x d, over hidden units
    scores: Tile  # tokens x hidden units, over d
    weights: Tile  # rows x columns of a weight gradient, over tokens


# For float32, and for half types without tensor cores. Weights are transposed in registers, so a
# second stage would only cost registers.
SCALAR = Tiles(
    fused=None,
    up=Tile(64, 32, 16, 4, 1),
    down=Tile(64, 64, 16, 4, 1),
    scores=Tile(32, 64, 16, 8, 1),
    weights=Tile(64, 64, 16, 4, 2),
)


ADD = Tile(m=16, n=128, k=16, warps=4, stages=2)  # tokens x d
BIAS_GRADIENT = Tile(m=4, n=256, k=16, warps=1, stages=2)  # one warp needs no shared memory
ROUTER_GRADIENT = Tile(m=16, n=64, k=16, warps=4, stages=2)  # experts x d, over tokens


def for_router(experts: int, d: int) -> Tile:
    """Tokens x experts, over d. It holds all the logits of up to 128 experts, for fewer tokens."""
    tile = Tile(m=64, n=128, k=32, warps=4, stages=1).fit(n=experts, k=d)
    return tile.fit(m=2048 // tile.n)


def precision(target: Target, dtype: torch.dtype) -> str:
    """How a dot multiplies: "scalar", or on matrix cores "exact" or "tf32"."""
    if dtype != torch.float32:
        return "exact" if target.half_cores else "scalar"
    return "tf32" if target.tf32 else "exact" if target.architecture[:4] == "gfx9" else "scalar"


def _unaligned(width: int, is_tf32: bool) -> Tiles:
    """Each element of a tile needs an address of its own."""
    stages = 1 if is_tf32 else 2
    return Tiles(
        fused=Tile(64, 16, width, 8, stages, roomy=True) if width <= 64 else None,
        up=Tile(64, 32, 32, 8, stages, roomy=True),
        down=Tile(64, 64, 32, 8, stages, roomy=True),
        scores=Tile(32 if is_tf32 else 64, 32, 32, 8, stages, roomy=True),
        weights=Tile(64, 64, 32, 8, stages, roomy=True),
    )


def _tf32(target: Target, width: int) -> Tiles:
    """Operands pass through registers to be rounded. Those that are transposed there get one stage,
    since a second would hold them in shared memory in the wrong order. So would sm_100's `up`."""
    return Tiles(
        fused=Tile(64, 32 if width < 128 else 16, width, 8, 2) if width <= 128 else None,
        up=Tile(128, 32, 32, 8, 1 if target.has_tensor_memory else 2),
        down=Tile(128, 64, 32, 8, 1),
        scores=Tile(64, 32, 32, 8, 1),
        weights=Tile(128, 64, 32, 8, 1),
    )


def _half(target: Target, width: int, gelu: bool) -> Tiles:
    stages = 3 if target.shared >= 99 * KIB else 2
    fused = None
    if width <= 128:
        tight = width == 128 and target.shared == 99 * KIB  # four warps spill on sm_120
        fused = Tile(64, 32, width, 8 if tight else 4, stages, roomy=tight and gelu)
    elif width == 256 and target.shared >= 99 * KIB:
        fused = Tile(64, 32 if target.shared > 99 * KIB else 16, width, 8, 2)
    return Tiles(
        fused=fused,
        up=Tile(128, 64, 64, 8, stages),
        down=Tile(128, 128, 64, 8, stages),
        scores=Tile(64, 32, width, 4, 2) if width <= 128 else Tile(128, 32, 32, 8, stages),
        weights=Tile(128, 128, 32, 4, stages),
    )


def choose(target: Target, dtype: torch.dtype, d: int, h: int, gelu: bool = False) -> Tiles:
    width, is_tf32 = max(16, next_power_of_2(d)), precision(target, dtype) == "tf32"
    is_rdna = target.architecture.startswith("gfx1")  # its cores hold each operand twice
    if (dtype == torch.float32 and not is_tf32) or not target.half_cores:
        fuses = width <= 64 and d % 4 == h % 4 == 0
        tiles = SCALAR._replace(fused=Tile(32, 16, width, 8, 1) if fuses else None)
        if is_rdna:  # four warps spill
            tiles = tiles._replace(weights=tiles.weights._replace(warps=8))
    elif d % 16 or h % 16 or is_rdna:
        tiles = _unaligned(width, is_tf32)
    else:
        tiles = _tf32(target, width) if is_tf32 else _half(target, width, gelu)
        if target.architecture == "sm_80" and width > 256:
            tiles = tiles._replace(scores=tiles.scores._replace(roomy=True))
        if target.architecture.startswith("gfx9"):  # 128 rows spill
            tiles = tiles._replace(scores=tiles.scores.fit(m=64))
    return Tiles(
        tiles.fused and tiles.fused.fit(n=h),
        tiles.up.fit(n=h, k=d),
        tiles.down.fit(n=d, k=h),
        tiles.scores.fit(n=h, k=d),
        tiles.weights,
    )


def with_long_steps(tile: Tile, dtype: torch.dtype, terms: int) -> Tile:
    """Few tokens wait on the weights, and a longer step keeps more of them on their way. Only
    aligned rows have the wide loads for it."""
    return tile if terms % 16 else tile._replace(k=256 // dtype.itemsize).fit(k=terms)


def for_few_tokens(tiles: Tiles, dtype: torch.dtype, d: int, h: int) -> Tiles:
    """Short tiles for the two forward projections, in strips narrow enough to fill the device."""

    def short(tile: Tile, terms: int) -> Tile:
        tile = tile._replace(m=FEW_ROWS, warps=4).fit(n=32)
        return tile if tile.roomy else with_long_steps(tile, dtype, terms)

    return tiles._replace(up=short(tiles.up, d), down=short(tiles.down, h))


def never_tf32(tile: Tile, target: Target) -> Tile:
    """With tensor memory, Triton below 3.8 runs a float32 dot of 64 rows or more in TF32 if any
    load behind it is narrower, as a mask, a half-type x or int8 weights are."""
    return tile.fit(m=32) if target.has_tensor_memory else tile


def for_int8(tiles: Tiles, target: Target, dtype: torch.dtype) -> Tiles:
    """Each block of weights is converted in registers, which a fused kernel has none left for."""
    up, down, scores = tiles.up, tiles.down, tiles.scores._replace(roomy=True)
    if precision(target, dtype) == "scalar":
        up, down, scores = (never_tf32(tile, target) for tile in (up, down, scores))
    return tiles._replace(fused=None, up=up, down=down, scores=scores)


def for_transposed_tf32(tiles: Tiles) -> Tiles:
    """Then the forward pass's weights too are transposed in registers: see `_tf32`."""
    fused = tiles.fused and tiles.fused._replace(stages=1)
    return tiles._replace(fused=fused, up=tiles.up._replace(stages=1))
