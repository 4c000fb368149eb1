"""Experts against a dense FFN in pretraining, and the kinds of demand that each expert takes.

    OMP_NUM_THREADS=1 python -m benchmarks.forecasting.pretrained_experts \\
        [--seconds S] [--seeds N ...]

With one seed, all variants see the same windows in the same order. Making those is not timed.
"""

import argparse
import dataclasses
import functools
import itertools
import time

import numpy as np
import pandas as pd
import torch

from shmoe.forecast._inputs.pretrained import history
from shmoe.forecast._inputs.pretrained import network as pretrained
from shmoe.forecast._pretraining import examples, run
from shmoe.forecast._store import pretrained as shipped
from shmoe.forecast._store import storage

VARIANTS = {
    "4 experts": {},
    "Dense, as one expert": {"num_experts": 1},
    "Dense, as all four": {"num_experts": 1, "d_hidden": 4 * run.Recipe.d_hidden},
}
UNSEEN, WINDOWS = [2**31], 8192
SCHEDULE = 10_000  # steps that the time is divided into


@functools.cache
def unseen():
    return examples.pool(UNSEEN, WINDOWS)


def trained(recipes, seconds):
    """Each one's loss on unseen windows, and its steps. They take turns, and the learning rate
    follows each one's own clock."""
    states = [run.new_state(recipe) for recipe in recipes]
    spent, steps = np.zeros(len(states)), np.zeros(len(states), int)
    for batch in itertools.chain.from_iterable(run.rounds(recipes[0], 0, 0)):
        if spent.min() >= seconds:
            break
        for i in np.flatnonzero(spent < seconds):
            state, start = states[i], time.process_time()
            state.step = int(SCHEDULE * spent[i] / seconds)
            run.step(state, state.model, batch, recipes[i])
            spent[i] += time.process_time() - start
            steps[i] += 1
    given = unseen()[0]
    with torch.no_grad():
        losses = [run.expected_loss(s.model, s.model(given.batch), given).item() for s in states]
    return pd.DataFrame({"loss": losses, "steps": steps}, VARIANTS)


@torch.no_grad()
def routing():
    """The shipped network's share of tokens for each expert, by the kind of series and token."""
    (batch, _), places = unseen()
    fields, weights = storage.read(shipped.SHIPPED, shipped.KIND)
    layers = storage.network_of(storage.config_from_json(fields["network"], "auto"), weights)
    chance = torch.sigmoid(pretrained.usual_logit(batch, places))
    is_large, is_rare = batch.scale[:, None] > 5, chance < 0.5
    is_single = torch.arange(history.TOKENS) >= history.TOKENS - history.SINGLE_PERIODS
    sold = batch.past_real[..., places["past"]["largest"][0]] > 0
    kinds = {
        "Rare and small": is_rare & ~is_large,
        "Rare and large": is_rare & is_large,
        "Frequent and small": ~is_rare & ~is_large,
        "Frequent and large": ~is_rare & is_large,
        "A period with no sale": is_single & ~sold,
        "A period with a sale": is_single & sold,
        "An older block": ~is_single,
    }
    counts = {
        (layer, kind): each.expert[tokens & batch.past_mask].bincount(minlength=4).numpy()
        for layer, each in enumerate(layers(batch).routings)
        for kind, tokens in kinds.items()
    }
    table = pd.DataFrame(counts).T
    return table.div(table.sum(axis=1), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each variant and seed")
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2, 3])
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        base = run.Recipe(steps=SCHEDULE, seed=seed)
        recipes = [dataclasses.replace(base, **changes) for changes in VARIANTS.values()]
        print(f"seed {seed}\n{trained(recipes, arguments.seconds).round(4)}", flush=True)
    print(routing().round(2).to_string())


if __name__ == "__main__":
    main()
