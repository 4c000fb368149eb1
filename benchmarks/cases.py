"""One layer's benchmark: its inputs, and a contender for each way to compute it."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.nn import Parameter

import shmoe
from benchmarks import cuda, libraries, rivals
from benchmarks.measure import DEVICE, Contender, bfloat16_peak_flops, fastest, peak_flops
from shmoe.ops.mixture import KEEP_FROM
from shmoe_kernels.native import loader

# With timing off, a case only checks that everything runs and agrees.
SMALL_TOKENS, SMALL_WIDTH = 40, 64
MOST_COPIES = 64  # of a layer on a GPU


class Shape(NamedTuple):
    n: int
    d: int
    h: int
    experts: int
    k: int = 1

    def __str__(self) -> str:
        return ", ".join(map(str, self[:4])) + (f", k={self.k}" if self.k > 1 else "")


PAPER = Shape(14336, 128, 512, 4)  # 256 series of 56 days
QWEN3, MIXTRAL = Shape(8192, 2048, 768, 128, 8), Shape(8192, 4096, 14336, 8, 2)


def _assert_close(found: Tensor, expected: Tensor, name: str) -> None:
    """Among thousands of tokens, one may be so near a tie that it takes another expert."""
    exact = found.dtype == torch.float32 and torch.get_float32_matmul_precision() == "highest"
    errors = (found - expected).abs().amax(1) / expected.abs().max()
    wrong = ~(errors < (1e-4 if exact else 3e-2))
    assert wrong.sum() <= len(errors) // 1000, f"{name} gives another result"


def _copies_past_the_cache(shape: Shape, dtype: torch.dtype) -> int:
    """Their calls read four times a GPU's L2 cache, even if each token takes the same experts."""
    values = 3 * shape.d * shape.h * shape.k + 2 * shape.n * shape.d
    return min(MOST_COPIES, math.ceil(4 * cuda.cache_bytes() / (values * dtype.itemsize)))


