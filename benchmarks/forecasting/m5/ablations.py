"""Variants of the network on M5, paired by seed, and judged by the likelihood of later days.

    python -m benchmarks.forecasting.m5.ablations DIR [--suite NAME] [--steps N] [--jobs J]

A model trains through the cutoff, and forecasts the next two windows. Its likelihood of the last
window that it trained on tells a lack of capacity from a failure to generalise. Each run takes one
thread. Finished runs are kept in runs/ablations, so the command can be resumed.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks.forecasting.m5 import scratch
from benchmarks.forecasting.m5.clock import busy_minutes
from shmoe.forecast import metrics
from shmoe.forecast._m5 import scoring
from shmoe.forecast._m5.data import HORIZON, M5Data, load_m5
from shmoe.forecast._model import prediction
from shmoe.forecast._training.run import Run


class Suite(NamedTuple):
    shared: dict[str, Any]
    variants: dict[str, dict[str, Any]]  # the others are compared with the first


# Suites share finished runs by name, so a name has one set of settings, but for its steps.
SUITES = {
    "gates": Suite(
        {"max_steps": 3000, "d_model": 64, "d_hidden": 128},
        {
            "Exact gate": {},
            "Switch gate": {"gate": "switch"},
            "Soft gate": {"gate": "soft"},
            "Dense, as one expert": {"num_experts": 1},
            "Dense, as all four": {"num_experts": 1, "d_hidden": 512},
            "Dense, 8 wide": {"num_experts": 1, "d_hidden": 8},
        },
    ),
    "narrow": Suite(
        {"max_steps": 3000, "d_model": 64, "d_hidden": 8},
        {
            "Dense, 8 wide": {"num_experts": 1},
            "Exact gate, 8 wide": {},
            "Switch gate, 8 wide": {"gate": "switch"},
        },
    ),
    "long": Suite(
        {"max_steps": 9000, "d_model": 64, "d_hidden": 128},
        {"Exact gate": {}, "Dense, as one expert": {"num_experts": 1}},
    ),
    "paper": Suite(
        {"max_steps": 400},
        {
            "Default": {},
            "GELU experts": {"activation": "gelu"},
            "1 layer, 8 experts": {"num_layers": 1, "num_experts": 8},
            "1 layer, 32 experts": {"num_layers": 1, "num_experts": 32},
            "Hybrid objective": {"objective": "hybrid"},
            "56 days of inputs alone": {"long_range": False},
        },
    ),
}
EPOCHS = 10  # the hybrid objective's weight reaches its floor in the last one

load_once = functools.cache(load_m5)


def window_scores(trained: Run, data: M5Data, cutoff: int) -> dict[str, float]:
    """Of the network alone. The likelihood is of the days on which an item has a price."""
    panel = scratch.build_panel(data, cutoff, item_level=trained.settings.long_range)
    forecast = prediction.predict(trained.result, trained.schema, panel)
    actual, listed = data.actuals(cutoff), ~np.isnan(data.prices[:, panel.periods :][:, :HORIZON])
    mean = forecast.mean.numpy() * listed
    return {
        "NLL": -float(forecast.rest.log_prob(torch.tensor(actual)).double().numpy()[listed].mean()),
        "WRMSSE": scoring.wrmsse(data, cutoff, mean),
        "Bias": metrics.bias(actual, mean),
    }


def run(args: argparse.Namespace, name: str, seed: int) -> dict[str, Any]:
    shared, variants = SUITES[args.suite]
    settings = scratch.SETTINGS.replace(seed=seed, progress=False, **shared | variants[name])
    steps = args.steps or settings.max_steps
    path = args.out / f"{name} d{args.cutoff} steps{steps} seed{seed}.json"
    if not path.exists():
        torch.set_num_threads(1)
        data = load_once(args.dir)
        panel = scratch.build_panel(data, args.cutoff, item_level=settings.long_range)
        start = busy_minutes()
        budget = {"max_steps": steps, "epoch_steps": max(1, steps // EPOCHS)}
        trained = Run(panel, settings.replace(**budget)).train()
        seconds = 60 * (busy_minutes() - start)
        seen, *later = (window_scores(trained, data, args.cutoff + i * HORIZON) for i in (-1, 0, 1))
        scores = {**pd.DataFrame(later).mean(), "Seen NLL": seen["NLL"], "Seconds": seconds}
        path.write_text(json.dumps(scores))
    return {"variant": name, "seed": seed, **json.loads(path.read_text())}


def table(runs: list[dict[str, Any]]) -> str:
    """In Markdown. A gap is a likelihood less that of the first variant with the same seed."""
    variants = dict(list(pd.DataFrame(runs).set_index("seed").groupby("variant", sort=False)))
    first = next(iter(variants.values()))
    lines = ["| Variant | NLL | Gap | Gap on seen days | WRMSSE | Bias | Training, s |"]
    lines.append("|---" * 7 + "|")
    for name, own in variants.items():
        gaps = ("" if own is first else _spread(own[k] - first[k]) for k in ("NLL", "Seen NLL"))
        mean = own.mean(numeric_only=True)
        lines.append(
            f"| {name} | {mean['NLL']:.4f} | {' | '.join(gaps)} "
            f"| {mean['WRMSSE']:.3f} | {mean['Bias']:+.1%} | {mean['Seconds']:.0f} |"
        )
    return "\n".join(lines)


def _spread(gaps: pd.Series) -> str:
    """The mean in thousandths, with its standard error if there is one."""
    error = f" ± {1000 * gaps.sem():.2f}" if len(gaps) > 1 else ""
    return f"{1000 * gaps.mean():+.2f}{error}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("--suite", choices=SUITES, default="gates")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cutoff", type=int, default=1885)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/ablations"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    names = list(SUITES[args.suite].variants)
    runs = [(args, name, seed) for seed in range(args.seeds) for name in names]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        print(table(list(pool.map(run, *zip(*runs, strict=True)))))


if __name__ == "__main__":
    main()
