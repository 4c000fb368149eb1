"""Orders by cost, lost sales and open orders, against a shop that is played plainly."""

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe import InputError
from shmoe.forecast._paths import adjusting, ordering, play
from shmoe.forecast._paths.ordering import Sizes
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._paths.position import Position
from tests.forecast.helpers import MEAN, long_frame

COSTS = {"holding_cost": 0.2, "shortage_cost": 1.0}
N, H, PATHS = 12, 6, 40


def weekly(y, h, **options):
    df = long_frame(dict(enumerate(y)), freq="W-MON")
    return shmoe.Forecaster(h, max_steps=0, **options).fit(df), df


@pytest.fixture(scope="module")
def shop():
    """Too young for its past to adjust the orders."""
    return weekly(np.random.default_rng(0).poisson(100, (4, 35)), 5)[0]


def drawn_policy(rng, lost_sales, by_cost):
    lead, review, nan = rng.integers(0, 4, N), rng.integers(1, 4, N), np.full(N, np.nan)
    aims = (nan, np.zeros(N, bool), rng.uniform(0.05, 1, N), rng.uniform(0, 5, N))
    if not by_cost:
        aims = (rng.uniform(0.5, 0.99, N), rng.random(N) < 0.5 * lost_sales, nan, nan)
    sizes = rng.choice([1.0, 1, 4], N), rng.choice([0.0, 0, 7], N)
    return Policy(lead, lead + review, *aims, np.full(N, lost_sales), *sizes)


def plainly(demand, shelf, arriving, lost_sales):
    """Each period's shelf at its end, and what it left unserved. Demand is [periods, paths]."""
    left, short = [], []
    for wanted, delivered in zip(demand, arriving, strict=False):
        shelf = shelf + delivered
        short.append(wanted - np.clip(shelf, 0, wanted))
        left.append(shelf := shelf - wanted + lost_sales * short[-1])
    return np.array(left), np.array(short)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("by_cost", [False, True])
def test_the_order_is_the_best_of_all_that_are_allowed(seed, lost_sales, by_cost):
    rng = np.random.default_rng(seed)
    policy, demand = drawn_policy(rng, lost_sales, by_cost), rng.poisson(3, (N, H, PATHS))
    position = Position(rng.integers(0, 12, N) * 1.0, rng.choice([0.0, 0, 5], (N, H + 1)))
    totals, sizes = demand.cumsum(1, float), Sizes(np.ones(N), np.ones(N))
    found = ordering.decide(totals, policy, position, sizes).order
    for i in range(N):
        own = policy.rows(i)
        periods, scores = slice(own.lead_time, own.cover), {}
        for order in (q for q in np.arange(0, 60, own.pack) if q == 0 or q >= own.min_order):
            arriving = position.coming[i] + order * (np.arange(H + 1) == own.lead_time)
            played = plainly(demand[i], position.shelf[i], arriving, lost_sales)
            left, short = (part[periods] for part in played)
            unmet = short if lost_sales else -left.clip(max=0)
            if by_cost:
                scores[order] = (own.holding_cost * left.clip(0) + own.shortage_cost * unmet).sum()
            elif own.is_fill_rate:
                scores[order] = 1 - unmet.sum() / demand[i, periods].sum() < own.target
            else:
                scores[order] = (unmet.sum(0) == 0).mean() < own.target
        assert found[i] == min(scores, key=scores.get)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lost_sales", [False, True])
def test_a_play_carries_the_shelf_and_the_open_orders(seed, lost_sales):
    rng, periods = np.random.default_rng(seed), 20
    policy, y = drawn_policy(rng, lost_sales, by_cost=True), rng.poisson(3.0, (N, 30)) * 1.0
    y[0, :14], asked = np.nan, {}

    def foresight(period, decide, _):
        totals = rng.poisson(3, (N, H, PATHS)).cumsum(1, float)
        asked[period] = decide(np.arange(N), totals, Sizes(np.ones(N), np.ones(N)))
        return asked[period]

    record = play.play(y, periods, [policy], foresight)
    for i in range(N):
        own, arriving, counts = policy.rows(i), np.zeros(periods), np.zeros(periods, bool)
        reviews = range(0, periods - own.cover + 1, own.cover - own.lead_time)
        reviews = [t for t in reviews if i or t > 4]
        for t in reviews:
            arriving[t + own.lead_time] = asked[t][i, 0]
            counts[t + own.lead_time : t + own.cover] = True
        demand = np.where(np.arange(periods) >= reviews[0], y[i, -periods:], 0)
        left, short = plainly(demand, 0, arriving, lost_sales)
        assert np.array_equal(record.counts[i], counts)
        assert record.is_last[i].sum() == len(reviews)
        assert np.array_equal([record.left[0, i], record.short[0, i]], [left, short])


