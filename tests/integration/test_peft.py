"""peft's LoRA on shmoe's kernels, against peft's own forward."""

import contextlib
import copy
import subprocess
import sys
import warnings
from unittest import mock

import pytest
import torch

import shmoe
from tests.int8 import ao, int8_config
from tests.integration.families import (
    COMMON,
    FAMILIES,
    logits_and_gradients,
    tiny_model,
    transformers,
)
from tests.integration.test_quantised_models import quantise
from tests.integration.test_transformers import ShiftedSiLU
from tests.layer.test_routing import DEEPSEEK
from tests.parity import assert_close

from shmoe.integrations.transformers import SwitchMoEMixin  # isort: skip (after the skip above)

peft = pytest.importorskip("peft", "0.22")
ParamWrapper = peft.tuners.lora.layer.ParamWrapper


@pytest.fixture
def tokens():
    return torch.randint(2, 40, (3, 11))


def lora(owner="experts", names=("gate_up_proj", "down_proj"), r=2, **options):
    targets = {"target_modules": [], "target_parameters": [f"{owner}.{name}" for name in names]}
    return peft.LoraConfig(r=r, lora_alpha=3, init_lora_weights=False, **targets | options)


@contextlib.contextmanager
def nothing_merged():
    with mock.patch.object(ParamWrapper, "_activate_lora", side_effect=AssertionError("B A")):
        yield


def on_pefts_code():
    return mock.patch.object(ParamWrapper, "forward", ParamWrapper.forward.__wrapped__)


def assert_as_peft(model, tokens, theirs=None):
    with nothing_merged():
        results = logits_and_gradients(model, tokens)
    assert any("lora_" in name for name in results)
    with on_pefts_code():
        assert_close(results, logits_and_gradients(theirs or model, tokens))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family(family, tokens):
    ours = peft.get_peft_model(tiny_model(family, "shmoe"), lora())
    eager = copy.deepcopy(ours)
    eager.set_experts_implementation("eager")
    assert_as_peft(ours, tokens, eager)


@pytest.mark.parametrize(
    "config",
    [
        lora(names=["down_proj"]),
        lora(names=["gate_up_proj"], use_rslora=True, target_modules=["q_proj"]),
        lora(rank_pattern={"down_proj": 5}, alpha_pattern={"gate_up_proj": 7}),
    ],
    ids=["down", "rsLoRA", "patterns"],
)
def test_options_with_checkpointing(config, tokens):
    model = peft.get_peft_model(tiny_model("Qwen3Moe", "shmoe"), config).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    assert_as_peft(model, tokens)


@pytest.mark.parametrize("family", ["Mixtral", "GptOss"])
@pytest.mark.parametrize("kind", ["mxfp4", "int4", "fp8", "int8", "torchao", "groups"])
@pytest.mark.filterwarnings("ignore:.*for groups.*runs on dequantised weights")
def test_over_quantised_experts(family, kind, tokens):
    model = tiny_model(family, "shmoe", intermediate_size=32)
    wide = copy.deepcopy(model)
    if kind in ("torchao", "groups"):
        quantise(
            model, int8_config(granularity=ao.PerGroup(8) if kind == "groups" else ao.PerRow())
        )
    else:
        shmoe.quantize_experts(model, kind)
    wide.load_state_dict({name: p.dequantize() for name, p in model.state_dict().items()})
    model = peft.get_peft_model(peft.prepare_model_for_kbit_training(model), lora())
    wide = peft.get_peft_model(wide, lora())
    peft.set_peft_model_state_dict(wide, peft.get_peft_model_state_dict(model))
    assert_as_peft(model, tokens, wide)


def test_merging_into_quantised_experts_raises_and_changes_nothing(tokens):
    model = shmoe.quantize_experts(tiny_model("Mixtral", "shmoe"), "int8")
    model = peft.get_peft_model(model, lora())
    before = model(tokens).logits
    with pytest.raises(TypeError, match="cannot change QuantizedTensor"):
        model.merge_adapter()
    assert_close(model(tokens).logits, before, 0)


def test_several_adapters_disabling_and_merging(tokens):
    base = tiny_model("Olmoe", "shmoe")
    plain = base(tokens).logits
    model = peft.get_peft_model(base, lora())
    model.add_adapter("other", lora(r=3))
    for active in ("other", ["default", "other"]):
        model.base_model.set_adapter(active)
        assert_as_peft(model, tokens)
    both = model(tokens).logits
    with nothing_merged():
        with model.disable_adapter():
            assert_close(model(tokens).logits, plain, 0)
        model.merge_adapter()
        assert_close(model(tokens).logits, both)
        model.unmerge_adapter()
        assert_close(model(tokens).logits, both)


