"""What exported programs need: the ops that those of format versions 1 to 4 name, and a table that
replaces every op with torch's own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import likelihood, mixture, plain, projection
from shmoe.ops.description import Described
from shmoe_kernels._activation import NAMED, Activation, from_text
from shmoe_kernels.call import Call, Choices, Gate, Router
from shmoe_kernels.formats import DYNAMIC_INT8, FLOAT, INT8, Matrices
from shmoe_kernels.interface import result_kinds
from shmoe_kernels.likelihood import Inputs

_LAYER = "Tensor x, Tensor router, Tensor w_in, Tensor w_out, Tensor? mask, bool scaled"
_OPTIONS = 'ScalarType dtype, bool keep, str backend, str activation=""'


def _activation(text: str, w_in: Tensor, w_out: Tensor) -> Activation:
    """Before there was a choice, the shapes told SwiGLU from GELU."""
    if text:
        return from_text(text)
    return NAMED["gelu" if w_in.shape[1] == w_out.shape[2] else "swiglu"]


def _matrices(weights: Tensor, bias: Any, scales: Tensor | None, may_round: bool) -> Matrices:
    """Scales meant int8, and the strides told the layout."""
    format = FLOAT if scales is None else DYNAMIC_INT8 if may_round else INT8
    transposed = not weights.is_contiguous() and weights.mT.is_contiguous()
    return Matrices(weights.mT if transposed else weights, format, scales, bias, transposed)


def _nothing(x: Tensor) -> Tensor:
    """In place of what was kept for a backward pass, which no program reads."""
    return x.new_empty(0)


def _mixture(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> tuple[Tensor, ...]:
    gate = Gate(
        "switch" if scaled else "ste", top_k, "sigmoid" if sigmoid else "softmax", renormalize
    )
    experts = Matrices(w_in, FLOAT), Matrices(w_out, FLOAT), _activation(activation, w_in, w_out)
    found = mixture.run(
        Call(x, Router(router, gate, bias, mask), *experts, dtype), backend, "slots"
    )
    return found.y, found.probs, found.expert, found.counts, found.order, _nothing(x)


def _moe(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    backend: str,
) -> tuple[Tensor, ...]:
    return _mixture(x, router, w_in, w_out, mask, scaled, 1, False, w_out.dtype, False, backend)[:5]


def _experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
    s_in: Tensor | None = None,
    s_out: Tensor | None = None,
    may_round_tokens: bool = False,
) -> tuple[Tensor, ...]:
    first = _matrices(w_in, b_in, s_in, may_round_tokens)
    second = _matrices(w_out, b_out, s_out, may_round_tokens)
    formula = _activation(activation, w_in, w_out)
    call = Call(x, Choices(weights, index), first, second, formula, dtype)
    found = mixture.run(call, backend, "slots")
    return found.y, found.counts, found.order, _nothing(x)


def _hurdle_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    with_grads: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    inputs = Inputs(mu, alpha, logits, scale, target, mask)
    return likelihood.run(inputs, "hurdle", False, mu.shape, backend), _nothing(mu)


def _define(name: str, arguments: str, results: int, function: Callable[..., Any]) -> None:
    torch.library.define(f"shmoe::{name}", f"({arguments}) -> ({', '.join(['Tensor'] * results)})")
    torch.library.impl(f"shmoe::{name}", "CompositeImplicitAutograd", function)


_define("moe", f"{_LAYER}, str backend", 5, _moe)
_define(
    "mixture",
    f"{_LAYER}, SymInt top_k, bool renormalize, {_OPTIONS}, bool sigmoid=False, Tensor? bias=None",
    6,
    _mixture,
)
_define(
    "experts",
    f"Tensor x, Tensor index, Tensor weights, Tensor w_in, Tensor w_out, {_OPTIONS}, "
    "Tensor? b_in=None, Tensor? b_out=None, Tensor? s_in=None, Tensor? s_out=None, "
    "bool may_round_tokens=False",
    4,
    _experts,
)
_define(
    "hurdle_nll",
    "Tensor logits, Tensor mu, Tensor alpha, Tensor target, Tensor? mask, Tensor? scale, "
    "bool with_grads, str backend",
    2,
    _hurdle_nll,
)


def _plain_mix(tensors: list[Tensor], description: str) -> list[Tensor]:
    call, keep, _, _ = Described.unflatten(tensors, description)
    *results, _ = plain.forward(call)
    kept = result_kinds(call, keep)[-1]
    results.append(kept and call.x.new_empty(kept[0], dtype=kept[1]))
    return [t for t in results if t is not None]


def decompositions() -> dict[Any, Callable[..., Any]]:
    """A table for `ExportedProgram.run_decompositions`, after which a program runs without shmoe.

    It serves inference: the exact gate's gradient is not among its results.
    """
    ops = torch.ops.shmoe
    return {
        ops.mix.default: _plain_mix,
        ops.project.default: projection.in_plain_ops,
        ops.moe.default: _moe,
        ops.mixture.default: _mixture,
        ops.experts.default: _experts,
        ops.attention.default: plain.attention,
        ops.rollout.default: plain.rollout,
        ops.nll.default: likelihood.in_plain_ops,
        ops.hurdle_nll.default: _hurdle_nll,
    }
