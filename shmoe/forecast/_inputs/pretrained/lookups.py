"""Where the same point of earlier days, weeks, months and years lies, and what sold there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._inputs.pretrained.history import Usual

MONTHS, YEARS = 6, 3
# The ways to match a period, in the order of the network's inputs. A frequency lacks some.
WAYS = ("cycle", "long cycle", "day", "day from the end", "date", "weekday", "near", "season")


def days_of(grid: pd.Index, frequency: Frequency) -> np.ndarray:
    """Each period's start in days on the wall clock, or its number."""
    if frequency.unit == "step":
        return np.asarray(grid, np.float64) / frequency.every
    return grid.tz_localize(None).to_numpy().astype("M8[s]").astype(np.int64) / 86400


def _months_before(times: np.ndarray, months: np.ndarray, from_end: bool = False) -> np.ndarray:
    """[months, times], at the same distance from the month's start or end."""
    month = np.floor(times).astype(np.int64).astype("M8[D]").astype("M8[M]") + from_end
    start, earlier = (m.astype("M8[D]").astype(np.int64) for m in (month, month - months[:, None]))
    return times - start + earlier


def first_thursdays(years: np.ndarray) -> np.ndarray:
    """In days, as the middle of each year's first ISO week."""
    new_year = years.astype("M8[Y]").astype("M8[D]").astype(np.int64)
    return new_year + -new_year % 7  # day 0 is a Thursday


def same_weeks(frequency: Frequency, times: np.ndarray) -> np.ndarray | None:
    """[YEARS, times]: for weekly periods, those with the same ISO number in earlier years. The
    nearest weekday would only repeat their match by date."""
    if frequency.days != 7:
        return None
    thursdays = (np.floor(times).astype(np.int64) + 3) // 7 * 7
    year = thursdays.astype("M8[D]").astype("M8[Y]")
    earlier = first_thursdays(year - np.arange(1, YEARS + 1)[:, None])
    return np.asarray(times - first_thursdays(year) + earlier)


class Way(NamedTuple):
    """As ages: 0 is the period before the origin, and -1 is none."""

    matches: np.ndarray  # [matches, steps]
    usual: np.ndarray | slice  # the periods that they are compared with


def ways(
    frequency: Frequency,
    source: np.ndarray,
    origin: float,
    targets: np.ndarray,
    by_calendar: np.ndarray | None = None,
) -> dict[str, Way]:
    """For periods that start at the times `targets`. `source` are the times of those before
    `origin`. `by_calendar` [YEARS, steps] replaces the match by the nearest weekday."""
    days, found = frequency.days, dict[str, Way]()
    if frequency.unit == "step" or days >= 365 or not len(source):
        return found
    slack = days / 2 if days > 2 else min(days, 1) / 2

    def ages(times: np.ndarray) -> np.ndarray:
        place = source.searchsorted(times - slack).clip(max=len(source) - 1)
        result = np.where(np.abs(source[place] - times) <= slack, len(source) - 1 - place, -1)
        result = result.reshape(-1, times.shape[-1])
        return result[(result >= 0).any(1)]

    def span(length: float) -> slice:
        return slice(len(source) - int(source.searchsorted(source[-1] - length + slack)))

    cycles = ((1, 7), (7, 6)) if days < 1 else ((7, 4), (7, 26)) if days < 2 else ()
    for name, (length, count) in zip(WAYS, cycles, strict=False):
        back = np.floor((targets - origin) / length + 1e-6) + np.arange(1, count + 1)[:, None]
        found[name] = Way(ages(targets - length * back), span(length * count))
    if 1 <= days < 2:
        ahead = int((targets[-1] - origin) // 30)
        for name, from_end in (("day", False), ("day from the end", True)):
            times = _months_before(targets, np.arange(1, MONTHS + ahead + 1), from_end)
            found[name] = Way(ages(times), span(31 * MONTHS))
    if days >= 1 and source[0] <= targets[-1] - 350:
        years = np.arange(1, YEARS + 1)
        lately = origin - days * np.arange(1, (28 if days < 2 else 8 if days < 14 else 4) + 1)
        then, dates = (_months_before(times, 12 * years) for times in (lately, targets))
        near, season = ([1, 2, 3], [4, 8, 12, 16]) if days < 2 else ([1], [2, 3])
        earlier = {"date": dates}
        for name, steps in (("near", near), ("season", season)):
            earlier[name] = dates + days * np.r_[steps, np.negative(steps)][:, None, None]
        if days < 14:
            weeks = np.round(365.25 * years / 7)[:, None]
            earlier["weekday"] = targets - 7 * weeks if by_calendar is None else by_calendar
        usual = ages(then).ravel()
        found |= {name: Way(ages(each), usual[usual >= 0]) for name, each in earlier.items()}
    return {name: way for name, way in found.items() if len(way.matches)}


def look_up(
    y: np.ndarray, known: np.ndarray, exposed: np.ndarray | None, way: Way, now: Usual
) -> np.ndarray:
    """[7, series, steps]. Against the sales that were usual then: the matches' mean, their least
    and their chance of a sale. Their number. Against what is usual `now`: their chance and size.
    Last, their largest against the usual then, which shows whether a dip recurs.

    y and known are [ages + 1, series], and end in an unknown row. Sales are taken for each unit of
    `exposed`, so what the covariates explain is not found again.
    """
    values, found, unit = y[way.matches], known[way.matches], now.unit
    count, sold = found.sum(0, dtype=np.float32), (values > 0).sum(0, dtype=np.float32)
    usual = way.usual if len(y[way.usual]) else slice(YEARS * 28)  # the history may be too short
    sales, periods = y[usual], np.maximum(known[usual].sum(0, dtype=np.float32), 1)
    chance, total = (sales > 0).sum(0, dtype=np.float32) / periods, values.sum(0)
    if exposed is None:
        level, weight, each = sales.sum(0) / periods, count, values
    else:
        weights = exposed[way.matches]
        level = sales.sum(0) / np.maximum(exposed[usual].sum(0), 1)
        weight, each = weights.sum(0), values / np.maximum(weights, 1e-6)
    least = np.where(found, each, np.inf).min(0)
    plain = total * count / np.maximum(weight, 1e-6)
    features = (
        np.log((total + unit) / (weight * level + unit)),
        np.log((np.where(count > 0, least, level) + unit) / (level + unit)),
        2 * (sold - count * chance) / (count + 1),
        np.log1p(count) / 2,
        np.log((sold / now.chance + 1) / (count + 1)),
        np.log((plain / now.size + 0.1) / (sold + 0.1)),
        np.log((np.where(count > 0, each.max(0), level) + unit) / (level + unit)),
    )
    return np.stack(features).transpose(0, 2, 1)
