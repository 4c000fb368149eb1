"""The hurdle negative binomial's CDF and its inverse, on flat float64 arrays."""

from __future__ import annotations

import numpy as np
import scipy

LARGEST = 2.0**53  # past it, float64 holds no consecutive counts
SMALL_TAIL = 1e-3  # from here up, one minus its complement is good to 1e-13


def _tail(k: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """P(y > k | y > 0) for whole k >= 0."""
    z, r = alpha * mu, 1 / alpha
    tail, low = np.empty_like(z), z < 1
    # Either side of the incomplete beta function takes the argument that does not round to 1.
    tail[low] = scipy.special.betainc(k[low] + 1, r[low], z[low] / (1 + z[low]))
    tail[~low] = 1 - scipy.special.betainc(r[~low], k[~low] + 1, 1 / (1 + z[~low]))
    small = ~low & (tail < SMALL_TAIL)  # `betaincc` takes ten times as long
    tail[small] = scipy.special.betaincc(r[small], k[small] + 1, 1 / (1 + z[small]))
    return np.where(k == 0, 1, np.minimum(tail / -np.expm1(-np.log1p(z) * r), 1))


def cdf(value: np.ndarray, logits: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    tail = _tail(np.floor(value).clip(0, LARGEST), mu, alpha)
    return np.where(value < 0, 0, 1 - scipy.special.expit(logits) * tail)


def icdf(q: np.ndarray, logits: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Steps away from a guess in doubling strides until the answer is bracketed, then bisects."""
    if np.any((q < 0) | (q > 1)):
        raise ValueError(f"a quantile is {q[(q < 0) | (q > 1)][0]:g}, but must be from 0 to 1")
    p = scipy.special.expit(logits)
    result = np.where(np.isfinite(q + p + mu + alpha), np.where(q == 1, np.inf, 0), np.nan)
    todo = np.flatnonzero((result == 0) & (q > 1 - p))
    q, p, mu, alpha = q[todo], p[todo], mu[todo], alpha[todo]

    probe, large = np.ones_like(q), mu > 8
    spread = 1 + alpha[large] * mu[large]  # of a gamma with the same mean and variance
    guess = spread * scipy.special.gammainccinv(
        mu[large] / spread, ((1 - q) / p)[large].clip(max=1)
    )
    probe[large] = np.round(guess).clip(1, LARGEST - 1)

    below, above, stride = np.zeros_like(q), np.full_like(q, LARGEST), 1.0
    while len(todo):
        reached = 1 - p * _tail(probe, mu, alpha) >= q
        below, above = np.where(reached, below, probe), np.where(reached, probe, above)
        result[todo] = above
        step = np.minimum(stride, np.floor((above - below) / 2))
        probe, stride = np.where(reached, above - step, below + step), 2 * stride
        state = (todo, q, p, mu, alpha, below, above, probe)
        todo, q, p, mu, alpha, below, above, probe = (array[step > 0] for array in state)
    return result
