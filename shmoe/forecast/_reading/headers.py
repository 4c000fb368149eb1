"""Finds a table's header under its titles, and joins a header of several rows."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Collection, Iterable

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution
from shmoe.forecast._reading import dates, words

SKIPPED = "\0"  # the name of a column to leave out; no file's text holds it
MOST_ROWS = 4  # of a header: years, quarters, months, and a caption


@functools.lru_cache(2**14)
def plain(name: object) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def find(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """Skips titles: the first row with two expected names, or else the first that is full."""
    rows = [[cell.strip() for cell in row] for row in rows]
    ends = Counter(max(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    if not ends:
        return None
    usual, names = max(ends, key=lambda end: (ends[end], end)), {plain(name) for name in expected}
    named = (i for i, row in enumerate(rows[:30]) if len(names & set(map(plain, row))) > 1)
    full = (
        i for i, row in enumerate(rows) if len(row) > usual and row[usual] and all(row[1:usual])
    )
    first = next(named, next(full, 0))
    # A pivot's header has holes over its totals, and its rows over the periods with no sale.
    return next((i for i, row in enumerate(rows[: min(first, 30)]) if _lists_periods(row)), first)


def is_year(cell: object) -> bool:
    """Also with its word, as in "2024 год"."""
    match = re.fullmatch(rf"(\D*?){dates.YEAR}(?:\.0+)?(\D*)", str(cell).casefold())
    word = (match[1] + match[3]).strip(" .") if match else ""
    is_its_word = word and len(words.words(word)) == 1 and words.unit_of(word) == "year"
    return bool(match and (not word or word in words.FILLERS or is_its_word))


def _month(cell: str) -> str | None:
    """The number in a Chinese, Japanese or Korean month."""
    match = re.fullmatch(r"(\d\d?) ?[月월]", cell)
    return match and match[1]


def is_part_of_year(cell: str) -> bool:
    """A month's name, or a quarter or week with its letter."""
    text = words.fold(cell).rstrip(".")
    if re.fullmatch(f"{dates.WEEK}|{dates.QUARTER.replace('part', 'q')}", text) or _month(cell):
        return True
    return len(text) > 2 and text.isalpha() and words.is_month(text)


def _lists_periods(row: list[str]) -> bool:
    cells = list(filter(None, row))[:40]
    found = sum(is_part_of_year(c) or (dates.is_date(c) and not dates.is_step(c)) for c in cells)
    return found >= 3 and 2 * found > len(cells)


def are_alike(a: Iterable[str], b: Iterable[str]) -> bool:
    """Whether two headers have the same columns, apart from periods."""
    first, second = ({name for name in own if not dates.is_date(name)} for own in (a, b))
    return first == second


def in_year(part: str, year: object) -> str:
    """A date that `dates` can read, from a month, week or quarter."""
    year, part = re.sub(r"\.0+$|\D", "", str(year)), _month(part) or part
    return f"{year}-{int(part):02}" if part.isdecimal() else f"{part} {year}"


def _spread(row: list[str]) -> list[str]:
    """A merged cell holds its text only in its first column."""
    filled = list(row)
    for i in range(1, len(row)):
        filled[i] = row[i] or filled[i - 1]
    return filled


def _spans(row: list[str], below: list[str]) -> bool:
    """Whether a header's periods each stand over several columns of the row below."""
    heads = [
        (a, b)
        for a, b in zip(_spread(row), below, strict=True)
        if b and (is_year(a) or dates.is_date(a))
    ]
    return len(heads) >= 2 and len({a for a, _ in heads}) < len(heads) == len(set(heads))


def _one_measure(periods: list[str], measures: list[str], notes: list[str]) -> list[str]:
    """For a period that spans a quantity, its value and the like."""
    dated = list(map(dates.is_date, periods))
    kinds = list(dict.fromkeys(m for m, is_dated in zip(measures, dated, strict=True) if is_dated))
    sold = [k for k in kinds if words.has(k, words.QUANTITY) and not words.has(k, words.NOT_SOLD)]
    sold = sold or [k for k in kinds if words.has(k, words.SALES) and not words.has(k, words.MONEY)]
    if len(sold) != 1:
        raise InputError(f"each period has the columns {listed(kinds)}; keep only the units sold")
    others = listed(kind for kind in kinds if kind != sold[0])
    notes.append(Caution(f"took each period's {sold[0]}, and left out its {others}"))
    return [
        (period if measure == sold[0] else SKIPPED) if is_dated else f"{period} {measure}".strip()
        for period, measure, is_dated in zip(periods, measures, dated, strict=True)
    ]


def join(rows: list[list[str]], header: int, notes: list[str]) -> tuple[list[str], int]:
    """The columns' names, and the header's last row."""
    width = max(map(len, rows))
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    for below in rows[header + 1 : header + MOST_ROWS]:
        has_words = sum(is_part_of_year(c) or words.has(c, words.QUANTITY) for c in below[1:40]) > 1
        years = list(filter(is_year, rows[header]))
        if not has_words and len(years) == len(set(years)):
            break
        if not any(_spans(row, below) for row in rows[max(0, header - 2) : header + 1]):
            break
        header += 1
    names, above = rows[header], rows[max(0, header - MOST_ROWS + 1) : header]
    parts = [
        is_part_of_year(c) or (c.isdecimal() and int(c) < 54) for c in names[:60] * bool(above)
    ]
    years = next((row for row in above if any(map(is_year, row[1:]))), [])
    if years and sum(parts) > 1:
        nearest = [next(filter(None, cells), "") for cells in zip(names, *above[::-1], strict=True)]
        names = [
            in_year(name, year)
            if is_year(year) and (name.isdecimal() or is_part_of_year(name))
            else own
            for name, year, own in zip(names, _spread(years), nearest, strict=True)
        ]
    elif (
        above and len(set(filter(None, names))) < sum(map(bool, names)) and _spans(above[-1], names)
    ):
        names = _one_measure(_spread(above[-1]), names, notes)
    elif titles := [next(filter(None, row)) for row in rows[:header] if any(row)]:
        notes.append(
            f"the header is row {header + 1}; left out above it: {listed(t[:40] for t in titles)}"
        )
    return names, header
