"""Tables with one column a period, such as pivots."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import (
    accounts,
    contents,
    describing,
    period_headers,
    roles,
    rows,
    subtotals,
    words,
)
from shmoe.forecast._reading.ids import group_columns, read_ids, with_groups
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.records import Records, blanks_as_zero, count_blanks, value_columns
from shmoe.forecast._reading.tables import Table

UNLIKELY = 1e-3


def _counts_rows(column: pd.Series) -> bool:
    name, cells_as_text = str(column.name), list(column.astype(str))
    if not name.startswith("column ") and not set(words.words(name)) <= {"id", "no", "nr"}:
        return False
    return any(cells_as_text == [str(i) for i in range(s, s + len(column))] for s in (0, 1))


def id_columns(
    table: Table, options: ReadOptions, free: Sequence[str], is_outline: bool = False
) -> list[str]:
    """For a table with one row a series. In an outline, a group's label stands only once."""
    if options.id_cols:
        return [str(table.column(name).name) for name in options.id_cols]
    texts = [name for name in free if contents.some_numbers(table.frame[name]) is None]
    free = [name for name in free if not (texts and _counts_rows(table.frame[name]))]
    named = roles.named_ids(table, free)
    if complete := [name for name in named if not table.frame[name].hasnans] or named:
        return complete[:1]
    if texts and is_outline:
        return [max(texts, key=lambda name: table.frame[name].nunique())]
    first = [name for name in free if table.frame[name].notna().any()][:1]
    keys = [name for name in texts if table.frame[name].is_unique]
    if first and keys and not table.frame[first[0]].is_unique:
        text = f"cannot tell whether {keys[0]} or {first[0]} holds the ids; name it with --id-col"
        ask(
            table.notes,
            text,
            *roles.id_flags(table, keys[:1]),
            others=[roles.id_flags(table, first)],
        )
        return keys[:1]
    return first


def _drop_totals(table: Table, labels: list[str], values: np.ndarray) -> None:
    rows_of_labels = table.frame[labels].to_numpy()
    texts = [" ".join(cells.label(c) for c in row if pd.notna(c)) for row in rows_of_labels]
    named = [text or "a total with no label" for text in texts]
    # Where the innermost label is empty, the row speaks for a group, whatever it adds up to.
    of_a_group = table.frame[labels[-1]].isna().to_numpy() & (len(labels) > 1)
    is_total = of_a_group & [words.has(text, words.TOTAL) for text in texts]
    if is_total.any():
        table.notes.append(f"left out totals: {listed(compress(texts, is_total))}")
    rest = np.flatnonzero(~is_total)
    is_total[rest] = subtotals.among_rows(values[rest], [named[row] for row in rest], table.notes)
    table.frame = table.frame[~is_total]
    rows.fill_down(table, labels[:-1])
    table.frame = table.frame[~(of_a_group & np.isnan(values).all(1))[~is_total]]


def _account(table: Table, ids: list[str], unused: list[str], key: np.ndarray) -> list[str]:
    """Gives the columns that tell apart rows which are added up."""
    if summaries := list(filter(period_headers.is_summary, unused)):
        table.notes.append(f"left out summaries: {listed(summaries)}")
    unused = [name for name in unused if name not in summaries]
    splitters = accounts.splitting(table, unused, key, None)
    accounts.warn_of_sums(table, ids, splitters, key)
    accounts.report_unused(table, [c for c in unused if c not in splitters], key, None)
    return splitters


def _yet_to_come(stamps: np.ndarray, is_empty: np.ndarray, notes: list[str]) -> np.ndarray:
    """The cells of the last periods, if too many are empty for that to be chance."""
    later = stamps > stamps[~is_empty].max()
    if not later.any() or is_empty[~later].mean() ** later.sum() > UNLIKELY:
        return np.zeros_like(later)
    first = cells.show(pd.Index(stamps[later]).min())
    notes.append(f"left out the periods from {first} on, which are all empty")
    return later


def melt(
    table: Table, options: ReadOptions, periods: list[str], value: str, extra: Sequence[str]
) -> Records:
    is_sales, names, known = value == "y", list(table.frame.columns), set(periods)
    taken = known | {table.column(name).name for name in extra if name not in options.groups}
    free = [name for name in names if name not in taken and names.count(name) == 1]
    labels = [name for name in free if names.index(name) < names.index(periods[0])]
    columns = [table.frame.iloc[:, at] for at, name in enumerate(names) if name in known]
    read, all_rows = value_columns(table, options, extra, columns)[0], table.frame.index
    values = np.stack([read(column) for column in columns], axis=1)
    is_empty, is_outline = np.isnan(values), len(labels) > 1 and table.frame[labels[0]].hasnans
    if is_sales and (
        names_of_rows := labels or [c for c in free if not period_headers.is_summary(c)]
    ):
        _drop_totals(table, names_of_rows, values)
    if is_sales and options.blanks == "zero":
        values = np.stack(list(map(blanks_as_zero, values.T, columns)), axis=1)
    rows.pick(table, options.where)
    if len(table.frame) < len(all_rows):
        values, is_empty = (a[all_rows.isin(table.frame.index)] for a in (values, is_empty))

    year = period_headers.year_column(table, labels, periods)
    possible = dict.fromkeys([*(labels or free), *roles.named_ids(table, free)])
    groups, candidates = group_columns(table, options), [c for c in possible if c != year]
    if not roles.named_ids(table, candidates):
        candidates = [name for name in candidates if name not in groups]
    ids = with_groups(table, options, id_columns(table, options, candidates, is_outline))
    table.found |= {"layout": "periods", "id_cols": ids}
    table.roles |= dict.fromkeys(ids, "the ids") | dict.fromkeys(periods, "a period's sales")
    before = table.frame.index
    rows.ask_about_blanks(table, ids)
    if is_sales:
        key = contents.joint(*(contents.codes_of(table.frame[c]) for c in free or periods[:1]))
        table.frame = table.frame[accounts.counted_rows(table, key, options.repeats)]
    values, is_empty = (a[before.isin(table.frame.index)] for a in (values, is_empty))
    table.notes.append(f"one column a period; ids from {' and '.join(ids) or 'nowhere'}")
    series, stamps = read_ids(table, ids), period_headers.read(table, options, periods, year)
    others, n = value_columns(table, options, extra, [])[1], len(periods)
    frame = {"unique_id": series.repeat(n), "ds": stamps.ravel(), value: values.ravel()}
    frame |= {name: column.repeat(n) for name, column in others.items()}
    df = pd.DataFrame(frame, table.frame.index.repeat(n))
    unused = [name for name in free if name not in (*ids, year, *groups)]
    unused, splitters = describing.of_items(table, unused, series, options.prices), list[str]()
    if is_sales and not is_empty.all():
        years = [contents.codes_of(table.frame[year])] if year else []
        splitters = _account(table, ids, unused, contents.joint(series.codes, *years))
        if (later := _yet_to_come(stamps, is_empty, table.notes)).any():
            df = df[~later.ravel()]
    headers = {"ds": period_headers.HEADER, value: "a cell"}
    return Records(df, headers, is_wide=True, splitters=splitters, blanks=count_blanks(columns))
