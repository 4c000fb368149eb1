"""Checks that new rows continue a saved history, and says what their absent cells mean.

The history's own past is the yardstick: a file is stopped where it does what no earlier span of its
length did.
"""

from __future__ import annotations

import itertools
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.joining import Absences, Timeline, moved
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._data.placing import Layout
from shmoe.forecast.settings import Settings

Absent = Literal["zero", "unknown"]
FORCE = "force=True (--force) joins them as they are"
ABSENT = (
    "absent='zero' (--absent zero) counts what has no row as no sale, and absent='unknown' "
    "(--absent unknown) leaves it open until its rows come"
)
USUAL_TIMES = 3  # that a gap of some length must have come, to be usual
REGULAR_SPANS, MOST_SPANS = 8, 34  # a regular series has a row in each of so many; that are read
STOPPING, UNLIKELY = 0.02, 0.01  # the share of regular series that may stop; a chance too small
LEAST_SERIES, OFF_LEVEL = 5, 4  # to judge a level by, and the factor that no season explains
LEAST_REWRITTEN = 10  # cells


def _usual_gap(places: np.ndarray) -> int:
    gaps = np.sort(np.diff(places) - 1)
    return int(gaps[-USUAL_TIMES]) if len(gaps) >= USUAL_TIMES else 0


class Export(NamedTuple):
    """How a frame writes that nothing was sold."""

    omits_zeros: bool  # whether a series with no sale has no row
    usual_gap: int | None = None  # periods with no row at all, as on Sundays; None if not known

    @classmethod
    def of(cls, panel: Panel, layout: Layout, settings: Settings) -> Export:
        omits = _zeros(panel, layout) <= np.count_nonzero(layout.absent)
        fills = settings.gaps == "zero"
        return cls(fills and (bool(omits) or settings.ends == "shared"), _usual_gap(layout.dated))


def _zeros(panel: Panel, layout: Layout) -> int:
    return int(np.count_nonzero(layout.present & (panel.y == 0)))


def _loose(value: object) -> str:
    """The same for an id that a spreadsheet has read as a number, or that changed its case."""
    text = cells.look(cells.label(value)).casefold()
    return re.sub(r"(?<!\d)0+(?=\d)|\.0+$|\s", "", text)


def _named(ids: pd.Index) -> str:
    return cells.listed(map(cells.show, ids), 4)


