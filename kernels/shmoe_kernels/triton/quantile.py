"""The inverse CDF's kernel and launcher, in float64. torch/quantile.py has the same steps."""

from typing import Any

import triton
import triton.language as tl

from shmoe_kernels.interface import Kernel
from shmoe_kernels.triton.launch import ALL_REGISTERS, Launch, Planned, Target, cdiv
from shmoe_kernels.triton.negative_binomial import FLOOR, at_least
from shmoe_kernels.triton.program import Launcher

WALKED, NEWTON_STEPS, MOST_TERMS = tl.constexpr(64), tl.constexpr(24), tl.constexpr(20_000)
LARGEST = tl.constexpr(2.0**53)
BLOCK, WARPS = 64, 2  # an element a thread; a program runs as long as its slowest


@triton.jit
def _any(mask: tl.tensor) -> tl.tensor:
    return tl.max(mask.to(tl.int32), 0) > 0


@triton.jit
def _log1p(t: tl.tensor) -> tl.tensor:
    u = 1 + t
    return tl.where(u == 1, t, tl.log(u) * t / (u - 1))


@triton.jit
def _log_of(x: tl.tensor, less_one: tl.tensor) -> tl.tensor:
    return tl.where(x < 0.5, tl.log(x), _log1p(less_one))


@triton.jit
def _stirling(x: tl.tensor) -> tl.tensor:
    """Stirling's remainder, which below 8 takes eight steps of its recurrence."""
    far = tl.where(x < 8, x + 8, x)
    q = 1 / (far * far)
    rest = (70 - q * (691 - q * 2310) * 3 / 13) / 33  # whole factors, which no type rounds
    series = (1 - q * (1 - q * (2 - q * (1.5 - q * rest)) / 7) / 30) / (12 * far)
    product = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6) * (x + 7)
    shift = (x + 7.5) * tl.log(far) - (x - 0.5) * tl.log(x) - 8 - tl.log(product)
    return series + tl.where(x < 8, shift, 0)


@triton.jit
def _mass(y: tl.tensor, mu: tl.tensor, alpha: tl.tensor) -> tl.tensor:
    """The negative binomial's P(y)."""
    r, gap, ratio = 1 / alpha, (y - mu) / (1 + alpha * mu), (1 + alpha * y) / (1 + alpha * mu)
    deviance = y * _log_of(y / (mu * ratio), gap / (mu * ratio)) - r * _log_of(ratio, alpha * gap)
    rest = _stirling(y + r) - _stirling(y) - _stirling(r) - deviance
    return tl.exp(rest) / tl.sqrt(6.283185307179586 * y * (1 + alpha * y))


@triton.jit
def _beta_fraction(
    a: tl.tensor, b: tl.tensor, x: tl.tensor, y: tl.tensor, needed: tl.tensor
) -> tl.tensor:
    lead = a * y - b * x + 1
    value = a * lead / (a + 1)
    c, d, m = value, tl.zeros_like(value), tl.full((), 1, tl.float64)
    while _any(needed) & (m < MOST_TERMS):
        share = m * (b - m) * x / (a + 2 * m - 1)
        above = (a + (m - 1)) * (a + b + (m - 1)) * x * share / (a + 2 * m - 1)  # a may be tiny
        below = m + share + (a + m) * (lead + m * (1 + y)) / (a + 2 * m + 1)
        c, d = below + above / c, 1 / (below + above * d)
        value = tl.where(needed, value * c * d, value)
        needed, m = needed & (tl.abs(c * d - 1) > 1e-14), m + 1
    return value


