"""Granite 3.1 1B-A400M in each format: memory, speed and loss. It downloads 2.7 GB."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
import transformers
from torch import Tensor

import shmoe
import shmoe.integrations.transformers
from benchmarks.measure import DEVICE, in_turns, keep_freed_memory
from benchmarks.report import environment, markdown
from benchmarks.test_transformers import GRANITE, GRANITE_PROMPT

PASSAGES, NEW_TOKENS = 8, 32
FORMATS: dict[str, dict[str, Any]] = {
    "FP8": {"format": "fp8", "group_size": 128},
    "int8": {"format": "int8"},
    "int8, int8 tokens": {"format": "int8", "activations": "int8"},
    "int4": {"format": "int4"},
    "MXFP4": {"format": "mxfp4"},
    "MXFP4, int8 tokens and linears": {"format": "mxfp4", "activations": "int8", "linears": "int8"},
}


class Runner(NamedTuple):
    size: int  # of the weights, in bytes
    prompt: Callable[[Tensor], Any]
    generate: Callable[[Tensor], Any]
    logits: Callable[[Tensor], Tensor]


def through_transformers(
    implementation: str | None, options: dict[str, Any] | None = None
) -> Runner:
    model = transformers.AutoModelForCausalLM.from_pretrained(
        GRANITE, dtype=torch.bfloat16, experts_implementation=implementation
    ).to(DEVICE)
    if options:
        shmoe.quantize_experts(model, **options)
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS, "do_sample": False}
    return Runner(
        sum(p.nbytes for p in model.parameters()),
        partial(model, logits_to_keep=1),
        partial(model.generate, **lengths),
        lambda tokens: model(tokens).logits[0],
    )


def through_llama_cpp(path: Path) -> Runner:
    from llama_cpp import Llama

    threads = dict.fromkeys(("n_threads", "n_threads_batch"), torch.get_num_threads())
    load = partial(Llama, str(path), n_ctx=GRANITE_PROMPT, verbose=False, **threads)
    model = load()

    def prompt(tokens: Tensor, model: Any = model) -> Any:
        model.reset()
        model.eval(tokens[0].tolist())
        return model

    def generate(tokens: Tensor) -> None:
        model.reset()
        list(zip(range(NEW_TOKENS), model.generate(tokens[0].tolist(), temp=0), strict=False))

    def logits(tokens: Tensor) -> Tensor:
        return torch.tensor(prompt(tokens, load(logits_all=True)).scores[: tokens.shape[1]])

    return Runner(path.stat().st_size, prompt, generate, logits)


def rates(calls: list[Callable[[], Any]], tokens: int) -> list[str]:
    found = ((tokens / taken, 1 / ratio) for taken, ratio in in_turns(calls))
    return [f"{rate:,.{int(rate < 100)}f} ({gain:.1f}×)" for rate, gain in found]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gguf", type=Path, nargs="*", default=[], help="for llama-cpp-python")
    files = parser.parse_args().gguf
    keep_freed_memory()
    text = "\n".join(topics[name] for name in ("execmodel", "types"))  # of Python's own manual
    tokenizer = transformers.AutoTokenizer.from_pretrained(GRANITE)
    tokens = tokenizer(text, return_tensors="pt").input_ids.to(DEVICE)
    passages = tokens.split(GRANITE_PROMPT, 1)[:PASSAGES]
    runners = {
        "transformers' default, bfloat16": through_transformers(None),
        "bfloat16": through_transformers("shmoe"),
        **{name: through_transformers("shmoe", options) for name, options in FORMATS.items()},
        **{f"llama.cpp, {path.stem}": through_llama_cpp(path) for path in files},
    }
    prompts = rates([partial(r.prompt, passages[0]) for r in runners.values()], GRANITE_PROMPT)
    start = passages[0][:, :1]
    generated = rates([partial(r.generate, start) for r in runners.values()], NEW_TOKENS)
    rows = []
    for (name, runner), *speeds in zip(runners.items(), prompts, generated, strict=True):
        losses = [
            F.cross_entropy(runner.logits(p)[:-1].float().to(DEVICE), p[0, 1:]) for p in passages
        ]
        rows.append(
            [name, f"{runner.size / 1e9:.2f}", *speeds, f"{torch.stack(losses).mean():.3f}"]
        )
    header = ["Experts", "Weights, GB", "Prompt, tokens/s", "Generation, tokens/s", "Loss"]
    print(f"{environment()}.\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
