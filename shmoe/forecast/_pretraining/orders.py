"""From a rate of orders to the sales that a planner's file would hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._data.panel import MAX_SALES
from shmoe.forecast._inputs.pretrained import intervals
from shmoe.forecast._pretraining import rates, years
from shmoe.forecast._pretraining.world import World

PACKS = np.array([2, 2, 3, 4, 4, 5, 6, 6, 8, 10, 10, 12, 12, 12, 20, 24, 25, 48, 50, 100])


class Sales(NamedTuple):
    recorded: np.ndarray  # [S, P] float32, with typing errors, and NaN for unknown
    chance: np.ndarray  # that each period had of a sale
    size: np.ndarray  # of its sale, had there been one; NaN for unknown
    lift: np.ndarray | None  # [S, P], if the business has covariates
    kin: np.ndarray  # [S]


def _levels(w: World) -> tuple[np.ndarray, np.ndarray]:
    """Also the part of them that static covariates tell."""
    usual = w.rng.normal(-0.8 + 1.2 * (3 < w.days < 14), 1.2)
    if w.is_lumpy:
        usual = np.log(min(0.3, w.spread(3, 25) / w.history))
    elif w.happens(0.14):
        usual += w.rng.uniform(1.5, 7)
    elif w.happens(0.16):
        usual -= w.rng.uniform(1, 3.5) / w.days**0.3
    spread, told = (
        abs(w.rng.uniform(-0.5 if w.is_calm else 0.2, 2)),
        min(1, w.rng.uniform(0.2, 1.1)) * w.happens(0.35),
    )
    kin = spread * told * w.normal()
    levels = usual + kin + spread * (1 - told**2) ** 0.5 * w.normal()
    rows = w.some(0.15 * (not told), 0.02, 0.3)  # they are unlike the others
    levels[rows] = w.uniform(-3, 6)[rows]
    return levels, kin[:, 0] - kin.mean()


def _orders(w: World, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of an order, and the number of orders if there is one."""
    chance = -np.expm1(-rate)
    until_first = -np.log1p(-chance * w.rng.random(w.shape, np.float32))
    more = w.rng.poisson((rate - until_first).clip(0))
    if w.happens(0.4 if w.is_calm else 0.08):  # at most one order a period
        more *= rate.mean(1, keepdims=True) >= 0.6
    return chance, 1 + more


def _units(w: World, orders: np.ndarray) -> np.ndarray:
    """The sum of so many orders' sizes, as one lognormal with that sum's mean and variance."""
    units, rows = orders.astype(np.float32), w.some(1, 1) if w.is_lumpy else w.some(0.56, 0.3, 2.5)
    if not len(rows):
        return units
    n = units[rows]
    usual = np.exp(
        np.abs(
            w.rng.uniform(-0.5, 5.5 if w.happens(0.25) else 2.8)
            + w.rng.uniform(0.2, 1.8) * w.normal()[rows]
        )
    )
    usual *= w.spread(3, 100) if w.is_lumpy else 1
    is_fixed = w.uniform()[rows] < (0.8 if w.happens(w.mix.fixed_sizes[w.is_calm]) else 0.06)
    spread = w.around(0.35, 1.5, 0.3)[rows].clip(max=1.8) * ~is_fixed
    variance = np.log1p(np.expm1(spread**2) / n)
    total = n * usual * np.exp(np.sqrt(variance) * w.normal(*n.shape) + (spread**2 - variance) / 2)
    if w.stirs(0.5):  # rare bulk orders
        is_bulk = w.rng.random(n.shape) < w.spread(0.002, 0.03) * np.minimum(n, 5)
        total += is_bulk * usual * np.exp(2.3 + w.normal(*n.shape))
    pack = np.where(w.uniform()[rows] < w.rng.random() ** 2, w.rng.choice(PACKS, usual.shape), 1)
    pack = np.where(
        (pack <= 3 * usual) & (w.rng.random(n.shape) < w.rng.uniform(0.6, 1.4)), pack, 1
    )
    units[rows] = pack * np.maximum(np.round(total / pack), 1)
    return units


def _standing_orders(w: World, chance: np.ndarray, size: np.ndarray) -> None:
    """Adds orders that come on one day of each month, or every so many periods."""
    is_daily = 1 <= w.days < 2
    rows = w.some(0.33 if is_daily else 0.25, 0.05, 2)
    if is_daily and w.happens(w.mix.on_a_date):
        dates = np.floor(w.clock).astype(int).astype("M8[D]")
        month = dates.astype("M8[M]")
        day = (dates - month if w.happens(0.7) else month + 1 - dates - 1).astype(int)
        is_due = day == np.floor(w.uniform(0, 28)[rows] * (w.uniform()[rows] < 0.8))
    else:
        every = w.rng.choice([2, 3, 4, 6, 7, 12, 14])
        if w.happens(w.mix.own_intervals):
            longest = np.clip(w.history / 4, 3, intervals.LONGEST)
            every = np.round(2 * (longest / 2) ** w.uniform()[rows] ** w.mix.interval_power)
        is_due = (w.t + np.floor(w.uniform(0, 840)[rows])) % every == 0
    is_due &= w.rng.random(is_due.shape) < w.rng.uniform(0.8, 1.6)
    order = (1 + (chance * size)[rows].mean(1, keepdims=True)) * w.around(3, 60, 0.7)[rows]
    order = np.ceil(order * np.exp(w.spread(0.01, 0.4) * w.normal(*is_due.shape)))
    chance[rows] *= w.uniform()[rows] < 0.6  # the others have no other sales
    besides = size[rows] * (w.rng.random(is_due.shape) < chance[rows])
    size[rows] = np.where(is_due, order + besides, size[rows])
    chance[rows] = np.where(is_due, 1, chance[rows])


