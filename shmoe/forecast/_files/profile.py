"""What the columns of a table of records hold, and how they bear on one another."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from shmoe.forecast._files import contents
from shmoe.forecast._files.numbers import NumberReader, mostly_numbers

ENDS = 100_000  # rows at each end of a long file are looked at
LEAST_ROWS = 20  # to hold it against a column that its values do not come back
LEAST_REPEATS = 6  # rows that share a key with an earlier one, to say what follows that key
MOST_FACTORS = 12  # columns of numbers, among which products are looked for
ALWAYS, MOSTLY = 0.95, 0.6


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


def _number_codes(values: np.ndarray) -> np.ndarray:
    """To three digits. Zeros are left out, as the sales of slow items agree in little else."""
    values = np.where(np.isfinite(values) & (values != 0), values, np.nan)
    unit = 10 ** (np.floor(np.log10(np.abs(values))) - 2)
    return np.asarray(pd.factorize(np.round(values / unit) * unit)[0] + 1)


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

    def chance_repeats(self, key: np.ndarray) -> float:
        """If no series has two rows in a period, how many such pairs chance would have given."""
        if self.rows < 2 or not contents.is_unique(contents.joint(key, self.times)):
            return 0.0
        return _pairs(self.times) * _pairs(key) / (self.rows * (self.rows - 1) / 2)

    @staticmethod
    def are_alike(a: np.ndarray, b: np.ndarray) -> bool:
        """Whether two keys make the same series of the rows that have both."""
        a, b = (key[(a > 0) & (b > 0)] for key in (a, b))
        return len(a) > 0 and contents.follows(a, b) and contents.follows(b, a)

    def follows_time(self, name: str) -> bool:
        return pull(self.codes[name], self.times) > ALWAYS

    @cached_property
    def _orders(self) -> list[str]:
        """The columns whose values each keep to one period."""
        return [name for name, codes in self.codes.items() if self.comes_back(codes) is False]

    def follows_order(self, name: str) -> bool:
        """As a customer does: the lines of one order have different items."""
        keys = (self.codes[c] for c in self._orders if c != name and self._is_key(c))
        return any(pull(self.codes[name], key) > ALWAYS for key in keys)

    def _is_key(self, name: str) -> bool:
        values = self.numbers.get(name)
        return values is None or contents.is_code(values) or contents.is_counter(values)

    @cached_property
    def _varying(self) -> list[str]:
        return [name for name in self.numbers if self.distinct(name) > 1][:MOST_FACTORS]

    @cached_property
    def triples(self) -> list[tuple[str, str, str]]:
        """A product and its two factors, in both orders. A tax may lie on top."""
        found = []
        for product, a, b in permutations(self._varying, 3):
            x, y, z = (self.numbers[name][:2000] for name in (a, b, product))
            known = (x > 0) & (y > 0) & (z > 0)
            if known.sum() >= LEAST_REPEATS and min(np.ptp(x[known]), np.ptp(y[known])) > 0:
                ratios = z[known] / (x[known] * y[known])
                middle = np.median(ratios)
                is_steady = np.mean(np.abs(ratios / middle - 1) < 0.01) > MOSTLY
                if is_steady and 0.5 < middle < 1.5:
                    found.append((product, a, b))
        return found

    @cached_property
    def rates(self) -> list[tuple[str, str, str]]:
        """A product, a whole factor of it, and a column that the other factor goes with."""
        found = []
        keys = [name for name, codes in self.codes.items() if self.comes_back(codes)]
        for product, factor in permutations(self._varying, 2):
            units, money = self.numbers[factor], self.numbers[product]
            is_larger = np.nansum(money) > np.nansum(units) or not contents.is_whole(money)
            if not is_larger or not contents.is_whole(units):
                continue
            rate = _number_codes(money / np.where(units > 0, units, np.nan))
            is_one = np.bincount(rate, minlength=2)[1:].max() > ALWAYS * np.count_nonzero(rate)
            for key in (key for key in keys if key not in (product, factor)):
                codes = self.codes[key]
                varies = max(self.pull_of(name, key) for name in (factor, product)) < MOSTLY
                if varies and rate.any() and (is_one or pull(rate, codes) > MOSTLY):
                    found.append((product, factor, "" if is_one else key))
        return found

    @cached_property
    def products(self) -> dict[str, set[str]]:
        """Each column that is a product of others, and those of its factors that are columns."""
        found: dict[str, set[str]] = {}
        for product, factor, _ in (*self.triples, *self.rates):
            found.setdefault(product, set()).add(factor)
        return found

    def pull_of(self, name: str, key: str) -> float:
        return pull(np.where(self.numbers[name] == 0, 0, self.codes[name]), self.codes[key])

    def is_steady(self, name: str, key: str) -> bool:
        """Whether a number goes with that column, as a price does with an item: it is mostly the
        same, or moves far less than a count of its size would."""
        if self.pull_of(name, key) > MOSTLY:
            return True
        values = pd.Series(self.numbers[name])[self.codes[key] > 0]
        by_key = values.groupby(self.codes[key][self.codes[key] > 0])
        within = float(np.nan_to_num((values - by_key.transform("mean")).pow(2).sum()))
        within /= max(1, repeats := values.count() - by_key.ngroups)
        is_calm = within < min(0.3 * values.mean(), 0.05 * values.var())
        return bool(repeats >= LEAST_REPEATS and values.mean() > 10 and is_calm)

    @cached_property
    def attributes(self) -> dict[str, list[str]]:
        """For each column that comes back, the numbers that go with it."""
        keys = [c for c, codes in self.codes.items() if self.comes_back(codes)]
        keys = [c for c in keys if c not in self.products and not self.follows_time(c)]
        return {
            key: [c for c in self._varying if c != key and self.is_steady(c, key)] for key in keys
        }

    def stocks(self, key: np.ndarray) -> list[tuple[str, str]]:
        """Each column that falls by another from one row of a series to the next, and that one."""
        order, found = np.argsort(key, kind="stable"), []
        goes_on = np.diff(key[order]) == 0
        values = {name: self.numbers[name][order] for name in self._varying}
        for stock, by in permutations(values, 2):
            falls = -np.diff(values[stock])
            for amounts in (values[by][1:], values[by][:-1]):  # it is counted after, or before
                is_equal = (falls == amounts)[goes_on & (amounts > 0)]
                if len(is_equal) >= LEAST_REPEATS and is_equal.mean() > MOSTLY:
                    found.append((stock, by))
        return found
