"""Finds the columns that describe an item to a planner: its name, and its price."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.numbers import NumberReader
from shmoe.forecast._reading.tables import Table

STEADY = 0.8  # of an item's rows have its usual name


def _is_wordy(column: pd.Series) -> bool:
    """Whether it is text with more letters than digits, as a code is not."""
    text = "".join(map(str, column.dropna().head(200)))
    return sum(map(str.isalpha, text)) > 2 * sum(map(str.isdigit, text))


def description(table: pd.DataFrame) -> str | None:
    """The column of the items' names. Its header must say so, since a model saves it."""
    texts = [name for name in table if contents.some_numbers(table[name]) is None]
    named = [name for name in texts if words.says_only(name, words.ITEM | words.NAME)]
    named = [name for name in named if words.resembles(name, words.NAME) or _is_wordy(table[name])]
    return max(named, key=lambda name: table[name].nunique(), default=None)


def price(names: Iterable[object]) -> str | None:
    """A unit's price or cost, and not a line's amount."""
    found = (str(name) for name in names if words.has(name, words.PRICE))
    return next((name for name in found if not words.has(name, words.TOTAL)), None)


def _commonest(column: pd.Series, series: np.ndarray) -> tuple[pd.Series, float]:
    """By series code, and the share of the known cells that have it."""
    codes, values = cells.factorize(column, allow_empty=True)
    counts = pd.DataFrame({"series": series, "code": codes})[codes >= 0].value_counts()
    first = counts[~counts.index.get_level_values("series").duplicated()]
    keys = first.index.to_frame(index=False)
    usual = pd.Series(np.asarray(values, object)[keys["code"]], keys["series"], name=column.name)
    return usual, first.sum() / max(1, counts.sum())


def of_items(table: Table, unused: list[str], series: pd.Categorical, prices: bool) -> list[str]:
    """Sets `table.described` to unique_id and each item's usual name and price, and gives the
    columns that are still unused. A column that changes all the time is no name."""
    named = [name for name in unused if words.says_only(name, words.ITEM | words.NAME)]
    found = (_commonest(table.frame[name], series.codes) for name in named)
    steady = pd.DataFrame({usual.name: usual for usual, share in found if share >= STEADY})
    result = pd.DataFrame(index=range(len(series.categories)))
    if name := description(steady):
        result[name] = steady[name]
        table.notes.append(f"the items' names from {name}")
    numbers = (c for c in unused if contents.some_numbers(table.frame[c]) is not None)
    if prices and (name := price(numbers)):
        column = _commonest(table.frame[name], series.codes)[0]
        with contextlib.suppress(InputError):  # nothing was asked of it
            read = NumberReader([column], table.decimal, table.delimiter, stored=table.stored)
            result[name] = pd.Series(read(column), column.index)
    table.described = result.assign(unique_id=series.categories)
    return [name for name in unused if name not in result]
