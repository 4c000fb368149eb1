"""The hand-set tiles, by type, widths, shared memory and class of tokens.

benchmarks/gpu_audit.py checks every choice made here against the compiler's report. Tiles that were
measured on a card take their place: see `tuned`.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from shmoe_kernels._activation import NAMED, Activation
from shmoe_kernels.triton.launch import ALL_REGISTERS, Target, cdiv, next_power_of_2

KIB = 1024
# The classes of tokens, by the rows of their tiles. A dot takes 16 at least.
LONE, FEW_ROWS, MANY = 1, (16, 32, 64), 128
BLOCK_TOKENS, BLOCK_SLOTS = 16, 128  # the most that one program routes and sorts
SMALL_ROUTER = 64  # experts, whose logits one tile holds in any type
DOT_EXPERTS = 16  # from so many on, the router's backward pass is dots
SPLIT_ROUTER = 2**15  # from so many weights on, one block of tokens splits the router's matmul
TERMS_A_SPLIT = 256


class Tile(NamedTuple):
    """One program's block of a matmul: m x n outputs, k terms at a time."""

    m: int
    n: int
    k: int
    warps: int
    stages: int
    registers: int | None = None  # see `Launch`
    band: int = 16  # see `slots.in_bands`

    def fit(self, m: int | None = None, n: int | None = None, k: int | None = None) -> Tile:
        """Shrinks to a smaller problem. `tl.dot` needs 16 on each side."""
        m, n, k = (
            own if size is None else min(own, max(16, next_power_of_2(size)))
            for own, size in zip(self[:3], (m, n, k), strict=True)
        )
        return self._replace(m=m, n=n, k=k)

    def warps_at(self, precision: str, interleaved: bool = False) -> int:
        """An n x k block that is transposed in registers must give each thread four values, or
        threads collide in the banks as they exchange them. Interleaved rows make it 2n x k."""
        values = self.n * self.k * (2 if interleaved else 1)
        return (
            min(self.warps, values // (4 * 32)) if precision in ("scalar", "tf32") else self.warps
        )


class Tiles(NamedTuple):
    fused: Tile | None  # slots x hidden units, all of d at once; None where that does not fit
    up: Tile  # slots x hidden units, over d
    down: Tile  # slots x d, over hidden units
    scores: Tile  # slots x hidden units, over d, with the pre-activations recomputed
    kept_scores: Tile  # the same where they were kept
    dx: Tile  # slots x d, over the pre-activations
    weights: Tile  # rows x columns of a weight gradient, over slots

    def fit(self, experts: Experts) -> Tiles:
        d, h = experts.d, experts.h
        return Tiles(
            self.fused and self.fused.fit(n=h),
            self.up.fit(n=h, k=d),
            self.down.fit(n=d, k=h),
            self.scores.fit(n=h, k=d),
            self.kept_scores.fit(n=h, k=d),
            self.dx.fit(n=d, k=h),
            self.weights,
        )


class Experts(NamedTuple):
    """What their tiles depend on."""

    dtype: torch.dtype  # of the dots
    d: int
    h: int
    activation: Activation = NAMED["swiglu"]
    is_quantized: bool = False
    transposed: tuple[bool, bool] = (False, False)
    is_adapted: bool = False

    @property
    def width(self) -> int:
        return max(16, next_power_of_2(self.d))

    @property
    def aligned(self) -> bool:
        return self.d % 16 == self.h % 16 == 0

    @property
    def has_plain_units(self) -> bool:
        """Clamps and interleaved rows take more registers."""
        return self.activation.limit is None and not self.activation.interleaved


ADD = Tile(m=16, n=128, k=DOT_EXPERTS, warps=4, stages=2)  # tokens x d
BIAS_GRADIENT = Tile(m=4, n=256, k=16, warps=1, stages=2)  # one warp needs no shared memory
SORT = Tile(m=64, n=32, k=16, warps=4, stages=2)  # slots x experts


def precision(target: Target, dtype: torch.dtype) -> str:
    """How a dot multiplies: "scalar", or on matrix cores "exact" or "tf32"."""
    if dtype != torch.float32:
        return "exact" if target.half_cores else "scalar"
    return "tf32" if target.tf32 else "exact" if target.architecture[:4] == "gfx9" else "scalar"


def is_in_pieces(target: Target, e: Experts) -> bool:
    """Whether float32 factors are cut into bfloat16 pieces. On an H100 six products of pieces are
    up to eight times as fast as a scalar dot, and three beat TF32, which must transpose."""
    is_plain = e.aligned and not (e.is_quantized or e.is_adapted)
    return target.architecture == "sm_90" and e.dtype == torch.float32 and is_plain


def precision_of(target: Target, e: Experts) -> str:
    """`precision`, for the experts' own dots. Six products keep 24 bits, and three keep 16."""
    if is_in_pieces(target, e):
        return "bf16x3" if target.tf32 else "bf16x6"
    return precision(target, e.dtype)


def class_of(tokens: int, k: int, experts: int) -> int:
    """The rows of a tile that holds an even share of the slots. LONE slots seldom share an
    expert, so each is a tile."""
    if tokens * k <= min(BLOCK_SLOTS, most_lone_slots(k, experts)):
        return LONE
    return next((rows for rows in FEW_ROWS if tokens * k <= rows * experts), MANY)


def most_lone_slots(k: int, experts: int) -> int:
    return max(k, min(BLOCK_TOKENS, experts // 8))


def _stages(target: Target) -> int:
    return 3 if target.shared >= 99 * KIB else 2


def _scalar(target: Target, e: Experts) -> Tiles:
    """For float32, and for half types without tensor cores."""
    fuses = e.width <= 64 and e.d % 4 == e.h % 4 == 0
    down = Tile(128, 64, 16, 8, 2)
    return Tiles(
        fused=Tile(32, 16, e.width, 8, 2) if fuses else None,
        up=Tile(64, 32, 16, 4, 2),
        down=down,
        scores=Tile(32, 32 if e.activation.interleaved and not e.transposed[0] else 64, 16, 8, 2),
        kept_scores=down,
        dx=down,
        weights=Tile(64, 64, 16, 8 if _is_rdna(target) else 4, 2),  # there, four warps spill
    )


def _is_rdna(target: Target) -> bool:
    """Its cores hold each operand twice."""
    return target.architecture.startswith("gfx1")


def _unaligned(e: Experts, is_tf32: bool) -> Tiles:
    """Each element of a tile needs an address of its own. In TF32 a stage would hold them in the
    wrong order."""

    def tile(m: int, n: int, k: int = 32) -> Tile:
        return Tile(m, n, k, 8, 1 if is_tf32 else 2, ALL_REGISTERS)

    return Tiles(
        fused=tile(64, 16, e.width) if e.width <= 64 else None,
        up=tile(64, 32),
        down=tile(64, 64),
        scores=tile(32 if is_tf32 else 64, 32),
        kept_scores=tile(64, 32),
        dx=tile(64, 64),
        weights=tile(64, 64),
    )


def _tf32(target: Target, e: Experts) -> Tiles:
    """Operands pass through registers to be rounded, and those whose terms do not lie side by side
    are transposed there. Such a block must give each thread just four values, or threads collide
    in the banks as they read it from its stage."""
    is_async = target.architecture == "sm_90" or target.has_tensor_memory  # its dots, of 64 rows
    turned = Tile(128, 64, 16, 8, 3, 128 if is_async and e.has_plain_units else ALL_REGISTERS)
    straight = turned if target.has_tensor_memory else turned._replace(k=32)
    in_transposed, out_transposed = e.transposed
    units = 32 if e.activation.interleaved and in_transposed else 64
    fused = Tile(64, 32, e.width, 8, 2)
    if e.width == 128:  # more would spill
        fused = fused._replace(m=64 if is_async else 32, n=16)
    up = (turned if in_transposed else straight)._replace(n=32)
    scores = Tile(64 if is_async else 32, units, 16, 8, 2, ALL_REGISTERS)
    if target.has_tensor_memory:
        # Gate and up share the rounded tokens. Given stages, Triton stores the next step's over
        # them once the gate's dot is done, while the up's may still be reading.
        up, scores = Tile(128, 32, 32, 8, 1), Tile(64, 32, 32, 8, 1)
    return Tiles(
        fused=fused if e.width <= 128 and not any(e.transposed) else None,
        up=up,
        down=turned if out_transposed else straight,
        scores=scores,
        kept_scores=straight if out_transposed else turned,
        dx=straight if in_transposed else turned,
        weights=turned,
    )


def _half(target: Target, e: Experts) -> Tiles:
    stages, width, fused = _stages(target), e.width, None
    if width <= 128:
        tight = width == 128 and target.shared == 99 * KIB  # four warps spill on sm_120
        registers = ALL_REGISTERS if tight and not e.activation.gated else None
        fused = Tile(64, 32, width, 8 if tight else 4, stages, registers)
    elif width == 256 and target.shared >= 99 * KIB:
        fused = Tile(64, 32 if target.shared > 99 * KIB else 16, width, 8, 2)
    scores = Tile(64, 32, width, 4, 2) if width <= 128 else Tile(128, 32, 32, 8, stages)
    if target.architecture == "sm_80" and (width > 256 or not e.activation.gated):
        scores = scores._replace(registers=ALL_REGISTERS)
    if target.architecture.startswith("gfx9"):  # 128 rows spill
        scores = scores.fit(m=64)
    down = Tile(128, 128, 64, 8, stages)
    return Tiles(
        fused=fused,
        up=Tile(128, 64, 64, 8, stages),
        down=down,
        scores=scores,
        kept_scores=down,
        dx=down,
        weights=Tile(128, 128, 32, 4, stages),
    )


def _hopper(tiles: Tiles, e: Experts) -> Tiles:
    """A processor has registers for 128 x 256 sums: in one program, or in two that hide each
    other's starts and ends. The backward pass's long ends and short loops take two."""
    one, two = Tile(128, 256, 64, 8, 4), Tile(128, 128, 64, 8, 3, registers=128)
    kept_scores = two if e.has_plain_units else one._replace(n=128)
    tiles = tiles._replace(kept_scores=kept_scores, weights=two)
    if e.width <= 256:
        return tiles._replace(down=two)
    up = one._replace(n=128) if e.activation.gated else one
    return tiles._replace(up=up, down=one, dx=one, scores=Tile(128, 64, 64, 8, 3))


def _in_pieces(e: Experts) -> Tiles:
    """Each step's products have a second set of sums, so a program holds half as many."""
    tile = Tile(128, 128, 32, 8, 3, ALL_REGISTERS)
    return Tiles(
        fused=Tile(64, 32, e.width, 4, 2, ALL_REGISTERS) if e.width <= 64 else None,
        up=tile._replace(n=64),
        down=tile,
        scores=tile._replace(n=32),
        kept_scores=tile,
        dx=tile,
        weights=Tile(128, 64, 32, 4, 3, ALL_REGISTERS),
    )


def _for_quantized(tiles: Tiles, target: Target, e: Experts) -> Tiles:
    """Each block of weights is converted in registers, which a fused kernel has none left for."""
    down, dx = tiles.down, tiles.dx
    up, scores, kept = (
        tile._replace(registers=ALL_REGISTERS)
        for tile in (tiles.up, tiles.scores, tiles.kept_scores)
    )
    if target.architecture == "sm_90":
        scores = scores.fit(k=32)  # ptxas miscompiles longer steps: see `hazards`
        if e.dtype != torch.float32 and e.aligned and e.has_plain_units:
            # Then one program converts while another multiplies.
            up, down, dx = (tile._replace(registers=128) for tile in (up, down, dx))
    elif target.is_nvidia and not target.has_tensor_memory:
        up, kept = up.fit(k=32), kept.fit(k=32)  # its dots hold both factors in registers too
    if precision(target, e.dtype) == "tf32":
        up, down, dx = (tile._replace(registers=ALL_REGISTERS) for tile in (up, down, dx))
    if precision(target, e.dtype) == "scalar":
        up, down, scores, kept, dx = (never_tf32(t, target) for t in (up, down, scores, kept, dx))
    return Tiles(None, up, down, scores, kept, dx, tiles.weights)


def _for_adapted(tiles: Tiles, target: Target, e: Experts) -> Tiles:
    """The sums start from a dot of their own, whose factors take registers too."""
    scores = tiles.scores._replace(registers=ALL_REGISTERS)
    kept = tiles.kept_scores._replace(registers=tiles.kept_scores.registers or ALL_REGISTERS)
    if precision(target, e.dtype) == "tf32":
        scores = scores.fit(n=32)
    elif target.architecture == "sm_90":
        scores = scores.fit(k=32)  # ptxas miscompiles longer steps: see `hazards`
    elif target.is_nvidia and not target.has_tensor_memory:
        is_whole = e.width <= 128 and not e.is_quantized  # it holds all of d
        scores = scores.fit(n=16) if is_whole else scores.fit(m=64, k=32)
    return tiles._replace(fused=None, scores=scores, kept_scores=kept)


def for_many_tokens(target: Target, e: Experts) -> Tiles:
    is_tf32 = precision(target, e.dtype) == "tf32"
    if is_in_pieces(target, e):
        tiles = _in_pieces(e)
    elif (e.dtype == torch.float32 and not is_tf32) or not target.half_cores:
        tiles = _scalar(target, e)
    elif not e.aligned or _is_rdna(target):
        tiles = _unaligned(e, is_tf32)
    elif is_tf32:
        tiles = _tf32(target, e)
    else:
        tiles = _half(target, e)
        if target.architecture == "sm_90" and not e.is_quantized:
            tiles = _hopper(tiles, e)
    if e.is_quantized:
        tiles = _for_quantized(tiles, target, e)
    return (_for_adapted(tiles, target, e) if e.is_adapted else tiles).fit(e)


def _with_long_steps(tile: Tile, dtype: torch.dtype, terms: int) -> Tile:
    """Few tokens wait on the weights, and a longer step keeps more of them on their way. Only
    aligned rows have the wide loads for it."""
    return tile if terms % 16 else tile._replace(k=256 // dtype.itemsize).fit(k=terms)


def for_few_tokens(tiles: Tiles, target: Target, e: Experts, rows: int) -> Tiles:
    """Short tiles, in strips narrow enough to fill the device."""
    m, has_wide_loads = max(rows, FEW_ROWS[0]), e.aligned and not _is_rdna(target)

    def short(tile: Tile, outputs: int, terms: int) -> Tile:
        if tile.m <= m:
            return tile
        if precision_of(target, e) in ("scalar", "tf32"):  # a block must keep its size: see `_tf32`
            square = Tile(m, 32, 32, 8, 4, tile.registers if e.is_quantized else None).fit(k=terms)
            return square if m == 16 and has_wide_loads else tile._replace(m=m)
        has_all = tile.registers == ALL_REGISTERS or (e.is_quantized and not e.has_plain_units)
        registers = ALL_REGISTERS if has_all else None
        tile = tile._replace(m=m, warps=4, registers=registers).fit(n=outputs)
        return _with_long_steps(tile, e.dtype, terms) if m == 16 and has_wide_loads else tile

    tiles = tiles._replace(
        up=short(tiles.up, max(32, m), e.d),
        down=short(tiles.down, 2 * m, e.h),
        kept_scores=short(tiles.kept_scores, 2 * m, e.d),
        dx=short(tiles.dx, 2 * m, e.h),
    )
    return tiles._replace(down=_for_lone_rows(e)) if rows == LONE else tiles


def _for_lone_rows(e: Experts) -> Tile:
    """`project_and_add`'s: the narrowest strip whose loads are still whole sectors."""
    tile = Tile(1, 32, 128, 4, 4) if e.transposed[1] else Tile(1, 8, 256, 4, 4)
    return tile.fit(k=e.h if e.aligned else 64)


def never_tf32(tile: Tile, target: Target) -> Tile:
    """With tensor memory, Triton below 3.8 runs a float32 dot of 64 rows or more in TF32 if any
    load behind it is narrower, as a mask, a half-type x or int8 weights are."""
    return tile.fit(m=32) if target.has_tensor_memory else tile


def for_shrinking(target: Target, dtype: torch.dtype, down: Tile, rank: int, width: int) -> Tile:
    """Slots x an adapter's rank, over `width`."""
    if precision(target, dtype) != "exact":
        return Tile(32, 16, 32, 4, 2).fit(m=down.m, k=width)
    steps = 32 if width % 16 or _is_rdna(target) else 64
    return Tile(64, 64, steps, 4, _stages(target)).fit(down.m, rank, width)


def for_gates(target: Target, experts: int, d: int) -> Tile:
    """Tokens x experts, over d. It holds all the logits of up to 128 experts, for fewer tokens."""
    tile = Tile(m=64, n=128, k=32, warps=4, stages=2).fit(n=experts, k=d)
    return never_tf32(tile.fit(m=2048 // tile.n), target)


def for_router(target: Target, dtype: torch.dtype, experts: int, d: int, few: bool) -> Tile:
    """`for_gates`, for the logits' matmul in `dtype`. Each program reads the whole router, so many
    tokens take tall tiles, and few take long steps."""
    tile = for_gates(target, experts, d)
    if precision(target._replace(tf32=False), dtype) == "scalar":  # see `_tf32` on the banks
        if experts > 16:
            tile = never_tf32(Tile(64, SMALL_ROUTER, 16, 8, 2).fit(n=experts), target)
        return tile.fit(m=16) if few else tile
    if dtype == torch.float32 or d % 16 or _is_rdna(target):
        return tile.fit(m=16) if few else tile
    if few:
        return _with_long_steps(tile._replace(m=16, stages=_stages(target)), dtype, d)
    return tile._replace(m=64, k=64, stages=_stages(target)).fit(k=d)


def router_splits(experts: int, d: int) -> int:
    """Of d, for one block of tokens; 0 where the router is too small for a launch of its own."""
    return min(16, cdiv(d, TERMS_A_SPLIT)) if experts * d >= SPLIT_ROUTER else 0


def for_router_gradients(target: Target, dtype: torch.dtype, experts: int) -> tuple[Tile, Tile]:
    """For logits' gradients in `dtype`: the tile of its share of dx, and of the router's own."""
    if experts < DOT_EXPERTS:
        return ADD, Tile(m=16, n=64, k=16, warps=4, stages=2)
    if dtype == torch.float32:
        tile = never_tf32(Tile(m=64, n=64, k=16, warps=4, stages=2), target)
        return tile.fit(m=32), tile
    stages = _stages(target)
    steps = min(64, next_power_of_2(experts + 1) // 2)  # no more than there are experts
    return Tile(32, 64, steps, 4, stages), Tile(64, 64, 64, 4, stages)
