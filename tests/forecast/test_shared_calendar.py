"""The calendar that a large panel's sums show, and its way into each series' forecast."""

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe.forecast._inputs.pretrained import ridge
from tests.forecast.helpers import MEAN, long_frame

pytestmark = pytest.mark.accuracy
H, ITEMS = 28, 400


def drawn(seed, days=300):
    """Slow items of two kinds, with paydays, opposite weekends, and a rush on the eve of a fair.
    Gives the table with the horizon, and its rates."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range(
        pd.Timestamp("2023-01-01") + pd.Timedelta(days=47 * seed), periods=days + H
    )
    is_food = np.arange(ITEMS)[:, None] % 2 == 0
    is_fair = np.isin(np.arange(len(dates)), [30, 97, 171, 222, 264, days + 11])
    rates = rng.lognormal(-0.3, 0.7, (ITEMS, 1)) * np.where(np.roll(is_fair, -1), 1.6, 1)
    rates *= np.where(dates.day_of_week >= 5, np.where(is_food, 1.5, 0.7), 1)
    rates *= np.where(np.isin(dates.day, [1, 15]) & is_food, 1.5, 1)
    table = long_frame(dict(enumerate(rng.poisson(rates))), dates[0])
    kinds = np.where(is_food, "food", "tools").repeat(len(dates))
    return table.assign(kind=kinds, fair=np.tile(is_fair, ITEMS).astype(int)), rates[:, -H:]


def fitted(table, **options):
    is_past = table["ds"] < table["ds"].unique()[-H]
    options = {"futr_exog_list": ["fair"], "stat_exog_list": ["kind"], **options}
    model = shmoe.Forecaster(H, max_steps=1, progress=False, **options)
    return model.fit(table[is_past]), table[is_past], table[~is_past].drop(columns="y")


def sums_by_kind(values):
    return np.reshape(values, (-1, 2, H)).sum(0)


@pytest.mark.parametrize(("seed", "as_text"), [(0, False), (1, True)])
def test_each_groups_sum_follows_its_calendar(seed, as_text):
    table, rates = drawn(seed)
    if as_text:
        table["fair"] = table["fair"].map({0: "none", 1: "fair"})
    model, _, plan = fitted(table)
    found = sums_by_kind(model.predict(plan)[MEAN].to_numpy())
    errors = found / sums_by_kind(rates) - 1
    assert np.abs(errors).mean() < 0.05
    assert np.abs(errors).max() < 0.2


def test_it_is_saved_and_a_series_needs_no_others(tmp_path):
    model, history, plan = fitted(drawn(0)[0])
    model.save(tmp_path / "model")
    loaded, forecast = shmoe.Forecaster.load(tmp_path / "model"), model.predict(plan)
    assert loaded.predict(plan).equals(forecast)
    own_plan, own, expected = (rows[rows["unique_id"] == 6] for rows in (plan, history, forecast))
    np.testing.assert_allclose(loaded.predict(own_plan, df=own)[MEAN], expected[MEAN], rtol=1e-4)
    own_plan, own = own_plan.assign(unique_id=999), own.assign(unique_id=999, kind="toys", y=np.nan)
    new = loaded.predict(own_plan, df=own)[MEAN].to_numpy()
    assert new[10] > 1.2 * new[3]  # the eve of the fair, which all groups share


def test_a_giant_does_not_give_its_calendar_to_all():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    y = rng.poisson(2, (200, 120))
    y[0] = rng.poisson(np.where(dates.day_of_week == 2, 10**6, 10**4))
    model = shmoe.Forecaster(7, max_steps=1, progress=False).fit(long_frame(dict(enumerate(y))))
    found = model.predict()[MEAN].to_numpy().reshape(200, 7)
    np.testing.assert_allclose(found[1:].mean(0), 2, rtol=0.15)


@pytest.mark.parametrize(
    ("freq", "periods", "rate"), [("h", 200, 1), ("B", 90, 3), ("D", 5, 2), ("D", 60, 0)]
)
def test_other_large_panels(freq, periods, rate):
    y = np.random.default_rng(0).poisson(rate, (150, periods))
    series = {name: own[: periods - name % 3] for name, own in enumerate(y)}  # with three ends
    model = shmoe.Forecaster(6, max_steps=1, progress=False).fit(long_frame(series, freq=freq))
    np.testing.assert_allclose(model.predict()[MEAN].mean(), rate, rtol=0.1, atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_ridge_keeps_real_terms_and_lets_idle_ones_fade(seed):
    rng = np.random.default_rng(seed)
    x, terms = rng.normal(size=(20, 150, 60)), np.repeat([0, 1], [10, 50])
    true = rng.normal(0, 0.2, (20, 60)) * (terms == 0)
    y = (x @ true[..., None])[..., 0] + rng.normal(0, 0.2, (20, 150))
    y[:, :10], y[:, 20] = 50, y[:, 20] + 3  # left out, and wild
    errors = ridge.fit(x, y, np.tile(np.arange(150) >= 10, (20, 1)), terms) - true
    assert errors[:, :10].std() < 0.03
    assert errors[:, 10:].std() < 0.008


def test_the_sums_bands_are_not_learned_from_days_that_the_calendar_has_seen():
    rng = np.random.default_rng(0)
    days = np.exp(0.1 * rng.normal(size=200))
    y = rng.poisson(rng.lognormal(1, 0.5, (130, 1)) * days)
    model = shmoe.Forecaster(14, max_steps=1, progress=False).fit(long_frame(dict(enumerate(y))))
    assert model.fitted.schema.shared
    (shared,) = model.dependence.shared
    assert 0.09 < np.sqrt(sum(shared[1:])) < 0.14
