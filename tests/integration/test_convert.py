import pytest
import torch
import torch.nn.functional as F
from torch import nn

from shmoe import Activation, SwitchMoE
from tests.layer.test_routing import DEEPSEEK
from tests.parity import BOUNDS, assert_close


def dense(bias=False):
    return nn.Linear(16, 24, bias), nn.Linear(16, 24, bias), nn.Linear(24, 16, bias)


def test_from_dense_gives_the_same_output():
    (gate, up, down), x = dense(), torch.randn(50, 16)
    for parts, k in (((gate, up, down), 1), ((gate.weight, up.weight, down.weight), 3)):
        y, routing = SwitchMoE.from_dense(*parts, 4, top_k=k)(x, return_routing=True)
        assert_close(y, down(F.silu(gate(x)) * up(x)))
        assert routing.counts.all()


@pytest.mark.parametrize(
    "options",
    [
        DEEPSEEK,
        {"gate": "soft", "d_shared": 5, "shared_gate": True},
        {"activation": Activation(interleaved=True), "route_scale": 0.5},
    ],
    ids=["DeepSeek", "soft", "interleaved"],
)
def test_from_dense_takes_the_layers_options(options):
    gate, up, down = parts = dense()
    layer, x = SwitchMoE.from_dense(*parts, 4, **options), torch.randn(9, gate.in_features)
    assert {name: getattr(layer, name) for name in options} == options
    assert_close(layer(x), down(torch.nn.functional.silu(gate(x)) * up(x)))


def test_from_dense_refuses_what_it_cannot_hold():
    with pytest.raises(ValueError, match="gate has a bias"):
        SwitchMoE.from_dense(*dense(bias=True), 4)
    with pytest.raises(ValueError, match="is not gated"):
        SwitchMoE.from_dense(*dense(), 4, activation="gelu")
    with pytest.raises(ValueError, match=r"down has shape \[24, 16\]"):
        SwitchMoE.from_dense(*dense()[:2], dense()[0], 4)


GRANITES = ("GraniteMoe", "GraniteMoeShared", "GraniteMoeHybrid")
WITH_SIGMOIDS = ("DeepseekV3", "Glm4Moe", "Glm4MoeLite")
SIGMOID = {"first_k_dense_replace": 0, "n_group": 1, "topk_group": 1, "routed_scaling_factor": 2.5}


def tiny(family, top_k=1, **options):
    transformers = pytest.importorskip("transformers")
    names = {
        **dict.fromkeys(("Mixtral", *GRANITES), "num_local_experts"),
        **dict.fromkeys(WITH_SIGMOIDS, "n_routed_experts"),
    }
    experts = {names.get(family, "num_experts"): 4}
    config = getattr(transformers, f"{family}Config")(
        vocab_size=20,
        hidden_size=16,
        intermediate_size=24,
        moe_intermediate_size=24,
        num_hidden_layers=1,
        num_attention_heads=2,
        num_key_value_heads=2,
        num_experts_per_tok=top_k,
        initializer_range=0.3,
        **experts | options,
    )
    return transformers.AutoModel.from_config(config).eval()


@pytest.mark.parametrize(
    ("family", "options", "gate"),
    [
        ("Mixtral", {}, "ste"),
        ("Qwen3Moe", {"norm_topk_prob": True}, "ste"),
        ("Qwen3Moe", {"norm_topk_prob": False}, "switch"),
        ("Olmoe", {"pad_token_id": 0, "eos_token_id": 1}, "switch"),
    ],
)
def test_a_converted_block_drops_into_its_model(family, options, gate):
    model, tokens = tiny(family, **options), torch.randint(20, (3, 9))
    expected = model(tokens).last_hidden_state
    model.layers[0].mlp = SwitchMoE.from_transformers(model.layers[0].mlp)
    assert model.layers[0].mlp.gate == gate
    assert_close(model(tokens).last_hidden_state, expected)


@pytest.mark.parametrize("top_k", [2, 4])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("Mixtral", {}),
        ("Qwen3Moe", {"norm_topk_prob": True}),
        ("Qwen3Moe", {"norm_topk_prob": False}),
        ("Olmoe", {"pad_token_id": 0, "eos_token_id": 1}),
    ],
)
def test_any_k_is_copied_with_its_gradients(family, options, top_k):
    block, (x, dy) = tiny(family, top_k, **options).layers[0].mlp, torch.randn(2, 1, 30, 16)
    layer, x = SwitchMoE.from_transformers(block), x.clone().requires_grad_()
    theirs = block.gate.weight, block.experts.gate_up_proj, block.experts.down_proj
    actual, expected = (
        dict(enumerate([y, *torch.autograd.grad(y, [x, *weights], dy)]))
        for y, weights in ((layer(x), layer.parameters()), (block(x), theirs))
    )
    assert_close(actual, expected)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("Mixtral", {"hidden_act": "gelu"}, "needs SiLU"),
        ("Glm4Moe", {**SIGMOID, "hidden_act": "relu"}, "needs SiLU"),
    ],
)
def test_what_the_layer_cannot_reproduce_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        SwitchMoE.from_transformers(tiny(family, **options).layers[0].mlp)


