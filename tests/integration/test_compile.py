from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils.checkpoint import create_selective_checkpoint_contexts

import shmoe
from shmoe.ops import mixture
from shmoe.ops.attention import native_attention, native_attention_backward
from shmoe.ops.counts import counts
from shmoe.ops.description import Described
from shmoe.ops.likelihood import nll_op
from shmoe.ops.rollout import rollout_op
from shmoe_kernels.call import Backward, Call, Choices
from shmoe_kernels.formats import FLOAT, Matrices
from shmoe_kernels.interface import weight_shapes
from tests.layer.test_formulas import GPT_OSS
from tests.model.helpers import make_batch, make_model
from tests.parity import assert_close, gradients, inputs, make_layer

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
one_of_each = pytest.mark.parametrize(
    "backend", ["torch", "native-generic", "triton"], indirect=True
)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.moe, self.head = shmoe.SwitchMoE(16, 24, 3), shmoe.HurdleHead(16)

    def forward(self, x, target, mask):
        return self.head.loss(x + self.moe(x, mask), target, mask=mask)


class TopK(Network):
    """A top-k layer, and a router of its own over the same experts. Both keep pre-activations."""

    def __init__(self):
        super().__init__()
        self.moe = shmoe.SwitchMoE(256, 8, 4, top_k=2, gate="switch", renormalize=True)

    def forward(self, x, target, mask):
        wide, moe = x.repeat(1, 16), self.moe
        weights, index = x[..., :5].sigmoid().topk(3)  # 4 is no expert
        y = moe(wide, mask) + shmoe.grouped_experts(
            wide, index, weights, moe.gate_up_proj, moe.down_proj
        )
        return self.head.loss(y[..., :16], target, mask=mask)


def network_inputs(n):
    tensors = torch.randn(n, 16), torch.poisson(torch.ones(n)), torch.rand(n) < 0.8
    return tuple(t.to(DEVICE) for t in tensors)


def step(module, forward, *arguments):
    module.zero_grad()
    loss = forward(*arguments) + shmoe.balance_loss(module)
    loss.backward()
    return {"loss": loss, **gradients(module)}


@pytest.mark.parametrize("kind", [Network, TopK])
def test_inductor_fullgraph_with_a_changing_token_count(kind):
    network, counter = kind().to(DEVICE), CompileCounterWithBackend("inductor")
    compiled = torch.compile(network, backend=counter, fullgraph=True, dynamic=True)
    for n in (40, 17, 1000):
        arguments = network_inputs(n)
        assert_close(step(network, compiled, *arguments), step(network, network, *arguments))
    assert counter.frame_count == 1


def test_balance_loss_and_routing_inside_the_compiled_function():
    layer, x = shmoe.SwitchMoE(16, 24, 3, device=DEVICE), network_inputs(30)[0]

    def loss(x):
        y, routing = layer(x, return_routing=True)
        return y.square().mean() + routing.balance_loss + shmoe.balance_loss(layer)

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    assert_close(step(layer, compiled, x), step(layer, loss, x))


def test_a_compiled_layer_remembers_each_threads_own_forward():
    layer = shmoe.SwitchMoE(16, 24, 3, device=DEVICE)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)

    def balance(x):
        return compiled(x, return_routing=True)[1].balance_loss, shmoe.balance_loss(layer)

    here, _ = balance(network_inputs(30)[0])
    with ThreadPoolExecutor(1) as pool:
        assert_close(*pool.submit(balance, network_inputs(30)[0]).result())
    assert_close(shmoe.balance_loss(layer), here)


class Block(nn.Module):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.norm, self.moe = nn.LayerNorm(16), shmoe.SwitchMoE(16, 24, 4, top_k=2, **options)

    def forward(self, x):
        return x + self.moe(self.norm(x))


def selective():
    """Keeps the matmuls, as torchtitan's selective checkpointing does."""
    return create_selective_checkpoint_contexts([torch.ops.aten.mm.default])


