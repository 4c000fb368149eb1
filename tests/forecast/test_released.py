"""Files of each format version, with every kind of covariate. Commit e633603 wrote version 1.
Version 4's hold small pretrained networks of their own, for feature sets 3 to 5.
"""

import dataclasses
import datetime
import io
import pickle
import shutil
from functools import partial
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe.forecast._data import frames, plans
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import prediction
from shmoe.forecast._store.checkpoints import fingerprint
from shmoe.forecast.settings import Settings
from tests.forecast.helpers import COVARIATES, MEAN, plan, quick, sales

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


def test_so_does_a_tuning_with_holidays(tmp_path):
    path = shutil.copy(SAVED / "version4_checkpoint.safetensors", tmp_path)  # at step 10
    options = {"input_size": None, "max_steps": 20, "checkpoint_steps": 5, "holidays": "US"}
    model = quick(**COVARIATES, **options, checkpoint=path)
    assert_forecasts(model.fit(sales(periods=400)), "version4_checkpoint")


@pytest.mark.parametrize("version", [3, 4])
def test_so_does_one_whose_holidays_names_have_been_merged_since(tmp_path, version):
    name = f"version{version}_holidays_checkpoint"
    path = shutil.copy(SAVED / f"{name}.safetensors", tmp_path)  # at step 10
    for _ in range(2):  # the second time it is in today's format
        model = quick(**SMALL, max_steps=20, checkpoint_steps=5, checkpoint=path, holidays="EG")
        assert_forecasts(model.fit(sales(periods=120)), name)


def test_a_model_of_the_command_keeps_its_columns_its_reading_and_its_stock(tmp_path):
    shmoe.Forecaster.load(SAVED / "version4_command.safetensors").save(tmp_path / "again")
    model = shmoe.Forecaster.load(tmp_path / "again", device="cpu")
    expected, found = pd.read_csv(SAVED / "version4_command.csv"), model.stock(n_paths=20_000)
    assert list(found["description"]) == list(expected["description"])
    np.testing.assert_allclose(found["expected_demand"], expected["expected_demand"], rtol=1e-4)
    np.testing.assert_allclose(found["order"], expected["order"], atol=1)  # NumPy's draws
    assert model.metadata["reading"]["where"] == ["state=paid"]
    assert len(model.predict_totals(periods=3, by="region")) == 2


def latest_batch(model):
    network, schema, history = model.fitted
    panel = plans.with_future(history, plan(model), model.settings)
    return next(prediction.latest_batches(network, schema, panel))


@pytest.mark.parametrize(
    "name",
    ["1", "2", "3", "3_cycles", "4", "4_rhythm", "4_weekly", "4_holidays"],
)
def test_the_network_given_its_batch_is_the_forecast(name):
    name = f"version{name}"
    model = shmoe.Forecaster.load(SAVED / f"{name}.safetensors", device="cpu")
    (network, schema, _), batch = model.fitted, latest_batch(model)
    assert model.settings.feature_set == schema.feature_set
    assert_forecasts(model, name)
    expected = model.predict(plan(model))[MEAN].to_numpy()
    assert np.array_equal(network.predict(batch).mean.flatten(), expected)
    forecast = network.head.distribution(network(batch).raw, batch.scale[:, None])
    np.testing.assert_allclose(forecast.mean.detach().flatten(), expected, rtol=1e-5)


def test_a_model_goes_on_with_the_inputs_that_it_has():
    model = shmoe.Forecaster.load(SAVED / "version4.safetensors", device="cpu")
    model.fit(sales(periods=400), start="current", max_steps=2, progress=False)
    assert model.fitted.schema.feature_set == 3
    assert np.isfinite(model.predict(plan(model))[MEAN]).all()


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 3 wrote the files")
@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.pickle")))
def test_a_pickled_forecaster(name):
    """Versions 2 and 4 were fitted on polars' frames, and 4 was then updated."""
    model = pickle.loads((SAVED / f"{name}.pickle").read_bytes())
    model._kind = None
    assert_forecasts(model, name)
    mean = model.fitted.network.predict(latest_batch(model)).mean
    assert np.array_equal(mean.flatten(), model.predict(plan(model))[MEAN])
    assert_forecasts(pickle.loads(pickle.dumps(model)), name)


def pickled_again(value):
    """And the classes of ours that the pickle names."""
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("shmoe"):
                named.add(name)
            return super().find_class(module, name)

    return Noting(io.BytesIO(pickle.dumps(value))).load(), named


@pytest.mark.parametrize("start", ["pretrained", "scratch"])
def test_a_new_pickle_names_only_the_forecaster_and_loses_nothing(start):
    """A file would refuse these ids and this time zone."""
    ids, zone = [datetime.date(2020, 1, day) for day in (1, 2, 3)], dateutil.tz.tzoffset("x", 900)
    df = sales(ids, periods=90).assign(opened=pd.Timestamp("2019-05-01"))
    df["ds"], df.loc[70, "y"] = df["ds"].dt.tz_localize(zone), 50_000
    model = quick(**COVARIATES, holidays="US", input_size=None, start=start)
    assert pickled_again(model)[0].settings == model.settings
    with pytest.warns(UserWarning, match="mistyped"):
        model.fit(df)
    model.note = "a user's own"
    copy, named = pickled_again(model)
    assert named == {"Forecaster"}
    for name in ("settings", "summary", "dependence", "note"):
        assert getattr(copy, name) == getattr(model, name)
    assert (str(copy.summary), copy.suspects.equals(model.suspects)) == (str(model.summary), True)
    for ask in (shmoe.Forecaster.predict, partial(shmoe.Forecaster.predict_totals, by="opened")):
        pd.testing.assert_frame_equal(ask(copy, plan(copy)), ask(model, plan(model)))


def test_a_pickle_answers_in_the_frames_that_it_was_fitted_on():
    polars = pytest.importorskip("polars")
    copy, named = pickled_again(quick().fit(polars.from_pandas(sales())))
    assert (type(copy.predict()), named) == (polars.DataFrame, {"Forecaster"})


def test_a_saved_model_holds_its_networks_config(tmp_path, monkeypatch):
    model = quick(**SMALL).fit(sales())
    model.save(tmp_path / "model")
    monkeypatch.delattr(Windows, "input_sizes")
    loaded = shmoe.Forecaster.load(tmp_path / "model", device="cpu")
    assert loaded.fitted.network.config == model.fitted.network.config


def test_a_new_setting_leaves_a_fingerprint_alone():
    @dataclasses.dataclass(frozen=True)
    class Later(Settings):
        novelty: int = 3

    panel = frames.to_panel(sales(), None, Settings())[0]
    assert fingerprint(panel, Later()) == fingerprint(panel, Settings())
    assert fingerprint(panel, Later(novelty=4)) != fingerprint(panel, Settings())
