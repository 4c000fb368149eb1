"""The hurdle likelihood's kernel and launcher. docs/numerics.md derives the formulas.

Special functions are built from core operations, because the interpreter cannot run libdevice.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import triton
import triton.language as tl

from shmoe_kernels.interface import Kernel
from shmoe_kernels.triton.launch import Buffer, Launch, Planned, Target, cdiv
from shmoe_kernels.triton.program import Launcher

FLOOR = tl.constexpr(1e-15)  # below it, mu and alpha have reached their limits at 0
LOG_FLOOR = tl.constexpr(-34.53877639)
# Each is compiled for: a broadcast number, a plain tensor, the head's outputs. Others are copied.
READ_IN_PLACE = (0, 1, 3)
BLOCK = 256


@triton.jit
def at_least(x: tl.tensor, low: tl.constexpr) -> tl.tensor:
    return tl.where(x < low, low, x)  # unlike tl.maximum, passes on a NaN


@triton.jit
def log_gap(t: tl.tensor, log_ratio: tl.tensor) -> tl.tensor:
    """G(t) = 1 - log(1 + t) / t, from t and an accurate log(1 + t)."""
    s = t / (2 + t)
    q = s * s
    tail = 1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q / 11)))
    return tl.where(tl.abs(t) < 0.4, s - (1 - s) * q * tail, 1 - log_ratio / t)


@triton.jit
def _stirling(inverse: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Stirling's remainder S(z) and z S'(z) for z >= 1, fitted as polynomials in 1 / z^2."""
    q = inverse * inverse
    value = -0.000414383799 + q * (0.000207487343 - q * 5.21634372e-05)
    value = 0.0833333063 + q * (-0.00277558104 + q * (0.00076278479 + q * value))
    slope = -0.00255042183 + q * (0.00141707435 - q * 0.000373677712)
    slope = 0.0833331112 + q * (-0.00831501769 + q * (0.00370446611 + q * slope))
    return inverse * value, -inverse * slope


