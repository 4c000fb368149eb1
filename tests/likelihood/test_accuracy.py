import functools

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
from tests.likelihood.truth import truncated_nll

SURE = 100.0  # a logit that leaves only the truncated part


def evaluate(backend, y, mu, alpha, dtype=torch.float32):
    y, mu, alpha = (torch.tensor(np.array(v), dtype=dtype) for v in (y, mu, alpha))
    args = [t.to(backend.device) for t in (torch.tensor(SURE, dtype=dtype), mu, alpha, y)]
    leaves = [t.requires_grad_() for t in args[1:3]]
    nll = shmoe.hurdle_nb_nll(*args, reduction="none", backend=backend.name)
    grads = torch.autograd.grad(nll.sum(), leaves)
    columns = [nll, *(grad * leaf for grad, leaf in zip(grads, leaves, strict=True))]
    return torch.stack(columns, dim=1).detach().cpu().numpy()


def assert_accurate(actual, true, bounds=(2e-5, 2e-4, 2e-4, 2e-4)):
    worst = (np.abs(actual - true) / np.maximum(1, np.abs(true))).max(axis=0)
    assert (worst <= bounds[: len(worst)]).all(), worst


@functools.cache
def points_between():
    """Log-uniform over the grid's range. Half the counts lie near the mean, where terms cancel."""
    rng, n = np.random.default_rng(0), 3000
    mu, alpha = (np.float32(10 ** rng.uniform(-8, top, n)) for top in (6, 4))
    mu[: n // 4], alpha[: n // 4] = 10 ** rng.uniform(-1.5, 1.5, (2, n // 4))
    near = mu + rng.normal(size=n) * np.sqrt(mu + alpha * mu**2) * rng.choice([0.01, 1, 3], n)
    y = np.where(rng.random(n) < 0.5, near, 10 ** rng.uniform(0, 6, n)).clip(1, 1e6).round()
    true = [truncated_nll(*map(float, point)) for point in zip(y, mu, alpha, strict=True)]
    return (y, mu, alpha), np.array(true)


def test_the_grid(backend, data_dir):
    grid = pd.read_csv(data_dir / "hurdle/truncated_nb_grid.csv").to_numpy()
    assert_accurate(evaluate(backend, *grid.T[:3]), grid[:, 3:])


def test_between_the_grids_points(backend):
    points, true = points_between()
    assert_accurate(evaluate(backend, *points), true)


@pytest.mark.parametrize("backend", ["torch"], indirect=True)
def test_float64(backend):
    points, true = points_between()
    assert_accurate(evaluate(backend, *points, dtype=torch.float64), true, (1e-12, 1e-11, 1e-11))


def test_tiny_gradients_keep_their_digits(backend):
    """Dividing by a tiny mu or alpha must not magnify rounding in the log gradient."""
    y, mu, alpha = [1, 1, 3], [2.0**-27, 2.0**-13, 2], [1, 2.0**-20, 2.0**-24]
    true = np.array([truncated_nll(*point) for point in zip(y, mu, alpha, strict=True)])
    np.testing.assert_allclose(evaluate(backend, y, mu, alpha)[:, 1:], true[:, 1:], rtol=2e-4)


def test_statas_fit(data_dir):
    table = pd.read_csv(data_dir / "hurdle/docvis.csv").query("docvis > 0")
    y, age, chronic = torch.tensor(table[["docvis", "aget", "totchr"]].to_numpy()).T
    mu = torch.exp(1.4035619564653 + 0.01798960271895 * age + 0.23731215078822 * chronic)
    fit = shmoe.HurdleNegativeBinomial(SURE, mu, 0.5883738271406221)
    assert fit.log_prob(y).sum().item() == pytest.approx(-9335.541732372312, abs=1e-7)
    assert fit.mean.mean().item() == pytest.approx(7.5768532635168, abs=1e-6)


@pytest.mark.parametrize("y", [1, 4])
@pytest.mark.parametrize(
    "raw", [(-100, 0), (-40, -100), (-15, 100), (100, -100), (100, 100), (3, 1)]
)
def test_extreme_raw_outputs(backend, raw, y):
    leaves = torch.tensor([SURE, *raw], device=backend.device, requires_grad=True)
    target = torch.tensor(y, device=backend.device)
    nll = shmoe.hurdle_nb_nll_from_raw(*leaves, target, backend=backend.name)
    nll.backward()
    value = np.logaddexp(0, np.float64(raw))
    true = np.array(truncated_nll(y, *value))
    true[1:] *= 1 / (1 + np.exp(-np.float64(raw))) / value
    assert_accurate(np.array([[nll.item(), *leaves.grad[1:].tolist()]]), true[None])
