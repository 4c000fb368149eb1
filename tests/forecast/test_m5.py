import numpy as np
import pandas as pd
import pytest

from benchmarks.forecasting.m5.scratch import build_panel
from shmoe import Forecaster, InputError
from shmoe.cli import main
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._m5 import recipe
from shmoe.forecast._m5.data import HIERARCHY, load_m5
from shmoe.forecast._m5.scoring import (
    LEVELS,
    QUANTILES,
    grouping,
    wrmsse,
    wrmsse_by_level,
    wspl_by_level,
)
from shmoe.forecast._training.sampling import Sampler
from shmoe.forecast.settings import Settings
from tests.forecast.helpers import MEAN, sales
from tests.forecast.m5_files import write_counts, write_m5


def test_the_three_published_scores(data_dir):
    data = load_m5(data_dir / "m5")
    history = data.sales[:, : data.days_through(1913)]
    weekdays = history[:, -28:].reshape(-1, 4, 7).mean(1)
    forecasts = np.tile(history[:, -1:], 28), np.tile(history[:, -7:], 4), np.tile(weekdays, 4)
    scores = [wrmsse(data, 1913, forecast) for forecast in forecasts]
    assert scores == pytest.approx([1.46386, 0.86970, 0.75242], abs=1e-5)

    actual = pd.DataFrame(data.actuals(1913))
    sums = (actual.groupby(grouping(data.series, keys)[0]).sum() for keys in LEVELS.values())
    one_more = wspl_by_level(data, 1913, [np.dstack([own + 1] * 9) for own in sums])
    assert one_more["total"] == pytest.approx(0.5 / 4265.446653)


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
        outputs = f"--out {folder}/f.csv --quantiles {folder}/q.csv"
        assert main(f"m5 {folder} --cutoff 72 --steps 2 --ensemble 2 {outputs}".split()) == 0
        printed.append(capsys.readouterr().out)
    for name in ("f.csv", "q.csv"):
        assert len({(folder / name).read_text() for folder in folders}) == 1
    forecast = pd.read_csv(folders[0] / "f.csv", index_col="id")
    assert list(forecast) == [f"F{day}" for day in range(1, 29)]
    assert f"WRMSSE {wrmsse(load_m5(folders[0]), 72, forecast.to_numpy()):.4f}" in printed[0]
    assert "WRMSSE" not in printed[2]
    assert "not aligned: that needs 330 days, not 72" in printed[0]

    table = pd.read_csv(folders[0] / "q.csv")
    assert list(table) == ["level", *HIERARCHY, "quantile", *forecast]
    assert list(table["quantile"]) == list(QUANTILES) * 25
    assert f"WSPL {plain_wspl(load_m5(folders[0]), 72, table):.4f}" in printed[0]
    assert (np.diff(table.iloc[:, 7:].to_numpy().reshape(-1, 9, 28), axis=1) >= 0).all()


def plain_wspl(data, cutoff, table):
    """Row by row, from the definition."""
    dollars = np.nansum((data.sales * data.prices[:, : data.last_day])[:, cutoff - 28 : cutoff], 1)
    total = 0
    for _, row in table.iterrows():
        keys = row[HIERARCHY].dropna()
        assert set(keys.index) == set(list(LEVELS.values())[row["level"] - 1])
        chosen = (data.series[keys.index] == keys).all(axis=1).to_numpy()
        y, q = data.sales[chosen].sum(0), row["quantile"]
        error = y[cutoff : cutoff + 28] - row.iloc[7:].to_numpy(float)
        scale = np.abs(np.diff(np.trim_zeros(y[:cutoff], "f"))).mean()
        loss = np.where(error > 0, q * error, (q - 1) * error).mean()
        total += dollars[chosen].sum() / dollars.sum() * loss / scale
    return total / 12 / 9


def test_each_window_is_scored_as_if_it_stood_alone(tmp_path, capsys):
    folder = write_m5(tmp_path)
    assert main(f"m5 {folder} --cutoff 72 --steps 1 --windows 2".split()) == 0
    *_, header, first, second, mean = map(str.split, capsys.readouterr().out.splitlines())
    assert header == ["cutoff", "WRMSSE", "WSPL", "bias"]
    assert [first[0], second[0], mean[0]] == ["44", "72", "mean"]
    assert float(mean[1]) == pytest.approx((float(first[1]) + float(second[1])) / 2, abs=1e-4)
    assert main(f"m5 {folder} --cutoff 44 --steps 1".split()) == 0
    assert f"WSPL {first[2]} on d_45 to d_72\nWRMSSE {first[1]} on" in capsys.readouterr().out


def test_a_window_is_drawn_whatever_it_goes_on_to_sell(tmp_path):
    draws = []
    for later in (0, 1000):
        panel = build_panel(load_m5(write_m5(tmp_path, after_cutoff=[[later], [1], [1], [1]])), 100)
        sampler = Sampler(panel, Schema.fit(panel, Settings()), recency=1)
        rows, origins = sampler.draw(np.random.default_rng(0), 2_000_000)
        draws.append(np.bincount(rows[(origins > 44) & (origins <= 72)]))
    np.testing.assert_allclose(*(counts / counts.sum() for counts in draws), atol=0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cutoff 72 --windows", "--windows is 4, but these files allow 2 up to d_72"),
        ("--cutoff 100 --windows 2", "but the sales end at d_100"),
        ("--windows 0", "--windows is 0"),
        ("--ensemble 0", "--ensemble is 0"),
        ("--paths 10000000", "the limit for 28 periods"),
        ("--out {0}/f.csv --quantiles {0}/f.csv", "named twice"),
        ("--quantiles {0}/calendar.csv", "would be overwritten"),
    ],
)
def test_bad_flags_are_named(tmp_path, capsys, flags, message):
    assert main(["m5", str(write_m5(tmp_path)), *flags.format(tmp_path).split()]) != 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("cutoff", "window"), [(1913, "validation"), (1941, "evaluation")])
