"""What the pretrained network knows of launches, ends, new levels, peaks and slow parts."""

import numpy as np
import pandas as pd
import pytest

import shmoe
from tests.forecast.helpers import MEAN, long_frame

pytestmark = pytest.mark.accuracy
STOCK = f"{MEAN}-q-0.95"
seeds = pytest.mark.parametrize("seed", range(2))


def fitted(series, h, **frame):
    return shmoe.Forecaster(h, progress=False, device="cpu").fit(long_frame(series, **frame))


def others(rng, periods, count=40):
    return {f"old {i}": rng.poisson(r, periods) for i, r in enumerate(np.geomspace(0.3, 30, count))}


@seeds
def test_plain_changes_of_level(seed):
    rng, n = np.random.default_rng(seed), 54
    kinds = {
        "launched": (np.repeat([0, 30], [n - 6, 6]), 25, 35),
        "stopped": (np.repeat([30, 0], [n - 12, 12]), 0, 1),
        "up": (np.repeat([10, 50], [n - 6, 6]), 40, 60),
        "falling": (np.linspace(120, 15, n), 6, 16),
        "rising": (np.linspace(10, 120, n), 110, 140),
    }
    series = {f"{k} {i}": rng.poisson(kind[0]) for k, kind in kinds.items() for i in range(3)}
    series |= {f"bare {i}": np.r_[[np.nan] * (n - 6), rng.poisson(30, 6)] for i in range(3)}
    forecast = fitted(series | others(rng, n, 80), 3, freq="MS").predict()
    means = forecast.groupby(forecast["unique_id"].str.split().str[0])[MEAN].mean()
    for name, (_, least, most) in (kinds | {"bare": kinds["launched"]}).items():
        assert least <= means[name] <= most, name


@seeds
def test_a_new_items_band_is_as_wide_as_its_peers_spread(seed):
    series = others(np.random.default_rng(seed), 200)
    totals = fitted(series | {"new": np.full(200, np.nan)}, 14).predict_totals(periods=14)
    low, high = totals.set_index("unique_id").loc["new", [f"{MEAN}-lo-80", f"{MEAN}-hi-80"]]
    peers = np.array([y[-14:].sum() for y in series.values()])
    assert np.mean((low <= peers) & (peers <= high)) >= 0.7


@seeds
def test_slow_parts_get_no_more_stock_than_they_need(seed):
    rng = np.random.default_rng(seed)
    sizes = np.ceil(rng.lognormal(rng.normal(2, 1, (300, 1)), 0.8, (300, 72)))
    sizes[:100] = 1
    model = fitted(dict(enumerate(sizes * (rng.random(sizes.shape) < 0.1))), 12, freq="MS")
    assert 3 <= model.predict_totals(periods=12, quantiles=[0.95])[STOCK][:100].mean() <= 3.5


@pytest.mark.parametrize(("day", "size"), [(15, 100), (3, 8)])
def test_a_standing_order(day, size):
    y = size * (pd.date_range("2024-01-01", "2024-12-31").day == day)
    means = fitted({"a": y}, 31).predict()[MEAN] / size
    assert 0.7 <= means[day - 1] <= 1.3
    assert means.drop(day - 1).mean() < 0.03


@seeds
def test_a_peak_on_the_same_dates_each_year(seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2021-01-01", "2024-09-30")
    rate = np.where((days.month == 10) & (days.day >= 8) & (days.day <= 20), 30, 0.5)
    forecast = fitted({i: rng.poisson(rate) for i in range(5)}, 31, start=days[0]).predict()
    means = forecast.groupby(forecast["ds"].dt.day)[MEAN].mean()
    assert means.loc[8:20].between(21, 39).all()
    assert means.loc[25:].max() < 2
