"""Tells totals and subtotals from series, by their labels and by whether they add up.

Each candidate's values are hashed by a linear map, so a sum of many is checked by adding numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution
from shmoe.forecast._reading import words

LEAST_VARIETY = 3  # distinct values, for a sum with an ordinary name to be no accident
LEAST_VALUES = 6


def _hashes(unit: np.ndarray, place: np.ndarray, values: np.ndarray, units: int) -> np.ndarray:
    weights = np.random.default_rng(0).integers(2**63, size=int(place.max()) + 1, dtype=np.uint64)
    thousandths = np.round(np.nan_to_num(values).clip(-1e15, 1e15) * 1000).astype(np.int64)
    sums = np.zeros(units, np.uint64)
    np.add.at(sums, unit, thousandths.view(np.uint64) * weights[place])
    return sums


def _named_sums(sums: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The named ones that equal all the others, or a run of them that ends or starts beside it."""
    running = np.cumsum(np.where(named, np.uint64(0), sums))
    edges = np.append(running, np.uint64(0))
    found = np.isin(running - sums, edges) | np.isin(running + sums, edges) | (sums == running[-1])
    return named & found & ((sums != 0) | (named & found & (sums != 0)).any())


def _heads(sums: np.ndarray) -> list[int]:
    """The subtotals, if each stands over its members and together they cover everything."""
    running = np.cumsum(sums)
    last_with = {value: i for i, value in enumerate(running.tolist())}
    ends, heads, at = (running + sums).tolist(), [], 0
    while at < len(sums):
        if (end := last_with.get(ends[at], -1)) <= at:
            return []
        heads.append(at)
        at = end + 1
    return heads if np.count_nonzero(sums) > 2 * len(heads) else []


def _unnamed_sums(sums: np.ndarray) -> np.ndarray:
    """Subtotals above or below their members, and a total of them at either end."""
    found, places = np.zeros(len(sums), bool), np.arange(len(sums))
    for order in (places, places[::-1]):
        for inner, outer in ((order, []), (order[1:], order[:1]), (order[:-1], order[-1:])):
            heads = inner[_heads(sums[inner])]
            if len(heads) and all(sums[i] == sums[heads].sum() for i in outer):
                found[[*heads, *outer]] = True
                return found
    return found


def find(
    unit: np.ndarray, place: np.ndarray, values: np.ndarray, labels: Sequence[str], notes: list[str]
) -> np.ndarray:
    """Which of `labels` are sums of others. Each value belongs to a `unit`, which indexes them in
    the file's order, and to a `place`, such as its period."""
    sums, found = _hashes(unit, place, values, len(labels)), np.zeros(len(labels), bool)
    named = np.array([words.has(text, words.TOTAL | {"all", "alle"}) for text in labels])
    if named.any() and not named.all():
        found = _named_sums(sums, named)
        # An item with such a name hides the sums that it is a part of.
        plain_totals = np.array([words.is_total(text) for text in labels])
        for suspect in np.flatnonzero(named & ~found & ~plain_totals)[:20]:
            if not found[suspect]:
                found |= _named_sums(sums, named & (np.arange(len(named)) != suspect))
    rest = np.flatnonzero(~found)
    if len(rest) > 2 and (more := rest[_unnamed_sums(sums[rest])]).size:
        sold = pd.Series(values[np.isin(unit, more)]).loc[lambda v: v > 0]
        if sold.nunique() >= LEAST_VARIETY and len(sold) >= LEAST_VALUES:
            found[more] = True
            names = listed(labels[i] for i in more)
            notes.append(Caution(f"left out what only adds up others: {names}"))
        elif len(sold) >= LEAST_VALUES:
            names = listed(labels[i] for i in more)
            notes.append(Caution(f"forecast as a series, though it adds up others: {names}"))
    if (found & named).any():
        notes.append(f"left out totals: {listed(compress(labels, found & named))}")
    if kept := [text for text in compress(labels, named & ~found) if words.has(text, words.TOTAL)]:
        notes.append(Caution(f"{listed(kept)} does not add up the others, so it is read as sales"))
    return found


def among_rows(values: np.ndarray, labels: Sequence[str], notes: list[str]) -> np.ndarray:
    """`find`, for the rows of a matrix."""
    unit, place = np.nonzero(np.nan_to_num(values))
    if not len(unit):
        return np.zeros(len(values), bool)
    return find(unit, place, values[unit, place], labels, notes)