def _one_range(w: World) -> Sales:
    life, born = rates.life(w)
    planned, lift = rates.planned(w) if w.happens(w.mix.covariates) else (0, None)
    moving = (rates.drift(w) + rates.promotions(w) * w.stirs(1)).clip(-7, 4) + planned
    moving += rates.plain_changes(w)
    levels, kin = _levels(w)
    cycles = rates.within_a_month(w) + years.season(w)
    if w.days < 14 and w.series >= 12 and w.happens(0.2):  # a large panel's calendar is in its lift
        shared = np.median(cycles, 0).clip(-4) + w.spread(0.005, 0.05) * w.normal(1, w.periods)
        lift = np.broadcast_to(shared, w.shape) + (0 if lift is None else lift)
    log_rate = levels + moving + cycles + years.events(w) + life
    rate = np.exp(log_rate.clip(max=12))
    # More noise than a Poisson's, which must be no sign of a moving level.
    if w.happens(w.mix.noise if w.is_calm else 0.9):
        steadier = max(0, w.rng.uniform(-0.7 if w.is_calm else -0.1, 0.6))  # when they are busy
        shape = w.around(0.6, 15 if w.is_calm else 40) * (1 + rate.mean(1)[:, None]) ** steadier
        rate *= w.rng.gamma(shape, 1 / shape, w.shape)
    chance, orders = _orders(w, rate.astype(np.float32))
    size = _units(w, orders)
    _standing_orders(w, chance, size)
    chance[life < rates.NEVER / 2] = 0
    size = size.clip(max=MAX_SALES)

    size[(w.t < born) & (w.uniform() < w.rng.uniform(-0.5, 1.5))] = np.nan  # or else zeros
    rows = w.some(0.15, 0.1)
    unknown = w.spells(len(rows), w.spread(0.01, 0.3), w.spread(1, 1 + w.history / 15))
    size[rows] = np.where(unknown, np.nan, size[rows])
    size[:, w.rng.random(w.periods) < w.spread(0.005, 0.1) * w.happens(0.08)] = np.nan
    if w.days == 1 and w.happens(0.05):  # a closed weekday that is marked as such
        size[:, w.rng.integers(7) :: 7] = np.nan

    true = size * (w.rng.random(w.shape, np.float32) < chance)
    return Sales(_mistyped(w, true), chance, size, lift, kin)


def _mistyped(w: World, true: np.ndarray) -> np.ndarray:
    recorded, rows = true.copy(), w.some(0.3, 0.02, 0.3)
    ages = (
        w.history ** w.rng.random(len(rows)) if w.happens(0.5) else w.uniform(1, w.history)[rows, 0]
    )
    is_busy = (true[rows, : w.history] > 0).sum(1) >= 10  # among few sales, a large one is an order
    rows = rows[is_busy]
    at = rows, w.history - ages[is_busy].astype(int)
    recorded[at] = np.round((recorded[at] + 1) * 10 ** w.rng.uniform(1, 6.5, len(rows)))
    return recorded.clip(max=MAX_SALES)


def _in_other_units(w: World, sales: Sales) -> None:
    """From some period on, or now and then, as when grams are booked for packs. Such a series is
    only there to be seen among the peers."""
    is_other = (w.t >= w.uniform(0, w.history)) & (w.rng.random(w.shape) < w.spread(0.1, 10))
    factor = np.where(is_other, np.round(10 ** w.uniform(1, 5.5)), 1)
    sales.recorded[:], sales.size[:] = (sales.recorded * factor).clip(max=MAX_SALES), np.nan


def draw(w: World) -> Sales:
    """Some businesses have a few series that are nothing like the others."""
    sales = _one_range(w)
    count = round(w.series * w.spread(0.08, 0.6) + 0.4) * w.happens(
        0.05 if sales.kin.any() else 0.6
    )
    if 0 < count < w.series:
        few = _one_range(other := w.other_range(count))
        if count < 4 and w.happens(0.25):
            _in_other_units(other, few)
        sales.recorded[:count] = few.recorded
        sales.chance[:count], sales.size[:count] = few.chance, few.size
        if sales.lift is not None:
            sales.lift[:count] = 0 if few.lift is None else few.lift
    return sales
