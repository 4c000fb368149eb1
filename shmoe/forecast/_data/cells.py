"""Turns a frame's columns into arrays, and names the row of any cell that cannot be used."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.panel import MAX_SALES, Column
from shmoe.forecast.settings import Settings

CHUNK = 2**21  # rows at a time, to bound the int64 and float64 temporaries
# Sales that a setting of the same name refuses or mends.
FAULTS = {"negative": lambda v: v < 0, "fractional": lambda v: v > np.floor(v)}


class Finding(UserWarning):
    """Of gaps, stray dates or suspect sales, which the command reports in its own way."""


def row_name(column: pd.Series, position: int) -> str:
    """By the frame's index label. A file reader labels rows with their line in the file."""
    return f"row {column.index[position]}"


def show(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date()) if value == value.normalize() else str(value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def listed(names: Iterable[object], most: int = 8) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def require_columns(frame: Any, names: Iterable[str], what: str) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what} is a {type(frame).__name__}, but must be a pandas, polars or pyarrow frame"
        )
    for name in names:
        count = list(frame.columns).count(name)
        if count != 1:
            found = ", ".join(map(str, frame.columns[:20]))
            problem = "more than one" if count else "no"
            raise InputError(f"{what} has {problem} column {name!r}; its columns are {found}")


def label(value: Any) -> str:
    """A category's or id's text, the same whether it was read as 7, 7.0 or "7"."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def look(text: str) -> str:
    """The same for texts that differ only invisibly, as in how an accent or a space is encoded."""
    return re.sub(r"\s", " ", normalize("NFC", text.replace("\u200b", "")))


def distinct_looks(texts: Sequence[str]) -> list[str]:
    """Each text's look, or the text itself where a different one has the same look."""
    looks = {text: look(text) for text in set(texts)}
    counts = Counter(looks.values())
    return [looks[text] if counts[looks[text]] == 1 else text for text in texts]


def match_ids(wanted: pd.Index, found: pd.Index) -> np.ndarray:
    """Where each wanted id is in `found`, or -1. Ids match by their text, whatever their type.
    Of those left over, two match if no other has their look."""
    texts = [pd.Index(map(label, ids), dtype=object) for ids in (wanted, found)]
    rows = np.array(texts[1].get_indexer(texts[0]))
    spare = np.flatnonzero(rows < 0), np.setdiff1d(np.arange(len(found)), rows)
    if all(map(len, spare)):
        looks = (pd.Series(i, own[i].map(look)) for own, i in zip(texts, spare, strict=True))
        ours, theirs = (each[~each.index.duplicated(keep=False)] for each in looks)
        rows[ours.to_numpy()] = theirs.reindex(ours.index, fill_value=-1)
    return rows


def natural_key(value: Any) -> tuple[list[str], str]:
    """Sorts item2 before item10, and 2 before 10, whatever their type."""
    text = label(value)
    return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", text)], text


def factorize(column: pd.Series, allow_empty: bool = False) -> tuple[np.ndarray, pd.Index]:
    """int32 codes, with -1 for an empty cell, and the distinct values."""
    chunks = [slice(first, first + CHUNK) for first in range(0, max(1, len(column)), CHUNK)]
    codes, parts = np.empty(len(column), np.int32), []
    for chunk in chunks:
        codes[chunk], distinct = pd.factorize(column.iloc[chunk])
        parts.append(distinct)
    values = parts[0].append(parts[1:]).unique().astype(column.dtype)
    for chunk, distinct in zip(chunks, parts, strict=True):
        codes[chunk] = np.append(values.get_indexer(distinct), -1)[codes[chunk]]
    if not allow_empty and len(codes) and codes.min() < 0:
        raise InputError(f"{row_name(column, int(codes.argmin()))}: {column.name} is empty")
    return codes, values


def time_stamps(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes into the distinct time stamps, which are sorted dates or integers."""
    codes, values = factorize(column)
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        values = pd.DatetimeIndex(list(values))
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    elif not isinstance(values, pd.DatetimeIndex) and values.dtype.kind not in "iu":
        try:
            parsed = pd.to_datetime(values.astype(str), format="ISO8601", errors="coerce")
        except ValueError as error:
            raise InputError(f"{column.name} cannot be read as dates: {error}") from error
        if parsed.hasnans:
            row = int(np.argmax(parsed.isna()[codes]))
            raise InputError(
                f"{row_name(column, row)}: {column.name} is {show(column.iloc[row])}, but must be "
                "a datetime, an integer, or text like 2024-12-31"
            )
        values = parsed
    rank, stamps = pd.factorize(values, sort=True)
    return rank.astype(np.int32)[codes], stamps


def numbers(column: pd.Series) -> np.ndarray:
    """As float32 where that loses nothing, else float64. An empty cell is NaN."""
    if not pd.api.types.is_numeric_dtype(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        if (bad := parsed.isna() & column.notna()).any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{row_name(column, row)}: {column.name} is {show(column.iloc[row])}, not a number"
            )
        column = parsed
    narrow = column.dtype == np.float32 or getattr(column.dtype, "itemsize", 8) <= 2
    values = column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    if (huge := (values > 1e30) | (values < -1e30)).any():
        row = int(huge.argmax())
        raise InputError(
            f"{row_name(column, row)}: {column.name} is {values[row]:g}, far too large"
        )
    return values


def sales(column: pd.Series, settings: Settings) -> np.ndarray:
    """The sales, checked as far as the settings do not mend them."""
    values = numbers(column)
    rules = [(lambda v: v > MAX_SALES, f"the limit is {MAX_SALES:,} a period; use larger units")]
    if settings.negative == "error":
        fix = "negative='clip' (--negative clip) counts a negative total as 0"
        rules.append((FAULTS["negative"], f"sales cannot be negative. {fix}"))
    if settings.fractional == "error":
        fix = "fractional='round' (--fractional round) rounds them, and 'keep' forecasts decimals"
        rules.append((FAULTS["fractional"], f"sales must be whole numbers. {fix}"))
    for first in range(0, len(values), CHUNK):
        for breaks, rule in rules:
            if (bad := breaks(values[first : first + CHUNK])).any():
                row = first + int(bad.argmax())
                raise InputError(
                    f"{row_name(column, row)}: {column.name} is {values[row]:.10g}, but {rule}"
                )
    return values


def is_categorical(column: pd.Series) -> bool:
    """Objects that are all numbers are numbers. So is text with fractions, but 007 is a label."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return True
    values = pd.Series(column.dropna().unique(), dtype=object)
    if values.empty or pd.api.types.infer_dtype(values) == "boolean":
        return True
    parsed = pd.to_numeric(values, errors="coerce")
    is_text = any(isinstance(value, str) for value in values)
    return bool(parsed.hasnans or (is_text and not values.astype(str).str.contains(r"\.").any()))


def covariate(column: pd.Series, categorical: bool) -> Column:
    """One value a row. Categories are sorted, so that the order of rows does not matter."""
    if not categorical:
        return Column(numbers(column).astype(np.float32, copy=False))
    codes, values = factorize(column, allow_empty=True)
    rank, categories = pd.factorize(pd.Index([label(value) for value in values]), sort=True)
    dtype = np.int16 if len(categories) < 2**15 else np.int32
    return Column(np.append(rank, -1).astype(dtype)[codes], list(categories))
