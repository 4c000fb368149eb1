"""Every Triton kernel, compiled for sm_80, sm_90 and sm_100, in each type."""

import importlib
import pkgutil
import re

import pytest
import torch
import triton

import shmoe
import shmoe_kernels.triton
from shmoe_kernels.triton import plan
from shmoe_kernels.triton.readers import READERS
from tests.compiled import checks
from tests.gpu.test_plans import MIXTRAL, QWEN3
from tests.layer.test_formulas import BIASES, GPT_OSS, WEIGHTS
from tests.likelihood.test_broadcasting import LAYOUTS
from tests.parity import assert_close
from tests.quantized import format_of

each_type = pytest.mark.parametrize("precision", ["float32", "tf32", "float16", "bfloat16"])
RENORMALIZED = {"gate": "switch", "renormalize": True}


def kernel_names():
    """The backend's Triton functions that no other one calls, by name or as READ."""
    package, sources = shmoe_kernels.triton, {}
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        found = vars(importlib.import_module(module.name)).values()
        sources |= {f.__name__: f.src for f in found if isinstance(f, triton.JITFunction)}
    called = re.findall(r"(?<!def )(?<![\w.])(\w+)\(", "".join(sources.values()))
    return set(sources) - set(called) - {reader.__name__ for reader in READERS.values()}


@pytest.mark.subset
def test_each_kernel_on_both_launch_paths(gpu):
    """A new kernel fails this until a check launches it."""
    checks.layer(gpu, "float32", 32, 32, 3, n=70, masked=True)
    checks.grouped_experts(gpu, "bfloat16", 272, 64, 3, k=2, biases=BIASES)
    checks.inference(gpu, "bfloat16", 272, 16, 130, 2, top_k=2, **RENORMALIZED)
    checks.dense(gpu, "bfloat16", format_of("mxfp4"), 160, 72)
    checks.adapted_layer(gpu, "bfloat16", 32, 1, "switch")
    checks.likelihood(gpu)
    checks.broadcast_likelihood(gpu, "zinb_nll", LAYOUTS[1], "mean")
    checks.counts(gpu, normal=True)
    checks.decoder(gpu, "float32", d=32, heads=4, hidden=64, keys=56, forcing=True)
    assert list(gpu.launched.values()) == [kernel_names()] * 2


