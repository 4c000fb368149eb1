"""A join gives the whole history's result, or stops and leaves the model as it was."""

import copy
import functools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import shmoe
from shmoe import InputError
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import COVARIATES, long_frame, plan, quick, sales
from tests.forecast.test_commands import run as run
from tests.forecast.test_update import untrained

pytestmark = pytest.mark.filterwarnings("ignore:.*no row count")
DAY = pd.Timedelta(days=1)


@functools.cache
def _shop(omits_zeros):
    df = make_store(40, 140)[["unique_id", "ds", "y"]]
    df["unique_id"] = df["unique_id"].str[4:].str.zfill(3)
    df = df[df["y"] > 0] if omits_zeros else df
    is_old = df["ds"] <= df["ds"].max() - 7 * DAY
    return untrained(ends="shared" if omits_zeros else "series").fit(df[is_old]), df, df[~is_old]


def shop(omits_zeros):
    """A model of all but the last week, all the rows, and those of that week."""
    model, df, week = _shop(omits_zeros)
    return copy.copy(model), df, week.copy()


def sales_of(model):
    return model.history.sales(None).astype({"unique_id": str})


def pieces(rows, rng):
    """Split by date, by item or at random; with some given twice, and some wrong at first."""
    by = [rows["ds"].dt.day // 3, rows["unique_id"].str[-1].astype(int) % 2]
    by = [*by, rng.integers(3, size=len(rows))][rng.integers(3)]
    parts = [part.sample(frac=1, random_state=0) for _, part in rows.groupby(by)]
    parts = [parts[i] for i in rng.permutation(len(parts))]
    wrong = parts[0].assign(y=parts[0]["y"] + (rng.random(len(parts[0])) < 0.2))
    return [wrong, *parts, parts[rng.integers(len(parts))]]


@pytest.mark.parametrize("seed", range(16))
def test_any_order_split_repeat_or_correction(seed):
    rng, (model, df, week) = np.random.default_rng(seed), shop(omits_zeros=seed % 2)
    expected, states = model.read(df).sales(None), [sales_of(model)]
    for part in pieces(week, rng):
        try:
            model.update(part)
        except InputError:
            assert_frame_equal(sales_of(model), states[-1])
            model.update(part, absent="unknown", force=True)
        states += [] if sales_of(model).equals(states[-1]) else [sales_of(model)]
    known = sales_of(model).merge(expected, "left", on=["unique_id", "ds"])
    assert known["y_x"].equals(known["y_y"])
    assert known["y_x"].sum() == df["y"].sum()
    assert_frame_equal(copy.copy(model).update(week).predict(), model.predict(df=df))
    for state in states[-2::-1]:
        assert_frame_equal(sales_of(model.undo()), state)
    with pytest.raises(InputError, match="no join to undo"):
        model.undo()


def one_row_on(week, days):
    week.iloc[-1, 1] = week["ds"].max() + days * DAY
    return week


MISTAKES = {
    "a day, far": (lambda w: one_row_on(w, 18), "long after"),
    "a day, near": (lambda w: one_row_on(w, 1), "the last date"),
    "ten years late": (lambda w: w.assign(ds=w["ds"] + 3654 * DAY), "nothing has a row for"),
    "ten years early": (lambda w: w.assign(ds=w["ds"] - 3654 * DAY), "long before"),
    "a month early": (lambda w: w.assign(ds=w["ds"] - 30 * DAY), "would change most"),
    "lost zeros": (lambda w: w.astype({"unique_id": int}), "has ids like '00"),
    "other ids": (lambda w: w.assign(unique_id="x" + w["unique_id"]), "renamed"),
    "money": (lambda w: w.assign(y=30 * w["y"]), "times as much"),
}


@pytest.mark.parametrize("omits_zeros", [False, True])
@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.filterwarnings("ignore:.*mistyped")
def test_rows_that_do_not_continue_the_history_stop_or_can_be_undone(
    mistake, omits_zeros, tmp_path
):
    (model, df, week), (spoil, message) = shop(omits_zeros), MISTAKES[mistake]
    before, wrong = sales_of(model), spoil(week.copy())
    with pytest.raises(InputError, match=message):
        model.update(wrong)
    assert_frame_equal(sales_of(model), before)
    model.update(wrong, force=True).save(tmp_path / "model")
    assert len(before.merge(sales_of(model), on=["unique_id", "ds"])) == len(before)
    loaded = shmoe.Forecaster.load(tmp_path / "model", device="cpu").undo()
    assert_frame_equal(loaded.update(week).predict(), loaded.predict(df=df))


def test_a_file_of_a_few_busy_items_gives_the_others_no_zeros():
    model, _, week = shop(omits_zeros=False)
    busy = week[week.groupby("unique_id")["y"].transform("min") > 0]
    assert len(sales_of(model.update(busy)).query("ds >= @week.ds.min()")) == len(busy)
    with pytest.raises(InputError, match="Is the export cut short"):
        shop(omits_zeros=True)[0].update(busy)


def test_an_export_may_stop_writing_its_zeros():
    model, df, week = shop(omits_zeros=False)
    assert_frame_equal(model.update(week[week["y"] > 0]).predict(), model.predict(df=df))


def test_undoing_restores_covariates_static_columns_and_metadata():
    df = sales(list("abcd"), 70)
    model = quick(**COVARIATES).fit(df[(df["ds"] < "2024-03-01") & (df["unique_id"] != "b")])
    model.metadata["week"] = 9
    before = model.predict(plan(model))
    model.update(df[df["ds"] > "2024-02-20"].assign(shelf="new", event="new", price=9.0))
    model.metadata["week"] = 10
    model = pickle.loads(pickle.dumps(model)).undo()
    assert_frame_equal(model.predict(plan(model)), before)
    assert model.metadata == {"week": 9}


def test_no_join_pushes_history_out():
    df = long_frame({"a": np.arange(900) % 5})
    model = quick().fit(df[:500])
    first = sales_of(model)["ds"].min()
    assert sales_of(model.update(df[500:]))["ds"].min() == first


def test_two_runs_cannot_lose_each_others_rows(tmp_path):
    model, _, week = shop(omits_zeros=False)
    model.save(path := tmp_path / "model")
    first, second = (shmoe.Forecaster.load(path) for _ in range(2))
    is_first = week["unique_id"] < "020"
    first.update(week[is_first]).save(path)
    first.save(path)
    with pytest.raises(InputError, match="another run has saved"):
        second.update(week[~is_first]).save(path)
    assert_frame_equal(sales_of(shmoe.Forecaster.load(path)), sales_of(first))
    assert list(tmp_path.iterdir()) == [path]


def test_the_command_asks_joins_and_undoes(run):
    _, df, week = shop(omits_zeros=False)
    df.drop(week.index).to_csv("old.csv", index=False)
    week.assign(ds=week["ds"] + 7 * DAY).to_csv("late.csv", index=False)
    week.to_csv("week.csv", index=False)
    run("forecast old.csv --horizon 3 --steps 0 --save m")
    run("forecast week.csv --model m --out right.csv")
    before = Path("m").read_bytes()
    assert "--absent unknown" in run("forecast late.csv --model m --save m", 1)
    assert Path("m").read_bytes() == before
    run("forecast late.csv --model m --save m --absent unknown")
    assert "took back" in run("forecast week.csv --model m --undo --save m --out again.csv")
    assert Path("again.csv").read_text() == Path("right.csv").read_text()


@pytest.mark.parametrize("days", [0, 7])
def test_one_day_is_no_week(run, days):
    df = long_frame({"a": [3] * 71})
    df[:70].to_csv("old.csv", index=False)
    df[70 - days : 71 - days].to_csv("day.csv", index=False)
    run("forecast old.csv --freq W --horizon 2 --steps 0 --save m")
    assert "Give it the whole period" in run("forecast day.csv --model m --save m", 1)
