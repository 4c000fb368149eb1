"""Gathers a sales file and its covariate files into the frames that a Forecaster takes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import DEFAULT_MASK
from shmoe.forecast._files import remembering, review, rows
from shmoe.forecast._files.ids import respelled
from shmoe.forecast._files.long_form import (
    open_table,
    read_records,
    to_long,
    to_static,
)
from shmoe.forecast._files.options import ReadOptions, Wanted
from shmoe.forecast._files.report import Caution, Unsettled, asking_once
from shmoe.forecast._files.summing import to_periods
from shmoe.forecast._files.tables import Table, about

KEYS = ["unique_id", "ds"]


class Sales(NamedTuple):
    df: pd.DataFrame
    static_df: pd.DataFrame | None
    futr_df: pd.DataFrame | None
    notes: list[str]


class Reading(NamedTuple):
    sales: Sales
    headers: dict[str, str]  # the file's own words for ds and y
    described: pd.DataFrame | None  # each item's name and price
    how: dict[str, Any]  # for `ReadOptions.remembered`


def _own_names(table: Table, options: ReadOptions) -> ReadOptions:
    """A side file need not share the sales file's column names or layout."""
    ids = options.id_cols if all(map(table.find, options.id_cols)) else ()
    parts = (options.time_col or "").split(",")
    time = (
        options.time_col
        if options.time_col and (table.find(options.time_col) or all(map(table.find, parts)))
        else None
    )
    where = [
        w
        for w in options.where
        if table.find(next(iter(rows.conditions([w], table.frame.columns)))[0])
    ]
    own = replace(options, id_cols=ids, time_col=time, where=where, layout=None, target_col=None)
    return replace(own, labels=(), groups=(), describes=False, one_series=False)


def _unit(freq: str | int | Frequency | None) -> str | None:
    if isinstance(freq, Frequency):
        return freq.unit.removesuffix(" end")
    return {"w": "week", "m": "month"}.get(str(freq).lower().lstrip("0123456789")[:1])


def _one_value_a_period(frame: pd.DataFrame, name: str) -> pd.Series:
    if cells.is_categorical(frame[name]):
        return frame.dropna().sort_values(name).groupby(KEYS, observed=True)[name].last()
    return frame.groupby(KEYS, observed=True)[name].mean()


def read_future(path: str, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=None))
    with about(path):
        return to_long(table, _own_names(table, options), names[0], names[1:])


def read_static(path: str, options: ReadOptions, name: str) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=None))
    with about(path):
        static = to_static(table, _own_names(table, options), [name])
        known = static.dropna().drop_duplicates()
        if (twice := known["unique_id"].duplicated()).any():
            series = cells.show(known["unique_id"][twice].iloc[0])
            raise InputError(f"{name} is static, but series {series} has several values; keep one")
    return static


@contextlib.contextmanager
def _showing(table: Table) -> Iterator[None]:
    """Gives the reader's questions the table's columns."""
    try:
        yield
    except Unsettled as unsettled:
        unsettled.columns = table.show_columns()
        raise


def read(
    path: str,
    options: ReadOptions,
    settings: Wanted,
    files: Mapping[str, str],
    period: Frequency | None = None,
    like: pd.Timestamp | None = None,
    known: Iterable[str] = (),
) -> Reading:
    """`files` maps a covariate to the file that holds it, if the sales file does not. `period`,
    `like` and `known` are a saved model's frequency, one of its stamps, and its ids."""
    table, freq = remembering.opened(path, options), period or settings.freq
    options, notes = replace(options, unit=_unit(freq)), table.notes
    own_options = remembering.applied(table, options)
    table.found["slack"] = slack = list((options.remembered or {}).get("slack", (0.0, 0.0)))
    mask = settings.mask_col or (DEFAULT_MASK if table.find(DEFAULT_MASK) else None)
    plans = [*settings.futr_exog_list, *filter(None, [settings.open_col])]
    temporal = list(dict.fromkeys([*plans, *settings.hist_exog_list, *filter(None, [mask])]))
    own = [name for name in (*temporal, *settings.stat_exog_list) if name not in files]
    own += [name for name in options.labels if name not in options.optional or table.find(name)]
    with about(path), _showing(table), asking_once(path, notes):
        records = read_records(table, own_options, "y", own)
        if records.df["y"].isna().all():
            raise InputError(
                "there are no known sales; --target-col names the column that has them"
            )
        review.ask_about_values(records, settings, notes)
        df = to_periods(
            review.within_dates(records, options, notes), freq, notes, settings.gaps, like, slack
        )
        if freq is None:
            review.ask_about_gaps(df, notes)
    if isinstance(df["ds"].iloc[0], pd.Timestamp) and like is None and freq is not None:
        like = df["ds"].iloc[0]

    futr_df = None
    if plans:  # rows after the last known sale are the plan
        planned = (df["ds"] > df["ds"][df["y"].notna().to_numpy()].max()).to_numpy()
        futr_df, df = df[planned], df[~planned]
    review.warn_of_blanks(df, own_options, notes)
    if settings.gaps == "zero":
        review.warn_of_holes(df, notes)
    last = df.groupby("unique_id", observed=True)["ds"].max().min()
    ids = {*records.df["unique_id"].unique(), *known}
    for name in (name for name in temporal if name in files):
        side = respelled(read_future(files[name], options, [name]), df)
        if side["ds"].dtype != df["ds"].dtype:
            raise InputError(
                f"{files[name]} and {path} must both hold dates, or both number periods"
            )
        values = _one_value_a_period(to_periods(side, freq, [], like=like), name)
        df = df.join(values, on=KEYS)
        if df[name].isna().all():
            raise InputError(f"{files[name]} has no id and date in common with {path}")
        if absent := sorted(set(df["unique_id"].unique()) - set(side["unique_id"].unique())):
            notes.append(Caution(f"{files[name]} has no {name} for {listed(absent)}"))
        if futr_df is not None and name in settings.futr_exog_list:
            later = values.reset_index()
            is_sold = later["unique_id"].isin(ids)
            futr_df = futr_df.merge(later[is_sold & (later["ds"] > last)], on=KEYS, how="outer")

    static_df = None
    for name in (name for name in settings.stat_exog_list if name in files):
        part = respelled(read_static(files[name], options, name), df)
        static_df = part if static_df is None else static_df.merge(part, on="unique_id")
    plan = futr_df if futr_df is not None and len(futr_df) else None
    sales = Sales(df, static_df, plan, list(dict.fromkeys(notes)))
    return Reading(sales, records.headers, table.described, remembering.of(table, own_options))
