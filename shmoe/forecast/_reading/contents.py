"""What a column's contents say about its role."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells
from shmoe.forecast._reading import dates
from shmoe.forecast._reading.numbers import NumberReader, mostly_numbers

SAMPLE = 50_000  # rows, for evidence that need not be exact
CLOCK = re.compile(r"(?i)\d\d?:\d\d(:\d\d)?( ?[ap]m)?")
LEAST_COUNTED = 8  # distinct values, to call a column a counter


def codes_of(column: pd.Series) -> np.ndarray:
    """From 0 up, with one code for the empty cells."""
    return cells.factorize(column, allow_empty=True)[0] + 1


def joint(*codes: np.ndarray) -> np.ndarray:
    """A code for each combination."""
    key = codes[0]
    for more in codes[1:]:
        key = pd.factorize(key.astype(np.int64) * (int(more.max()) + 1) + more)[0]
    return key


def is_unique(key: np.ndarray) -> bool:
    return bool(np.bincount(key).max() <= 1)


def follows(codes: np.ndarray, key: np.ndarray) -> bool:
    """Whether rows with the same key have the same code."""
    each = np.zeros(int(key.max()) + 1, codes.dtype)
    each[key] = codes
    return bool((each[key] == codes).all())


def repeats(codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether its values come back in other periods, as an item's do and a receipt's do not."""
    pairs = joint(codes, times)
    owners = np.zeros(int(pairs.max()) + 1, np.int64)
    owners[pairs] = codes
    return bool(np.mean(np.bincount(owners)[codes] > 1) >= 0.2)


def _head(column: pd.Series, rows: int) -> pd.Series:
    return column if len(column) <= rows else column.iloc[:rows]


def _first_cells(column: pd.Series, count: int = 20) -> list[object]:
    """That are not empty."""
    values = _head(column, SAMPLE).array
    return list(values[np.flatnonzero(~values.isna())[:count]])


def holds_dates(column: pd.Series) -> bool:
    """Numbers like 45000 or 202401 do not count: only a header can make them dates."""
    sample = _first_cells(column)
    return 2 * sum(dates.is_date(cell) and not dates.is_step(cell) for cell in sample) > len(sample)


def holds_periods(column: pd.Series) -> bool:
    sample = _first_cells(column)
    return 2 * sum(dates.is_date(cell) or dates.is_step(cell) for cell in sample) > len(sample)


def some_numbers(column: pd.Series) -> np.ndarray | None:
    """The first rows' values, with NaN where they are none, or None for a column of text."""
    sample = _head(column, SAMPLE)
    if sample.dtype.kind in "mM" or not mostly_numbers(sample):
        return None
    return NumberReader([sample], None, None).leniently(sample)


def is_whole(values: np.ndarray) -> bool:
    return (
        bool((values[~np.isnan(values)] % 1 == 0).mean() > 0.9)
        if np.isfinite(values).any()
        else True
    )


def is_counter(values: np.ndarray, key: np.ndarray | None = None) -> bool:
    """Whether it runs one way down the rows, or down those of each `key`, or is a dense run of
    serial numbers in any order."""
    known = pd.Series(values).dropna()
    distinct = known.nunique()
    if distinct < LEAST_COUNTED or not is_whole(values):
        return False
    steps = (known if key is None else known.groupby(key[known.index])).diff().dropna()
    moves = np.sign(steps[steps != 0])
    is_serial = distinct == len(known) == known.max() - known.min() + 1
    return bool(is_serial or (len(moves) >= LEAST_COUNTED and abs(moves.mean()) > 0.9))


def is_code(values: np.ndarray) -> bool:
    """Whole numbers that all have the same five or more digits, as no item's sales have."""
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 10_000 or not is_whole(known):
        return False
    return bool(np.ptp(np.floor(np.log10(known))) == 0)


def shows_currency(column: pd.Series) -> bool:
    return bool(column.head(100).astype(str).str.contains(r"[$€£¥]").any())


def shows_rate(column: pd.Series) -> bool:
    return "%" in str(column.name) or bool(column.head(100).astype(str).str.endswith("%").any())


def is_clock(column: pd.Series) -> bool:
    sample = _first_cells(column)
    return bool(sample) and all(CLOCK.fullmatch(str(cell)) for cell in sample)