@torch.no_grad()
def test_compiled_in_one_graph(tokens):
    model = peft.get_peft_model(tiny_model("Qwen3Moe", "shmoe"), lora())
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_close(compiled(tokens, use_cache=False).logits, model(tokens).logits)


def test_experts_that_fall_back_take_pefts_code(tokens):
    model = tiny_model("Mixtral", "shmoe")
    for block in model.model.layers:
        block.mlp.experts.act_fn = ShiftedSiLU()
    model = peft.get_peft_model(model, lora())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = logits_and_gradients(model, tokens)
    assert ["ShiftedSiLU" in str(w.message) for w in caught if "shmoe" in str(w.message)] == [True]
    model.set_experts_implementation("eager")
    assert_close(results, logits_and_gradients(model, tokens))


def test_the_file_gives_the_same_numbers_without_shmoe(tokens, tmp_path):
    (model := tiny_model("GptOss", "shmoe")).save_pretrained(tmp_path / "base")
    (model := peft.get_peft_model(model, lora())).save_pretrained(tmp_path / "adapter")
    torch.save((tokens, model.eval()(tokens).logits), tmp_path / "case")
    program = """if True:
        import sys, peft, torch, transformers
        base = transformers.AutoModelForCausalLM.from_pretrained("base")
        tokens, logits = torch.load("case")
        found = peft.PeftModel.from_pretrained(base, "adapter")(tokens).logits
        assert "shmoe" not in sys.modules
        assert (found - logits).abs().max() < 2e-5 * logits.abs().max()
    """
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("options", [{}, {"gate": "soft"}, {"activation": "gelu"}, DEEPSEEK])
def test_a_switch_moe(options):
    network = torch.nn.Sequential(shmoe.SwitchMoE(16, 24, 4, **{"top_k": 2} | options))
    names = [name for name, _ in network[0].named_parameters(recurse=False) if "proj" in name]
    model, x = peft.get_peft_model(network, lora("0", names)), torch.randn(2, 9, 16)

    def results():
        y, trained = model(x), [p for p in model.parameters() if p.requires_grad]
        return dict(enumerate((y, *torch.autograd.grad(y.square().sum(), trained))))

    with nothing_merged():
        ours = results()
    with on_pefts_code():
        assert_close(ours, results())


def test_a_peft_that_lacks_what_we_wrap_can_still_be_imported(monkeypatch):
    monkeypatch.delattr(ParamWrapper, "forward")
    monkeypatch.delattr(torch.nn.Module, "forward")
    with pytest.warns(RuntimeWarning, match="shmoe does not know peft"):
        shmoe.integrations._with_peft(peft)


class Balanced(SwitchMoEMixin, transformers.LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        for block in self.model.layers:
            block.mlp = shmoe.SwitchMoE(32, 24, 8, top_k=2, gate="switch", bias_rate=0.05)
        self.post_init()


def balance(model, tokens):
    for _ in range(3):
        model.train()(tokens)
        shmoe.update_routing_bias(model)
    return model.eval()(tokens).logits


@pytest.mark.parametrize(
    "config",
    [
        lora("mlp"),
        peft.LoraConfig(target_modules=["q_proj"]),
        peft.LoraConfig(target_modules=["q_proj"], modules_to_save=["mlp"]),
        peft.IA3Config(target_modules=["k_proj"], feedforward_modules=[]),
    ],
    ids=["experts", "attention", "modules_to_save", "IA3"],
)
@torch.no_grad()
def test_each_adapter_has_its_own_routing_bias(config, tokens, tmp_path):
    base = Balanced(transformers.LlamaConfig(**COMMON))
    plain = balance(base, tokens)
    model = peft.get_peft_model(copy.deepcopy(base), config)
    start, first = model.eval()(tokens).logits, balance(model, tokens)
    assert not torch.equal(start, first)
    model.add_adapter("other", copy.deepcopy(config))
    model.set_adapter("other")
    balance(model, tokens[:1])
    second = model(tokens).logits
    with model.disable_adapter():
        assert_close(model(tokens).logits, plain)
    model.save_pretrained(tmp_path)

    again = peft.PeftModel.from_pretrained(copy.deepcopy(base), tmp_path)
    again.load_adapter(tmp_path / "other", "other")
    for each in (model, again):
        for name, logits in {"other": second, "default": first}.items():
            each.set_adapter(name)
            assert_close(each.eval()(tokens).logits, logits)
    assert_close(again.merge_and_unload()(tokens).logits, first)
    assert_close(model.unload()(tokens).logits, plain)
