"""Time zones and week numbers: where a guess would move sales, the reader asks."""

import numpy as np
import pandas as pd
import pytest

from shmoe import InputError
from shmoe.forecast._io.report import Unsettled
from tests.forecast.helpers import read_file

DAYS = pd.bdate_range("2024-04-01", "2024-06-29", freq="C", weekmask="1111110")


def till(zone):
    minutes = np.random.default_rng(0).integers(9 * 60, 21 * 60, 12 * len(DAYS))
    times = (DAYS.repeat(12) + pd.to_timedelta(minutes, "min")).tz_localize(zone)
    return pd.DataFrame({"time": times, "item": "tea", "qty": 1})


def proposed(folder, table):
    with pytest.raises(Unsettled) as caught:
        read_file(folder, table)
    return " ".join(caught.value.flags)


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Brisbane", "Pacific/Honolulu"])
def test_a_till_in_utc(tmp_path, zone):
    local = till(zone)
    expected, stored = (
        read_file(tmp_path, local),
        local.assign(time=local["time"].dt.tz_convert("UTC")),
    )
    assert set(expected.to_numpy().ravel()) == {0, 12}
    for flags in (proposed(tmp_path, stored), f"--time-zone {zone}"):
        assert read_file(tmp_path, stored, flags).equals(expected)
    with pytest.raises(InputError, match="must be like Europe/Rome"):
        read_file(tmp_path, stored, "--time-zone Mars")


def test_a_zone_that_moves_no_sale_is_not_asked_for(tmp_path):
    local = till("Europe/Berlin")
    stored = local.assign(time=local["time"].dt.tz_convert("UTC"))
    assert read_file(tmp_path, stored).equals(read_file(tmp_path, local))


def by_spreadsheet(days):
    new_year = pd.to_datetime(days.year.astype(str))
    return days.year, (days.day_of_year - 1 + (new_year.day_of_week + 1) % 7) // 7 + 1


def by_strftime(days):
    return days.year, days.strftime("%U").astype(int)


def by_a_retailer(days):
    """Its second year has 53 weeks."""
    week, firsts = np.arange(len(days)) // 7, np.array([0, 52, 105])
    year = firsts.searchsorted(week, "right") - 1
    return 2021 + year, week - firsts[year] + 1


@pytest.mark.parametrize("numbering", [by_spreadsheet, by_strftime, by_a_retailer])
@pytest.mark.parametrize("is_wide", [False, True])
def test_weeks_that_are_not_isos(tmp_path, numbering, is_wide):
    days = pd.date_range("2021-06-06", periods=7 * 140)
    weeks = pd.Series(10, pd.MultiIndex.from_arrays(numbering(days))).groupby(level=[0, 1]).sum()
    table = weeks.rename_axis(["Year", "Week"]).reset_index(name="qty").assign(item="a")
    if is_wide:
        table = pd.DataFrame({"item": ["a"], **{f"{y}-W{w:02}": n for (y, w), n in weeks.items()}})
    assert read_file(tmp_path, table, proposed(tmp_path, table)).to_numpy().tolist() == [[70] * 140]
