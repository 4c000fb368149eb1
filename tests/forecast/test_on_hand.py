"""The stock on hand is the latest count, and moves nothing but the order."""

import numpy as np
import pandas as pd
import pytest

from shmoe import InputError
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import long_frame
from tests.forecast.test_commands import run as run
from tests.forecast.test_update import untrained

DAYS = long_frame({"a": [2] * 70, "b": [1] * 70})
FALLING = DAYS.assign(stock=69 - DAYS.index % 70 + 5)
TWICE = pd.concat([FALLING.assign(stock=FALLING["stock"] + 1), FALLING]).sort_index(kind="stable")
HOURS = np.tile([9, 17], 140)
FORMS = {
    "summed to weeks": (FALLING, "--freq W", 5),
    "with times": (TWICE.assign(ds=TWICE["ds"] + pd.to_timedelta(HOURS + 0.1, "h")), "", 5),
    "with a clock": (TWICE.assign(at=[f"{hour}:30" for hour in HOURS]), "", 5),
    "in the file's order": (TWICE, "", 5),
    "two stores": (TWICE.assign(Ax=["north", "south"] * 140), "", 11),
}
COMMAND = "forecast sales.csv --steps 0 --lead-time 2 --on-hand stock --stock s.csv"


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("form", FORMS)
def test_the_latest_by_its_own_time_summed_over_stores(run, form, step):
    table, flags, expected = FORMS[form]
    table[::step].to_csv("sales.csv", index=False)
    run(f"{COMMAND} {flags}")
    assert list(pd.read_csv("s.csv")["on_hand"]) == [expected] * 2


def test_counts_that_nothing_puts_in_order_are_refused(run):
    TWICE.sample(frac=1, random_state=0).to_csv("sales.csv", index=False)
    assert "nothing says which is the latest" in run(COMMAND, 1)


def test_last_weeks_stock_is_never_used(run):
    is_old = DAYS["ds"] < "2024-03-04"
    FALLING[is_old].to_csv("sales.csv", index=False)
    run(f"{COMMAND} --save m")
    DAYS[~is_old].to_csv("sales.csv", index=False)
    for sales in ("sales.csv", ""):
        assert "column 'stock'" in run(
            f"forecast {sales} --model m --on-hand stock --stock s.csv", 1
        )
    model = untrained().fit(DAYS[is_old].assign(stock=3))
    assert list(model.stock(on_hand="stock")["on_hand"]) == [3, 3]
    with pytest.raises(InputError, match="out of date"):
        model.update(DAYS[~is_old]).stock(on_hand="stock")


def test_amounts_are_no_groups():
    df = make_store(40, 120)[["unique_id", "ds", "y"]]
    counted = df.assign(stock=df["unique_id"].str[-1].astype(int) % 4, pack=1)
    plain, other = untrained().fit(df).stock(), untrained().fit(counted).stock(on_hand="stock")
    assert other["order_up_to"].equals(plain["order_up_to"])
