from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe_reference as reference
from tests.libraries.conftest import assert_learned
from tests.parity import assert_close

pytestmark = pytest.mark.libraries
models = pytest.importorskip("gluonts.torch")

from gluonts.model.predictor import Predictor  # noqa: E402
from gluonts.transform.feature import MeanValueImputation  # noqa: E402

from shmoe.integrations.gluonts import HurdleNBOutput  # noqa: E402


@pytest.fixture
def dataset(sales):
    sales[:, 50:53] = np.nan
    start = pd.Period("2024-01-01", "D")
    return [{"start": start, "target": y.astype(np.float32)} for y in sales]


def train(estimator, dataset, steps=3, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    np.random.seed(0)  # GluonTS draws its windows from the global generator
    return estimator(
        prediction_length=7,
        context_length=28,
        distr_output=HurdleNBOutput(),
        num_batches_per_epoch=steps,
        trainer_kwargs={"max_epochs": 1, **quiet},
        **options,
    ).train(dataset)


def quantiles(predictor, dataset):
    torch.manual_seed(0)
    forecasts = predictor.predict(dataset)
    values = np.array([[f.quantile(q) for q in (0.1, 0.5, 0.9)] for f in forecasts])
    assert (values == values.round()).all()
    assert (np.diff(values, axis=1, prepend=0) >= 0).all()
    return values


def test_deepar_trains_predicts_saves_and_loads(dataset):
    predictor = train(models.DeepAREstimator, dataset, 100, freq="D", hidden_size=16, lr=0.01)
    samples = np.array([forecast.samples for forecast in predictor.predict(dataset)])
    assert (samples == samples.round()).all()
    assert_learned(samples.mean((1, 2)))
    predictor.serialize(Path())
    loaded = Predictor.deserialize(Path())
    np.testing.assert_array_equal(quantiles(loaded, dataset), quantiles(predictor, dataset))


@pytest.mark.parametrize("scaling", ["mean", "std", None])
def test_each_scaler_leaves_counts_whole(dataset, scaling):
    dataset[0]["target"] *= 0
    predictor = train(models.DLinearEstimator, dataset, scaling=scaling)
    assert quantiles(predictor, dataset).shape == (4, 3, 7)
    predictor.serialize(Path())
    loaded = Predictor.deserialize(Path())
    np.testing.assert_array_equal(quantiles(loaded, dataset), quantiles(predictor, dataset))


def test_fractional_imputation_is_refused_by_name(dataset):
    with pytest.raises(ValueError, match="imputation_method"):
        train(models.DeepAREstimator, dataset, freq="D", imputation_method=MeanValueImputation())


def test_the_loss_is_the_distributions_likelihood():
    output, target = HurdleNBOutput(), torch.randint(5, (6, 4)).float()
    arguments, (loc, scale) = output.get_args_proj(3)(torch.randn(6, 4, 3)), 9 * torch.rand(2, 6, 1)
    for scaler in ({}, {"scale": scale}, {"loc": loc, "scale": scale}):
        d = output.distribution(arguments, **scaler)
        expected = reference.hurdle_nll(*(t.double() for t in (d.logits, d.mu, d.alpha, target)))
        assert_close(output.loss(target, arguments, **scaler), expected)