@pytest.mark.parametrize(
    ("options", "wrapping", "compiler"),
    [
        ({}, {}, "aot_eager"),
        ({"gate": "soft"}, {}, "aot_eager"),
        ({"gate": "switch", "score": "sigmoid", "bias_rate": 0.1, "d_shared": 8}, {}, "inductor"),
        ({"gate": "switch", "bias_rate": 0.1}, {"context_fn": selective}, "aot_eager"),
    ],
)
def test_a_compiled_checkpoint_is_one_graph_with_the_same_losses(options, wrapping, compiler):
    x, counter = network_inputs(30)[0].requires_grad_(), CompileCounterWithBackend(compiler)
    plain, inner = Block(**options).to(DEVICE), Block(**options).to(DEVICE)
    is_whole = torch.__version__ >= "2.13"
    wrapped = checkpoint_wrapper(inner, **wrapping)
    compiled = torch.compile(wrapped, backend=counter, fullgraph=is_whole)

    def results(block, forward):
        first = step(block, lambda: forward(x).square().mean())
        graphs = counter.frame_count
        with shmoe.collect_routing() as calls:
            second = step(block, lambda: forward(x).sum() + calls.switch_loss + calls.z_loss)
        assert not is_whole or counter.frame_count == 2 * graphs <= 2
        load = {"load": block.moe._load.float()} if "bias_rate" in options else {}
        return {**first, **load}, second

    expected = results(plain, plain)
    for actual, wanted in zip(results(inner, compiled), expected, strict=True):
        assert_close(actual, wanted)


def test_the_whole_model_compiles():
    model = make_model().to(DEVICE)
    batch = make_batch(model.config).to(DEVICE)

    def loss(batch):
        return model(batch).raw.square().mean()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    assert_close(step(model, compiled, batch), step(model, loss, batch))


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("kind", [Network, TopK])
def test_export(kind, strict, tmp_path):
    network, n = kind().to(DEVICE), torch.export.Dim("n")
    program = torch.export.export(
        network, network_inputs(20), dynamic_shapes=[{0: n}] * 3, strict=strict
    )
    torch.export.save(program, tmp_path / "network.pt2")
    arguments = network_inputs(77)
    assert_close(
        torch.export.load(tmp_path / "network.pt2").module()(*arguments), network(*arguments)
    )


@pytest.mark.parametrize("kind", [Network, TopK])
def test_a_graph_exported_without_gradients_can_still_train(kind):
    network, arguments = kind().to(DEVICE), network_inputs(20)
    with torch.no_grad():
        exported = torch.export.export(network, arguments).module()
    actual, expected = (
        dict(
            enumerate(
                torch.autograd.grad(
                    module(*arguments), [module.head.proj.weight, module.moe.down_proj]
                )
            )
        )
        for module in (exported, network)
    )
    assert_close(actual, expected)


def opcheck_both_passes(call, keep, backend, needs):
    torch.library.opcheck(mixture.mix, Described(call, keep, backend.name).flatten())
    tensors, settings = call.flatten()
    call = Call.unflatten([t if t is None else t.detach() for t in tensors], settings)
    y, probs, *saved = mixture.run(call, backend.name, keep)
    back = Backward(torch.randn_like(y), probs, probs, *saved)
    described = Described(call, keep, backend.name, back)
    torch.library.opcheck(mixture.mix_backward, (*described.flatten(), needs))


@one_of_each
@pytest.mark.parametrize(
    ("options", "keep"), [({}, "slots"), ({"top_k": 2, "gate": "switch"}, "pre-activations")]
)
def test_opcheck_the_layer(backend, options, keep):
    layer = make_layer(backend, 8, 12, 3, **options)
    x, _ = inputs(layer, 2, 2)
    call = layer._call(x.clone().requires_grad_(), x[..., 0] > -1)
    opcheck_both_passes(call, keep, backend, [True, False, True, True, False, False])


