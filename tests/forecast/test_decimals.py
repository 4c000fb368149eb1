"""Quantities with decimals are forecast and ordered in the user's own unit."""

import re

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe.cli import main
from shmoe.forecast._data import units
from tests.forecast.helpers import MEAN, long_frame, read_file, write_file

pytestmark = pytest.mark.filterwarnings("ignore:.*beats the model")
RATES = pd.Series({"cheese": 5, "eggs": 7, "flour": 900, "halves": 1.5, "saffron": 0.002})


def weighed(periods=200):
    rng = np.random.default_rng(0)
    y = {name: rng.gamma(9, rate / 9, periods).round(5) for name, rate in RATES.items()}
    return long_frame(y | {"eggs": rng.poisson(7, periods), "halves": rng.poisson(3, periods) / 2})


def fitted(df, **options):
    return shmoe.Forecaster(
        **{"h": 14, "max_steps": 0, "batch_size": 16, "progress": False} | options
    ).fit(df)


@pytest.fixture(scope="module")
def model():
    return fitted(weighed())


@pytest.mark.parametrize("options", [{}, {"max_steps": 2}, {"max_steps": 8, "start": "scratch"}])
def test_forecasts_are_in_the_users_unit(options):
    found = fitted(weighed(), **options).predict().drop(columns="ds").groupby("unique_id").mean()
    np.testing.assert_allclose(found[MEAN], RATES, rtol=0.25)
    assert (found[f"{MEAN}-lo-80"] < RATES).all()
    assert (found[f"{MEAN}-hi-80"] > RATES).all()


def test_totals_paths_and_orders_are_too(model):
    totals = model.predict_totals(periods=14)
    np.testing.assert_allclose(totals[f"{MEAN}-median"], 14 * RATES, rtol=0.2)
    everything = model.predict_totals(periods=14, by=[])[f"{MEAN}-median"].item()
    assert everything == pytest.approx(totals[MEAN].sum(), rel=0.02)
    paths = model.simulate(n_paths=50).groupby("unique_id")[MEAN]
    np.testing.assert_allclose(14 * paths.mean(), totals[MEAN], rtol=0.1)
    assert (paths.get_group("eggs") % 1 == 0).all()
    assert (paths.get_group("halves") % 0.5 == 0).all()

    orders = model.stock().set_index("unique_id")
    assert (orders["order"] / (14 * RATES)).between(1, 1.7).all()
    packed = model.stock(pack=0.25, on_hand=0.01).set_index("unique_id")["order"]
    assert (packed % 0.25 == 0).all()
    assert (packed + 0.01 - orders["order_up_to"]).between(0, 0.25).all()


def test_another_unit_only_scales_the_forecast():
    df = weighed().query("unique_id in ['cheese', 'saffron']")
    kilos, tenths = (fitted(df.assign(y=df["y"] * factor)).predict()[MEAN] for factor in (1, 10))
    np.testing.assert_allclose(tenths, 10 * kilos, rtol=0.02)


def test_a_new_item_is_forecast_like_its_peers():
    rng = np.random.default_rng(0)
    y = {name: rng.gamma(9, 0.3 / 9, 90).round(3) for name in "abcdef"}
    y |= {"new": np.full(90, np.nan), "young": [*[np.nan] * 89, 1]}
    found = fitted(long_frame(y)).predict().groupby("unique_id")[MEAN].mean()
    assert found[["new", "young"]].between(0.1, 1.5).all()


def test_the_history_keeps_its_decimals_through_a_join_and_a_file(tmp_path):
    df = weighed(120)
    is_old = df["ds"] < "2024-04-20"
    (model := fitted(df[is_old])).update(df[~is_old]).save(tmp_path / "model")
    loaded = shmoe.Forecaster.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.history.sales()["y"], df["y"].astype(np.float32))
    assert loaded.predict().equals(model.predict())


def test_a_backtest_scores_them(model):
    found = model.evaluate(weighed(), 3)
    assert 0.7 < found.scores().loc[MEAN, "PIT-80"] < 0.92
    assert found.stock(7)["service"].min() > 0.75
    assert found.totals()["PIT-80"].min() > 0.6


@pytest.mark.parametrize("seed", range(5))
def test_counting_keeps_each_sale_and_its_size(model, seed):
    rng = np.random.default_rng(seed)
    y = 10 ** rng.uniform(-4, 4, (5, 1)) * rng.lognormal(0, 0.5, (5, 200))
    y = (y * rng.choice([0, 1, 1, np.nan], y.shape)).astype(np.float32)
    panel = model.history.panel
    counted, unit, _ = units.counted(type(panel)(**vars(panel) | {"y": y}))
    np.testing.assert_array_equal(np.sign(counted.y), np.sign(y))
    np.testing.assert_allclose(np.nansum(counted.y, 1) * unit, np.nansum(y, 1), rtol=0.005)


@pytest.mark.parametrize("header", ["Quantity", "Sold (kg)"])
def test_a_file_of_weights_needs_no_flag(tmp_path, header):
    df = weighed(20).round({"y": 3}).assign(Price=2.5)
    table = df.rename(columns={"unique_id": "Item", "ds": "Date", "y": header})
    np.testing.assert_allclose(read_file(tmp_path, table).to_numpy().ravel(), df["y"], rtol=1e-6)


def test_decimals_that_may_be_money_are_asked_about(tmp_path):
    table = (
        weighed(20)
        .round({"y": 2})
        .rename(columns={"unique_id": "Item", "ds": "Date", "y": "Sales"})
    )
    with pytest.raises(shmoe.InputError, match="Sales looks like money"):
        read_file(tmp_path, table)


@pytest.mark.parametrize(("header", "unit"), [("Sold kg", " kg"), ("Qty sold", "pcs")])
def test_amounts_with_their_unit_are_not_counted_as_rows(tmp_path, header, unit):
    df = weighed(20).assign(y=lambda d: d["y"].round(1).astype(str) + unit)
    table = df.rename(columns={"unique_id": "Item", "ds": "Date", "y": header})
    with pytest.raises(shmoe.InputError, match=f"{header} is .*{unit}', which is not a number"):
        read_file(tmp_path, table, "--id-col Item")


def test_a_dry_run_shows_the_decimals(tmp_path, capsys):
    main(["forecast", str(write_file(tmp_path, long_frame({"tea": [0.35, 2] * 9}))), "--dry-run"])
    assert re.search(r"2024-01-01 +0\.35\n.*2024-01-02 +2\n", "".join(capsys.readouterr()))
