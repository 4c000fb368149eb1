"""Whole models in bfloat16, on our experts and on transformers' own.

One is a four-layer Qwen3-MoE with random weights. The other is a real checkpoint, which --granite
downloads.
"""

from functools import partial
from pathlib import Path

import pytest
import torch

from benchmarks.measure import DEVICE, LONG, Contender, compare

transformers = pytest.importorskip("transformers")

import shmoe.integrations.transformers  # noqa: E402, F401

PROMPT, NEW_TOKENS = 64, 16
GRANITE, GRANITE_PROMPT = "ibm-granite/granite-3.1-1b-a400m-instruct", 512


@pytest.fixture(scope="module")
def model(request):
    d = 64 if request.config.getoption("benchmark_disable") else 1024
    config = transformers.Qwen3MoeConfig(
        vocab_size=4096,
        hidden_size=d,
        moe_intermediate_size=d // 2,
        num_experts=32,
        num_experts_per_tok=8,
        num_hidden_layers=4,
        num_attention_heads=d // 64,
        num_key_value_heads=max(1, d // 256),
    )
    with DEVICE:
        return transformers.AutoModelForCausalLM.from_config(config).bfloat16().eval()


@pytest.fixture(scope="module")
def granite():
    model = transformers.AutoModelForCausalLM.from_pretrained(GRANITE, dtype=torch.bfloat16)
    return model.to(DEVICE).eval()


def contenders(model, call, rivals=("eager", "grouped_mm")):
    def on(implementation):
        @torch.no_grad()
        def run():
            model.config._experts_implementation = implementation
            call()

        return run

    theirs = [Contender(f"transformers, {name}", on(name)) for name in rivals]
    return [Contender("shmoe", on("shmoe")), *theirs]


def test_prompt(benchmark, model):
    tokens = torch.randint(4096, (1, PROMPT), device=DEVICE)
    found = contenders(model, lambda: model(tokens, logits_to_keep=1))
    compare(benchmark, f"Four-layer model, bfloat16, prompt of {PROMPT}", PROMPT, found, None)


def test_generation(benchmark, model):
    start = torch.ones(1, 1, dtype=torch.long, device=DEVICE)
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
    found = contenders(model, lambda: model.generate(start, do_sample=False, **lengths))
    title = f"Four-layer model, bfloat16, generating {NEW_TOKENS}"
    compare(benchmark, title, NEW_TOKENS, found, None)


@pytest.mark.granite
@pytest.mark.parametrize("generating", [False, True], ids=["prompt", "generation"])
def test_granite(benchmark, granite, generating):
    text = Path(__file__).parents[1].joinpath("docs/numerics.md").read_text(encoding="utf-8")
    tokenizer = transformers.AutoTokenizer.from_pretrained(GRANITE)
    tokens = tokenizer(text, return_tensors="pt").input_ids[:, :GRANITE_PROMPT].to(DEVICE)
    if generating:
        lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
        call = partial(granite.generate, tokens[:, :1], do_sample=False, **lengths)
        task, items = "generating", NEW_TOKENS
    else:
        call, task, items = partial(granite, tokens, logits_to_keep=1), "prompt of", GRANITE_PROMPT
    found = contenders(granite, call, ["grouped_mm"])  # which is transformers' default
    compare(benchmark, f"Granite 3.1 1B-A400M, bfloat16, {task} {items}", items, found, None, LONG)
