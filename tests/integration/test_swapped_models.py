"""SwitchMoE layers inside transformers models, and under peft."""

import copy

import pytest
import torch
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

import shmoe
from tests.integration.families import COMMON, tiny_model, transformers
from tests.layer.test_routing import DEEPSEEK
from tests.parity import assert_close

from shmoe.integrations.transformers import SwitchMoEMixin  # isort: skip (after the skip above)

peft = pytest.importorskip("peft")


class Mixture(SwitchMoEMixin, transformers.LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        for block in self.model.layers:
            block.mlp = shmoe.SwitchMoE(32, 24, 4, top_k=2)
        self.post_init()


@pytest.fixture
def model():
    return Mixture(transformers.LlamaConfig(**COMMON))


@pytest.fixture
def tokens():
    return torch.randint(2, 40, (3, 12))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_missing_experts_start_like_the_linear_layers(model, tmp_path, dtype, poisoned_memory):
    dense = transformers.LlamaForCausalLM(model.config)
    dense.save_pretrained(tmp_path)
    loaded = Mixture.from_pretrained(tmp_path, dtype=dtype)
    assert torch.equal(loaded.lm_head.weight, dense.lm_head.weight.to(dtype))
    for name, weight in (*model.named_parameters(), *loaded.named_parameters()):
        if "mlp" in name:
            assert weight.std().item() == pytest.approx(COMMON["initializer_range"], rel=0.2), name


def test_saved_weights_stay_beside_a_missing_router(model, tmp_path, poisoned_memory):
    kept = {name: t for name, t in model.state_dict().items() if "1.mlp.router" not in name}
    model.save_pretrained(tmp_path, state_dict=dict(kept))
    loaded = Mixture.from_pretrained(tmp_path)
    loaded.init_weights()
    weights = loaded.state_dict()
    assert 0.1 < weights.pop("model.layers.1.mlp.router_weight").std() < 0.3
    assert_close(weights, kept, 0)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_padding_leaves_the_losses_and_their_gradients_alone(model, tokens, checkpointing):
    if checkpointing:
        model.gradient_checkpointing_enable()
    model.double().train()

    def losses(tokens, mask):
        model.zero_grad()
        with shmoe.collect_routing(mask) as calls:
            model(tokens, attention_mask=mask, use_cache=False)
        (calls.balance_loss + calls.z_loss).backward()
        routers = {i: b.mlp.router_weight.grad for i, b in enumerate(model.model.layers)}
        return {"balance": calls.balance_loss, "z": calls.z_loss, **routers}

    mask = (torch.arange(12) < 3).expand(3, -1).long()
    assert_close(losses(tokens * mask, mask), losses(tokens[:, :3], None))


def test_layerdrop():
    sizes = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "layerdrop": 0.4}
    convolutions = {"conv_dim": [8], "conv_stride": [5], "conv_kernel": [5], "mask_time_prob": 0.0}
    model = transformers.Wav2Vec2Model(transformers.Wav2Vec2Config(**sizes, **convolutions))
    for block in model.encoder.layers:
        block.feed_forward = shmoe.SwitchMoE(16, 8, 3)
    ran = set()
    for _ in range(6):
        with shmoe.collect_routing() as calls:
            y = model(torch.randn(2, 50)).last_hidden_state
        loss = shmoe.balance_loss(model)
        assert_close(loss, calls.balance_loss)
        (y.sum() + loss).backward()
        ran.add(len(calls))
    assert len(ran) > 1


@pytest.mark.parametrize(
    "targets",
    [
        {"target_parameters": ["mlp.gate_up_proj", "mlp.down_proj", "mlp.router_weight"]},
        {"modules_to_save": ["mlp"]},
    ],
)
def test_peft_trains_saves_loads_and_merges_the_experts(model, tokens, tmp_path, targets):
    before = copy.deepcopy(model)
    model(tokens)  # a trial, whose layers `modules_to_save` replaces
    tuned = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["q_proj"], **targets))
    optimizer = torch.optim.SGD(tuned.parameters(), 0.5)
    for _ in range(2):
        with shmoe.collect_routing() as calls:
            loss = tuned(tokens, labels=tokens).loss
        assert_close(balance := shmoe.balance_loss(tuned), calls.balance_loss)
        (loss + balance).backward()
        optimizer.step()
    tuned.save_pretrained(tmp_path)
    merged = peft.PeftModel.from_pretrained(copy.deepcopy(before), tmp_path).merge_and_unload()
    assert_close(merged(tokens).logits, tuned(tokens).logits)
    for name, weight in before.named_parameters():
        changed = not torch.equal(weight, merged.get_parameter(name))
        assert changed == ("mlp" in name or "q_proj" in name), name


def test_the_experts_hook_keeps_the_routers_own_loss(tokens):
    eager, ours = tiny_model("Mixtral"), tiny_model("Mixtral", "shmoe")
    ours.load_state_dict(eager.state_dict())
    assert_close(*(m(tokens, output_router_logits=True).aux_loss for m in (ours, eager)))


def test_the_routing_bias_through_a_half_type_checkpoint(tmp_path):
    class Balanced(SwitchMoEMixin, transformers.LlamaForCausalLM):
        def __init__(self, config):
            super().__init__(config)
            self.model.layers[0].mlp = shmoe.SwitchMoE(32, 8, 4, **DEEPSEEK)
            self.post_init()

    sizes = {"hidden_size": 32, "intermediate_size": 8, "num_hidden_layers": 1}
    config = transformers.LlamaConfig(vocab_size=20, num_attention_heads=2, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained(tmp_path / "dense")
    model = Balanced.from_pretrained(tmp_path / "dense")
    assert not model.model.layers[0].mlp.routing_bias.any()
    assert all(0 < p.std() < 1 for p in model.model.layers[0].mlp.parameters())
    bias = model.model.layers[0].mlp.routing_bias.normal_()
    model.save_pretrained(tmp_path / "mixture")
    loaded = Balanced.from_pretrained(tmp_path / "mixture", dtype=torch.bfloat16).train()
    layer = loaded.model.layers[0].mlp
    assert (layer.down_proj.dtype, torch.equal(layer.routing_bias, bias)) == (torch.bfloat16, True)
    loaded(torch.randint(20, (2, 9)))
    shmoe.update_routing_bias(loaded)
    assert (layer.routing_bias - bias).abs().max() == pytest.approx(1e-3, rel=0.01)


def test_saving_checkpointed_layers(model, tokens, tmp_path):
    model.model.layers[0] = checkpoint_wrapper(model.model.layers[0])
    model.model.layers[1].mlp = checkpoint_wrapper(model.model.layers[1].mlp)
    model.save_pretrained(tmp_path)
    assert_close(Mixture.from_pretrained(tmp_path)(tokens).logits, model(tokens).logits)


def test_saving_layers_that_the_class_does_not_build_says_so(model, tmp_path):
    theirs = tiny_model("Mixtral")
    theirs.model.layers[1].mlp = shmoe.SwitchMoE.from_transformers(theirs.model.layers[1].mlp)
    with pytest.raises(
        ValueError, match=r"layers\.1\.mlp is a SwitchMoE, but Mixtral.* builds none"
    ):
        theirs.save_pretrained(tmp_path / "theirs")
    assert (tmp_path / "theirs" / "model.safetensors").exists()

    model.model.layers[0].mlp = shmoe.SwitchMoE(32, 24, 4, top_k=3)
    with pytest.raises(ValueError, match="has top_k=3, but Mixture builds it with top_k=2"):
        model.save_pretrained(tmp_path / "ours")
