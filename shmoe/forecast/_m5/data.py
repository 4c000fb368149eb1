"""Kaggle's M5 files as arrays. Days carry their M5 number: d_1 is 2011-01-29."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._reading.dates import read_dates
from shmoe.forecast._reading.numbers import NumberReader
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import Table, about, read_table

HORIZON = 28
HIERARCHY = ["state_id", "store_id", "cat_id", "dept_id", "item_id"]
SALES_FILES = "sales_train_evaluation", "sales_train_validation"
OTHER_FILES = "calendar", "sell_prices", "earlier_totals", "wrmsse_scales", "wspl_scales"
GROUP = ["store_id", "dept_id"]
DAY_COLUMNS = [f"F{day + 1}" for day in range(HORIZON)]
MOST_JUMP = 1.5  # between a group's earlier totals and its sales, if they are of the same items


class Earlier(NamedTuple):
    """The days before the sales file's first."""

    totals: pd.DataFrame  # a row for each GROUP, and a column a day
    calendar: pd.DataFrame


@dataclass(frozen=True)
class M5Data:
    """S series with D days of sales. Prices and the calendar may run on past them."""

    series: pd.DataFrame  # id and HIERARCHY
    first_day: int
    sales: np.ndarray  # [S, D]
    prices: np.ndarray  # [S, len(calendar)], NaN while not on sale
    calendar: pd.DataFrame  # one row a day, from first_day
    official_scales: pd.DataFrame | None
    notes: list[str]  # what was guessed or left out in reading
    absolute_scales: pd.DataFrame | None = None  # WSPL's
    earlier: Earlier | None = None

    @property
    def last_day(self) -> int:
        return self.first_day + int(self.sales.shape[1]) - 1

    def days_through(self, cutoff: int) -> int:
        """How many columns of `sales` lie on or before d_cutoff."""
        latest = min(self.last_day, self.first_day + len(self.calendar) - 1 - HORIZON)
        if not self.first_day + HORIZON <= cutoff <= latest:
            raise InputError(
                f"cutoff is {cutoff}, but these files allow {self.first_day + HORIZON} to {latest}"
            )
        return cutoff - self.first_day + 1

    def actuals(self, cutoff: int) -> np.ndarray | None:
        """The 28 days after the cutoff, if the files hold them."""
        days = self.days_through(cutoff)
        return self.sales[:, days : days + HORIZON] if cutoff + HORIZON <= self.last_day else None

    def snap(self) -> np.ndarray:
        """[S, len(calendar)]: whether the series' state takes food stamps that day."""
        codes, states = pd.factorize(self.series["state_id"])
        return self.calendar[[f"snap_{state}" for state in states]].to_numpy(np.int8).T[codes]


def load_m5(folder: str | Path, options: ReadOptions | None = None) -> M5Data:
    """Read the sales, calendar and price files of `folder`, each plain or gzipped."""
    folder, options = Path(folder), options or ReadOptions()
    notes: list[str] = []

    def read(path: Path) -> Table:
        table = read_table(path, [*HIERARCHY, "date", "d"], options.encoding)
        notes.extend(f"{path.name}: {note}" for note in table.notes)
        return replace(table, decimal=options.decimal)

    def scales(stem: str) -> pd.DataFrame | None:
        if not (found := _find(folder, stem)):
            return None
        with about(found):
            table = read(found)
            measures = [n for n in table.frame if n.startswith(("weight_", "scale_", "abs_scale_"))]
            return _numbers(table, ["level", *measures]).join(_labels(table, HIERARCHY, True))

    path = _require(folder, *SALES_FILES)
    with about(path):
        series, first_day, sales = _read_sales(read(path))
    totals = pd.DataFrame()
    if first_day > 1 and (found := _find(folder, "earlier_totals")):
        with about(found):
            totals, note = _read_earlier(read(found), series, first_day, sales)
        notes += [f"{found.name}: {note}"] * bool(note)
    with about(path := _require(folder, "calendar")):
        states, start = sorted(set(series["state_id"])), first_day - totals.shape[1]
        days = _read_calendar(read(path), start, first_day, states, options.date_order)
    before, calendar = days.loc[: first_day - 1], days.loc[first_day:].reset_index(drop=True)
    earlier = Earlier(totals[before.index], before) if len(before) else None
    with about(path := _require(folder, "sell_prices")):
        prices = _read_prices(read(path), series, calendar)
    squared, absolute = scales("wrmsse_scales"), scales("wspl_scales")
    return M5Data(series, first_day, sales, prices, calendar, squared, notes, absolute, earlier)


def _numbers(table: Table, names: list[str], dtype: type = np.float64) -> pd.DataFrame:
    columns = {
        name: table.frame[name] if name in table.frame else table.column(name) for name in names
    }
    read = NumberReader(columns.values(), table.decimal, table.delimiter)
    return pd.DataFrame({k: read(c).astype(dtype) for k, c in columns.items()}, table.frame.index)


def _labels(table: Table, names: list[str], allow_empty: bool = False) -> pd.DataFrame:
    for name in names:
        cells.factorize(table.column(name), allow_empty)
    return pd.DataFrame({name: table.column(name) for name in names})


