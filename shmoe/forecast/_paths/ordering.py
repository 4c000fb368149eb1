"""From draws of an item's demand, its policy and its position to its order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._data import units
from shmoe.forecast._paths import sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._paths.position import Position


class Sizes(NamedTuple):
    """Each item's unit, and what all its sales are multiples of."""

    unit: np.ndarray
    lot: np.ndarray

    @classmethod
    def of(cls, paths: Paths) -> Sizes:
        """A period that sold out shows the shelf's size, and not the customers'."""
        panel, unit = paths.panel, paths.forecast.unit
        y = panel.y if panel.sold_out is None else np.where(panel.sold_out, 0, panel.y)
        if unit is None:
            return cls(np.ones(len(y)), units.lots(y))
        return cls(unit, unit * units.lots(units.counts(y, unit)))

    def rows(self, rows: np.ndarray) -> Sizes:
        return Sizes(self.unit[rows], self.lot[rows])


def in_packs(need: np.ndarray, pack: np.ndarray) -> np.ndarray:
    """The least whole number of them that meets it."""
    return np.asarray((pack * np.ceil(need / pack - 1e-9).clip(0)).round(units.PLACES))


def running_totals(demand: np.ndarray, lot: np.ndarray) -> np.ndarray:
    """Of draws [n, h, paths] of a smooth distribution: the nearest whole number of lots, or one."""
    totals, rows = demand.cumsum(1, np.float64), lot != 1
    own, size = totals[rows], lot[rows, None, None]
    totals[rows] = size * np.maximum(np.floor(own / size + 0.5), own > 0)
    return totals


def _filling(ordered: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The least stock that serves that share of all the draws' demand. What a stock serves is
    linear in it between two draws."""
    count, rows = ordered.shape[1], np.arange(len(ordered))
    below = ordered.cumsum(1) - ordered
    wanted = rate * ordered.sum(1)
    served = below + ordered * np.arange(count, 0, -1)
    first = (served >= wanted[:, None]).argmax(1)
    return np.asarray((wanted - below[rows, first]) / (count - first))


def level_of(
    draws: np.ndarray, target: np.ndarray, is_fill_rate: np.ndarray, lot: np.ndarray
) -> np.ndarray:
    """The stock [n] that meets each item's target on its draws [n, paths]."""
    ordered = np.sort(draws, axis=1)
    level = ordered[np.arange(len(draws)), sums.ranks_of(target, draws.shape[1])]
    level[is_fill_rate] = _filling(ordered[is_fill_rate], target[is_fill_rate])
    return in_packs(level, lot)


class _Needs(NamedTuple):
    """For the R periods that an order answers for. An item with fewer repeats its last."""

    stock: np.ndarray  # [n, R, paths]: on the shelf and on order now, for no shortage in each
    counts: np.ndarray  # [n, R]: false for the repeats
    lost: np.ndarray  # [n]: the mean demand that is lost before the order arrives
    judged: np.ndarray  # [n]: the mean demand of which a fill rate is a share

    @classmethod
    def of(cls, totals: np.ndarray, policy: Policy, position: Position) -> _Needs:
        rows, arrival, cover = np.arange(len(totals))[:, None], policy.arrival, policy.cover
        periods = arrival[:, None] + np.arange(policy.interval.max())
        counts = periods < cover[:, None]
        periods = np.minimum(periods, (cover - 1).clip(0)[:, None])
        due = position.coming.cumsum(1)
        too_late = due[rows, periods[:, -1:]] - due[rows, periods]
        stock = (totals[rows, periods] + too_late[..., None]) * counts[:, :1, None]
        if not policy.lost_sales.any():
            return cls(stock, counts, np.zeros(len(stock)), stock[:, -1].mean(1))

        lead, before = slice(arrival.max()), np.arange(arrival.max()) < arrival[:, None]
        supply = (position.shelf[:, None] + due[:, lead]).clip(0)
        lost = (totals[:, lead] - supply[..., None]).max(1, initial=0, where=before[..., None])
        earlier = totals[:, lead].max(1, initial=0, where=before[..., None])
        judged = (stock[:, -1] - earlier).mean(1)
        return cls(np.maximum.accumulate(stock - lost[:, None], 1), counts, lost.mean(1), judged)

    def rows(self, rows: np.ndarray) -> _Needs:
        return _Needs(*(part[rows] for part in self))

    def level(self, policy: Policy, lot: np.ndarray) -> np.ndarray:
        """That meets the target."""
        most = self.stock.max(1)
        share = np.divide(self.judged, most.mean(1), np.ones(len(most)), where=most.any(1))
        target = policy.target + policy.is_fill_rate * (1 - policy.target) * (1 - share)
        return level_of(most, target, policy.is_fill_rate, lot)

    def cost(self, level: np.ndarray, policy: Policy) -> np.ndarray:
        """Up to a constant. A lost sale is paid for once, and one that waits in every period."""
        is_last = self.counts.cumsum(1) == self.counts.sum(1, keepdims=True)
        is_charged = self.counts & (is_last | ~policy.lost_sales[:, None])
        short = (self.stock - level[:, None, None]).clip(0).mean(2)
        left = short + level[:, None] - self.stock.mean(2)
        held = policy.holding_cost * left.sum(1, where=self.counts)
        return np.asarray(held + policy.shortage_cost * short.sum(1, where=is_charged))

    def cheapest(self, policy: Policy, unit: np.ndarray) -> np.ndarray:
        """The least level at which one more unit saves nothing. The cost is convex in it."""
        low, high = np.zeros(len(unit)), np.ceil(self.stock.max((1, 2)) / unit)
        while (is_open := low < high).any():
            middle = (low + high) // 2
            here, above = (self.cost(unit * (middle + more), policy) for more in (0, 1))
            saves = above < here * (1 - 1e-12)
            low, high = np.where(is_open & saves, middle + 1, low), np.where(saves, high, middle)
        return np.asarray((low * unit).round(units.PLACES))


class Decision(NamedTuple):
    """Each [n]."""

    level: np.ndarray  # of the shelf and the open orders, after the ideal order
    order: np.ndarray
    lost: np.ndarray  # the mean demand that is lost before it arrives


def decide(totals: np.ndarray, policy: Policy, position: Position, sizes: Sizes) -> Decision:
    """On `running_totals`. A target rounds the order up, and costs take the cheapest that the pack
    and the least order allow."""
    needs, by_cost = _Needs.of(totals, policy, position), policy.has_costs
    priced, terms, level = needs.rows(by_cost), policy.rows(by_cost), np.empty(len(totals))
    level[by_cost] = priced.cheapest(terms, sizes.unit[by_cost])
    level[~by_cost] = needs.rows(~by_cost).level(policy.rows(~by_cost), sizes.lot[~by_cost])

    has = position.shelf + position.due(policy.cover)
    pack = np.where(np.isnan(policy.pack), sizes.unit, policy.pack)
    least, enough = in_packs(policy.min_order, pack), in_packs(level - has, pack)
    order = np.where(enough > 0, np.maximum(enough, least), 0)
    fewer = np.where(order - pack >= least - 1e-9, order - pack, 0).round(units.PLACES)
    costs = (priced.cost((has + each)[by_cost], terms) for each in (fewer, order))
    order[by_cost] = np.where(np.less_equal(*costs), fewer[by_cost], order[by_cost])
    return Decision(level, order, needs.lost)
