"""A call of the experts as a value, which travels unchanged from the layer to a backend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from shmoe_kernels._activation import Activation, from_text
from shmoe_kernels.formats import Adapter, Matrices

GateKind = Literal["ste", "switch", "soft"]
Score = Literal["softmax", "sigmoid"]
# What a forward pass gives beside y and a router's probs. A backward pass needs the slots' counts
# and order, and with the pre-activations too it need not recompute them.
Keep = Literal["nothing", "slots", "pre-activations"]
Settings = tuple[Any, ...]  # all of a call that is no tensor, in values that are quick to hash

# A flat call. Those with a gradient lead, in the order of `Needs`. With `Choices`, "router" is the
# slots' weights. With a `Router`, "index" is any given experts.
FACTORS = ("in_a", "in_b", "out_a", "out_b")  # of the adapters
TENSORS = (
    *("x", "router", "w_in", "w_out", "b_in", "b_out", *FACTORS),
    *("s_in", "s_out", "index", "routing_bias", "mask"),
)
_NO_ADAPTER = None, None, None


class Gate(NamedTuple):
    """How scores become slots. `SwitchMoE` describes each field."""

    kind: GateKind = "ste"
    top_k: int = 1
    score: Score = "softmax"
    renormalize: bool = False
    num_groups: int = 1
    top_groups: int = 1

    @property
    def limits_groups(self) -> bool:
        """Whether a token may choose only within its best groups of experts."""
        return self.top_groups < self.num_groups

    @property
    def is_exact(self) -> bool:
        """Whether the router learns from every expert's output."""
        return self.kind == "ste"

    @property
    def normalizes(self) -> bool:
        """Whether a token's weights add up to 1."""
        return self.renormalize or self.is_exact


class Router(NamedTuple):
    """Chooses the slots by the scores of x weight'."""

    weight: Tensor  # [E, d]
    gate: Gate
    bias: Tensor | None = None  # [E] float32, added to the scores to choose the experts
    mask: Tensor | None = None  # False for a token whose slots stay empty
    given: Tensor | None = None  # [N, k] int64: experts that take the place of its own choice


class Choices(NamedTuple):
    """Slots that the caller has chosen."""

    weights: Tensor  # [N, k] float32 or float64
    experts: Tensor  # [N, k] int64


def _matrices(data: Any, scales: Any, bias: Any, a: Any, b: Any, settings: Settings) -> Matrices:
    format, transposed, scaling = settings
    adapter = None if a is None else Adapter(a, b, scaling)
    return Matrices(data, format, scales, bias, transposed, adapter)


@dataclass(slots=True, eq=False)
class Call:
    x: Tensor  # [N, d], or with a router [..., d]
    routing: Router | Choices
    w_in: Matrices  # [E, 2h, d] for a gated activation, or [E, h, d]
    w_out: Matrices  # [E, d, h]
    activation: Activation
    dtype: torch.dtype  # of y. The experts run in it, or in a wider one

    @property
    def gate(self) -> Gate | None:
        return self.routing.gate if isinstance(self.routing, Router) else None

    @property
    def is_adapted(self) -> bool:
        return self.w_in.adapter is not None or self.w_out.adapter is not None

    @property
    def tokens(self) -> int:
        return math.prod(self.x.shape[:-1])

    @property
    def top_k(self) -> int:
        routing = self.routing
        return routing.gate.top_k if isinstance(routing, Router) else routing.experts.shape[1]

    def flatten(self) -> tuple[tuple[Any, ...], Settings]:
        """Its `TENSORS`, with None for those that it lacks, and all else."""
        routing, w_in, w_out = self.routing, self.w_in, self.w_out
        index = gate = routing_bias = mask = None
        if isinstance(routing, Router):
            router, gate, routing_bias, mask, index = routing
        else:
            router, index = routing
        in_a, in_b, in_scaling = w_in.adapter or _NO_ADAPTER
        out_a, out_b, out_scaling = w_out.adapter or _NO_ADAPTER
        tensors = (
            self.x,
            router,
            w_in.data,
            w_out.data,
            w_in.bias,
            w_out.bias,
            in_a,
            in_b,
            out_a,
            out_b,
            w_in.scales,
            w_out.scales,
            index,
            routing_bias,
            mask,
        )
        first = w_in.format, w_in.transposed, in_scaling
        second = w_out.format, w_out.transposed, out_scaling
        return tensors, (gate, first, second, self.activation.text, self.dtype)

    @staticmethod
    def unflatten(tensors: Sequence[Any], settings: Settings) -> Call:
        """Any tensors after its own are passed over."""
        x, router, w_in, w_out, b_in, b_out, in_a, in_b, out_a, out_b, *others = tensors
        s_in, s_out, index, routing_bias, mask, *_ = others
        gate, in_settings, out_settings, activation, dtype = settings
        routing = (
            Router(router, gate, routing_bias, mask, index) if gate else Choices(router, index)
        )
        first = _matrices(w_in, s_in, b_in, in_a, in_b, in_settings)
        second = _matrices(w_out, s_out, b_out, out_a, out_b, out_settings)
        return Call(x, routing, first, second, from_text(activation), dtype)


class Results(NamedTuple):
    """Of a forward pass. It has None for what only a router gives, and for what is not kept."""

    y: Tensor
    probs: Any  # [N, E] float32 or float64: a router's scores; 0 for a masked token
    counts: Any  # [E] int64: the slots on each expert
    expert: Any  # [N * k] int64: a router's choices, each token's best first; -1 for a masked one
    order: Any  # [N * k] int32: slot indices, stably sorted by expert, the empty ones last
    kept: Any  # [N * k, outputs of w_in]: pre-activations in that order; 0 for an empty slot


class Backward(NamedTuple):
    """The gradients of y and of probs, and the rest of the forward pass's `Results`."""

    dy: Tensor
    dprobs: Any
    probs: Any
    counts: Any
    expert: Any
    order: Any
    kept: Any

    @staticmethod
    def among(tensors: Sequence[Any]) -> Backward:
        """It follows the call's own."""
        return Backward(*tensors[len(TENSORS) :])


class Needs(NamedTuple):
    """Which gradients to compute."""

    x: bool
    router: bool
    w_in: bool
    w_out: bool
    b_in: bool = False
    b_out: bool = False
    in_a: bool = False
    in_b: bool = False
    out_a: bool = False
    out_b: bool = False

    @property
    def scores(self) -> bool:
        """Whether a gradient passes through a router's gate."""
        return self.x or self.router

    @property
    def pre_activations(self) -> bool:
        """Whether one passes through the activation."""
        return self.x or self.w_in or self.b_in or self.in_a or self.in_b

    @property
    def activations(self) -> bool:
        """Whether one is made from the activations' values."""
        return self.w_out or self.out_a or self.out_b