def _read_days(table: Table) -> tuple[int, np.ndarray]:
    """The first day's number, and the counts."""
    matches = (re.fullmatch(r"d[_ ](\d+)", name, re.IGNORECASE) for name in table.frame)
    days = sorted((int(match[1]), match[0]) for match in matches if match)
    if not days or [day for day, _ in days] != list(range(days[0][0], days[-1][0] + 1)):
        raise InputError("the sales must stand under consecutive columns d_1, d_2, ...")
    sales = np.ascontiguousarray(_numbers(table, [name for _, name in days], np.float32))
    if (bad := ~((sales >= 0) & (sales == np.floor(sales)))).any():
        row, day = divmod(int(bad.argmax()), len(days))
        raise InputError(
            f"row {table.frame.index[row]}: {days[day][1]} is {sales[row, day]:g}, "
            "but sales are whole numbers from 0 up"
        )
    return days[0][0], sales


def _read_sales(table: Table) -> tuple[pd.DataFrame, int, np.ndarray]:
    first_day, sales = _read_days(table)
    series = _labels(table, ["id"] * bool(table.find("id")) + HIERARCHY).astype(str)
    if "id" not in series:
        series.insert(0, "id", series["item_id"] + "_" + series["store_id"])
    if (twice := series.duplicated(["store_id", "item_id"])).any():
        raise InputError(f"row {twice.idxmax()} repeats {series['id'][twice.idxmax()]}")
    return series.reset_index(drop=True), first_day, sales


def _read_earlier(
    table: Table, series: pd.DataFrame, first_day: int, sales: np.ndarray
) -> tuple[pd.DataFrame, str]:
    """The groups' totals up to `first_day`, by their days' numbers, and what to tell the user."""
    start, counts = _read_days(table)
    groups = pd.MultiIndex.from_frame(_labels(table, GROUP).astype(str))
    if (twice := groups.duplicated()).any():
        row = twice.argmax()
        raise InputError(f"row {table.frame.index[row]} repeats {'/'.join(groups[row])}")
    totals = pd.DataFrame(counts.astype(float), groups, range(start, start + counts.shape[1]))
    after = series[GROUP].assign(y=sales[:, :HORIZON].mean(1)).groupby(GROUP)["y"].sum()
    if first_day - 1 not in totals:
        return pd.DataFrame(), f"not used, as it lacks d_{first_day - 1}, the day before the sales"
    if len(missing := after.index.difference(groups)):
        return pd.DataFrame(), f"not used, as it lacks {'/'.join(missing[0])}"
    totals = totals.loc[after.index, : first_day - 1]
    jump = (after + 1) / (totals.iloc[:, -HORIZON:].mean(axis=1) + 1)
    if not (apart := (jump > MOST_JUMP) | (jump < 1 / MOST_JUMP)).any():
        return totals, ""
    note = f"{apart.sum()} groups are scaled to meet the sales, which seem to hold other items"
    return totals.mul(jump.where(apart, 1), axis=0), note


def _read_calendar(
    table: Table, start: int, first_day: int, states: list[str], date_order: str | None
) -> pd.DataFrame:
    """By the days' numbers: from `start` if it goes back so far, and at least from `first_day`."""
    calendar = _numbers(table, ["wm_yr_wk", *(f"snap_{state}" for state in states)])
    if (empty := calendar.isna().any(axis=1)).any():
        raise InputError(f"row {empty.idxmax()} lacks its week or a SNAP flag")
    second = ["event_name_2"] if table.find("event_name_2") else []
    for name in ("event_name_1", "event_type_1", *second):
        calendar[name] = table.column(name).astype(object).replace("NA", np.nan)
    for name, column in _labels(table, ["d", "date"]).items():
        calendar[name] = read_dates(
            pd.Index(column), date_order, lambda i: f"row {calendar.index[i]}"
        )
    if calendar["d"].dtype.kind != "i" or calendar["date"].dtype.kind != "M":
        raise InputError("d must hold days like d_1, and date must hold dates")
    calendar = calendar.set_index("d").sort_index().loc[start:]
    first_day = min([first_day, *calendar.index[:1]])
    days = np.arange(first_day, first_day + max(1, len(calendar)))
    if not np.array_equal(calendar.index, days) or (calendar["date"].diff().dt.days[1:] != 1).any():
        raise InputError(f"each day from d_{first_day} on must be listed once, with its date")
    return calendar


def _read_prices(table: Table, series: pd.DataFrame, calendar: pd.DataFrame) -> np.ndarray:
    keys = ["store_id", "item_id"]
    week, price = _numbers(table, ["wm_yr_wk", "sell_price"]).to_numpy().T
    week_of_day, weeks = pd.factorize(calendar["wm_yr_wk"])
    rows = pd.MultiIndex.from_frame(series[keys]).get_indexer(
        pd.MultiIndex.from_frame(_labels(table, keys))
    )
    columns = weeks.get_indexer(pd.Index(week))
    used = (rows >= 0) & (columns >= 0)
    if not used.any():
        raise InputError("there is no price for any store, item and week of the sales file")
    if (price <= 0).any():
        raise InputError(f"row {table.frame.index[(price <= 0).argmax()]}: a price must be above 0")
    weekly = np.full((len(series), len(weeks)), np.nan, np.float32)
    weekly[rows[used], columns[used]] = price[used]
    return np.ascontiguousarray(weekly[:, week_of_day])


def files_in(folder: str | Path) -> list[Path | None]:
    """Those that `load_m5` may read."""
    return [_find(Path(folder), stem) for stem in (*SALES_FILES, *OTHER_FILES)]


def _find(folder: Path, *stems: str) -> Path | None:
    paths = (folder / f"{stem}{suffix}" for stem in stems for suffix in (".csv", ".csv.gz"))
    return next((path for path in paths if path.is_file()), None)


def _require(folder: Path, *stems: str) -> Path:
    path = _find(folder, *stems)
    if path is None:
        raise InputError(f"{folder} has no {stems[0]}.csv or {stems[0]}.csv.gz")
    return path