@triton.jit
def _search(
    wanted: tl.tensor, mu: tl.tensor, alpha: tl.tensor, positive: tl.tensor, is_open: tl.tensor
) -> tl.tensor:
    """The least count above WALKED whose tail, given y > 0, is at most `wanted`."""
    r, y = 1 / alpha, 1 / (1 + alpha * mu)
    x, below, above = alpha * mu * y, tl.zeros_like(mu) + WALKED, tl.zeros_like(mu) + LARGEST
    probe, steps = tl.floor(mu / positive), tl.full((), 1, tl.int32)
    while _any(is_open):
        probe = tl.minimum(tl.maximum(probe, below + 1), above - 1)
        a = probe + 1
        mass, upper = _mass(a, mu, alpha) / positive, (a + 1) * y > (r + 1) * x
        first, second = tl.where(upper, a, r), tl.where(upper, r, a)
        fraction = _beta_fraction(
            first, second, tl.where(upper, x, y), tl.where(upper, y, x), is_open
        )
        tail = tl.where(upper, mass * a / fraction, 1 / positive - mass * a / fraction)
        reached = tail <= wanted
        below = tl.where(is_open & ~reached, probe, below)
        above = tl.where(is_open & reached, probe, above)
        newton = probe + tl.log(tail / wanted) * tail / mass
        middle = tl.where(above > 4 * below, 2 * below, (below + above) / 2)
        is_useful = (newton > below - 1) & (newton < above + 1) & (steps < NEWTON_STEPS)
        probe = tl.where(is_useful, tl.ceil(newton), tl.floor(middle))
        is_open, steps = is_open & (above > below + 1), steps + 1
    return above


@triton.jit(do_not_specialize=["n", "size"])
def quantile(
    logits: tl.tensor,
    mus: tl.tensor,
    alphas: tl.tensor,
    draws: tl.tensor,
    counts: tl.tensor,
    n: tl.tensor,
    size: tl.tensor,
    NORMAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """counts = the least with P(y <= count) >= the draw, or its normal CDF.

    draws, counts: [size / n, n]. The parameters: [n]. One program owns BLOCK draws.
    """
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = at < size
    draw = tl.load(draws + at, inside, other=0.0).to(tl.float64)
    logit = tl.load(logits + at % n, inside, other=0.0).to(tl.float64)
    mu = tl.load(mus + at % n, inside, other=1.0).to(tl.float64)
    alpha = tl.load(alphas + at % n, inside, other=1.0).to(tl.float64)
    rest = 1 - draw
    if NORMAL:  # far out, where erf rounds towards 1, a continued fraction takes over
        far = (
            tl.exp(-draw * draw / 2)
            * 0.3989422804014327
            / (draw + 1 / (draw + 2 / (draw + 3 / draw)))
        )
        rest = tl.where(draw > 6, far, (1 - tl.erf(draw * 0.7071067811865476)) / 2)
    valid = (rest >= 0) & (rest <= 1) & (mu >= 0) & (alpha >= 0) & (mu + alpha < float("inf"))
    valid &= logit == logit

    mu, alpha, wanted = at_least(mu, FLOOR), at_least(alpha, FLOOR), rest * (1 + tl.exp(-logit))
    t, ratio = _log1p(alpha * mu) / alpha, mu / (1 + alpha * mu)
    positive = tl.where(t < 1e-3, t * (1 - t * (1 - t * (1 - t / 4) / 3) / 2), 1 - tl.exp(-t))
    mass, tail, count = ratio * tl.exp(-t) / positive, tl.zeros_like(mu) + 1, tl.zeros_like(mu)
    is_open, k = inside & valid & (rest > 0) & (wanted < 1), tl.full((), 1, tl.float64)
    while _any(is_open) & (k <= WALKED):
        count, tail = tl.where(is_open, k, count), tail - mass
        mass *= ratio * (1 + k * alpha) / (k + 1)
        is_open, k = is_open & (tail > wanted), k + 1
    count = tl.where(is_open, _search(wanted, mu, alpha, positive, is_open), count)
    count = tl.where(valid, tl.where(rest == 0, float("inf"), count), float("nan"))
    tl.store(counts + at, count.to(tl.float32), inside)


def _plan(target: Target, inputs: list[Any], normal: bool) -> Planned:
    logits, mu, alpha, draws = inputs
    counts = draws.new_like()
    values = logits, mu, alpha, draws, counts, logits.size, draws.size, normal, BLOCK
    named = dict(zip(quantile.arg_names, values, strict=True))
    registers = ALL_REGISTERS if target.is_nvidia else None
    return [Launch(quantile, cdiv(draws.size, BLOCK), named, WARPS, registers=registers)], (counts,)


def prepare_counts(normal: bool) -> Kernel:
    return Launcher(_plan, normal).run
