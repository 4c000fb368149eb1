"""Finds and reads the headers that name periods, in a table with one column a period."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._reading import contents, dates, headers, times, words
from shmoe.forecast._reading.ids import combine
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import Table

HEADER = "a column's header"


def _is_quarter(name: str) -> bool:
    patterns = [re.compile(dates.QUARTER), *dates.QUARTERS]
    return not dates.is_step(name) and any(p.fullmatch(name.casefold()) for p in patterns)


def is_summary(name: str) -> bool:
    """Among finer periods, a quarter or a year is their subtotal."""
    is_named = words.has(name, words.TOTAL | {"avg", "average", "mean", "ytd"})
    return is_named or headers.is_year(name) or _is_quarter(name)


def _drop_measures_names(table: Table) -> None:
    """From headers such as "Qty Jan 2024" and "2024_01_sales"."""
    for vocabulary in (words.QUANTITY, words.SALES):
        bare = {}
        for name in (name for name in table.frame.columns if words.has(name, vocabulary)):
            kept = [part for part in re.split(r"[ _]+", name) if not words.has(part, vocabulary)]
            if dates.is_date(rest := ("-" if "".join(kept).isdecimal() else " ").join(kept)):
                bare[name] = rest
        if len(bare) > 2:
            table.frame = table.frame.rename(columns=bare)
            return


def _candidates(names: list[str]) -> list[str]:
    periods = [name for name in names if dates.is_date(name) or dates.is_step(name)]
    bare = [name for name in names if headers.is_part_of_year(name)]
    periods = bare if len(bare) > max(2, len(periods)) else periods
    for is_coarse in (headers.is_year, _is_quarter):
        finer = [name for name in periods if not is_coarse(name)]
        periods = finer if 2 * len(finer) > len(periods) else periods
    return periods


def _has_dated_rows(table: Table, periods: list[str]) -> bool:
    """Then the headers are items' numbers, or other measures."""
    names, first = list(table.frame.columns), table.frame.iloc[:, 0]
    usual = times.usual_columns(table, times.USUAL, [n for n in names if n not in periods])
    if any(map(contents.holds_dates, [first, *(table.frame[name] for name in usual)])):
        return True
    is_named = names[0] not in periods and (
        names[0] in usual or words.unit_of(names[0]) is not None
    )
    is_numbered = is_named and first.is_unique and contents.holds_periods(first)
    return is_numbered and all(map(dates.is_step, periods))


def find(table: Table, options: ReadOptions) -> list[str]:
    """Empty if the table has another layout."""
    if options.layout in ("long", "items") or (options.time_col and table.find(options.time_col)):
        return []
    _drop_measures_names(table)
    periods = _candidates(names := list(table.frame.columns))
    for at, name in enumerate(names[:5]):
        if dates.is_date(name) and contents.holds_dates(table.frame.iloc[:, at]):
            raise InputError("its first row holds sales; add a header that names the columns")
    if options.layout is None and (len(periods) < 2 or _has_dated_rows(table, periods)):
        return []
    if not periods:
        raise InputError(
            f"no header names a period, so --layout is wrong; {table.describe_columns()}"
        )
    # A mistyped date among them must be reported, not skipped.
    known = set(periods)
    places = [at for at, name in enumerate(names) if name in known]
    return [
        name
        for at, name in enumerate(names[places[0] :], places[0])
        if name in known or ((at < places[-1] or name[0].isdecimal()) and not is_summary(name))
    ]


def year_column(table: Table, labels: list[str], periods: list[str]) -> str | None:
    """For a table with a row a year, and a column for each of its months or weeks."""
    are_numbers = all(name.isdecimal() and int(name) < 54 for name in periods)
    if not are_numbers and not all(map(headers.is_part_of_year, periods)):
        return None
    years = [name for name in labels if times.part_of_date(table.frame[name]) == "year"]
    return next((name for name in years if not are_numbers or words.unit_of(name)), None)


def read(table: Table, options: ReadOptions, periods: list[str], year: str | None) -> np.ndarray:
    """The stamps [rows, periods]."""
    codes, texts = np.zeros(len(table.frame), int), periods
    if year:
        codes, years = combine(table, [year])
        texts = [headers.in_year(period, own) for (own,) in years for period in periods]
    elif all(headers.is_part_of_year(name) and not dates.is_step(name) for name in periods):
        texts = times.with_years(periods, table, options)
    hints = dates.Hints(table.notes, "", options.language, options.unit, options.weeks)
    stamps, order = dates.read_with_order(
        pd.Index(texts), options.date_order, lambda _: HEADER, hints
    )
    table.found["date_order"] = order
    # A year's last week may be the next one's first.
    twice = [
        i for i in np.flatnonzero(stamps.duplicated()) if not re.search(r"5[234]", texts[i - 1])
    ]
    if twice and not year:
        raise InputError(f"two columns are headed {texts[twice[0]]}; correct one, or add them up")
    table_of_stamps = stamps.to_numpy().reshape(-1, len(periods))
    if year:
        return table_of_stamps[codes]
    return np.broadcast_to(table_of_stamps, (len(codes), len(periods)))
