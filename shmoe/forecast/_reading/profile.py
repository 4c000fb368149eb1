"""What the columns of a table of records hold, and how they bear on one another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.forecast._reading import contents
from shmoe.forecast._reading.numbers import NumberReader, mostly_numbers

ENDS = 100_000  # rows at each end of a long file are looked at
LEAST_ROWS = 20  # to hold it against a column that its values do not come back
LEAST_REPEATS = 6  # rows that share a key with an earlier one, to say what follows that key
MOST_FACTORS = 12  # columns of numbers, among which a price is looked for
ALWAYS = 0.95


def _pairs(codes: np.ndarray) -> float:
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)


def pull(codes: np.ndarray, key: np.ndarray) -> float:
    """How far rows with one key agree in their codes, from 0 by chance to 1. Code 0 is left out."""
    known = (codes > 0) & (key > 0)
    codes, key = codes[known], key[known]
    if len(key) - len(pd.unique(key)) < LEAST_REPEATS:
        return 0.0
    chance = _pairs(codes) / (len(codes) * (len(codes) - 1) / 2)
    agreeing = _pairs(contents.joint(key, codes)) / _pairs(key)
    return (agreeing - chance) / (1 - chance) if chance < 1 else 0.0


class Profile:
    """`times` codes each row's period."""

    def __init__(self, frame: pd.DataFrame, names: Sequence[str], times: np.ndarray) -> None:
        rows = np.r_[:ENDS, -ENDS:0] if len(frame) > 2 * ENDS else slice(None)
        self.frame, self.times = frame.iloc[rows][list(names)], pd.factorize(times[rows])[0] + 1
        self.rows, self.periods = len(self.times), int(self.times.max())
        self.numbers: dict[str, np.ndarray] = {}
        self.codes = {name: contents.codes_of(column) for name, column in self.frame.items()}
        for name, column in self.frame.items():
            if column.dtype.kind not in "mM" and mostly_numbers(column):
                self.numbers[name] = NumberReader([column], None, None).leniently(column)

    def distinct(self, name: str) -> int:
        return int(self.codes[name].max())

    def empty(self, name: str) -> float:
        return float(np.mean(self.codes[name] == 0))

    def key(self, names: Sequence[str]) -> np.ndarray:
        """From 1, with 0 where one of them is empty."""
        codes = [self.codes[name] for name in names] or [np.ones(self.rows, int)]
        return np.asarray((contents.joint(*codes) + 1) * np.all(codes, axis=0))

    def comes_back(self, key: np.ndarray) -> bool | None:
        """Whether its values are seen in other periods, as an item's are and a receipt's are not.
        None if the file is too short to tell."""
        if key.any() and contents.repeats(key[key > 0], self.times[key > 0]):
            return True
        return False if self.rows >= LEAST_ROWS and self.periods > 1 else None

    def is_a_table(self, key: np.ndarray) -> bool:
        """Whether most series have one row in each period, as they have not in a list of sales."""
        is_full = 2 * self.rows > len(np.unique(key)) * self.periods
        return is_full and contents.is_unique(contents.joint(key, self.times))

    @staticmethod
    def are_alike(a: np.ndarray, b: np.ndarray) -> bool:
        """Whether two keys make the same series of the rows that have both."""
        a, b = (key[(a > 0) & (b > 0)] for key in (a, b))
        return len(a) > 0 and contents.follows(a, b) and contents.follows(b, a)

    def follows_time(self, name: str) -> bool:
        return pull(self.codes[name], self.times) > ALWAYS

    def is_money(self, name: str) -> bool:
        """Whether it is a whole multiple of another column that may be a price."""
        values = self.numbers[name][:2000]
        for other in (c for c in list(self.numbers)[:MOST_FACTORS] if c != name):
            price = self.numbers[other][:2000]
            units = (values / np.where(price > 1, price, np.nan))[values > 0]
            is_multiple = len(units) >= LEAST_REPEATS and np.nanmax(units, initial=0) > 1
            if is_multiple and np.mean(abs(units - units.round()) < 1e-6) > ALWAYS:
                return True
        return False
