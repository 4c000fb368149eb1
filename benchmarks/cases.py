"""One layer's benchmark: its inputs, and a contender for each way to compute it."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import shmoe
from benchmarks import libraries, rivals
from benchmarks.measure import DEVICE, Contender, bfloat16_peak_flops, fastest, peak_flops
from shmoe.ops.expert_arguments import KEEP_FROM
from shmoe_kernels.native import loader

# With timing off, a case only checks that everything runs and agrees.
SMALL_TOKENS, SMALL_WIDTH = 40, 64


class Shape(NamedTuple):
    n: int
    d: int
    h: int
    experts: int
    k: int = 1

    def __str__(self) -> str:
        return ", ".join(map(str, self[:4])) + (f", k={self.k}" if self.k > 1 else "")


def _assert_close(found: Tensor, expected: Tensor, name: str) -> None:
    exact = found.dtype == torch.float32 and torch.get_float32_matmul_precision() == "highest"
    error = (found - expected).abs().max() / expected.abs().max()
    assert error < (1e-4 if exact else 3e-2), name


class Case:
    """Calls take `copies` layers and several inputs in turn, so that no one routing is timed, and
    with copies enough the weights come from memory."""

    def __init__(
        self,
        benchmark: Any,
        shape: Shape,
        *,
        gate: str = "switch",
        training: bool = False,
        dtype: torch.dtype = torch.float32,
        copies: int = 1,
    ) -> None:
        self.kind = "Training step" if training else "Inference"
        self.title = f"{self.kind}, {shape}, {str(dtype).removeprefix('torch.')}"
        if benchmark.disabled:
            widths = (min(width, SMALL_WIDTH) for width in shape[1:3])
            shape, copies = Shape(min(shape.n, SMALL_TOKENS), *widths, *shape[3:]), 1
        self.shape, self.training, self.timed = shape, training, not benchmark.disabled
        self.gate = rivals.Gate(shape.k, gate == "switch")
        options = {"top_k": shape.k, "renormalize": shape.k > 1, "device": DEVICE, "dtype": dtype}
        self.layer = shmoe.SwitchMoE(*shape[1:4], gate=gate, **options)
        self.layers = [self.layer, *(copy.deepcopy(self.layer) for _ in range(copies - 1))]
        *xs, self.dy = torch.randn(8 if shape.n < 256 else 2, *shape[:2]).to(DEVICE, dtype)
        self.xs = [x.clone().requires_grad_(training) for x in xs]

    def collapse(self) -> None:
        """Sends every token to the first expert."""
        self.title += ", collapsed"
        for tensor in (*self.xs, self.layer.router_weight[:1]):
            tensor.data[:, 0] = 4

    def _contender(
        self, name: str, calls: Sequence[tuple[Callable, list[Tensor]]], units: int, **fields: Any
    ) -> Contender:
        """Each call is a function of x with its weights. `units` are 2 N d h flops of matmul."""
        turns = zip(itertools.cycle(self.xs), itertools.cycle(calls))

        def run() -> None:
            x, (function, weights) = next(turns)
            with torch.set_grad_enabled(self.training):
                y = function(x)
            if self.training:
                torch.autograd.grad(y, [x, *weights], self.dy)

        if self.dy.is_cpu and self.dy.dtype == torch.bfloat16:
            fields["peak"] = bfloat16_peak_flops
        return Contender(
            name, run, units * 2 * self.shape.n * self.shape.d * self.shape.h, **fields
        )

    def rival(self, name: str, function: rivals.Layer, units: int, **fields: Any) -> Contender:
        """Unless it has a note, it must give our output."""
        weights = [list(layer.parameters()) for layer in self.layers]
        calls = [(lambda x, w=w: function(x, *w), w) for w in weights]
        if not fields.get("note") and not (self.timed and fields.get("compiles")):
            x = self.xs[0][:SMALL_TOKENS]
            with torch.set_grad_enabled(self.training):
                expected = self.layer(x)
                for call, _ in calls:
                    _assert_close(call(x), expected, name)
        return self._contender(name, calls, units, **fields)

    def ours(self, name: str = "shmoe", note: str = "") -> Contender:
        k, units = self.shape.k, 3 * self.shape.k
        if self.training and self.gate.scaled:
            units = (9 if self.shape.d >= KEEP_FROM else 11) * k
        elif self.training:
            units = 3 * self.shape.experts + 8 * k
        calls = [(layer, list(layer.parameters())) for layer in self.layers]
        return self._contender(name, calls, units, note=note)

    def on_avx2(self) -> list[Contender]:
        if DEVICE.type != "cpu" or not loader.instruction_set().startswith("avx512"):
            return []

        def narrowed(function: Callable) -> Any:
            with loader.using(loader.builds()["avx2"]):
                return function()

        ours = self.ours("shmoe, AVX2 build", "share of the AVX2 peak")
        run, peak = (partial(narrowed, f) for f in (ours.run, peak_flops))
        return [ours._replace(run=run, peak=peak)]

    def reading(self) -> Contender:
        """A plain sum over as many bytes as the chosen experts hold, on average."""
        with torch.no_grad():
            used = [self.layer(x, return_routing=True)[1].counts.count_nonzero() for x in self.xs]
        share = float(sum(used)) / len(used) / self.shape.experts
        words = [
            [w.detach().view(torch.float32).flatten() for w in (m.gate_up_proj, m.down_proj)]
            for m in self.layers
        ]
        turns = itertools.cycle(words)  # each time another layer, and so from memory

        def run() -> None:
            for values in next(turns):
                start = int(torch.randint(len(values) - int(share * len(values)) + 1, ()))
                values[start : start + int(share * len(values))].sum()

        return Contender("reading the chosen weights", run, note="memory speed")

    def autograd_gates(self) -> list[Contender]:
        """Rivals with the exact gate's gradient."""
        units, found = 9 * self.shape.experts, []
        ways = {"two matmuls": rivals.autograd_gate, "loop": rivals.autograd_gate_loop}
        for way, function in ways.items():
            name, compiled = f"autograd gate, {way}", torch.compile(function, dynamic=False)
            if self.timed:
                found.append(self.rival(f"{name}, compiled", compiled, units, compiles=True))
            found.append(self.rival(name, function, units))
        if rivals.has_onednn(self.dy):
            function = partial(rivals.autograd_gate_loop, linear=rivals.onednn_linear)
            found.append(self.rival("autograd gate, oneDNN loop", function, units))
        return found

    def _fastest_baseline(
        self, name: str, ways: dict[str, Callable], weights: list[Tensor], experts: int
    ) -> Contender:
        """Every way must give the first one's output. The first is also tried compiled."""
        plain, x = next(iter(ways.values())), self.xs[0][:SMALL_TOKENS]
        for way, function in ways.items():
            with torch.set_grad_enabled(self.training):
                _assert_close(function(x, *weights), plain(x, *weights), f"{name}, {way}")
        if self.timed:
            ways = ways | {"compiled": torch.compile(plain, dynamic=False)}
        units = (9 if self.training else 3) * experts
        found = [
            self._contender(name, [(lambda x, f=f: f(x, *weights), weights)], units, note=way)
            for way, f in ways.items()
        ]
        return fastest(found)

    def baselines(self) -> list[Contender]:
        """A dense FFN the size of one expert, and soft gating, each in its fastest way here."""
        dense: dict[str, Callable] = {}
        soft: dict[str, Callable] = {}
        for name, linear in rivals.linears(self.dy).items():
            dense[name] = partial(rivals.dense, linear=linear)
            soft[f"{name}, loop"] = partial(rivals.soft_gate_loop, linear=linear)
            soft[f"{name}, two matmuls"] = partial(rivals.soft_gate, linear=linear)
        if rivals.has_onednn(self.dy) and not self.training:
            for tile in (4096, 1024, 256):
                dense[f"oneDNN, tiles of {tile}"] = partial(rivals.onednn_dense, tile=tile)
                soft[f"oneDNN, tiles of {tile}"] = partial(rivals.onednn_soft_gate, tile=tile)
        weights = list(self.layer.parameters())
        one_expert = [torch.nn.Parameter(w.data[0]) for w in weights[1:]]
        return [
            self._fastest_baseline("dense FFN", dense, one_expert, 1),
            self._fastest_baseline("soft gate", soft, weights, self.shape.experts),
        ]

    def _fewest_experts(self) -> int:
        """That any call gives tokens to."""
        with torch.no_grad():
            pairs = itertools.product(self.layers, self.xs)
            routings = (layer(x[:SMALL_TOKENS], return_routing=True)[1] for layer, x in pairs)
            return min(int(routing.counts.count_nonzero()) for routing in routings)

    def _ways_in_own_type(self) -> dict[str, rivals.Layer]:
        gate, w_out = self.gate, self.layer.down_proj
        ways: dict[str, rivals.Layer] = {"per-expert loop": partial(rivals.loop, gate)}
        if hasattr(torch.nn.functional, "grouped_mm"):
            ways["grouped_mm"] = partial(rivals.grouped_mm, gate)
        ways |= libraries.installed(gate, w_out, self.training)
        if "zentorch" in ways and self._fewest_experts() < 2:  # which it refuses
            del ways["zentorch"]
        if rivals.has_onednn(w_out) and self.training:
            expert = partial(rivals.dense, linear=rivals.onednn_linear)
            ways["oneDNN loop"] = partial(rivals.loop, gate, expert=expert)
        elif rivals.has_onednn(w_out):
            each = self.shape.n * self.shape.k // self.shape.experts
            for tile in (4096, *(tile for tile in (1024, 256) if 2 * tile <= each)):
                ways[f"oneDNN loop, tiles of {tile}"] = partial(rivals.onednn_loop, gate, tile=tile)
        return ways

    def sparse_rivals(self, compiled: bool = False) -> list[Contender]:
        """Rivals that run only the chosen experts."""
        gate, like = self.gate, self.dy
        widens = like.is_cpu and like.dtype != torch.float32
        # Without oneDNN, torch multiplies a half type at a tenth of float32's rate or less.
        hopeless = widens and not rivals.has_onednn(like) and (self.training or self.shape.n > 64)
        ways = {} if hopeless and self.timed else self._ways_in_own_type()
        if widens:
            for name, linear in rivals.linears(like.float()).items():
                ways[f"{name} loop, widened"] = partial(rivals.widened_loop, gate, linear=linear)
        units = (9 if self.training else 3) * self.shape.k
        found = [self.rival(name, function, units) for name, function in ways.items()]
        if compiled:
            function = partial(rivals.loop, gate, expert=rivals.compiled_dense())
            found.append(self.rival("per-expert loop, compiled", function, units, compiles=True))
        return found
