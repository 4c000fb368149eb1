"""Plays past periods one after another, with the shelf and the open orders carried on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from shmoe.forecast._data import units
from shmoe.forecast._paths import ordering, sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.ordering import Sizes
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._paths.position import Position

# From some items' rows, their `running_totals` and their sizes to their orders [n, players].
Decide = Callable[[np.ndarray, np.ndarray, Sizes], np.ndarray]


class Foresight(Protocol):
    def __call__(self, period: int, decide: Decide, inputs: Sequence[object], /) -> np.ndarray:
        """Draws the demand from that period on, for all items. `inputs` is what `decide` reads."""


def decided(paths: Paths, decide: Decide, inputs: Sequence[object]) -> np.ndarray:
    sizes = Sizes.of(paths)

    def reduce(rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return decide(rows, ordering.running_totals(draws, sizes.lot[rows]), sizes.rows(rows))

    total = sums.Total(np.arange(len(paths.panel.ids)))
    return sums.reduce_totals(paths, [(total, reduce)], None, inputs)[0]


def served(
    shelf: np.ndarray, demand: np.ndarray, lost_sales: np.ndarray | bool
) -> tuple[np.ndarray, ...]:
    """The shelf after a period, and the demand that it could not serve then."""
    short = (demand - shelf.clip(0)).clip(0).round(units.PLACES)
    return (shelf - demand + lost_sales * short).round(units.PLACES), short


class Record(NamedTuple):
    """Of S items over T periods."""

    demand: np.ndarray  # [S, T], 0 where it is unknown
    counts: np.ndarray  # [S, T]: the periods of known demand that some order answers for
    is_last: np.ndarray  # [S, T]: the last period of each order that has any such
    left: np.ndarray  # [players, S, T]: the shelf at a period's end
    short: np.ndarray  # [players, S, T]

    def costs(self, policy: Policy) -> np.ndarray:
        """[players, S, T]; 0 for an item with no costs."""
        charged = np.where(policy.lost_sales[:, None], self.short, -self.left.clip(max=0))
        held = policy.holding_cost[:, None] * self.left.clip(0)
        return np.nan_to_num(held + policy.shortage_cost[:, None] * charged) * self.counts


def trailing(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """[..., S, T]: the sums over each item's `lengths` [S] periods up to each one."""
    totals = np.insert(values.cumsum(-1), 0, 0, -1)
    firsts = (np.arange(1, totals.shape[-1]) - lengths[:, None]).clip(0)
    return np.asarray(totals[..., 1:] - totals[..., np.arange(len(lengths))[:, None], firsts])


def _schedule(policy: Policy, is_listed: np.ndarray) -> np.ndarray:
    """[S, T]: where an order is placed. Its whole cover is played."""
    periods, cover = np.arange(is_listed.shape[1]), policy.cover[:, None]
    fits = (cover > 0) & (periods + cover <= len(periods))
    return np.asarray(is_listed & fits & (periods % policy.interval[:, None] == 0))


def play(y: np.ndarray, periods: int, players: Sequence[Policy], foresight: Foresight) -> Record:
    """The last `periods` of the demand y [S, P], from an empty shop. The players differ only in
    their targets and costs. An item joins at the first review after its first known period."""
    policy, known = players[0], ~np.isnan(y)
    is_listed = (known.cumsum(1) - known > 0)[:, -periods:]
    schedule, rows = _schedule(policy, is_listed), np.arange(len(y))
    demand = np.nan_to_num(units.as_written(y[:, -periods:]).astype(np.float64))
    demand *= schedule.cumsum(1) > 0
    ahead = int(policy.cover.max()) + 1
    shelf, coming = np.zeros((len(players), len(y))), np.zeros((len(players), len(y), ahead))
    left, short = np.empty((2, len(players), len(y), periods))

    def decide(some: np.ndarray, totals: np.ndarray, sizes: Sizes) -> np.ndarray:
        orders = [
            ordering.decide(totals, own.rows(some), Position(*has).rows(some), sizes).order
            for own, *has in zip(players, shelf, coming, strict=True)
        ]
        return np.stack(orders, 1)

    for period in range(periods):
        if schedule[:, period].any():
            orders = foresight(
                period, decide, [shelf, coming, *(p for own in players for p in own)]
            )
            coming[:, rows, policy.arrival] += orders.T * schedule[:, period]
        shelf[:], short[..., period] = served(
            shelf + coming[..., 0], demand[:, period], policy.lost_sales
        )
        left[..., period] = shelf
        coming[..., :-1], coming[..., -1] = coming[..., 1:], 0

    under_way, placed = (
        trailing(schedule, policy.cover),
        trailing(schedule, (policy.cover - 1).clip(0)),
    )
    counts = known[:, -periods:] & (under_way > trailing(schedule, policy.arrival))
    is_last = (under_way > placed) & (trailing(counts, policy.interval) > 0)
    return Record(demand, counts, is_last, left, short)
