import itertools
import math
import random

import pytest
import torch
import torch.nn.functional as F

import shmoe
import shmoe_reference as reference
from tests.parity import assert_close, gradients

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def sample(shape=(7, 11), device="cpu"):
    params = torch.randn(shape), 0.1 + 5 * torch.rand(shape), 0.05 + 2 * torch.rand(shape)
    target = torch.poisson(3 * torch.rand(shape))
    return [p.to(device).requires_grad_() for p in params], target.to(device)


def with_gradients(loss, params):
    weights = torch.linspace(1, 2, loss.numel()).view(loss.shape).to(loss)
    return dict(enumerate([loss, *torch.autograd.grad(loss, params, weights)]))


def with_one_gradient(loss, params):
    """A lone number's gradient is a sum that may cancel, so it is judged beside the others."""
    loss, *grads = with_gradients(loss, params).values()
    return {"loss": loss, "gradient": torch.cat([grad.flatten() for grad in grads])}


@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_masks_broadcasting_and_reductions(backend, reduction):
    (logits, mu, alpha), target = sample(device=backend.device)
    params = [logits.T.contiguous().T, mu[:, :1], alpha[0]]
    mask = torch.arange(11, device=backend.device) % 3 > 0
    options = {"mask": mask, "reduction": reduction, "backend": backend.name}
    actual = shmoe.hurdle_nb_nll(*params, torch.where(mask, target, math.nan), **options)

    each = reference.hurdle_nll(*(p.double() for p in params), target.double()) * mask
    expected = {"none": each, "sum": each.sum(), "mean": each[:, mask].mean()}[reduction]
    assert_close(with_gradients(actual, params), with_gradients(expected, params))


def test_the_raw_form_and_the_head(backend):
    head = shmoe.HurdleHead(8, backend=backend.name, device=backend.device)
    h, scale = torch.randn(5, 9, 8).to(backend.device), (0.1 + torch.rand(5, 1)).to(backend.device)
    target, params = sample((5, 9), backend.device)[1], list(head.parameters())
    logits, mu, alpha = head.proj(h).double().unbind(-1)
    expected = reference.hurdle_nll(
        logits + scale.log(), scale * F.softplus(mu), F.softplus(alpha), target.double()
    )
    expected = with_gradients(expected.mean(), params)
    assert_close(with_gradients(head.loss(h, target, scale), params), expected)
    assert_close(with_gradients(-head(h, scale).log_prob(target).mean(), params), expected)


def test_the_head_ignores_nan_under_its_mask():
    head, h, mask = shmoe.HurdleHead(4), torch.randn(6, 4), torch.arange(6) > 1
    h[:2] = math.nan
    head.loss(h, torch.ones(6), mask=mask).backward()
    assert all(grad.isfinite().all() for grad in gradients(head).values())


@pytest.mark.parametrize("loss", [shmoe.hurdle_nb_nll, shmoe.hurdle_nb_nll_from_raw])
def test_gradcheck(loss):
    params, target = sample((4, 5))
    params = [p.detach().double().requires_grad_() for p in params]
    mask = torch.rand(4, 5) < 0.8
    assert torch.autograd.gradcheck(
        lambda *p: loss(*p, target, mask=mask, reduction="none"), params
    )


@pytest.mark.parametrize("n", [0, 5])
def test_nothing_to_count(backend, n):
    params = [torch.full((n,), math.nan, device=backend.device, requires_grad=True)] * 3
    mask = torch.zeros(n, dtype=bool, device=backend.device)
    loss = shmoe.hurdle_nb_nll(*params, params[0].detach(), mask=mask, backend=backend.name)
    loss.backward()
    assert loss.item() == 0
    assert not params[0].grad.any()


def test_raw_outputs_of_100_give_gradients_that_point_back(backend):
    cases = torch.tensor(list(itertools.product(*[[-100.0, 100]] * 3, [0, 1]))).to(backend.device)
    raw, y = cases[:, :3].clone().requires_grad_(), cases[:, 3]
    loss = shmoe.hurdle_nb_nll_from_raw(*raw.T, y, reduction="sum", backend=backend.name)
    loss.backward()
    assert loss.isfinite()
    assert raw.grad.isfinite().all()
    wrong_side = (raw[:, 0] > 0) != (y > 0)
    assert torch.equal(raw.grad[wrong_side, 0], raw[wrong_side, 0].sign())
    assert (raw.grad[(y == 1) & (raw[:, 1] > 0), 1] > 0).all()


