"""Reads dates as people write them, and refuses to guess between day and month."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from unicodedata import normalize

import numpy as np
import pandas as pd
from dateutil import parser

from shmoe.errors import InputError

FLAGS = {"dmy": "--dayfirst", "mdy": "--monthfirst", "ymd": "--yearfirst"}
SERIAL_DAYS = (20_000, 80_000)  # 1954 to 2119, as a spreadsheet counts days
ZONE = r"(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)"
CLOCK = re.compile(
    rf"(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap])?\.?m?\.?\s*{ZONE}?$"
)
STEP = re.compile(r"(?:d|t|w|day|week|period)?[ _]?(\d{1,9})(?:\.0+)?")


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year


def _day(text: str, order: str) -> datetime:
    """One date without its time of day. `order` matters only to the likes of 01/02/03."""
    if match := re.fullmatch(r"(\d+)[-/.年]\s?(\d+)[-/.月]\s?(\d+)[.日]?", text):
        parts = dict(zip("ymd" if len(match[1]) > 2 else order, match.groups(), strict=True))
        return datetime(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    if match := re.fullmatch(
        r"([12]\d{3})(\d\d)(\d\d)|(\d{4})[-/.m](\d\d?)|((?:19|20)\d\d)(\d\d)", text
    ):
        year, month, day = [*(int(part) for part in match.groups() if part), 1][:3]
        return datetime(year, month, day)
    if match := re.fullmatch(r"(\d\d?)[-/.](\d{4})", text):
        return datetime(int(match[2]), int(match[1]), 1)
    if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        return datetime.fromisocalendar(int(match[1]), int(match[2]), 1)
    if match := re.fullmatch(r"(\d{4})[- ]?q(\d)|q(\d)[- ](\d{4})", text):
        return datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if re.fullmatch(r"\d{5}(\.\d+)?", text) and SERIAL_DAYS[0] <= float(text) <= SERIAL_DAYS[1]:
        return datetime(1899, 12, 30) + timedelta(seconds=round(float(text) * 86400))
    if re.search("[a-z]{3}", text):
        text = re.sub(r"^([a-z]+)\.?[- ]'?(\d\d)$", r"1 \1 \2", text)  # Jan-24 is a month
        # Two defaults show whether the year and the month were really there.
        a, b = (
            parser.parse(text, default=datetime(n, n % 10, 1), ignoretz=True) for n in (2001, 2002)
        )
        if a == b:
            return a
    raise ValueError(text)


def _read(cells: list[str], order: str) -> list[datetime | None]:
    """Times of day stay as the wall clock showed them: a zone is dropped."""
    days: dict[str, datetime | None] = {}
    stamps = []
    for cell in cells:
        clock = CLOCK.search(cell)
        text, time = cell[: clock.start()] if clock else cell, timedelta()
        if clock:
            hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
            hour = hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour
            time = timedelta(hours=hour, minutes=minute, seconds=second)
        if text not in days:
            days[text] = None
            with contextlib.suppress(ValueError, OverflowError):
                days[text] = _day(text, order)
        day = days[text]
        stamps.append(day + time if day and time <= timedelta(days=1) else None)
    return stamps


def _clean(cell: object) -> str:
    return " ".join(normalize("NFKC", str(cell)).casefold().lstrip("'").split())


def is_date(cell: object) -> bool:
    return any(_read([_clean(cell)], order)[0] for order in FLAGS)


def is_step(cell: object) -> bool:
    """Whether it numbers a period, as 17 and d_17 do."""
    return bool(STEP.fullmatch(_clean(cell)))


def read_dates(cells: pd.Index, order: str | None, where: Callable[[int], str]) -> pd.Index:
    """Distinct cells as dates, or as integers if they number periods. `where` names cell i."""
    if isinstance(cells, pd.DatetimeIndex):
        return cells.tz_localize(None).as_unit("us")
    texts = [_clean(cell) for cell in cells]
    if all(map(is_step, texts)) and 2 * sum(map(is_date, texts)) <= len(texts):
        return pd.Index([int(match[1]) for match in map(STEP.fullmatch, texts) if match])

    ordered = any(re.match(r"\d\d?[-/.]\s?\d+[-/.]", text) for text in texts)
    orders = [order] if order else list(FLAGS) if ordered else ["ymd"]
    readings = {name: _read(texts, name) for name in orders}
    valid = {k: pd.DatetimeIndex(np.array(v, "M8[us]")) for k, v in readings.items() if all(v)}
    if not valid:
        bad = min(readings.values(), key=lambda stamps: stamps.count(None)).index(None)
        hint = f" under {FLAGS[order]}" if order else " like the others" if ordered else ""
        raise InputError(f"{where(bad)} is {str(cells[bad])!r}, which is not a date{hint}")

    # Taking days for two-digit years scatters the dates over decades.
    spans = {name: (stamps.max() - stamps.min()).days + 366 for name, stamps in valid.items()}
    (name, first), *others = (
        (k, v) for k, v in valid.items() if spans[k] < 3 * min(spans.values())
    )
    for other, second in others:
        if (differ := first != second).any():
            i = int(differ.argmax())
            raise InputError(
                f"{where(i)} is {str(cells[i])!r}, which could be {first[i]:%d %B %Y} or "
                f"{second[i]:%d %B %Y}; settle it with {FLAGS[name]} or {FLAGS[other]}"
            )
    return first
