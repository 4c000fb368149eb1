"""Quantised checkpoints in their published layouts and in shmoe's, through transformers."""

import json
import re
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

import shmoe
from tests.integration.families import FAMILIES, logits_and_gradients, tiny_model, transformers
from tests.layer.test_quantize import dequantized
from tests.parity import assert_close

pytestmark = pytest.mark.filterwarnings("error:.*shmoe's kernels lack")
TOKENS = torch.arange(2, 24).view(2, 11)
MATRICES = r".*(_proj|\.w[123])(\.weight)?"


def wide_model(family):
    """Its widths suit every format."""
    names = {"intermediate_size", "moe_intermediate_size"} & {
        "intermediate_size",
        *FAMILIES[family],
    }
    return tiny_model(family, hidden_size=64, **dict.fromkeys(names, 96)).eval()


def load(folder, **options):
    options = {"experts_implementation": "shmoe"} | options
    return transformers.AutoModelForCausalLM.from_pretrained(folder, **options)


def packed_names(model):
    return {name for name, p in model.named_parameters() if isinstance(p, shmoe.QuantizedTensor)}


def as_mxfp4(key, weights):
    if ".experts." not in key:
        return {key: weights}
    small = shmoe.quantize(weights.mT, "mxfp4")
    return {f"{key}_blocks": small.codes.unflatten(-1, (-1, 16)), f"{key}_scales": small.scales}


def as_fp8(ending, group_size):
    def write(key, weights):
        small = shmoe.quantize(weights, "fp8", group_size=group_size)
        return {key: small.codes[0].view(torch.float8_e4m3fn), key + ending: small.scales[0]}

    return write


def as_int4(key, weights):
    small = shmoe.quantize(weights, "int4")
    parts = small.codes[0].view(torch.int32), small.scales[0], torch.tensor(weights.shape)
    return dict(zip((f"{key}_packed", f"{key}_scale", f"{key}_shape"), parts, strict=True))


def compressed(format, **weights):
    group = {"targets": ["Linear"], "weights": {"symmetric": True, **weights}}
    return {
        "quant_method": "compressed-tensors",
        "format": format,
        "quantization_status": "compressed",
        "config_groups": {"group_0": group},
        "ignore": ["lm_head", "re:.*gate$"],
    }


def fp8(side):
    config = {
        "quant_method": "fp8",
        "activation_scheme": "dynamic",
        "weight_block_size": [side] * 2,
    }
    return as_fp8("_scale_inv", side), config


INT4 = {"type": "int", "num_bits": 4, "strategy": "group", "group_size": 32}
FP8_ROWS = compressed("float-quantized", type="float", num_bits=8, strategy="channel")
PUBLISHED = {
    "mxfp4": ("GptOss", as_mxfp4, {"quant_method": "mxfp4"}),
    "fp8 blocks": ("Qwen3Moe", *fp8(32)),
    "fp8 rows": ("Qwen3Moe", as_fp8("_scale", None), FP8_ROWS),
    "int4": ("Qwen3Moe", as_int4, compressed("pack-quantized", **INT4)),
    "int4, Mixtral's names": ("Mixtral", as_int4, compressed("pack-quantized", **INT4)),
}


def publish(folder, family, write, config, damage=lambda state: None):
    wide_model(family).save_pretrained(folder)
    state = {}
    for key, weights in load_file(folder / "model.safetensors").items():
        state |= write(key, weights) if re.fullmatch(MATRICES, key) else {key: weights}
    damage(state)
    save_file({key: t.clone() for key, t in state.items()}, folder / "model.safetensors")
    settings = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(settings | {"quantization_config": config}))
    return folder


@pytest.mark.parametrize("layout", PUBLISHED)
@torch.no_grad()
def test_a_published_layout_stays_packed(layout, tmp_path, monkeypatch):
    *_, config = PUBLISHED[layout]
    folder = publish(tmp_path / "published", *PUBLISHED[layout])
    with monkeypatch.context() as patch:
        patch.setattr(shmoe.QuantizedTensor, "dequantize", None)
        model, report = load(folder, output_loading_info=True)
        logits = model(TOKENS).logits
    assert not any(report.values())
    assert {f"model.layers.{i}.mlp.experts.down_proj" for i in (0, 1)} <= packed_names(model)
    model.save_pretrained(tmp_path / "again")
    assert torch.equal(load(tmp_path / "again")(TOKENS).logits, logits)

    if config["quant_method"] == "compressed-tensors":
        pytest.importorskip("compressed_tensors")
    options = {"experts_implementation": "eager"}
    if layout == "mxfp4":  # or else it would fetch a kernel
        options["quantization_config"] = transformers.Mxfp4Config(dequantize=True)
    theirs = load(folder, **options)
    assert not packed_names(theirs)
    assert_close(logits, (theirs.float() if layout == "mxfp4" else theirs)(TOKENS).logits)


