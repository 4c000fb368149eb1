"""Rows among a table's records that are none: units, headings, and totals with no label."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution
from shmoe.forecast._reading import contents, dates
from shmoe.forecast._reading.numbers import NumberReader, mostly_numbers
from shmoe.forecast._reading.tables import Table

MOST_COLUMNS, MOST_PATTERNS = 60, 6  # that are looked at; a pattern is a row's empty columns
LEAST_ADDED = 8  # rows, for sums that match to be no accident
HEADING = "heading"


def drop_units(table: Table) -> None:
    """A first row with no number or date, which has text over a column of those."""
    first, rest = table.frame.iloc[0, :MOST_COLUMNS], table.frame.iloc[1:200, :MOST_COLUMNS]
    texts = first.dropna().astype(str)
    # A dash or NA is an item's unknown sale, unless the row has no item.
    values = texts if pd.notna(first.iloc[0]) else texts[texts.str.contains(r"\d")]
    if len(rest) < 2 or any(mostly_numbers(pd.Series([t])) or dates.is_date(t) for t in values):
        return
    columns = (rest.iloc[:, at] for at in np.flatnonzero(first.notna()))
    is_heading = len(texts) == 1 and pd.notna(first.iloc[0])
    if not is_heading and any(mostly_numbers(c) or contents.holds_dates(c) for c in columns):
        text = f"left out row {first.name} ({listed(texts, 4)}), which gives units or captions"
        table.notes.append(Caution(text))
        table.frame = table.frame.iloc[1:]


def _as_date(cell: object) -> str | None:
    """Also after a caption, as in "Date: 3 March 2025"."""
    texts = str(cell), re.sub(r"^[^\d:]*: *", "", str(cell))
    return next((text for text in texts if dates.is_date(text) and not dates.is_step(text)), None)


def take_headings(table: Table) -> None:
    """Lines of one cell, which give the rows below their date or their item, become a column."""
    frame = table.frame
    is_lone = (frame.notna().sum(axis=1) == 1).to_numpy()
    if frame.shape[1] < 2 or not is_lone[0] or is_lone.all() or frame.columns.has_duplicates:
        return
    name, rows = frame.iloc[0].first_valid_index(), frame[~is_lone]
    is_lone = is_lone & frame[name].notna().to_numpy()
    texts = frame[name][is_lone].astype(str)
    as_dates = texts.map({text: _as_date(text) for text in texts.unique()})
    if as_dates.notna().all() and not any(contents.holds_dates(rows[c]) for c in rows):
        title, texts = "date", as_dates
    elif as_dates.isna().all() and contents.holds_dates(rows[name]) and texts.nunique() > 1:
        title = HEADING
    else:
        return
    title = name if rows[name].isna().all() else title + " above" * (table.find(title) is not None)
    column = texts.reindex(frame.index).ffill().astype(object).astype("category")
    table.frame = frame.assign(**{title: column})[~is_lone]
    table.notes.append(
        f"each row has the {title} of the line above it, such as row {frame.index[0]}"
    )


def _match(values: np.ndarray, sums: np.ndarray, added: np.ndarray) -> bool:
    is_equal = np.isclose(values, sums, rtol=1e-6, atol=0.011) & (values != 0)
    return bool(is_equal.mean() >= 0.9 and (added[is_equal] - 1).sum() + 1 >= LEAST_ADDED)


def _add_up(values: np.ndarray, key: np.ndarray, own: np.ndarray, full: np.ndarray) -> bool:
    """Whether each of the `own` rows is the sum of the `full` ones with its key, or of those since
    the last such row, or of those up to the next."""
    runs = np.cumsum(own)
    for group in (key, runs - own, runs):
        size = int(group.max()) + 1
        sums = np.bincount(group[full], np.nan_to_num(values[full]), size)[group[own]]
        if _match(values[own], sums, np.bincount(group[full], minlength=size)[group[own]]):
            return True
    return False


def drop_sums(table: Table) -> None:
    """Rows that lack a date or a label which the others have, and that add those up."""
    frame = table.frame.iloc[:, :MOST_COLUMNS]
    blank = frame.isna().to_numpy()
    blank = blank & (blank.mean(0) < 0.5)
    if not blank.any():
        return
    numeric = [name for name in frame if contents.some_numbers(frame[name]) is not None]
    is_label = ~frame.columns.isin(numeric)
    pattern = blank @ (1 << np.arange(blank.shape[1]))
    counts, found = pd.Series(pattern[pattern > 0]).value_counts(), np.zeros(len(frame), bool)
    for code in dict.fromkeys([*counts.index[:MOST_PATTERNS], *counts.index[-MOST_PATTERNS:]]):
        own = pattern == code
        lacking = blank[own.argmax()]
        full = ~blank[:, lacking].any(1)
        labels = (contents.codes_of(frame[name]) for name in frame.columns[is_label & ~lacking])
        key = contents.joint(np.zeros(len(frame), int), *labels)
        for column in (frame[name] for name in numeric if frame[name][own].notna().all()):
            if _add_up(NumberReader([column], None, None).leniently(column), key, own, full):
                found |= own
                break
    if found.any():
        table.notes.append(
            f"left out totals, which add up others: rows {listed(frame.index[found])}"
        )
        table.frame = table.frame[~found]
