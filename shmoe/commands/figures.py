"""The figures of `shmoe forecast`, and the items that they show."""

from __future__ import annotations

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast import plots
from shmoe.forecast._data import cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("plots")
    group.add_argument("--plot", metavar="F.png", help="draw the six largest forecasts")
    group.add_argument("--plot-stock", metavar="F.png", help="draw six shelves as they run down")
    add = group.add_mutually_exclusive_group().add_argument
    add("--plot-items", nargs="+", metavar="ID", help="draw these instead")
    add("--plot-worst", action="store_true", help="draw the six that the backtest missed by most")


def check_arguments(args: argparse.Namespace) -> None:
    if args.plot_stock and not args.stock:
        raise InputError("--plot-stock draws what --stock orders, so it needs that")
    if (args.plot_worst or (args.plot_items and not args.plot_stock)) and not args.plot:
        raise InputError("--plot-items and --plot-worst choose what --plot draws, so they need it")
    if len(args.plot_items or ()) > plots.MAX_PANELS:
        raise InputError(f"--plot-items takes at most {plots.MAX_PANELS} ids")
    paths = {
        "--plot": args.plot,
        "--plot-totals": args.plot_totals,
        "--plot-stock": args.plot_stock,
    }
    for flag, path in paths.items():
        if path and Path(path).suffix[1:].lower() not in ("png", "svg", "pdf", "jpg"):
            raise InputError(f"{flag} is {path}, but must end in .png, .svg, .pdf or .jpg")
        if path:
            plots.new_figure()


def chosen(names: list[str] | None, ids: pd.Index) -> list[Any] | None:
    if not names:
        return None
    rows = cells.match_ids(pd.Index(names), ids)
    if rows.min() < 0:
        name = names[rows.argmin()]
        raise InputError(f"--plot-items names {name!r}, but the ids are {cells.listed(ids)}")
    return list(ids[rows])


def of_the_list(orders: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    """The chosen items' rows, or else the six of the most demand."""
    if (ids := chosen(names, pd.Index(orders["unique_id"]))) is None:
        return orders.nlargest(6, "expected_demand")
    return orders[orders["unique_id"].isin(ids)]


def worst(errors: pd.DataFrame) -> list[Any]:
    """By the pinball loss, which is in units."""
    return list(errors.set_index("unique_id")[f"{plots.MODEL}-pinball"].dropna().nlargest(6).index)


def image(figure: Figure, path: str) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=Path(path).suffix[1:], dpi=110)
    return data.getvalue()
