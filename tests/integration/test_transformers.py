"""`experts_implementation="shmoe"` against transformers' eager experts."""

import copy
import sys
import types
import warnings

import pytest
import torch
import torch.nn.functional as F

import shmoe
from tests.conftest import CUDA
from tests.integration.families import (
    FAMILIES,
    kernel_calls,
    logits_and_gradients,
    on_shmoe,
    tiny_model,
    transformers,
)
from tests.parity import BOUNDS, assert_close
from tests.torchrun import torchrun

hook = sys.modules["shmoe.integrations.transformers"]


@pytest.fixture
def tokens():
    return torch.randint(2, 40, (3, 11))


@pytest.mark.parametrize("device", ["cpu", "cuda"] if CUDA else ["cpu"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("error:.*shmoe's kernels lack")
def test_logits_gradients_and_generation(family, tokens, device):
    eager, tokens = tiny_model(family).to(device), tokens.to(device)
    ours = on_shmoe(eager)
    results, calls = kernel_calls(lambda: logits_and_gradients(ours, tokens))
    assert calls >= 2
    assert_close(results, logits_and_gradients(eager, tokens))
    texts = [m.eval().generate(tokens, max_new_tokens=8, do_sample=False) for m in (ours, eager)]
    assert torch.equal(*texts)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_beside_the_routers_float32_weights(dtype, autocast):
    experts = tiny_model("Mixtral", "shmoe").model.layers[0].mlp.experts.to(dtype)
    x, index, weights = torch.randn(9, 32).to(dtype), torch.randint(4, (9, 2)), torch.rand(9, 2)
    wide = copy.deepcopy(experts).double()
    wide.config._experts_implementation = "eager"
    expected = wide(x.double(), index, weights.double())
    if autocast:
        experts, x = experts.float(), x.float()
    with torch.autocast("cpu", dtype, enabled=autocast):
        y = experts(x, top_k_index=index, top_k_weights=weights)
    assert y.dtype == x.dtype
    assert_close(y, expected, BOUNDS[dtype])


def test_loading_compiling_and_checkpointing(tokens, tmp_path):
    eager = tiny_model("Qwen3Moe")
    eager.save_pretrained(tmp_path)
    load = transformers.AutoModelForCausalLM.from_pretrained
    ours, expected = (
        load(tmp_path, experts_implementation="shmoe"),
        logits_and_gradients(eager, tokens),
    )
    with torch.no_grad():
        compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
        assert_close(compiled(tokens, use_cache=False).logits, expected["logits"])
    ours.train().gradient_checkpointing_enable()
    assert_close(logits_and_gradients(ours, tokens), expected)


@pytest.mark.parametrize("norms", [torch.float32, torch.float16])
def test_tokens_of_another_type_than_the_experts(norms):
    experts = tiny_model("Mixtral", "shmoe").model.layers[0].mlp.experts.bfloat16()
    x, index, weights = torch.randn(9, 32).to(norms), torch.randint(4, (9, 2)), torch.rand(9, 2)
    y = experts(x, index, weights)
    assert y.dtype == norms
    assert_close(y, experts.double()(x.double(), index, weights.double()), BOUNDS[torch.bfloat16])


def assert_warns_once_and_runs_the_default(theirs, ours, tokens, message):
    theirs.set_experts_implementation(hook.DEFAULT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = logits_and_gradients(ours, tokens)
    assert [message in str(w.message) for w in caught if "shmoe" in str(w.message)] == [True]
    assert_close(results, logits_and_gradients(theirs, tokens), 0)


class ShiftedSiLU(torch.nn.SiLU):
    def forward(self, x):
        return F.silu(x + 1)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("is_concatenated", False, "a gate of its own"),
        ("_apply_gate", lambda pre: pre.chunk(2, -1)[0], "a gate of its own"),
        ("act_fn", ShiftedSiLU(), "ShiftedSiLU"),
        ("act_fn", torch.nn.Mish(), "MixtralExperts has the activation Mish"),
    ],
)
def test_each_departure_from_our_formulas(name, value, message, tokens):
    theirs = tiny_model("Mixtral")
    for layer in theirs.model.layers:
        setattr(layer.mlp.experts, name, value)
    assert_warns_once_and_runs_the_default(theirs, on_shmoe(theirs), tokens, message)


def clamped(self, gate, up):
    return F.silu(gate.clamp(max=self.limit)) * up.clamp(-self.limit, self.limit)


@pytest.mark.parametrize(
    ("gate", "known"),
    [
        (clamped, True),
        (lambda self, gate, up: clamped(self, up, gate), False),
        (lambda self, gate, up: F.silu(gate.clamp(max=self.limit)) * up, False),
        (lambda self, gate, up: F.silu(gate) * up.clamp(max=1e6), False),
        (lambda self, gate, up: F.silu(gate) * up.detach(), False),
        (lambda self, gate, up: F.silu(gate) * up * getattr(self, "num_experts", 1), False),
        (lambda self, gate, up: F.silu(gate) * up * self.down_proj.mean(), False),
        (lambda self, gate, up: F.dropout(F.silu(gate) * up, 0.1, self.training), False),
        (lambda self, gate, up: F.silu(gate) * up / up.shape[-1], False),
    ],
)
def test_a_gate_is_known_only_by_what_it_computes(gate, known):
    experts = tiny_model("Mixtral").model.layers[0].mlp.experts
    methods = {"_apply_gate": lambda self, pre: gate(self, *pre.chunk(2, -1))}
    experts.__class__, experts.limit = type("Own", (type(experts),), methods), 2.5
    with torch.inference_mode(), torch.device("meta"):
        found = hook.activation_of(experts)
    assert found == (shmoe.Activation(limit=2.5) if known else "a gate of its own")


def test_a_high_limit_after_the_function_is_told_from_one_before_it():
    def gate(self, pre):
        first, up = pre.chunk(2, -1)
        return F.silu(first).clamp(max=self.limit) * up.clamp(-self.limit, self.limit)

    experts = tiny_model("Mixtral").model.layers[0].mlp.experts
    experts.__class__, experts.limit = type("Own", (type(experts),), {"_apply_gate": gate}), 12
    assert hook.activation_of(experts) == shmoe.Activation(limit=12, limit_after=True)


def test_a_changed_limit_is_followed(tokens):
    eager = tiny_model("GptOss")
    ours = on_shmoe(eager)
    before = ours(tokens).logits
    for model in (eager, ours):
        model.model.layers[0].mlp.experts.limit = 0.2
    assert not torch.equal(before, ours(tokens).logits)
    assert_close(ours(tokens).logits, eager(tokens).logits)


@pytest.mark.filterwarnings("ignore:.*shmoe's kernels lack")
def test_what_the_default_refuses_runs_eagerly(tokens):
    eager = tiny_model("Mixtral", hidden_act="mish", intermediate_size=7).double()
    assert_close(on_shmoe(eager)(tokens).logits, eager(tokens).logits, 1e-12)


@pytest.mark.filterwarnings("ignore:.*shmoe's kernels lack")
@pytest.mark.parametrize("how", ["compile", "dynamic", "export"])
@pytest.mark.parametrize(
    ("family", "options"),
    [("GptOss", {}), ("Mixtral", {"hidden_act": "mish"})],
    ids=["ours", "theirs"],
)
@torch.no_grad()
def test_an_own_gate_and_a_fallback_compile_and_export(family, options, how):
    experts = tiny_model(family, "shmoe", **options).model.layers[0].mlp.experts.bfloat16()
    weights, index = torch.rand(9, 4).bfloat16().topk(2)
    arguments = torch.randn(9, 32).bfloat16(), index, weights
    torch.compiler.reset()
    if how == "export":
        traced = torch.export.export(experts, arguments).module()
    else:
        traced = torch.compile(
            experts, backend="aot_eager", fullgraph=True, dynamic=how == "dynamic"
        )
    assert_close(traced(*arguments), experts(*arguments), BOUNDS[torch.bfloat16])


def test_quantised_weights_are_not_read_as_numbers():
    def stored(first, second):
        weights = {
            "up_proj": torch.ones(2, 2, 2, dtype=first),
            "down_proj": torch.ones(2, 2, 2, dtype=second),
        }
        return hook._stored(types.SimpleNamespace(has_gate=False, **weights))

    assert stored(torch.float32, torch.float8_e4m3fn) == "torch.float8_e4m3fn weights"
    assert stored(torch.uint8, torch.uint8) == "torch.uint8 weights"
    assert [matrices.format.name for matrices in stored(torch.half, torch.half)] == ["float"] * 2


@pytest.mark.distributed
def test_experts_split_over_two_ranks(tmp_path):
    tiny_model("Qwen3Moe").save_pretrained(tmp_path)
    assert torchrun(__name__, tmp_path).count("matches") == 2 * 2


def run_one_rank(folder):
    from transformers.distributed import DistributedConfig

    warnings.filterwarnings("error", ".*shmoe's kernels lack")
    load = transformers.AutoModelForCausalLM.from_pretrained
    torch.manual_seed(0)
    tokens = torch.randint(2, 40, (2, 10))
    whole = load(folder, experts_implementation="eager")
    expected = logits_and_gradients(whole, tokens)
    for exchange in ("all_reduce", "all_to_all"):
        plan = DistributedConfig(tp_size=2, tp_plan={}, ep_size=2, ep_implementation=exchange)
        model = load(folder, experts_implementation="shmoe", distributed_config=plan)
        assert model.model.layers[0].mlp.experts.down_proj.to_local().shape[0] == 3
        results, calls = kernel_calls(lambda model=model: logits_and_gradients(model, tokens))
        assert calls >= 2
        gathered = {
            k: v.full_tensor() if hasattr(v, "full_tensor") else v for k, v in results.items()
        }
        assert_close(gathered, expected)
        texts = [m.generate(tokens, max_new_tokens=4, do_sample=False) for m in (model, whole)]
        assert torch.equal(*texts)
        print(exchange, "matches", flush=True)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    run_one_rank(sys.argv[1])
