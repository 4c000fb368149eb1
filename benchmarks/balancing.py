"""Trains a small language model under each kind of balancing, and counts its idle experts.

    python -m benchmarks.balancing [--steps 600] [--seeds 3]

The model is docs/training.md's, on the bytes of Python's own standard library.
"""

import argparse
import sysconfig
from pathlib import Path

import pandas as pd
import torch
import transformers

import shmoe
from shmoe.integrations.transformers import SwitchMoEMixin

WIDTH, LAYERS, EXPERTS, TOP_K, CONTEXT, BATCH = 64, 2, 32, 2, 128, 16
IDLE = 0.1  # of an even share
SIGMOID = {"score": "sigmoid", "renormalize": True}
# The layer's options, and the loss of `collect_routing` that is added with a weight of 0.01.
KINDS = {
    "None": ({}, None),
    "`balance_loss` (KL)": ({}, "balance_loss"),
    "`switch_loss`": ({}, "switch_loss"),
    "Sigmoid scores, none": (SIGMOID, None),
    "Sigmoid scores, `bias_rate=0.001`": ({**SIGMOID, "bias_rate": 0.001}, None),
    "Sigmoid scores, `bias_rate=0.01`": ({**SIGMOID, "bias_rate": 0.01}, None),
}


class MixtureForCausalLM(SwitchMoEMixin, transformers.LlamaForCausalLM):
    def __init__(self, config, options):
        super().__init__(config)
        for block in self.model.layers:
            block.mlp = shmoe.SwitchMoE(
                WIDTH, WIDTH, EXPERTS, top_k=TOP_K, gate="switch", **options
            )
        self.post_init()


def corpus():
    """Rows of bytes to train on, and those of every 20th file to test on."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    for part in ([f for i, f in enumerate(files) if i % 20], files[::20]):
        text = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, part))), dtype=torch.uint8)
        yield text.unfold(0, CONTEXT, CONTEXT).long()


def train(rows, options, balance, steps):
    sizes = {"hidden_size": WIDTH, "num_hidden_layers": LAYERS, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=256, intermediate_size=1, **sizes)
    model = MixtureForCausalLM(config, options)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = transformers.get_cosine_schedule_with_warmup(optimizer, steps // 20, steps)
    for _ in range(steps):
        tokens = rows[torch.randint(len(rows), (BATCH,))]
        with shmoe.collect_routing() as calls:
            loss = model(tokens, labels=tokens).loss
        (loss + 0.01 * getattr(calls, balance) if balance else loss).backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        if "bias_rate" in options:
            shmoe.update_routing_bias(model)
    return model.eval()


@torch.no_grad()
def evaluate(model, rows):
    tokens = rows[:: len(rows) // 512]
    with shmoe.collect_routing() as calls:
        loss = model(tokens, labels=tokens).loss
    load = torch.stack([routing.counts / routing.counts.double().mean() for routing in calls])
    idle = (load < IDLE).sum(1)
    return {
        "least idle": int(idle.min()),
        "most idle": int(idle.max()),
        "busiest": float(load.amax(1).mean()),
        "loss": float(loss),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=3)
    arguments, (training, held_out), results = parser.parse_args(), corpus(), []
    for kind, (options, balance) in KINDS.items():
        for seed in range(arguments.seeds):
            torch.manual_seed(seed)
            model = train(training, options, balance, arguments.steps)
            results.append({"kind": kind, **evaluate(model, held_out)})
    summary = {"least idle": "min", "most idle": "max", "busiest": "mean", "loss": ["mean", "std"]}
    print(pd.DataFrame(results).groupby("kind", sort=False).agg(summary).round(3).to_string())


if __name__ == "__main__":
    main()
