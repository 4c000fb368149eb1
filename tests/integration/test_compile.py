from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint

import shmoe
from shmoe.ops.attention import native_attention, native_attention_backward
from shmoe.ops.counts import counts
from shmoe.ops.experts import experts, experts_backward
from shmoe.ops.hurdle import hurdle_nll
from shmoe.ops.mixture import mixture, mixture_backward
from shmoe.ops.moe import moe, moe_backward
from shmoe.ops.rollout import rollout
from shmoe_kernels.native.rollout import weight_shapes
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


def test_a_checkpoint_inside_a_compiled_function():
    layer, x = shmoe.SwitchMoE(16, 24, 3, device=DEVICE), network_inputs(30)[0]

    def loss(x):
        return checkpoint(layer, x, use_reentrant=False).square().mean()

    assert_close(step(layer, torch.compile(loss, backend="aot_eager"), x), step(layer, loss, x))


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


@one_of_each
def test_opcheck_the_layer(backend):
    layer = make_layer(backend, 8, 12, 2)
    (x, dy), weights = inputs(layer, 6), list(layer.parameters())
    torch.library.opcheck(
        moe, (x.clone().requires_grad_(), *weights, x[:, 0] > -1, False, backend.name)
    )
    weights = [w.detach() for w in weights]
    _, *routed = moe(x, *weights, None, True, backend.name)
    needs = [True, False, True, True]
    torch.library.opcheck(
        moe_backward, (dy, routed[0], x, *weights, *routed, True, needs, backend.name)
    )


@one_of_each
def test_opcheck_top_k_and_the_experts(backend):
    layer = make_layer(backend, 8, 12, 3)
    (x, dy), weights = inputs(layer, 3), list(layer.parameters())
    frozen, last = [w.detach() for w in weights], (torch.float32, True, backend.name)
    needs = [True, True, False, True], backend.name
    gate = x[:, 0] > -1, True, 2, True
    torch.library.opcheck(mixture, (x, *weights, *gate, *last))
    _, *saved = mixture(x, *frozen, *gate, *last)
    torch.library.opcheck(mixture_backward, (dy, None, x, *frozen, *saved, *gate[1:], *needs))

    slots = torch.tensor([[0, 0], [3, 1], [2, -1]], device=backend.device), x[:, :2]
    torch.library.opcheck(experts, (x, *slots, *weights[1:], *last))
    _, *saved = experts(x, *slots, *frozen[1:], *last)
    torch.library.opcheck(experts_backward, (dy, x, *slots, *frozen[1:], *saved, *needs))


@one_of_each
def test_opcheck_a_formula_with_biases_and_transposed_weights(backend):
    def new(*shape):
        return torch.randn(shape, device=backend.device)

    index, text = torch.tensor([[0, 0], [2, 1]], device=backend.device), GPT_OSS.text
    tensors = new(2, 8), index, new(2, 2), new(2, 8, 12).mT, new(2, 6, 8).mT
    biases, settings = (new(2, 12), new(2, 8)), (torch.float32, True, backend.name, text)
    _, *saved = experts(*tensors, *settings, *biases)
    needs = [True, False, True, True, True, False]
    torch.library.opcheck(
        experts_backward, (new(2, 8), *tensors, *saved, needs, backend.name, text, *biases)
    )
    for tensor in (*tensors[2:], *biases):
        tensor.requires_grad_()
    torch.library.opcheck(experts, (*tensors, *settings, *biases))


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
    params = [torch.rand(9, device=backend.device, requires_grad=True) for _ in range(3)]
    target = torch.arange(9.0, device=backend.device)
    torch.library.opcheck(
        hurdle_nll, (*params, target, target != 3, target + 1, False, backend.name)
    )
    params = [p.detach() for p in params]
    torch.library.opcheck(hurdle_nll, (*params, target, None, None, True, backend.name))


@one_of_each
def test_opcheck_the_counts(backend):
    *params, first, second = torch.rand(5, 9, device=backend.device)
    torch.library.opcheck(counts, (*params, torch.stack([first, second]), False, backend.name))


def test_opcheck_attention_and_the_rollout():
    q, kv, mask = torch.randn(2, 3, 8), torch.randn(2, 5, 16), torch.rand(2, 5) < 0.7
    torch.library.opcheck(native_attention_backward, (q + 1, q, kv, mask, 2))
    weights = [0.1 * torch.randn(shape) for shape in weight_shapes(8, 6).values()]
    torch.library.opcheck(rollout, (q, kv, mask, *torch.rand(2, 2), None, weights, 2, 6))
    torch.library.opcheck(native_attention, (q.requires_grad_(), kv.requires_grad_(), mask, 2))