class Arrival:
    """New rows beside the saved history. Its arrays have a row for each saved series."""

    def __init__(
        self, old: Panel, new: Panel, layout: Layout, export: Export, settings: Settings
    ) -> None:
        self.old, self.new, self.layout, self.settings = old, new, layout, settings
        self.grid, old_stop, new_stop = Timeline.of(old, new)
        self.end, last, span = int(old_stop.max()), int(new_stop.max()), len(new.grid)
        self.dated, rows = last - span + layout.dated, cells.match_ids(old.ids, new.ids)

        def on_its_dates(values: np.ndarray, stop: np.ndarray) -> np.ndarray:
            return moved(Column(values), stop, last, span)[:, layout.dated]

        self.in_file = rows >= 0
        self.given = on_its_dates(layout.present, new_stop)[rows] & self.in_file[:, None]
        self.sales = np.where(self.given, on_its_dates(new.y, new_stop)[rows], np.nan)
        self.saved = on_its_dates(old.y, old_stop)
        self.is_fresh = np.isnan(self.saved).all(0)  # the dates that the history has nothing of
        self.past = moved(Column(old.y), old_stop, self.end, min(old.periods, self.end))

        gaps, zeros = np.count_nonzero(layout.absent), _zeros(new, layout)
        if export.omits_zeros:
            self.omits_zeros = bool(zeros <= gaps + np.count_nonzero(~self.in_file))
        else:  # a file of a few busy series has no zeros either, but nor has it gaps
            self.omits_zeros = settings.gaps == "zero" and bool(gaps) and not zeros
        self.sold = np.flatnonzero((self.past > 0).any(0))
        is_known = export.usual_gap is not None and not export.omits_zeros
        self.usual_gap = export.usual_gap or 0 if is_known else _usual_gap(self.sold)

    def _span(self, first: int, last: int) -> str:
        return " to ".join(map(cells.show, self.grid[[first, last]].unique()))

    def _spans(self, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """The past in spans of so many open periods [S, spans]: whether each would have had a row,
        and its mean sales."""
        has_row = self.past > 0 if self.omits_zeros else ~np.isnan(self.past)
        columns = np.flatnonzero(has_row.any(0))
        periods = max(1, min(periods, len(columns) // 4))
        count = min(len(columns) // periods, MOST_SPANS)
        spans = columns[len(columns) - count * periods :].reshape(count, periods)
        return np.asarray(has_row[:, spans].any(2)), np.nan_to_num(self.past[:, spans]).mean(2)

    def _missed(self, present: np.ndarray, among: np.ndarray, most: int | None = None) -> pd.Index:
        """The regular series that have no row in `present`, if they are too many for chance. No
        more than `most` of them count. Far too few rows are a sign too, where none is regular."""
        spans = self._spans(present.shape[1])[0][among]
        if not (run := min(REGULAR_SPANS, spans.shape[1] // 2)):
            return self.old.ids[:0]
        *earlier, regular = (spans[:, i - run : i].all(1) for i in range(run, spans.shape[1] + 1))
        shares = (
            (was & ~spans[:, i]).sum() / max(1, was.sum()) for i, was in enumerate(earlier, run)
        )
        worst, is_missing = max(shares), regular & ~present[among].any(1)
        chance = min(2 * worst + STOPPING, (1 + worst) / 2)
        count = is_missing.sum() if most is None else min(is_missing.sum(), most)
        is_all = 0 < count == regular.sum() and not worst
        is_unlikely = scipy.special.bdtrc(count - 1, regular.sum(), chance) < UNLIKELY
        if most is None and OFF_LEVEL * present[among].any(1).sum() < spans.sum(0).min():
            return self.old.ids[among][spans[:, -1] & ~present[among].any(1)]
        return self.old.ids[among][is_missing & (is_all or is_unlikely)]

    @property
    def gap(self) -> int:
        """The periods between the saved history and the first later row."""
        later = self.dated[self.dated >= self.end - 1]
        return max(0, int(later[0]) - self.end) if len(later) else 0

    def _check_gap(self) -> None:
        if self.gap > self.usual_gap * (self.settings.gaps != "error"):
            raise InputError(
                f"the saved history ends on {cells.show(self.grid[self.end - 1])}, and nothing has "
                f"a row for {self._span(self.end, self.end + self.gap - 1)}. Correct the dates if "
                f"they are mistyped, or join that span's rows first. Otherwise {ABSENT}"
            )

    def _check_far_dates(self) -> None:
        """A hole may be a closure if it is no longer than an earlier one, or than what follows."""
        begin, dated = self.end - self.past.shape[1], self.dated
        longest = int(np.diff(self.sold).max(initial=1)) - 1
        sides = {
            "after": dated[dated >= self.end - 1],
            "before": [begin, *dated[dated < begin][::-1]],
        }
        for side, places in sides.items():
            for i, (near, far) in enumerate(itertools.pairwise(places), 1):
                if abs(far - near) - 1 > max(longest, len(places) - i):
                    flag = "--until" if side == "after" else "--since"
                    stray, others = cells.show(self.grid[far]), cells.show(self.grid[near])
                    raise InputError(
                        f"some rows are dated {stray}, long {side} {others}, with none between. "
                        f"Correct their dates, or leave them out ({flag} {others}); {FORCE}"
                    )

    @property
    def corrected(self) -> int:
        """The saved sales that it changes."""
        return int(np.count_nonzero(np.abs(self.sales - self.saved) > 0))

    def _check_rewriting(self) -> None:
        most = max(LEAST_REWRITTEN, np.count_nonzero(self.saved > 0) / 2)
        is_long_past = 2 * self.dated[-1] - self.dated[0] + 2 < self.end
        if is_long_past and self.corrected >= most:
            raise InputError(
                f"these rows would change most of the saved sales of "
                f"{self._span(*self.dated[[0, -1]])}. Is their year or month mistyped? If they "
                f"are corrections, {FORCE}"
            )

    def _check_ids(self) -> None:
        unknown = self.new.ids[cells.match_ids(self.new.ids, self.old.ids) < 0]
        if not len(unknown):
            return
        absent = {_loose(value): value for value in self.old.ids[~self.in_file]}
        if twins := [value for value in unknown if _loose(value) in absent]:
            raise InputError(
                f"{_named(pd.Index(twins))} would be new, but the model has ids like "
                f"{cells.show(absent[_loose(twins[0])])}, which these rows lack. A spreadsheet may "
                f"have changed them, so export the ids as text. If they are other items, {FORCE}"
            )
        everyone = np.ones(len(self.old.ids), bool)
        if len(missed := self._missed(self.given, everyone, most=len(unknown))):
            raise InputError(
                f"{_named(unknown)} would be new, and {_named(missed)} have no row. Are the ids "
                f"from another column, or renamed? Give them as the model has them; {FORCE}"
            )

    def _check_level(self) -> None:
        sales = self.sales[:, self.is_fresh | (self.dated == self.end - 1)]
        means = self._spans(sales.shape[1])[1]
        run = min(REGULAR_SPANS, means.shape[1])
        usual = means[:, -run:].mean(1) if run else np.zeros(len(means))
        is_judged = ~np.isnan(sales).all(1) & (means[:, -run:] > 0).all(1) & (usual > 0)
        if is_judged.sum() < LEAST_SERIES:
            return
        sales = np.nan_to_num(sales[is_judged]) if self.omits_zeros else sales[is_judged]
        levels = np.c_[means[is_judged], np.nanmean(sales, 1)] / usual[is_judged, None]
        *earlier, level = np.median(levels, 0)
        if not min(earlier) / OFF_LEVEL <= level <= max(earlier) * OFF_LEVEL:
            raise InputError(
                f"most series sell about {level:.2g} times as much as usual in these rows. Do they "
                f"hold units, for whole periods as the model's are ({self.old.frequency})? If so, "
                f"{FORCE}"
            )

    def _check_coverage(self) -> None:
        given = self.given[:, self.is_fresh]
        among = self.in_file | self.omits_zeros
        last = cells.show(self.grid[self.dated[self.is_fresh][-1]])
        for present, where in ((given, ""), (given[:, -1:], f" on {last}, the last date")):
            if len(missed := self._missed(present, among)):
                raise InputError(
                    f"{len(missed):,} series that usually have a row have none"
                    f"{where}: {_named(missed)}. Is the export cut short, or a date mistyped? "
                    f"Otherwise {ABSENT}"
                )

    def check(self, absent: Absent | None) -> None:
        """Raises InputError with the cause and a remedy."""
        self._check_far_dates()
        self._check_rewriting()
        self._check_ids()
        if absent is None:
            self._check_gap()
        self._check_level()
        if self.is_fresh.any() and absent is None:
            self._check_coverage()

    def absences(self, absent: Absent | None) -> Absences:
        if absent is not None:
            return Absences(*[absent == "zero"] * 4)
        fills = self.settings.gaps == "zero"
        is_whole = self.omits_zeros and bool(self.given[self.saved > 0].all())  # and no correction
        is_whole &= bool(np.diff(self.dated).max(initial=1) <= self.usual_gap + 1)
        return Absences(fills, self.omits_zeros, fills and self.gap <= self.usual_gap, is_whole)
