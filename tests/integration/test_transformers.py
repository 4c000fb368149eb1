"""`experts_implementation="shmoe"` against transformers' eager experts."""

import copy
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F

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


@pytest.fixture(autouse=True)
def _not_warned_yet(monkeypatch):
    monkeypatch.setattr(hook, "_warned", set())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("error:.*shmoe's kernels lack")
def test_logits_gradients_and_generation(family, tokens):
    eager = tiny_model(family)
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


def test_lora_on_the_experts(tokens):
    peft = pytest.importorskip("peft")
    targets = ["mlp.experts.gate_up_proj", "mlp.experts.down_proj"]
    config = peft.LoraConfig(
        r=2, target_modules=[], target_parameters=targets, init_lora_weights=False
    )
    eager = peft.get_peft_model(tiny_model("Qwen3Moe"), config)
    results, calls = kernel_calls(lambda: logits_and_gradients(on_shmoe(eager), tokens))
    assert calls >= 2
    assert sum("lora_" in name and grad.any() for name, grad in results.items()) == 8
    assert_close(results, logits_and_gradients(eager, tokens))


def test_experts_without_a_gate_run_if_they_are_gelu():
    from transformers.models.nemotron_h.modeling_nemotron_h import NemotronHExperts

    sizes = {"hidden_size": 16, "moe_intermediate_size": 12, "n_routed_experts": 4}
    experts = NemotronHExperts(transformers.NemotronHConfig(mlp_hidden_act="gelu", **sizes))
    for weight in experts.parameters():
        torch.nn.init.normal_(weight)
    arguments = torch.randn(9, 16), torch.rand(9, 4).topk(2).indices, torch.rand(9, 2)
    experts.config._experts_implementation = "eager"
    y, calls = kernel_calls(lambda: hook.experts_forward(experts, *arguments))
    assert calls
    assert_close(y, experts(*arguments))


def assert_warns_once_and_runs_eager(eager, ours, tokens, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = logits_and_gradients(ours, tokens)
    assert [message in str(w.message) for w in caught if "shmoe" in str(w.message)] == [True]
    assert_close(results, logits_and_gradients(eager, tokens), 0)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("Mixtral", {"hidden_act": "gelu"}, "MixtralExperts has the activation GELUActivation"),
        ("GptOss", {"num_local_experts": 4, "head_dim": 16}, "has transposed weights"),
    ],
)
def test_a_family_that_we_lack(family, options, message, tokens):
    eager = tiny_model(family, **options)
    assert_warns_once_and_runs_eager(eager, on_shmoe(eager), tokens, message)


class ShiftedSiLU(torch.nn.SiLU):
    def forward(self, x):
        return F.silu(x + 1)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("is_concatenated", False, "interleaved"),
        ("has_bias", True, "biases"),
        ("has_post_expert_norm", True, "a norm after"),
        ("_apply_gate", torch.sin, "a gate of its own"),
        ("act_fn", ShiftedSiLU(), "ShiftedSiLU"),
    ],
)
def test_each_departure_from_our_formula(name, value, message, tokens):
    eager = tiny_model("Mixtral")
    for layer in eager.model.layers:
        setattr(layer.mlp.experts, name, value)
    assert_warns_once_and_runs_eager(eager, on_shmoe(eager), tokens, message)


def test_quantised_weights_are_not_read_as_numbers():
    assert hook._unknown_storage(torch.ones(2), torch.ones(2, dtype=torch.float8_e4m3fn))
    assert hook._unknown_storage(torch.ones(2, dtype=torch.uint8))
    assert not hook._unknown_storage(torch.nn.Parameter(torch.ones(2).half()))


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
