"""Train on Kaggle's M5 files, forecast 28 days, and score them if their sales are there."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast import metrics
from shmoe.forecast._io.output import check_output, write_table
from shmoe.forecast._m5 import alignment, quantiles, recipe, scoring, submission
from shmoe.forecast._m5.data import DAY_COLUMNS, HIERARCHY, HORIZON, M5Data, files_in, load_m5
from shmoe.forecast._model import distributed
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._paths.joint import PATHS, check_paths
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.history import History
from shmoe.forecast.settings import Settings

WINDOWS = 4
FOUR_PLACES = "{:.4f}".format


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dir", metavar="DIR", help="the folder of the files, plain or gzipped")
    add("--cutoff", type=int, default=1913, help="the last day trained on")
    add(
        "--windows",
        type=int,
        nargs="?",
        const=WINDOWS,
        default=1,
        metavar="N",
        help=f"train and score at N cutoffs, 28 days apart and up to --cutoff (N: {WINDOWS})",
    )
    add("--out", metavar="F.csv", help="write id,F1,...,F28")
    add("--quantiles", metavar="F.csv", help="write the nine quantiles of all twelve levels")
    add("--kaggle", action="store_true", help="write both in the layout of a Kaggle submission")
    add("--paths", type=int, default=PATHS, metavar="N", help=f"behind them (default: {PATHS})")
    add("--no-align", dest="align", action="store_false", help="use the plain Forecaster alone")
    add("--save", metavar="MODEL", help="save the plain Forecaster")
    common.add_spelling_arguments(parser)
    common.add_training_arguments(parser).add_argument(
        "--ensemble",
        type=int,
        nargs="?",
        const=recipe.ENSEMBLE,
        metavar="K",
        help=f"average the means of K networks (default: {recipe.ENSEMBLE}, or 1 if not aligned)",
    )


def run(args: argparse.Namespace) -> None:
    args = argparse.Namespace(**{"kaggle": False, **vars(args)})
    settings = common.with_arguments(Settings(h=HORIZON), args)
    if args.kaggle:
        submission.check_cutoff(args.cutoff)
        if not (args.out or args.quantiles):
            raise InputError("--kaggle is the layout of --out and --quantiles, so it needs one")
    for flag in ("ensemble", "windows", "paths"):
        if (value := getattr(args, flag)) is not None and value < 1:
            raise InputError(f"--{flag} is {value}, but must be 1 or more")
    check_paths(args.paths, settings.seed, HORIZON)
    for path in filter(None, (args.out, args.quantiles)):
        check_output(path)
    common.check_outputs([args.out, args.quantiles, args.save], files_in(args.dir))
    options = ReadOptions(date_order=args.date_order, decimal=args.decimal, encoding=args.encoding)
    data = load_m5(args.dir, options)
    cutoffs = _cutoffs(data, args.cutoff, args.windows)
    common.say(*data.notes, common.describe_backend(settings))

    rows = {cutoff: _window(args, settings, data, cutoff) for cutoff in cutoffs}
    if len(rows) > 1:
        table = pd.DataFrame(rows).T.rename_axis(columns="cutoff")
        table.loc["mean"] = table.mean()
        shares = {name: "{:+.2%}".format for name in table if "bias" in name}
        common.say(table.to_string(float_format=FOUR_PLACES, formatters=shares))


def _cutoffs(data: M5Data, last: int, windows: int) -> range:
    first, earliest = last - (windows - 1) * HORIZON, data.first_day + HORIZON
    if data.actuals(last) is None and windows > 1:
        raise InputError(
            f"--windows scores the 28 days after d_{last}, but the sales end at d_{data.last_day}"
        )
    if first < earliest:
        most = 1 + (last - earliest) // HORIZON
        raise InputError(f"--windows is {windows}, but these files allow {most} up to d_{last}")
    return range(first, last + 1, HORIZON)


def _window(
    args: argparse.Namespace, settings: Settings, data: M5Data, cutoff: int
) -> dict[str, float]:
    """Trains, writes the files if it is the last, and gives the scores if there are any."""
    panel, actual = recipe.plain_panel(data, cutoff), data.actuals(cutoff)
    writes = cutoff == args.cutoff and distributed.is_main()
    common.say(f"{len(panel.ids):,} series; training on d_{data.first_day} to d_{cutoff}")
    days, least = alignment.history_days(data, cutoff), alignment.LEAST_DAYS
    save, groups, plain = args.save if cutoff == args.cutoff else None, None, {}
    if args.align and days < least:
        common.say(f"the sums are not aligned: that needs {least} days, not {days}")
    elif args.align:
        if save or actual is not None:
            alone = _trained(recipe.member(settings, panel, 0), save)[1]
            plain = _scored(data, cutoff, alone, f"plain Forecaster, seed {settings.seed}")
        groups, factors = alignment.regress(data, *alignment.group_totals(data, cutoff))
        panel, save = recipe.with_seasons(panel, groups.codes, factors), None

    forecasts = []
    for number in range(args.ensemble or (recipe.ENSEMBLE if groups else 1)):
        member = recipe.member(settings, panel, number)
        model, own = _trained(member, None if number else save)
        if not number:
            first = model
        forecasts.append(own)
        name = f"{member.kind} network, seed {member.settings.seed}"
        _scored(data, cutoff, recipe.combine([own], groups), name)
    forecast = recipe.combine(forecasts, groups)
    mean = forecast.mean.numpy()
    if args.out and writes:
        table = pd.DataFrame(mean, columns=DAY_COLUMNS)
        table.insert(0, "id", panel.ids)
        write_table(submission.means(data.series, mean, cutoff) if args.kaggle else table, args.out)
        common.say(f"wrote {args.out}")

    if args.quantiles or actual is not None:
        dependence = first.dependence or Dependence()
        paths = quantiles.joint_paths(
            panel, forecast, dependence, groups, args.paths, settings.seed
        )
        found = quantiles.by_level(data.series, paths)
    if args.quantiles and writes:
        if args.kaggle:
            write_table(submission.quantiles(data.series, found, cutoff), args.quantiles)
        else:
            table = quantiles.to_frame(data.series, found)
            write_table(table, args.quantiles, 1 + len(HIERARCHY), numbers=["level"])
        common.say(f"wrote {args.quantiles}")
    if actual is None:
        hint = "" if args.out or args.quantiles else "; --out writes the forecast"
        common.say(
            f"forecast {_days(cutoff)}; the files end at d_{data.last_day}, so no score{hint}"
        )
        return {}
    beside = {f"plain {name}": plain[name] for name in ("WRMSSE", "bias") if plain}
    return {**_report(data, cutoff, mean, found), "bias": metrics.bias(actual, mean), **beside}


def _trained(member: recipe.Member, save: str | None) -> tuple[Forecaster, Counts]:
    """With its forecast."""
    model = Forecaster.from_settings(member.settings).fit(History(member.panel))
    if save:
        model.save(save)
    return model, recipe.forecast(model, member.panel)


def _scored(data: M5Data, cutoff: int, forecast: Counts, name: str) -> dict[str, float]:
    """Prints and gives its scores, if the sales are there."""
    if data.actuals(cutoff) is None:
        return {}
    scores = scoring.scores(data, cutoff, forecast)
    common.say(common.format_scores(pd.DataFrame([scores], [name])))
    return scores


def _report(
    data: M5Data, cutoff: int, mean: np.ndarray, found: list[np.ndarray]
) -> dict[str, float]:
    squared = scoring.wrmsse_by_level(data, cutoff, mean)
    levels = pd.DataFrame({"RMSSE": squared, "SPL": scoring.wspl_by_level(data, cutoff, found)})
    scores = {"WSPL": levels["SPL"].mean(), "WRMSSE": squared.mean()}
    common.say(levels.to_string(float_format=FOUR_PLACES))
    common.say(*(f"{name} {value:.4f} on {_days(cutoff)}" for name, value in scores.items()))
    return dict(reversed(scores.items()))


def _days(cutoff: int) -> str:
    return f"d_{cutoff + 1} to d_{cutoff + HORIZON}"
