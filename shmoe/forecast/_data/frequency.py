"""The spacing of periods: inferring it, and laying out a grid."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError

MAX_PERIODS = 200_000
MONTH = 30.4375  # days
DAY = pd.Timedelta(days=1)


class Frequency(NamedTuple):
    """A period is `every` units long. Integer time stamps have the unit "step"."""

    unit: str  # "step", "minute", "hour", "day", "business day", "week", "month" or "month end"
    every: int = 1

    def __str__(self) -> str:
        unit = self.unit.removesuffix(" end")
        if self.every == 1 and unit in ("hour", "day", "week", "month"):
            return "daily" if unit == "day" else f"{unit}ly"
        return f"every {unit}" if self.every == 1 else f"every {self.every} {unit}s"

    @property
    def days(self) -> float:
        """A period's rough length."""
        lengths = {"minute": 1 / 1440, "hour": 1 / 24, "business day": 1.4, "week": 7}
        return self.every * (MONTH if "month" in self.unit else lengths.get(self.unit, 1))

    @property
    def season(self) -> int:
        """The periods in the shortest cycle: a day, a week or a year."""
        if self.unit == "step":
            return 1
        cycle = 1 if self.days < 1 else 7 if self.days < 2 else 365.25
        return max(1, round(cycle / self.days))

    @property
    def recent(self) -> int:
        """Four weeks of days or hours, 13 weeks, or else 12 periods."""
        days = self.days if self.unit != "step" else MONTH
        return round(28 / days) if days < 2 else 13 if days < 14 else 12

    def grid(self, first: pd.Index, periods: int) -> pd.Index:
        """`periods` time stamps from first[0] on, of the same type."""
        n = self.every
        if self.unit == "step":
            return pd.Index(first[0] + n * np.arange(periods), dtype=first.dtype)
        offset = {
            "minute": pd.offsets.Minute(n),
            "hour": pd.offsets.Hour(n),
            "day": pd.offsets.Day(n),
            "business day": pd.offsets.BDay(n),
            "week": pd.offsets.Day(7 * n),
            "month": pd.offsets.MonthBegin(n) if first[0].day == 1 else pd.DateOffset(months=n),
            "month end": pd.offsets.MonthEnd(n),
        }[self.unit]
        if self.days < 1:
            return pd.date_range(first[0], periods=periods, freq=offset, unit=first.unit)
        # Days and longer follow the wall clock through changes of summer time.
        wall = pd.date_range(
            first[0].tz_localize(None), periods=periods, freq=offset, unit=first.unit
        )
        summer = np.ones(periods, bool)
        return wall.tz_localize(first.tz, ambiguous=summer, nonexistent="shift_forward")

    def span(self, stamps: pd.Index) -> int:
        """At least as many periods as reach from the first of the sorted stamps to the last."""
        if self.unit == "step":
            return int(stamps[-1] - stamps[0]) // self.every + 1
        return int((stamps[-1] - stamps[0]) / DAY / self.days) + 4


def parse(freq: str | int, stamps: pd.Index) -> Frequency:
    """A pandas alias. Weeks and months start wherever the stamps do."""
    if isinstance(freq, int) == isinstance(stamps, pd.DatetimeIndex):
        kind = "dates" if isinstance(freq, int) else "integers, which take a freq like 1"
        raise InputError(f"freq is {freq!r}, but the time column holds {kind}")
    if isinstance(freq, int):
        if freq < 1:
            raise InputError(f"freq is {freq}, but must be 1 or more")
        return Frequency("step", freq)
    units = {"min": ("minute", 1), "h": ("hour", 1), "d": ("day", 1), "b": ("business day", 1)}
    units |= {"w": ("week", 1), "m": ("month", 1), "q": ("month", 3), "y": ("month", 12)}
    match = re.fullmatch(r"([1-9]\d*)?(min|[hdbwmqy])[se]?(-\w{3})?", freq.lower())
    if not match:
        raise InputError(f"freq is {freq!r}, but must be like 'h', 'D', 'B', 'W', 'MS' or '2W'")
    unit, multiple = units[match[2]]
    if unit == "month" and stamps.is_month_end.all():
        unit = "month end"
    return Frequency(unit, multiple * int(match[1] or 1))


def _mostly(gaps: np.ndarray, gap: int) -> bool:
    """Whether so many are alike that a shorter period would leave a comb of false zeros."""
    return len(gaps) >= 4 and bool(np.mean(gaps == gap) >= 0.7)


def infer(stamps: pd.Index) -> Frequency:
    """The coarsest spacing that holds all the sorted, distinct stamps."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return Frequency("step", max(1, int(np.gcd.reduce(np.diff(stamps)))))
    if len(stamps) < 2:
        raise InputError("the frequency cannot be inferred from one date; give freq (--freq)")
    wall = stamps.tz_localize(None)
    if (wall - wall.normalize()).nunique() > 1 or not wall.is_unique:
        seconds = int(np.gcd.reduce(np.diff(stamps.as_unit("s").asi8)))
        if seconds == 0 or seconds % 3600:
            raise InputError(
                "the time stamps are less than an hour apart; sum them to periods or give freq"
            )
        return Frequency("hour", seconds // 3600)
    if wall.is_month_end.all() or (wall.day.nunique() == 1 and wall.day[0] <= 28):
        steps = np.diff(12 * wall.year + wall.month)
        months = int(np.gcd.reduce(steps))
        unit = "month end" if wall.is_month_end.all() else "month"
        return Frequency(unit, months if months in (3, 12) or _mostly(steps, months) else 1)
    gaps = np.asarray((wall[1:] - wall[:-1]).days)
    days = int(np.gcd.reduce(gaps))
    if days % 7 == 0:
        is_even = len(set(gaps)) == 1 < len(gaps) or _mostly(gaps, days)
        return Frequency("week", days // 7 if is_even else 1)
    if days > 1 and len(gaps) > 6 and _mostly(gaps, days):
        return Frequency("day", days)
    weekdays_only = len(wall) >= 20 and wall.day_of_week.max() < 5 and np.median(gaps) == 1
    return Frequency("business day" if weekdays_only else "day")
