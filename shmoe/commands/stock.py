"""The part of `shmoe forecast` that says what to order."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._io.output import write_table

OWN_FLAGS = {
    "review": "the periods between two orders (default: 0)",
    "fill_rate": "the per cent of units to serve from stock, in place of --service-level",
    "on_hand": "the stock, with what is already on order (default: 0)",
    "pack": "orders are multiples of it",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "X is a number, COLUMN or COLUMN=FILE. --lead-time and --service-level apply too."
    add = parser.add_argument_group("the stock list", about).add_argument
    add("--stock", metavar="F.csv", help="what to order of each item")
    for name, meaning in OWN_FLAGS.items():
        add(f"--{name.replace('_', '-')}", metavar="X", help=meaning)


class Asked(NamedTuple):
    terms: dict[str, Any]  # of `Forecaster.stock`: numbers, and columns' names
    files: dict[str, str]  # of the columns that are not in the sales file

    @classmethod
    def of(cls, args: argparse.Namespace) -> Asked:
        """Without --stock, only the lead time, from which a horizon may follow."""
        if not args.stock and any(getattr(args, name) is not None for name in OWN_FLAGS):
            raise InputError("--review, --fill-rate, --on-hand and --pack need --stock")
        names = ["lead_time", "service_level", *OWN_FLAGS] if args.stock else ["lead_time"]
        given = {name: value for name in names if (value := getattr(args, name)) is not None}
        pairs = {name: common.name_and_file(str(value)) for name, value in given.items()}
        terms = {name: common.number_or_column(text) for name, (text, _) in pairs.items()}
        if "service_level" in terms and not isinstance(terms.get("fill_rate", ""), str):
            raise InputError("--fill-rate takes the place of --service-level; give one of them")
        return cls(terms, {name: file for name, file in pairs.values() if file})

    @property
    def columns(self) -> list[str]:
        """Those that hold next week too, as the stock on hand does not."""
        return [v for name, v in self.terms.items() if isinstance(v, str) and name != "on_hand"]

    @property
    def counted(self) -> str | None:
        """The column of the sales that has the stock on hand."""
        name = self.terms.get("on_hand")
        return name if isinstance(name, str) and name not in self.files else None

    def only(self, *names: str) -> dict[str, Any]:
        return {name: value for name, value in self.terms.items() if name in names}


def write(orders: pd.DataFrame, path: str) -> None:
    write_table(orders, path, keys=list(orders).index("lead_time"))
