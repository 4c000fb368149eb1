import numpy as np
import pandas as pd

SERIES = pd.DataFrame(
    [
        (f"A_1_{i}_{s}_evaluation", f"A_1_{i}", "A_1", "A", s, s[:2])
        for s in ("CA_1", "TX_1")
        for i in (1, 2)
    ],
    columns=["id", "item_id", "dept_id", "cat_id", "store_id", "state_id"],
)


def calendar(days):
    day, dates = np.arange(days), pd.date_range("2011-01-29", periods=days)
    names = pd.Series(dates.strftime("%m-%d")).map({"12-25": "Christmas", "07-04": "Fourth"})
    table = {"date": dates, "wm_yr_wk": 11101 + day // 7, "d": [f"d_{i + 1}" for i in day]}
    events = {"event_name_1": names, "event_type_1": names.where(names.isna(), "National")}
    return pd.DataFrame(table).assign(**events, snap_CA=day % 2, snap_TX=0)


def write_counts(folder, counts, calendar_days, cut=0, suffix=".csv", **options):
    """In Kaggle's layout, with the first `cut` days as totals. One item has no price at first."""
    folder.mkdir(exist_ok=True)
    days = calendar(calendar_days)
    sales = pd.DataFrame(counts, columns=days["d"][: counts.shape[1]])
    tables = {
        "sales_train_evaluation": SERIES.join(sales.iloc[:, cut:]),
        "calendar": days,
        "sell_prices": SERIES[["store_id", "item_id"]]
        .assign(sell_price=[1.5, 2, 3, 4])
        .merge(days[["wm_yr_wk"]].drop_duplicates(), how="cross")[2:],
    }
    if cut:
        keys = [SERIES[key] for key in ("state_id", "store_id", "cat_id", "dept_id")]
        tables["earlier_totals"] = sales.iloc[:, :cut].groupby(keys).sum()[::-1].reset_index()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}{suffix}", index=False, **options)
    return folder


def write_m5(folder, days=100, after_cutoff=None, **options):
    """Two items in two stores from d_1 on."""
    counts = np.random.default_rng(0).poisson(2, (4, 100))
    counts[0, :14] = 0
    if after_cutoff is not None:
        counts[:, 72:] = after_cutoff
    return write_counts(folder, counts[:, :days], 128, **options)
