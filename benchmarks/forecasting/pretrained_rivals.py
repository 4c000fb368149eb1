"""Other forecasters, as functions from a history and a horizon to quantiles [levels, series, h].
They need the `rivals` extra, and the two pretrained ones a download. Quantiles are rounded to
counts, which helps each of them."""

import functools
import warnings

import numpy as np
import torch
from scipy import interpolate, stats

from benchmarks.forecasting.carparts import QUANTILES


def _counts(quantiles):
    return np.nan_to_num(quantiles).clip(0).round()


@functools.cache
def _chronos():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2")


def chronos(history, h):
    series = list(torch.from_numpy(history.y))
    found, _ = _chronos().predict_quantiles(series, prediction_length=h, quantile_levels=QUANTILES)
    return _counts(torch.cat(found).permute(2, 0, 1).numpy())


@functools.cache
def _timesfm():
    from timesfm import TimesFM_2p5_200M_torch

    name = "google/timesfm-2.5-200m-pytorch"
    return TimesFM_2p5_200M_torch.from_pretrained(name, torch_compile=False)


def timesfm(history, h):
    """With its model card's settings. It gives deciles, so the other levels are taken on straight
    lines in their normal scores."""
    from timesfm import ForecastConfig

    context = min(1024, 32 * -(-history.periods // 32))
    flags = "normalize_inputs", "use_continuous_quantile_head", "fix_quantile_crossing"
    options = dict.fromkeys(flags, True)
    _timesfm().compile(ForecastConfig(context, 128, per_core_batch_size=40, **options))
    deciles = _timesfm().forecast(h, list(history.y.copy()))[1][..., 1:]
    scores = stats.norm.ppf(np.arange(1, 10) / 10)
    line = interpolate.make_interp_spline(scores, deciles.transpose(2, 0, 1), k=1)
    return _counts(line(stats.norm.ppf(QUANTILES)))


def sarimax(order):
    """The paper names no seasonal order, so there is none."""

    def one(y, h):
        from statsmodels.tsa.statespace.sarimax import SARIMAX

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitted = SARIMAX(y, order=order, concentrate_scale=True).fit(disp=0, cov_type="none")
        ahead = fitted.get_forecast(h)
        return ahead.predicted_mean + np.outer(stats.norm.ppf(QUANTILES), ahead.se_mean)

    return lambda history, h: _counts(np.stack([one(y, h) for y in history.y.astype(float)], 1))