@torch.no_grad()
def test_gates_and_ups_that_meet_within_a_block(tmp_path):
    model = load(publish(tmp_path, "Qwen3Moe", *fp8(64)))
    state, experts = load_file(tmp_path / "model.safetensors"), model.model.layers[0].mlp.experts
    key = "model.layers.0.mlp.experts.1.up_proj.weight"
    scales = state[f"{key}_scale_inv"].repeat_interleave(64, 0)[:96]
    assert torch.equal(experts.gate_up_proj.dequantize()[1, 96:], state[key].float() * scales)
    assert_close(model(TOKENS).logits, dequantized(model)(TOKENS).logits)


@torch.no_grad()
def test_a_loaded_checkpoint_takes_the_faster_options(tmp_path):
    model = load(publish(tmp_path, *PUBLISHED["mxfp4"]))
    experts = model.model.layers[0].mlp.experts
    before = experts.down_proj
    shmoe.quantize_experts(model, "mxfp4", activations="int8", linears="int8")
    assert experts.down_proj.codes.data_ptr() == before.codes.data_ptr()
    assert experts.down_proj.format.may_round_tokens
    assert_close(model(TOKENS).logits, dequantized(model)(TOKENS).logits)


def without(ending):
    return lambda state: [state.pop(key) for key in list(state) if re.search(ending, key)]


def changing(ending, change):
    return lambda state: state.update(
        {k: change(t) for k, t in state.items() if k.endswith(ending)}
    )


@pytest.mark.parametrize(
    ("layout", "damage", "message"),
    [
        ("mxfp4", without("down_proj_scales"), "down_proj_blocks in torch.uint8, but lacks its sc"),
        ("mxfp4", without("down_proj_blocks"), "down_proj_scales, but lacks the codes"),
        ("mxfp4", without("down_proj_(blocks|scales)"), r"lacks model\.layers\.0.*down_proj"),
        (
            "mxfp4",
            changing("down_proj_scales", lambda t: t | 255),
            "scales of .*down_proj hold NaN",
        ),
        ("mxfp4", changing("down_proj_scales", lambda t: t[..., 1:]), "down_proj_blocks has shape"),
        ("fp8 blocks", without("1.up_proj.weight_scale_inv"), "up_proj.weight in torch.float8"),
        ("fp8 blocks", changing("up_proj.weight_scale_inv", lambda t: t[1:]), "scale has shape"),
        ("fp8 rows", changing("up_proj.weight_scale", lambda t: t / 0), "NaN or infinity"),
        ("int4", changing("down_proj.weight_packed", torch.Tensor.long), "needs torch.int32"),
        ("int4", changing("down_proj.weight_scale", lambda t: t[:, 1:]), "scale has shape"),
    ],
)
def test_a_damaged_checkpoint_is_refused_by_name(layout, damage, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        load(publish(tmp_path, *PUBLISHED[layout], damage))


def test_an_unknown_method_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match="quantised by 'nibbles'"):
        load(publish(tmp_path, "Qwen3Moe", as_int4, {"quant_method": "nibbles"}))


def test_a_layout_that_the_kernels_lack_is_named(tmp_path):
    config = compressed("pack-quantized", **INT4, symmetric=False)
    with pytest.raises(RuntimeWarning, match="compressed-tensors with zero points"):
        load(publish(tmp_path, "Qwen3Moe", as_int4, config))


@pytest.mark.parametrize(
    ("family", "format"),
    list(zip(FAMILIES, ["mxfp4", "int4", "fp8", "int8", "int4", "mxfp4", "fp8"], strict=True)),
)
def test_a_family_quantises_trains_saves_and_generates(family, format, tmp_path):
    model = shmoe.quantize_experts(wide_model(family), format, linears="int8")
    names = packed_names(model)
    assert "lm_head.weight" in names
    assert not [name for name in names if re.search(r"\.(gate|router)\.|embed", name)]
    twin = dequantized(model)
    twin.set_experts_implementation("eager")
    assert_close(logits_and_gradients(model, TOKENS), logits_and_gradients(twin, TOKENS))

    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert packed_names(loaded) == names
    assert loaded.config._experts_implementation == "shmoe"
    assert torch.equal(loaded(TOKENS).logits, model(TOKENS).logits)
    options = {"max_new_tokens": 3, "do_sample": False}
    assert torch.equal(loaded.generate(TOKENS, **options), twin.generate(TOKENS, **options))


@pytest.mark.parametrize("family", ["GraniteMoe", "GptOss"])
@torch.no_grad()
def test_a_quantised_model_compiles(family):
    model = shmoe.quantize_experts(wide_model(family), "mxfp4", activations="int8", linears="int8")
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_close(compiled(TOKENS, use_cache=False).logits, model(TOKENS).logits)


def test_without_shmoe_its_own_layout_does_not_load_as_another_model(tmp_path):
    shmoe.quantize_experts(wide_model("Qwen3Moe"), "int8").save_pretrained(tmp_path)
    code = f"import transformers as t; t.AutoModelForCausalLM.from_pretrained({str(tmp_path)!r})"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode
    assert "got shmoe" in result.stderr