def test_kaggles_layout(tmp_path, cutoff, window):
    folder = write_counts(tmp_path, np.random.default_rng(0).poisson(2, (4, 1941)), 1969)
    command = f"m5 {folder} --cutoff {cutoff} --steps 1 --paths 20"
    names = [tmp_path / name for name in ("a.csv", "b.parquet", "c.csv", "d.csv")]
    assert main(f"{command} --out {names[0]} --quantiles {names[1]}".split()) == 0
    assert main(f"{command} --out {names[2]} --quantiles {names[3]} --kaggle".split()) == 0
    plain, means, found = (pd.read_csv(names[i], index_col="id") for i in (0, 2, 3))
    levels = pd.read_parquet(names[1])
    assert levels["level"].dtype.kind == "i"
    for table, own in ((means, plain), (found, levels.filter(like="F"))):
        is_own = table.index.str.endswith(f"_{window}")
        assert table.index.is_unique
        assert len(table) == 2 * len(own)
        np.testing.assert_array_equal(table[is_own], own)
        assert not table[~is_own].to_numpy().any()
    assert means.index[0] == "A_1_1_CA_1_validation"
    stems = "Total_X CA_X CA_1_X A_X A_1_X CA_A CA_A_1 CA_1_A CA_1_A_1 A_1_1_X CA_A_1_1 A_1_1_CA_1"
    assert {f"{stem}_0.250_evaluation" for stem in stems.split()} <= set(found.index)
    assert main(f"m5 {folder} --cutoff 1900 --kaggle --out {names[0]}".split()) == 1


def test_the_saved_model_is_a_plain_forecaster_that_takes_a_users_frame(tmp_path, capsys):
    folder = write_counts(tmp_path, np.random.default_rng(0).poisson(2, (4, 400)), 428)
    command, path = f"m5 {folder} --cutoff 372 --steps 2 --paths 10", tmp_path / "model"
    assert main(f"{command} --save {path}".split()) == 0
    assert "plain Forecaster, seed 0" in capsys.readouterr().out
    assert main(f"{command} --no-align --out {tmp_path / 'f.csv'}".split()) == 0
    model, panel = Forecaster.load(path), recipe.plain_panel(load_m5(folder), 372)
    assert model.fitted.schema.peers
    plan = model.make_future_dataframe()
    for name, (values, labels) in panel.future.items():
        ahead = values[:, -28:].ravel()
        plan[name] = ahead if labels is None else np.array(labels)[ahead]
    expected = pd.read_csv(tmp_path / "f.csv", index_col="id").to_numpy().ravel()
    np.testing.assert_allclose(model.predict(plan)[MEAN], expected, rtol=1e-4)
    with pytest.raises(InputError, match="no column 'snap'"):
        model.predict(df=sales())


@pytest.mark.parametrize(
    ("flags", "members"),
    [("", 3), ("--ensemble 1", 1), ("--no-align", 1), ("--no-align --ensemble", 3)],
)
def test_the_recipe_is_an_ensemble_and_the_plain_forecaster_is_not(
    tmp_path, capsys, flags, members
):
    folder = write_counts(tmp_path, np.random.default_rng(0).poisson(2, (4, 400)), 428)
    assert main(f"m5 {folder} --cutoff 372 --steps 1 --paths 10 {flags}".split()) == 0
    assert capsys.readouterr().out.count("network, seed") == members


def test_an_ensembles_members_differ_in_kind_unless_the_user_chose_one(tmp_path):
    panel = recipe.plain_panel(load_m5(write_m5(tmp_path)), 72)

    def feature_sets(**given):
        return [recipe.member(Settings(**given), panel, n).settings.feature_set for n in range(4)]

    assert feature_sets() == [6, 2, 1, 6]
    assert feature_sets(d_model=16) == [2] * 4
    assert feature_sets(start="pretrained") == feature_sets(max_steps=5) == [6] * 4


def test_an_ensembles_members_are_tuned_on_other_windows(tmp_path):
    panel = recipe.plain_panel(load_m5(write_m5(tmp_path)), 72)
    schema, members = Schema.fit(panel, Settings()), [recipe.resampled(panel, s) for s in (1, 2)]
    rows = [Sampler(own, schema, 1).draw_evenly(0, 50)[0] for own in (panel, *members)]
    assert len(set(map(tuple, rows))) == 3


def test_bad_m5_input_is_named(tmp_path):
    with pytest.raises(InputError, match="cutoff is 1913, but these files allow 29 to 100"):
        load_m5(write_m5(tmp_path)).days_through(1913)
    with pytest.raises(InputError, match="row 2: d_73 is -1"):
        load_m5(write_m5(tmp_path, after_cutoff=-1))
