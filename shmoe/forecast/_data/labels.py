"""The static columns of a panel's series, and the groups that they make."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.panel import DEFAULT_MASK, Panel
from shmoe.forecast.settings import Settings

GLANCE = 10_000  # rows, in which most columns that change over time show it


def read(frame: pd.DataFrame, names: Sequence[str], id_col: str, ids: pd.Index) -> pd.DataFrame:
    """A row for each id, with those of the columns that have one value a series."""
    codes, found = cells.factorize(frame[id_col], allow_empty=True)
    rows, columns = cells.match_ids(ids, found), {}
    for name in (name for name in names if list(frame.columns).count(name) == 1):
        with contextlib.suppress(TypeError, NotImplementedError):  # lists are no labels
            values, distinct = cells.factorize(frame[name], allow_empty=True)
            known, each = (values >= 0) & (codes >= 0), np.full(len(found) + 1, -1, np.int32)
            each[codes[known]] = values[known]
            if not (known & (each[codes] != values)).any():
                columns[name] = from_codes(each[rows], distinct)
    return pd.DataFrame(columns, range(len(ids)))


def gather(
    df: pd.DataFrame | None,
    static_df: pd.DataFrame | None,
    ids: pd.Index,
    settings: Settings,
    remembered: Panel | None,
) -> pd.DataFrame:
    """Any column of `static_df` or `df` that has one value a series, and those that were fitted."""
    id_col, table = settings.id_col, pd.DataFrame(index=range(len(ids)))
    if remembered is not None:
        fitted = of(remembered)
        table = read(fitted.assign(**{id_col: remembered.ids}), list(fitted), id_col, ids)
    temporal = {settings.time_col, settings.target_col, settings.mask_col or DEFAULT_MASK}
    temporal |= {
        id_col,
        settings.open_col or id_col,
        *settings.futr_exog_list,
        *settings.hist_exog_list,
    }
    for frame in (df, static_df):
        if isinstance(frame, pd.DataFrame) and list(frame.columns).count(id_col) == 1:
            names = [name for name in frame if isinstance(name, str) and name not in temporal]
            if names and len(frame) > GLANCE:
                names = list(read(frame[:GLANCE], names, id_col, ids[:1]))
            for name, column in read(frame, names, id_col, ids).items() if names else ():
                table[name] = column
    return table


def relabelled(panel: Panel, static_df: pd.DataFrame, settings: Settings) -> Panel:
    cells.require_columns(static_df, [settings.id_col], "static_df")
    return replace(panel, labels=gather(None, static_df, panel.ids, settings, panel))


def overlaid(panel: Panel, ids: pd.Index, newer: pd.DataFrame) -> pd.DataFrame:
    """The panel's labels, under the known ones of `newer`, which has a row for each id."""
    table, rows = of(panel).copy(), cells.match_ids(panel.ids, ids)
    for name, given in newer.reset_index(drop=True).reindex(rows).set_axis(table.index).items():
        if name in table and given.hasnans:
            given = given.astype(object).where(given.notna(), table[name].astype(object))
        table[name] = given.infer_objects()
    return table


def from_codes(codes: np.ndarray, values: pd.Index) -> pd.Series:
    """-1 gives an empty cell. Otherwise the values keep their type."""
    if values.dtype.kind in "biu" and codes.min() < 0:
        values = pd.Index(pd.Series(values).convert_dtypes())
    return pd.Series(values).reindex(codes).reset_index(drop=True)


def of(panel: Panel) -> pd.DataFrame:
    """`panel.labels`, and any static covariate that those lack."""
    table = pd.DataFrame(index=range(len(panel.ids))) if panel.labels is None else panel.labels
    missing = {
        name: values if categories is None else from_codes(values, pd.Index(categories))
        for name, (values, categories) in panel.static.items()
        if name not in table
    }
    return pd.concat([table, pd.DataFrame(missing, table.index)], axis=1)


def require(table: pd.DataFrame, names: Sequence[str], purpose: str) -> None:
    for name in names:
        if name not in table:
            known = f"there are {listed(table, 12)}" if table.shape[1] else "there is none at all"
            raise InputError(
                f"there is no column {name!r} with one value a series {purpose}; {known}"
            )


def group(table: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each series' group, and each group's first series. An empty label is a group too."""
    codes = np.zeros(len(table), np.int64)
    for name in names:
        own, values = pd.factorize(table[name], use_na_sentinel=False)
        order = sorted(range(len(values)), key=lambda i: cells.natural_key(values[i]))
        codes = np.unique(codes * len(values) + np.argsort(order)[own], return_inverse=True)[1]
    return codes, np.unique(codes, return_index=True)[1]


def texts(table: pd.DataFrame, names: Sequence[str], rows: np.ndarray) -> list[tuple[str, ...]]:
    """The labels of those series, the same whatever their type or encoding."""
    columns = [["" if pd.isna(v) else cells.label(v) for v in table[n].iloc[rows]] for n in names]
    looks = [cells.distinct_looks(column) for column in columns]
    return [tuple(column[i] for column in looks) for i in range(len(rows))]
