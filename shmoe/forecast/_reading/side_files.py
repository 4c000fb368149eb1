"""Files beside the sales: covariates, stock-outs, plans and each item's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.frames import is_off
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._io.report import Caution
from shmoe.forecast._reading import review, rows
from shmoe.forecast._reading.ids import respelled
from shmoe.forecast._reading.long_form import open_table, to_long, to_static
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.summing import onto_periods, to_periods
from shmoe.forecast._reading.tables import FIRST_SHEET, NoRows, Table, about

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


def _lists_a_flag(column: pd.Series) -> bool:
    """Whether it has only ones, and so leaves out the periods in which it is 0."""
    return not cells.is_categorical(column) and bool((column.dropna() == 1).all())


def _within_sales(keys: pd.DataFrame, df: pd.DataFrame) -> pd.DataFrame:
    """Those after their series' first row, and before its end."""
    dates = df.groupby("unique_id", observed=True)["ds"]
    spans = dates.agg(["min", "max"]).reindex(keys["unique_id"])
    last = spans["max"].array if review.writes_zeros(df) else df["ds"].max()
    return keys[(keys["ds"] > spans["min"].array) & (keys["ds"] <= last)]


class Beside(NamedTuple):
    """Adds other files' columns to the sales, whose ids and periods these are."""

    options: ReadOptions
    ids: pd.Index
    freq: str | int | Frequency | None
    like: pd.Timestamp | None
    notes: list[str]

    def _read(self, df: pd.DataFrame, name: str, path: str) -> pd.DataFrame:
        side = respelled(read_future(path, self.options, [name]), self.ids)
        if side["ds"].dtype != df["ds"].dtype:
            raise InputError(f"{path} and the sales must both hold dates, or both number periods")
        return side

    def with_covariate(
        self, df: pd.DataFrame, name: str, path: str
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Also all that file's values."""
        side = self._read(df, name, path)
        if is_flag := _lists_a_flag(side[name]):
            side = onto_periods(side, df["ds"], self.freq)
        else:
            side = to_periods(side, self.freq, [], like=self.like)
        values = _one_value_a_period(side, name)
        df = df.join(values, on=KEYS)
        if df[name].isna().all():
            raise InputError(f"{path} has no id and date in common with the sales")
        if is_flag and df[name].hasnans:
            self.notes.append(f"{path} has only {name} = 1, so it is 0 in the other periods")
            df[name] = df[name].fillna(0)
        elif absent := sorted(set(df["unique_id"].unique()) - set(side["unique_id"].unique())):
            self.notes.append(Caution(f"{path} has no {name} for {listed(absent)}"))
        return df, values.reset_index()

    def with_marks(
        self, df: pd.DataFrame, name: str, path: str, usual: Mapping[str, int]
    ) -> pd.DataFrame:
        """Of stock-outs. `usual` has each mark's value in an ordinary period, which the file may
        leave out. A stock-out with no row of sales gets one, as unknown."""
        try:
            side = onto_periods(self._read(df, name, path), df["ds"], self.freq)
        except NoRows:
            self.notes.append(f"{path} lists no stock-outs")
            return df.assign(**{name: usual[name]})
        if not side["unique_id"].isin(self.ids).any():
            raise InputError(f"{path} has no id in common with the sales")
        with about(path):
            is_out = is_off(side[name].fillna(usual[name]), "yes", "no") == usual[name]
        marked = pd.MultiIndex.from_frame(side.loc[is_out, KEYS].drop_duplicates())
        sold = pd.MultiIndex.from_frame(df[KEYS])
        df = df.assign(**{name: sold.isin(marked) ^ usual[name]})
        more = _within_sales(marked[~marked.isin(sold)].to_frame(index=False), df)
        marks = {other: usual[other] for other in usual if other in df} | {name: 1 - usual[name]}
        more = more.astype(df.dtypes[KEYS].to_dict()).assign(**marks)
        return df if more.empty else pd.concat([df, more])
