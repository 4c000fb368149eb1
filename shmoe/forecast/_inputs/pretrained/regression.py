"""A Poisson regression of counts on covariates, with a free level for each group of cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from shmoe.forecast._data import labels

Effects = dict[str, list[float]]  # a number's slope, or the effect of each code
SLOW = 0.5  # of a covariate's variance about a level lies between blocks, if it moves slowly


class Regressor(NamedTuple):
    values: np.ndarray  # numbers with a spread of about 1, or codes from 0
    codes: int | None = None  # how many there are

    def effect(self, weights: list[float]) -> np.ndarray:
        table = np.array(weights, np.float32)
        return np.asarray(table[0] * self.values if self.codes is None else table[self.values])


def parts_of(regressors: Mapping[str, Regressor], effects: Effects) -> list[np.ndarray]:
    return [each.effect(effects[name]) for name, each in regressors.items() if name in effects]


def total_effect(regressors: Mapping[str, Regressor], effects: Effects) -> np.ndarray | None:
    parts = parts_of(regressors, effects)
    return sum(parts[1:], parts[0]) if parts else None


def _design(regressor: Regressor, counted: np.ndarray) -> scipy.sparse.csr_array:
    """The commonest code has no column of its own, so the others' effects are against it."""
    values = regressor.values[counted]
    if regressor.codes is None:
        return scipy.sparse.csr_array(values[:, None].astype(np.float64))
    rows = np.flatnonzero(values != np.bincount(values).argmax())
    shape = len(values), regressor.codes
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, values[rows])), shape)


def _held_out_variance(
    x: scipy.sparse.csr_array,
    y: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    """The jackknife's, over the groups in which a column moves slowly: mostly between blocks.

    Levels wander, so a step in a price may meet one in the sales by chance. A flag that meets a
    spike does not, and is believed even if it came once.
    """

    def squared_means(cells: np.ndarray) -> scipy.sparse.csr_array:
        """By group, the sum over these sets of cells of their weight times their mean x squared."""
        adder = labels.adder(cells).multiply(mean)
        owners = groups[np.unique(cells, return_index=True)[1]]
        return labels.adder(owners).multiply(1 / adder.sum(1).clip(1e-12)) @ (adder @ x).power(2)

    adder, centres = labels.adder(groups), squared_means(groups)
    information = (adder.multiply(mean) @ x.power(2) - centres).tocoo()
    if not information.nnz:
        return np.zeros(len(weights))
    at, own = (information.row, information.col), information.data
    is_slow = (squared_means(blocks) - centres).tocsr()[at] > SLOW * own
    evidence = (adder.multiply(y - mean) @ x).tocsr()[at] + own * weights[at[1]]
    others = [np.bincount(at[1], part)[at[1]] - part for part in (evidence, own)]
    change = weights[at[1]] - others[0] / (others[1] + 1)
    return np.bincount(at[1], is_slow * (own > 1e-6) * change**2, len(weights))


def fit(
    counts: np.ndarray,
    groups: np.ndarray,
    regressors: Mapping[str, Regressor],
    blocks: np.ndarray | None = None,
) -> Effects:
    """`counts` are NaN where they are not to count, and scaled so that their variance is about
    their mean. Each effect has a standard normal prior, and is then shrunk by James and Stein's
    rule, so one that is within its standard error of 0 becomes 0. With `blocks`, which cut the
    groups into spans of time, that error is at least what holding out a group shows."""
    counted = ~np.isnan(counts)
    if not regressors or not (counts > 0).any():
        return {}
    y, groups = (
        counts[counted].astype(np.float64),
        np.unique(groups[counted], return_inverse=True)[1],
    )
    parts = [_design(regressor, counted) for regressor in regressors.values()]
    x, totals = scipy.sparse.hstack(parts, format="csr"), np.bincount(groups, y)
    adder = labels.adder(groups)

    def shares(weights: np.ndarray) -> np.ndarray:
        rates = np.exp((x @ weights).clip(-30, 30))
        return np.asarray(rates / (adder @ rates)[groups])

    def precision(weights: np.ndarray) -> np.ndarray:
        share = shares(weights)
        means = adder.multiply(share) @ x
        return np.asarray(1 + (totals[groups] * share) @ x.power(2) - totals @ means.power(2))

    scale = precision(np.zeros(x.shape[1])) ** -0.5

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        weights = scale * scaled
        share = shares(weights)
        gradient = weights + (totals[groups] * share - y) @ x
        return weights @ weights / 2 - y @ np.log(share), scale * gradient

    options = {"maxiter": 50, "gtol": 0.01}
    found = scipy.optimize.minimize(loss, 0 * scale, method="L-BFGS-B", jac=True, options=options)
    weights = scale * found.x
    sureness = precision(weights)
    if blocks is not None:
        mean = totals[groups] * shares(weights)
        blocks = np.unique(blocks[counted], return_inverse=True)[1]
        held_out = _held_out_variance(x, y, mean, weights, groups, blocks)
        sureness = 1 / np.maximum(1 / sureness, held_out)
    weights *= 1 - 1 / np.maximum(weights**2 * sureness, 1)
    weights[np.abs(weights) < 1e-9] = 0  # what rounding left of one that was dropped
    each = np.split(weights, np.cumsum([part.shape[1] for part in parts])[:-1])
    return {name: own.tolist() for name, own in zip(regressors, each, strict=True) if own.any()}
