"""Each step's chance and size of a sale, as the series' own history suggests them.

The network's outputs are corrections to these. On its own it would need far more training than a
planner's file allows to tell a rare order of 200 from a steady sale of 2.
"""

from __future__ import annotations

import math

import numpy as np

from shmoe.forecast._inputs.groups import Groups, log_ratio, mean_where
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.scratch.cycles import Echo

UNIT = 4  # the anchors are logs, and enter the network divided by this
DOUBT = 2  # the squared t-statistic up to which a recent change is put down to noise
LEAST_CHANCE, MOST_CHANCE = 0.002, 0.99
PRIOR_ALPHA, PRIOR_SALES, MOST_ALPHA = 0.4, 2, 30
ALPHA_SLACK = 2  # in logs
MANY_SALES, SMALL_SALE = 30, 2
LEAST_EXCESS = 0.15  # of the mean size over 1


def _drawn(older: np.ndarray, recent: np.ndarray, variance: np.ndarray) -> np.ndarray:
    evidence = np.square(recent - older) / (variance + 1e-9)
    return recent + (older - recent) * DOUBT / np.maximum(evidence, DOUBT)


def _usual(schema: Schema, y: np.ndarray, known: np.ndarray, groups: Groups) -> list[np.ndarray]:
    """The chance, the size and alpha [B, 1]: the whole history's, or the recent ones as far as they
    differ by more than chance. Last, the share of the network's corrections to a size that counts.
    """
    sold = y > 0
    periods, sales = (a.sum(1, dtype=np.float32) for a in (known, sold))
    typical = np.clip(schema.typical_sales / schema.typical_size, 0.02, 0.98)
    chance = whole_chance = (sales + 1) / (periods + 1 / typical)
    size = whole_size = mean_where(y, sold, np.float32(schema.typical_size))
    unevenness = mean_where(np.square(y / size[:, None] - sold), sold, 0)
    beyond_poisson = np.maximum(unevenness - (size - 1) / size**2, 0)
    alpha = (sales * beyond_poisson + PRIOR_SALES * PRIOR_ALPHA) / (
        np.maximum(sales - 1, 0) + PRIOR_SALES
    )
    # With many sales, covariates may explain a moderate spread, and the network learns it better.
    telling = sales / (1 + unevenness)  # as many even sales would say as much
    away, slack = np.log(alpha / PRIOR_ALPHA), ALPHA_SLACK * telling / (telling + MANY_SALES)
    alpha = PRIOR_ALPHA * np.exp(away - away.clip(-slack, slack))
    # A few large sales teach the network less about their size than its other series would undo.
    largeness = np.maximum(1 - SMALL_SALE / (size * np.sqrt(1 + unevenness)), 0)
    freedom = 1 - np.exp(-telling / MANY_SALES) * largeness * (sales > 0)
    groups.static.add("largest sale", np.log1p(y.max(1)) / UNIT)
    groups.static.add("unevenness", np.log1p(unevenness))
    groups.static.add("number of sales", np.log1p(sales) / 3)

    for span in (schema.memory, schema.context):
        periods, sales, total = (a[:, -span:].sum(1, dtype=np.float32) for a in (known, sold, y))
        recent_chance, recent_size = (sales + chance) / (periods + 1), (total + size) / (sales + 1)
        chance = _drawn(chance, recent_chance, chance * (1 - chance) / (periods + 1))
        size = _drawn(size, recent_size, size**2 * (alpha + 1 / size) / (sales + 1))
    groups.static.add("change of chance", np.log(recent_chance / whole_chance))
    groups.static.add("change of size", np.log(recent_size / whole_size))
    return [chance[:, None], size[:, None], alpha.clip(max=MOST_ALPHA)[:, None], freedom[:, None]]


def _log_mu(size: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Of the negative binomial whose mean above zero is `size`, by bisection."""
    log_mu, step = np.log(size) - 4, 2.0
    for _ in range(11):
        mu = np.exp(log_mu)
        is_low = mu < size * -np.expm1(-np.log1p(alpha * mu) / alpha)
        log_mu, step = log_mu + np.where(is_low, step, -step).astype(np.float32), step / 2
    return log_mu


def add_anchors(
    schema: Schema, y: np.ndarray, known: np.ndarray, echoes: list[Echo], groups: Groups
) -> None:
    """The host computes them, to spare a GPU. `AnchoredNetwork` applies them."""
    chance, size, alpha, freedom = _usual(schema, y, known, groups)
    usual_mean = mean = chance * size
    for echo in echoes:
        mean = mean + echo.trust * (echo.mean - mean)
        chance = chance + echo.trust * (echo.chance - chance)
        # What a cycle explains is no part of the spread.
        alpha = alpha * (np.minimum(echo.alpha, alpha) / alpha) ** echo.trust
    size = np.where(chance > 1e-6, mean / np.maximum(chance, 1e-6), size)
    chance = chance.clip(LEAST_CHANCE, MOST_CHANCE)
    log_mu = _log_mu(np.maximum(size, 1 + LEAST_EXCESS), alpha)
    logit = np.log(chance / (1 - chance)) - log_mu  # the head adds log mu back
    offsets = logit, np.float32(math.log(math.e - 1)), np.log(np.expm1(alpha))  # before softplus
    # A peak that the anchor already holds must not be raised a second time.
    rise = log_ratio(mean, usual_mean) / 2
    share = freedom * np.exp(-1.5 * np.maximum(rise, 0))
    future = groups.future
    future.add("offsets", *(np.asarray(offset / UNIT) for offset in offsets))
    future.add("log scale", log_mu / UNIT)
    future.add("shares", np.ones_like(share), share, share)  # of each output, that is applied
    if echoes:
        future.add("echoes", rise, *(feature for echo in echoes for feature in echo.features))
