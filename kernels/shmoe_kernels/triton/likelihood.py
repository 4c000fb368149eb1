"""The count likelihood's kernel and launcher."""

import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl

from shmoe_kernels.interface import Kernel
from shmoe_kernels.likelihood import Loss, result_shapes
from shmoe_kernels.table import Table, Tables, dense_strides
from shmoe_kernels.triton.blocks import sum_of_products
from shmoe_kernels.triton.launch import Buffer, Launch, Planned, Target, next_power_of_2
from shmoe_kernels.triton.negative_binomial import (
    FLOOR,
    at_least,
    fractional_nll,
    one_minus_exp,
    softplus,
    truncated_nll,
    zero,
)
from shmoe_kernels.triton.program import Launcher

LOG_FLOOR = tl.constexpr(math.log(FLOOR.value))
BLOCK = 256
SUM_NAMES: dict[tuple[bool, ...], str] = {
    (False, False): "neither",
    (True, False): "rows",
    (False, True): "columns",
    (True, True): "both",
}
SUMMING_TILE = 16, 32  # for a gradient that adds the rows, whose parts are then 1 / 16 of the table


@triton.jit
def _positive_terms(
    y: tl.tensor, mu: tl.tensor, alpha: tl.tensor, scale: tl.tensor, TRUNCATED: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """For y > 0: the loss, its gradients in mu and alpha, and that in log mu."""
    power = y - 1 if TRUNCATED else y  # of a tiny mu, in the chance
    if scale is None:
        log_mu = tl.log(mu)
        mu_slope = 1 / tl.where(power > 0, mu, at_least(mu, FLOOR))
        alpha_slope = 1 / at_least(alpha, FLOOR)
    else:
        raw = mu
        mu, _, mu_slope = softplus(raw)
        alpha, _, alpha_slope = softplus(alpha)
        mu *= scale
        log_mu = tl.where(raw < -20, raw + tl.log(scale), tl.log(mu))
    if TRUNCATED:
        nll, dlog_mu, dlog_alpha = truncated_nll(y, at_least(mu, FLOOR), at_least(alpha, FLOOR))
    else:
        nll, dlog_mu, dlog_alpha = fractional_nll(y, at_least(mu, FLOOR), at_least(alpha, FLOOR))
    nll += tl.where((mu < FLOOR) & (power > 0), power * (LOG_FLOOR - log_mu), 0.0)
    nll = tl.where((mu >= 0) & (alpha >= 0), nll, float("nan"))
    return nll, dlog_mu * mu_slope, dlog_alpha * alpha_slope, dlog_mu


@triton.jit
def _zero_terms(
    is_positive: tl.tensor, mu: tl.tensor, alpha: tl.tensor, logit: tl.tensor, ZEROS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A zero's loss and its gradients in mu, alpha and the logit, or what the logit adds to those
    of a count above 0."""
    nothing = tl.zeros_like(mu)
    if ZEROS == "hurdle":
        nll, chance, _ = softplus(tl.where(is_positive, -logit, logit))
        dmu, dalpha, dlogit = nothing, nothing, tl.where(is_positive, -chance, chance)
    else:
        mu, alpha = tl.where((mu >= 0) & (alpha >= 0), mu, float("nan")), at_least(alpha, FLOOR)
        t, _, _, slope = zero(mu, alpha)
        nll, dlogit = tl.where(is_positive, 0.0, t), nothing
        dmu, dalpha = 1 / (1 + alpha * mu), -mu * slope / alpha
    if ZEROS == "inflated":
        # P(0) = sigmoid(logit) + sigmoid(-logit) exp(-t), and `extra` is the first part's log odds.
        extra = logit + t
        of_prior, of_extra = softplus(-tl.abs(logit))[0], softplus(-tl.abs(extra))[0]
        of_zero = tl.where(extra > 0, at_least(-logit, 0.0), t) - of_extra
        nll = tl.where(is_positive, at_least(logit, 0.0), of_zero) + of_prior
        dlogit = -tl.sigmoid(extra) * tl.sigmoid(-logit) * one_minus_exp(t)
        dlogit = tl.where(is_positive, tl.sigmoid(logit), dlogit)
        dmu, dalpha = dmu * tl.sigmoid(-extra), dalpha * tl.sigmoid(-extra)
    return nll, dmu, dalpha, dlogit


@triton.jit
def _addresses(
    tensor: tl.tensor, strides: tl.tuple, place: tl.tuple, row: tl.tensor, column: tl.tensor
) -> tl.tensor:
    """`place` begins with the index along the outer dimensions, and their sizes."""
    outer, sizes = place[0], place[1]
    for dim in tl.static_range(len(sizes) - 1, -1, -1):
        tensor += outer % sizes[dim] * strides[dim]
        outer //= sizes[dim]
    return tensor + row * strides[len(sizes)] + column * strides[len(sizes) + 1]


@triton.jit
def _read(
    tensor: tl.tensor, strides: tl.tuple, place: tl.tuple, ok: tl.tensor, OTHER: tl.constexpr
) -> tl.tensor:
    return tl.load(_addresses(tensor, strides, place, place[2], place[3]), ok, other=OTHER)


@triton.jit
def _write(
    tensor: tl.tensor,
    strides: tl.tuple,
    place: tl.tuple,
    terms: tl.tensor,
    factor: tl.tensor,
    SUMS: tl.constexpr,
) -> None:
    """terms * factor, or its sums over the tile's rows, its columns or both."""
    _, _, row, column, down, across, row_ok, column_ok = place
    if SUMS == "both":
        total = tl.sum(sum_of_products(terms, factor, 1))
        tl.store(_addresses(tensor, strides, place, down, across), total)
    elif SUMS == "rows":
        totals = sum_of_products(terms, factor, 0)[None, :]
        tl.store(_addresses(tensor, strides, place, down, column), totals, column_ok)
    elif SUMS == "columns":
        totals = sum_of_products(terms, factor, 1)[:, None]
        tl.store(_addresses(tensor, strides, place, row, across), totals, row_ok)
    else:
        tl.store(
            _addresses(tensor, strides, place, row, column), terms * factor, row_ok & column_ok
        )


@triton.jit(do_not_specialize=["rows", "columns"])
def likelihood(
    mus: tl.tensor,
    alphas: tl.tensor,
    logits: tl.tensor,
    scales: tl.tensor,
    targets: tl.tensor,
    mask: tl.tensor,
    weights: tl.tensor,
    nlls: tl.tensor,
    dmus: tl.tensor,
    dalphas: tl.tensor,
    dlogits: tl.tensor,
    dscales: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    outer_sizes: tl.tuple,
    strides: tl.tuple,
    NLL_SUMS: tl.constexpr,
    DMU_SUMS: tl.constexpr,
    DALPHA_SUMS: tl.constexpr,
    DLOGIT_SUMS: tl.constexpr,
    DSCALE_SUMS: tl.constexpr,
    ZEROS: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
) -> None:
    """weights * -log P(targets), and its gradients. One program owns a tile of a `Table`.

    `strides` are those of the twelve tensors. Each result's SUMS says what it adds up within the
    tile.
    """
    tile, tiles_down, tiles_across = tl.program_id(0), tl.cdiv(rows, BM), tl.cdiv(columns, BN)
    outer, across = (
        (tile // tiles_across // tiles_down).to(tl.int64),
        (tile % tiles_across).to(tl.int64),
    )
    down = (tile // tiles_across % tiles_down).to(tl.int64)
    row, column = down * BM + tl.arange(0, BM)[:, None], across * BN + tl.arange(0, BN)[None, :]
    place = outer, outer_sizes, row, column, down, across, row < rows, column < columns
    kept = (row < rows) & (column < columns)
    if mask is not None:
        kept = _read(mask, strides[5], place, kept, 0) != 0

    # What is left out reads as a zero whose terms are all finite, with a weight of 0.
    mu, alpha = (
        _read(mus, strides[0], place, kept, 1.0),
        _read(alphas, strides[1], place, kept, 1.0),
    )
    logit = None if logits is None else _read(logits, strides[2], place, kept, 0.0)
    scale = None if scales is None else _read(scales, strides[3], place, kept, 1.0)
    target = _read(targets, strides[4], place, kept, 0.0)
    weight = (
        kept.to(tl.float32) if weights is None else _read(weights, strides[6], place, kept, 0.0)
    )

    is_positive = target > 0
    y = tl.where(is_positive, target, 1.0)
    size, size_dmu, size_dalpha, dlog_mu = _positive_terms(y, mu, alpha, scale, ZEROS == "hurdle")
    nll, dmu, dalpha, dlogit = _zero_terms(is_positive, mu, alpha, logit, ZEROS)
    nll += tl.where(is_positive, size, 0.0)
    is_valid = (target >= 0) & (target < float("inf")) & (nll == nll)
    if ZEROS == "hurdle":
        is_valid &= target == tl.floor(target)
    factor = tl.where(is_valid, weight, float("nan"))

    _write(nlls, strides[7], place, nll, factor, NLL_SUMS)
    if dmus is not None:
        _write(dmus, strides[8], place, tl.where(is_positive, size_dmu, dmu), factor, DMU_SUMS)
    if dalphas is not None:
        _write(
            dalphas,
            strides[9],
            place,
            tl.where(is_positive, size_dalpha, dalpha),
            factor,
            DALPHA_SUMS,
        )
    if dlogits is not None:
        _write(dlogits, strides[10], place, dlogit, factor, DLOGIT_SUMS)
    if dscales is not None:
        _write(
            dscales,
            strides[11],
            place,
            tl.where(is_positive, dlog_mu / scale, 0.0),
            factor,
            DSCALE_SUMS,
        )


def _tile(rows: int, columns: int, sums_rows: bool) -> tuple[int, int]:
    """One row has one tile at any length, so that a new length compiles nothing."""
    height, width = SUMMING_TILE if sums_rows else (1, BLOCK)
    narrowed = width if rows == 1 else min(width, next_power_of_2(columns))
    return height * width // narrowed, narrowed


def _part_strides(parts: tuple[int, ...]) -> tuple[int, ...]:
    """A lone row's would depend on its length, which Triton would compile for."""
    return tuple(
        0 if size == 1 and dim < len(parts) - 1 else stride
        for dim, (size, stride) in enumerate(zip(parts, dense_strides(parts), strict=True))
    )


def _plan(_: Target, inputs: list[Any], zeros: str, table: Table) -> Planned:
    results = tuple(r and Buffer(r.buffer_shape, inputs[0].dtype) for r in table.results)
    strides = *table.strides, *(r and _part_strides(r.parts) for r in table.results)
    sums = tuple(r and SUM_NAMES[r.sums[-2:]] for r in table.results)
    sizes = *table.sizes[-2:], table.sizes[:-2]
    values = (
        *inputs,
        *results,
        *sizes,
        tuple(own or () for own in strides),
        *sums,
        zeros,
        *table.tile,
    )
    arguments = dict(zip(likelihood.arg_names, values, strict=True))
    return [Launch(likelihood, math.prod(table.tiles), arguments)], results


def prepare_nll(like: Sequence[Any], loss: Loss) -> Kernel:
    tables, launcher = Tables(result_shapes(like, loss), _tile), Launcher(_plan, loss.zeros)

    def run(tensors: Sequence[Any]) -> list[Any]:
        table = tables.of(tensors)
        return table.finished(launcher.run(tensors, (table,)))

    return run
