"""Device functions for the hidden units: their pre-activations, and the formula ACT on those.

ACT is an `Activation`. A block of units has a gate and an up; without a gate, the up is not used.
"""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import dot, load_block, load_row, store_block

TANH_LINEAR = tl.constexpr(1.5957691216)  # 2 sqrt(2 / pi)
TANH_CUBIC = tl.constexpr(0.044715 * 1.5957691216)


@triton.jit
def new_sums(BM: tl.constexpr, BN: tl.constexpr, ACT: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """For `project_in`. Interleaved rows are one product, twice as wide, in the first sum."""
    return tl.zeros((BM, 2 * BN if ACT.interleaved else BN), tl.float32), tl.zeros(
        (BM, BN), tl.float32
    )


@triton.jit
def project_in(
    x: tl.tensor,
    w_in: tl.tensor,
    s_in: tl.tensor,
    expert: tl.tensor,
    first_term: tl.tensor,
    first_unit: tl.tensor,
    gate: tl.tensor,
    up: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    ACT: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Adds the share of x, the columns from `first_term` on, to the sums."""
    SPREAD: tl.constexpr = 2 if ACT.interleaved else 1
    RUNS: tl.constexpr = 2 if ACT.gated and not ACT.interleaved else 1
    BK: tl.constexpr = x.shape[1]
    BN: tl.constexpr = gate.shape[1]
    ROWS: tl.constexpr = SPREAD * H  # of a run
    k, first = first_term, SPREAD * first_unit
    block = READ(
        w_in, s_in, FORMAT, expert, k, first, BK, BN, D, ROWS, TRANSPOSED, PRECISION, 0, RUNS
    )
    gate = dot(x, block.to(x.dtype), gate, PRECISION)
    if RUNS == 2:
        block = READ(
            w_in, s_in, FORMAT, expert, k, first, BK, BN, D, ROWS, TRANSPOSED, PRECISION, 1, RUNS
        )
        up = dot(x, block.to(x.dtype), up, PRECISION)
    return gate, up


@triton.jit
def _take_apart(both: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.split(tl.reshape(both, (both.shape[0], both.shape[1] // 2, 2)))


@triton.jit
def pre_activations(
    gate: tl.tensor,
    up: tl.tensor,
    b_in: tl.tensor,
    expert: tl.tensor,
    first: tl.tensor,
    H: tl.constexpr,
    ACT: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The gates and ups of the units from `first` on, from the finished sums."""
    columns = tl.arange(0, gate.shape[1])
    if ACT.interleaved:
        if b_in is not None:
            gate += load_row(b_in, expert, 2 * first + columns, 2 * H)
        return _take_apart(gate)
    else:
        if b_in is not None:
            gate += load_row(b_in, 2 * expert if ACT.gated else expert, first + columns, H)
            if ACT.gated:
                up += load_row(b_in, 2 * expert + 1, first + columns, H)
        return gate, up


@triton.jit
def _curve(g: tl.tensor, ACT: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The function's value and slope. The compiler drops a slope that is not used."""
    if ACT.function == "relu2":
        positive = tl.where(g < 0, 0.0, g)
        return positive * positive, 2 * positive
    elif ACT.function == "gelu":
        cdf = 0.5 + 0.5 * tl.erf(g * 0.7071067812)
        return g * cdf, cdf + 0.3989422804 * g * tl.exp(-0.5 * g * g)
    elif ACT.function == "gelu_tanh":
        s = tl.sigmoid(g * (TANH_LINEAR + TANH_CUBIC * g * g))
        return g * s, s + g * s * (1 - s) * (TANH_LINEAR + 3 * TANH_CUBIC * g * g)
    else:
        scaled = g if ACT.alpha == 1 else g * ACT.alpha
        s = tl.sigmoid(scaled)
        return g * s, s * (1 + scaled * (1 - s))


@triton.jit
def activate(
    gate: tl.tensor, up: tl.tensor, ACT: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The units' values, and their slopes in the gate and in the up."""
    if ACT.limit is None:
        curve, slope = _curve(gate, ACT)
        by_up = curve
    else:  # `where` keeps a NaN, and a value at its limit passes a gradient, as in torch's clamp
        if ACT.limit_after:
            curve, slope = _curve(gate, ACT)
            over = curve > ACT.limit
            curve = tl.where(over, ACT.limit, curve)
        else:
            over = gate > ACT.limit
            curve, slope = _curve(tl.where(over, ACT.limit, gate), ACT)
        slope, by_up = tl.where(over, 0.0, slope), tl.where(tl.abs(up) > ACT.limit, 0.0, curve)
        up = tl.where(up > ACT.limit, ACT.limit, tl.where(up < -ACT.limit, -ACT.limit, up))
    if ACT.gated:
        if ACT.offset != 0:
            up += ACT.offset
        return curve * up, slope * up, by_up
    else:
        return curve, slope, by_up


@triton.jit
def store_units(
    matrix: tl.tensor,
    places: tl.tensor,
    ok: tl.tensor,
    first: tl.tensor,
    gate: tl.tensor,
    up: tl.tensor,
    H: tl.constexpr,
    ACT: tl.constexpr,
) -> None:
    """Writes a matrix whose columns are w_in's rows, for the units from `first` on."""
    units = first + tl.arange(0, gate.shape[1])
    if ACT.interleaved:
        columns = 2 * first + tl.arange(0, 2 * gate.shape[1])
        store_block(matrix, places, ok, columns, 2 * H, tl.interleave(gate, up))
    elif ACT.gated:
        halves = 2 * places.to(tl.int64)  # [n, 2h] seen as [2n, h]
        store_block(matrix, halves, ok, units, H, gate)
        store_block(matrix, halves + 1, ok, units, H, up)
    else:
        store_block(matrix, places, ok, units, H, gate)


@triton.jit
def load_units(
    matrix: tl.tensor,
    places: tl.tensor,
    ok: tl.tensor,
    first: tl.tensor,
    BN: tl.constexpr,
    H: tl.constexpr,
    ACT: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The inverse of `store_units`, in float32."""
    if ACT.interleaved:
        columns = 2 * first + tl.arange(0, 2 * BN)
        return _take_apart(load_block(matrix, places, ok, columns, 2 * H).to(tl.float32))
    else:
        rows, units = places.to(tl.int64) * (2 if ACT.gated else 1), first + tl.arange(0, BN)
        gate = load_block(matrix, rows, ok, units, H).to(tl.float32)
        up = gate
        if ACT.gated:
            up = load_block(matrix, rows + 1, ok, units, H).to(tl.float32)
        return gate, up
