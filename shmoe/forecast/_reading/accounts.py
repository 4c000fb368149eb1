"""Accounts for the columns that were not used, and for the rows that are added up."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution, ask
from shmoe.forecast._reading import contents, subtotals, words
from shmoe.forecast._reading.tables import Table

UNLIKELY = 0.01


def _is_label(column: pd.Series, key: np.ndarray) -> bool:
    values = contents.some_numbers(column)
    if values is None:
        return not contents.is_clock(column) and not contents.holds_dates(column)
    if words.has(column.name, words.LABEL | words.GROUP):
        return True
    if words.has(column.name, words.MONEY | words.SALES | words.QUANTITY | words.NOT_SOLD):
        return False
    completes = contents.is_unique(contents.joint(key, contents.codes_of(column)))
    return completes and contents.is_whole(values)


def splitting(
    table: Table, unused: Sequence[str], key: np.ndarray, times: np.ndarray | None
) -> list[str]:
    """The labels, such as a store, that tell apart rows with the same `key`."""
    found = []
    for name in () if contents.is_unique(key) else unused:
        codes = contents.codes_of(table.frame[name])
        comes_back = times is None or contents.repeats(codes, times)
        if comes_back and not contents.follows(codes, key) and _is_label(table.frame[name], key):
            found.append(name)
    return found


def warn_of_sums(
    table: Table, ids: Sequence[str], splitters: Sequence[str], key: np.ndarray
) -> None:
    """Of rows that a label tells apart, and of repeats where the file is no list of sales."""
    if splitters:
        first = table.frame[splitters[0]]
        values = [cells.label(value) for value in first.dropna().unique()]
        names = [table.spell(name) for name in (*splitters[:3], *ids)]
        apart, one = shlex.join(names), shlex.quote(f"{names[0]}={values[0]}")
        text = (
            f"rows that differ in {listed(splitters)} are added up ({first.name} holds "
            f"{listed(values, 4)}); --id-col {apart} keeps them apart, and --where {one} picks one"
        )
        table.notes.append(Caution(text))
    elif 0 < 2 * len(again := np.flatnonzero(np.bincount(key)[key] > 1)) < len(key):
        rows = listed(table.frame.index[key == key[again[0]]], 3)
        text = f"{len(again):,} rows share a series and period, and are added up: such as {rows}"
        table.notes.append(Caution(text))


def counted_rows(
    table: Table, key: np.ndarray, repeats: str | None, chance: np.ndarray | None = None
) -> np.ndarray:
    """Those that count. Rows that are alike in every cell may be two sales, or one that was
    exported twice. It asks if all with one `key` are, beyond each row's `chance` of that."""
    is_twin, again = np.zeros(len(key), bool), np.bincount(key)[key] > 1
    is_twin[again] = table.frame[again].assign(**{"\0": key[again]}).duplicated()
    are_all = 0 < is_twin.sum() == len(key) - len(pd.unique(key))
    if repeats is None and are_all and (chance is None or chance[is_twin].prod() < UNLIKELY):
        rows = listed(table.frame.index[key == key[is_twin.argmax()]], 3)
        text = f"{again.sum():,} rows are alike in every cell, such as {rows}. --repeats once "
        text += "takes them for one that was exported twice, and --repeats sum adds them up"
        ask(table.notes, text, "--repeats", repeats := "once", others=[("--repeats", "sum")])
    if repeats != "once" or not is_twin.any():
        return np.ones(len(key), bool)
    table.notes.append(f"left out {is_twin.sum():,} rows that repeat another")
    return ~is_twin


def _chance_of_a_twin(df: pd.DataFrame) -> np.ndarray:
    """That another sale of the row's series has its size."""
    sizes = df.groupby(["unique_id", "y"], observed=True, dropna=False)["y"].transform("size")
    return np.asarray(sizes / df.groupby("unique_id", observed=True)["y"].transform("size"))


def _is_harmless(column: pd.Series, series: np.ndarray, times: np.ndarray | None) -> bool:
    """Whether it only describes the series or the date, or numbers the rows."""
    codes, values = contents.codes_of(column), contents.some_numbers(column)
    if codes.max() == codes.min() or contents.is_clock(column):
        return True
    if values is not None and contents.is_counter(values):
        return True
    if times is None:  # beside the periods, a number may be one that was not recognised
        return values is None and contents.follows(codes, series)
    names_the_date = words.unit_of(column.name) is not None and contents.follows(codes, times)
    return names_the_date or contents.follows(codes, series)


def report_unused(
    table: Table, unused: Sequence[str], series: np.ndarray, times: np.ndarray | None
) -> None:
    if harmless := [name for name in unused if _is_harmless(table.frame[name], series, times)]:
        table.notes.append(f"not needed: {listed(harmless, 30)}")
    if others := [name for name in unused if name not in harmless]:
        hint = "--target-col, --id-col, --futr-exog, --hist-exog and --stat-exog take a column"
        table.notes.append(Caution(f"not used: {listed(others, 30)}; {hint}"))


def _without_totals(
    table: Table, df: pd.DataFrame, labels: list[str], times: np.ndarray
) -> np.ndarray:
    """The rows that are not of an item "Total", or a store "All", that adds up the others."""
    kept = np.ones(len(df), bool)
    for name in labels:
        codes, values = cells.factorize(table.frame[name], allow_empty=True)
        if len(values) > 2 and codes.min() >= 0:
            texts, sales = [cells.label(value) for value in values], np.where(kept, df["y"], 0)
            kept &= ~subtotals.find(codes, times, sales, texts, table.notes)[codes]
    return kept


def account_for_records(
    table: Table, df: pd.DataFrame, ids: list[str], unused: list[str], repeats: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """For a table with one row a record: `df` without totals and repeats, and its `splitting`."""
    series, times = df["unique_id"].array.codes, pd.factorize(df["ds"])[0]
    key = contents.joint(series, times)
    splitters = splitting(table, unused, key, times)
    is_log = table.found["count_rows"] or any(contents.is_clock(table.frame[c]) for c in unused)
    kept = _without_totals(table, df, [*ids, *splitters], times)
    if not contents.is_unique(key):
        whole = contents.joint(key, *(contents.codes_of(table.frame[c]) for c in splitters))
        kept &= counted_rows(table, whole, repeats, _chance_of_a_twin(df))
    if not kept.all():
        table.frame, df = table.frame[kept], df[kept]
        series, times, key = series[kept], times[kept], key[kept]
    if splitters or not is_log:
        warn_of_sums(table, ids, splitters, key)
    report_unused(table, [name for name in unused if name not in splitters], series, times)
    return df, splitters