def test_an_empty_shop_does_not_order_what_will_be_lost(shop):
    waiting, lost = (shop.stock(4, 1, lost_sales=kind) for kind in (None, True))
    assert waiting["order"].between(520, 600).all()
    assert lost["order"].between(110, 135).all()
    np.testing.assert_allclose(lost["expected_lost"], 0.8 * lost["expected_demand"], rtol=0.03)


def test_costs_give_the_critical_quantile_and_mean_lost_sales(shop):
    waiting = shop.stock(2, **COSTS, lost_sales=False)
    assert waiting["order"].equals(shop.stock(2, 1, service_level=100 / 1.2)["order"])
    assert shop.stock(2, **COSTS).equals(shop.stock(2, 1, **COSTS, lost_sales=True))
    some = {name: {1: cost} for name, cost in COSTS.items()}
    mixed, usual = shop.stock(2, **some, lost_sales=False)["order"], shop.stock(2, 1)["order"]
    assert list(mixed) == list(usual.mask(usual.index == 1, waiting["order"]))


def test_an_open_order_counts_from_its_date(shop):
    weeks = shop.make_future_dataframe()["ds"].unique()

    def orders(date):
        coming = pd.DataFrame({"unique_id": ["0", "0"], "ds": date, "quantity": 60})
        return shop.stock(2, on_order=coming, **COSTS).iloc[0]

    early, just, late = orders(weeks[0]), orders(weeks[2]), orders(weeks[3])
    assert (just["order"], just["on_order"], late["on_order"]) == (0, 120, 0)
    assert early["order"] == late["order"] > 100
    assert "120 more on order" in late["note"]
    assert orders(weeks[2] + pd.Timedelta(days=2)).equals(late)
    assert orders(weeks[2] + pd.Timedelta(hours=9)).equals(just)
    with pytest.warns(UserWarning, match="overdue"):
        assert orders(weeks[0] - pd.Timedelta(days=30)).equals(early)


def coming(**changes):
    return pd.DataFrame({"unique_id": [0], "ds": "2024-09-09", "quantity": 1} | changes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"holding_cost": 1}, "only one of the holding cost"),
        ({**COSTS, "holding_cost": 0}, "holding cost is 0"),
        ({**COSTS, "lead_time": 5}, "review period is 6, past the horizon"),
        ({"lost_sales": "no"}, "True or False"),
        ({"min_order": -1}, "least order is -1"),
        ({"on_order": coming(quantity=-2)}, "the quantity is -2"),
        ({"on_order": coming(quantity=None)}, "the quantity is empty"),
        ({"on_order": coming(unique_id=["x"])}, "none of the open orders"),
        ({"on_order": coming(ds=3)}, "both hold dates"),
        ({"on_order": coming().drop(columns="quantity")}, "quantity"),
    ],
)
def test_refusals(shop, terms, message):
    with pytest.raises(InputError, match=message):
        shop.stock(**terms)


@pytest.mark.parametrize("lost_sales", [False, True])
def test_the_shelf_runs_down_and_takes_the_orders(shop, lost_sales):
    on_order = coming(ds=shop.make_future_dataframe()["ds"][1], quantity=30)
    orders = shop.stock(3, 1, 90, on_hand=150, on_order=on_order, lost_sales=lost_sales)
    shelf = shop.shelf(orders[:1], on_order=on_order)
    assert list(shelf["on_order"] + shelf["order"]) == [0, 30, 0, orders["order"][0], 0]
    assert shelf["shelf"][0] == pytest.approx(150 - shelf["demand"][0], abs=2)
    assert shelf["shelf"][2] == pytest.approx(0 if lost_sales else -120, abs=12)
    assert shelf["shortage_chance"][3] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("bias", [1, 1.25])
def test_the_past_adjusts_the_orders_only_on_evidence(monkeypatch, bias):
    predict = adjusting.predict_windows

    def biased(*arguments):
        forecast = predict(*arguments)
        forecast.rest.mu *= bias
        return forecast

    monkeypatch.setattr(adjusting, "predict_windows", biased)
    model, _ = weekly(np.random.default_rng(0).poisson(40, (8, 80)), 2)
    assert (model.stock(1, **COSTS).attrs["holding_factor"] > 1.5) == (bias > 1)


def test_the_backtest_by_cost_beats_the_bootstrap_and_sees_no_later_sale():
    rates = np.geomspace(2, 40, 30)[:, None] * np.linspace(2, 1, 45)
    model, df = weekly(np.random.default_rng(0).poisson(rates), 3)
    table = model.backtest_stock(df, lead_time=2, **COSTS)
    assert list(table) == ["cost", "service", "fill rate", "stock"]
    assert table["cost"][MEAN] < 0.9 * table["cost"]["Bootstrap"]
    rush = df.assign(y=df["y"] + 1000 * (df["ds"] == df["ds"].max()))
    later = model.backtest_stock(rush, lead_time=2, **COSTS)
    assert (later["stock"] < table["stock"]).all()
    assert (later["cost"] > table["cost"] + 30 * 950).all()
