"""Public holidays. A model keeps their dates, so that a newer `holidays` changes no forecast."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells

YEARS_AHEAD = 20
WEEKLY = 40  # days a year. Some countries list every Sunday, which the weekday already tells
LEAST_LOST = 0.2  # of the yearly holidays, which no reform abolishes at once
DAYS_BEFORE = 7  # in which a coming holiday is named
Dates = Callable[[str, range], dict[str, list[str]]]


def _region(country: str, region: str) -> str | None:
    """As the package spells it."""
    import holidays

    known = holidays.list_supported_countries().get(country, [])
    return next((name for name in known if name.upper() == region.upper()), region) or None


def _settled(name: str, calendar: Any) -> str:
    """Without "(estimated)", which the package adds to a lunar holiday's future dates."""
    labels = {"observed_estimated_label": "observed_label", "estimated_label": ""}
    for label, settled in labels.items():
        before, mark, after = calendar.tr(getattr(calendar, label, "")).partition("%s")
        if mark and before + after and name.startswith(before) and name.endswith(after):
            bare = name[len(before) : len(name) - len(after)]
            return str(calendar.tr(getattr(calendar, settled, "%s"))).replace("%s", bare)
    return name


def calendar_of(place: str, years: range) -> Any:
    """The package's. `place` is a country's code, or one like DE-BY with a region."""
    import holidays

    country, _, region = str(place).replace("_", "-").partition("-")
    try:
        calendar = holidays.country_holidays(country.upper(), _region(country.upper(), region))
    except NotImplementedError as error:
        raise InputError(
            f"holidays is {place!r}, but must be a country's ISO code, such as US, or one with a "
            f"region, such as DE-BY ({error})"
        ) from None
    # Unless it is told, the package takes the language of the names from the environment.
    language = calendar.default_language
    return holidays.country_holidays(country.upper(), calendar.subdiv, years, language=language)


def holidays_of(place: str, years: range) -> dict[str, list[str]]:
    """Each holiday's ISO dates."""
    calendar = calendar_of(place, years)
    counts = Counter(name for day in calendar for name in calendar.get_list(day))
    dates: dict[str, list[str]] = {}
    for day in sorted(calendar):
        names = [name for name in calendar.get_list(day) if counts[name] < WEEKLY * len(years)]
        if names:
            dates.setdefault(_settled(names[0], calendar), []).append(day.isoformat())
    return dates


def _mobility(dates: list[str]) -> float:
    """How far a holiday's first day moves, in all its years together."""
    days = np.array(dates, "M8[D]")
    years, firsts = np.unique(days.astype("M8[Y]"), return_index=True)
    places = (days[firsts] - years).astype(int)
    return float(np.abs(places - np.median(places)).sum())


@dataclass(frozen=True)
class Holidays:
    place: str
    last_year: int
    dates: dict[str, list[str]]  # holiday i has the code i + 1
    # Of a period's holidays the most mobile names it, since the date tells of a fixed one.
    by_mobility: bool = False  # or else the first does

    @classmethod
    def fit(cls, place: str, grid: pd.Index, dates_of: Dates = holidays_of) -> Holidays:
        if not isinstance(grid, pd.DatetimeIndex):
            raise InputError(f"holidays is {place!r}, but the periods are numbered, not dated")
        last = grid[-1].year + YEARS_AHEAD
        return cls(
            place, last, dates_of(place, range(grid[0].year - 1, last + 2)), by_mobility=True
        )

    @property
    def cardinalities(self) -> list[int]:
        return [len(self.dates) + 1] * 3

    def cautions(self, year: int) -> list[str]:
        """For a forecast into that year. The package lists some moving feasts only so far."""
        years = {name: {int(day[:4]) for day in days} for name, days in self.dates.items()}
        runs = {name: own for name, own in years.items() if len(own) > max(own) - min(own) >= 1}
        first = min(map(min, runs.values()), default=year)
        lost = [name for name, own in runs.items() if max(own) < year]
        renamed = sum(first < min(own) <= year for own in runs.values())
        has_any = any(year in own for own in years.values())
        if has_any and len(lost) - renamed < max(1, LEAST_LOST * len(runs)):
            return []
        names = cells.listed(lost, 3) or "any holiday"
        return [
            f"the holidays package gave no dates in {year} for {names} of {self.place}. "
            "Upgrade it and fit again, or give them as a covariate"
        ]

    def matches(self, dates: pd.DatetimeIndex, years: int) -> pd.DatetimeIndex:
        """The dates so many years before, at the same distance from the nearest holiday."""
        shifts: dict[pd.Timestamp, pd.Timedelta] = {}
        for days in (pd.DatetimeIndex(own) for own in self.dates.values()):
            by_year = dict(zip(days.year, days, strict=True))
            shifts |= {
                day: day - by_year[year - years]
                for year, day in by_year.items()
                if year - years in by_year
            }
        usual = dates - pd.DateOffset(years=years)
        if not shifts:
            return usual
        moved = (
            pd.Series(shifts)
            .sort_index()
            .reindex(dates, method="nearest", tolerance=pd.Timedelta(days=DAYS_BEFORE))
        )
        return (dates - pd.TimedeltaIndex(moved)).where(moved.notna().to_numpy(), usual)

    def features(self, edges: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Reals and codes of the periods between `edges`: a holiday in each, one coming up, and
        one just past."""
        if edges[-2].year > self.last_year:
            raise InputError(f"this model knows the holidays up to {self.last_year}; fit it again")
        days = edges.tz_localize(None).to_numpy().astype("M8[D]").astype(np.int64)
        start, stop = days[:-1], np.maximum(days[1:], days[:-1] + 1)
        listed = [(d, i + 1) for i, dates in enumerate(self.dates.values()) for d in dates]
        pairs = [("0001-01-01", 0), *sorted(listed), ("9999-01-01", 0)]
        when = np.array([d for d, _ in pairs], "M8[D]").astype(np.int64)
        code, first, coming = np.array([c for _, c in pairs]), *when.searchsorted([start, stop])
        wait, is_after = when[coming] - stop, start - when[first - 1] <= stop - start
        nearness = np.maximum(1 - wait / DAYS_BEFORE, 0)
        reals = [np.sqrt(coming - first), nearness, wait == 0, is_after]
        own = code[first] * (coming > first)
        if self.by_mobility and (several := np.flatnonzero(coming - first > 1)).size:
            mobility = np.array([0, *map(_mobility, self.dates.values())])
            for period in several:
                found = code[first[period] : coming[period]]
                own[period] = found[mobility[found].argmax()]
        codes = [
            own,
            code[coming] * (nearness > 0),
            code[first - 1] * is_after,
        ]
        return np.stack(reals, 1).astype(np.float32), np.stack(codes, 1)
