"""Files of each format version, with every kind of covariate. Commit e633603 wrote version 1."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shmoe
from tests.forecast.helpers import COVARIATES, plan, quick, sales

SAVED = Path(__file__).with_name("saved")
SMALL = {**COVARIATES, "d_model": 8, "d_hidden": 8, "d_decoder": 8, "num_layers": 1}
RUN = {**SMALL, "max_steps": 20, "checkpoint_steps": 5, "val_size": 7, "val_check_steps": 4}


def assert_forecasts(model, name):
    expected = pd.read_csv(SAVED / f"{name}.csv")
    actual = model.predict(plan(model))
    np.testing.assert_allclose(actual.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-4)


@pytest.mark.parametrize("period", ["", "_hourly", "_weekly", "_monthly", "_numbered"])
def test_a_model_gives_the_forecasts_that_it_gave(period):
    model = shmoe.Forecaster.load(SAVED / f"version1{period}.safetensors", device="cpu")
    assert_forecasts(model, f"version1{period}")


@pytest.mark.parametrize("period", ["", "_weekly", "_monthly"])
def test_so_does_one_with_anchors_cycles_and_holidays(period):
    model = shmoe.Forecaster.load(SAVED / f"version2{period}.safetensors", device="cpu")
    assert_forecasts(model, f"version2{period}")


def test_one_that_has_learned_its_errors_gives_its_totals_too():
    model = shmoe.Forecaster.load(SAVED / "version3.safetensors", device="cpu")
    assert_forecasts(model, "version3")
    expected = pd.read_csv(SAVED / "version3_totals.csv")
    totals = model.predict_totals(plan(model), periods=7, by="region", n_paths=20_000)
    assert list(totals["region"]) == list(expected["region"])
    np.testing.assert_allclose(totals.iloc[:, 2:], expected.iloc[:, 2:], atol=1)  # NumPy's draws


def test_a_checkpoint_resumes_to_the_forecasts_that_it_would_have_given(tmp_path):
    path = shutil.copy(SAVED / "version1_checkpoint.safetensors", tmp_path)  # at step 10
    assert_forecasts(quick(**RUN, checkpoint=path).fit(sales()), "version1_checkpoint")


@pytest.mark.parametrize("name", ["version2_checkpoint", "version3_checkpoint"])
def test_so_does_one_that_holds_sales_out(tmp_path, name):
    path = shutil.copy(SAVED / f"{name}.safetensors", tmp_path)  # at step 10
    model = quick(**SMALL, max_steps=20, checkpoint_steps=5, checkpoint=path)
    assert_forecasts(model.fit(sales()), name)
