"""The static columns of a panel's series, and the groups that they make."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.panel import DEFAULT_MASK, Panel
from shmoe.forecast.settings import Settings

DIGEST = "digest of "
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
    frames: Sequence[pd.DataFrame | None], ids: pd.Index, settings: Settings
) -> pd.DataFrame:
    """Any column of the frames that has one value a series."""
    id_col, table = settings.id_col, pd.DataFrame(index=range(len(ids)))
    temporal = {settings.time_col, settings.target_col, settings.mask_col or DEFAULT_MASK}
    temporal |= {
        id_col,
        settings.open_col or id_col,
        settings.sold_out_col or id_col,
        *settings.futr_exog_list,
        *settings.hist_exog_list,
    }
    for frame in frames:
        if isinstance(frame, pd.DataFrame) and list(frame.columns).count(id_col) == 1:
            names = [name for name in frame if isinstance(name, str) and name not in temporal]
            if names and len(frame) > GLANCE:
                names = list(read(frame[:GLANCE], names, id_col, ids[:1]))
            for name, column in read(frame, names, id_col, ids).items() if names else ():
                table[name] = column
    return table


def for_ids(panel: Panel, ids: pd.Index) -> pd.DataFrame:
    """The panel's labels, empty for the ids that it lacks."""
    table, key = of(panel), "\0id"
    return read(table.assign(**{key: panel.ids}), list(table), key, ids)


def relabelled(panel: Panel, table: pd.DataFrame, under: pd.DataFrame | None = None) -> Panel:
    """With those columns, and the others of `under` or of its own."""
    under = of(panel) if under is None else under
    others = under.drop(columns=table.columns, errors="ignore")
    return replace(panel, labels=pd.concat([others, table], axis=1))


def with_digests(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """With those of the columns that are a `DIGEST`: numbers that tell another column's values
    apart, so that a model can keep its groups without saving what they are called."""
    for name in names:
        if name.startswith(DIGEST) and (source := name.removeprefix(DIGEST)) in table:
            plain = [text for (text,) in texts(table, [source], np.arange(len(table)))]
            digests = pd.Series(pd.util.hash_array(np.array(plain, object)) >> 32, dtype="Int64")
            saved = table[name].astype("Int64") if name in table else None
            table = table.assign(**{name: digests.where(table[source].notna(), saved)})
    return table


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
            plain = [c for c in table if not c.startswith(DIGEST)]
            known = f"there are {listed(plain, 12)}" if plain else "there is none at all"
            raise InputError(
                f"there is no column {name!r} with one value a series {purpose}; {known}. Give it "
                "in static_df (COLUMN=FILE). A saved model keeps those that static_cols names"
            )


def adder(codes: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix that adds up rows by their codes."""
    return scipy.sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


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