class Case:
    """Calls take `copies` layers and several inputs in turn, so that no one routing is timed, and
    with copies enough the weights come from memory."""

    def __init__(
        self,
        shape: Shape,
        *,
        timed: bool,
        gate: str = "switch",
        training: bool = False,
        dtype: torch.dtype = torch.float32,
        copies: int = 1,
        backend: str = "auto",
    ) -> None:
        self.kind = "Training step" if training else "Inference"
        self.title = f"{self.kind}, {shape}, {str(dtype).removeprefix('torch.')}"
        if not timed:
            widths = (min(width, SMALL_WIDTH) for width in shape[1:3])
            shape, copies = Shape(min(shape.n, SMALL_TOKENS), *widths, *shape[3:]), 1
        self.shape, self.training, self.timed = shape, training, timed
        self.dy = torch.randn(shape[:2], device=DEVICE, dtype=dtype)
        self.on_gpu, inputs = not self.dy.is_cpu, 7 if shape.n < 256 else 1
        if self.on_gpu:
            copies = _copies_past_the_cache(shape, dtype) if timed else 1
            inputs = math.ceil(inputs / copies) * copies
        self.gate = rivals.Gate(shape.k, gate == "switch", exact=not self.on_gpu)
        options = {"top_k": shape.k, "renormalize": shape.k > 1, "device": DEVICE, "dtype": dtype}
        self.layer = shmoe.SwitchMoE(*shape[1:4], gate=gate, backend=backend, **options)
        self.layers = [self.layer, *(copy.deepcopy(self.layer) for _ in range(copies - 1))]
        self.xs = [torch.randn_like(self.dy, requires_grad=training) for _ in range(inputs)]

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

        if self.dy.dtype == torch.bfloat16:
            fields["peak"] = bfloat16_peak_flops
        flops = units * 2 * self.shape.n * self.shape.d * self.shape.h
        return Contender(name, run, flops, turns=len(self.xs), **fields)

    def rival(self, name: str, function: rivals.Layer, units: int, **fields: Any) -> Contender:
        """Unless it has a note, it must give our output."""
        weights = [list(layer.parameters()) for layer in self.layers]
        calls = [(lambda x, w=w: function(x, *w), w) for w in weights]
        if not fields.get("note") and not (self.timed and fields.get("compiles")):
            # On a GPU, a rival may tune itself to its first call.
            x = self.xs[0] if self.on_gpu else self.xs[0][:SMALL_TOKENS]
            with torch.set_grad_enabled(self.training), mock.patch.object(self.gate, "exact", True):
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

    @torch.no_grad()
    def experts_used(self) -> float:
        """By one call, on average."""
        used = [self.layer(x, return_routing=True)[1].counts.count_nonzero() for x in self.xs]
        return float(sum(used)) / len(used)

    def reading(self) -> Contender:
        """A plain sum over as many bytes as the chosen experts hold, on average."""
        share = self.experts_used() / self.shape.experts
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
            name, compiled = f"autograd gate, {way}", rivals.compiled(function)
            if self.timed:
                found.append(self.rival(f"{name}, compiled", compiled, units, compiles=True))
            found.append(self.rival(name, function, units))
        if rivals.has_onednn(self.dy):
            expert = partial(rivals.dense, linear=rivals.onednn_linear)
            function = partial(rivals.autograd_gate_loop, expert=expert)
            found.append(self.rival("autograd gate, oneDNN loop", function, units))
        return found

    def _baseline(
        self, name: str, ways: dict[str, Callable], weights: list[list[Tensor]], experts: int
    ) -> list[Contender]:
        """Each way takes x and a copy's weights, and must give the first one's output."""
        plain, x, found = next(iter(ways.values())), self.xs[0][:SMALL_TOKENS], []
        units = (9 if self.training else 3) * experts
        for way, function in ways.items():
            if not (compiles := "compiled" in way):
                with torch.set_grad_enabled(self.training):
                    _assert_close(function(x, *weights[0]), plain(x, *weights[0]), f"{name}, {way}")
            if self.timed or not compiles:
                calls = [(lambda x, f=function, w=w: f(x, *w), w) for w in weights]
                found.append(self._contender(name, calls, units, note=way, compiles=compiles))
        return found

    def _dense(self, ways: dict[str, Callable]) -> list[Contender]:
        """It is as wide as a token's k experts."""
        k, weights = self.shape.k, []
        for layer in self.layers:
            w_in = layer.gate_up_proj.data[:k].flatten(0, 1)
            w_out = rivals.side_by_side(layer.down_proj.data[:k]).transpose(0, 1).flatten(1)
            weights.append([Parameter(w_in), Parameter(w_out)])
        return self._baseline("dense FFN", ways, weights, k)

    def _soft(self, ways: dict[str, Callable], in_two_matmuls: bool) -> list[Contender]:
        lay = rivals.side_by_side if in_two_matmuls else Tensor.detach
        weights = [
            [layer.router_weight, layer.gate_up_proj, Parameter(lay(layer.down_proj.data))]
            for layer in self.layers
        ]
        return self._baseline("soft gate", ways, weights, self.shape.experts)

    def gpu_baselines(self, modes: Sequence[str] = ("eager", "compiled")) -> list[Contender]:
        """A dense FFN and soft gating."""

        def ways(function: Callable) -> dict[str, Callable]:
            return {
                mode: function if mode == "eager" else rivals.compiled(function) for mode in modes
            }

        found = self._dense(ways(rivals.dense)) + self._soft(ways(rivals.soft_gate), True)
        return [c._replace(name=f"{c.name}, {c.note}") for c in found]

    def cpu_baselines(self) -> list[Contender]:
        """The same two, each in its fastest way here.

        Compiling leaves the matmuls as they are, so only the activation is compiled, once for all
        shapes. Soft gating is many dense FFNs, so it tries only what won there.
        """
        dense, in_one, in_turn = {}, {}, {}
        for library, linear in rivals.linears(self.dy).items():
            fused = f"{library}, compiled", rivals.compiled_once(rivals.swiglu)
            for way, units in ((library, rivals.swiglu), fused):
                dense[way] = partial(rivals.dense, linear=linear, units=units)
                in_turn[way] = partial(rivals.soft_gate_loop, expert=dense[way])
                in_one[way] = partial(rivals.soft_gate, linear=linear)
        if rivals.has_onednn(self.dy) and not self.training:
            for tile in (4096, 1024, 256):
                way = f"oneDNN, tiles of {tile}"
                dense[way] = partial(rivals.onednn_dense, tile=tile)
                in_turn[way] = partial(rivals.onednn_soft_gate, tile=tile)
                in_one[way] = in_one["oneDNN"]
        winner = fastest(self._dense(dense))
        soft = self._soft({f"{winner.note}, loop": in_turn[winner.note]}, False)
        soft += self._soft({"two matmuls": in_one[winner.note]}, True)
        return [winner, fastest(soft)]

    def _fewest_experts(self) -> int:
        """That any call gives tokens to."""
        with torch.no_grad():
            pairs = itertools.product(self.layers, self.xs)
            routings = (layer(x[:SMALL_TOKENS], return_routing=True)[1] for layer, x in pairs)
            return min(int(routing.counts.count_nonzero()) for routing in routings)

    def sparse_ways(self) -> dict[str, rivals.Layer]:
        """The rivals that run only the chosen experts, in their own type."""
        gate, w_out = self.gate, self.layer.down_proj
        ways: dict[str, rivals.Layer] = {"per-expert loop": partial(rivals.loop, gate)}
        if hasattr(torch.nn.functional, "grouped_mm"):
            ways["grouped_mm"] = partial(rivals.grouped_mm, gate)
        ways |= libraries.installed(gate, w_out, self.shape.n, self.training)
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
        ways = {} if hopeless and self.timed else self.sparse_ways()
        if widens:
            for name, linear in rivals.linears(like.float()).items():
                ways[f"{name} loop, widened"] = partial(rivals.widened_loop, gate, linear=linear)
        if compiled:
            ways |= self.compiled_ways()
        return [self.sparse_rival(name, function) for name, function in ways.items()]

    def compiled_ways(self) -> dict[str, rivals.Layer]:
        if self.on_gpu and self.dy.dtype == torch.bfloat16:  # the one type that it compiles for
            return {"grouped_mm, compiled": partial(rivals.compiled(rivals.grouped_mm), self.gate)}
        expert = rivals.compiled_once(rivals.dense)
        return {"per-expert loop, compiled": partial(rivals.loop, self.gate, expert=expert)}

    def sparse_rival(self, name: str, function: rivals.Layer) -> Contender:
        units = (9 if self.training else 3) * self.shape.k
        return self.rival(name, function, units, compiles=name.endswith("compiled"))
