"""Orders by cost on the history of the VN2 challenge, against its official benchmark.

python -m benchmarks.forecasting.vn2 DATA [--spans 6] [--earlier N] [--no-flags]

The play is written from the challenge's rules, and shares no code with the backtest.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import shmoe

HOLDING, SHORTAGE, LEAD, ORDERS = 0.2, 1.0, 2, 6
SPAN = LEAD + ORDERS
OFFICIAL, COVERS = 4, np.arange(2.5, 4.6, 0.25)  # weeks
AVERAGED = 13  # weeks, by the benchmark


class Shop(NamedTuple):
    weeks: pd.DatetimeIndex
    sales: np.ndarray  # [items, weeks]
    in_stock: np.ndarray

    @classmethod
    def load(cls, folder):
        sales, in_stock = (
            pd.read_csv(folder / f"{name}.csv.gz", index_col=["Store", "Product"])
            for name in ("sales", "in_stock")
        )
        flags = in_stock.loc[sales.index, sales.columns].to_numpy(bool)
        return cls(pd.to_datetime(sales.columns), sales.to_numpy(), flags)

    def frame(self, weeks):
        ids, ds = np.meshgrid(range(len(self.sales)), self.weeks[:weeks], indexing="ij")
        columns = {"y": self.sales[:, :weeks], "empty": ~self.in_stock[:, :weeks]}
        columns = {"unique_id": ids, "ds": ds, **columns}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def benchmark(shop, cover, week, shelf, coming):
    """Up to `cover` weeks of a moving mean, with one factor for each week of the year."""
    known = np.where(shop.in_stock, shop.sales, np.nan)[:, :week]
    dates = pd.date_range(shop.weeks[0], periods=week + SPAN, freq="7D")
    numbers = dates.isocalendar().week.to_numpy()
    factors = pd.DataFrame(known).mean().groupby(numbers[:week]).mean()[numbers].to_numpy()
    level = pd.DataFrame((known / factors[:week])[:, -AVERAGED:]).mean(axis=1).fillna(0).to_numpy()
    target = level * (factors[week:] @ np.clip(cover - np.arange(SPAN), 0, 1))
    return (target - shelf - coming.sum(0)).clip(0).round()


def by_cost(shop, model, week, shelf, coming):
    ids, ds = np.meshgrid(range(len(shelf)), shop.weeks[week : week + LEAD])
    on_order = pd.DataFrame(
        {"unique_id": ids.ravel(), "ds": ds.ravel(), "quantity": coming.ravel()}
    )
    costs = {"holding_cost": HOLDING, "shortage_cost": SHORTAGE}
    has = {"on_hand": pd.Series(shelf), "on_order": on_order}
    return model.stock(LEAD, **costs, **has, df=shop.frame(week))["order"].to_numpy()


def cost(shop, first, order):
    """Of the six weeks in which six orders arrive. The official rule ran the shop before."""
    shelf, coming, total = np.zeros(len(shop.sales)), np.zeros((LEAD, len(shop.sales))), 0.0
    for week in range(first - SPAN, first + SPAN):
        rule = functools.partial(benchmark, shop, OFFICIAL) if week < first else order
        placed = rule(week, shelf, coming) if week < first + ORDERS else 0 * shelf
        balance = shelf + coming[0] - shop.sales[:, week]
        shelf, coming = balance.clip(0), np.vstack([coming[1:], placed])
        if week >= first + LEAD:
            total += HOLDING * shelf.sum() + SHORTAGE * (shelf - balance).sum()
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--spans", type=int, default=6)
    parser.add_argument("--earlier", type=int, default=0, help="spans before the last")
    parser.add_argument("--no-flags", action="store_true", help="hide the weeks that sold out")
    arguments = parser.parse_args()
    shop, costs = Shop.load(arguments.data / "vn2"), {}
    for back in range(arguments.earlier + arguments.spans, arguments.earlier, -1):
        first = len(shop.weeks) - SPAN * back
        flags = None if arguments.no_flags else "empty"
        model = shmoe.Forecaster(LEAD + 1, sold_out_col=flags, progress=False)
        rules = {"shmoe": functools.partial(by_cost, shop, model.fit(shop.frame(first)))}
        rules |= {f"{c:g} weeks": functools.partial(benchmark, shop, c) for c in COVERS}
        costs[shop.weeks[first].date()] = {name: cost(shop, first, r) for name, r in rules.items()}
    table = pd.DataFrame(costs)
    print(table.assign(mean=table.mean(axis=1)).round().to_string())


if __name__ == "__main__":
    main()
