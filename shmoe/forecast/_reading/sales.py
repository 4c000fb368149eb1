"""Gathers a sales file and its covariate files into the frames that a Forecaster takes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import DEFAULT_MASK
from shmoe.forecast._io.report import Unsettled, asking_once
from shmoe.forecast._reading import on_hand, remembering, review, side_files
from shmoe.forecast._reading.long_form import read_records
from shmoe.forecast._reading.options import ReadOptions, Wanted
from shmoe.forecast._reading.side_files import KEYS, read_static
from shmoe.forecast._reading.summing import Summed, to_periods
from shmoe.forecast._reading.tables import Table, about


class Sales(NamedTuple):
    df: pd.DataFrame
    static_df: pd.DataFrame  # the static covariates of other files, and the items' names
    futr_df: pd.DataFrame | None
    on_hand: pd.Series | None  # by id, if the options name its column
    notes: list[str]
    headers: dict[str, str]  # the file's own words for ds and y
    how: dict[str, Any]  # for `ReadOptions.remembered`


def _unit(freq: str | int | Frequency | None) -> str | None:
    if isinstance(freq, Frequency):
        return freq.unit.removesuffix(" end")
    return {"w": "week", "m": "month"}.get(str(freq).lower().lstrip("0123456789")[:1])


@contextlib.contextmanager
def _showing(table: Table) -> Iterator[None]:
    """Gives the reader's questions the table's columns."""
    try:
        yield
    except Unsettled as unsettled:
        unsettled.columns = table.show_columns()
        raise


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
    """`files` maps a column that the sales file lacks to the file that holds it. `period`, `like`
    and `known` are a saved model's frequency, one of its stamps, and its ids."""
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
    usual = ((mask, 1), (settings.open_col, 1), (settings.sold_out_col, 0))
    marks = {name: value for name, value in usual if name}
    temporal = list(dict.fromkeys([*plans, *settings.hist_exog_list, *marks]))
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
            df = review.with_holes(df, own_options.holes, like, marks, notes)
    if isinstance(df["ds"].iloc[0], pd.Timestamp) and like is None and freq is not None:
        like = df["ds"].iloc[0]

    futr_df = None
    if plans:  # rows after the last known sale are the plan
        planned = (df["ds"] > df["ds"][df["y"].notna().to_numpy()].max()).to_numpy()
        futr_df, df = df[planned], df[~planned]
    ends = df.groupby("unique_id", observed=True)["ds"].max()
    ids, all_ids = ends.index.astype(object), {*records.df["unique_id"].unique(), *known}
    options = replace(options, weeks=own_options.weeks, id_cols=table.found.get("id_cols", ()))
    beside = side_files.Beside(options, ids, freq, like, notes)
    for name in (name for name in temporal if name in files):
        if name not in (*plans, *settings.hist_exog_list):
            df = beside.with_marks(df, name, files[name], marks)
            continue
        df, values = beside.with_covariate(df, name, files[name])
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
