"""What the time of year does to the rate of orders. Each part is of its logarithm, [S, P]."""

from __future__ import annotations

import math

import numpy as np

from shmoe.forecast._inputs.pretrained.lookups import first_thursdays
from shmoe.forecast._pretraining.world import World

ONCE = 0.35  # of the events come in one year only
DIPS, ONLY_THEN = 0.22, 0.18  # of them lower the sales, or are the only time at which an item sells


def season(w: World) -> np.ndarray:
    if not w.happens(0.1 if w.is_still else 0.35 if w.is_calm else 0.6):
        return np.zeros(w.shape, np.float32)
    harmonics = np.arange(1, w.rng.integers(2, 6))
    angles = 2 * np.pi / 365.25 * harmonics[:, None] * (w.clock + w.days / 2)
    waves = np.vstack([np.sin(angles), np.cos(angles)]) / np.tile(harmonics, 2)[:, None]
    # Were a short history as often a trough as a peak, its expected rate would rise. These means
    # draw a season in proportion to the sales that it gives the history, which cancels that.
    seen = waves[:, : w.history].mean(1)
    shared, own = w.spread(0.03, 0.4), w.around(0.015, 0.3, 0.8).clip(max=1.3)
    weights = shared * (w.normal(1, len(waves)) + shared * seen) * (1 + 0.5 * w.normal())
    weights += own * (w.normal(w.series, len(waves)) + own * seen)
    return np.asarray(weights @ waves, np.float32)


def _covered(w: World, end: float, length: float) -> np.ndarray:
    """[years, P]: how much of each period an event covers, which lasts so many days up to that day
    of the year. Some keep to whole weeks, and some build up to their end."""
    years = np.arange(math.floor(w.clock[0] / 365.25) - 1, int(w.clock[-1] / 365.25) + 2)
    months = (12 * years + int(end / 30.5)).astype("M8[M]")
    ends = months.astype("M8[D]").astype(int) + int(end % 30.5) + 1
    if w.happens(0.5 if w.days == 7 else 0.2):
        if w.days == 7 and w.happens(0.7):  # with the same ISO numbers
            ends = first_thursdays(years) + 3 + 7 * int(end / 7)
        ends -= (ends - round(w.clock[0])) % 7
        length = 7 * round(length / 7) or length
    left = ends[:, None] - w.clock  # from each period's start to the event's end
    covered = left.clip(0, length) - (left - w.days).clip(0, length)
    rising = 2 - 2 * (left - w.days / 2).clip(0, length) / length
    return np.asarray(covered / w.days * rising ** w.stirs(0.6))


def _once(w: World, covered: np.ndarray) -> np.ndarray:
    """One of the years that are over, and most often the last of them."""
    past = covered[covered.any(1) & ~covered[:, w.history :].any(1)]
    if not len(past):
        return np.zeros(w.periods)
    return np.asarray(past[-1 if w.happens(0.6) else w.rng.integers(len(past))])


def events(w: World) -> np.ndarray:
    """Peaks and dips. Those that came once look like those that recur, so that only other years
    tell them apart."""
    z = np.zeros(w.shape, np.float32)
    for _ in range(w.rng.poisson(2.2 if w.has_two_years else 0.6 if w.is_still else 1.1)):
        rows, length, least, most = w.some(1), w.spread(1, 70), 0.3, 5
        end, kind = w.rng.uniform(0, 365), w.rng.random()
        # Few horizons would hold an event, so it is put there if the history shows it.
        near = 0.85 if w.shows_peaks else 0.4 if w.has_two_years else 0.3 * w.has_a_year
        if w.happens(near):
            is_long = w.happens(0.2 if w.days < 14 else w.mix.long_events)
            length = w.spread(30, 180) if is_long else w.spread(2, 50)
            ahead = min(w.horizon * w.days, 45 if w.days < 2 else 365)
            end = (w.clock[w.history] + w.rng.uniform(0, length + ahead)) % 365.25
            if w.has_two_years:
                rows, least, most = w.some(1, 0.08, 3), 1.5 if w.is_calm else 0.3, 200
        elif not w.has_a_year and w.happens(w.mix.recent_event):
            # One that a short history has just been through.
            rows, least, most = w.some(1, 0.3, 8), 0.2, 3
            length = min(70, w.history * w.days * w.rng.uniform(0.05, 0.4))
            end = (w.clock[w.history] - w.rng.uniform(0, w.history * w.days - length)) % 365.25
        by_year = _covered(w, end, length)
        covered = _once(w, by_year) if w.happens(ONCE) else by_year.sum(0)
        height = w.around(least, most, w.spread(0.05, 0.9))
        if kind < DIPS:
            z[w.some(1, 0.2, 5)] += np.log1p(-covered.clip(max=1) * (1 - w.spread(0.003, 0.7)))
        elif kind < DIPS + ONLY_THEN and w.has_a_year and length > 10:
            rows = w.some(1, 0.03, 0.7)
            z[rows] += np.log(covered * w.around(2, 100)[rows] + 1e-9)
        else:
            z[rows] += np.log1p(covered * height[rows])
    return z
