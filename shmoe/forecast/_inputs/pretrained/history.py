"""A series' history as the encoder's tokens, and as a summary for the decoder.

Arrays here are [ages, series]: row 0 is the latest period, and unknown sales are 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained.peers import Peers

SINGLE_PERIODS = 13
# Each token's periods, from the latest back. Older ones take whole weeks of days.
BLOCKS = np.array(
    [1] * SINGLE_PERIODS + [2, 3, 3] + [7] * 5 + [14] * 2 + [28] * 4 + [56] * 3 + [378] * 2
)
TOKENS, REACH = len(BLOCKS), int(BLOCKS.sum())
STARTS = np.cumsum(BLOCKS) - BLOCKS
SPANS = np.searchsorted(STARTS, [3, 6, 12, 28, 56, 112, 196, 364, REACH]) - 1  # as last tokens
LAGS = (1, 2, 3, 4, 7, 12, 24, 52, 364)
RECENT = 84  # periods, over which sales are compared with lagged ones
# A block's weight in the usual chance and size, which the network's outputs start from.
WEIGHTS = (4 / (STARTS + BLOCKS / 2 + 4)).astype(np.float32)[:, None]


class Usual(NamedTuple):
    """Each [series]."""

    chance: np.ndarray
    size: np.ndarray  # a geometric mean, which one wild sale hardly moves

    @property
    def unit(self) -> np.ndarray:
        """Sales that would mean little: one sale if they are rare, and else a small part of one."""
        return self.size * (1.05 - self.chance)


def by_block(values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
    blocks = np.zeros((TOKENS, values.shape[1]), np.float32)
    for token, start in enumerate(STARTS[len(values) > STARTS]):
        operation.reduce(values[start : start + BLOCKS[token]], 0, np.float32, blocks[token])
    return blocks


def _likeness(logs: np.ndarray, known: np.ndarray, lag: int) -> np.ndarray:
    """The recent sales' correlation with those `lag` periods before, shrunk if they are few."""
    n = max(0, min(RECENT, len(logs) - lag))
    both = known[:n] & known[lag : lag + n]
    count = both.sum(0, dtype=np.float32)
    now, before = logs[:n] * both, logs[lag : lag + n] * both
    a, b = ((part - part.sum(0) / np.maximum(count, 1)) * both for part in (now, before))
    return (
        2 * (a * b).sum(0) / np.sqrt((a * a).sum(0) * (b * b).sum(0) + 1e-4) * count / (count + 5)
    )


def _add_timing(y: np.ndarray, known: np.ndarray, usual: Usual, groups: Groups) -> None:
    sold, static, series = y > 0, groups.static, np.arange(y.shape[1])
    ages, latest = np.arange(len(y))[:, None], sold.argmax(0)
    has_sold, earlier = sold.any(0), sold & (ages > latest)
    since = (known & (~has_sold | (ages < latest))).sum(0)
    interval = np.where(earlier.any(0), earlier.argmax(0) - latest, 0)
    age = has_sold * (len(y) - sold[::-1].argmax(0))
    static.add("timing", *(np.log1p(periods) / 3 for periods in (since, interval, age)))
    static.add("idleness", np.log1p(since * usual.chance))

    last, sales = y[latest, series], np.maximum(sold.sum(0), 1)
    static.add("last size", np.log(np.where(has_sold, last / usual.size, 1)))
    static.add("repeats", *((sold & (y == size)).sum(0) / sales for size in (1, last)))
    logs = np.log1p(y[: RECENT + max(LAGS)] / usual.unit)
    static.add("likeness", *(_likeness(logs, known, lag) for lag in LAGS))


def add_history(y: np.ndarray, known: np.ndarray, peers: Peers, groups: Groups) -> Usual:
    sold = y > 0
    logs = np.log(np.maximum(y, 1))
    periods, sales, total, log_total = (by_block(a) for a in (known, sold, y, logs))
    weighted = [(WEIGHTS * a).sum(0) for a in (periods, sales, log_total)]
    chance = (weighted[1] + 0.2 * peers.chance) / (weighted[0] + 0.2)
    log_size = (weighted[2] + 0.01 * peers.log_size) / (weighted[1] + 0.01)
    usual = Usual(chance.clip(0.002, 0.995), np.exp(log_size))
    log_squares = by_block(np.square(logs - log_size) * sold)
    blocks = np.stack([periods, sales, total, log_total, log_squares])
    largest = by_block(y, np.maximum)

    def describe(sums: np.ndarray, largest: np.ndarray) -> list[np.ndarray]:
        periods, sales, total, log_total, log_squares = sums
        some, expected = np.maximum(sales, 1), periods * usual.chance
        size = (log_total - sales * log_size) / some
        return [
            np.log((total + usual.unit) / (expected * usual.size + usual.unit)),
            np.log((sales + 0.5) / (expected + 0.5)),
            2 * sales / np.maximum(periods, 1) - (periods > 0),
            size,
            np.log(np.sqrt(np.maximum(log_squares / some - size**2, 0)) + 0.05) / 2 + 1.5,
            np.log(np.where(sales > 0, largest / usual.size, 1)) / 2,
            np.log1p(sales) / 3,
        ]

    tokens = [*describe(blocks, largest), periods / BLOCKS[:, None]]
    groups.past.add("sales", *(feature[::-1].T for feature in tokens))
    groups.past.add("largest", np.log1p(largest)[::-1].T / 4)
    spans = describe(blocks.cumsum(1)[:, SPANS], np.maximum.accumulate(largest)[SPANS])
    groups.static.add("spans", *(row for feature in spans for row in feature))
    groups.static.add("usual chance", np.log(usual.chance / (1 - usual.chance)) / 2)
    groups.static.add("usual size", log_size / 2, 1 / usual.size)
    groups.static.add("known", np.log1p(periods.sum(0)) / 3)
    _add_timing(y, known, usual, groups)
    return usual


def known_tokens(known: np.ndarray) -> np.ndarray:
    """[series, TOKENS], the oldest first."""
    return by_block(known)[::-1].T > 0
