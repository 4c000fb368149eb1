import numpy as np
import pandas as pd
import pytest
import torch

from shmoe import InputError
from shmoe.cli import main
from shmoe.commands import m5
from shmoe.forecast._m5 import alignment, quantiles, recipe, seasons
from shmoe.forecast._m5.data import M5Data, load_m5
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import INDEPENDENT
from tests.forecast.m5_files import SERIES, calendar, write_m5

DAYS = 1500
DECEMBER, JULY = 1415, 1240  # cutoffs whose windows hold the two events


def group_forecast(data, cutoff):
    return alignment.regress(data, *alignment.group_totals(data, cutoff))[0]


def rates():
    """Weekends, SNAP in one state, a season, growth, a holiday with its eve, and a closed day."""
    days = calendar(DAYS)
    dates, event = days["date"].dt, days["event_name_1"]
    logs = 0.3 * (dates.day_of_week > 4) + 0.2 * np.sin(dates.day_of_year / 365.25 * 2 * np.pi)
    logs += (
        0.15 * days.index / 365 + 0.15 * (event.shift(-1) == "Fourth") - 0.4 * (event == "Fourth")
    )
    snap = np.exp(0.2 * days[["snap_CA", "snap_CA", "snap_TX", "snap_TX"]].to_numpy().T)
    return 500 * snap * (np.exp(logs) * (event != "Christmas")).to_numpy()


@pytest.fixture(scope="module")
def whole():
    sales = np.random.default_rng(0).poisson(rates()).astype(np.float32)
    return M5Data(SERIES, 1, sales, np.ones_like(sales), calendar(DAYS), None, [])


@pytest.mark.parametrize("cutoff", [JULY, DECEMBER])
def test_the_calendars_effects_are_found(whole, cutoff):
    groups, totals, _ = group_forecast(whole, cutoff)
    truth = pd.DataFrame(rates()[:, cutoff : cutoff + 28]).groupby(groups).sum().to_numpy()
    assert (truth == 0).any() == (cutoff == DECEMBER)
    np.testing.assert_allclose(totals, truth, rtol=0.1)
    assert totals.sum() == pytest.approx(truth.sum(), rel=0.02)


def test_the_paths_sums_err_together_as_the_regression_did(whole):
    covariance = np.array([[0.15**2, -0.005], [-0.005, 0.14**2]])
    errors = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000).T
    errors[0, ::5] = np.nan
    groups = alignment.Groups(np.array([0, 0, 1, 1]), np.empty((2, 28)), errors)
    forecast = Counts(torch.full((4, 28), 20.0), 500, 0.03)
    panel = recipe.plain_panel(whole, JULY)
    paths = quantiles.joint_paths(panel, forecast, INDEPENDENT, groups, 2000, 0)
    counts = np.concatenate([part for _, part in paths.chunks(np.arange(4))]).reshape(4, -1)
    np.testing.assert_allclose(counts.var(1), forecast.rest.variance[:, 0], rtol=0.1)
    found = np.cov(counts.reshape(2, 2, -1).sum(1) / 1000)
    np.testing.assert_allclose(found, quantiles.MARGIN * covariance, rtol=0.15)


def test_earlier_totals_stand_in_for_the_full_files_and_later_days_are_not_read(tmp_path):
    full, cut = load_m5(write_m5(tmp_path)), load_m5(write_m5(tmp_path, after_cutoff=9, cut=40))
    assert (cut.first_day, alignment.history_days(cut, 72), cut.notes) == (41, 72, [])
    np.testing.assert_allclose(*(group_forecast(data, 72)[1] for data in (cut, full)))


