"""Summaries of a series' own sales."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._inputs.groups import SMOOTHING, Groups, log_ratio, mean_where
from shmoe.forecast._inputs.schema import Schema


def tempered(y: np.ndarray) -> np.ndarray:
    """Cuts each history's largest sale to a multiple of its second largest, so that one value sets
    no level. The fewer the sales, the less they say of what is large."""
    if y.shape[1] < 2:
        return y
    largest, result = (np.arange(len(y)), y.argmax(1)), y.copy()
    result[largest] = -np.inf
    second, sales = result.max(1), (y != 0).sum(1, dtype=np.int32)
    most = np.where(second > 0, second * (2 + 30 / np.maximum(sales, 1)), np.inf)
    result[largest] = np.minimum(y[largest], most.astype(np.float32))
    return result


def add_sales(schema: Schema, y: np.ndarray, known: np.ndarray, groups: Groups) -> np.ndarray:
    """Adds the features of the history y [B, memory], and returns the scale."""
    (past, future, static), sold = groups, y > 0
    context, season = schema.context, schema.frequency.season
    long_level = mean_where(y, known, np.float32(schema.typical_sales))
    level = mean_where(y[:, -context:], known[:, -context:], long_level)
    scale, recent = level + SMOOTHING, y[:, -context:]
    past.add("sales", np.log1p(recent) / 2, np.log1p(recent / scale[:, None]), recent > 0)

    static.add("scale", np.log(scale) / 2)
    static.add("known share", known[:, -context:].mean(1))
    spans = max(1, context // 8), max(1, context // 4), max(1, context // 2), 2 * context
    means = [mean_where(y[:, -span:], known[:, -span:], level) for span in spans]
    static.add("levels", *(log_ratio(mean, level) for mean in (*means, long_level)))
    static.add("size", log_ratio(mean_where(y, sold, level), level) / 2)
    recent_chance = mean_where(sold[:, -context:], known[:, -context:], 0)
    static.add("chances", recent_chance, mean_where(sold, known, 0))
    since_sale = (known & ~np.logical_or.accumulate(sold[:, ::-1], 1)[:, ::-1]).sum(1)
    static.add("since a sale", np.log1p(since_sale) / 3)

    # How the same phase of the season compares with the rest, lately and over all the memory.
    for name, cycles in {"recent": context // season, "usual": schema.memory // season}.items():
        if cycles and season > 1:
            sums, counts = (
                a[:, -cycles * season :].reshape(-1, cycles, season) for a in (y, known)
            )
            overall = mean_where(sums.sum(1), counts.sum(1), level)[:, None]
            profile = log_ratio(mean_where(sums, counts, overall), overall)
            future.add(f"{name} season", 2 * profile[:, np.arange(schema.horizon) % season])
    return scale
