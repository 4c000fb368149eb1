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
from shmoe.forecast._io.report import Caution, Unsettled, asking_once
from shmoe.forecast._reading import on_hand, remembering, review, rows
from shmoe.forecast._reading.ids import respelled
from shmoe.forecast._reading.long_form import open_table, read_records, to_long, to_static
from shmoe.forecast._reading.options import ReadOptions, Wanted
from shmoe.forecast._reading.summing import Summed, to_periods
from shmoe.forecast._reading.tables import FIRST_SHEET, Table, about

KEYS = ["unique_id", "ds"]


class Sales(NamedTuple):
    df: pd.DataFrame
    static_df: pd.DataFrame  # the static covariates of other files, and the items' names
    futr_df: pd.DataFrame | None
    on_hand: pd.Series | None  # by id, if the options name its column
    notes: list[str]
    headers: dict[str, str]  # the file's own words for ds and y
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
    return replace(own, labels=(), groups=(), prices=False, one_series=False)


def _unit(freq: str | int | Frequency | None) -> str | None:
    if isinstance(freq, Frequency):
        return freq.unit.removesuffix(" end")
    return {"w": "week", "m": "month"}.get(str(freq).lower().lstrip("0123456789")[:1])


def _one_value_a_period(frame: pd.DataFrame, name: str) -> pd.Series:
    if cells.is_categorical(frame[name]):
        return frame.dropna().sort_values(name).groupby(KEYS, observed=True)[name].last()
    return frame.groupby(KEYS, observed=True)[name].mean()


def read_future(path: str, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=FIRST_SHEET))
    with about(path):
        return to_long(table, _own_names(table, options), names[0], names[1:])


def _read_static(path: str, options: ReadOptions, name: str) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=FIRST_SHEET))
    with about(path):
        static = to_static(table, _own_names(table, options), [name])
        known = static.dropna().drop_duplicates()
        if (twice := known["unique_id"].duplicated()).any():
            series = cells.show(known["unique_id"][twice].iloc[0])
            raise InputError(f"{name} is static, but series {series} has several values; keep one")
    return static


def read_static(files: Mapping[str, str], options: ReadOptions, ids: pd.Index) -> pd.DataFrame:
    """A column from each of the files, by id. Those among `ids` are spelled as there."""
    parts = (respelled(_read_static(path, options, name), ids) for name, path in files.items())
    by_id = [part.groupby(part.pop("unique_id").astype(object)).first() for part in parts]
    return pd.concat(by_id, axis=1) if by_id else pd.DataFrame(index=ids.rename("unique_id"))


@contextlib.contextmanager
def _showing(table: Table) -> Iterator[None]:
    """Gives the reader's questions the table's columns."""
    try:
        yield
    except Unsettled as unsettled:
        unsettled.columns = table.show_columns()
        raise


def _with_side_file(
    df: pd.DataFrame, side: pd.DataFrame, name: str, path: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sales with another file's covariate, and all that file's values."""
    values = _one_value_a_period(side, name)
    df = df.join(values, on=KEYS)
    if df[name].isna().all():
        raise InputError(f"{path} has no id and date in common with the sales")
    if absent := sorted(set(df["unique_id"].unique()) - set(side["unique_id"].unique())):
        notes.append(Caution(f"{path} has no {name} for {listed(absent)}"))
    return df, values.reset_index()


def _described(
    table: Table, files: Mapping[str, str], options: ReadOptions, ids: pd.Index
) -> pd.DataFrame:
    static = read_static(files, options, ids)
    if (absent := ids.difference(static.index)).size:
        raise InputError(f"{listed(set(files.values()))} has no row for {listed(absent)}")
    names = None if table.described is None else table.described.set_index("unique_id")
    if names is not None:
        static = static.join(names.drop(columns=static.columns, errors="ignore"))
    return static.rename_axis("unique_id").reset_index()


def read(
    path: str,
    options: ReadOptions,
    settings: Wanted,
    files: Mapping[str, str],
    period: Frequency | None = None,
    like: pd.Timestamp | None = None,
    known: Iterable[str] = (),
) -> Sales:
    """`files` maps a covariate to the file that holds it, if the sales file does not. `period`,
    `like` and `known` are a saved model's frequency, one of its stamps, and its ids."""
    table, freq = remembering.opened(path, options), period or settings.freq
    options, notes, saved = (
        replace(options, unit=_unit(freq)),
        table.notes,
        options.remembered or {},
    )
    own_options = remembering.applied(table, options)
    summed = Summed(
        list(saved.get("slack", (0, 0))), saved.get("is_finer", False) and not options.force
    )
    mask = settings.mask_col or (DEFAULT_MASK if table.find(DEFAULT_MASK) else None)
    plans = [*settings.futr_exog_list, *filter(None, [settings.open_col])]
    temporal = list(dict.fromkeys([*plans, *settings.hist_exog_list, *filter(None, [mask])]))
    own = [name for name in (*temporal, *settings.stat_exog_list) if name not in files]
    own += [name for name in options.labels if name not in options.optional or table.find(name)]
    counted = [name for name in filter(None, [options.on_hand]) if name not in own]
    with about(path), _showing(table), asking_once(path, notes):
        records = read_records(table, own_options, "y", own + counted)
        if records.df["y"].isna().all():
            raise InputError(
                "there are no known sales; --target-col names the column that has them"
            )
        review.ask_about_values(records, settings, notes)
        review.ask_about_blanks(records, own_options, notes)
        df, stock = review.within_dates(records, options, notes), None
        if options.until is None:
            review.ask_about_idle_ends(df, notes)
        if options.on_hand:
            stock = on_hand.latest(table, records, df, options.on_hand)
        df = to_periods(df.drop(columns=counted), freq, notes, settings.gaps, like, summed)
        if freq is None:
            review.ask_about_gaps(df, notes)
        if settings.gaps == "zero":
            marks = [name for name in (mask, settings.open_col) if name and name in df]
            df = review.with_holes(df, own_options.holes, like, marks, notes)
    if isinstance(df["ds"].iloc[0], pd.Timestamp) and like is None and freq is not None:
        like = df["ds"].iloc[0]

    futr_df = None
    if plans:  # rows after the last known sale are the plan
        planned = (df["ds"] > df["ds"][df["y"].notna().to_numpy()].max()).to_numpy()
        futr_df, df = df[planned], df[~planned]
    ends = df.groupby("unique_id", observed=True)["ds"].max()
    ids, all_ids = ends.index.astype(object), {*records.df["unique_id"].unique(), *known}
    for name in (name for name in temporal if name in files):
        side = respelled(
            read_future(files[name], replace(options, weeks=own_options.weeks), [name]), ids
        )
        if side["ds"].dtype != df["ds"].dtype:
            raise InputError(
                f"{files[name]} and {path} must both hold dates, or both number periods"
            )
        side = to_periods(side, freq, [], like=like)
        df, values = _with_side_file(df, side, name, files[name], notes)
        if futr_df is not None and name in settings.futr_exog_list:
            is_planned = values["unique_id"].isin(all_ids) & (values["ds"] > ends.min())
            futr_df = futr_df.merge(values[is_planned], on=KEYS, how="outer")

    static = {name: files[name] for name in settings.stat_exog_list if name in files}
    return Sales(
        df,
        _described(table, static, options, ids),
        futr_df if futr_df is not None and len(futr_df) else None,
        stock,
        list(dict.fromkeys(notes)),
        records.headers,
        remembering.of(table, own_options) | vars(summed),
    )
