"""A table of any layout as records: unique_id, ds and value columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._reading.ids import read_labels
from shmoe.forecast._reading.numbers import NumberReader, mostly_numbers
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import Table


class Records(NamedTuple):
    df: pd.DataFrame  # labelled by the file's row numbers
    headers: dict[str, str]  # what to call ds and the value in a message
    is_wide: bool = False
    splitters: Sequence[str] = ()  # the table's columns that tell apart rows which are added up
    blanks: int = 0  # cells of sales


def value_columns(
    table: Table, options: ReadOptions, extra: Sequence[str], values: list[pd.Series]
) -> tuple[NumberReader, dict[str, np.ndarray | pd.Categorical]]:
    """The table's number reader, and the `extra` columns as numbers or categories."""
    columns = {name: table.column(name) for name in extra}
    numeric = {
        k: c for k, c in columns.items() if k not in options.categorical and mostly_numbers(c)
    }
    read = NumberReader(
        [*values, *numeric.values()], table.decimal, table.delimiter, table.notes, table.stored
    )
    table.found["decimal"] = table.found.get("decimal") or read.shown_mark
    return read, {k: read(c) if k in numeric else read_labels(table, c) for k, c in columns.items()}


def _is_blank(column: pd.Series) -> pd.Series:
    """An empty cell or a dash, but not the likes of NA."""
    return column.isna() | column.isin(["-", "–", "—"])


def count_blanks(columns: Iterable[pd.Series]) -> int:
    return sum(int(_is_blank(column).sum()) for column in columns)


def blanks_as_zero(values: np.ndarray, column: pd.Series) -> np.ndarray:
    return np.where(_is_blank(column), 0, values)


def read_sold(read: NumberReader, column: pd.Series, options: ReadOptions) -> np.ndarray:
    return blanks_as_zero(read(column), column) if options.blanks == "zero" else read(column)
