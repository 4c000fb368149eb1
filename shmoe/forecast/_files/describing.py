"""Finds the columns that describe an item to a planner: its name, and its price."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._files import contents, words
from shmoe.forecast._files.numbers import NumberReader
from shmoe.forecast._files.tables import Table

DISTINCT = 0.8  # of the items have a text of their own, where no header says that it is a name


def _is_wordy(column: pd.Series) -> bool:
    """Whether it is text with more letters than digits, as a code is not."""
    if not column.notna().any() or contents.some_numbers(column) is not None:
        return False
    text = "".join(map(str, column.dropna().head(200)))
    return not contents.holds_dates(column) and sum(map(str.isalpha, text)) > 2 * sum(
        map(str.isdigit, text)
    )


def description(table: pd.DataFrame) -> str | None:
    """Among columns with a row an item."""
    other = words.GROUP | words.PARTY
    named = [c for c in table if words.has(c, words.NAME) and not words.has(c, other)]
    if found := [name for name in named if contents.some_numbers(table[name]) is None]:
        return str(max(found, key=lambda name: table[name].nunique()))
    varied = (c for c in table if table[c].nunique() >= max(3, DISTINCT * len(table)))
    return next((c for c in varied if not words.has(c, other) and _is_wordy(table[c])), None)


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


def of_items(table: Table, unused: Sequence[str], series: pd.Categorical) -> pd.DataFrame:
    """unique_id, and each item's usual name and price where the table has them. An item may have
    been renamed, but a column that changes all the time is no name."""
    texts = [
        c for c in unused if c != "unique_id" and contents.some_numbers(table.frame[c]) is None
    ]
    found = (_commonest(table.frame[name], series.codes) for name in texts)
    steady = pd.DataFrame({usual.name: usual for usual, share in found if share >= DISTINCT})
    result = steady[list(filter(None, [description(steady)]))].reindex(
        range(len(series.categories))
    )
    if name := price(c for c in unused if c not in texts):
        column = _commonest(table.frame[name], series.codes)[0]
        with contextlib.suppress(InputError):  # nothing was asked of it
            read = NumberReader([column], table.decimal, table.delimiter, stored=table.stored)
            result[name] = pd.Series(read(column), column.index)
    return result.assign(unique_id=series.categories)
