"""Places a long frame's rows in a panel's cells, by series and period."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, period_checks
from shmoe.forecast._data import frequency as frequencies
from shmoe.forecast._data.frequency import MAX_PERIODS, Frequency
from shmoe.forecast._data.memory import check_size
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._data.strays import find_strays
from shmoe.forecast._data.uneven import even_out, is_shifted_midnight
from shmoe.forecast.settings import Settings


def _report_strays(times: pd.Series, codes: np.ndarray, stamps: pd.Index) -> None:
    for stray in find_strays(stamps, np.bincount(codes)):
        row = cells.row_name(times, int(np.argmax(codes == stray.stamp)))
        text = f"{row}: {times.name} is {stray.describe(stamps)}"
        if not stray.may_be_right(stamps):
            raise InputError(text)
        warnings.warn(text, cells.Finding, stacklevel=8)


def _settle_periods(
    times: pd.Series, settings: Settings, frequency: Frequency | None, fitted: Panel | None
) -> tuple[np.ndarray, pd.Index, Frequency]:
    """Each row's code, each code's stamp, and their frequency. A fitted model gives the last two
    arguments."""
    codes, stamps = cells.time_stamps(times)
    _report_strays(times, codes, stamps)
    is_fitted = frequency is not None
    if frequency and (frequency.unit == "step") == isinstance(stamps, pd.DatetimeIndex):
        raise InputError(f"{times.name} holds {stamps.dtype}, unlike the model's training data")
    if not is_fitted:
        period_checks.refuse_coded_dates(times.name, stamps, settings.freq is not None)
        frequency = None if settings.freq is None else frequencies.parse(settings.freq, stamps)
    if is_shifted_midnight(stamps) and (frequency is None or frequency.days >= 1):
        raise InputError(
            f"{times.name} holds times like {stamps[0]} in {stamps.tz or 'no zone'}, which look "
            "like another zone's midnights across a clock change. Convert them to that zone, as "
            "with dt.tz_convert('Europe/Berlin')"
        )
    if evened := even_out(stamps, frequency):
        warnings.warn(f"{times.name}: {evened.note}", stacklevel=7)
        rank, stamps = pd.factorize(evened.stamps, sort=True)
        codes = rank.astype(np.int32)[codes]
    if frequency and is_fitted:
        period_checks.refuse_coarser(stamps, frequency, fitted)
    return codes, stamps, frequency or frequencies.infer(stamps)


def _grid(
    column: pd.Series, codes: np.ndarray, stamps: pd.Index, frequency: Frequency
) -> tuple[pd.Index, np.ndarray]:
    """Every period from the first stamp to the last, and each stamp's place among them."""
    if (periods := frequency.span(stamps)) > MAX_PERIODS:
        first, last = (cells.row_name(column, int(f(codes))) for f in (np.argmin, np.argmax))
        raise InputError(
            f"{column.name} runs from {cells.show(stamps[0])} ({first}) to "
            f"{cells.show(stamps[-1])} ({last}): about {periods:,} periods, "
            f"but the limit is {MAX_PERIODS:,}"
        )
    grid = frequency.grid(stamps, periods)
    place = grid.get_indexer(stamps)
    if place.min() < 0:
        stray = int(place.argmin())
        raise InputError(
            f"{cells.row_name(column, int(np.argmax(codes == stray)))}: {column.name} is "
            f"{cells.show(stamps[stray])}, which is not among the periods ({frequency}) that "
            f"start on {cells.show(grid[0])}"
        )
    return grid[: place[-1] + 1], place.astype(np.int32)


class Layout:
    """Series are in the natural order of their ids, and aligned on their last period. `dated` are
    the places in the grid that have a row."""

    def __init__(
        self,
        frame: pd.DataFrame,
        settings: Settings,
        frequency: Frequency | None,
        fitted: Panel | None = None,
    ):
        times = frame[settings.time_col]
        codes, stamps, self.frequency = _settle_periods(times, settings, frequency, fitted)
        self.grid, self.dated = _grid(times, codes, stamps, self.frequency)
        position = self.dated[codes]

        codes, ids = cells.factorize(frame[settings.id_col])
        keys = [cells.natural_key(value) for value in ids]
        if len({text for _, text in keys}) < len(keys):
            raise InputError(f"{settings.id_col} holds the same id as a number and as text")
        order = sorted(range(len(ids)), key=keys.__getitem__)
        self.ids, series = ids[order], np.argsort(order).astype(np.int32)[codes]
        del codes

        start, stop = np.full(len(ids), len(self.grid), np.int32), np.zeros(len(ids), np.int32)
        np.minimum.at(start, series, position)
        np.maximum.at(stop, series, position)
        self.stop = stop + 1 if settings.ends == "series" else np.full_like(stop, len(self.grid))
        periods = int((self.stop - start).max())
        self.shape = len(ids), periods
        ends = (
            f"{cells.show(stamp)} ({cells.row_name(times, int(row))})"
            for stamp, row in ((stamps[0], position.argmin()), (stamps[-1], position.argmax()))
        )
        check_size(len(ids), periods, ", from {} to {},".format(*ends))
        position += (np.arange(1, len(ids) + 1) * periods - self.stop).astype(np.int32)[series]
        self.cell = position  # each row's flat index into the panel

        self.present = present = np.zeros(self.shape, bool)
        present.reshape(-1)[self.cell] = True
        self.extra_rows = len(frame) - np.count_nonzero(present)
        self.absent = ~present & (np.arange(periods) >= (periods - self.stop + start)[:, None])

    def name_cell(self, cell: int) -> str:
        series, column = divmod(cell, self.shape[1])
        stamp = self.grid[self.stop[series] - self.shape[1] + column]
        return f"series {cells.show(self.ids[series])} on {cells.show(stamp)}"

    def spread(self, column: Column, merge: str) -> Column:
        """Row values as a panel. Rows that share a cell merge by "sum", "mean", "min" or "max"."""
        values, cell = column.values, self.cell
        if self.extra_rows:
            groups = pd.Series(values).groupby(cell)
            merged = groups.sum(min_count=1) if merge == "sum" else groups.agg(merge)
            values, cell = merged.to_numpy(), merged.index.to_numpy()
        dtype = np.float32 if column.categories is None else values.dtype
        panel = np.full(self.shape, column.blank, dtype)
        panel.reshape(-1)[cell] = values
        return Column(panel, column.categories)

    def carry_forward(self, column: Column) -> Column:
        """Gives absent periods the value before them.

        Left unknown, they would tell the model which periods had no sale.
        """
        for t in np.flatnonzero(self.absent.any(0)):
            np.copyto(column.values[:, t], column.values[:, t - 1], where=self.absent[:, t])
        return column
