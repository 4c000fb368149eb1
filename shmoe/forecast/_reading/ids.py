"""Series' ids, and other values that several columns make up."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._io.report import Caution
from shmoe.forecast._io.sheets import UNCALCULATED
from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import Table

ONLY_SERIES = "all"


def _usual(table: Table, codes: np.ndarray, texts: list[str], what: str) -> list[str]:
    """Texts that differ only invisibly take their most common spelling."""
    looks = [cells.look(text) for text in texts]
    usual = {looks[i]: texts[i] for i in np.bincount(codes).argsort(kind="stable")}
    if merged := len(set(texts)) - len(usual):
        table.notes.append(
            f"{merged} {what} differ from another only invisibly, and were joined to it"
        )
    return [usual[look] for look in looks]


def spellings(table: Table, codes: np.ndarray, values: pd.Index) -> list[str]:
    """Each id's text."""
    # Our CSV files guard an id like =x with an apostrophe; it is no part of the id.
    texts = [re.sub(r"^'(?=[-=+@])", "", cells.label(value)) for value in values]
    return _usual(table, codes, texts, "ids")


def read_labels(table: Table, column: pd.Series) -> pd.Categorical:
    codes, values = cells.factorize(column, allow_empty=True)
    texts = [cells.label(value) for value in values]
    if (usual := _usual(table, codes[codes >= 0], texts, f"values of {column.name}")) == texts:
        return pd.Categorical(column)
    return pd.Categorical(usual).take(codes, allow_fill=True)


def respelled(side: pd.DataFrame, usual: pd.Index) -> pd.DataFrame:
    """Another file's rows, with their ids as the sales spell them."""
    codes, own = cells.factorize(side["unique_id"])
    texts = [
        usual[i] if i >= 0 else text
        for text, i in zip(own, cells.match_ids(own, usual), strict=True)
    ]
    return side.assign(unique_id=pd.Categorical.from_codes(codes, pd.Index(texts)))


def combine(table: Table, names: Sequence[str]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Each row's code, and each code's cells."""
    codes = np.zeros(len(table.frame), np.int64)
    keys: list[tuple[str, ...]] = [()]
    for name in names:
        own, values = cells.factorize(table.column(name))
        codes, pairs = pd.factorize(codes * len(values) + own)
        if UNCALCULATED in values:
            raise InputError(f"{name} holds {UNCALCULATED}")
        texts = spellings(table, own, values)
        keys = [(*keys[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
    return codes, keys


def read_ids(table: Table, names: Sequence[str]) -> pd.Categorical:
    """As text. Several columns are joined by slashes."""
    codes, keys = combine(table, names)
    merged, ids = pd.factorize(pd.Index(["/".join(key) or ONLY_SERIES for key in keys]))
    if len(ids) < len(set(keys)):
        raise InputError(
            f"joined by slashes, {' and '.join(names)} give two series the same id; rename one"
        )
    if len(names) > 1:
        table.found["id_cells"] = {"/".join(key): key for key in keys if "/" in "".join(key)}
    loose = ids.map(lambda text: normalize("NFKC", text).casefold().rstrip("."))
    if len(twins := ids[loose.isin(loose[loose.duplicated()][:1])]):
        table.notes.append(Caution(f"ids such as {cells.listed(twins, 3)} are separate series"))
    return pd.Categorical.from_codes(merged[codes], ids)


def own_columns(ids: pd.Series, found: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that `read_ids` made them of, by an earlier `Table.found`."""
    names, slashed = list(found.get("id_cols", ())), found.get("id_cells", {})
    texts = [cells.label(value) for value in ids]
    keys = [slashed.get(text) or text.split("/", len(names) - 1) for text in texts]
    is_whole = found.get("layout") != "items" and all(len(key) == len(names) for key in keys)
    return pd.DataFrame(keys, ids.index, names) if is_whole else pd.DataFrame(index=ids.index)


def group_columns(table: Table, options: ReadOptions) -> list[str]:
    return [str(table.column(name).name) for name in options.groups if table.find(name)]


def refuse_dated_groups(table: Table, options: ReadOptions, times: np.ndarray) -> None:
    """A group that the date decides, such as a month, would cut each series into pieces."""
    for name in group_columns(table, options):
        codes = contents.codes_of(column := table.frame[name])
        # With one row a date, any column follows the dates.
        is_date = words.unit_of(name) or contents.holds_dates(column)
        is_telling = is_date or len(times) > 2 * (times.max() + 1)
        if np.ptp(codes) and is_telling and contents.follows(codes, times):
            raise InputError(
                f"--total-by adds up series, but {name} goes with the date. To add up over time, "
                "give --freq, such as --freq MS for months, or --lead-time"
            )


def with_groups(table: Table, options: ReadOptions, ids: list[str]) -> list[str]:
    """Guessed ids, and the groups that cut through them: totals by store need the stores apart."""
    for name in () if options.id_cols else group_columns(table, options):
        if name not in ids:
            groups = {name: read_labels(table, table.frame[name])}
            known = table.frame[ids].assign(**groups).dropna().drop_duplicates()
            if known.duplicated(ids).any() if ids else len(known) > 1:
                ids = sorted([*ids, name], key=list(table.frame.columns).index)
                text = f"to add up by {name}, the series and their ids are by {' and '.join(ids)}"
                table.notes.append(Caution(text))
    return ids
