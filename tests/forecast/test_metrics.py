import numpy as np
import pytest

from shmoe.forecast import metrics
from shmoe.forecast._scoring.backtest import seasonal_naive

NAN = np.nan
HISTORY = np.array([[0, 0, 2, 0, 4], [0, 0, 0, 0, 0]], float)
ACTUAL, FORECAST = np.array([[3, 0], [1, NAN]]), np.array([[1.0, 1], [0, 9]])


def test_scales_start_at_the_first_sale():
    assert metrics.rmsse(ACTUAL, FORECAST, HISTORY) == pytest.approx(np.sqrt(2.5 / 10))
    assert metrics.mase(ACTUAL, FORECAST, HISTORY) == pytest.approx(1.5 / 3)


def test_unscaled_measures_skip_unknown_sales():
    assert metrics.rmse(ACTUAL, FORECAST) == pytest.approx(np.sqrt(2))
    assert metrics.wape(ACTUAL, FORECAST) == 1
    assert metrics.bias(ACTUAL, FORECAST) == -0.5
    assert metrics.pinball(ACTUAL, FORECAST, 0.9) == pytest.approx((1.8 + 0.1 + 0.9) / 3)
    assert metrics.coverage(ACTUAL, FORECAST - 1, FORECAST + 1) == pytest.approx(2 / 3)


def test_the_pit_of_a_true_distribution_fills_its_band_exactly():
    # P(0) = 0.7 and P(1) = 0.3, observed in just those shares.
    below, at = np.repeat([[0, 0.7], [0.7, 1]], [7, 3], axis=0).T
    assert metrics.pit_coverage(below, at, 80) == pytest.approx(0.8)


def test_seasonal_naive():
    history = np.array([[1, 2, 3, 4, NAN], [NAN, NAN, NAN, NAN, 7]])
    assert seasonal_naive(history, 3, 4).tolist() == [[3, 4, 2, 3], [7, 7, 7, 7]]
