"""What every backend implements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from shmoe_kernels.call import Call, Keep, Needs
from shmoe_kernels.formats import Matrices
from shmoe_kernels.likelihood import Loss

# Takes a call's tensors, or None for those that it lacks, and gives its results likewise.
Kernel = Callable[[Sequence[Any]], Sequence[Any]]
LEAST_SCORE = 1e-30  # of a sigmoid, so that a sum of scores can be divided by
MOST_GROUPS = 64  # a token's open groups are the bits of a word


class CompileError(RuntimeError):
    """A kernel cannot be built for the device, or does not fit it."""


class UnknownFormatError(RuntimeError):
    """A backend has no reader for the weights' format."""


class Backend(Protocol):
    """Each function does what is the same for all calls of one kind, and gives their kernel.

    The caller has checked that kind. It gives the kernel only tensors of the same shapes, types and
    device, which are contiguous unless it says not, or they are an adapter's `FACTORS`.
    A kernel holds on to no tensor.
    """

    def prepare_forward(self, call: Call, keep: Keep) -> Kernel:
        """From the call's `TENSORS` to its `Results`.

        y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), added in a fixed order. A router's index
        has each token's k largest scores, plus any bias, and its weights are those scores without
        the bias, divided by their sum if the gate `normalizes`. If the gate `limits_groups`, the
        index lies in the groups whose two largest such values have the largest sums. Any given
        experts take its place. Unless they are k different ones, an unmasked token's scores are
        NaN.

        An index of -1 or E leaves its slot empty. Any other outside the experts makes y[n] NaN.
        The native backend's caller has refused both faults.
        """

    def prepare_backward(self, call: Call, needs: Needs) -> Kernel:
        """From the call's `TENSORS` and a `Backward` to the gradients that `needs` marks, each in
        its own tensor's type.

        The scores' gradient is dprobs, plus what passes through the switch gate's weights, or for
        the exact gate plus <dy[n], f_e(x[n])> for every expert e.
        """

    def prepare_projection(self, x: Tensor, matrix: Matrices, dtype: torch.dtype) -> Kernel:
        """From x [..., inputs], one quantised matrix's data and scales, and a bias [outputs], to
        x W' + bias in `dtype`."""

    def prepare_nll(self, like: Sequence[Any], loss: Loss) -> Kernel:
        """From `Inputs` of any strides to weight * -log P(target), or its sum, and to each needed
        gradient of that sum, in its parameter's own shape and any dense layout.

        A masked element gives 0. A target that is out of range gives NaN, as does a negative mu or
        alpha, except at a hurdle's zero.
        """

    def prepare_counts(self, normal: bool) -> Kernel:
        """From logits, mu and alpha [N] and draws [P, N], which may be `normal`, to the least
        counts [P, N] whose CDF reaches the draws.

        A uniform of 1 gives inf, and anything outside its range NaN.
        """

    def prepare_rollout(self, heads: int, hidden: int) -> Kernel:
        """The decoder's loop, from known, kv, mask, last, scale, forced and the weights of
        `weight_shapes` to what each step was fed [B, T] and the head's raw outputs [B, T, 3].

        known: [B, T, d], the queries without their feedback term. kv: [B, L, 2d]. mask: [B, L].
        last, scale: [B]. forced: [B, T], fed to the next step in place of the mean unless it is
        NaN. It computes and answers in `accumulator(known)`.
        """


def weight_shapes(d: int, hidden: int) -> dict[str, tuple[int, ...]]:
    """The decoder's and the head's parameters, in the order that `rollout` takes them."""
    return {
        "feedback": (d,),
        "query": (d, d),
        "out": (d, d),
        "ff_gain": (d,),
        "ff_shift": (d,),
        "ff_in": (hidden, d),
        "ff_in_bias": (hidden,),
        "ff_out": (d, hidden),
        "ff_out_bias": (d,),
        "gain": (d,),
        "shift": (d,),
        "head": (3, d),
        "head_bias": (3,),
    }


def accumulator(*tensors: Tensor) -> torch.dtype:
    """The type of sums, router logits and probabilities."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def in_float64(tensor: Tensor) -> Tensor:
    """On the CPU, unless its own device is known to have the type. Apple's GPUs do not."""
    has_it = tensor.device.type in ("cpu", "cuda", "meta")
    return (tensor if has_it else tensor.cpu()).double()


def kept_type(call: Call) -> torch.dtype:
    """A GPU keeps pre-activations in y's type. The CPU computes wider, and rounds nothing."""
    return accumulator(call.x) if call.x.is_cpu else call.dtype


def result_kinds(call: Call, keep: Keep) -> list[Any]:
    """The shape and the type of each of the `Results`, or None for one that the pass lacks."""
    (experts, outputs, _), slots = call.w_in.shape, call.tokens * call.top_k
    is_routed, has_slots = call.gate is not None, keep != "nothing"
    return [
        (call.x.shape, call.dtype),
        ((call.tokens, experts), accumulator(call.x)) if is_routed else None,
        ((experts,), torch.int64) if has_slots else None,
        ((slots,), torch.int64) if is_routed and has_slots else None,
        ((slots,), torch.int32) if has_slots else None,
        ((slots, outputs), kept_type(call)) if keep == "pre-activations" else None,
    ]


def typed_like(grads: Sequence[Any], tensors: Sequence[Any]) -> list[Tensor | None]:
    """The gradients of the first tensors, each in its tensor's type."""
    pairs = zip(grads, tensors, strict=False)
    return [g if g is None or g.dtype == t.dtype else g.to(t.dtype) for g, t in pairs]