@one_of_each
def test_opcheck_a_formula_with_biases_and_transposed_weights(backend):
    def new(*shape):
        return torch.randn(shape, device=backend.device, requires_grad=True)

    choices = Choices(new(3, 2), torch.tensor([[0, 0], [2, 1], [1, -1]], device=backend.device))
    w_in, w_out = (
        Matrices(new(2, 8, 12), FLOAT, bias=new(2, 12)).mT,
        Matrices(new(2, 6, 8), FLOAT, bias=new(2, 8)).mT,
    )
    call = Call(new(3, 8), choices, w_in, w_out, GPT_OSS, torch.float32)
    opcheck_both_passes(call, "pre-activations", backend, [True, True, False, True, True, False])


class Formulas(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.moe = shmoe.SwitchMoE(8, 6, 3, top_k=2, activation=GPT_OSS)
        self.w_in, self.bias = (torch.nn.Parameter(torch.randn(3, *s)) for s in ((8, 6), (6,)))

    def forward(self, x):
        weights, index = x[:, :3].topk(2)
        options = {
            "activation": shmoe.Activation("relu2", gated=False, limit=2),
            "gate_up_bias": self.bias,
        }
        return shmoe.grouped_experts(
            self.moe(x), index, weights, self.w_in.mT, self.moe.down_proj, **options
        )


@pytest.mark.parametrize("how", ["compile", "export"])
def test_formulas_compile_and_survive_an_export(how, tmp_path):
    module, x = Formulas().to(DEVICE), torch.randn(9, 8, device=DEVICE)
    if how == "compile":
        traced = torch.compile(module, fullgraph=True)
    else:
        torch.export.save(torch.export.export(module, (x,)), tmp_path / "program.pt2")
        traced = torch.export.load(tmp_path / "program.pt2").module()

    def results(function):
        y, named = function(x), dict(function.named_parameters())
        grads = torch.autograd.grad(y.square().sum(), list(named.values()))
        names = (name.removeprefix("_orig_mod.") for name in named)
        return {"y": y, **dict(zip(names, grads, strict=True))}

    assert_close(results(traced), results(module))


@one_of_each
def test_opcheck_the_likelihood(backend):
    new = partial(torch.rand, device=backend.device, requires_grad=True)
    mu, alpha, logits, scale = new(9, 2).T, new(9), new(2, 1), new(())
    y = torch.arange(9.0, device=backend.device)
    for tensors, zeros, is_summed, needs in (
        ((mu, alpha, logits, scale, y, y != 3, None), "hurdle", False, [False] * 4),
        ((mu, alpha, None, None, y, None, y + 1), "plain", True, [True, True, False, False]),
        ((mu, alpha, logits, None, y, y != 3, None), "inflated", True, [True] * 3 + [False]),
    ):
        tensors = [t if t is None else t.detach().requires_grad_(t.requires_grad) for t in tensors]
        torch.library.opcheck(nll_op, (*tensors, zeros, is_summed, needs, backend.name))


@one_of_each
def test_opcheck_the_counts(backend):
    *params, first, second = torch.rand(5, 9, device=backend.device)
    torch.library.opcheck(counts, (*params, torch.stack([first, second]), False, backend.name))


def test_opcheck_attention_and_the_rollout():
    q, kv, mask = torch.randn(2, 3, 8), torch.randn(2, 5, 16), torch.rand(2, 5) < 0.7
    torch.library.opcheck(native_attention_backward, (q + 1, q, kv, mask, 2))
    weights = [0.1 * torch.randn(shape) for shape in weight_shapes(8, 6).values()]
    torch.library.opcheck(rollout_op, (q, kv, mask, *torch.rand(2, 2), None, weights, 2, 6))
    torch.library.opcheck(native_attention, (q.requires_grad_(), kv.requires_grad_(), mask, 2))
