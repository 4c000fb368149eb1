"""The plain and the zero-inflated negative binomial: their accuracy, limits and refusals."""

import functools
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F

import shmoe
from tests.likelihood import truth
from tests.likelihood.test_accuracy import assert_accurate, points_between
from tests.likelihood.test_loss import sample, with_gradients, with_one_gradient
from tests.parity import assert_close

each_loss = pytest.mark.parametrize("name", ["nb_nll", "zinb_nll"])


def loss_of(name, logits, *arguments, **options):
    return getattr(shmoe, name)(*([logits] if name == "zinb_nll" else []), *arguments, **options)


def evaluate(backend, name, *columns, dtype=torch.float32):
    """Columns of the loss, and of its derivatives in log mu, log alpha and any logit."""
    y, *leaves = (torch.tensor(np.array(v), dtype=dtype, device=backend.device) for v in columns)
    mu, alpha, *logit = (leaf.requires_grad_() for leaf in leaves)
    nll = getattr(shmoe, name)(*logit, mu, alpha, y, reduction="none", backend=backend.name)
    dmu, dalpha, *dlogit = torch.autograd.grad(nll.sum(), leaves)
    return torch.stack([nll, dmu * mu, dalpha * alpha, *dlogit], 1).detach().cpu().numpy()


def with_truth(name, *columns):
    if name == "zinb_nll":
        columns += (np.random.default_rng(1).normal(size=len(columns[0])) ** 3 * 4,)
    columns = np.float32(columns)
    return columns, np.array([getattr(truth, name)(*point) for point in columns.T.tolist()])


@functools.cache
def points(name):
    """The hurdle's, of which a quarter become zeros, and a quarter fractions down to 1e-6."""
    (y, mu, alpha), rng = np.array(points_between()[0])[:, ::2], np.random.default_rng(2)
    factors = [0 * y, 1 + 0 * y, rng.uniform(0.5, 1, len(y)), 10 ** rng.uniform(-6, 0, len(y)) / y]
    return with_truth(
        name, y * rng.choice(4, len(y), p=[0.25, 0.5, 0.125, 0.125]).choose(factors), mu, alpha
    )


@functools.cache
def grid(name, folder):
    """The hurdle's, and a zero at each of its parameters."""
    table = pd.read_csv(folder / "hurdle/truncated_nb_grid.csv")[["y", "mu", "alpha"]]
    return with_truth(name, *pd.concat([table, table.assign(y=0).drop_duplicates()]).to_numpy().T)


@each_loss
def test_the_hurdles_grid(backend, name, data_dir):
    columns, true = grid(name, data_dir)
    assert_accurate(evaluate(backend, name, *columns), true)


@each_loss
def test_between_the_grids_points_and_between_counts(backend, name):
    columns, true = points(name)
    assert_accurate(evaluate(backend, name, *columns), true)
    if backend.name == "torch":
        wide = evaluate(backend, name, *columns, dtype=torch.float64)
        assert_accurate(wide, true, (1e-12, 1e-11, 1e-11, 1e-11))


@each_loss
def test_stans_table(backend, name, data_dir):
    y, mu, phi, log_pmf, dmu, dphi = pd.read_csv(data_dir / "hurdle/stan_nb2.csv").to_numpy().T
    columns = y, mu, 1 / phi, *([np.full_like(y, -np.inf)] if name == "zinb_nll" else [])
    true = np.stack([-log_pmf, -dmu * mu, dphi * phi], 1)
    assert_accurate(evaluate(backend, name, *columns)[:, :3], true)
    if backend.name == "torch":  # to the table's own accuracy
        assert_accurate(
            evaluate(backend, name, *columns, dtype=torch.float64)[:, :3], true, [1e-9] * 3
        )


def test_no_dispersion_is_the_poisson_with_the_slope_of_a_first_one(backend):
    (_, mu, _), y = sample(device=backend.device)
    alpha = torch.zeros_like(mu, requires_grad=True)
    nll = shmoe.nb_nll(mu, alpha, y, reduction="none", backend=backend.name)
    slope = (y - (y - mu.detach().double()) ** 2) / 2
    expected = (
        F.poisson_nll_loss(mu.double().log(), y, reduction="none") + (y + 1.0).double().lgamma()
    )
    assert_close(
        with_gradients(nll, [mu, alpha]), with_gradients(expected + alpha * slope, [mu, alpha])
    )
    assert torch.equal(shmoe.nb_nll(mu, 0, y, reduction="none", backend=backend.name), nll)


