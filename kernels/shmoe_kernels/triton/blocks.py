"""Device functions that the layer's kernels share. Row indices are int64 throughout."""

import triton
import triton.language as tl

from shmoe_kernels.triton.launch import INTERPRETED

UPCAST_BFLOAT16 = tl.constexpr(INTERPRETED)  # the interpreter has no bfloat16 arithmetic


@triton.jit
def _round_to_tf32(x: tl.tensor) -> tl.tensor:
    """To the nearest 10 bits of mantissa. Tensor cores would truncate, which shrinks every sum."""
    rounded = (x.to(tl.int32, bitcast=True) + 0x1000) & -0x2000
    return tl.where(x == x, rounded.to(tl.float32, bitcast=True), float("nan"))


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, acc: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """acc + a b. `tiles.precision` or `tiles.precision_of` gives PRECISION."""
    if a.dtype != b.dtype or (UPCAST_BFLOAT16 and a.dtype == tl.bfloat16):
        a, b = a.to(tl.float32), b.to(tl.float32)
    if PRECISION == "tf32":
        return tl.dot(_round_to_tf32(a), _round_to_tf32(b), acc, input_precision="tf32")
    elif PRECISION == "bf16x6" or PRECISION == "bf16x3":
        return tl.dot(a, b, acc, input_precision=PRECISION)
    else:
        return tl.dot(a, b, acc, input_precision="ieee")


@triton.jit
def sum_of_products(a: tl.tensor, b: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """sum(a * b) would fuse each lane's own product into its sum. The lanes' copies of the result
    would then differ in the last bit, and race when they write it to one place."""
    return tl.sum(tl.fma(a, b, 0.0), AXIS)


@triton.jit
def load_block(
    matrix: tl.tensor, rows: tl.tensor, rows_ok: tl.tensor, cols: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    """matrix[rows, cols] of a matrix with WIDTH columns, and 0 outside it."""
    ok = rows_ok[:, None] & (cols < WIDTH)[None, :]
    return tl.load(matrix + rows.to(tl.int64)[:, None] * WIDTH + cols[None, :], ok, other=0.0)


@triton.jit
def load_transposed(
    matrix: tl.tensor,
    rows: tl.tensor,
    rows_ok: tl.tensor,
    first: tl.tensor,
    COLUMNS: tl.constexpr,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """matrix[rows, first : first + COLUMNS]', as a dot's second operand.

    A scalar dot's operands lie in shared memory unswizzled, in the order of their load, so threads
    on neighbouring rows would all read one bank. Loading four columns at a time with the rows in
    between makes Triton transpose the block in registers first. Rows that are not aligned for such
    loads are read a column at a time.
    """
    if PRECISION == "scalar" and WIDTH % 4 != 0:
        cols = tl.max_contiguous(first + tl.arange(0, COLUMNS), 1)[:, None]
        ok = rows_ok[None, :] & (cols < WIDTH)
        return tl.load(matrix + rows.to(tl.int64)[None, :] * WIDTH + cols, ok, other=0.0)
    elif PRECISION == "scalar":
        cols = (first + 4 * tl.arange(0, COLUMNS // 4))[:, None, None] + tl.arange(0, 4)
        at, ok = rows.to(tl.int64)[None, :, None] * WIDTH + cols, rows_ok[None, :, None]
        block = tl.load(matrix + at, ok & (cols < WIDTH), other=0.0)
        return tl.reshape(tl.permute(block, (0, 2, 1)), (COLUMNS, rows.shape[0]))
    else:
        return tl.trans(load_block(matrix, rows, rows_ok, first + tl.arange(0, COLUMNS), WIDTH))


@triton.jit
def load_operand(
    matrix: tl.tensor,
    rows: tl.tensor,
    rows_ok: tl.tensor,
    first: tl.tensor,
    COLUMNS: tl.constexpr,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """matrix[rows, first : first + COLUMNS], for a dot that sums over the rows.

    TF32 cores want the terms side by side, which takes the same transposition in registers.
    """
    if PRECISION == "tf32":
        return tl.trans(load_transposed(matrix, rows, rows_ok, first, COLUMNS, WIDTH, "scalar"))
    else:
        return load_block(matrix, rows, rows_ok, first + tl.arange(0, COLUMNS), WIDTH)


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
def project(
    values: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    matrices: tl.tensor,
    scales: tl.tensor,
    expert: tl.tensor,
    first: tl.tensor,
    acc: tl.tensor,
    BK: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """acc + values[rows] times an expert's matrix, for the outputs from `first` on."""
    BN: tl.constexpr = acc.shape[1]
    for k in range(0, TERMS, BK):
        left = load_block(values, rows, ok, k + tl.arange(0, BK), TERMS)
        right = READ(
            matrices,
            scales,
            FORMAT,
            expert,
            k,
            first,
            BK,
            BN,
            TERMS,
            OUTPUTS,
            TRANSPOSED,
            PRECISION,
        )
        acc = dot(left, right.to(left.dtype), acc, PRECISION)
    return acc


@triton.jit
def load_row(
    matrix: tl.tensor, row: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    """matrix[row, columns], as a row of float32."""
    return tl.load(matrix + row * WIDTH + columns, columns < WIDTH, other=0.0).to(tl.float32)[
        None, :
    ]


@triton.jit
def in_parts(block: tl.tensor, PART: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Its columns, up to PART at a time. Finishing a whole block at once would spill."""
    if block.shape[1] <= PART:
        return (block,)
    else:
        halves = tl.reshape(block, (block.shape[0], 2, block.shape[1] // 2))
        left, right = tl.split(tl.permute(halves, (0, 2, 1)))
        return in_parts(left, PART) + in_parts(right, PART)