@triton.jit
def softplus(x: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """softplus(x), its derivative, and the derivative of its log."""
    e = tl.exp(-tl.abs(x))
    ratio = 1 - log_gap(e, tl.log(1 + e))
    value, inverse = at_least(x, 0.0) + e * ratio, 1 / (1 + e)
    return value, tl.where(x < 0, e * inverse, inverse), inverse / tl.where(x < 0, ratio, value)


@triton.jit
def truncated(mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, ...]:
    """E[y | y > 0] and what leads to it: t = -log p0, G(z) and log(1 + z) / z at z = alpha mu, and
    the mean less one, which holds for t < 0.5."""
    z = alpha * mu
    log_z = tl.log(1 + z)
    gap = log_gap(z, log_z)
    ratio_z = tl.where(z < 0.4, 1 - gap, log_z / z)
    t = mu * ratio_z
    a, b = gap / ratio_z, t * (0.5 + t * (1 / 12 + t * t * (-1 / 720 + t * t / 30240)))
    mean_minus_one = a + b + a * b
    mean = tl.where(t < 0.5, 1 + mean_minus_one, mu / (1 - tl.exp(-t)))
    return mean, t, gap, ratio_z, mean_minus_one


@triton.jit
def _truncated_nll(
    y: tl.tensor, mu: tl.tensor, alpha: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """-log P(y | y > 0) and its derivatives in log mu and log alpha."""
    mean, t, gap, ratio_z, mean_minus_one = truncated(mu, alpha)
    z, p0 = alpha * mu, tl.exp(-t)
    over_z = 1 / (1 + z)
    slope = tl.where(z < 0.4, z * over_z - gap, ratio_z - over_z)

    ay = alpha * y
    w, ratio, over_ay = (y - mu) * over_z, (1 + ay) * over_z, 1 / (1 + ay)
    gap_u, gap_v = log_gap(alpha * w, tl.log(ratio)), log_gap(-w / y, tl.log(ratio * mu / y))

    # S(1 / alpha) takes one step of the recurrence when its argument is below 1.
    wide, r, over_a, log_a = alpha > 1, 1 / alpha, 1 / (1 + alpha), tl.log(1 + alpha)
    s_r, ds_r = _stirling(tl.where(wide, alpha * over_a, alpha))
    s_r += tl.where(wide, (r + 0.5) * log_a - 1, 0.0)
    ds_r = tl.where(wide, (ds_r - 1 - 0.5 * alpha) * over_a + r * log_a, ds_r)
    s_y, _ = _stirling(1 / y)
    s_sum, ds_sum = _stirling(alpha * over_ay)

    rest = 0.5 * tl.log(6.28318531 * y * (1 + ay)) + tl.log(mu / mean)
    excess = tl.where(t < 0.5, mean_minus_one - (y - 1), (mu - y) + mean * p0)
    spread = (0.5 * ay + ds_sum) * over_ay - w * gap_u - ds_r - p0 * mean * slope
    return (
        w * (gap_u - gap_v) + rest + s_r + s_y - s_sum,
        excess * over_z,
        tl.where((y == 1) & (t < 0.5), z * over_z - mean * slope, spread),
    )


@triton.jit(do_not_specialize=["n"])
def hurdle(
    logits: tl.tensor,
    mus: tl.tensor,
    alphas: tl.tensor,
    targets: tl.tensor,
    mask: tl.tensor,
    scales: tl.tensor,
    nll: tl.tensor,
    grads: tl.tensor,
    n: tl.tensor,
    STRIDES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """nll = -log P(target) and grads [3, N] = its gradients. One program owns BLOCK elements.

    STRIDES are those of the six inputs.
    """
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = at < n
    kept = inside
    if mask is not None:
        kept = tl.load(mask + at * STRIDES[4], inside, other=0) != 0
    logit = tl.load(logits + at * STRIDES[0], kept, other=0.0)
    target = tl.load(targets + at * STRIDES[3], kept, other=0.0)
    mu = tl.load(mus + at * STRIDES[1], kept, other=1.0)
    alpha = tl.load(alphas + at * STRIDES[2], kept, other=1.0)
    sold, y = target > 0, at_least(target, 1.0)

    if scales is None:
        log_mu = tl.log(mu)
        mu_slope = 1 / tl.where(y > 1, mu, at_least(mu, FLOOR))
        alpha_slope = 1 / at_least(alpha, FLOOR)
    else:
        raw, scale = mu, tl.load(scales + at * STRIDES[5], kept, other=1.0)
        mu, _, mu_slope = softplus(raw)
        alpha, _, alpha_slope = softplus(alpha)
        mu *= scale
        log_mu = tl.where(raw < -20, raw + tl.log(scale), tl.log(mu))
    size, dlog_mu, dlog_alpha = _truncated_nll(y, at_least(mu, FLOOR), at_least(alpha, FLOOR))
    size += tl.where((mu < FLOOR) & (y > 1), (y - 1) * (LOG_FLOOR - log_mu), 0.0)
    event, event_slope, _ = softplus(tl.where(sold, -logit, logit))

    is_count = (target >= 0) & (target == tl.floor(target)) & (target < float("inf"))
    valid = is_count & ((target == 0) | ((mu >= 0) & (alpha >= 0)))
    factor = tl.where(kept, tl.where(valid, 1.0, float("nan")), 0.0)
    tl.store(nll + at, factor * (event + tl.where(sold, size, 0.0)), inside)
    if grads is not None:
        tl.store(grads + at, factor * tl.where(sold, -event_slope, event_slope), inside)
        tl.store(grads + n + at, factor * tl.where(sold, dlog_mu * mu_slope, 0.0), inside)
        tl.store(grads + n + n + at, factor * tl.where(sold, dlog_alpha * alpha_slope, 0.0), inside)


def _plan(_: Target, inputs: list[Any], with_grads: bool, strides: tuple[int, ...]) -> Planned:
    nll, n = inputs[0].new_like(), inputs[0].size
    grads = Buffer((3 if with_grads else 0, n), nll.dtype)
    values = (*inputs, nll, grads if with_grads else None, n, strides, BLOCK)
    launch = Launch(hurdle, cdiv(n, BLOCK), dict(zip(hurdle.arg_names, values, strict=True)))
    return [launch], (nll, grads)


def _launch(launcher: Launcher, given: Sequence[Any]) -> list[Any]:
    tensors, strides = list(given), [1] * len(given)
    for i, tensor in enumerate(tensors):
        if tensor is not None and not tensor.is_contiguous():
            if tensor.stride(0) in READ_IN_PLACE:
                strides[i] = tensor.stride(0)
            else:
                tensors[i] = tensor.contiguous()
    return launcher.run(tensors, (tuple(strides),))


def prepare_nll(with_grads: bool) -> Kernel:
    return partial(_launch, Launcher(_plan, with_grads))
