"""Second derivatives, forward mode and torch.func, for every likelihood."""

import math
from functools import partial

import mpmath
import pandas as pd
import pytest
import torch
from torch import func
from torch.autograd import functional

import shmoe
from tests.likelihood import truth
from tests.likelihood.test_broadcasting import REFERENCES
from tests.parity import assert_close

each_loss = pytest.mark.parametrize("name", [*REFERENCES, "hurdle_nb_nll_from_raw"])
TARGET = torch.tensor([[0.0, 1, 4], [2, 0, math.nan]])
MASK, WEIGHT = ~TARGET.isnan(), torch.tensor([1.0, 2, 0.5])


def of_logs(loss, name, p, target=TARGET, **options):
    """p [3, 3] has the logits, and the logs of mu and alpha."""
    params = p[0], p[1].exp(), p[2, :1].exp()
    return loss(*params[name == "nb_nll" :], target, **options)


def ours(name, p, **options):
    return of_logs(getattr(shmoe, name), name, p, **{"mask": MASK, "weight": WEIGHT} | options)


@each_loss
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_against_finite_differences(name, reduction):
    loss, p = partial(ours, name, reduction=reduction), torch.randn(3, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(loss, p, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, p, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("name", REFERENCES)
def test_every_way_to_a_hessian_gives_the_references(backend, name):
    p, weights = torch.randn(3, 3, device=backend.device), MASK * WEIGHT
    given = {"target": TARGET, "mask": MASK, "weight": WEIGHT}
    loss = partial(
        ours, name, backend=backend.name, **{key: t.to(p.device) for key, t in given.items()}
    )

    def theirs(p):
        return (
            of_logs(REFERENCES[name], name, p, TARGET.nan_to_num().double()) * weights
        ).sum() / weights.sum()

    expected = functional.hessian(theirs, p.cpu().double())
    assert_close(functional.hessian(loss, p, vectorize=True), expected)
    if backend.name == "torch":  # the others never reach a kernel
        for hessian in (
            func.hessian(loss),
            func.jacrev(func.grad(loss)),
            func.jacfwd(func.jacfwd(loss)),
        ):
            assert_close(hessian(p), expected)


@each_loss
def test_each_samples_gradient_and_hessian_under_vmap(name):
    p, targets = torch.randn(3, 3), torch.poisson(2 * torch.rand(4, 3))

    def loss(p, target):
        return ours(name, p, target=target, mask=target < 4)

    for transform, eager in (
        (func.grad, functional.jacobian),
        (func.jacfwd, functional.jacobian),
        (func.hessian, functional.hessian),
    ):
        expected = torch.stack([eager(partial(loss, target=target), p) for target in targets])
        assert_close(func.vmap(transform(loss), (None, 0))(p, targets), expected)
    targets[2, 1] = -1
    with pytest.raises(ValueError, match="every target must be a"):
        func.vmap(loss, (None, 0))(p, targets)


def test_parameters_that_are_made_from_each_other():
    def loss(mu):
        return shmoe.zinb_nll(mu, mu, mu.square(), TARGET[0])

    mu = torch.rand(3, dtype=torch.float64, requires_grad=True)
    plain, recorded = (
        torch.autograd.grad(loss(mu), mu, create_graph=flag)[0] for flag in (False, True)
    )
    assert_close(recorded, plain, 1e-12)
    assert torch.autograd.gradgradcheck(loss, mu)


def test_weights_and_the_heads_scale_have_them_too():
    head, leaves = (
        shmoe.HurdleHead(1),
        [torch.rand(*shape).double().requires_grad_() for shape in ((2, 3, 3), (2, 1), (3,))],
    )

    def loss(raw, scale, weight):
        return head.nll(raw, TARGET, scale + 0.5, mask=MASK, weight=weight)

    assert torch.autograd.gradgradcheck(loss, leaves, fast_mode=True)
    assert_close(
        func.grad(loss, 2)(*leaves), torch.autograd.grad(loss(*leaves), leaves[2])[0], 1e-12
    )


def test_the_target_has_no_derivative_in_any_mode():
    loss, target = partial(shmoe.nb_nll, torch.ones(3), 1.0), torch.ones(3)
    for transform in (func.grad, func.jacfwd):
        with pytest.raises(NotImplementedError, match="no gradient in target"):
            transform(loss)(target)


@pytest.mark.parametrize(
    ("name", "formula"), [("hurdle_nb_nll", truth._truncated), ("nb_nll", truth._plain)]
)
@pytest.mark.parametrize(
    ("y", "mu", "alpha"),
    [(1, 1e-8, 1e-8), (3, 1e-6, 1e4), (999_000, 1e6, 1e-8), (1e6, 0.5, 30), (2, 3, 0.1)],
)
def test_second_derivatives_where_the_textbook_cancels(name, formula, y, mu, alpha):
    logs = torch.tensor([mu, alpha], dtype=torch.float64).log()
    logit = [] if name == "nb_nll" else [logs.new_zeros(())]
    found = func.hessian(lambda t: getattr(shmoe, name)(*logit, *t.exp(), logs.new_tensor(y)))(logs)
    with mpmath.workdps(60):
        orders = (2, 0), (1, 1), (1, 1), (0, 2)
        true = [float(mpmath.diff(partial(formula, y), logs.tolist(), order)) for order in orders]
    assert found.flatten().tolist() == pytest.approx(true, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", REFERENCES)
def test_derivatives_at_a_mean_or_a_dispersion_of_zero_are_the_limits(name):
    y = torch.tensor([float(name == "hurdle_nb_nll"), 0, 1, 5], dtype=torch.float64)

    def loss(p):
        return getattr(shmoe, name)(*p[name == "nb_nll" :], y, reduction="sum")

    p = torch.tensor([[0.3] * 4, [0, 2, 2, 2], [1, 0, 0, 0]], dtype=torch.float64)
    assert_close(func.grad(loss)(p), functional.jacobian(loss, p), 1e-12)
    steps = 1e-7 * torch.eye(12, dtype=torch.float64).view(12, 3, 4)
    slopes = [functional.jacobian(loss, p + step) - functional.jacobian(loss, p) for step in steps]
    assert_close(func.hessian(loss)(p), torch.stack(slopes).view(3, 4, 3, 4) / 1e-7, 1e-5)


def test_a_raw_output_that_underflows_has_finite_ones():
    raw, y = torch.tensor([0.0, -1100, -1100]), torch.tensor([0, 1, 5])

    def loss(raw):
        return shmoe.hurdle_nb_nll_from_raw(*raw, y, reduction="sum")

    assert_close(func.grad(loss)(raw), functional.jacobian(loss, raw))
    assert_close(func.hessian(loss)(raw), torch.diag(torch.tensor([0.75, 0, 0])))


def test_newtons_method_finds_statas_zero_truncated_fit_and_its_errors(data_dir):
    table = pd.read_csv(data_dir / "hurdle/docvis.csv").query("docvis > 0").assign(one=1)
    y, x = (
        torch.tensor(table[names].to_numpy(float))
        for names in ("docvis", ["one", "aget", "totchr"])
    )

    def loss(p):
        sure = p.new_tensor(math.inf)
        return shmoe.hurdle_nb_nll(sure, (x @ p[:3]).exp(), p[3].exp(), y, reduction="sum")

    p = torch.cat([torch.linalg.lstsq(x, y.log()).solution, y.new_zeros(1)])
    for _ in range(8):
        p = p - torch.linalg.solve(func.hessian(loss)(p), func.grad(loss)(p))
    published = [1.4035619564653, 0.01798960271895, 0.23731215078822, math.log(0.5883738271406221)]
    assert p.tolist() == pytest.approx(published, abs=1e-6)
    assert loss(p).item() == pytest.approx(9335.541732372312, abs=1e-7)

    def curvature(a, b):
        return (loss(p + a + b) - loss(p + a - b) - loss(p - a + b) + loss(p - a - b)) / 4e-8

    steps = 1e-4 * torch.eye(4, dtype=torch.float64)
    differences = torch.tensor([[curvature(a, b) for a in steps] for b in steps])
    expected = differences.inverse().diag().sqrt()
    print(p.tolist(), expected)
    for hessian in (func.hessian(loss)(p), functional.hessian(loss, p)):
        torch.testing.assert_close(hessian.inverse().diag().sqrt(), expected, rtol=1e-6, atol=0)