@each_loss
@pytest.mark.parametrize("masked", [False, True])
def test_a_mean_of_zero_leaves_the_shared_gradients_right(backend, name, masked):
    """Masked, it may even meet a count above 0."""
    like = {"device": backend.device, "requires_grad": True}
    leaves = logit, rate, alpha = [torch.tensor(value, **like) for value in (-1.0, 2.0, 0.5)]
    hours, y = torch.tensor([[0.0, 1, 3], [4 * masked, 0, 5]], device=backend.device)
    options = {"mask": hours > 0 if masked else None, "reduction": "sum", "backend": backend.name}
    actual = loss_of(name, logit, hours * rate, alpha, y, **options)
    expected = loss_of(name, logit, hours[1:] * rate.double(), alpha, y[1:], reduction="sum")
    leaves = leaves[name == "nb_nll" :]
    assert_close(with_one_gradient(actual, leaves), with_one_gradient(expected, leaves))


def test_the_limits(backend):
    rows = [
        [0, 0, 0, 0],
        [0, 0, 1, 2],
        [math.inf, 3, 1, 0],
        [-math.inf, 3, 1, 0],
        [-200, 1e4, 0, 0],
    ]
    *leaves, y = torch.tensor(rows, device=backend.device).T
    leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    nll = shmoe.zinb_nll(*leaves, y, reduction="none", backend=backend.name)
    assert nll.tolist() == pytest.approx([0, math.inf, 0, math.log(4), 200], abs=1e-6)
    dlogit, dmu, dalpha = torch.autograd.grad(nll.sum(), leaves)
    assert dlogit.tolist() == pytest.approx([0, 0.5, 0, 0, -1], abs=1e-6)
    assert dmu.tolist() == pytest.approx([0.5, -math.inf, 0, 0.25, 0], abs=1e-6)
    assert dalpha.isfinite().all()


def test_tiny_gradients_at_a_zero_keep_their_digits(backend):
    columns = [0, 0, 0], [2.0**-27, 2.0**-13, 2], [1, 2.0**-20, 2.0**-24], [0, 3, -2]
    true = np.array([truth.zinb_nll(*point) for point in zip(*columns, strict=True)])
    np.testing.assert_allclose(
        evaluate(backend, "zinb_nll", *columns)[:, 1:], true[:, 1:], rtol=2e-4
    )


@each_loss
def test_the_chances_add_up_to_one(name):
    (logits, mu, alpha), _ = sample((20,))
    y = torch.arange(400.0)[:, None].expand(-1, 20)
    assert_close(
        loss_of(name, logits, mu, alpha, y, reduction="none").neg().exp().sum(0), torch.ones(20)
    )


@each_loss
@pytest.mark.parametrize("bad", [-1, -0.5, math.nan, math.inf])
def test_a_target_that_is_out_of_range(backend, name, bad):
    params, target = sample((3, 20), backend.device)
    target[1, 1] = bad
    if backend.device == "cuda":
        assert loss_of(name, *params, target, backend=backend.name).isnan()
    else:
        with pytest.raises(
            ValueError, match=f"holds {bad:g} at flat index 21, but must be a finite"
        ):
            loss_of(name, *params, target, backend=backend.name)


@each_loss
def test_a_bad_parameter_gives_nan_at_a_zero_too(backend, name):
    sizes = [(math.nan, 1), (1, math.nan), (-1, 1), (1, -0.1)]
    rows = [[0.0, *pair, y] for pair, y in itertools.product(sizes, (0, 0.5, 2))]
    logits, mu, alpha, y = torch.tensor(rows, device=backend.device).T
    mu.requires_grad_()
    nll = loss_of(name, logits, mu, alpha, y, reduction="none", backend=backend.name)
    assert nll.isnan().all()
    assert torch.autograd.grad(nll.sum(), mu)[0].isnan().all()
