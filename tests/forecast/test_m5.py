import numpy as np
import pandas as pd
import pytest

from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast.m5.data import load_m5
from shmoe.forecast.m5.scoring import wrmsse, wrmsse_by_level


def write_m5(folder, days=100, suffix=".csv", after_cutoff=None, **options):
    """Two items in two stores from d_1 on, in Kaggle's layout. One has no price at first."""
    folder.mkdir(exist_ok=True)
    series = pd.DataFrame(
        [
            (f"A_1_{i}_{s}_evaluation", f"A_1_{i}", "A_1", "A", s, s[:2])
            for s in ("CA_1", "TX_1")
            for i in (1, 2)
        ],
        columns=["id", "item_id", "dept_id", "cat_id", "store_id", "state_id"],
    )
    counts = np.random.default_rng(0).poisson(2, (4, 100))
    counts[0, :14] = 0
    if after_cutoff is not None:
        counts[:, 72:] = after_cutoff
    day = np.arange(128)
    names = [f"d_{i + 1}" for i in day]
    tables = {
        "sales_train_evaluation": series.join(pd.DataFrame(counts[:, :days], columns=names[:days])),
        "calendar": pd.DataFrame(
            {
                "date": pd.date_range("2011-01-29", periods=128),
                "wm_yr_wk": 11101 + day // 7,
                "d": names,
            }
        ).assign(event_name_1=None, event_type_1=None, snap_CA=day % 2, snap_TX=0),
        "sell_prices": series[["store_id", "item_id"]]
        .assign(sell_price=[1.5, 2, 3, 4])
        .merge(pd.DataFrame({"wm_yr_wk": np.unique(11101 + day // 7)}), how="cross")[2:],
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}{suffix}", index=False, **options)
    return folder


def test_the_three_published_scores(data_dir):
    data = load_m5(data_dir / "m5")
    history = data.sales[:, : data.days_through(1913)]
    weekdays = history[:, -28:].reshape(-1, 4, 7).mean(1)
    forecasts = np.tile(history[:, -1:], 28), np.tile(history[:, -7:], 4), np.tile(weekdays, 4)
    scores = [wrmsse(data, 1913, forecast) for forecast in forecasts]
    assert scores == pytest.approx([1.46386, 0.86970, 0.75242], abs=1e-5)


def test_weights_and_scales_computed_from_the_files(tmp_path):
    data = load_m5(write_m5(tmp_path))
    history = data.sales[:, :72]
    levels = wrmsse_by_level(data, 72, data.actuals(72) + 1)
    dollars = history[:, -28:].sum(1) * [1.5, 2, 3, 4]
    scales = [np.mean(np.diff(np.trim_zeros(row, "f")) ** 2) for row in history]
    assert levels["item x store"] == pytest.approx(dollars @ np.power(scales, -0.5) / dollars.sum())
    assert levels["total"] == pytest.approx(4 / np.sqrt(np.mean(np.diff(history.sum(0)) ** 2)))


def test_the_forecast_is_the_same_with_without_or_against_the_later_days(tmp_path, capsys):
    folders = [
        write_m5(tmp_path / "plain"),
        write_m5(tmp_path / "spoiled", after_cutoff=10**6, sep=";", decimal=",", encoding="utf-16"),
        write_m5(tmp_path / "short", days=72, suffix=".csv.gz"),
    ]
    printed = []
    for folder in folders:
        assert (
            main(f"m5 {folder} --cutoff 72 --steps 2 --ensemble 2 --out {folder}/f.csv".split())
            == 0
        )
        printed.append(capsys.readouterr().out)
    assert len({(folder / "f.csv").read_text() for folder in folders}) == 1
    forecast = pd.read_csv(folders[0] / "f.csv", index_col="id")
    assert list(forecast) == [f"F{day}" for day in range(1, 29)]
    assert f"WRMSSE {wrmsse(load_m5(folders[0]), 72, forecast.to_numpy()):.4f}" in printed[0]
    assert "WRMSSE" not in printed[2]


def test_bad_m5_input_is_named(tmp_path):
    with pytest.raises(InputError, match="cutoff is 1913, but these files allow 29 to 100"):
        load_m5(write_m5(tmp_path)).days_through(1913)
    with pytest.raises(InputError, match="row 2: d_73 is -1"):
        load_m5(write_m5(tmp_path, after_cutoff=-1))
