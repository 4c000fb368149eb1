"""Gathers a sales file and its covariate files into the frames that a Forecaster takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast import cells, frequency
from shmoe.forecast.files.long_form import ReadOptions, open_table, to_long, to_static
from shmoe.forecast.files.tables import Table, about
from shmoe.forecast.frames import DEFAULT_MASK
from shmoe.forecast.frequency import Frequency
from shmoe.forecast.settings import Settings

KEYS = ["unique_id", "ds"]


class Sales(NamedTuple):
    df: pd.DataFrame
    static_df: pd.DataFrame | None
    futr_df: pd.DataFrame | None
    notes: list[str]


def _own_names(table: Table, options: ReadOptions) -> ReadOptions:
    """A side file need not share the sales file's column names."""
    ids = options.id_cols if all(map(table.find, options.id_cols)) else ()
    time = options.time_col if options.time_col and table.find(options.time_col) else None
    return replace(options, id_cols=ids, time_col=time)


def _to_periods(
    df: pd.DataFrame, freq: str | int | Frequency | None, notes: list[str]
) -> pd.DataFrame:
    """Moves time stamps that are finer than the periods to their period's start."""
    stamps = pd.Index(df["ds"].unique()).sort_values()
    if not isinstance(stamps, pd.DatetimeIndex):
        return df
    if freq is None:
        if (stamps == stamps.floor("h")).all():
            return df
        notes.append("times of day were summed to days; --freq h makes hours")
    period = freq if isinstance(freq, Frequency) else frequency.parse(freq or "D", stamps)
    if period.days < 7:
        step = {"minute": f"{period.every}min", "hour": f"{period.every}h"}.get(period.unit, "D")
        return df.assign(ds=df["ds"].dt.floor(step))
    if len(stamps) < 2 or (stamps[1:] - stamps[:-1]).min().days >= 0.9 * period.days:
        return df

    code = "W" if period.unit == "week" else {3: "Q", 12: "Y"}.get(period.every, "M")
    spans = df["ds"].dt.to_period(code)
    slack = pd.Timedelta(days=0.1 * period.days + 1)
    first, last = spans.min(), spans.max()
    partial = [first] * (stamps[0] - first.start_time > slack - pd.Timedelta(days=1))
    partial += [last] * (last.end_time - stamps[-1] > slack)
    notes += [f"left out {span}, which the file covers only in part" for span in partial]
    start = spans.dt.end_time.dt.normalize() if period.unit == "month end" else spans.dt.start_time
    return df.assign(ds=start.dt.as_unit("us"))[~spans.isin(partial).to_numpy()]


def _one_value_a_period(frame: pd.DataFrame, name: str) -> pd.Series:
    if cells.is_categorical(frame[name]):
        return frame.dropna().sort_values(name).groupby(KEYS, observed=True)[name].last()
    return frame.groupby(KEYS, observed=True)[name].mean()


def read_future(path: str, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=None))
    with about(path):
        return to_long(table, _own_names(table, options), names[0], names[1:])


def read_sales(
    path: str,
    options: ReadOptions,
    settings: Settings,
    files: Mapping[str, str],
    period: Frequency | None = None,
) -> Sales:
    """`files` maps a covariate to the file that holds it, if the sales file does not."""
    table, freq = open_table(path, options), period or settings.freq
    mask = settings.mask_col or (DEFAULT_MASK if table.find(DEFAULT_MASK) else None)
    temporal = [*settings.futr_exog_list, *settings.hist_exog_list, *filter(None, [mask])]
    own = [name for name in (*temporal, *settings.stat_exog_list) if name not in files]
    with about(path):
        df = _to_periods(to_long(table, options, "y", own), freq, table.notes)
        if df["y"].isna().all():
            raise InputError("there are no known sales")

    futr_df = None
    if settings.futr_exog_list:  # rows after the last known sale are the plan
        planned = (df["ds"] > df["ds"][df["y"].notna().to_numpy()].max()).to_numpy()
        futr_df, df = df[planned], df[~planned]
    last = df.groupby("unique_id", observed=True)["ds"].max().min()
    for name in (name for name in temporal if name in files):
        side = read_future(files[name], options, [name])
        if side["ds"].dtype != df["ds"].dtype:
            raise InputError(
                f"{files[name]} and {path} must both hold dates, or both number periods"
            )
        values = _one_value_a_period(_to_periods(side, freq, []), name)
        df = df.join(values, on=KEYS)
        if df[name].isna().all():
            raise InputError(f"{files[name]} has no id and date in common with {path}")
        if futr_df is not None and name in settings.futr_exog_list:
            later = values.reset_index()
            futr_df = futr_df.merge(later[later["ds"] > last], on=KEYS, how="outer")

    static_df = None
    for name in (name for name in settings.stat_exog_list if name in files):
        side_table = open_table(files[name], replace(options, sheet=None))
        with about(files[name]):
            part = to_static(side_table, _own_names(side_table, options), [name])
        static_df = part if static_df is None else static_df.merge(part, on="unique_id")
    return Sales(
        df, static_df, futr_df if futr_df is not None and len(futr_df) else None, table.notes
    )
