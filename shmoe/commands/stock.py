"""The part of `shmoe forecast` that says what to order."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._io.output import write_table
from shmoe.forecast._reading import open_orders
from shmoe.forecast._reading.ids import own_columns
from shmoe.forecast._reading.options import ReadOptions

TERMS = {
    "review": "the periods between two orders (default: 0; with costs or lost sales, 1)",
    "fill_rate": "the per cent of units to serve from stock, in place of --service-level",
    "holding_cost": "of a unit left at a period's end; the two costs replace --service-level",
    "shortage_cost": "of a unit that is not served",
    "on_hand": "the stock, with any open orders that --on-order lacks (default: 0)",
    "pack": "orders are multiples of it",
    "min_order": "an order is at least this, or none",
    "price": "of a unit, for the orders' value (default: a column named like one)",
}
ESTIMATES = ("expected_demand", "expected_lost", "safety_stock")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "X is a number, COLUMN or COLUMN=FILE. --lead-time and --service-level apply too."
    add = parser.add_argument_group("the stock list", about).add_argument
    add("--stock", metavar="F.csv", help="what to order of each item")
    for name, meaning in TERMS.items():
        add(_flag(name), metavar="X", help=meaning)
    add("--on-order", metavar="[COLUMN=]FILE", help="open orders: an item, a due date and units")
    meaning = "demand that is not served is lost, and does not wait (default: only with costs)"
    add("--lost-sales", action=argparse.BooleanOptionalAction, help=meaning)


def _check_targets(terms: dict[str, Any]) -> None:
    """A number holds for all items, so it leaves none for the targets that it replaces."""
    replaced = {"holding_cost": ("fill_rate", "service_level"), "fill_rate": ("service_level",)}
    for name, others in replaced.items():
        for other in others:
            if other in terms and not isinstance(terms.get(name, ""), str):
                raise InputError(
                    f"{_flag(name)} takes the place of {_flag(other)}; give one of them"
                )


class Asked(NamedTuple):
    terms: dict[str, Any]  # of `Forecaster.stock`: numbers, and columns' names
    files: dict[str, str]  # of the columns that are not in the sales file
    open_orders: tuple[str, ...]  # their column, which may be empty, and their file

    @classmethod
    def of(cls, args: argparse.Namespace) -> Asked:
        """Without --stock, only the lead time, from which a horizon may follow."""
        for name in (*TERMS, "on_order", "lost_sales"):
            if not args.stock and getattr(args, name) is not None:
                raise InputError(f"{_flag(name)} and the other terms of the list need --stock")
        names = ["lead_time", "service_level", *TERMS] if args.stock else ["lead_time"]
        given = {name: value for name in names if (value := getattr(args, name)) is not None}
        pairs = {name: common.name_and_file(str(value)) for name, value in given.items()}
        terms: dict[str, Any] = {k: common.number_or_column(text) for k, (text, _) in pairs.items()}
        _check_targets(terms)
        files = {name: file for name, file in pairs.values() if file}
        column, file = common.name_and_file(args.on_order or "")
        orders = (column, file) if file else ("", column) if column else ()
        return cls(terms | {"lost_sales": args.lost_sales}, files, orders)

    @property
    def columns(self) -> list[str]:
        """Those that hold next week too, as the stock on hand does not."""
        return [value for value in self.policy.values() if isinstance(value, str)]

    @property
    def counted(self) -> str | None:
        """The column of the sales that has the stock on hand."""
        name = self.terms.get("on_hand")
        return name if isinstance(name, str) and name not in self.files else None

    @property
    def policy(self) -> dict[str, Any]:
        """The terms, without what the shop has today."""
        return {k: value for k, value in self.terms.items() if k not in ("on_hand", "on_order")}

    def with_open_orders(self, options: ReadOptions, ids: pd.Index) -> Asked:
        if not self.open_orders:
            return self
        column, file = self.open_orders
        found = open_orders.read(file, column, options, ids)
        return self._replace(terms=self.terms | {"on_order": found})


def describe(orders: pd.DataFrame) -> Iterator[str]:
    """What the list assumed, and what it comes to."""
    if "expected_lost" in orders:
        yield "a shortage is a lost sale; --no-lost-sales has customers wait for the next delivery"
    else:
        yield "a shortage is a back order, served by a later delivery; --lost-sales has it lost"
    if (factor := orders.attrs["holding_factor"]) != 1:
        yield f"orders are set for {factor:.2g} times the holding cost, which cost less in the past"
    lines = orders[orders["order"] > 0]
    text = f"{len(lines):,} of {len(orders):,} lines to order, {lines['order'].sum():,.10g} units"
    if "value" not in orders:
        yield f"{text}; --price gives their value"
    else:
        unpriced = lines["value"].isna().sum()
        lacking = f", without {unpriced:,} lines that have no price" if unpriced else ""
        yield f"{text}, worth {lines['value'].sum():,.2f}{lacking}"


def _rounded(orders: pd.DataFrame) -> pd.DataFrame:
    """Estimates keep one decimal, or more if the item's demand needs them for two digits."""
    demand = orders["expected_demand"].to_numpy()
    scale = 10 ** np.ceil(1 - np.log10(demand.clip(0.01))).clip(1)
    changes = {
        name: (orders[name] * scale).round() / scale + 0 for name in ESTIMATES if name in orders
    }
    changes |= dict(orders.filter(["value"]).round(2))
    return orders.assign(**changes, **orders.filter(like="_sales").convert_dtypes())


def write(orders: pd.DataFrame, path: str, reading: Mapping[str, Any]) -> None:
    """The file's own id columns come first. unique_id, the key of the other results, then comes
    last."""
    table, own = _rounded(orders), own_columns(orders["unique_id"], reading)
    if len(own.columns) and not set(own) & set(table):
        table = pd.concat([own, table.drop(columns="unique_id"), table["unique_id"]], axis=1)
    write_table(table, path, keys=list(table).index("lead_time"))
