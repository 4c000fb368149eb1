"""Ridge regressions of several groups at once, whose penalties the data choose."""

from __future__ import annotations

import numpy as np

ROUNDS = 6
FIRST_VARIANCE = 0.01  # of an effect on a logarithm
HUBER = 2.5  # standard deviations, past which an error's pull stops growing
TINY = 1e-8


def fit(x: np.ndarray, y: np.ndarray, counted: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The coefficients [G, K] of y [G, D] on x [G, D, K], over the periods that are `counted`.

    Columns with one number in `terms` [K] have one prior variance in all groups. MacKay's updates
    find the variances under which y is likeliest, so a term that explains nothing fades away.
    """
    x, y = x * counted[..., None], y * counted
    gram, target = (x.swapaxes(1, 2) @ x).astype(np.float64), y
    noise, prior = y.var(1) + TINY, np.full(terms.max() + 1, FIRST_VARIANCE)
    for _ in range(ROUNDS):
        covariance = np.linalg.inv(gram / noise[:, None, None] + np.diag(1 / prior[terms]))
        pulls = (target[:, None].astype(x.dtype) @ x).swapaxes(1, 2) / noise[:, None, None]
        weights = (covariance @ pulls)[..., 0]
        determined = (1 - covariance.diagonal(0, 1, 2) / prior[terms]).clip(0)
        squares, count = (np.bincount(terms, part.sum(0)) for part in (weights**2, determined))
        prior = squares / (count + TINY) + TINY

        fitted = (x @ weights[..., None].astype(x.dtype))[..., 0]
        limit = HUBER * np.sqrt(noise)[:, None]
        errors = (y - fitted).clip(-limit, limit)
        freedom = (counted.sum(1) - determined.sum(1)).clip(1)
        target, noise = fitted + errors, np.square(errors).sum(1) / freedom + TINY
    return np.asarray(weights)
