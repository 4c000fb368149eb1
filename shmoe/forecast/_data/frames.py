"""Long pandas frames to panels, and back."""

from __future__ import annotations

import warnings
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels
from shmoe.forecast._data.cells import listed, match_ids
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import DEFAULT_MASK, MAX_SALES, Column, Panel
from shmoe.forecast._data.placing import Layout
from shmoe.forecast.settings import Settings

OPEN = "open", "closed"


class Learned(Protocol):
    """What a fitted model has settled about its data."""

    @property
    def frequency(self) -> Frequency: ...

    def is_categorical(self, name: str) -> bool: ...


class Summary(NamedTuple):
    """What was understood of a frame."""

    series: int
    first: str
    last: str
    frequency: str
    gaps: int  # periods with no row, after a series' first
    gaps_as: str
    rows_summed: int  # rows that were added to another of the same series and period
    unknown: int  # empty or masked cells
    mended: int  # totals that were clipped or rounded

    def __str__(self) -> str:
        filled = "filled with zero sales" if self.gaps_as == "zero" else "treated as unknown"
        return (
            f"{self.series:,} series, {self.frequency}, from {self.first} to {self.last}\n"
            f"{self.gaps:,} gaps {filled}; {self.rows_summed:,} rows summed into others; "
            f"{self.unknown:,} values unknown; {self.mended:,} clipped or rounded"
        )


class Account(Summary):
    """Also the frame's units, and what it changed of a saved history."""

    units = 0
    changes: tuple[str, ...] = ()

    def __str__(self) -> str:
        span, cells = super().__str__().splitlines()
        return "\n".join([f"{span}; {self.units:,} units", cells, *self.changes])


def _covariate(column: pd.Series, settings: Settings, schema: Learned | None) -> Column:
    """A fitted model's schema settles whether a covariate is categorical."""
    if schema is None:
        categorical = column.name in settings.cat_exog_list or cells.is_categorical(column)
    else:
        categorical = schema.is_categorical(column.name)
    return cells.covariate(column, categorical)


def is_off(column: pd.Series, on: str, off: str) -> np.ndarray:
    marks = cells.numbers(column)
    if (bad := (marks != 0) & (marks != 1)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{cells.row_name(column, row)}: {column.name} is {marks[row]:g}, but must be 1 "
            f"({on}) or 0 ({off})"
        )
    return np.asarray(marks == 0)


def _read_sales(frame: pd.DataFrame, layout: Layout, settings: Settings) -> tuple[np.ndarray, int]:
    """The sales [S, P], NaN where unknown or absent, and how many totals were mended."""
    y = layout.spread(Column(cells.sales(frame[settings.target_col], settings)), "sum").values
    mended = 0
    for rows in np.array_split(y, 64):
        kept = rows.astype(np.float64).clip(0)
        kept = kept if settings.fractional == "keep" else np.floor(kept + 0.5)
        mended += int((np.abs(kept - rows) > 0).sum())
        rows[:] = kept
    if (over := y > MAX_SALES).any():
        where = layout.name_cell(int(over.argmax()))
        raise InputError(f"the sales of {where} add up to more than the limit of {MAX_SALES:,}")

    marks = (
        (settings.mask_col or DEFAULT_MASK, "on sale", "out of stock"),
        (settings.open_col, *OPEN),
    )
    for name, *meanings in marks:
        if name in frame.columns:
            y.reshape(-1)[layout.cell[is_off(frame[name], *meanings)]] = np.nan
    return y, mended


def _read_sold_out(
    frame: pd.DataFrame, layout: Layout, y: np.ndarray, name: str | None
) -> np.ndarray | None:
    """A period has sold out if any of its rows has. An empty cell says that it has not."""
    if name is None:
        return None
    sold_out = np.zeros(y.shape, bool)
    if name in frame.columns:
        marks = pd.Series(np.nan_to_num(cells.numbers(frame[name])), frame.index, name=name)
        sold_out.reshape(-1)[layout.cell[~is_off(marks, "sold out", "in stock")]] = True
    others = y[~sold_out]
    if (y[sold_out] > 0).any() and (others == 0).any() and not (others > 0).any():
        warnings.warn(
            f"every sale is in a period where {name} is 1, which means sold out. If it means in "
            "stock, give it as mask_col (--mask-col), or give its opposite",
            stacklevel=6,
        )
    return sold_out


