"""`collect_routing`: the routing of every SwitchMoE call in a block of code, and its losses."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from shmoe.nn.balance import kl_to_uniform, mean_of
from shmoe.nn.record import Record, Routing, log_norms, switch_loss, z_loss
from shmoe_kernels.checks import check_types
from shmoe_kernels.torch.moe import count


class _Link:
    """Calls form a chain, since compiled code would be compiled again for each length of a list."""

    previous: _Link | None = None


class _Call(_Link):
    """With gradients on, it computes nothing until it is asked. A checkpoint recomputes a layer
    after the block has closed, and must find the same operations both times."""

    def __init__(self, record: Record, x: Tensor, router: Tensor, expert: Tensor) -> None:
        self.record, self.expert, self.shape = record, expert, x.shape[:-1]
        self.version: int | None = None
        self.log_norms: Tensor | None = None
        if not torch.is_grad_enabled():
            self.log_norms = log_norms(x, router)
            return
        self.x, self.router = x, router.clone()  # FSDP frees the router, and optimisers change it
        if not torch.compiler.is_compiling() and not x.is_inference():
            self.version = x._version

    def _experts(self, mask: Tensor | None) -> Tensor:
        """[N, k], with -1 for padding."""
        expert = self.expert.view(-1, self.record.gate.top_k)
        if mask is None:
            return expert
        flattened = len(self.shape) == 1 and mask.numel() == self.shape[0]
        if mask.shape != self.shape and not flattened:
            raise ValueError(
                f"collect_routing's mask has shape {list(mask.shape)}, but a SwitchMoE was called "
                f"on tokens of shape {list(self.shape)}. Open one block for each shape"
            )
        return torch.where(mask.to(expert.device).reshape(-1, 1), expert, -1)

    def counts(self, mask: Tensor | None) -> Tensor:
        if mask is None:
            return self.record.counts
        return count(self._experts(mask), len(self.record.counts))

    def routing(self, mask: Tensor | None) -> Routing:
        record, expert = self.record, self._experts(mask)
        probs, counts, k = record.probabilities(), self.counts(mask), record.gate.top_k
        if mask is not None:
            probs = torch.where(expert[:, :1] >= 0, probs, 0)
        loss = record.guarded(kl_to_uniform(probs, counts, k))
        expert = expert.view(self.shape if k == 1 else (*self.shape, k))
        return Routing(expert, probs.view(*self.shape, probs.shape[1]), counts, loss)

    def switch_loss(self, mask: Tensor | None) -> Tensor:
        _, probs, counts, _ = self.routing(mask)
        return self.record.guarded(switch_loss(probs, counts, self.record.gate.top_k))

    def z_loss(self, mask: Tensor | None) -> Tensor:
        kept, norms = self._experts(mask)[:, 0] >= 0, self.log_norms
        if norms is None:
            checks = self.version is not None and not torch.compiler.is_compiling()
            if checks and self.x._version != self.version:
                raise RuntimeError(
                    "a SwitchMoE's input was changed in place after the call, and z_loss needs it. "
                    "Write x = x + layer(x), not x += layer(x)"
                )
            norms = log_norms(self.x, self.router, kept)
        return self.record.guarded(z_loss(norms, kept))


class _Chain:
    last: _Link | None = None  # None outside any block
    mask: Tensor | None = None  # of the innermost open block that has one


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.chain = _Chain()  # torch.compile replays a write only to a plain object


_this_thread = _ThisThread()


def is_collecting() -> bool:
    return _this_thread.chain.last is not None


def add_call(record: Record, x: Tensor, router: Tensor, expert: Tensor) -> None:
    chain, call = _this_thread.chain, _Call(record, x, router, expert)
    call.previous, chain.last = chain.last, call


def unpadded_counts() -> Tensor:
    """The counts of the call that was just added, without the padding that a block names."""
    chain = _this_thread.chain
    assert isinstance(chain.last, _Call)
    return chain.last.counts(chain.mask)


class RoutingCalls:
    """What `collect_routing` gives. Iterating yields each call's `Routing`, in order."""

    def __init__(self, mask: Tensor | None) -> None:
        self._mask = mask
        self._chain = _Chain()  # the thread's while the block is open, and then its own
        self._start: _Link | None = None
        self._outermost = False
        self._outer_mask: Tensor | None = None

    def __enter__(self) -> RoutingCalls:
        if self._chain is _this_thread.chain:
            raise RuntimeError("this collect_routing block is already open; call it again to nest")
        self._chain = _this_thread.chain
        self._outermost = self._chain.last is None
        if self._outermost:
            self._chain.last = _Link()
        self._start, self._outer_mask = self._chain.last, self._chain.mask
        if self._mask is not None:
            self._chain.mask = self._mask
        return self

    def __exit__(self, *_: object) -> None:
        shared, self._chain = self._chain, _Chain()
        self._chain.last, shared.mask = shared.last, self._outer_mask
        if self._outermost:
            shared.last = None

    def _calls(self) -> list[_Call]:
        calls, link = [], self._chain.last
        while isinstance(link, _Call) and link is not self._start:
            calls.append(link)
            link = link.previous
        return calls[::-1]

    def __len__(self) -> int:
        return len(self._calls())

    def __iter__(self) -> Iterator[Routing]:
        return iter([call.routing(self._mask) for call in self._calls()])

    def _mean(self, loss: Callable[[_Call], Tensor]) -> Tensor:
        if calls := self._calls():
            return mean_of([loss(call) for call in calls])
        if not torch.compiler.is_compiling():
            warnings.warn(
                "no SwitchMoE ran in this collect_routing block, so its loss is 0. It sees no call "
                "on another thread (nn.DataParallel), in an exported program or in an experts hook",
                RuntimeWarning,
                stacklevel=3,
            )
        return torch.zeros(())

    @property
    def balance_loss(self) -> Tensor:
        """The mean over calls of KL(mean probability || uniform)."""
        return self._mean(lambda call: call.routing(self._mask).balance_loss)

    @property
    def switch_loss(self) -> Tensor:
        """The mean over calls of `Routing.switch_loss`. Unlike the KL, it sees a collapse."""
        return self._mean(lambda call: call.switch_loss(self._mask))

    @property
    def z_loss(self) -> Tensor:
        """The mean over calls, and over each call's tokens, of logsumexp(router logits) squared."""
        return self._mean(lambda call: call.z_loss(self._mask))


def collect_routing(mask: Tensor | None = None) -> RoutingCalls:
    """A context that collects every SwitchMoE call made in it on this thread.

    mask [...]: False or 0 for padding that the model does not pass to its layers. It shapes the
    losses, the routing and a routing bias's load, and leaves the layers' outputs alone.
    """
    if mask is not None:
        check_types(mask=mask)
        if mask.is_floating_point() or mask.is_complex():  # an additive mask is 0 where it keeps
            raise TypeError(f"mask has type {mask.dtype}, but needs torch.bool or an integer type")
        mask = mask != 0
    return RoutingCalls(mask)
