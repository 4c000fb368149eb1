"""Brings a table of any layout to long form: unique_id, ds and value columns, one row a record."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast import cells
from shmoe.forecast.files import dates
from shmoe.forecast.files.numbers import NumberReader, mostly_numbers
from shmoe.forecast.files.tables import Table, read_table

USUAL_NAMES = {
    "id": "unique_id id series series_id sku sku_id item_id product_id item product article part "
    "part_number stock_code item_code product_code product_name",
    "time": "ds date order_date sale_date invoice_date timestamp datetime period "
    "day week month time",
    "target": "y sales quantity qty units units_sold quantity_sold demand sold count volume value",
}
ONLY_SERIES = "all"


@dataclass(frozen=True)
class ReadOptions:
    id_cols: Sequence[str] = ()
    time_col: str | None = None
    target_col: str | None = None
    count_rows: bool = False
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    categorical: Sequence[str] = ()


def open_table(path: str, options: ReadOptions) -> Table:
    expected = " ".join(USUAL_NAMES.values()).split()
    expected += [*options.id_cols, *filter(None, [options.time_col, options.target_col])]
    return replace(
        read_table(path, expected, options.encoding, options.sheet), decimal=options.decimal
    )


def _usual(table: Table, role: str, free: list[str]) -> list[str]:
    return [c for name in USUAL_NAMES[role].split() if (c := table.find(name)) and c in free]


def _holds_dates(column: pd.Series) -> bool:
    sample = column.dropna().head(20)
    return 2 * sum(dates.is_date(cell) and not dates.is_step(cell) for cell in sample) > len(sample)


def _undecided(table: Table, what: str, flag: str) -> InputError:
    return InputError(
        f"cannot tell which column of {table.path} holds {what}; name it with {flag} "
        f"({table.describe_columns()})"
    )


def _spellings(table: Table, codes: np.ndarray, values: pd.Index) -> list[str]:
    """Each id's text. Ids that differ only invisibly take their most common spelling."""
    # Our CSV files guard an id like =x with an apostrophe; it is no part of the id.
    texts = [re.sub(r"^'(?=[-=+@])", "", cells.label(value)) for value in values]
    looks = [re.sub(r"\s", " ", normalize("NFC", text).replace("\u200b", "")) for text in texts]
    usual = {looks[i]: texts[i] for i in np.bincount(codes).argsort(kind="stable")}
    if merged := len(set(texts)) - len(usual):
        table.notes.append(
            f"{merged} ids differ from another only invisibly, and were joined to it"
        )
    return [usual[look] for look in looks]


