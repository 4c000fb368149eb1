"""The part of `shmoe forecast` that adds demand up over lead times and groups."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._data import labels
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._files import sales
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.output import check_output
from shmoe.forecast._paths import request, tables
from shmoe.forecast._paths.joint import PATHS, Paths, check_paths
from shmoe.forecast._scoring import calibration
from shmoe.forecast._scoring.backtest import Backtest
from shmoe.forecast.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("totals").add_argument
    add(
        "--totals", metavar="F.csv", help="the demand over the lead time, and the stock to cover it"
    )
    add(
        "--lead-time",
        metavar="N|COLUMN[=FILE]",
        help="in periods (default: the horizon, or with --total-by each period)",
    )
    add(
        "--total-by",
        nargs="*",
        action="extend",
        metavar="COLUMN[=FILE]",
        help="add up the series that agree in these; with none, all",
    )
    add(
        "--service-level",
        type=common.number_or_column,
        metavar="P",
        help="in per cent (default: 95); with --stock also COLUMN[=FILE]",
    )
    add("--paths", type=int, metavar="N", help=f"simulated futures (default: {PATHS})")
    add("--plot-totals", metavar="F.png", help="draw the six largest cumulative demands")


class Asked(NamedTuple):
    periods: float | str | None
    by: list[str] | None
    service: float
    n_paths: int | None
    files: dict[str, str]  # of the columns that are not in the sales file

    @classmethod
    def of(cls, args: argparse.Namespace) -> Asked:
        given = args.lead_time, args.total_by, args.service_level, args.paths
        is_used = args.totals or args.plot_totals or args.backtest is not None or args.dry_run
        is_stock = bool(getattr(args, "stock", None))
        if not (is_used or is_stock) and any(value is not None for value in given):
            raise InputError(
                "--lead-time, --total-by, --service-level and --paths need --totals, --stock, "
                "--plot-totals or --backtest"
            )
        groups = [common.name_and_file(item) for item in args.total_by or []]
        if any(name == "y" for name, _ in groups):
            raise InputError("--total-by names y, the sales, but takes a column that groups series")
        lead, file = common.name_and_file(args.lead_time or "")
        service = 95 if args.service_level is None else args.service_level
        if is_stock and not (args.totals or args.plot_totals):  # which has a level for each item
            service = 95
        return cls(
            common.number_or_column(lead) if lead else None,
            None if args.total_by is None else [name for name, _ in groups],
            request.check_service_level(service),
            args.paths,
            {name: path for name, path in [*groups, (lead, file)] if path},
        )

    def reading(self, options: ReadOptions, settings: Settings, saved: Panel | None) -> ReadOptions:
        """The options that bring its columns along from the sales file."""
        known = {"unique_id", *settings.stat_exog_list}
        groups = [name for name in self.by or [] if name not in known]
        named = [*groups, self.periods] if isinstance(self.periods, str) else groups
        return replace(
            options,
            labels=[name for name in dict.fromkeys(named) if name not in {*known, *self.files}],
            groups=[name for name in groups if name not in self.files],
            optional=[] if saved is None else list(labels.of(saved)),
            categorical=[*options.categorical, *(name for name in groups if name != self.periods)],
        )

    def described(self, panel: Panel, options: ReadOptions, settings: Settings) -> Panel:
        """The panel with the columns of the other files."""
        for name, path in self.files.items():
            panel = labels.relabelled(panel, sales.read_static(path, options, name), settings)
        return panel

    def request(self, panel: Panel, settings: Settings) -> request.Request:
        periods = settings.h if self.periods is None and self.by is None else self.periods
        return request.resolve(panel, settings, periods, self.by)

    def check(self, panel: Panel, settings: Settings, path: str | None) -> None:
        check_paths(PATHS if self.n_paths is None else self.n_paths, 0, settings.h)
        total, keys, _ = self.request(panel, settings)
        if path:
            rows = len(keys) * (settings.h if total.periods is None else 1)
            check_output(path, rows, [*keys, *keys.to_numpy().ravel()])

    def table(self, paths: Paths, settings: Settings, levels: list[float]) -> pd.DataFrame:
        asked = self.request(paths.panel, settings)
        return tables.totals(paths, settings, asked, self.by, levels, [self.service])

    def cumulative(self, paths: Paths, settings: Settings, levels: list[float]) -> pd.DataFrame:
        asked = request.resolve(paths.panel, settings, None, self.by, cumulative=True)
        return tables.totals_frame(paths, settings, asked, levels, [self.service])

    def report(self, backtest: Backtest, panel: Panel, level: float) -> None:
        totals = calibration.totals_asked(panel, backtest.settings, self.periods, self.by)
        table = calibration.score(
            backtest, totals, level, self.service, self.n_paths or calibration.PATHS
        )
        common.say("totals, and their service level:", common.format_scores(table))
