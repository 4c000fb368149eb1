"""Counts from uniforms or normals, by the inverse CDF in float64. See docs/numerics.md."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from shmoe_kernels.interface import in_float64
from shmoe_kernels.torch.negative_binomial import FLOOR, truncated_nll

WALKED = 32  # counts that are added up one by one, before a search takes over
NEWTON_STEPS = 24  # after which the search only bisects
LARGEST = 2.0**53  # past it, float64 holds no consecutive counts
CONVERGED, MOST_TERMS = 1e-14, 20_000


def _beta_fraction(a: Tensor, b: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """x^a y^b / (B(a, b) I_x(a, b)) with y = 1 - x: DiDonato and Morris's continued fraction."""
    lead = a * y - b * x + 1
    value = a * lead / (a + 1)
    c, d = value, torch.zeros_like(value)
    for m in range(1, MOST_TERMS):
        share = m * (b - m) * x / (a + 2 * m - 1)
        above = (a + (m - 1)) * (a + b + (m - 1)) * x * share / (a + 2 * m - 1)  # a may be tiny
        below = m + share + (a + m) * (lead + m * (1 + y)) / (a + 2 * m + 1)
        c, d = below + above / c, 1 / (below + above * d)
        value = value * (change := c * d)
        if not ((change - 1).abs() > CONVERGED).any():
            break
    return value


def _tail(k: Tensor, mu: Tensor, alpha: Tensor, positive: Tensor) -> tuple[Tensor, Tensor]:
    """P(y > k) and P(y = k + 1), given y > 0, whose chance is `positive`."""
    z, a, r = alpha * mu, k + 1, 1 / alpha
    x, y, mass = z / (1 + z), 1 / (1 + z), torch.exp(-truncated_nll(a, mu, alpha)[0])
    is_upper = (a + 1) * y > (r + 1) * x  # each side converges where it is the smaller
    arguments = (torch.where(is_upper, p, q) for p, q in ((a, r), (r, a), (x, y), (y, x)))
    side = mass * a / _beta_fraction(*arguments)
    return torch.where(is_upper, side, 1 / positive - side), mass


def _search(wanted: Tensor, mu: Tensor, alpha: Tensor, positive: Tensor) -> Tensor:
    """The least count above WALKED whose tail is at most `wanted`: Newton's method on its log."""
    below, above = torch.full_like(mu, WALKED), torch.full_like(mu, LARGEST)
    counts, todo = above.clone(), torch.arange(len(mu), device=mu.device)
    probe, steps = (mu / positive).round().clamp(WALKED + 1, LARGEST - 1), 0
    while len(todo):
        tail, mass = _tail(probe, mu, alpha, positive)
        reached, steps = tail <= wanted, steps + 1
        below, above = torch.where(reached, below, probe), torch.where(reached, probe, above)
        counts[todo] = above
        newton = probe + (tail / wanted).log() * tail / mass
        middle = torch.where(above > 4 * below, 2 * below, (below + above) / 2)
        is_useful = (newton > below - 1) & (newton < above + 1) & (steps < NEWTON_STEPS)
        probe = torch.where(is_useful, newton.ceil(), middle.floor()).clamp(below + 1, above - 1)
        state, is_open = (todo, wanted, mu, alpha, positive, below, above, probe), above > below + 1
        todo, wanted, mu, alpha, positive, below, above, probe = (t[is_open] for t in state)
    return counts


def _sizes(wanted: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
    """The least count from 1 up with P(y > count | y > 0) <= wanted."""
    z = alpha * mu
    t, ratio = torch.log1p(z) / alpha, mu / (1 + z)
    positive = -torch.expm1(-t)
    mass = ratio * torch.exp(-t) / positive
    tail, counts, todo = 1 - mass, torch.ones_like(mu), torch.arange(len(mu), device=mu.device)
    for k in range(1, WALKED + 1):
        is_open = (tail > wanted).nonzero()[:, 0]
        state = todo, wanted, alpha, ratio, mass, tail
        todo, wanted, alpha, ratio, mass, tail = (values[is_open] for values in state)
        if not len(todo):
            return counts
        mass = mass * ratio * (1 + k * alpha) / (k + 1)
        tail, counts[todo] = tail - mass, k + 1
    return counts.index_put_((todo,), _search(wanted, mu[todo], alpha, positive[todo]))


def hurdle_counts(
    logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, *, normal: bool
) -> Tensor:
    logits, mu, alpha, wide = map(in_float64, (logits, mu, alpha, draws))
    rest = torch.special.ndtr(-wide) if normal else 1 - wide
    wanted = rest / logits.sigmoid()
    is_valid = (rest >= 0) & (rest <= 1) & (mu >= 0) & (alpha >= 0) & (mu + alpha < math.inf)
    is_valid &= ~logits.isnan()
    counts = torch.where(is_valid, torch.where(rest == 0, math.inf, 0), math.nan).to(wide)
    sold = (is_valid & (rest > 0) & (wanted < 1)).nonzero(as_tuple=True)
    mu, alpha = (t.clamp(min=FLOOR[torch.float32])[sold[1]] for t in (mu, alpha))
    counts[sold] = _sizes(wanted[sold], mu, alpha)
    return counts.to(draws.dtype).to(draws.device)
