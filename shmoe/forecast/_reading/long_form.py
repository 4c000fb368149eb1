"""Brings a table of any layout to long form: unique_id, ds and value columns, one row a record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution, asking_once
from shmoe.forecast._reading import (
    accounts,
    contents,
    describing,
    items,
    odd_rows,
    period_headers,
    roles,
    rows,
    times,
    wide,
    words,
)
from shmoe.forecast._reading.ids import group_columns, read_ids, refuse_dated_groups, with_groups
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.records import Records, count_blanks, read_sold, value_columns
from shmoe.forecast._reading.tables import Table, read_table

USUAL_NAMES = {"id": roles.USUAL_IDS, "time": times.USUAL, "target": roles.USUAL_SALES}


def open_table(path: str, options: ReadOptions) -> Table:
    expected = " ".join(USUAL_NAMES.values()).split()
    expected += [*options.id_cols, *filter(None, [options.time_col, options.target_col])]
    return replace(
        read_table(path, expected, options.encoding, options.sheet), decimal=options.decimal
    )


def _drop_twin_columns(table: Table, extra: Sequence[str]) -> None:
    names = table.frame.columns
    needed = words.QUANTITY | words.SALES | words.ITEM | times.DATED | {"y", "ds", "id"}
    for name in names[names.duplicated()]:
        if words.has(name, needed) or name in extra:
            raise InputError(f"{table.path} has more than one column named {name!r}; rename one")
        table.notes.append(Caution(f"not used, since several columns have the name: {name}"))
    table.frame = table.frame.loc[:, ~names.duplicated(keep=False)]


class _Dates(NamedTuple):
    names: list[str]
    codes: np.ndarray  # each row's
    stamps: pd.Index  # each code's


def _read_times(table: Table, options: ReadOptions, free: list[str], ids: list[str]) -> _Dates:
    """Picks the rows too."""
    given = options.time_col
    dated = times.given_columns(table, given) if given else times.choose(table, free)
    rows.drop_undated_totals(table, dated)
    odd_rows.drop_sums(table)
    named = [name for name in roles.named_ids(table, free) if words.words(name) != ("id",)]
    rows.fill_down(table, [*dated, *(ids or named[:1])])
    rows.pick(table, options.where)
    rows.ask_about_blanks(table, dated)
    codes, stamps = times.read(table, dated, options)
    table.found["time_col"] = ",".join(dated)
    table.roles |= dict.fromkeys(dated, "the dates")
    return _Dates(dated, pd.factorize(stamps)[0][codes], stamps.unique())


def _without_blank_ids(table: Table, ids: list[str], dates: _Dates) -> _Dates:
    before = table.frame.index
    rows.fill_down(table, ids)
    rows.ask_about_blanks(table, ids)
    table.found["id_cols"] = ids
    table.roles |= dict.fromkeys(ids, "the ids")
    return dates._replace(codes=dates.codes[before.isin(table.frame.index)])


def _read_items(
    columns: roles.Columns,
    options: ReadOptions,
    found: list[str],
    ids: list[str],
    dates: _Dates,
    value: str,
    extra: Sequence[str],
) -> Records:
    """A table with a column an item."""
    table, groups = columns.table, group_columns(columns.table, options)
    is_basket, found = items.basket(columns, found), [name for name in found if name not in groups]
    free, title = [name for name in columns.free if name not in found], " and ".join(dates.names)
    if not ids and not is_basket and not contents.is_unique(dates.codes):
        ids = roles.Columns(table, free, dates.codes).ids(())
    ids = with_groups(table, options, ids)
    table.found |= {"layout": "items"}
    table.roles |= dict.fromkeys(found, "an item's sales")
    dates = _without_blank_ids(table, ids, dates)
    own = replace(options, blanks="zero") if is_basket else options
    df = items.melt(table, own, found, ids, dates.stamps[dates.codes], value, extra)
    table.notes.append(f"one column an item ({listed(found, 4)}), dates from {title}")
    unused = [name for name in free if name not in (*ids, *groups)]
    accounts.report_unused(table, unused, read_ids(table, ids).codes, dates.codes)
    blanks = count_blanks(table.frame[name] for name in found)
    return Records(df, {"ds": title, value: "a cell"}, is_wide=True, blanks=blanks)


def read_records(
    table: Table, options: ReadOptions, value: str | None, extra: Sequence[str] = ()
) -> Records:
    """`to_long`, which leaves its questions among the table's notes."""
    odd_rows.drop_units(table)
    if value is not None and (periods := period_headers.find(table, options)):
        return wide.melt(table, options, periods, value, extra)
    _drop_twin_columns(table, extra)
    odd_rows.take_headings(table)
    if value is not None and value != "y" and table.find(value):
        extra, value = [*extra, value], None
    ids = [str(table.column(name).name) for name in options.id_cols]
    is_given = value == "y" and options.target_col
    target = str(table.column(str(options.target_col)).name) if is_given else None
    groups = group_columns(table, options)
    taken = {*ids, target, *(table.column(c).name for c in extra if c not in options.groups)}
    dates = _read_times(table, options, [c for c in table.frame.columns if c not in taken], ids)
    refuse_dated_groups(table, options, dates.codes)
    taken |= set(dates.names)
    free = [name for name in table.frame.columns if name not in taken]
    columns, title = roles.Columns(table, free, dates.codes), " and ".join(dates.names)

    if value is not None and (found := items.find(columns, options, may_ask=value == "y")):
        return _read_items(columns, options, found, ids, dates, value, extra)
    if value not in ("y", None):
        raise InputError(f"{table.path} has no column {value!r}; {table.describe_columns()}")
    lacks_sales = value is not None and not (target or options.count_rows)
    if not (ids or options.one_series):
        ids = columns.ids(columns.likely_sales() if lacks_sales else ())
    ids = with_groups(table, options, ids)
    target = columns.sales(ids) if lacks_sales else target
    dates = _without_blank_ids(table, ids, dates)
    table.found |= {"layout": "long", "one_series": not ids}
    table.found |= {"target_col": target, "count_rows": not target}
    table.roles |= {target: "the units sold"} if target else {}

    sales = [] if target is None else [table.frame[target]]
    read, others = value_columns(table, options, extra, sales)
    frame = {"unique_id": read_ids(table, ids), "ds": dates.stamps[dates.codes], **others}
    df = pd.DataFrame(frame, table.frame.index)
    if value is None:
        return Records(df, {"ds": title})
    df["y"] = read_sold(read, sales[0], options) if sales else np.ones(len(df))
    source = f"sales from {target}" if sales else "each row is one sale"
    series = f"ids from {' and '.join(ids)}" if ids else "one series"
    table.notes.append(f"{series}, dates from {title}, {source}")
    unused = [name for name in free if name not in (*ids, target, *groups)]
    unused = describing.of_items(table, unused, df["unique_id"].array, options.prices)
    df, splitters = accounts.account_for_records(table, df, ids, unused, options.repeats)
    headers = {"ds": title, "y": target or "the count of rows"}
    return Records(df, headers, splitters=splitters, blanks=count_blanks(sales))


def to_long(
    table: Table, options: ReadOptions, value: str | None, extra: Sequence[str] = ()
) -> pd.DataFrame:
    """`value` names what the table measures: "y" for sales, or None for only the `extra` columns.

    Rows keep the file's row numbers as their labels.
    """
    with asking_once(table.path, table.notes):
        records = read_records(table, options, value, extra)
    return records.df


def to_static(table: Table, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    """unique_id and `names`, from a table with one row a series."""
    taken = {table.column(name).name for name in names}
    with asking_once(table.path, table.notes):
        ids = wide.id_columns(table, options, [c for c in table.frame.columns if c not in taken])
        columns = value_columns(table, options, names, [])[1]
    return pd.DataFrame({"unique_id": read_ids(table, ids), **columns}, table.frame.index)
