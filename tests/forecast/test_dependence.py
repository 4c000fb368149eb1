"""Sales are made with errors of a known size, which must be found again."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import INDEPENDENT, Dependence, Own, Shared
from shmoe.forecast._paths import learning, sums
from shmoe.forecast._paths.hindcasts import Evidence
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._scoring import calibration
from tests.forecast.helpers import quick, sales

SERIES, H, ORIGINS = 160, 8, 24
STORES = np.arange(SERIES) % 8
PANEL = Panel(
    pd.RangeIndex(SERIES),
    Frequency("step"),
    pd.RangeIndex(1),
    np.ones(SERIES, int),
    np.zeros((SERIES, 1), np.float32),
    labels=pd.DataFrame({"store": STORES, "colour": np.arange(SERIES) // 40}),
)
MU = torch.logspace(-0.5, 1.3, SERIES)[:, None].repeat(1, H)
FORECAST = Counts(MU.log() + 1, MU, torch.full_like(MU, 0.4))
TRUTH = Dependence(Own(1.0, 0.0, 0.0), strengths=(0.3,), shared=(Shared(("store",), 0.02, 0, 0),))


def draws(dependence, n, seed=0):
    chunks = Paths(PANEL, FORECAST, dependence, n, seed).chunks(np.arange(SERIES))
    return np.vstack([counts for _, counts in chunks])


def learned(dependence):
    actual = draws(dependence, ORIGINS).transpose(2, 0, 1).reshape(-1, H).astype(np.float32)
    forecast = FORECAST[np.tile(np.arange(SERIES), ORIGINS)]
    return learning.from_evidence(Evidence(np.arange(SERIES), forecast, actual), PANEL)


def held(dependence, total, actual):
    real, drawn = total.add(actual), total.add(draws(dependence, 99, seed=1))
    bands = [
        calibration.measure(real[..., i], drawn, 80, 0.95)[..., 0] for i in range(real.shape[-1])
    ]
    return np.mean(bands)


def test_a_groups_error_has_the_relative_variance_that_it_is_given():
    alone = Dependence(strengths=(0.0,), shared=TRUTH.shared)
    total = sums.Total(STORES, np.full(SERIES, H))
    mean, noise = (total.add(t.numpy()) for t in (FORECAST.mean, FORECAST.rest.variance))
    variance = total.add(draws(alone, 1000)).var(-1)
    assert np.mean((variance - noise) / mean**2) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(
    "names",
    [("è", "e\u0300"), ("a\xa0b", "a\tb"), ("e\u200b\u0301", "e\u0301", "é"), ("a", "a\u200b")],
)
def test_ids_and_groups_that_only_look_alike_have_draws_of_their_own(names):
    rows = np.arange(len(names))
    panel = replace(PANEL, ids=pd.Index(names), labels=pd.DataFrame({"store": names}))
    dependence = Dependence(strengths=(0.0,), shared=(Shared(("store",), 0.3, 0, 0),))
    paths = Paths(panel, FORECAST[0 * rows - 1], dependence, 2000)
    [(_, counts)] = paths.chunks(rows)
    np.testing.assert_allclose(np.corrcoef(counts.sum(1)), np.eye(len(names)), atol=0.1)


def test_the_errors_are_found_where_they_are_and_the_bands_hold():
    found = learned(TRUTH)
    variances = {shared.columns: sum(shared[1:]) for shared in found.shared}
    assert max(variances, key=variances.get) == ("digest of store",)
    assert found.own.level > 0.8
    future = draws(TRUTH, 40, seed=2)
    for groups in (np.arange(SERIES), STORES):
        total = sums.Total(groups, np.full(SERIES, H))
        assert held(found, total, future) == pytest.approx(0.8, abs=0.05)
        assert held(INDEPENDENT, total, future) < 0.62


def test_none_are_found_where_there_are_none():
    found = learned(INDEPENDENT)
    total = sums.Total(np.arange(SERIES), np.full(SERIES, H))
    assert held(found, total, draws(INDEPENDENT, 40, seed=2)) == pytest.approx(0.8, abs=0.03)
    assert sum(sum(shared[1:]) for shared in found.shared) < 0.003


@pytest.mark.parametrize(("passes", "margin"), [(0.1, 1), (2, 1), (3, 1.25), (4, 1.5), (99, 1.5)])
def test_the_margin_grows_with_the_passes_over_the_sales(passes, margin):
    found = learning.with_margins(TRUTH, passes)
    assert found.strengths == pytest.approx([0.3 * margin])
    assert found.shared[0].level == pytest.approx(0.02 * (2 * margin - 1))


def test_a_fit_learns_from_its_latest_periods_and_little_data_gets_the_defaults():
    df = sales(range(12), periods=120)
    model = quick(max_steps=30).fit(df)
    assert model.dependence.windows > 20
    assert model.dependence.examined == ("shelf",)
    regions = pd.DataFrame({"unique_id": range(12), "region": [0, 1, 2] * 4})
    with pytest.warns(UserWarning, match="errors shared within each region"):
        model.predict_totals(static_df=regions, by="region", n_paths=10)
    for little in (sales(["a"]), sales(periods=5)):
        assert replace(quick().fit(little).dependence, spread=0, usual_age=0) == Dependence()


def test_a_small_shared_error_is_not_cut_away_with_the_wild_periods():
    truth = Dependence(strengths=(0.0,), shared=(Shared(("store",), 0, 0, 0.01),))
    found = sum(sum(shared[1:]) for shared in learned(truth).shared)
    assert found == pytest.approx(0.01, rel=0.35)
