"""Picks a table's rows, and fills in the labels that a pivot writes only once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from shlex import join

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.profile import ALWAYS, pull
from shmoe.forecast._reading.tables import Table


def _has_twin(table: Table, codes: np.ndarray) -> bool:
    """Whether a complete column tells what the blanks are, as a name does for a code."""
    complete = (column for _, column in table.frame.iloc[:, :40].items() if not column.hasnans)
    others = map(contents.codes_of, complete)
    return any(min(pull(codes, other), pull(other, codes)) > ALWAYS for other in others)


def fill_down(table: Table, names: Iterable[str]) -> None:
    """Only where no label stands twice in a row and many are blank. One blank cell is a mistake."""
    for name in names:
        column = table.column(name)
        blank = column.isna().to_numpy()
        if blank.mean() < 0.2 or blank[0]:
            continue
        codes = cells.factorize(column, allow_empty=True)[0]
        if not ((codes[1:] == codes[:-1]) & ~blank[1:]).any() and not _has_twin(table, codes + 1):
            table.frame = table.frame.assign(**{str(column.name): column.ffill()})
            table.notes.append(f"an empty cell of {column.name} takes the value above it")


def _says_total(column: pd.Series) -> np.ndarray:
    codes, values = cells.factorize(column, allow_empty=True)
    lettered = (isinstance(v, str) and re.search(r"[^\W\d]{2}", v) and v for v in values)
    return np.array([*(bool(v) and words.has(v, words.TOTAL) for v in lettered), False])[codes]


def drop_undated_totals(table: Table, dated: Sequence[str]) -> None:
    """Such as "Tools Total" with no date, or "Jan Total" in the date's place."""
    frame = table.frame
    found = np.logical_or.reduce([_says_total(frame[name]) for name in dated])
    if (undated := frame[dated[-1]].isna().to_numpy()).any():
        # Under a date that is written once, an item may have such a word in its name.
        is_outline = undated.mean() >= 0.2 and frame[dated[-1]].dropna().is_unique
        if not is_outline:
            found |= undated & np.logical_or.reduce([_says_total(frame[c]) for c in frame.columns])
    if found.any():
        table.notes.append(f"left out totals: rows {listed(frame.index[found])}")
        table.frame = frame[~found]


def ask_about_blanks(table: Table, names: Iterable[str]) -> None:
    """Rows with no id or no date. The reader goes on without them."""
    for name in names:
        if (blank := table.column(name).isna()).all():
            raise InputError(f"{name} is empty in every row; name another column, or fill it in")
        if blank.any():
            flags = "--where", f"{table.spell(name)}!="
            text = (
                f"row {blank.idxmax()}: {name} is empty ({blank.sum():,} such); fill it in, name "
            )
            ask(table.notes, f"{text}another column, or drop those rows with {join(flags)}", *flags)
            table.frame = table.frame[~blank]


def conditions(
    where: Sequence[str], names: Iterable[str] = ()
) -> dict[tuple[str, bool], list[str]]:
    """The values of each column that are wanted, or not wanted. One of the columns' `names` may
    itself hold an equals sign."""
    grouped: dict[tuple[str, bool], list[str]] = {}
    odd = "".join(f"{re.escape(name)}|" for name in names if "=" in name)
    for text in where:
        if not (match := re.fullmatch(rf"(?s)({odd}.+?)(!?)=(.*)", text.lstrip())):
            raise InputError(f"--where is {text!r}, but must be NAME=VALUE or NAME!=VALUE")
        grouped.setdefault((match[1].strip(), not match[2]), []).append(match[3].strip())
    return grouped


def _matches(column: pd.Series, wanted: list[str], is_strict: bool) -> np.ndarray:
    codes, values = cells.factorize(column, allow_empty=True)
    texts = np.array([*map(cells.label, values), ""], object)
    hit = np.zeros(len(texts), bool)
    for value in wanted:
        same = texts == value
        same = same if same.any() else np.array([t.casefold() == value.casefold() for t in texts])
        if is_strict and not same.any():
            raise InputError(f"no row has {column.name} = {value!r}; it holds {listed(texts[:-1])}")
        hit |= same
    return hit[codes]


def pick(table: Table, where: Sequence[str]) -> None:
    """A row stays if each named column holds one of its wanted values and no unwanted one."""
    if not where:
        return
    kept = np.ones(len(table.frame), bool)
    asked = conditions(where, table.frame.columns)
    fill_down(table, {name for name, _ in asked})
    for (name, is_wanted), values in asked.items():
        kept &= _matches(table.column(name), values, not table.is_familiar) == is_wanted
    if not kept.any():
        raise InputError(f"no row meets all of --where {' '.join(where)}; loosen one")
    table.notes.append(f"kept {kept.sum():,} of {len(kept):,} rows, where {' and '.join(where)}")
    table.frame = table.frame[kept]
