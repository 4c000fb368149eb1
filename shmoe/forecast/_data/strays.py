"""Dates that lie far before or after the others, as when a year is mistyped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells

STRAY_GAP = 5  # times the widest gap among the other dates
TWO_YEARS = 731


def _gaps(stamps: pd.Index) -> np.ndarray:
    is_dated = isinstance(stamps, pd.DatetimeIndex)
    return np.diff(stamps.as_unit("s").asi8 / 86400 if is_dated else stamps.to_numpy(float))


def _longest_pause(stamps: pd.Index) -> float:
    """The days that sales can pause for: two years, or as long as all the rest of the data. Other
    wide gaps do not count as data, or two typos would hide each other."""
    if len(stamps) < 3 or not isinstance(stamps, pd.DatetimeIndex):
        return np.inf
    gaps = _gaps(stamps)
    return float(max(TWO_YEARS, gaps[gaps <= TWO_YEARS].sum(), 10 * np.median(gaps)))


class Stray(NamedTuple):
    """The stamps beyond a gap."""

    stamp: int  # the place of the one nearest to the others
    nearest: int  # of the others

    def describe(self, stamps: pd.Index) -> str:
        side = "after" if self.stamp > self.nearest else "before"
        stray, nearest = (cells.show(stamps[at]) for at in self)
        what = "the year" if isinstance(stamps, pd.DatetimeIndex) else "it"
        return f"{stray}, long {side} the others, which reach {nearest}. Is {what} mistyped?"

    def may_be_right(self, stamps: pd.Index) -> bool:
        gaps = _gaps(stamps)
        beyond = gaps[self.nearest :] if self.stamp > self.nearest else gaps[: self.nearest]
        return bool(beyond.max() <= _longest_pause(stamps))


def find_strays(stamps: pd.Index, rows: np.ndarray) -> list[Stray]:
    """At most one at each end. `rows` counts each sorted stamp's rows.

    A gap parts strays from the rest if it is longer than any pause, or if it is far wider than the
    other gaps and only a few rows lie beyond it.
    """
    gaps, places = _gaps(stamps), np.arange(1, len(stamps))
    parts, is_late = gaps > _longest_pause(stamps), 2 * places >= len(stamps)
    most = min(max(3, len(stamps) // 100), (len(stamps) - 1) // 3 or len(stamps) - 2)
    if most >= 1:
        inner = gaps[most:-most] if len(gaps) > 2 * most else np.sort(gaps)[:1]
        least = max(STRAY_GAP * inner.max(), 20) * (1 if len(stamps) > 6 else 50)
        before = np.cumsum(rows)[:-1]
        are_few = np.where(is_late, rows.sum() - before, before) <= max(3, rows.sum() / 100)
        is_at_an_end = np.minimum(places, len(stamps) - places) <= most
        parts |= (gaps > least) & are_few & is_at_an_end
    early, late = places[parts & ~is_late].tolist(), places[parts & is_late].tolist()
    return [Stray(at - 1, at) for at in early[-1:]] + [Stray(at, at - 1) for at in late[:1]]
