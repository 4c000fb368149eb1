"""What the calendar does to a large panel, and to each group of its series.

One series is too noisy to show a payday or the eve of a holiday, which the sum of thousands shows
plainly. A fit finds them in the sums, and every series' lift then has those of its groups.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shmoe.forecast._inputs.calendar import CALENDAR_CODES, calendar_features, waves
from shmoe.forecast._inputs.pretrained.regression import Regressor

SHIFTS = (-2, -1, 0, 1, 2)  # periods from a shared covariate, such as an event, to its effects


def date_terms(grid: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """Each [periods, columns]."""
    codes = calendar_features(grid, list(CALENDAR_CODES))[1].T
    terms = {name: np.eye(n)[c] for (name, n), c in zip(CALENDAR_CODES.items(), codes, strict=True)}
    day, year = grid.day.to_numpy() - 1, waves(grid.day_of_year.to_numpy() / 365.25, 3)
    return terms | {
        "time of month": waves(day / grid.days_in_month.to_numpy(), 2),
        "day of month": np.eye(31)[day],
        "weekday by season": np.hstack([terms["weekday"] * wave[:, None] for wave in year.T[:2]]),
        "season": year,
    }


def shifted(planned: Mapping[str, Regressor]) -> Iterator[tuple[str, Regressor]]:
    """The terms of covariates [rows, periods]. Past either end they are 0, which is unknown."""
    most = max(SHIFTS)
    for name, (values, codes) in planned.items():
        padded = np.pad(values, ((0, 0), (most, most)))
        for shift in SHIFTS:
            yield (
                f"{name} {shift:+}",
                Regressor(padded[:, most - shift :][:, : values.shape[1]], codes),
            )


def groupings(groups: np.ndarray) -> list[list[str]]:
    """The names of what each of the finest groups [G, columns] belongs to: the whole panel, a group
    by each column, and itself. A name has a code for each column, or * for any."""
    count = groups.shape[1]
    kept = dict.fromkeys([(), *((column,) for column in range(count)), tuple(range(count))])
    return [
        [" ".join(str(code) if i in own else "*" for i, code in enumerate(row)) for row in groups]
        for own in kept
    ]


@dataclass(frozen=True)
class SharedCalendar:
    columns: Sequence[str]  # the static covariates whose categories make the groups
    effects: dict[str, dict[str, list[float]]]  # by term, and then by group


class CalendarLift:
    """For series with these codes [S, columns]. One of a new category has the others' effects."""

    def __init__(self, shared: SharedCalendar, codes: np.ndarray, grid: pd.DatetimeIndex) -> None:
        groups, self._group = np.unique(codes, axis=0, return_inverse=True)
        names, self._tables = groupings(groups), dict[str, np.ndarray]()
        for term, effects in shared.effects.items():
            none = [0.0] * len(next(iter(effects.values())))
            found = [[effects.get(name, none) for name in own] for own in names]
            self._tables[term] = np.array(found, np.float32).sum(0)
        self._by_date = np.zeros((len(groups), len(grid)), np.float32)
        for term, columns in date_terms(grid).items():
            if term in self._tables:
                self._by_date += self._tables[term] @ columns.T

    def of_dates(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At those places [rows, periods] in the grid."""
        return np.asarray(self._by_date[self._group[rows, None], places])

    def of_covariates(self, rows: np.ndarray, planned: Mapping[str, Regressor]) -> list[np.ndarray]:
        """A part [rows, periods] for each term."""
        parts, group = [], self._group[rows, None]
        for term, (values, codes) in shifted(planned):
            if (table := self._tables.get(term)) is not None:
                parts.append(table[group, 0] * values if codes is None else table[group, values])
        return parts
