"""Rules for the groups' level, judged from every day that has two years of totals before it.

    python -m benchmarks.forecasting.m5.levels DIR

The score is WRMSSE over the nine levels that the groups add up to, with the last weights. The
calendar's effects are fitted every 28 days, and never to a day that they are asked for.
"""

from __future__ import annotations

import argparse
from unittest import mock

import numpy as np
import pandas as pd

from shmoe.forecast import metrics
from shmoe.forecast._m5 import alignment, scoring, seasons
from shmoe.forecast._m5.data import HORIZON, M5Data, load_m5

FIRST_ORIGIN, BLOCK = 730, 56  # origins within so many days err together
# Each rule's shares by half-life, and its most growth. The others are compared with the first.
RULES = {
    "The mean of four half-lives": (seasons.LEVEL_SHARES, seasons.MOST_GROWTH),
    "The same, with no growth": (seasons.LEVEL_SHARES, 0),
    "Three parts of 4 days to one of 182": ({4: 0.75, 182: 0.25}, seasons.MOST_GROWTH),
    **{f"{days} days alone": ({days: 1}, seasons.MOST_GROWTH) for days in seasons.LEVEL_SHARES},
}


def sums_and_weights(data: M5Data, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that adds the groups up to the series of the nine levels, and their weights."""
    groups, last = data.series.groupby(codes).first(), data.sales.shape[1]
    dollars = np.nansum((data.sales * data.prices[:, :last])[:, -HORIZON:], axis=1)
    levels = [keys for keys in scoring.LEVELS.values() if "item_id" not in keys]
    add = np.vstack([pd.get_dummies(scoring.grouping(groups, keys)[0]).T for keys in levels])
    weights = add @ np.bincount(codes, dollars)
    return add.astype(float), weights / weights.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    data = load_m5(parser.parse_args().dir)
    codes, totals = alignment.group_totals(data, data.last_day)
    add, weights = sums_and_weights(data, codes)
    rows = []
    for origin in range(FIRST_ORIGIN, totals.shape[1] - HORIZON + 1):
        if (origin - FIRST_ORIGIN) % HORIZON == 0:
            factors = alignment.regress(data, codes, totals[:, :origin], 2 * HORIZON)[1]
        is_open, actual = factors[:, :origin].all(0), totals[:, origin : origin + HORIZON]
        plain = totals[:, :origin] / np.where(is_open, factors[:, :origin], 1)
        scales = metrics.naive_scale(add @ totals[:, :origin], 2)
        for name, (shares, most) in RULES.items():
            with mock.patch.object(seasons, "MOST_GROWTH", most):
                levels = seasons.levels_ahead(plain, is_open, HORIZON, shares)
            forecast = levels * factors[:, origin : origin + HORIZON]
            score = weights @ np.sqrt(np.square(add @ (forecast - actual)).mean(1) / scales)
            rows.append((name, origin, score, metrics.bias(actual, forecast)))

    found = pd.DataFrame(rows, columns=["rule", "origin", "score", "bias"])
    scores, biases = (found.pivot_table(k, "origin", "rule", sort=False) for k in ("score", "bias"))
    gaps = scores.sub(scores.iloc[:, 0], axis=0)
    table = {
        "WRMSSE": scores.mean(),
        "gap": gaps.mean(),
        "its standard error": gaps.groupby(gaps.index // BLOCK).mean().sem(),
        "bias": biases.mean(),
        "its spread": biases.std(),
    }
    print(f"{len(scores):,} origins\n{pd.DataFrame(table).round(4).to_string()}")


if __name__ == "__main__":
    main()
