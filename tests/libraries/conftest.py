"""`make test-libraries` runs these, in an environment that has both forecasting libraries."""

import numpy as np
import pytest

CHANCES, SIZES = np.array([0.1, 0.3, 0.6, 0.9]), np.array([1, 3, 10, 40])


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Lightning writes its logs here


@pytest.fixture
def sales():
    """[4, 200], from rare and small to frequent and large."""
    rng = np.random.default_rng(0)
    return (rng.random((4, 200)) < CHANCES[:, None]) * (1.0 + rng.poisson(SIZES, (200, 4)).T)


def assert_learned(means):
    """Each series' mean over the horizon, against the true one."""
    ratio = means / (CHANCES * (1 + SIZES))
    assert (np.diff(means) > 0).all(), means
    assert 0.7 < ratio[-1] < 1.3, ratio
