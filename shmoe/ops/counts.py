"""The hurdle negative binomial's inverse CDF as one op. It has no gradient."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops.backends import BackendName
from shmoe.ops.dispatch import is_watched
from shmoe.ops.elementwise import broadcast_shape
from shmoe.ops.operation import Operation
from shmoe_kernels.checks import FLOATS, check_rank, check_tensor, check_types
from shmoe_kernels.interface import accumulator


def _check(tensors: Sequence[Tensor], _normal: bool) -> None:
    *parameters, draws = tensors
    check_rank("draws", draws, "PN")
    dtype, device = accumulator(draws), draws.device
    check_tensor("draws", draws, draws.shape, (dtype,), device)
    for name, tensor in zip(_counts_of.names, parameters, strict=False):
        check_tensor(name, tensor, draws.shape[1:], (dtype,), device)


_counts_of = Operation(
    ("logits", "mu", "alpha", "draws"),
    _check,
    lambda kernels, _, normal: kernels.prepare_counts(normal),
)


def _counts(
    logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool, backend: str
) -> Tensor:
    return _counts_of.run((logits, mu, alpha, draws), normal, backend)[0]


counts = torch.library.custom_op("shmoe::hurdle_counts", _counts, mutates_args=())


@counts.register_fake
def _counts_fake(
    logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool, backend: str
) -> Tensor:
    _check((logits, mu, alpha, draws), normal)
    return draws.new_empty(draws.shape)


def hurdle_nb_counts(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    draws: Tensor,
    *,
    normal: bool = False,
    backend: BackendName = "auto",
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
    op: Any = counts if is_watched([*flat, table]) else _counts
    return op(*flat, table, normal, backend).view(shape)
