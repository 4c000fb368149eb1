"""Device functions that the layer's kernels share. Row indices are int64 throughout."""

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
def token_rows(
    order: tl.tensor, slots: tl.tensor, end: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The tokens in `slots` of the grouped order, and which slots are before `end`.

    The range checks keep a forged routing inside the tensors; the host cannot look without a sync.
    """
    ok = (slots >= 0) & (slots < tl.minimum(end, n))
    rows = tl.load(order + slots, ok, other=0)
    return rows.to(tl.int64), ok & (rows >= 0) & (rows < n)


@triton.jit
def find_tile(
    tile: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """A tile's expert, its slots in the grouped order, their tokens, and which of them exist.

    Masked tokens form group E. The grid is a bound, so the last tiles may be empty.
    """
    groups = tl.arange(0, triton.next_power_of_2(E + 1))
    sizes = tl.load(counts + groups, groups < E, other=0).to(tl.int32)
    sizes = tl.where(groups == E, n - tl.sum(sizes), sizes)
    tiles = (sizes + BM - 1) // BM
    earlier = tl.cumsum(tiles) <= tile
    expert = tl.sum(earlier.to(tl.int32))
    slots = tl.sum(tl.where(earlier, sizes - tiles * BM, 0)) + tile * BM + tl.arange(0, BM)
    rows, ok = token_rows(order, slots, tl.sum(tl.where(groups <= expert, sizes, 0)), n)
    return expert.to(tl.int64), slots, rows, ok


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
def gate_value(
    probs: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    expert: tl.tensor,
    E: tl.constexpr,
    SCALED: tl.constexpr,
) -> tl.tensor:
    """The factor on each token's output, as a column. Like 1 + p - p, it is NaN when p is."""
    p = tl.load(probs + rows * E + expert, tl.where(ok, expert, E) < E, other=0.0)
    if not SCALED:
        p = tl.where(p == p, 1.0, p)
    return p[:, None]
