"""Tables with one row a period and one column an item."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import contents, roles, subtotals, times, words
from shmoe.forecast._reading.ids import read_ids, spellings
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.records import read_sold, value_columns
from shmoe.forecast._reading.tables import Table

SOLD = words.QUANTITY | words.SALES | {"y"}
MEANINGFUL = SOLD | words.MONEY | words.NOT_SOLD | words.LABEL
MOST_MEASURES = 12  # columns of a report
MOST_IN_BASKET = 0.7  # of the orders have one item


def _could_be_an_item(column: pd.Series, values: np.ndarray) -> bool:
    name = str(column.name)
    if name.startswith("column ") and contents.is_counter(values):
        return False
    if words.unit_of(name) and times.part_of_date(column):
        return False
    return name[-1].isdecimal() or not set(words.words(name)) <= MEANINGFUL


def basket(columns: roles.Columns, found: list[str]) -> list[str]:
    """Those that are items, if each row is an order, in which most items' cells are empty or 0."""
    found = [name for name in found if np.mean(columns.numbers[name] > 0) < MOST_IN_BASKET]
    if len(found) < 3 or np.any([columns.numbers[c] > 0 for c in found], axis=0).mean() < 0.9:
        return []
    others = (name for name in columns.free if name not in columns.numbers)
    keys = [
        np.zeros_like(columns.times),
        *(contents.codes_of(columns.table.frame[c]) for c in others),
    ]
    is_panel = any(
        contents.repeats(key, columns.times)
        and contents.is_unique(contents.joint(key, columns.times))
        for key in keys
    )
    return [] if is_panel else found


def find(columns: roles.Columns, options: ReadOptions, may_ask: bool) -> list[str]:
    """The items' columns. Empty if the table has another layout.

    A few columns of counts may as well be the measures of a report, so it asks about those.
    """
    table, numbers = columns.table, columns.numbers
    found = [c for c, values in numbers.items() if _could_be_an_item(table.frame[c], values)]
    if options.layout == "items":
        if not numbers:
            raise InputError(f"no column holds an item's sales; {table.describe_columns()}")
        return basket(columns, found) or found or list(numbers)
    given = options.layout, options.id_cols, options.target_col, options.count_rows
    has_id = any(name not in numbers for name in roles.named_ids(table, columns.free))
    if any(given) or options.one_series or has_id:
        return []
    found = basket(columns, found) or (found if contents.is_unique(columns.times) else [])
    if len(found) < 2:
        return []
    sold = [name for name in numbers if words.has(name, SOLD)]
    is_many = len(found) > MOST_MEASURES
    are_counts = all(contents.is_whole(numbers[name]) for name in found)
    if not is_many and (sold or not are_counts):
        return []
    are_numbered = all(any(map(str.isdecimal, name)) for name in found)
    if may_ask and not (are_numbered or (is_many and not sold)):
        text = f"cannot tell whether {listed(found, 4)} are each an item (--layout items), or "
        others = [roles.sales_flags(table, [name]) for name in numbers]
        text += "measures, of which --target-col names the units sold"
        ask(table.notes, text, "--layout", "items", others=others)
    return found


def melt(
    table: Table,
    options: ReadOptions,
    items: list[str],
    ids: list[str],
    stamps: pd.Index,
    value: str,
    extra: Sequence[str],
) -> pd.DataFrame:
    """`ids` are columns, such as a store, that come before the item in a series' id."""
    columns, kept = [table.frame[name] for name in items], np.ones(len(items), bool)
    read, others = value_columns(table, options, extra, columns)
    values = np.stack([read_sold(read, c, options) if value == "y" else read(c) for c in columns])
    if value == "y":
        kept = ~subtotals.among_rows(values, items, table.notes)
    names, groups = pd.Index(items)[kept], read_ids(table, ids)
    labels = spellings(table, np.arange(len(names)), names)
    if ids:
        labels = [f"{group}/{label}" for label in labels for group in groups.categories]
    codes = np.add.outer(len(groups.categories) * np.arange(len(names)), groups.codes).ravel()
    merged, distinct = pd.factorize(pd.Index(labels))
    row = np.tile(np.arange(len(stamps)), len(names))
    frame = {"unique_id": pd.Categorical.from_codes(merged[codes], distinct), "ds": stamps[row]}
    frame[value] = values[kept].ravel()
    frame |= {name: column[row] for name, column in others.items()}
    return pd.DataFrame(frame, table.frame.index[row])
