"""Periods that sold out, whose demand was at least their sales."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe import InputError
from shmoe.forecast._data import sold_out
from tests.forecast.helpers import MEAN, long_frame
from tests.forecast.test_commands import run as run

SHAPE = 20, 105
WEEK = np.resize([1, 1, 1, 1, 1.5, 2.5, 0.5], SHAPE[1])
PROMO = np.random.default_rng(1).random(SHAPE) < 0.15
KINDS = {
    "steady": lambda rng: (rng.poisson(10, SHAPE), 12),
    "mostly sold out": lambda rng: (rng.poisson(10, SHAPE), 9),
    "lumpy": lambda rng: (rng.negative_binomial(2, 1 / 6, SHAPE), 14),
    "slow": lambda rng: (rng.poisson(0.7, SHAPE), 2),
    "a shelf that varies": lambda rng: (rng.poisson(300, SHAPE), rng.integers(0, 2, SHAPE) * 310),
    "weekends": lambda rng: (rng.poisson(10 * WEEK, SHAPE), 24),
    "promotions": lambda rng: (rng.poisson(10 + 20 * PROMO), 31),
    "kilograms": lambda rng: (rng.gamma(9, 0.1, SHAPE).round(2), 1.1),
}


def shop(kind, seed=0):
    demand, shelf = KINDS[kind](np.random.default_rng(seed))
    df = long_frame(dict(enumerate(np.minimum(demand, shelf))))
    return df.assign(empty=(demand >= shelf).ravel(), promo=PROMO.ravel() * 1), demand


def new(**options):
    return shmoe.Forecaster(2, max_steps=0, sold_out_col="empty", **options)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_the_demand_has_its_true_mean_and_spread(kind, seed):
    df, truth = shop(kind, seed)
    panel = new(futr_exog_list=["promo"]).read(df).panel
    found = sold_out.demand(panel)
    assert not (found < panel.y - 1e-6).any()
    assert np.array_equal(found[~panel.sold_out], panel.y[~panel.sold_out])
    assert np.array_equal(np.isnan(found), panel.sold_out & (panel.y == 0))
    assert np.nanmean(found) == pytest.approx(truth.mean(), rel=0.03)
    assert np.nanstd(found) == pytest.approx(truth.std(), rel=0.1)
    alone = sold_out.demand(panel.of_rows(np.array([3])))
    np.testing.assert_array_equal(alone[0], found[3])


def test_the_forecast_and_its_backtest_are_of_demand():
    df, truth = shop("mostly sold out")
    orders = new().fit(df).stock(1)
    assert orders["expected_demand"].mean() == pytest.approx(10, abs=0.6)
    assert orders["note"].str.startswith("sold out in").all()
    tested = new().evaluate(df, 4)
    assert tested.forecasts()["y"].max() == 9
    assert tested.errors()["sales"].sum() == pytest.approx(truth[:, -8:].sum(), rel=0.05)


def test_an_item_that_always_sold_out_gets_more_but_not_without_bound():
    orders = new().fit(long_frame({"a": [8] * 60}).assign(empty=1)).stock(1)
    assert 10 < orders["expected_demand"][0] < 24
    assert "lots" not in orders["note"][0]


def test_they_are_joined_undone_and_saved(tmp_path):
    df, _ = shop("steady")
    is_old = (df["ds"] < "2024-04-08") & (df["unique_id"] != 5)
    model = new().fit(df[is_old])
    before, whole = model.predict(), model.predict(df=df)
    model.update(df[~is_old], absent="unknown", force=True).save(tmp_path / "model")
    loaded = shmoe.Forecaster.load(tmp_path / "model")
    assert loaded.predict().equals(whole)
    assert pickle.loads(pickle.dumps(model)).predict().equals(whole)
    corrected = copy.copy(loaded).update(df[df["ds"] > "2024-04-01"].assign(empty=False))
    assert corrected.predict()[MEAN].sum() < whole[MEAN].sum()
    assert corrected.undo().predict().equals(whole)
    assert loaded.undo().predict().equals(before)


def test_wrong_flags_are_named():
    df, _ = shop("slow")
    with pytest.raises(InputError, match=r"must be 1 \(sold out\) or 0"):
        new().read(df.assign(empty=2))
    with pytest.raises(InputError, match="empty"):
        new().read(df.drop(columns="empty"))
    with pytest.raises(InputError, match="two roles"):
        new(mask_col="empty")
    with pytest.warns(UserWarning, match="If it means in stock"):
        new().read(df.assign(empty=df["y"] > 0))


@pytest.mark.parametrize("flag", ["--mask-col", "--sold-out-col"])
@pytest.mark.parametrize("layout", ["wide", "only stock-outs", "no rows of zeros"])
def test_another_file_gives_what_a_column_does(run, flag, layout):
    df = shop("a shelf that varies")[0].query("unique_id < 3")
    df.loc[df["ds"].isin(df["ds"].agg(["min", "max"])), ["y", "empty"]] = 300, False
    df["mark"] = df["empty"] ^ (flag == "--mask-col")
    df[["unique_id", "ds", "y", "mark"]].to_csv("whole.csv", index=False)
    sold = df[df["y"] > 0] if layout == "no rows of zeros" else df
    sold[["unique_id", "ds", "y"]].to_csv("sales.csv", index=False)
    if layout == "wide":
        df.pivot(index="unique_id", columns="ds", values="mark").to_csv("marks.csv")
    else:
        df.loc[df["empty"], ["unique_id", "ds", "mark"]].to_csv("marks.csv", index=False)
    run(f"forecast whole.csv --horizon 2 --steps 0 --out a.csv {flag} mark")
    run(f"forecast sales.csv --horizon 2 --steps 0 --out b.csv {flag} mark=marks.csv")
    assert pd.read_csv("a.csv").equals(pd.read_csv("b.csv"))


@pytest.mark.parametrize("days", [[30], [9, 30, 103], [2, 3, 100, 104]])
@pytest.mark.parametrize("freq", ["W", "MS"])
def test_scattered_days_mark_their_weeks_or_months(run, days, freq):
    df = long_frame({"a": np.random.default_rng(0).poisson(9, 182)})
    df["out"] = pd.Series(1, days)
    df.to_csv("whole.csv", index=False)
    df.drop(columns="out").to_csv("sales.csv", index=False)
    df.dropna().drop(columns="y").to_csv("out.csv", index=False)
    flags = f"--horizon 1 --steps 0 --freq {freq} --sold-out-col out"
    run(f"forecast whole.csv --save a {flags}")
    run(f"forecast sales.csv --save b {flags}=out.csv")
    a, b = (shmoe.Forecaster.load(name).history.panel.sold_out for name in "ab")
    assert a.any()
    assert np.array_equal(a, b)
