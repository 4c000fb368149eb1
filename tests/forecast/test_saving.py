"""What a model's settings say, and what its file holds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import shmoe
from shmoe import InputError
from shmoe.forecast._store import indexes
from shmoe.forecast.settings import PRETRAINED, SIZES
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import quick, sales
from tests.forecast.test_commands import run as run
from tests.forecast.test_update import untrained


@pytest.mark.parametrize("given", [{"gate": "ste", "d_model": 32}, {"num_experts": 4}, {}])
def test_the_network_is_the_one_asked_for_and_the_settings_tell_which(tmp_path, given):
    model = shmoe.Forecaster(7, max_steps=1, progress=False, device="cpu", **given)
    before = model.settings
    model.fit(sales()).save(tmp_path / "model")
    network, schema, _ = model.fitted
    for settings in (before, model.settings, shmoe.Forecaster.load(tmp_path / "model").settings):
        assert settings.start == ("scratch" if given else "pretrained")
        assert settings.feature_set == schema.feature_set
        assert all(getattr(settings, name) == getattr(network.config, name) for name in SIZES)
    assert all(getattr(network.config, name) == value for name, value in given.items())


def test_another_start_takes_only_the_settings_that_were_given():
    model = untrained().fit(sales())
    assert model.settings.d_model == PRETRAINED["d_model"]
    assert model.fit(sales(), start="scratch", max_steps=1).fitted.network.config.d_model == 32
    with pytest.raises(InputError, match="d_model is 8, but the current model's is 32"):
        model.fit(sales(), start="current", d_model=8)


def test_arrows_dictionaries_load_again(tmp_path):
    kind = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
    df = sales().astype({"unique_id": kind, "shelf": kind})
    model = quick(stat_exog_list=["shelf"]).fit(df)
    model.save(tmp_path / "model")
    loaded = shmoe.Forecaster.load(tmp_path / "model", device="cpu")
    assert_frame_equal(*(m.predict().astype({"unique_id": str}) for m in (loaded, model)))


def test_no_save_replaces_a_model_with_one_that_cannot_be_read(tmp_path, monkeypatch):
    model = quick().fit(sales())
    model.save(path := tmp_path / "model")
    before = path.read_bytes()
    monkeypatch.setattr(indexes, "_index_to_json", lambda _: {"values": [], "dtype": "nonsense"})
    with pytest.raises(InputError, match="would not load again"):
        model.save(path)
    assert path.read_bytes() == before


def store():
    """Each buyer's items sell more or less together, week by week."""
    df = make_store(40, 140)[["unique_id", "ds", "y"]]
    buyer, week = df["unique_id"].str[-1].astype(int) % 2, df["ds"].dt.day_of_year // 7
    y = df["y"] * np.random.default_rng(0).integers(1, 5, (2, 53))[buyer, week]
    return df.assign(y=y, buyer=buyer.map("{} Secret Lane".format), cost=77.125, lead=3)


def test_only_the_columns_that_a_setting_names_are_saved(tmp_path):
    model = untrained(static_cols=["lead"]).fit(store())
    model.save(path := tmp_path / "model")
    assert model.dependence.columns
    assert not any(text in path.read_bytes() for text in (b"Secret", b"77.125"))
    loaded = shmoe.Forecaster.load(path, device="cpu")
    assert_frame_equal(loaded.stock("lead"), model.stock("lead"))
    with pytest.raises(InputError, match="static_cols"):
        loaded.predict_totals(by="buyer")
    buyers = store()[["unique_id", "buyer"]].drop_duplicates()
    totals = (m.predict_totals(by="buyer", static_df=buyers) for m in (loaded, model))
    assert_frame_equal(*totals)


def test_the_command_saves_the_items_names_and_no_other_column(run):
    df = store().assign(address=lambda d: "Secret house of " + d["unique_id"], name="Plain tea")
    df.to_csv("sales.csv", index=False)
    assert "names from name" in run(
        "forecast sales.csv --horizon 7 --steps 0 --stock s.csv --save m"
    )
    saved = Path("m").read_bytes()
    assert [text in saved for text in (b"Plain tea", b"Secret", b"77.125")] == [True, False, False]
