import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
import shmoe_reference as reference
from tests.libraries.conftest import assert_learned
from tests.parity import assert_close

pytestmark = pytest.mark.libraries
neuralforecast = pytest.importorskip("neuralforecast")

from shmoe.integrations.neuralforecast import HurdleNBLoss  # noqa: E402

SIZES = {
    "NHITS": {"mlp_units": [[16, 16]] * 3},
    "DeepAR": {"lstm_hidden_size": 16, "lstm_n_layers": 1, "lstm_dropout": 0.0},
    "TSMixer": {"n_series": 4, "ff_dim": 8},
}


@pytest.fixture
def df(sales):
    index = pd.MultiIndex.from_product([list("abcd"), pd.date_range("2024-01-01", periods=200)])
    return pd.DataFrame({"y": sales.ravel()}, index.rename(["unique_id", "ds"])).reset_index()


def forecaster(name, loss=None, local_scaler_type=None, max_steps=5, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    options |= {**SIZES[name], **quiet, "max_steps": max_steps, "windows_batch_size": 64}
    model = getattr(neuralforecast.models, name)(7, 28, loss=loss or HurdleNBLoss(), **options)
    return neuralforecast.NeuralForecast([model], "D", local_scaler_type=local_scaler_type)


def assert_whole_and_ordered(quantiles):
    values = quantiles.to_numpy()
    assert (values == values.round()).all()
    assert (np.diff(values, prepend=0) >= 0).all()


@pytest.mark.parametrize("name", ["NHITS", "DeepAR"])
def test_train_predict_save_and_load(df, name):
    loss = HurdleNBLoss(level=[80])
    model = forecaster(name, loss, max_steps=150, scaler_type="standard", learning_rate=0.01)
    model.fit(df, val_size=7)
    forecast = model.predict()
    assert_whole_and_ordered(forecast[[f"{name}-{c}" for c in ("lo-80", "median", "hi-80")]])
    assert_learned(forecast.groupby("unique_id")[name].mean().to_numpy())
    model.save("saved")
    loaded = neuralforecast.NeuralForecast.load("saved")
    # With any loss, neuralforecast 3.3 lengthens a recurrent model's input by one on each load.
    if name == "DeepAR":
        loaded.models[0].inference_input_size = model.models[0].inference_input_size
    pd.testing.assert_frame_equal(loaded.predict(), forecast)
    assert_whole_and_ordered(loaded.predict(quantiles=[0.1, 0.6, 0.99]).iloc[:, -3:])


@pytest.mark.parametrize(
    "scaler", ["identity", "standard", "robust", "minmax", "minmax1", "invariant", "revin"]
)
@pytest.mark.parametrize("name", ["NHITS", "DeepAR"])
def test_each_scaler_leaves_counts_whole(df, name, scaler):
    df.loc[df.unique_id == "a", "y"] = 0
    df.loc[df.unique_id == "d", "y"] *= 1000
    model = forecaster(name, HurdleNBLoss(level=[80], return_params=True), scaler_type=scaler)
    model.fit(df)
    forecast = model.predict()
    parameters = (torch.tensor(forecast[f"{name}-{c}"].values) for c in ("logits", "mu", "alpha"))
    distribution = shmoe.HurdleNegativeBinomial(*parameters)
    np.testing.assert_allclose(forecast[name], distribution.mean, rtol=1e-5, atol=1e-30)
    np.testing.assert_array_equal(forecast[f"{name}-median"], distribution.icdf(torch.tensor(0.5)))


@pytest.mark.parametrize("scaler", ["standard", "robust", "robust-iqr", "minmax", "boxcox"])
def test_a_local_scaler_is_refused_by_name(df, scaler):
    with pytest.raises(ValueError, match="local_scaler_type"):
        forecaster("NHITS", local_scaler_type=scaler).fit(df)


def test_a_multivariate_model_with_masked_sales_cross_validates(df):
    df["available_mask"] = (df.index % 9 > 0).astype(float)
    df.loc[df.available_mask == 0, "y"] = 0.5
    model = forecaster("TSMixer", HurdleNBLoss(quantiles=[0.25, 0.75]))
    scores = model.cross_validation(df, n_windows=2)
    assert len(scores) == 4 * 7 * 2
    assert_whole_and_ordered(scores.filter(regex="-lo-|-hi-"))


def test_the_loss_is_the_weighted_likelihood():
    loss = HurdleNBLoss(horizon_weight=np.array([1.0, 0, 3]))
    output, y = torch.randn(5, 3, 3, requires_grad=True), torch.randint(4, (5, 3, 1)).float()
    mask, (loc, scale) = torch.rand(5, 3, 1).round(), 3 * torch.rand(2, 5, 1, 1)
    parameters = loss.scale_decouple(loss.domain_map(output), loc, scale)
    weights = mask * loss.horizon_weight[:, None]
    nll = reference.hurdle_nll(*(t.double() for t in (*parameters, y)))
    expected = (weights * nll).sum() / weights.sum()
    for given in (parameters, tuple(parameters)):
        actual = loss(y, given, mask)
        assert_close(actual, expected)
        assert_close(
            *(torch.autograd.grad(t, output, retain_graph=True)[0] for t in (actual, expected))
        )
    assert [t.shape[-1] for t in loss.sample(parameters, 11)] == [11, 1, 5]


def test_hint_reconciles_its_quantiles(df):
    total = df.groupby("ds", as_index=False).y.sum().assign(unique_id="_total")
    base = forecaster("NHITS", HurdleNBLoss(level=[80]), max_steps=60).models[0]
    sums = np.vstack([np.ones(4), np.eye(4)])
    hint = neuralforecast.models.HINT(7, sums, base, "BottomUp")
    both = neuralforecast.NeuralForecast([hint], "D")
    both.fit(pd.concat([total, df]))
    forecast = both.predict().groupby("unique_id")[["HINT", "HINT-lo-80", "HINT-hi-80"]].mean()
    assert forecast.HINT["_total"] == pytest.approx(forecast.HINT[list("abcd")].sum(), rel=1e-4)
    assert forecast.HINT["_total"] == pytest.approx(total.y.mean(), rel=0.4)
    assert forecast["HINT-lo-80"]["_total"] < forecast["HINT-hi-80"]["_total"]
