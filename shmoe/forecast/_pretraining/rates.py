"""How the rate of orders moves: with drift, the calendar, promotions and a product's life.

Each function gives a part of the rate's logarithm, [S, P].
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from shmoe.forecast._pretraining.world import World

NEVER = -30.0  # the logarithm of a rate of 0


def _passing(w: World, rows: int, periods: float) -> np.ndarray:
    """Noise of variance 1, which is forgotten over so many periods."""
    memory, noise = math.exp(-1 / periods), w.normal(rows, w.periods)
    noise[:, 1:] *= math.sqrt(1 - memory**2)
    return scipy.signal.lfilter([1], [1, -memory], noise).astype(np.float32)


def _new_level(w: World) -> np.ndarray:
    """One step, of late."""
    age = (w.history / 2) ** w.uniform(0.3, 1)
    return np.asarray((w.t >= w.history - age) * w.uniform(-2.2, 2.2))


def drift(w: World) -> np.ndarray:
    pace, z = w.days**0.42, np.zeros(w.shape, np.float32)
    if w.is_still:
        return z
    if w.stirs(0.92):
        step = pace * w.around(0.004, 0.055)
        z += (step * w.normal(*w.shape) - step**2 / 2).cumsum(1)  # the expected rate stays
    for shortest, longest in ((0.7, 5), (5, 60)):
        if w.stirs(0.68):
            memory = max(0.5, w.spread(shortest, longest) / w.days**0.5)
            z += _passing(w, w.series, memory) * w.around(0.06, 0.55, 0.4)
    if w.stirs(0.68):  # the whole business moves
        shared = w.normal(1, w.periods).cumsum(1) * pace * w.spread(0.002, 0.02)
        shared += _passing(w, 1, w.spread(0.3, 8)) * w.spread(0.02, 0.3)
        z += shared * (1 + 0.3 * w.normal())

    years = (w.t - w.history) * min(w.days / 365, 4 / w.history)
    z += years * (w.rng.normal(-0.06, 0.2) * w.stirs(0.55))
    z += years * (w.normal() - 0.2) * w.spread(0.03, 0.5) * w.stirs(0.55)
    rows = w.some(0.6 if w.is_calm else 0.3, 0.03, 0.8)  # straight lines, not exponential ones
    ends = np.exp(w.uniform(-3, 3)[rows])
    z[rows] += np.log(1 + (ends - 1) * w.t / w.periods)

    for _ in range(3):
        rows, size = w.some(0.2 if w.is_calm else 0.45, 0.03, 0.7), w.spread(0.3, 1.7)
        z[rows] += (w.t >= w.uniform(0, w.periods)[rows]) * (w.normal()[rows] - size / 2) * size
    rows = w.some(0.35 * w.is_calm, 0.03, 0.5)
    z[rows] += _new_level(w)[rows]
    return z - z[:, : w.history].mean(1, keepdims=True)


def plain_changes(w: World) -> np.ndarray:
    """Busy series on a straight line, which may run out, on an exponential one, or with one
    recent step."""
    z = np.zeros(w.shape, np.float32)
    if not w.is_plain or w.happens(0.4):
        return z
    is_shared = w.happens(0.3)
    growth = np.float32(w.rng.uniform(-2.8, 2.8)) if is_shared else w.uniform(-2.8, 2.8)
    line = np.log((1 + np.expm1(growth) * w.t / w.history).clip(0.005))
    curve = growth * w.t / max(w.history, 3 * w.horizon)
    trend = np.where(w.uniform() < w.rng.uniform(-0.5, 1.2), curve, line)
    change = np.where(w.uniform() < (1 if is_shared else 0.5), trend, _new_level(w))
    rows = w.some(1, 0.08, 3 if is_shared else 0.6)
    z[rows] = (change - change[:, : w.history].mean(1, keepdims=True) + w.uniform(1, 5))[rows]
    return z


def _profile(w: World, places: np.ndarray, size: int, shared: float, own: float) -> np.ndarray:
    """An effect of each place in a cycle, which is partly the business's and partly the series'."""
    effects = w.normal(1, size) * shared * (1 + 0.35 * w.normal()) + w.normal(w.series, size) * own
    for _ in range(w.rng.integers(3) * (size // 7)):
        effects = (
            (effects + np.roll(effects, 1, 1)) / 1.2
            if size < 12
            else (effects + np.roll(effects, 1, 1)) / 1.7
        )
    return (effects - effects.mean(1, keepdims=True))[:, places]


def within_a_month(w: World) -> np.ndarray:
    """Hours, weekdays and days of the month, with the times that a business is closed."""
    z, day = np.zeros(w.shape, np.float32), np.floor(w.clock + 1e-6).astype(int)
    if w.days >= 2:
        return z
    if w.days < 1:
        hour = np.round(24 * (w.clock - day)).astype(int) % 24
        z += _profile(w, hour, 24, w.spread(0.2, 1), w.spread(0.03, 0.4))
        z += (
            NEVER * ((hour < w.rng.integers(10)) | (hour > w.rng.integers(17, 24))) * w.happens(0.6)
        )
    if w.happens(0.9):
        z += _profile(w, day % 7, 7, w.spread(0.04, 0.5), w.spread(0.02, 0.3))
    if w.happens(0.3):
        z += NEVER * ((day + w.rng.integers(7)) % 7 < w.rng.integers(1, 3))
    dates = day.astype("M8[D]")
    of_month = (dates - dates.astype("M8[M]")).astype(int)
    if w.stirs(0.45):
        z += _profile(w, of_month, 31, w.spread(0.02, 0.2), w.spread(0.01, 0.12))
    if w.happens(0.3):  # a few holidays
        of_year = (dates - dates.astype("M8[Y]")).astype(int)
        z += NEVER * np.isin(of_year, w.rng.integers(365, size=w.rng.integers(1, 12)))
    return z


def promotions(w: World) -> np.ndarray:
    """And prices, which move a level in steps."""
    z, rows = np.zeros(w.shape, np.float32), w.some(0.55, 0.15)
    length = max(1, w.spread(3, 21) / w.days)
    lift = w.around(0.25, 1.8, 0.4)[rows] / w.days**0.15
    spells = w.spells(len(rows), w.spread(0.02, 0.4), length)
    if w.happens(0.4):  # a brand's products are promoted together
        spells = spells[w.rng.integers(1 + len(rows) // 8, size=len(rows))]
    z[rows] += spells * lift * np.exp(w.spread(0.05, 0.4) * _passing(w, len(rows), 2 * length))
    rows = w.some(0.25, 0.2)
    z[rows] += w.spells(len(rows), 0.5, max(2, w.spread(30, 300) / w.days)) * w.normal()[rows] * 0.3
    return z


def planned(w: World) -> tuple[np.ndarray, np.ndarray]:
    """The part that covariates tell of in advance, and the lift that a regression over the whole
    business would make of them."""
    told = np.zeros(w.shape, np.float32)
    if w.happens(0.65):  # promotions
        length, rows = max(1, w.spread(0.7, 21) / w.days), w.some(1, 0.4)
        spells = w.spells(len(rows), w.spread(0.02, 0.4), length)
        told[rows] += spells * w.spread(0.15, w.mix.most_lift)
    if w.happens(0.4):  # prices
        for _ in range(2):
            steps = w.spells(w.series, w.spread(0.1, 0.5), max(1, w.spread(4, 200) / w.days))
            told += steps * w.normal() * w.spread(0.05, 0.7)
    for _ in range(w.rng.poisson(0.9)):  # events, and days when it is closed
        size = w.rng.normal(0, w.spread(0.15, 1.5)) if w.happens(0.8) else -4
        told += size * (w.rng.random(w.periods) < w.spread(0.01, 0.2))
    if w.happens(0.25):  # the weather
        told += _passing(w, 1, w.spread(0.3, 10)) * w.spread(0.05, 0.6)

    scatter = w.spread(0.02, 0.6)
    response = np.exp(w.rng.normal(0, 0.1) + scatter * w.normal() - scatter**2 / 2)
    true = told * response
    if w.stirs(0.6):  # one promotion is not like the next
        true *= 1 + w.spread(0.05, 0.35) * _passing(w, w.series, 5)
    true = np.where(told < -3, told * 2, true)
    if w.happens(0.3):  # the regression has also taken noise for an effect
        told = told + w.spread(0.02, 0.15) * _passing(w, w.series, w.spread(0.3, 20))
    return true, told - told[:, : w.history].mean(1, keepdims=True)


def life(w: World) -> tuple[np.ndarray, np.ndarray]:
    """Launches, decay, ends and stock-outs. Also each series' first period [S, 1]."""
    z, born = np.zeros(w.shape, np.float32), np.zeros((w.series, 1), np.float32)
    rows, scale = w.some(0.75, 0.03, 0.6), max(1, w.spread(5, 200) / w.days)
    ages = np.where(
        w.uniform() < 0.3, (w.history + 2) ** w.uniform() - 1.2, w.history * w.uniform()
    )
    born[rows] = (w.history - np.floor(ages[rows])).clip(0, w.history)
    born[rows] = np.where(w.uniform()[rows] < 0.06, w.history, born[rows])
    age = (w.t - born[rows]).clip(0) / (scale * np.exp(0.6 * w.normal()[rows]))
    # Its mean is half its variance, so a launch's rate is expected to stay.
    start = (w.rng.normal(0.42, 0.7) + 0.6 * w.normal()[rows]) * w.stirs(0.7)
    z[rows] += start * np.exp(-age) + NEVER * (w.t < born[rows])

    rows = w.some(0.25 if w.is_calm else 0.7, 0.03, 0.5)  # they fade out, or stop at once
    fading = np.where(w.uniform() < w.rng.random(), 0.01, w.around(10, 500, 0.8) / w.days)[rows]
    z[rows] -= ((w.t - w.uniform(0, 1.15 * w.periods)[rows]).clip(0) / fading).clip(max=-NEVER)

    for shortest, longest in ((2, 20), (15, 150)):
        rows, length = (
            w.some(w.stirs(0.55 if w.days < 14 else 0.2), 0.15),
            w.spread(shortest, longest) / w.days,
        )
        z[rows] += NEVER * w.spells(len(rows), w.spread(0.02, 0.3), max(1, length))
    return z, born
