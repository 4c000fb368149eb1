"""A file of open orders: an item, the date on which it is due, and a quantity."""

from __future__ import annotations

import warnings
from dataclasses import replace

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.ids import respelled
from shmoe.forecast._reading.long_form import open_table, to_long
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.side_files import KEYS, own_names
from shmoe.forecast._reading.tables import FIRST_SHEET, NoRows, Table, about


def _quantity(table: Table) -> str:
    named = [name for name in table.frame if words.has(name, words.QUANTITY)]
    if len(named) != 1:
        raise InputError(
            "cannot tell which column holds the units on order, so give --on-order COLUMN=FILE; "
            + table.describe_columns()
        )
    return str(named[0])


def _due(table: Table) -> str | None:
    """The date that an order was placed on must not be taken for it."""
    dated = [str(name) for name, column in table.frame.items() if contents.holds_dates(column)]
    due = [name for name in dated if words.has(name, words.DUE)] or dated
    if len(due) > 1:
        raise InputError(f"cannot tell which of {listed(due)} says when an order is due; keep one")
    return due[0] if due else None


def read(path: str, column: str | None, options: ReadOptions, ids: pd.Index) -> pd.DataFrame:
    """unique_id, ds and quantity. Those among `ids` are spelled as there."""
    try:
        table = open_table(path, replace(options, sheet=FIRST_SHEET))
    except NoRows:
        warnings.warn(f"{path} has no rows, so nothing is on order", stacklevel=2)
        return pd.DataFrame(columns=[*KEYS, "quantity"])
    with about(path):
        name = str(table.column(column).name) if column else _quantity(table)
        own = replace(own_names(table, options), time_col=_due(table), where=(), layout="long")
        orders = to_long(table, own, None, [name])
    return respelled(orders.rename(columns={name: "quantity"}), ids)