@pytest.mark.parametrize(
    ("family", "top_k", "options"),
    [
        ("DeepseekV3", 2, {**SIGMOID, "n_shared_experts": 2}),
        ("DeepseekV3", 1, {**SIGMOID, "n_group": 2, "topk_group": 2}),
        ("DeepseekV3", 8, {**SIGMOID, "n_routed_experts": 256, "n_group": 8, "topk_group": 4}),
        ("Glm4Moe", 2, {**SIGMOID, "n_group": 2}),
        ("Glm4Moe", 3, {**SIGMOID, "norm_topk_prob": False}),
        ("Glm4MoeLite", 2, {"mlp_layer_types": ["sparse"]}),
        ("Qwen2Moe", 2, {"shared_expert_intermediate_size": 8}),
        ("Qwen2Moe", 1, {"shared_expert_intermediate_size": 8, "norm_topk_prob": True}),
    ],
)
def test_shared_experts_and_sigmoid_routers_are_copied(family, top_k, options):
    block, (x, dy) = tiny(family, top_k, **options).layers[0].mlp, torch.randn(2, 1, 30, 16)
    for bias in block.buffers():
        bias.normal_(std=0.2)
    layer, x = SwitchMoE.from_transformers(block), x.clone().requires_grad_()
    assert_close(layer(x), block(x))
    if layer.gate != "ste":  # which has a router gradient of its own
        assert_close(*(torch.autograd.grad(f(x), x, dy)[0] for f in (layer, block)))
    half = SwitchMoE.from_transformers(block.bfloat16(), bias_rate=0.01)
    assert (half.down_proj.dtype, half.routing_bias.dtype) == (torch.bfloat16, torch.float32)


@pytest.mark.parametrize("family", WITH_SIGMOIDS[:2])
def test_a_float32_router_among_bfloat16_experts_keeps_its_type(family):
    block = tiny(family, 2, **SIGMOID).layers[0].mlp
    block.experts.bfloat16(), block.shared_experts.bfloat16()
    layer, x = SwitchMoE.from_transformers(block), torch.randn(1, 2000, 16).bfloat16()
    assert torch.equal(layer.router_weight, block.gate.weight)
    assert layer.router_weight.data_ptr() != block.gate.weight.data_ptr()
    y, routing = layer(x, return_routing=True)
    assert torch.equal(routing.expert[0].sort().values, block.gate(x)[2].sort().values)
    assert_close(y, block(x), BOUNDS[torch.bfloat16])
    y.sum().backward()
    assert [p.grad.dtype for p in layer.parameters()] == [torch.float32] + [torch.bfloat16] * 4


@pytest.mark.parametrize("top_k", [1, 3])
@pytest.mark.parametrize("family", GRANITES)
def test_granite_is_copied(family, top_k):
    options = {"layer_types": ["attention"], "mamba_n_heads": 2} if "Hybrid" in family else {}
    model, tokens = tiny(family, top_k, **options), torch.randint(20, (3, 9))
    expected, (block,) = model(tokens, use_cache=False).last_hidden_state, model.layers
    block.block_sparse_moe = SwitchMoE.from_transformers(block.block_sparse_moe)
    assert_close(model(tokens, use_cache=False).last_hidden_state, expected)


def test_a_part_that_the_layer_lacks_is_named():
    block = tiny("Qwen2Moe", shared_expert_intermediate_size=8).layers[0].mlp
    block.shared_expert.up_proj = nn.Linear(16, 8)
    with pytest.raises(ValueError, match=r"also has shared_expert\.up_proj\.bias"):
        SwitchMoE.from_transformers(block)


def test_force_top1_keeps_the_weights():
    block = tiny("Mixtral", top_k=2).layers[0].mlp
    layer, x = SwitchMoE.from_transformers(block, force_top1=True), torch.randn(1, 9, 16)
    block.gate.top_k = 1
    assert_close(layer(x), block(x))
    with pytest.raises(TypeError, match="block is a Linear"):
        SwitchMoE.from_transformers(nn.Linear(2, 2))
