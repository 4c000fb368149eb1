"""Files beside the sales: covariates, stock-outs, plans and each item's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.frames import is_off
from shmoe.forecast._io.report import Caution
from shmoe.forecast._reading import review, rows
from shmoe.forecast._reading.ids import respelled
from shmoe.forecast._reading.long_form import open_table, to_long, to_static
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import FIRST_SHEET, Table, about

KEYS = ["unique_id", "ds"]


def own_names(table: Table, options: ReadOptions) -> ReadOptions:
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


def _one_value_a_period(frame: pd.DataFrame, name: str) -> pd.Series:
    if cells.is_categorical(frame[name]):
        return frame.dropna().sort_values(name).groupby(KEYS, observed=True)[name].last()
    return frame.groupby(KEYS, observed=True)[name].mean()


def read_future(path: str, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=FIRST_SHEET))
    with about(path):
        return to_long(table, own_names(table, options), names[0], names[1:])


def _read_static(path: str, options: ReadOptions, name: str) -> pd.DataFrame:
    table = open_table(path, replace(options, sheet=FIRST_SHEET))
    with about(path):
        static = to_static(table, own_names(table, options), [name])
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


def lists_a_flag(column: pd.Series) -> bool:
    """Whether it has only ones, and so leaves out the periods in which it is 0."""
    return not cells.is_categorical(column) and bool((column.dropna() == 1).all())


def with_covariate(
    df: pd.DataFrame, side: pd.DataFrame, name: str, path: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sales with another file's covariate, and all that file's values."""
    values = _one_value_a_period(side, name)
    df = df.join(values, on=KEYS)
    if df[name].isna().all():
        raise InputError(f"{path} has no id and date in common with the sales")
    if lists_a_flag(side[name]) and df[name].hasnans:
        notes.append(f"{path} has only {name} = 1, so it is 0 in the other periods")
        df[name] = df[name].fillna(0)
    elif absent := sorted(set(df["unique_id"].unique()) - set(side["unique_id"].unique())):
        notes.append(Caution(f"{path} has no {name} for {listed(absent)}"))
    return df, values.reset_index()


def with_marks(
    df: pd.DataFrame, side: pd.DataFrame, name: str, path: str, usual: Mapping[str, int]
) -> pd.DataFrame:
    """The sales with another file's stock-outs. `usual` has each mark's value in an ordinary
    period, which the file may leave out. A stock-out with no row of sales gets one, as unknown."""
    if not side["unique_id"].isin(df["unique_id"].unique()).any():
        raise InputError(f"{path} has no id in common with the sales")
    with about(path):
        is_out = is_off(side[name].fillna(usual[name]), "yes", "no") == usual[name]
    marked = pd.MultiIndex.from_frame(side.loc[is_out, KEYS].drop_duplicates())
    sold = pd.MultiIndex.from_frame(df[KEYS])
    more = marked[~marked.isin(sold)].to_frame(index=False)
    spans = (
        df.groupby("unique_id", observed=True)["ds"].agg(["min", "max"]).reindex(more["unique_id"])
    )
    last = spans["max"].array if review.writes_zeros(df) else df["ds"].max()
    more = more[(more["ds"] > spans["min"].array) & (more["ds"] <= last)]
    more = more.assign(**{other: usual[other] for other in usual if other in df})
    df = df.assign(**{name: sold.isin(marked) ^ usual[name]})
    if more.empty:
        return df
    more = more.astype(df.dtypes[KEYS].to_dict()).assign(**{name: 1 - usual[name]})
    return pd.concat([df, more])
