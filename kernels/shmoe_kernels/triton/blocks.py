"""Device functions that the layer's kernels share. Row indices are int64 throughout.

`n` counts slots. A place is a position in `order`, which lists the slots by expert.
"""

import triton
import triton.language as tl

from shmoe_kernels.triton.launch import INTERPRETED

UPCAST_BFLOAT16 = tl.constexpr(INTERPRETED)  # the interpreter has no bfloat16 arithmetic


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, acc: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    if a.dtype != b.dtype or (UPCAST_BFLOAT16 and a.dtype == tl.bfloat16):
        a, b = a.to(tl.float32), b.to(tl.float32)
    return tl.dot(a, b, acc, input_precision=PRECISION)


@triton.jit
def load_block(
    matrix: tl.tensor, rows: tl.tensor, rows_ok: tl.tensor, cols: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    """matrix[rows, cols] of a matrix with WIDTH columns, and 0 outside it."""
    ok = rows_ok[:, None] & (cols < WIDTH)[None, :]
    return tl.load(matrix + rows.to(tl.int64)[:, None] * WIDTH + cols[None, :], ok, other=0.0)


@triton.jit
def store_block(
    matrix: tl.tensor,
    rows: tl.tensor,
    rows_ok: tl.tensor,
    cols: tl.tensor,
    WIDTH: tl.constexpr,
    values: tl.tensor,
) -> None:
    ok = rows_ok[:, None] & (cols < WIDTH)[None, :]
    offsets = rows.to(tl.int64)[:, None] * WIDTH + cols[None, :]
    tl.store(matrix + offsets, values.to(matrix.dtype.element_ty), ok)


@triton.jit
def slots_at(
    order: tl.tensor, places: tl.tensor, end: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The slots at `places`, and which places are before `end`.

    The range checks keep a forged routing inside the tensors; the host cannot look without a sync.
    """
    ok = (places >= 0) & (places < tl.minimum(end, n))
    slots = tl.load(order + places, ok, other=0)
    return slots.to(tl.int64), ok & (slots >= 0) & (slots < n)


@triton.jit
def token_of(slots: tl.tensor, K: tl.constexpr) -> tl.tensor:
    return (slots.to(tl.int32) // K).to(tl.int64)  # a 64-bit division is far slower


@triton.jit
def find_tile(
    tile: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """A tile's expert, its places, their slots, and which of them exist.

    Empty slots form group E. The grid is a bound, so the last tiles may have no slot at all.
    """
    groups = tl.arange(0, triton.next_power_of_2(E + 1))
    sizes = tl.load(counts + groups, groups < E, other=0).to(tl.int32)
    sizes = tl.where(groups == E, n - tl.sum(sizes), sizes)
    tiles = (sizes + BM - 1) // BM
    earlier = tl.cumsum(tiles) <= tile
    expert = tl.sum(earlier.to(tl.int32))
    places = tl.sum(tl.where(earlier, sizes - tiles * BM, 0)) + tile * BM + tl.arange(0, BM)
    slots, ok = slots_at(order, places, tl.sum(tl.where(groups <= expert, sizes, 0)), n)
    return expert.to(tl.int64), places, slots, ok


@triton.jit
def project_in(
    x: tl.tensor,
    w_in: tl.tensor,
    expert: tl.tensor,
    units: tl.tensor,
    cols: tl.tensor,
    gate: tl.tensor,
    up: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    GELU: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Adds the share of x's columns `cols` to the pre-activations. GELU has only `gate`."""
    w = w_in + expert * (H if GELU else 2 * H) * D
    gate = dot(x, tl.trans(load_block(w, units, units < H, cols, D)), gate, PRECISION)
    if not GELU:
        up = dot(x, tl.trans(load_block(w, H + units, units < H, cols, D)), up, PRECISION)
    return gate, up


@triton.jit
def squash(gate: tl.tensor, GELU: tl.constexpr) -> tl.tensor:
    """The normal CDF or the sigmoid: gate times this is GELU or SiLU."""
    if GELU:
        return 0.5 + 0.5 * tl.erf(gate * 0.7071067812)
    else:
        return tl.sigmoid(gate)


@triton.jit
def activate(gate: tl.tensor, up: tl.tensor, GELU: tl.constexpr) -> tl.tensor:
    value = gate * squash(gate, GELU)
    if not GELU:
        value *= up
    return value


@triton.jit
def store_units(
    matrix: tl.tensor,
    places: tl.tensor,
    ok: tl.tensor,
    units: tl.tensor,
    gate: tl.tensor,
    up: tl.tensor,
    H: tl.constexpr,
    GELU: tl.constexpr,
) -> None:
    """Writes a matrix that is shaped like the pre-activations: [n, h] or [n, 2h]."""
    if GELU:
        store_block(matrix, places, ok, units, H, gate)
    else:
        halves = 2 * places.to(tl.int64)  # [n, 2h] seen as [2n, h]
        store_block(matrix, halves, ok, units, H, gate)
        store_block(matrix, halves + 1, ok, units, H, up)


@triton.jit
def load_units(
    matrix: tl.tensor,
    places: tl.tensor,
    ok: tl.tensor,
    units: tl.tensor,
    H: tl.constexpr,
    GELU: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The inverse of `store_units`, in float32."""
    rows = places.to(tl.int64) * (1 if GELU else 2)
    gate = load_block(matrix, rows, ok, units, H).to(tl.float32)
    up = gate
    if not GELU:
        up = load_block(matrix, rows + 1, ok, units, H).to(tl.float32)
    return gate, up