def test_earlier_totals_that_do_not_fit_the_sales(tmp_path):
    table = pd.read_csv(path := write_m5(tmp_path, cut=40) / "earlier_totals.csv")

    def load(changed):
        changed.to_csv(path, index=False)
        return load_m5(tmp_path)

    for changed, lacks in ((table[1:], "TX_1/A_1"), (table.iloc[:, :-1], "d_40")):
        data = load(changed)
        assert data.earlier is None
        assert f"not used, as it lacks {lacks}" in data.notes[0]
    more_items = load(table.iloc[:, :4].join(table.iloc[:, 4:] * 10))
    assert "2 groups are scaled" in more_items.notes[0]
    assert more_items.earlier.totals.iloc[:, -28:].mean(axis=None) == pytest.approx(4, rel=0.35)
    with pytest.raises(InputError, match=r"earlier_totals.* row 4 repeats TX_1/A_1"):
        load(pd.concat([table, table[:1]]))


def test_the_command_moves_the_networks_sums_towards_the_truth(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(m5, "load_m5", lambda *_: whole)
    command, errors = f"m5 . --cutoff {JULY} --steps 1 --paths 10 --out {tmp_path}/f.csv", []
    for flags in ([], ["--no-align"]):
        assert main(command.split() + flags) == 0
        mean = pd.read_csv(tmp_path / "f.csv", index_col="id").to_numpy()
        errors.append(np.abs(mean - rates()[:, JULY : JULY + 28]).mean())
    assert errors[0] < errors[1] / 2


def test_a_closed_day_gets_nothing_and_the_plain_forecaster_is_scored(
    whole, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(m5, "load_m5", lambda *_: whole)
    flags = f"--cutoff {DECEMBER} --windows 2 --steps 1 --paths 10 --out {tmp_path}/f.csv"
    assert main(f"m5 . {flags}".split()) == 0
    mean = pd.read_csv(tmp_path / "f.csv", index_col="id").to_numpy()
    np.testing.assert_allclose(mean, rates()[:, DECEMBER : DECEMBER + 28], rtol=0.15)
    header, *_, last = capsys.readouterr().out.splitlines()[-4:]
    assert header.split()[4:] == ["plain", "WRMSSE", "plain", "bias"]
    assert float(last.split()[1]) < float(last.split()[4])


@pytest.mark.parametrize("seed", range(6))
def test_sparse_closed_and_unknown_days_give_finite_totals(seed):
    rng, days = np.random.default_rng(seed), calendar(828)
    totals = rng.poisson(10 ** rng.uniform(-3, 3), (3, 800)).astype(float)
    totals[0], totals[:, rng.integers(400, 800) :] = 0, [0, np.nan][seed % 2]
    events = rng.random((828, 2)) < 0.01
    regression = seasons.Regression(totals, pd.DatetimeIndex(days["date"]), np.zeros(828), events)
    found = regression.forecast(28)
    assert not np.isinf(regression.errors(28)).any()
    assert (found[0] == 0).all()
    assert ((found >= 0) & (found <= np.nanmax(totals) * 2)).all()


@pytest.mark.parametrize("seed", range(3))
def test_aligned_distributions_have_the_means_asked_for(seed):
    rng, groups = np.random.default_rng(seed), np.arange(30) % 3
    logits, mu, alpha = torch.tensor(rng.normal(0, 2, (3, 30, 7)), dtype=torch.float32)
    logits[::3] = logits[1] = -torch.inf  # a group and a series that are not on sale
    forecast = Counts(logits, mu.exp(), alpha.exp())
    before, totals = forecast.mean.numpy(), rng.uniform(0, 200, (3, 7))
    totals[2, 3] = 0
    mean = alignment.aligned(before, groups, totals)
    np.testing.assert_allclose(alignment.with_mean(forecast, mean).mean, mean, rtol=1e-5)
    assert (mean[before == 0] == 0).all()

    sums = pd.DataFrame(before).groupby(groups).sum().to_numpy()
    np.testing.assert_allclose(alignment.aligned(before, groups, sums), before, rtol=1e-5)
    tripled = alignment.aligned(before, groups, 3 * sums, (0.5, 0.75))
    np.testing.assert_allclose(tripled, 2.5 * before, rtol=1e-5)
