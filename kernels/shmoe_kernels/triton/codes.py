"""Device functions that turn the codes of formats/grouped.py into floats, in registers.

They read an expert's matrix of HEIGHT rows. FORMAT is the codes' kind, and the rows and the columns
of a group, or 0 for all.
"""

import triton
import triton.language as tl


@triton.jit
def _as_half(sign: tl.tensor, size: tl.tensor) -> tl.tensor:
    """A smaller float's bits, placed in a float16, keep its subnormals. Only the bias differs."""
    return (sign | size).to(tl.uint16).to(tl.float16, bitcast=True).to(tl.float32)


@triton.jit
def _values(codes: tl.tensor, FORMAT: tl.constexpr) -> tl.tensor:
    if FORMAT[0] == "mxfp4":
        return _as_half((codes & 8) << 12, (codes & 7) << 9) * 2.0**14
    elif FORMAT[0] == "int4":
        return ((codes & 15) - 8).to(tl.float32)
    else:
        values = _as_half((codes & 128) << 8, (codes & 127) << 7) * 2.0**8
        return tl.where((codes & 127) == 127, float("nan"), values)


@triton.jit
def _load_items(
    items: tl.tensor, expert: tl.tensor, places: tl.tensor, ok: tl.tensor, SIZE: tl.constexpr
) -> tl.tensor:
    """Of an expert that has SIZE. Only whole words are copied ahead, so each comes in its own."""
    TYPE: tl.constexpr = items.dtype.element_ty
    BITS: tl.constexpr = TYPE.primitive_bitwidth
    EACH: tl.constexpr = 32 // BITS
    if EACH == 1 or SIZE % EACH != 0:
        return tl.load(items + expert * SIZE + places, ok, other=0)
    else:
        words = items.to(tl.pointer_type(tl.int32)) + expert * (SIZE // EACH)
        bits = tl.load(words + places // EACH, ok, other=0) >> (places % EACH * BITS)
        return bits.to(tl.uint8 if BITS == 8 else tl.uint16).to(TYPE, bitcast=True)


@triton.jit
def _load_factors(
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    ok: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    ROWS: tl.constexpr = FORMAT[1] if FORMAT[1] > 0 else HEIGHT
    COLUMNS: tl.constexpr = FORMAT[2] if FORMAT[2] > 0 else WIDTH
    WIDE: tl.constexpr = (WIDTH + COLUMNS - 1) // COLUMNS
    places = rows // ROWS * WIDE + columns // COLUMNS
    found = _load_items(scales, expert, places, ok, (HEIGHT + ROWS - 1) // ROWS * WIDE)
    if FORMAT[0] == "mxfp4":
        bits = found.to(tl.int32) << 23
        bits = tl.where((found == 0) | (found == 255), bits | (1 << 22), bits)
        return bits.to(tl.float32, bitcast=True)
    else:
        return found.to(tl.float32)


@triton.jit
def load_coded(
    data: tl.tensor,
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    rows: tl.tensor,
    rows_ok: tl.tensor,
    first: tl.tensor,
    COLUMNS: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    RUN: tl.constexpr,
    RUNS: tl.constexpr,
) -> tl.tensor:
    """COLUMNS columns from `first` on, which is a multiple of that, in one of a row's RUNS runs of
    WIDTH. Each byte and each scale is loaded once."""
    EACH: tl.constexpr = 1 if FORMAT[0] == "fp8" else 2  # codes in a byte
    at = first // EACH + tl.arange(0, COLUMNS // EACH)
    starts = ((expert * HEIGHT + rows.to(tl.int64)) * RUNS + RUN) * (WIDTH // EACH)
    ok = rows_ok[:, None] & (at < WIDTH // EACH)[None, :]
    codes = tl.load(data + starts[:, None] + at, ok, other=0x88 if FORMAT[0] == "int4" else 0)
    codes = codes.to(tl.int32)
    if EACH == 2:
        codes = tl.interleave(codes, codes >> 4)

    # So many neighbours share a scale: the largest power of two that divides all three.
    ALL: tl.constexpr = COLUMNS if FORMAT[2] == 0 else COLUMNS | FORMAT[2] | RUN * WIDTH
    SHARE: tl.constexpr = ALL & -ALL
    columns = (first + tl.arange(0, COLUMNS // SHARE) * SHARE)[None, :]
    ok, columns = rows_ok[:, None] & (columns < WIDTH), RUN * WIDTH + columns
    factors = _load_factors(
        scales, FORMAT, expert, rows[:, None], columns, ok, HEIGHT, RUNS * WIDTH
    )
    values = tl.reshape(_values(codes, FORMAT), (rows.shape[0], COLUMNS // SHARE, SHARE))
    return tl.reshape(values * factors[:, :, None], (rows.shape[0], COLUMNS))


@triton.jit
def gather_coded(
    data: tl.tensor,
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    ok: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """The values at any places. Each is loaded on its own, so threads follow the places' order
    and not the matrix's."""
    EACH: tl.constexpr = 1 if FORMAT[0] == "fp8" else 2
    SIZE: tl.constexpr = HEIGHT * WIDTH // EACH
    places = rows.to(tl.int32 if SIZE < 2**31 else tl.int64) * (WIDTH // EACH) + columns // EACH
    codes = _load_items(data, expert, places, ok, SIZE).to(tl.int32) >> (columns % EACH * 4)
    factors = _load_factors(scales, FORMAT, expert, rows, columns, ok, HEIGHT, WIDTH)
    return _values(codes, FORMAT) * factors
