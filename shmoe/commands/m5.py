"""Train on Kaggle's M5 files, forecast 28 days, and score them if their sales are there."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast import distributed
from shmoe.forecast.files.atomic import check_writable
from shmoe.forecast.files.long_form import ReadOptions
from shmoe.forecast.files.output import check_output, write_table
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.m5 import recipe, scoring
from shmoe.forecast.m5.data import HORIZON, load_m5
from shmoe.nn.distribution import HurdleNegativeBinomial


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dir", metavar="DIR", help="the folder of the files, plain or gzipped")
    parser.add_argument("--cutoff", type=int, default=1913, help="the last day trained on")
    parser.add_argument("--out", metavar="F.csv", help="write id,F1,...,F28")
    parser.add_argument("--save", metavar="MODEL", help="save the (first) model")
    common.add_spelling_arguments(parser)
    common.add_training_arguments(parser).add_argument(
        "--ensemble",
        type=int,
        nargs="?",
        const=recipe.ENSEMBLE,
        default=1,
        metavar="K",
        help=f"average the means of K models with consecutive seeds (K: {recipe.ENSEMBLE})",
    )


def run(args: argparse.Namespace) -> None:
    settings = common.with_arguments(recipe.SETTINGS, args)
    if args.ensemble < 1:
        raise InputError(f"--ensemble is {args.ensemble}, but must be 1 or more")
    if args.out:
        check_output(args.out)
    if args.save:
        check_writable(args.save)
    options = ReadOptions(date_order=args.date_order, decimal=args.decimal, encoding=args.encoding)
    data, cutoff = load_m5(args.dir, options), args.cutoff
    panel, scored = recipe.build_panel(data, cutoff), data.actuals(cutoff) is not None
    common.say(
        *data.notes,
        f"{len(panel.ids):,} series; training on d_{data.first_day} to d_{cutoff}",
        common.describe_backend(settings),
    )

    forecasts: list[HurdleNegativeBinomial] = []
    for seed in range(settings.seed, settings.seed + args.ensemble):
        model = Forecaster.from_settings(settings.replace(seed=seed)).fit_panel(panel)
        if args.save and not forecasts:
            model.save(args.save)
        forecasts.append(recipe.forecast(model, panel))
        if scored:
            scores = scoring.scores(data, cutoff, forecasts[-1])
            common.say(common.format_scores(pd.DataFrame([scores], [f"seed {seed}"])))
    mean = np.mean([forecast.mean.numpy() for forecast in forecasts], axis=0)

    if args.out and distributed.is_main():
        table = pd.DataFrame(mean, columns=[f"F{day + 1}" for day in range(HORIZON)])
        table.insert(0, "id", panel.ids)
        write_table(table, args.out)
        common.say(f"wrote {args.out}")
    window = f"d_{cutoff + 1} to d_{cutoff + HORIZON}"
    if scored:
        levels = scoring.wrmsse_by_level(data, cutoff, mean)
        common.say(levels.to_string(float_format="{:.4f}".format))
        common.say(f"WRMSSE {levels.mean():.4f} on {window}")
    else:
        hint = "" if args.out else "; --out writes the forecast"
        common.say(f"forecast {window}; the files end at d_{data.last_day}, so no score{hint}")
