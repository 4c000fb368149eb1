"""Tells the layers that add their own losses what other libraries multiply the loss by."""

from __future__ import annotations

import functools
from typing import Any

from torch import Tensor

from shmoe.ops.loss_scale import scale_router_losses, scale_this_pass


def follow_scaler(kind: Any) -> None:
    """`kind` is `GradScaler`, or a subclass with a `scale` of its own."""
    theirs = kind.scale

    @functools.wraps(theirs)
    def scale(self: Any, outputs: Any) -> Any:
        scaled = theirs(self, outputs)
        for loss in scaled if isinstance(scaled, list | tuple) else [scaled]:
            if isinstance(loss, Tensor) and loss.requires_grad and self.is_enabled():
                loss.register_hook(lambda _: scale_this_pass(functools.partial(theirs, self)))
        return scaled

    kind.scale = scale


def follow_trainer(kind: Any) -> None:
    """`kind` is transformers' `Trainer`, whose step makes one micro-batch's backward pass."""
    theirs = kind.training_step

    @functools.wraps(theirs)
    def training_step(self: Any, *args: Any, **kwargs: Any) -> Any:
        # An epoch's last step may have fewer. Outside `train`, nothing has counted them.
        usual = self.args.gradient_accumulation_steps
        with scale_router_losses(1 / getattr(self, "current_gradient_accumulation_steps", usual)):
            return theirs(self, *args, **kwargs)

    kind.training_step = training_step


def follow_accelerator(kind: Any) -> None:
    """`kind` is accelerate's `Accelerator`, whose `backward` usually divides the loss."""
    theirs = kind.backward

    @functools.wraps(theirs)
    def backward(self: Any, *args: Any, **kwargs: Any) -> Any:
        steps = self.gradient_accumulation_steps if kwargs.get("scale_wrt_gas", True) else 1
        with scale_router_losses(1 / steps):
            return theirs(self, *args, **kwargs)

    kind.backward = backward
