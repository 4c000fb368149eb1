"""The part of `shmoe forecast` that says what to order."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._data import labels
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._files import describing
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.output import check_output, write_table
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._scoring import stock_play
from shmoe.forecast._scoring.backtest import Backtest

OWN_FLAGS = {
    "review": "the periods between two orders (default: 0)",
    "fill_rate": "the per cent of units to serve from stock, in place of --service-level",
    "on_hand": "the stock, with what is already on order (default: 0)",
    "pack": "orders are multiples of it (default: 1)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "X is a number, COLUMN or COLUMN=FILE. --lead-time and --service-level apply too."
    add = parser.add_argument_group("the stock list", about).add_argument
    add("--stock", metavar="F.csv", help="what to order of each item")
    for name, meaning in OWN_FLAGS.items():
        add(f"--{name.replace('_', '-')}", metavar="X", help=meaning)


class Asked(NamedTuple):
    terms: Terms
    files: dict[str, str]  # of the columns that are not in the sales file

    @classmethod
    def of(cls, args: argparse.Namespace) -> Asked:
        """Without --stock, only the lead time, from which a horizon may follow."""
        if not args.stock and any(getattr(args, name) is not None for name in OWN_FLAGS):
            raise InputError("--review, --fill-rate, --on-hand and --pack need --stock")
        given = {
            name: getattr(args, name) for name in Terms._fields if args.stock or name == "lead_time"
        }
        pairs = {k: common.name_and_file(str(v)) for k, v in given.items() if v is not None}
        values: Any = {name: common.number_or_column(text) for name, (text, _) in pairs.items()}
        if "service_level" in values and not isinstance(values.get("fill_rate", ""), str):
            raise InputError("--fill-rate takes the place of --service-level; give one of them")
        return cls(Terms(**values), {name: file for name, file in pairs.values() if file})

    def reading(self, options: ReadOptions, covariates: list[str]) -> ReadOptions:
        """The options that bring its columns along from the sales file."""
        named = [
            c for c in self.terms if isinstance(c, str) and c not in (*self.files, *covariates)
        ]
        return replace(options, labels=list(dict.fromkeys([*options.labels, *named])))

    def counted(self, panel: Panel, df: pd.DataFrame | None) -> Panel:
        """A column of the sales may give the stock on each row, and then the latest counts."""
        name = self.terms.on_hand
        if not isinstance(name, str) or name in self.files:
            return panel
        if df is None or name not in df:
            common.warn(f"no file gives {name}, so the stock on hand is the one that was saved")
            return panel
        latest = (
            df.sort_values("ds", kind="stable").groupby("unique_id", observed=True)[name].last()
        )
        return replace(panel, labels=labels.overlaid(panel, latest.index, latest.to_frame()))

    def check(self, panel: Panel, h: int, path: str) -> None:
        self.terms.resolve(panel, h)
        name = describing.description(table := labels.of(panel))
        check_output(path, len(panel.ids), [*panel.ids, *(table[name].dropna() if name else ())])

    def report(self, backtest: Backtest, panel: Panel, df: pd.DataFrame, n_paths: int) -> None:
        policy = self.terms.resolve(panel, backtest.settings.h)
        prices = stock_play.prices(None, df, panel, backtest.settings)
        table = stock_play.score(backtest, policy, prices, n_paths)
        common.say("the stock list, against a bootstrap of each item's own history:")
        common.say(common.format_scores(table))


def write(orders: pd.DataFrame, path: str) -> None:
    write_table(orders, path, keys=list(orders).index("lead_time"))
