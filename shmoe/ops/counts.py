"""The hurdle negative binomial's inverse CDF as one op. It has no gradient."""

import math

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import FLOATS, check_choice, check_rank, check_tensor, check_types
from shmoe.ops.elementwise import broadcast_shape
from shmoe_kernels.interface import accumulator


def _check(logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, backend: str) -> None:
    check_choice("backend", backend, backends.NAMES)
    check_rank("draws", draws, "PN")
    dtype, device = accumulator(draws), draws.device
    check_tensor("draws", draws, draws.shape, (dtype,), device)
    for name, tensor in {"logits": logits, "mu": mu, "alpha": alpha}.items():
        check_tensor(name, tensor, draws.shape[1:], (dtype,), device)


@torch.library.custom_op("shmoe::hurdle_counts", mutates_args=())
def counts(
    logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool, backend: str
) -> Tensor:
    """See `shmoe_kernels.Backend.hurdle_counts`."""
    _check(logits, mu, alpha, draws, backend)
    logits, mu, alpha, draws = (t.contiguous() for t in (logits, mu, alpha, draws))
    return backends.run(
        backend,
        draws.device,
        draws.dtype,
        lambda kernels: kernels.hurdle_counts(logits, mu, alpha, draws, normal),
    )


@counts.register_fake
def _counts_fake(
    logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool, backend: str
) -> Tensor:
    _check(logits, mu, alpha, draws, backend)
    return draws.new_empty(draws.shape)


def hurdle_nb_counts(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    draws: Tensor,
    *,
    normal: bool = False,
    backend: str = "auto",
) -> Tensor:
    """The least counts whose CDF reaches `draws`: uniforms, or with `normal` standard normals.

    All tensors broadcast. It is fastest where the parameters are shared along the first dimensions.
    The result is float32, or float64 if an argument is. A draw of 1 gives inf; one outside 0 to 1,
    or a parameter outside its range, gives NaN.
    """
    named = {"logits": logits, "mu": mu, "alpha": alpha, "draws": draws}
    check_types(**named)
    for name, tensor in named.items():
        check_tensor(name, tensor, tensor.shape, FLOATS, draws.device)
    dtype, shape = accumulator(*named.values()), broadcast_shape(named)
    own = shape[len(shape) - max(t.dim() for t in (logits, mu, alpha)) :]
    flat = [t.detach().to(dtype).expand(own).reshape(-1) for t in (logits, mu, alpha)]
    rows = math.prod(shape[: len(shape) - len(own)])
    table = draws.detach().to(dtype).expand(shape).reshape(rows, math.prod(own))
    return counts(flat[0], flat[1], flat[2], table, normal, backend).view(shape)
