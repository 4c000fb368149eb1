"""LoRA on Granite 3.1 1B-A400M's attention and experts. It downloads 2.7 GB."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import peft
import torch
import transformers
from torch import Tensor

import shmoe
import shmoe.integrations.transformers
from benchmarks.measure import DEVICE, ON_GPU, in_turns, keep_freed_memory, peak_bytes
from benchmarks.report import environment, markdown
from benchmarks.test_transformers import GRANITE

RANK, TOKENS, NEW_TOKENS, HELD_OUT = 8, 64, 32, 16
ATTENTION = ["q_proj", "k_proj", "v_proj", "o_proj"]
# Without bfloat16 instructions, torch's backward pass takes twenty times as long in that type.
HAS_BFLOAT16 = ON_GPU or torch.ops.mkldnn._is_mkldnn_bf16_supported()
TRAINED_IN = torch.bfloat16 if HAS_BFLOAT16 else torch.float32
EXPERTS = ["experts.gate_up_proj", "experts.down_proj"]


class Setup(NamedTuple):
    implementation: str | None = "shmoe"
    modules: list[str] = ATTENTION
    parameters: list[str] = EXPERTS
    format: Any = None


BOTH = {
    "Both": Setup(),
    "Both, over MXFP4": Setup(format="mxfp4"),
    "Both, on transformers' default": Setup(implementation=None),
}
SETUPS = {"Attention": Setup(parameters=[]), "Experts": Setup(modules=[]), **BOTH}


class Tuning:
    def __init__(self, setup: Setup, dtype: torch.dtype = TRAINED_IN) -> None:
        """`dtype` is that of all weights that torch multiplies."""
        model = transformers.AutoModelForCausalLM.from_pretrained(
            GRANITE, dtype=torch.bfloat16, experts_implementation=setup.implementation
        ).to(DEVICE)
        if setup.format:
            shmoe.quantize_experts(model, setup.format)
        for name, p in model.named_parameters():
            if setup.implementation is None or ".experts." not in name:
                p.data = p.data.to(dtype)
        self.base_bytes = sum(p.nbytes for p in model.parameters())
        torch.manual_seed(0)
        targets = {"target_modules": setup.modules, "target_parameters": setup.parameters}
        self.model = peft.get_peft_model(model, peft.LoraConfig(r=RANK, **targets)).train()
        trained = [p for p in self.model.parameters() if p.requires_grad]
        self.adapter_bytes = sum(p.nbytes for p in trained)
        self.optimizer = torch.optim.AdamW(trained, 2e-4, fused=True)

    def step(self, tokens: Tensor) -> None:
        self.model(tokens, labels=tokens).loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def extra_bytes(self, tokens: Tensor) -> int:
        """A step's peak beyond the weights, the optimiser's state and the adapters' gradients."""
        for p in self.optimizer.param_groups[0]["params"]:
            p.grad = torch.zeros_like(p)
        most = peak_bytes(lambda: self.model(tokens, labels=tokens).loss.backward())
        self.optimizer.zero_grad()
        return most

    @torch.no_grad()
    def loss(self, passages: Tensor) -> float:
        return statistics.mean(float(self.model(p, labels=p).loss) for p in passages.split(1))


def passages() -> tuple[Tensor, Tensor]:
    """Of Python's manual, without repeated paragraphs: those to train on, and those held out."""
    paragraphs = dict.fromkeys(p for name in sorted(topics) for p in topics[name].split("\n\n"))
    tokenizer = transformers.AutoTokenizer.from_pretrained(GRANITE)
    tokens = tokenizer("\n\n".join(paragraphs), return_tensors="pt").input_ids[0].to(DEVICE)
    rows = tokens.unfold(0, TOKENS, TOKENS)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    return rows[HELD_OUT:], rows[:HELD_OUT]


def timed(calls: list[Callable[[], Any]], counts: list[int]) -> list[str]:
    """Milliseconds for each of a call's `counts`, with the ratio to the first call's."""
    return [
        f"{1e3 * taken / count:,.0f} ({ratio * counts[0] / count:.2f}×)"
        for (taken, ratio), count in zip(in_turns(calls), counts, strict=True)
    ]


def _steps(tokens: Tensor) -> list[list[str]]:
    tunings = [Tuning(setup) for setup in SETUPS.values()]
    times = timed([partial(t.step, tokens) for t in tunings], [1] * len(tunings))
    return [
        [f"{t.base_bytes / 1e9:.2f}", taken, f"{t.extra_bytes(tokens) / 1e9:.2f}"]
        for t, taken in zip(tunings, times, strict=True)
    ]


def _generation(start: Tensor) -> list[str]:
    """The first has its adapter merged. Only peft's sum of the weights is slow in bfloat16."""
    models = [
        Tuning(setup, torch.bfloat16 if setup.implementation else TRAINED_IN).model
        for setup in (Setup(), *SETUPS.values())
    ]
    models[0] = models[0].merge_and_unload()
    counts = [NEW_TOKENS] * (len(models) - 1) + [1]  # the default's tokens take seconds each
    calls = [
        partial(m.eval().generate, input_ids=start, min_new_tokens=n, max_new_tokens=n)
        for m, n in zip(models, counts, strict=True)
    ]
    return timed(calls, counts)


def speed() -> str:
    tokens = passages()[0][:1]
    steps, (merged, *generated) = _steps(tokens), _generation(tokens[:, :1])
    rows = [[name, *step, ms] for name, step, ms in zip(SETUPS, steps, generated, strict=True)]
    header = ["LoRA on", "Weights, GB", "A step, ms", "Its temporaries, GB", "A token, ms"]
    return markdown(header, [*rows, ["Both, merged", "", "", "", merged]])


def tune(steps: int) -> str:
    (train, held_out), rows = passages(), []
    for name, setup in BOTH.items():
        tuning = Tuning(setup)
        before, start = tuning.loss(held_out), time.perf_counter()
        for tokens in train[:steps].split(1):
            tuning.step(tokens)
        minutes, after = (time.perf_counter() - start) / 60, tuning.loss(held_out)
        held = tuning.base_bytes + 3 * tuning.adapter_bytes  # with AdamW's two moments
        peak = held + peak_bytes(partial(tuning.step, train[:1]))
        rows.append([name, f"{before:.3f}", f"{after:.3f}", f"{minutes:.1f}", f"{peak / 1e9:.2f}"])
        print(*rows[-1], flush=True)
    return markdown(["LoRA on", "Held-out loss before", "After", "Minutes", "Peak, GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", type=int, metavar="STEPS", help="train, and report the loss")
    steps = parser.parse_args().tune
    keep_freed_memory()
    print(f"{environment()}.\n\n{tune(steps) if steps else speed()}")


if __name__ == "__main__":
    main()
