"""A call of the count likelihood as a value. docs/numerics.md derives its formulas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import torch

# How a zero arises: from sigmoid(-logits) alone, from the negative binomial alone, or from both
# that and sigmoid(logits).
Zeros = Literal["hurdle", "plain", "inflated"]
ZEROS = get_args(Zeros)


class Inputs(NamedTuple):
    """They broadcast against each other. Those with a gradient lead."""

    mu: Any
    alpha: Any
    logits: Any  # None for plain zeros
    scale: Any  # a hurdle's, which then has scale * softplus(mu) and softplus(alpha); or None
    target: Any
    mask: Any = None  # False for an element that gives 0
    weight: Any = None  # multiplies each element's loss and gradients


PARAMETERS = Inputs._fields.index("target")


class Loss(NamedTuple):
    """All of a call that is no tensor."""

    zeros: Zeros
    is_summed: bool
    needs: tuple[bool, ...]  # for each parameter, whether to give the gradient of the sum


def whole_shape(tensors: Sequence[Any]) -> torch.Size:
    return torch.broadcast_tensors(*(t for t in tensors if t is not None))[0].shape


def result_shapes(tensors: Sequence[Any], loss: Loss) -> list[Any]:
    """Of the loss and of each gradient, or None for one that is not needed."""
    grads = [t.shape if needed else None for t, needed in zip(tensors, loss.needs, strict=False)]
    return [() if loss.is_summed else whole_shape(tensors), *grads]