def _read_static(
    frame: pd.DataFrame,
    static_df: pd.DataFrame | None,
    ids: pd.Index,
    settings: Settings,
    schema: Learned | None,
    remembered: Panel | None,
) -> dict[str, Column]:
    """Each from `static_df`, else from the long frame, else from the series that were fitted."""
    static = {}
    for name in settings.stat_exog_list:
        separate = static_df is not None and name in static_df
        if not separate and name not in frame.columns and remembered is not None:
            column, row = remembered.static[name], match_ids(ids, remembered.ids)
            values = np.where(row >= 0, column.values[row], column.blank)
            static[name] = Column(values.astype(column.values.dtype), column.categories)
            continue
        source = frame if static_df is None or (not separate and name in frame) else static_df
        what = "df" if source is frame else "static_df"
        cells.require_columns(source, [settings.id_col, name], what)
        codes, found = cells.factorize(source[settings.id_col])
        values, categories = _covariate(source[name], settings, schema)
        known = ~np.isnan(values) if categories is None else values >= 0
        each = np.full(len(found), Column(values, categories).blank, values.dtype)
        each[codes[known]] = values[known]
        if (varies := known & (each[codes] != values)).any():
            series = cells.show(found[codes[varies.argmax()]])
            raise InputError(f"{name} is static, but series {series} has several values in {what}")
        if (row := match_ids(ids, found)).min() < 0:
            raise InputError(f"{what} has no row for series {cells.show(ids[row.argmin()])}")
        static[name] = Column(each[row], categories)
    return static


def _warn_of_unsold(described: pd.Index, ids: pd.Index) -> None:
    if len(absent := described[match_ids(described, ids) < 0]):
        warnings.warn(
            f"{listed(map(cells.show, absent))}: described, but absent from the sales, so not "
            "forecast. To forecast a new item, give it one row on the last date, with empty sales",
            stacklevel=6,
        )


def to_panel(
    frame: pd.DataFrame, static_df: pd.DataFrame | None, settings: Settings
) -> tuple[Panel, Summary]:
    return placed(frame, static_df, settings)[:2]


def placed(
    frame: pd.DataFrame,
    static_df: pd.DataFrame | None,
    settings: Settings,
    schema: Learned | None = None,
    remembered: Panel | None = None,
) -> tuple[Panel, Account, Layout]:
    """Also where the frame's rows went. `schema` and `remembered` come from a fitted model, when
    the frame is newer history."""
    names = [settings.id_col, settings.time_col, settings.target_col]
    names += [*settings.futr_exog_list, *settings.hist_exog_list]
    if schema is None:
        names += filter(None, [settings.mask_col, settings.open_col, settings.sold_out_col])
    cells.require_columns(frame, names, "df")
    if frame.empty:
        raise InputError("df has no rows")
    layout = Layout(frame, settings, schema.frequency if schema else None, remembered)

    if layout.extra_rows and settings.duplicates == "error":
        row = int(pd.Series(layout.cell).duplicated().argmax())
        raise InputError(
            f"{cells.row_name(frame[settings.id_col], row)} repeats "
            f"{layout.name_cell(int(layout.cell[row]))}; duplicates='sum' adds such rows up"
        )
    gaps = np.count_nonzero(layout.absent)
    if gaps and settings.gaps == "error":
        raise InputError(
            f"there is no row for {layout.name_cell(int(layout.absent.argmax()))} "
            f"({gaps:,} gaps in all); gaps='zero' or gaps='mask' accepts that"
        )
    y, mended = _read_sales(frame, layout, settings)
    unknown = len(frame) - layout.extra_rows - np.count_nonzero(~np.isnan(y))
    if settings.gaps == "zero":
        y[layout.absent] = 0

    def temporal(name: str) -> Column:
        column = _covariate(frame[name], settings, schema)
        return layout.carry_forward(
            layout.spread(column, "mean" if column.categories is None else "max")
        )

    panel = Panel(
        layout.ids,
        layout.frequency,
        layout.grid,
        layout.stop.astype(np.int64),
        y,
        future={name: temporal(name) for name in settings.futr_exog_list},
        past={name: temporal(name) for name in settings.hist_exog_list},
        static=_read_static(frame, static_df, layout.ids, settings, schema, remembered),
        labels=labels.gather([frame, static_df], layout.ids, settings),
        sold_out=_read_sold_out(frame, layout, y, settings.sold_out_col),
    )
    if static_df is not None and set(static_df) & set(settings.stat_exog_list):
        _warn_of_unsold(pd.Index(static_df[settings.id_col].dropna().unique()), layout.ids)
    span = cells.show(panel.grid[0]), cells.show(panel.grid[-1]), str(panel.frequency)
    counts = int(layout.extra_rows), int(unknown), int(mended)
    account = Account(len(y), *span, int(gaps), settings.gaps, *counts)
    account.units = int(sum(np.nansum(rows, dtype=np.float64) for rows in np.array_split(y, 64)))
    return panel, account, layout


def to_frame(panel: Panel, settings: Settings, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """One row for each of the h periods that follow each series, with `columns` [S, h]."""
    position = np.add.outer(panel.stop, np.arange(settings.h)).ravel()
    keys = {
        settings.id_col: pd.Series(panel.ids.repeat(settings.h), dtype=panel.ids.dtype),
        settings.time_col: panel.grid_ahead(settings.h)[position.clip(0)],
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def history_frame(panel: Panel, periods: int = 500) -> pd.DataFrame:
    """The known sales of the last `periods`, as unique_id, ds and y."""
    y = panel.y[:, -periods:]
    series, column = np.nonzero(~np.isnan(y))
    ds = panel.grid[panel.stop[series] - y.shape[1] + column]
    return pd.DataFrame({"unique_id": panel.ids[series], "ds": ds, "y": y[series, column]})
