"""The shortcuts, the ops and the reference agree, on any layout, view, flag and mode."""

import contextlib
import random
from unittest import mock

import pytest
import torch

import shmoe
import shmoe_reference as reference
from tests.parity import BOUNDS, assert_close, make_layer, shifted, twin_of


class Subclass(torch.Tensor):
    pass


def through_the_op():
    """As a profiler does. Under a dispatch mode and inference_mode, `to` drops a negation."""
    return mock.patch.object(torch.autograd.profiler, "_is_profiler_enabled", True)


def _reversed_dims(t):
    dims = list(range(t.dim()))[::-1]
    return t.permute(dims).contiguous().permute(dims)


def _negated_lazily(t):
    return torch._neg_view(-t) if t.is_floating_point() else t


def _imaginary_part(t):
    is_wide = t.dtype in (torch.float32, torch.float64)
    return torch.complex(t, -t).conj().imag if is_wide else t


def _repeated(t):
    return t[:1].expand(t.shape) if t.dim() and len(t) else t


# Each gives the same values in another layout, but for the last.
LAYOUTS = [
    *[torch.clone] * 4,
    shifted,
    _reversed_dims,
    _negated_lazily,
    _imaginary_part,
    lambda t: torch.stack([t, t], -1)[..., 1],
    lambda t: torch.cat([t, t], -1)[..., : t.shape[-1]] if t.dim() else t,
    _repeated,
]
MODES = [torch.enable_grad] * 3 + [torch.no_grad, torch.inference_mode]


def disguised(rng, tensor, may_learn=True):
    tensor = rng.choice(LAYOUTS)(tensor.detach())
    if rng.random() < 0.05:
        tensor = tensor.as_subclass(Subclass)
    return tensor.requires_grad_(may_learn and tensor.is_floating_point() and rng.random() < 0.7)


def plain(tensor):
    values = tensor.detach().as_subclass(torch.Tensor).cpu().resolve_neg()
    values = values.double() if values.is_floating_point() else values
    return values.contiguous().requires_grad_(tensor.requires_grad)


def results(function, tensors, dy):
    y = function(*tensors)
    leaves = [t for t in tensors if t.requires_grad and y.requires_grad]
    grads = torch.autograd.grad(y, leaves, dy) if leaves else ()
    return {i: t.as_subclass(torch.Tensor) for i, t in enumerate([y, *grads])}


def assert_all_agree(rng, ours, theirs, tensors, dy, bound):
    dy = disguised(rng, dy, may_learn=False)
    with rng.choice(MODES)():
        with through_the_op():
            of_the_op = results(ours, tensors, dy)
        for _ in range(2):  # the second call finds the first one's checks done
            with torch.device("meta") if rng.random() < 0.1 else contextlib.nullcontext():
                actual = results(ours, tensors, dy)
            torch.testing.assert_close(actual, of_the_op, rtol=0, atol=0)
        assert_close(actual, results(theirs, list(map(plain, tensors)), plain(dy)), bound)


def draws(backend):
    """The interpreter is slow, so it gets fewer."""
    rng = random.Random(backend.name)
    types = [torch.float32] * 2 + [torch.float16] + [torch.float64] * (backend.name == "torch")
    for _ in range(6 if backend.name == "triton" else 40):
        yield rng, {"dtype": rng.choice(types), "device": backend.device}


def called(module):
    names = [name for name, _ in module.named_parameters()]

    def call(x, mask, *weights):
        y = torch.func.functional_call(module, dict(zip(names, weights, strict=True)), (x, mask))
        return y[0] if isinstance(y, tuple) else y

    return call


def test_the_layer(backend):
    for rng, like in draws(backend):
        options = {"gate": rng.choice(["ste", "switch"]), "top_k": rng.randint(1, 2)}
        options["activation"] = rng.choice(["swiglu", "gelu"])
        layer = make_layer(backend, 12, 10, 3, dtype=like["dtype"], **options)
        shape = rng.choice([(), (1,), (0,), (7,), (3, 6), (2, 1, 3)])
        x, dy = torch.randn(2, *shape, 12, **like)
        mask = torch.rand(shape, device=backend.device) < 0.8
        tensors = [disguised(rng, t) for t in (x, mask, *layer.parameters())]
        if tensors[2].stride(0) == 0 or tensors[3].stride(0) == tensors[4].stride(0) == 0:
            tensors[2:] = layer.parameters()  # alike, they would leave gradients of rounding alone
        bound = BOUNDS[like["dtype"]]
        assert_all_agree(rng, called(layer), called(twin_of(layer)), tensors, dy, bound)


def test_grouped_experts(backend):
    def ours(*tensors):
        return shmoe.grouped_experts(*tensors, backend=backend.name)

    for rng, like in draws(backend):
        n, k = rng.choice([1, 5, 18]), rng.randint(1, 3)
        x, dy = torch.randn(2, n, 12, **like)
        index = torch.randint(-1, 4, (n, k), device=backend.device)
        index = index.to(rng.choice([torch.int64, torch.int64, torch.int32, torch.int8]))
        weights = [torch.rand(n, k, **like)]  # of one sign, or a repeated expert could cancel
        weights += [torch.randn(shape, **like) / 3 for shape in ((3, 20, 12), (3, 12, 10))]
        tensors = [disguised(rng, t) for t in (x, index, *weights)]
        assert_all_agree(rng, ours, reference.grouped_experts, tensors, dy, BOUNDS[like["dtype"]])


@pytest.mark.filterwarnings("ignore:these shapes broadcast")
def test_the_likelihood(backend):
    def ours(*tensors):
        options = {"mask": tensors[4], "reduction": "none", "backend": backend.name}
        return shmoe.hurdle_nb_nll(*tensors[:4], **options)

    def theirs(logits, mu, alpha, target, mask):
        return mask * reference.hurdle_nll(logits, mu, alpha, target.double())

    for rng, like in draws(backend):
        shape = rng.choice([(), (1,), (0,), (37,), (5, 6), (2, 3, 4)])
        part = shape[rng.choice([0, 0, 0, 1]) :]
        logits, mu, alpha = torch.randn(shape, **like), *(0.1 + 3 * torch.rand(2, *part, **like))
        target = torch.randint(4, shape).to(
            backend.device, rng.choice([torch.int64, like["dtype"]])
        )
        mask = torch.rand(part, device=backend.device) < 0.8
        tensors = [disguised(rng, t) for t in (logits, mu, alpha)]
        tensors += [disguised(rng, t, may_learn=False) for t in (target, mask)]
        dy = torch.rand(shape, **like).to(torch.promote_types(like["dtype"], torch.float32))
        assert_all_agree(rng, ours, theirs, tensors, dy, BOUNDS[like["dtype"]])
