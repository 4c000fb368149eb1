"""What every backend implements. Tensors are on one device, and contiguous unless it says not."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from shmoe_kernels._activation import NAMED, Activation


class CompileError(RuntimeError):
    """A kernel cannot be built for the device, or does not fit it."""


class Grouped(NamedTuple):
    """The slots, by expert."""

    counts: Tensor  # [E] int64
    order: Tensor  # [N * k] int32: slot indices, stably sorted by expert, the empty ones last


class Routed(NamedTuple):
    """Where the tokens went. It ends with the fields of `Grouped`."""

    probs: Tensor  # [N, E] float32 or float64: softmax or sigmoid scores; 0 for a masked token
    expert: Tensor  # [N * k] int64, each token's best first; -1 for a masked token
    counts: Tensor
    order: Tensor


class Biases(NamedTuple):
    b_in: Tensor | None = None  # [E, rows of w_in]
    b_out: Tensor | None = None  # [E, d]


class Scales(NamedTuple):
    """Of int8 weights: float32 [E, rows, 1], for each matrix as it lies in memory."""

    s_in: Tensor | None = None
    s_out: Tensor | None = None


NO_BIASES, NO_SCALES = Biases(), Scales()
LEAST_SCORE = 1e-30  # of a sigmoid, so that a sum of scores can be divided by


class Options(NamedTuple):
    """The same in a forward pass and its backward pass."""

    top_k: int = 1
    renormalize: bool = False
    # The type of y, if not the weights'. The experts run in it, or in a wider one.
    dtype: torch.dtype | None = None
    # [N * k, rows of w_in], of `kept_type`. Forward fills it with the pre-activations in grouped
    # order, or 0 for an empty slot, and backward then need not recompute them.
    kept: Tensor | None = None
    activation: Activation | None = None  # see `activation_of`
    biases: Biases = NO_BIASES  # for the experts alone, in any float type
    bias_gradients: Biases = NO_BIASES  # of type `accumulator`; backward fills those that are given
    scales: Scales = NO_SCALES  # for the experts alone, which then need a `dtype`
    may_round_tokens: bool = False  # to int8, for integer dot products with int8 weights
    sigmoid: bool = False  # scores are the logits' sigmoids, from LEAST_SCORE up, not their softmax
    routing_bias: Tensor | None = None  # [E] float32, added to the scores to choose the experts


TOP_1 = Options()


class Needs(NamedTuple):
    """Which gradients to compute. For the experts alone, `router` stands for the slots' weights."""

    x: bool
    router: bool
    w_in: bool
    w_out: bool

    @property
    def scores(self) -> bool:
        """Whether a gradient passes through the gate."""
        return self.x or self.router

    @property
    def hidden(self) -> bool:
        """Whether a gradient passes through the chosen expert."""
        return self.x or self.w_in or self.w_out


Gradients = tuple[Tensor | None, Tensor | None, Tensor | None, Tensor | None]


class Backend(Protocol):
    def experts_forward(
        self,
        x: Tensor,
        index: Tensor,
        weights: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        options: Options,
    ) -> tuple[Tensor, Grouped]:
        """y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), added in a fixed order.

        x: [N, d]. index: [N, k] int64. weights: [N, k] float32 or float64. w_out: [E, d, h].
        w_in: [E, 2h, d] for gated experts, or [E, h, d]. Either may be `is_transposed`.
        An index of -1 or E leaves its slot empty. Any other outside the experts makes y[n] NaN,
        except on the native backend, whose caller has refused it.
        """

    def experts_backward(
        self,
        dy: Tensor,
        x: Tensor,
        index: Tensor,
        weights: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        grouped: Grouped,
        needs: Needs,
        options: Options,
    ) -> Gradients:
        """The gradients of x, weights, w_in and w_out, each in its tensor's type and layout."""

    def moe_forward(
        self,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        mask: Tensor | None,
        scaled: bool,
        options: Options = TOP_1,
    ) -> tuple[Tensor, Routed]:
        """Routing, then the experts. A token's slots are its k largest scores, plus any bias.

        router: [E, d]. The scores are the softmax or the sigmoids of x router'. The slots' weights
        are their scores without the bias, divided by their sum if `normalizes(scaled, options)`.
        `scaled` is the switch gate, and its absence the exact one.
        """

    def moe_backward(
        self,
        dy: Tensor,
        dprobs: Tensor | None,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        routed: Routed,
        scaled: bool,
        needs: Needs,
        options: Options = TOP_1,
    ) -> Gradients:
        """The gradients of x, router, w_in and w_out, each in its own tensor's type.

        The probabilities' gradient is dprobs plus what passes through the weights if `scaled`,
        and otherwise plus <dy[n], f_e(x[n])> for every expert e.
        """

    def hurdle_nll(
        self,
        logits: Tensor,
        mu: Tensor,
        alpha: Tensor,
        target: Tensor,
        mask: Tensor | None,
        scale: Tensor | None,
        with_grads: bool,
    ) -> tuple[Tensor, Tensor]:
        """-log P(target) [N], and its gradients [3, N] (or [0, N]) in logits, mu and alpha.

        The inputs may have any stride. With `scale`, the distribution has scale * softplus(mu) and
        softplus(alpha). A masked element gives 0. A target that is no count, or a negative mu or
        alpha at a sale, gives NaN.
        """

    def hurdle_counts(
        self, logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool
    ) -> Tensor:
        """The least counts [P, N] whose CDF reaches draws [P, N], which may be `normal`.

        The parameters are [N]. A uniform of 1 gives inf, and anything outside its range NaN.
        """

    def rollout(
        self,
        known: Tensor,
        kv: Tensor,
        mask: Tensor,
        last: Tensor,
        scale: Tensor,
        forced: Tensor | None,
        weights: Sequence[Tensor],
        heads: int,
        hidden: int,
    ) -> tuple[Tensor, Tensor]:
        """The decoder's loop: what each step was fed [B, T], and the head's raw outputs [B, T, 3].

        known: [B, T, d], the queries without their feedback term. kv: [B, L, 2d]. mask: [B, L].
        last, scale: [B]. forced: [B, T], fed to the next step in place of the mean unless it is
        NaN. weights: those of `weight_shapes`. It computes and answers in `accumulator(known)`.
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


def kept_type(w_in: Tensor, dtype: torch.dtype) -> torch.dtype:
    """A GPU keeps pre-activations in y's type. The CPU computes wider, and rounds nothing."""
    return accumulator(w_in) if w_in.is_cpu else dtype


def is_gelu(w_in: Tensor, w_out: Tensor) -> bool:
    return w_in.shape[1] == w_out.shape[2]


def activation_of(given: Activation | None, w_in: Tensor, w_out: Tensor) -> Activation:
    """Callers from before there was a choice give none. They meant SwiGLU or GELU, by the shape."""
    return given or NAMED["gelu" if is_gelu(w_in, w_out) else "swiglu"]


def is_transposed(weights: Tensor) -> bool:
    """Whether it is a view of contiguous matrices with their two axes swapped."""
    return not weights.is_contiguous() and weights.mT.is_contiguous()


def normalizes(scaled: bool, options: Options) -> bool:
    """Whether a token's weights add up to 1."""
    return options.renormalize or not scaled


def typed_like(grads: Iterable[Tensor | None], *inputs: Tensor) -> Gradients:
    first, second, third, fourth = (
        grad if grad is None or grad.dtype == t.dtype else grad.to(t.dtype)
        for grad, t in zip(grads, inputs, strict=True)
    )
    return first, second, third, fourth
