"""Granite 3.1 1B-A400M with its experts in int8, beside bfloat16: memory, speed and loss.

python -m benchmarks.granite_int8    # downloads 2.7 GB
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torchao import quantization as ao

import shmoe.integrations.transformers  # noqa: F401
from benchmarks.measure import DEVICE, seconds
from benchmarks.report import environment, markdown
from benchmarks.test_transformers import GRANITE, GRANITE_PROMPT, NEW_TOKENS

EXPERTS, PASSAGES, ROUNDS = r"re:.*experts\.(gate_up_proj|down_proj)", 8, 7
CONFIGS = {
    "bfloat16": None,
    "int8 weights": ao.Int8WeightOnlyConfig(set_inductor_config=False),
    "dynamic int8": ao.Int8DynamicActivationInt8WeightConfig(set_inductor_config=False),
}


def load(config: Any) -> Any:
    quantisation = config and transformers.TorchAoConfig(ao.FqnToConfig({EXPERTS: config}))
    model = transformers.AutoModelForCausalLM.from_pretrained(
        GRANITE,
        dtype=torch.bfloat16,
        experts_implementation="shmoe",
        quantization_config=quantisation,
    )
    return model.to(DEVICE)


def size(tensor: torch.Tensor) -> int:
    if not hasattr(tensor, "__tensor_flatten__"):
        return tensor.nbytes
    return sum(getattr(tensor, name).nbytes for name in tensor.__tensor_flatten__()[0])


def rates(calls: list[Callable[[], Any]], tokens: int) -> list[float]:
    """From interleaved rounds, of which the first warms up."""
    times = [[seconds(call) for call in calls] for _ in range(1 + ROUNDS)][1:]
    return [tokens / statistics.median(own) for own in zip(*times, strict=True)]


@torch.no_grad()
def main() -> None:
    text = "\n".join(
        topics[name] for name in ("execmodel", "types")
    )  # Python's own reference manual
    tokens = transformers.AutoTokenizer.from_pretrained(GRANITE)(
        text, return_tensors="pt"
    ).input_ids
    passages = tokens.to(DEVICE).split(GRANITE_PROMPT, 1)[:PASSAGES]
    models = [load(config) for config in CONFIGS.values()]
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS, "do_sample": False}
    prompts = rates([partial(m, passages[0], logits_to_keep=1) for m in models], GRANITE_PROMPT)
    generated = rates(
        [partial(m.generate, passages[0][:, :1], **lengths) for m in models], NEW_TOKENS
    )
    rows = []
    for name, model, prompt, generation in zip(CONFIGS, models, prompts, generated, strict=True):
        loss = torch.stack([model(passage, labels=passage).loss for passage in passages]).mean()
        gigabytes = sum(map(size, model.parameters())) / 1e9
        rows.append(
            [name, f"{gigabytes:.2f}", f"{prompt:,.0f}", f"{generation:.1f}", f"{loss:.3f}"]
        )
    header = ["Experts", "Weights, GB", "Prompt, tokens/s", "Generation, tokens/s", "Loss"]
    print(f"{environment()}.\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
