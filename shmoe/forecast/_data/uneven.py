"""Weeks and months whose stamps wander: working days, 4-4-5 calendars, a holiday's shift."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import MONTH, Frequency

WORKDAY_DRIFT, FISCAL_DRIFT = 4, 10  # the days by which a month's stamp may miss its usual place


class Evened(NamedTuple):
    stamps: pd.DatetimeIndex  # one for each that was given
    note: str


def _is_well_filled(periods: np.ndarray) -> bool:
    """Whether most follow one another, which a few scattered sales would not."""
    gaps = np.diff(np.unique(periods))
    return len(gaps) >= 3 and np.mean(gaps == np.gcd.reduce(gaps)) >= 0.8


def _months(days: pd.DatetimeIndex, given: Frequency | None) -> Evened | None:
    gaps = np.asarray((days[1:] - days[:-1]).days)
    if days.is_month_end.all() or (days.day.nunique() == 1 and days.day[0] <= 28):
        return None
    own = np.asarray(12 * days.year + days.month - 1)
    time = own + np.asarray((days.day - 0.5) / days.days_in_month)
    phase = np.angle(np.exp(2j * np.pi * time).sum()) / (2 * np.pi)  # from -0.5 to 0.5
    month = np.round(time - phase).astype(int)
    is_fiscal = not (gaps % 7).any() and gaps.min() >= 28
    if (MONTH * np.abs(time - phase - month)).max() > (
        FISCAL_DRIFT if is_fiscal else WORKDAY_DRIFT
    ):
        return None
    if len(days) > 1.5 * len(set(month)):
        return None
    if given is None and (not _is_well_filled(month) or (is_fiscal and len(set(gaps)) == 1)):
        return None
    if len(set(own - month)) == 1 and not is_fiscal:
        month, ends = own, bool(days.day.min() > 20)
    else:  # around the turn of the month; a fiscal week ends on a Friday or Saturday
        ends = days.day_of_week[0] in (4, 5) if is_fiscal else bool(phase < 0)
        month = month - ends if abs(phase) < 0.3 else month - int(phase < 0)
    ends = ends if given is None else given.unit == "month end"
    stamps = pd.DatetimeIndex((month - 12 * 1970).astype("M8[M]").astype("M8[us]"))
    stamps += pd.offsets.MonthEnd(1) if ends else pd.Timedelta(0)
    kind = "a 4-4-5 calendar's" if is_fiscal else "uneven"
    return Evened(
        stamps, f"{kind} dates are read as months: {days[-1]:%Y-%m-%d} is {stamps[-1]:%B %Y}"
    )


def _weeks(days: pd.DatetimeIndex, given: Frequency | None) -> Evened | None:
    weekday = np.bincount(days.day_of_week).argmax()
    shift = np.asarray((weekday - days.day_of_week + 3) % 7 - 3)
    stamps = days + pd.to_timedelta(shift, "D")
    if not shift.any() or np.mean(shift == 0) < 0.75:
        return None
    if given is None and (
        len(days) < 6 or not _is_well_filled(np.asarray((stamps - stamps[0]).days))
    ):
        return None
    moved = np.flatnonzero(shift)
    example = f"{days[moved[0]]:%Y-%m-%d} is {stamps[moved[0]]:%Y-%m-%d}"
    return Evened(
        stamps, f"dates off the usual weekday ({len(moved)}) are read as weeks: {example}"
    )


def even_out(stamps: pd.Index, given: Frequency | None) -> Evened | None:
    """For sorted, distinct stamps that are weeks or months in all but their spacing."""
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 2 or (given and given.days < 7):
        return None
    days = stamps.tz_localize(None)
    if (days - days.normalize()).nunique() > 1:
        return None
    found = _months(days, given) if given is None or "month" in given.unit else None
    found = found or (_weeks(days, given) if given is None or given.unit == "week" else None)
    if found is None:
        return None
    zoned = found.stamps.tz_localize(stamps.tz, ambiguous=True, nonexistent="shift_forward")
    return found._replace(stamps=zoned.as_unit(stamps.unit))


def is_shifted_midnight(stamps: pd.Index) -> bool:
    """Whether they are whole days of some other zone, whose clocks changed among them."""
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 3:
        return False
    wall, hour = stamps.tz_localize(None), pd.Timedelta(hours=1)
    times, gaps = (wall - wall.normalize()).unique(), wall[1:] - wall[:-1]
    if len(times) != 2 or abs(times[1] - times[0]) not in (hour, 23 * hour):
        return False
    return bool(gaps.min() >= 23 * hour)
