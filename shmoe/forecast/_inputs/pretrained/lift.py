"""What the network is told of a lift: the logarithm of the factor by which known covariates move
the sales, by a regression over the whole panel. How far to trust it, the network has learned.

Arrays of the past are [ages, series], as in `history`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained import history
from shmoe.forecast._inputs.pretrained.history import SPANS, TOKENS, WEIGHTS, Usual

MOST_LIFT = 4.0
LEVELS = (0, 28, 112, 364)  # the ages at which a series is given a new level, to see its response


class Lift(NamedTuple):
    past: np.ndarray  # [series, periods], the oldest first
    future: np.ndarray  # [series, steps]


def exposure(lift: np.ndarray) -> np.ndarray:
    """What each period counts for."""
    return np.asarray(np.exp(lift.clip(-MOST_LIFT, MOST_LIFT)))


def _response(y: np.ndarray, lift: np.ndarray, exposed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The score and the information of a Poisson slope on the lift, at a slope of 1."""
    score, information = np.zeros((2, y.shape[1]), np.float32)
    for sales, x, weight in zip(
        *(np.split(a, LEVELS[1:]) for a in (y, lift, exposed)), strict=True
    ):
        total = np.maximum(weight.sum(0), 1e-6)
        centred = x - (weight * x).sum(0) / total
        score += (sales * centred).sum(0)
        information += sales.sum(0) * (weight * centred**2).sum(0) / total
    return score, information


def add_lift(
    y: np.ndarray, known: np.ndarray, lift: Lift | None, usual: Usual, groups: Groups
) -> np.ndarray | None:
    """Gives the periods' exposure, which is 1 at the series' usual lift."""
    exposed, ahead = None, np.zeros(groups.future.shape, np.float32)
    blocks, spans, own = (np.zeros((n, y.shape[1]), np.float32) for n in (TOKENS, len(SPANS), 2))
    if lift is not None:
        past = np.ascontiguousarray(lift.past.T[::-1].clip(-MOST_LIFT, MOST_LIFT))
        exposed = exposure(past) * known
        sums = np.stack([history.by_block(exposed), history.by_block(known)])
        base = np.divide(*((WEIGHTS * sums).sum(1) + 1e-6))
        sums[0] /= base
        exposed /= base
        blocks, spans = (np.log(np.divide(*(s + 1e-3))) for s in (sums, sums.cumsum(1)[:, SPANS]))
        ahead = (lift.future - np.log(base)[:, None]).clip(-MOST_LIFT, MOST_LIFT)
        score, information = (part / usual.size for part in _response(y, past, exposed))
        own = np.stack([np.arcsinh(score / (information + 4)), np.log1p(information) / 3])
    groups.past.add("lift", blocks[::-1].T)
    groups.future.add("lift", ahead, ahead * usual.chance[:, None], ahead * own[0][:, None])
    groups.static.add("lift", *spans, *own)
    return exposed
