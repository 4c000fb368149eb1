"""The part of `shmoe forecast` that adds demand up over lead times and groups."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._paths.joint import PATHS
from shmoe.forecast._paths.request import check_service_level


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
    service_level: float
    files: dict[str, str]  # of the columns that are not in the sales file

    @classmethod
    def of(cls, args: argparse.Namespace) -> Asked:
        given = args.lead_time, args.total_by, args.service_level, args.paths
        is_used = args.totals or args.plot_totals or args.backtest is not None or args.dry_run
        is_stock = bool(args.stock)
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
        check_service_level(service)
        return cls(
            common.number_or_column(lead) if lead else None,
            None if args.total_by is None else [name for name, _ in groups],
            service,
            {name: path for name, path in [*groups, (lead, file)] if path},
        )

    @property
    def groups(self) -> list[str]:
        return [name for name in self.by or [] if name != "unique_id"]

    @property
    def quantiles(self) -> list[float]:
        return [check_service_level(self.service_level)]

    def request(self, h: int) -> dict[str, Any]:
        """Of `Forecaster.predict_totals`."""
        is_default = self.periods is None and self.by is None
        return {"periods": h if is_default else self.periods, "by": self.by}
