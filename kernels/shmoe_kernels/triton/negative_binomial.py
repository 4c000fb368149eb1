"""Device functions for the negative binomial. docs/numerics.md derives the formulas.

Special functions are built from core operations, because the interpreter cannot run libdevice.
"""

import triton
import triton.language as tl

FLOOR = tl.constexpr(1e-15)  # below it, mu and alpha have reached their limits at 0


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
def one_minus_exp(t: tl.tensor) -> tl.tensor:
    """1 - exp(-t) for t >= 0."""
    return tl.where(t < 0.0625, t * (1 - t * (1 / 2 - t * (1 / 6 - t / 24))), 1 - tl.exp(-t))


@triton.jit
def zero(mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, ...]:
    """t = -log p0; G(z) and log(1 + z) / z at z = alpha mu; and -(dt / dlog alpha) / mu."""
    z = alpha * mu
    log_z, over_z = tl.log(1 + z), 1 / (1 + z)
    gap = log_gap(z, log_z)
    ratio = tl.where(z < 0.4, 1 - gap, log_z / z)
    return mu * ratio, gap, ratio, tl.where(z < 0.4, z * over_z - gap, ratio - over_z)


@triton.jit
def truncated(mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, ...]:
    """E[y | y > 0], that less one, which holds for t < 0.5, and the first and last of `zero`'s."""
    t, gap, ratio, slope = zero(mu, alpha)
    a, b = gap / ratio, t * (0.5 + t * (1 / 12 + t * t * (-1 / 720 + t * t / 30240)))
    mean_minus_one = a + b + a * b
    return tl.where(t < 0.5, 1 + mean_minus_one, mu / (1 - tl.exp(-t))), mean_minus_one, t, slope


@triton.jit
def _plain_nll(y: tl.tensor, mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """-log P(y) for y >= 1, and its derivative in log alpha."""
    ay, over_z = alpha * y, 1 / (1 + alpha * mu)
    w, ratio, over_ay = (y - mu) * over_z, (1 + ay) * over_z, 1 / (1 + ay)
    gap_u, gap_v = log_gap(alpha * w, tl.log(ratio)), log_gap(-w / y, tl.log(ratio * mu / y))

    # S(1 / alpha) takes one step of the recurrence when its argument is below 1.
    wide, r, over_a, log_a = alpha > 1, 1 / alpha, 1 / (1 + alpha), tl.log(1 + alpha)
    s_r, ds_r = _stirling(tl.where(wide, alpha * over_a, alpha))
    s_r += tl.where(wide, (r + 0.5) * log_a - 1, 0.0)
    ds_r = tl.where(wide, (ds_r - 1 - 0.5 * alpha) * over_a + r * log_a, ds_r)
    s_y, _ = _stirling(1 / y)
    s_sum, ds_sum = _stirling(alpha * over_ay)

    width = 0.5 * tl.log(6.28318531 * y * (1 + ay))
    nll = w * (gap_u - gap_v) + width + s_r + s_y - s_sum
    return nll, (0.5 * ay + ds_sum) * over_ay - w * gap_u - ds_r


@triton.jit
def fractional_nll(y: tl.tensor, mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, ...]:
    """-log P(y) for y > 0, and its derivatives in log mu and log alpha.

    Below 1, P(y) is P(y + 1) (y + 1) (1 + z) / (mu (1 + alpha y)).
    """
    nll, dlog_alpha = _plain_nll(tl.where(y < 1, y + 1, y), mu, alpha)
    over_z, wider = 1 / (1 + alpha * mu), 1 + alpha * y
    w = (y - mu) * over_z
    nll += tl.where(y < 1, tl.log(mu * over_z * wider / (y + 1)), 0.0)
    return nll, -w, dlog_alpha + tl.where(y < 1, alpha * w / wider, 0.0)


@triton.jit
def truncated_nll(y: tl.tensor, mu: tl.tensor, alpha: tl.tensor) -> tuple[tl.tensor, ...]:
    """-log P(y | y > 0) for a whole y, and its derivatives in log mu and log alpha."""
    mean, mean_minus_one, t, slope = truncated(mu, alpha)
    nll, dlog_alpha = _plain_nll(y, mu, alpha)
    z, missing = alpha * mu, mean * tl.exp(-t)  # mean - mu
    over_z = 1 / (1 + z)
    excess = tl.where(t < 0.5, mean_minus_one - (y - 1), (mu - y) + missing)
    of_one = z * over_z - mean * slope
    dlog_alpha = tl.where((y == 1) & (t < 0.5), of_one, dlog_alpha - missing * slope)
    return nll + tl.log(mu / mean), excess * over_z, dlog_alpha