@each_type
@pytest.mark.parametrize(
    ("d", "h", "experts", "options"),
    [
        (32, 64, 4, {}),  # fused in every type
        (33, 47, 5, {"top_k": 2, "masked": True, "unaligned": True}),
        (272, 144, 3, {"top_k": 2, "masked": True, **RENORMALIZED}),  # keeps its pre-activations
        (128, 528, 2, {"n": 140, "gate": "switch"}),  # two splits of h
        (256, 80, 2, {"activation": "gelu", "masked": True}),  # the widest fused tile
        (100, 72, 3, {}),  # rows are aligned in float32 alone
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_layer(gpu, precision, d, h, experts, options):
    checks.layer(gpu, precision, d, h, experts, **options)


@pytest.mark.parametrize(
    ("shape", "rows"),
    [*((QWEN3, rows) for rows in (1, 16, 32, 64, 128)), (MIXTRAL, 1), (MIXTRAL, 128)],
)
def test_each_tile_that_a_checkpoint_takes(gpu, shape, rows):
    checks.checkpoint_tiles(gpu, shape, rows)


@pytest.mark.parametrize("precision", ["float32", "float16", "bfloat16", "autocast-bfloat16"])
@pytest.mark.parametrize("top_k", [1, 3])
def test_a_router_of_many_experts(gpu, precision, top_k):
    """Its backward pass is dots, and one token's logits are split."""
    checks.layer(gpu, precision, 272, 16, 128, n=20, masked=True, top_k=top_k, gate="switch")


@each_type
def test_one_program_walks_all_of_an_experts_tokens(gpu, precision, monkeypatch):
    """As it does for a large model's weight gradients."""
    monkeypatch.setattr(plan, "MOST_TOKEN_SPLITS", 1)
    checks.layer(gpu, precision, 128, 128, 3, n=450)


@pytest.mark.parametrize(
    ("precision", "d", "h", "experts", "options"),
    [
        ("autocast-bfloat16", 64, 32, 8, {"top_k": 2, "masked": True}),
        ("autocast-float16", 288, 48, 4, {"gate": "switch"}),
        ("bfloat16", 48, 16, 140, {"n": 40, "top_k": 8, **RENORMALIZED}),  # two blocks of experts
        ("bfloat16", 48, 16, 140, {"n": 40, "top_k": 8, "score": "sigmoid", **RENORMALIZED}),
        ("float32", 64, 32, 6, {"masked": True, "gate": "switch", "score": "sigmoid"}),
        ("float16", 40, 32, 6, {"top_k": 2, "bias_rate": 0.1}),
        ("float32", 1, 1, 2, {}),
        ("float16", 16, 16, 2, {"n": 1}),  # compiled for one token, and then given more
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_other_layers(gpu, precision, d, h, experts, options):
    checks.layer(gpu, precision, d, h, experts, **options)


@pytest.mark.parametrize(
    ("precision", "experts", "options"),
    [
        ("bfloat16", 256, {"top_k": 8, "num_groups": 8, "top_groups": 4, "score": "sigmoid"}),
        ("float32", 15, {"top_k": 3, "num_groups": 5, "top_groups": 2, "masked": True}),
        ("bfloat16", 140, {"top_k": 5, "given": True, "masked": True}),
        ("float32", 4, {"given": True}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_groups_and_given_experts(gpu, precision, experts, options):
    checks.layer(gpu, precision, 48, 16, experts, n=40, gate="switch", **options)


@each_type
def test_grouped_experts(gpu, precision):
    checks.grouped_experts(gpu, precision, 64, 96, 4, k=3)


@each_type
@pytest.mark.parametrize(
    ("d", "h", "activation", "flipped"),
    [
        (272, 48, GPT_OSS, WEIGHTS),
        (64, 40, GPT_OSS, ()),
        (32, 48, "geglu_tanh", ["w_in"]),
        (100, 72, shmoe.Activation("relu2", gated=False, limit=1.1, limit_after=True), ["w_out"]),
    ],
    ids=["gpt-oss", "interleaved", "geglu", "relu2"],
)
def test_formulas(gpu, precision, d, h, activation, flipped):
    checks.grouped_experts(gpu, precision, d, h, 3, 2, 70, activation, flipped, BIASES)


@each_type
@pytest.mark.parametrize(("d", "h", "transposed"), [(272, 48, False), (64, 40, True)])
def test_int8(gpu, precision, d, h, transposed):
    checks.int8_experts(gpu, precision, d, h, transposed)


@pytest.mark.parametrize(
    ("precision", "format", "d", "h", "transposed"),
    [
        ("bfloat16", format_of("mxfp4"), 288, 96, False),
        ("float32", format_of("mxfp4"), 64, 32, False),
        ("float16", format_of("int4", group_size=64), 320, 64, False),
        ("tf32", format_of("int4", group_size=8), 72, 40, True),
        ("bfloat16", format_of("fp8", group_size=128), 272, 144, False),
        ("float32", format_of("fp8"), 33, 47, True),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_codes(gpu, precision, format, d, h, transposed):
    checks.coded_experts(gpu, precision, format, d, h, transposed)
    checks.dense(gpu, precision, format, d, h)


@each_type
@pytest.mark.parametrize(("d", "h", "ranks"), [(272, 48, (8, 80)), (33, 47, (3, 5))], ids=str)
def test_adapters(gpu, precision, d, h, ranks):
    checks.grouped_experts(gpu, precision, d, h, 3, 2, 70, ranks=ranks)


@pytest.mark.parametrize(("precision", "d", "k"), [("bfloat16", 64, 1), ("tf32", 272, 2)])
def test_adapters_under_the_exact_gate(gpu, precision, d, k):
    checks.adapted_layer(gpu, precision, d, k, "ste")


def test_adapters_over_four_bits(gpu):
    checks.coded_experts(gpu, "bfloat16", format_of("mxfp4"), 288, 96, ranks=(16, 8))


def test_grouped_experts_under_autocast(gpu):
    checks.grouped_experts(gpu, "autocast-bfloat16", 40, 24, 8, k=2, activation="gelu")


@pytest.mark.parametrize(
    ("precision", "d", "heads", "hidden", "keys", "forcing"),
    [
        ("float32", 70, 1, 19, 9, False),
        ("bfloat16", 6, 6, 300, 150, True),
        ("float16", 256, 4, 64, 20, False),
    ],
)
def test_decoder(gpu, precision, d, heads, hidden, keys, forcing):
    checks.decoder(gpu, precision, d, heads, hidden, keys, forcing)


@pytest.mark.subset
@pytest.mark.parametrize("name", ["nb_nll", "zinb_nll"])
def test_other_zeros(gpu, name):
    checks.other_zeros(gpu, name)


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("shapes", LAYOUTS, ids=str)
def test_parameters_that_broadcast(gpu, shapes, reduction):
    checks.broadcast_likelihood(gpu, "zinb_nll", shapes, reduction)


def test_counts_of_uniform_draws(gpu):
    checks.counts(gpu, normal=False)


@pytest.mark.subset
@pytest.mark.parametrize("narrow", ["mask", "x"])
@torch.no_grad()
def test_the_router_stays_exact_beside_a_narrow_input(gpu, narrow):
    """With tensor memory, Triton takes the narrowest load behind a dot for its precision."""
    layer, x = shmoe.SwitchMoE(64, 16, 8, gate="switch", backend="triton"), torch.randn(512, 64)
    x, mask = (x, torch.ones(512, dtype=torch.bool)) if narrow == "mask" else (x.bfloat16(), None)
    with torch.autocast("cpu", enabled=narrow == "x"):
        routing = layer(x, mask, return_routing=True)[1]
    expected = (x.double() @ layer.router_weight.double().T).softmax(-1)
    assert_close(routing.probs, expected)
    assert torch.equal(routing.expert, expected.argmax(-1))


@pytest.mark.subset
@pytest.mark.parametrize("target", ["sm_100"])
def test_no_step_overwrites_tokens_that_the_ups_dot_still_reads(gpu):
    checks.inference(gpu, "tf32", 272, 48, 1, 70)


@pytest.mark.subset
@pytest.mark.parametrize("target", ["sm_100"])
def test_no_pass_of_the_scores_clears_sums_that_are_still_read(gpu):
    checks.layer(gpu, "bfloat16", 256, 64, 2, n=70)
