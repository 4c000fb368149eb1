"""SwitchMoE against its rivals, in float32. Routing and any weight packing are timed."""

import functools

import pytest
import torch

import shmoe
from benchmarks import rivals
from benchmarks.measure import DEVICE, Contender, compare, kept_bytes, peak_flops, seconds
from shmoe_kernels.native import loader

TARGETS = [(14336, 64, 128, 4), (14336, 128, 512, 4), (14336, 128, 512, 32), (4096, 512, 1536, 8)]
BETWEEN = [(14336, 32, 64, 4), (14336, 100, 300, 4), (8192, 256, 768, 8)]
ONE_TOKEN = [(1, 128, 512, 4), (1, 512, 1536, 8)]
MAIN = TARGETS[1]  # the shape at which every rival runs
SPARSE, CHEAPER, EXACT = "sparse", "cheaper gradient", "same gradient"


class Case:
    def __init__(self, benchmark, shape, routing, training):
        n, self.d, self.h, self.experts = shape
        self.n = (
            min(n, 200) if benchmark.disabled else n
        )  # with timing off, only check that all runs
        self.layer = shmoe.SwitchMoE(*shape[1:], device=DEVICE)
        self.x, self.dy = torch.randn(2, self.n, self.d, device=DEVICE)
        if routing == "collapsed":
            self.x[:, 0] = 4
            self.layer.router_weight.data[0, 0] = 4
        self.x, self.training = self.x.clone().requires_grad_(training), training
        self.everything = shape == MAIN and routing == "even"
        # Compiling takes most of a run with timing off, so that run compiles one shape.
        self.compiles = self.everything or not benchmark.disabled
        kind = "Training step" if training else "Inference"
        self.title = f"{kind}, {', '.join(map(str, shape))}{', collapsed' * (routing != 'even')}"

    def contender(self, name, function, weights, units, note="", same_output=False):
        """`units` counts its matmuls in 2 N d h flops."""

        def run():
            with torch.set_grad_enabled(self.training):
                y = function(self.x, *weights)
            if self.training:
                torch.autograd.grad(y, [self.x, *weights], self.dy)
            return y

        if same_output:
            with torch.no_grad():
                torch.testing.assert_close(run().detach(), self.layer(self.x), atol=1e-4, rtol=1e-4)
        return Contender(name, run, units * 2 * self.n * self.d * self.h, note)

    def ours(self, name="shmoe", gate="ste"):
        layer = shmoe.SwitchMoE(self.d, self.h, self.experts, gate=gate, device=DEVICE)
        layer.load_state_dict(self.layer.state_dict())
        units = 3 if not self.training else 3 * self.experts + 8 if gate == "ste" else 11
        note = CHEAPER if gate == "switch" else ""
        return self.contender(name, lambda x, *_: layer(x), list(layer.parameters()), units, note)

    def on_avx2(self):
        if DEVICE.type != "cpu" or loader.instruction_set() != "avx512":
            return []

        def narrowed(function):
            with loader.using(loader.builds()["avx2"]):
                return function()

        ours = self.ours("shmoe, AVX2 build")
        run, peak = (functools.partial(narrowed, f) for f in (ours.run, peak_flops))
        return [ours._replace(run=run, peak=peak, note="share of the AVX2 peak")]

    def both_ways(self, name, function, weights, experts, note=""):
        units = (9 if self.training else 3) * experts
        ways = {name: function}
        if self.compiles:
            ways[f"{name}, compiled"] = torch.compile(function, dynamic=False)
        return [self.contender(label, way, weights, units, note) for label, way in ways.items()]

    def autograd_gate(self):
        weights, note = list(self.layer.parameters()), EXACT * self.training
        return self.both_ways("autograd gate", rivals.autograd_gate, weights, self.experts, note)

    def dense_rivals(self):
        weights = list(self.layer.parameters())
        found = self.both_ways("soft gate", rivals.soft_gate, weights, self.experts)
        for name, size in (("one expert", 1), ("all experts", self.experts)):
            ffn = shmoe.SwitchMoE(self.d, size * self.h, 1, device=DEVICE)
            weights = [torch.nn.Parameter(w.data[0]) for w in (ffn.gate_up_proj, ffn.down_proj)]
            found += self.both_ways(f"dense FFN, size of {name}", rivals.dense, weights, size)
        return found

    def sparse_rivals(self):
        weights = list(self.layer.parameters())
        units, note = (9, CHEAPER) if self.training else (3, SPARSE)
        functions = {"per-expert loop": rivals.loop}
        if hasattr(torch.nn.functional, "grouped_mm"):
            functions["grouped_mm"] = rivals.grouped_mm
        functions |= rivals.installed_libraries(self.d, self.h, self.experts, DEVICE)
        found = [self.contender(k, f, weights, units, note, True) for k, f in functions.items()]
        if DEVICE.type == "cpu" and torch.backends.mkldnn.is_available() and not self.training:
            ways = (functools.partial(rivals.onednn_loop, tile=t) for t in (256, 512, 1024, 4096))
            tiled = [
                self.contender("oneDNN loop in tiles", f, weights, 3, note, True) for f in ways
            ]
            found.append(min(tiled, key=lambda c: min(seconds(c.run) for _ in range(3))))
        return found


def cases(shapes):
    pairs = [*((shape, "even") for shape in shapes), (MAIN, "collapsed")]
    return [pytest.param(s, r, id=f"{'x'.join(map(str, s))}-{r}") for s, r in pairs]


@pytest.mark.parametrize(("shape", "routing"), cases(TARGETS + BETWEEN + ONE_TOKEN))
def test_inference(benchmark, shape, routing):
    case = Case(benchmark, shape, routing, training=False)
    contenders = [case.ours(), *case.sparse_rivals()]
    if case.everything:
        contenders += case.autograd_gate() + case.dense_rivals()
    if shape in TARGETS:
        contenders += case.on_avx2()
    compare(benchmark, case.title, case.n, contenders)


@pytest.mark.parametrize(("shape", "routing"), cases(TARGETS + BETWEEN[:2]))
def test_training_step(benchmark, shape, routing):
    case = Case(benchmark, shape, routing, training=True)
    contenders = [case.ours(), *case.autograd_gate()]
    if shape in TARGETS and routing == "even":
        contenders += [case.ours('shmoe, gate="switch"', "switch"), *case.sparse_rivals()]
    if case.everything:
        contenders += case.dense_rivals() + case.on_avx2()
    compare(benchmark, case.title, case.n, contenders, kept_bytes)


def test_ten_times_the_tokens(benchmark):
    small, large = (Case(benchmark, (n * MAIN[0], *MAIN[1:]), "even", True) for n in (1, 10))
    contenders = [
        small.ours(),
        large.ours("shmoe, ten times N")._replace(note="ten times the work"),
    ]
    compare(benchmark, f"{small.title}, scaling", small.n, contenders)
