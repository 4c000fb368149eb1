"""Tables with one row a period and one column an item."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._files import contents, roles, subtotals, times, words
from shmoe.forecast._files.ids import read_ids, spellings
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.records import read_sold, value_columns
from shmoe.forecast._files.tables import Table

SOLD = words.QUANTITY | words.SALES | {"y"}
MEANINGFUL = SOLD | words.MONEY | words.NOT_SOLD | words.LABEL
MOST_MEASURES = 8  # columns; more are items, whatever they happen to multiply to
MOST_IN_BASKET = 0.7  # of the orders have one item


def _could_be_an_item(column: pd.Series, values: np.ndarray) -> bool:
    name = str(column.name)
    if name.startswith("column ") and contents.is_counter(values):
        return False
    if words.unit_of(name) and times.part_of_date(column):
        return False
    return name[-1].isdecimal() or not set(words.words(name)) <= MEANINGFUL


def _are_measures(guesser: roles.Guesser, found: list[str]) -> bool:
    """Whether one is the product of others, or goes with a label as a price does."""
    if len(found) > MOST_MEASURES:
        return False
    profile = guesser.profile(guesser.free[: roles.MOST_COLUMNS])
    texts = [name for name in profile.codes if name not in profile.numbers]
    priced = [
        *(key for _, _, key in profile.rates),
        *(c for c in texts if profile.attributes.get(c)),
    ]
    labels = [c for c in priced if c in texts and not contents.is_periodic(profile.codes[c])]
    return bool(profile.triples or labels)


def basket(guesser: roles.Guesser) -> list[str]:
    """The items' columns of a table with a row an order, where most cells are empty or 0."""
    table, numbers = guesser.table, guesser.numbers
    found = [
        name
        for name, values in numbers.items()
        if np.mean(values > 0) < MOST_IN_BASKET
        and contents.is_whole(values)
        and _could_be_an_item(table.frame[name], values)
        and not words.has(name, words.TOTAL)
    ]
    if len(found) < 3 or np.any([numbers[name] > 0 for name in found], axis=0).mean() < 0.9:
        return []
    if any(words.has(name, words.QUANTITY) for name in numbers):
        return []
    others = [name for name in guesser.free if name not in numbers]
    keys = (contents.codes_of(table.frame[name]) for name in others)
    is_panel = any(
        contents.repeats(key, guesser.times)
        and contents.is_unique(contents.joint(key, guesser.times))
        for key in keys
    )
    is_panel = guesser.is_complete if contents.is_unique(guesser.times) else is_panel
    return [] if is_panel or roles.named_ids(table, others) else found


def find(guesser: roles.Guesser, options: ReadOptions) -> list[str]:
    """The items' columns. Empty if the table has another layout."""
    if options.layout != "items" and (
        options.layout or options.id_cols or options.target_col or options.count_rows
    ):
        return []
    table, measures = guesser.table, guesser.measures()
    if found := basket(guesser):
        return found
    if options.layout == "items":
        found = [c for c, values in measures.items() if _could_be_an_item(table.frame[c], values)]
        if not measures:
            raise InputError(f"no column holds an item's sales; {table.describe_columns()}")
        return found or list(measures)
    if options.one_series:
        return []
    has_id = any(c not in guesser.numbers for c in roles.named_ids(table, guesser.free))
    if has_id or not contents.is_unique(guesser.times):
        return []
    found = [
        c for c, values in guesser.numbers.items() if _could_be_an_item(table.frame[c], values)
    ]
    named = [name for name in measures if words.has(name, SOLD)]
    if named and (len(found) < 4 or not set(named) <= set(found)):
        return []
    are_counts = all(contents.is_whole(guesser.numbers[name]) for name in found)
    is_likely = len(found) > 1 and (are_counts or len(found) > 5)
    return found if is_likely and not _are_measures(guesser, found) else []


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
