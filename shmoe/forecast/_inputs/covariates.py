"""Numeric covariates that change over time."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._inputs.groups import Groups, last_known, mean_where, split_known
from shmoe.forecast._inputs.schema import Encoding, Schema


def add_numeric(
    schema: Schema, encoding: Encoding, values: np.ndarray, groups: Groups, name: str = "covariate"
) -> None:
    """A covariate enters as its level, and as its change against the series' own history."""
    (past, future, static), memory, context = groups, schema.memory, schema.context
    values, known = split_known(encoding.transform(values))
    history = values[:, :memory], known[:, :memory]
    long_mean = mean_where(*history, 0)
    mean, latest = (
        mean_where(values[:, memory - span : memory], known[:, memory - span : memory], long_mean)
        for span in (context, max(1, context // 8))
    )

    def change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.arcsinh((a - b) / np.float32(encoding.spread_within))

    level = np.arcsinh(mean / np.float32(encoding.spread))
    static.add(name, level, change(mean, long_mean), change(latest, mean))
    seen, ahead = slice(memory - context, memory), slice(memory, None)
    past.add(name, change(values[:, seen], mean[:, None]) * known[:, seen], ~known[:, seen])
    if values.shape[1] > memory:
        usable = known[:, ahead] & history[1].any(1, keepdims=True)
        future.add(
            name,
            np.arcsinh(values[:, ahead] / np.float32(encoding.spread)),
            change(values[:, ahead], mean[:, None]) * usable,
            change(values[:, ahead], last_known(*history)[:, None]) * usable,
            ~known[:, ahead],
        )
