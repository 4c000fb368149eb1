"""Tiny transformers MoE models, built from their configs."""

import copy

import pytest
import torch

transformers = pytest.importorskip("transformers")

import shmoe.integrations.transformers  # noqa: E402, F401

COMMON = {
    "vocab_size": 40,
    "hidden_size": 32,
    "intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "num_experts_per_tok": 2,
    "initializer_range": 0.2,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": None,
}
FAMILIES = {
    "Mixtral": {"num_local_experts": 4},
    "Qwen3Moe": {"num_experts": 6, "moe_intermediate_size": 20, "norm_topk_prob": True},
    "Olmoe": {"num_experts": 8, "num_experts_per_tok": 3},
    "GraniteMoe": {"num_local_experts": 4},
    "DeepseekV3": {  # sigmoid scores, groups and a shared expert
        "n_routed_experts": 8,
        "moe_intermediate_size": 20,
        "n_group": 2,
        "topk_group": 1,
        "first_k_dense_replace": 0,
        "kv_lora_rank": 8,
        "q_lora_rank": 8,
        "qk_rope_head_dim": 8,
        "qk_nope_head_dim": 8,
        "v_head_dim": 16,
    },
    "GptOss": {"num_local_experts": 4, "head_dim": 16, "swiglu_limit": 0.7},
    "Lfm2Moe": {  # its activation is a bare function
        "num_experts": 4,
        "moe_intermediate_size": 20,
        "num_dense_layers": 0,
        "layer_types": ["conv", "full_attention"],
    },
}


def tiny_model(family, implementation="eager", **options):
    config = getattr(transformers, f"{family}Config")(**COMMON | FAMILIES.get(family, {}) | options)
    return transformers.AutoModelForCausalLM.from_config(
        config, experts_implementation=implementation
    )


def on_shmoe(model):
    twin = copy.deepcopy(model)
    twin.set_experts_implementation("shmoe")
    return twin


def logits_and_gradients(model, tokens):
    model.zero_grad()
    output = model(input_ids=tokens, labels=tokens)
    output.loss.backward()
    grads = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
    return {"logits": output.logits, **grads}


def kernel_calls(function):
    """The function's result, and how often it reached shmoe's experts op."""
    with torch.profiler.profile() as profile:
        result = function()
    return result, sum(event.name == "shmoe::mix" for event in profile.events())