def _ids(table: Table, names: list[str]) -> pd.Categorical:
    """As text. Several columns are joined by slashes."""
    codes = np.zeros(len(table.frame), np.int64)
    keys: list[tuple[str, ...]] = [()]
    for name in names:
        own, values = cells.factorize(table.column(name))
        codes, pairs = pd.factorize(codes * len(values) + own)
        texts = _spellings(table, own, values)
        keys = [(*keys[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
    merged, ids = pd.factorize(pd.Index(["/".join(key) or ONLY_SERIES for key in keys]))
    if len(ids) < len(set(keys)):
        raise InputError(f"joined by slashes, {' and '.join(names)} give two series the same id")
    return pd.Categorical.from_codes(merged[codes], ids)


def _id_columns(table: Table, options: ReadOptions, free: list[str], wide: bool) -> list[str]:
    if options.id_cols:
        return [str(table.column(name).name) for name in options.id_cols]
    texts = [c for c in free if not mostly_numbers(table.frame[c])]
    found = _usual(table, "id", free)[:1] or (free[:1] if wide else texts or free)
    if len(found) > 1:
        raise _undecided(table, "the series' id", "--id-col")
    return found


def _period_columns(table: Table, options: ReadOptions) -> list[str]:
    """The headers that name periods, if the table has one column a period."""
    if options.time_col and table.find(options.time_col):
        return []
    names = list(table.frame.columns)
    periods = [name for name in names if dates.is_date(name) or dates.is_step(name)]
    if len(periods) < 2 or any(_holds_dates(table.frame[c]) for c in _usual(table, "time", names)):
        return []
    # A mistyped date between them must be reported, not skipped.
    inner = names[names.index(periods[0]) :]
    return [name for name in inner if name in periods or re.match(r"\d", name)]


def _value_columns(
    table: Table, options: ReadOptions, extra: Sequence[str], values: list[pd.Series]
) -> tuple[NumberReader, dict[str, np.ndarray | pd.Categorical]]:
    """The table's number reader, and the `extra` columns as numbers or categories."""
    columns = {name: table.column(name) for name in extra}
    numeric = {
        k: c for k, c in columns.items() if k not in options.categorical and mostly_numbers(c)
    }
    read = NumberReader([*values, *numeric.values()], table.decimal, table.delimiter)
    return read, {k: read(c) if k in numeric else pd.Categorical(c) for k, c in columns.items()}


def _melt(
    table: Table, options: ReadOptions, periods: list[str], value: str, extra: Sequence[str]
) -> pd.DataFrame:
    taken = {*periods, *(table.column(name).name for name in extra)}
    ids = _id_columns(table, options, [c for c in table.frame.columns if c not in taken], True)
    stamps = dates.read_dates(pd.Index(periods), options.date_order, lambda _: "a column's header")
    if stamps.has_duplicates:
        raise InputError(f"two columns are headed {periods[int(stamps.duplicated().argmax())]}")
    columns, n = [table.frame[name] for name in periods], len(periods)
    read, others = _value_columns(table, options, extra, columns)
    table.notes.append(f"one column a period; ids from {' and '.join(ids) or 'nowhere'}")
    frame = {
        "unique_id": _ids(table, ids).repeat(n),
        "ds": np.tile(stamps, len(table.frame)),
        value: np.stack([read(column) for column in columns], axis=1).ravel(),
    }
    return pd.DataFrame(
        frame | {k: v.repeat(n) for k, v in others.items()}, table.frame.index.repeat(n)
    )


def to_long(
    table: Table, options: ReadOptions, value: str | None, extra: Sequence[str] = ()
) -> pd.DataFrame:
    """`value` names what the table measures: "y" for sales, or None for only the `extra` columns.

    Rows keep the file's row numbers as their labels.
    """
    if value is not None and (periods := _period_columns(table, options)):
        return _melt(table, options, periods, value, extra)
    if value not in ("y", None):
        extra = [*extra, str(value)]
    given = [
        *extra,
        *options.id_cols,
        options.time_col,
        options.target_col if value == "y" else None,
    ]
    taken = {table.column(name).name for name in given if name}
    free = [name for name in table.frame.columns if name not in taken]

    time = options.time_col
    if time is None:
        usual = _usual(table, "time", free)
        dated = [c for c in usual if _holds_dates(table.frame[c])][:1]
        found = dated or [c for c in free if _holds_dates(table.frame[c])] or usual[:1]
        if len(found) != 1:
            raise _undecided(table, "the dates", "--time-col")
        time = free.pop(free.index(found[0]))
    target = options.target_col if value == "y" else None
    if value == "y" and target is None and not options.count_rows:
        others = [c for c in free if c not in _usual(table, "id", free)[:1]]
        found = _usual(table, "target", free)[:1]
        found = found or [c for c in others if mostly_numbers(table.frame[c])]
        guessed = found and not _usual(table, "target", free)
        if len(found) > 1 or (guessed and re.search("price|amount|revenue|id$", found[0], re.I)):
            raise _undecided(table, "the sales", "--target-col, or give --count-rows")
        target = free.pop(free.index(found[0])) if found else None
    ids = _id_columns(table, options, free, False)

    times = table.column(time)
    codes, distinct = cells.factorize(times)
    stamps = dates.read_dates(
        distinct,
        options.date_order,
        lambda i: f"{cells.row_name(times, int(np.argmax(codes == i)))}: {times.name}",
    )
    sales = [] if target is None else [table.column(target)]
    read, others_read = _value_columns(table, options, extra, sales)
    frame = {"unique_id": _ids(table, ids), "ds": stamps[codes], **others_read}
    if value == "y":
        frame["y"] = read(sales[0]) if sales else np.ones(len(times))
        source = f"sales from {sales[0].name}" if sales else "each row is one sale"
        series = f"ids from {' and '.join(ids)}" if ids else "one series"
        table.notes.append(f"{series}, dates from {times.name}, {source}")
    return pd.DataFrame(frame, table.frame.index)


def to_static(table: Table, options: ReadOptions, names: Sequence[str]) -> pd.DataFrame:
    """unique_id and `names`, from a table with one row a series."""
    taken = {table.column(name).name for name in names}
    ids = _id_columns(table, options, [c for c in table.frame.columns if c not in taken], True)
    columns = _value_columns(table, options, names, [])[1]
    return pd.DataFrame({"unique_id": _ids(table, ids), **columns}, table.frame.index)
