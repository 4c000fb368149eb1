"""Finds the `Activation` that a transformers experts module computes, if there is one.

A function is known by its exact class. A gate of the module's own is known by what it computes: it
runs on a stand-in that has nothing but that function and a few numbers, so it can depend on nothing
else, and its values and gradients must be a candidate's over a wide range.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.fx.experimental.symbolic_shapes import guard_scalar
from transformers import activations
from transformers.integrations.moe import _default_apply_gate

from shmoe_kernels._activation import Activation, Function
from shmoe_kernels.torch import activations as formulas

LIMITS, ALPHAS = ("limit", "swiglu_limit"), ("alpha", "swiglu_alpha")  # the modules' names for them
Numbers = tuple[float | str | None, ...]  # their values, in that order
OTHER = "other"  # stands for one that is missing, or is no plain number

# Subclasses do not count: they may compute anything.
_CLASSES: dict[type, Function] = {
    nn.SiLU: "silu",
    activations.SiLUActivation: "silu",
    activations.GELUActivation: "gelu",
    activations.GELUTanh: "gelu_tanh",
    activations.NewGELUActivation: "gelu_tanh",
    activations.ReLUSquaredActivation: "relu2",
}


class _StandIn:
    def __getattr__(self, name: str) -> Any:
        raise LookupError(name)  # an AttributeError would let a gate take a default in silence


def _function_name(function: Any) -> Function | None:
    if type(function) is nn.GELU:
        return "gelu" if function.approximate == "none" else "gelu_tanh"
    if function is F.silu or function is F.gelu:
        return "silu" if function is F.silu else "gelu"
    return _CLASSES.get(type(function))


def _candidates(
    function: Function | None, numbers: Numbers, interleaved: bool
) -> Iterator[Activation]:
    limits, alphas = numbers[: len(LIMITS)], numbers[len(LIMITS) :]
    for name, limit, after, alpha, offset in itertools.product(
        (function or "silu", "silu"), (None, *limits), (False, True), (1, *alphas), (0, 1)
    ):
        try:
            settings: dict[str, Any] = {"limit": limit, "limit_after": after, "alpha": alpha}
            yield Activation(name, offset=offset, interleaved=interleaved, **settings)
        except (TypeError, ValueError):
            continue


def _with_gradient(gate: Callable[[Tensor], Tensor]) -> Tensor:
    """On every pair of some sizes and signs, in rows of two widths. No size is a round number."""
    sizes = torch.cat([torch.logspace(-3, 9, 37), torch.linspace(0.1, 24, 40)]).double() * 1.0137
    pairs = torch.cartesian_prod(*[torch.cat([sizes, -sizes])] * 2)
    found = []
    for pre in (pairs.clone(), pairs.view(-1, 4).clone()):
        values = gate(pre.requires_grad_())
        found += [values.flatten(), torch.autograd.grad(values.sum(), pre)[0].flatten()]
    return torch.cat(found).detach()


def _match(
    kind: Any, function: Function | None, numbers: Numbers, interleaved: bool
) -> Activation | None:
    stand_in = _StandIn()
    vars(stand_in).update(
        (k, v) for k, v in zip(LIMITS + ALPHAS, numbers, strict=True) if v != OTHER
    )
    if function:
        vars(stand_in)["act_fn"] = formulas.CURVES[function][0]
    try:
        theirs = _with_gradient(functools.partial(kind._apply_gate, stand_in))
    except Exception:  # it needs more than the stand-in has
        return None
    errors = {}
    for candidate in set(_candidates(function, numbers, interleaved)):
        ours = _with_gradient(functools.partial(formulas.apply, a=candidate))
        if ours.shape == theirs.shape:
            errors[candidate] = float(((theirs - ours).abs() / (ours.abs() + 1e-3)).max())
    # Some gates compute in float32, whatever they are given.
    close = [candidate for candidate in errors if errors[candidate] < 1e-4]
    return min(close, key=lambda candidate: (errors[candidate], candidate.text), default=None)


@functools.cache
def _known(
    kind: Any, gate: Any, function: Function | None, numbers: Numbers, interleaved: bool
) -> Activation | None:
    """`gate` is in the key, since a class's may be replaced."""
    if gate is None or (gate is _default_apply_gate and not interleaved):
        return Activation(function, gated=gate is not None) if function else None
    with ThreadPoolExecutor(1) as pool:  # a new thread has none of the caller's modes or tracers
        return pool.submit(_match, kind, function, numbers, interleaved).result()


def _recognise(
    kind: Any, gated: bool, function: Function | None, numbers: Numbers, interleaved: bool
) -> Activation | None:
    return _known(kind, kind._apply_gate if gated else None, function, numbers, interleaved)


@torch.compiler.assume_constant_result
def _fields_of_recognised(*description: Any) -> tuple[tuple[str, Any], ...]:
    """Compiled code can take only plain constants from a function that it does not trace."""
    found = _recognise(*description)
    return tuple((f.name, getattr(found, f.name)) for f in fields(found) if f.init) if found else ()


def activation_of(module: Any) -> Activation | str:
    """Or else what the module has that the kernels lack."""
    if module.has_gate and "_apply_gate" in vars(module):
        return "a gate of its own"
    act_fn = getattr(module, "act_fn", None)
    function = _function_name(act_fn)
    values = (getattr(module, name, OTHER) for name in LIMITS + ALPHAS)
    numbers = tuple(n if n is None or isinstance(n, (int, float)) else OTHER for n in values)
    kind, gated, interleaved = (
        type(module),
        module.has_gate,
        not getattr(module, "is_concatenated", True),
    )
    if torch.compiler.is_dynamo_compiling():
        numbers = tuple(guard_scalar(n) if isinstance(n, (int, float)) else n for n in numbers)
        settings = _fields_of_recognised(kind, gated, function, numbers, interleaved)
        found = Activation(**dict(settings)) if settings else None
    else:
        found = _recognise(kind, gated, function, numbers, interleaved)
    if found is not None:
        return found
    if act_fn is not None and function is None:
        return f"the activation {getattr(act_fn, '__name__', type(act_fn).__name__)}"
    return "a gate of its own"
