"""The paper's ablations and ours on M5, at one budget and with three seeds.

    python -m benchmarks.m5.ablations DIR [--steps N] [--jobs J]

Each run takes one thread. Finished runs are kept in runs/ablations, so the command can be resumed.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import torch

from benchmarks.m5.clock import busy_minutes
from shmoe.forecast import metrics
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.m5 import recipe, scoring
from shmoe.forecast.m5.data import load_m5
from shmoe.forecast.prediction import quantile

VARIANTS = {
    "Default": {},
    "GELU experts": {"activation": "gelu"},
    "Soft gate": {"gate": "soft"},
    "1 layer, 8 experts": {"num_layers": 1, "num_experts": 8},
    "1 layer, 32 experts": {"num_layers": 1, "num_experts": 32},
    "Hybrid objective": {"objective": "hybrid"},
    "56 days of inputs alone": {"long_range": False},
    "Switch gate": {"gate": "switch"},
    "Dense FFN": {"num_experts": 1},
}
EPOCHS = 10  # the hybrid objective's weight reaches its floor in the last one

load_once = functools.cache(load_m5)


def run(args: argparse.Namespace, name: str, seed: int) -> dict[str, float | str]:
    path = args.out / f"{name} d{args.cutoff} steps{args.steps} seed{seed}.json"
    if path.exists():
        return json.loads(path.read_text())
    torch.set_num_threads(1)
    data = load_once(args.dir)
    budget = {"max_steps": args.steps, "epoch_steps": max(1, args.steps // EPOCHS)}
    settings = recipe.SETTINGS.replace(seed=seed, progress=False, **budget, **VARIANTS[name])
    panel = recipe.build_panel(data, args.cutoff, item_level=settings.long_range)
    start = busy_minutes()
    model = Forecaster.from_settings(settings).fit_panel(panel)
    seconds = 60 * (busy_minutes() - start)

    forecast, actual = recipe.forecast(model, panel), data.actuals(args.cutoff)
    levels = scoring.wrmsse_by_level(data, args.cutoff, forecast.mean.numpy())
    result = {
        "variant": name,
        "WRMSSE": levels.mean(),
        "Item x store": levels["item x store"],
        "MASE": metrics.mase(actual, quantile(forecast, 0.5), data.sales[:, : panel.periods]),
        "Bias": metrics.bias(actual, forecast.mean.numpy()),
        "Seconds": seconds,
    }
    path.write_text(json.dumps(result))
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cutoff", type=int, default=1913)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/ablations"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    runs = [(args, name, seed) for seed in range(args.seeds) for name in VARIANTS]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        results = pd.DataFrame(pool.map(run, *zip(*runs, strict=True)))
    print(
        "| Variant | WRMSSE | Item x store | MASE | Bias | Training, s |\n|---|---|---|---|---|---|"
    )
    for name, own in results.set_index("variant").groupby(level=0, sort=False):
        mean, spread = own.mean(), own.std()
        print(
            f"| {name} | {mean['WRMSSE']:.3f} ± {spread['WRMSSE']:.3f} "
            f"| {mean['Item x store']:.4f} ± {spread['Item x store']:.4f} "
            f"| {mean['MASE']:.3f} | {mean['Bias']:+.1%} | {mean['Seconds']:.0f} |"
        )


if __name__ == "__main__":
    main()