def test_mu_and_alpha_of_zero_are_the_limits(backend):
    mu, alpha, y = torch.tensor([[0.0, 1, 1], [0, 1, 2], [2, 0, 3]], device=backend.device).T
    nll = shmoe.hurdle_nb_nll(mu * 0 + 100, mu, alpha, y, reduction="none", backend=backend.name)
    poisson = -math.log(8 / 6 / math.expm1(2))
    assert nll.tolist() == pytest.approx([0, math.inf, poisson], abs=2e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_counts_stay_exact_under_autocast(backend, dtype):
    target = torch.tensor([257, 2049], device=backend.device)
    params = [torch.tensor(v).to(backend.device, dtype) for v in (1.0, [200.0, 2000], 2.0**-12)]
    with torch.autocast(backend.device, dtype):
        nll = shmoe.hurdle_nb_nll(*params, target, reduction="none", backend=backend.name)
    assert nll.dtype == torch.float32
    assert_close(nll, reference.hurdle_nll(*(p.double() for p in params), target.double()))


@pytest.mark.parametrize("bad", [-1, 0.5, 2.5, math.nan, math.inf])
def test_a_target_that_is_no_count(backend, bad):
    params, target = sample((40,), backend.device)
    target[21] = bad
    if backend.device == "cuda":
        assert shmoe.hurdle_nb_nll(*params, target, backend=backend.name).isnan()
    else:
        with pytest.raises(ValueError, match=f"target holds {bad:g} at flat index 21"):
            shmoe.hurdle_nb_nll(*params, target, backend=backend.name)


@pytest.mark.parametrize(
    "params", [(math.nan, 1, 1), (0, math.nan, 1), (0, 1, math.nan), (0, -1, 1), (0, 1, -0.1)]
)
def test_a_bad_parameter_gives_nan(backend, params):
    values = torch.tensor([*params, 2.0], device=backend.device)
    assert shmoe.hurdle_nb_nll(*values, backend=backend.name).isnan()


def test_bad_arguments_are_named():
    params, target = sample()
    with pytest.raises(ValueError, match=r"do not broadcast.*target \[3\]"):
        shmoe.hurdle_nb_nll(*params, torch.ones(3))
    with pytest.raises(ValueError, match="reduction is 'max'"):
        shmoe.hurdle_nb_nll(*params, target, reduction="max")
    with pytest.raises(TypeError, match=r"mask has type torch\.float32"):
        shmoe.hurdle_nb_nll(*params, target, mask=target)
    with pytest.raises(TypeError, match="logits is a float, but must be a tensor"):
        shmoe.hurdle_nb_nll_from_raw(0.0, *params[1:], target)
    with pytest.raises(NotImplementedError, match="no gradient in target"):
        shmoe.hurdle_nb_nll_from_raw(*params, target.float().requires_grad_()).backward()


@pytest.mark.parametrize("seed", range(8))
def test_any_layout_gives_the_same_bits(backend, seed):
    rng = random.Random(seed)
    shape = [rng.randint(1, 9) for _ in range(rng.randint(1, 3))]
    shared = rng.sample(range(len(shape)), len(shape))

    def laid_out(values):
        """Its dimensions in another order in memory, and with gaps between its values."""
        order = shared if rng.random() < 0.8 else rng.sample(shared, len(shared))
        gaps = values.permute(order)[..., None].repeat_interleave(rng.randint(1, 4), -1)
        return gaps.contiguous()[..., 0].permute([order.index(dim) for dim in range(len(shape))])

    def results(lay_out):
        *params, target, mask, scale = map(lay_out, tensors)
        params = [p.detach().requires_grad_() for p in params]
        nll = shmoe.hurdle_nb_nll_from_raw(
            *params, target, mask=mask, scale=scale, reduction="none", backend=backend.name
        )
        assert nll.is_contiguous()
        return dict(enumerate([nll, *torch.autograd.grad(nll, params, tensors[0])]))

    counts, known = torch.poisson(torch.ones(shape)), torch.rand(shape) < 0.8
    tensors = [*torch.randn(3, *shape), counts, known, 0.5 + torch.rand(shape)]
    tensors = [t.to(backend.device) for t in tensors]
    # torch's own functions round differently in their vectorised and strided loops.
    assert_close(results(laid_out), results(torch.clone), 1e-6 * (backend.name == "torch"))


@pytest.mark.parametrize("layout", ["transposed", "interleaved"])
def test_the_native_kernel_copies_no_input(layout):
    raw, target = torch.rand(3, 40, 50).mT, torch.ones(40, 50).T
    if layout == "interleaved":
        raw, target = torch.rand(50, 40, 3).movedim(-1, 0), torch.ones(50, 40)
    with torch.profiler.profile() as profile:
        shmoe.hurdle_nb_nll_from_raw(*raw, target, reduction="sum", backend="native")
    assert "aten::copy_" not in {event.name for event in profile.events()}


def test_a_bad_target_is_placed_as_the_caller_sees_it():
    params, target = torch.ones(3, 4, 5).mT, torch.ones(4, 5).T
    target[1, 2] = -1
    with pytest.raises(ValueError, match="holds -1 at flat index 6"):
        shmoe.hurdle_nb_nll(*params, target)


@pytest.mark.parametrize("column", ["logits", "mu", "target", "mask", "scale"])
def test_a_column_against_rows_warns(column):
    given = dict.fromkeys(("logits", "mu", "alpha", "target", "scale"), torch.ones(4))
    given["mask"] = torch.ones(4, dtype=torch.bool)
    given[column] = given[column][:, None]
    mask, scale = given.pop("mask"), given.pop("scale")
    with pytest.warns(UserWarning, match=rf"\[4, 4\].*every pair.*{column} \[4, 1\]") as caught:
        shmoe.hurdle_nb_nll_from_raw(*given.values(), mask=mask, scale=scale)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="every pair"):
        shmoe.HurdleHead(2).loss(torch.ones(4, 2), torch.ones(4, 1))


@pytest.mark.filterwarnings("error")
def test_ordinary_broadcasting_is_quiet():
    row, table = torch.ones(4), torch.ones(3, 4)
    assert shmoe.hurdle_nb_nll(row, table[:, :1], row[0], table) > 0
    assert shmoe.hurdle_nb_nll(row, row, row, row[None]) > 0
    assert shmoe.HurdleNegativeBinomial(row, row, row).log_prob(row[:, None]).shape == (4, 4)
