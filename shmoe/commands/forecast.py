"""Forecast a CSV, TSV, xlsx or Parquet file of sales, in any usual layout."""

from __future__ import annotations

import argparse
import contextlib
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.commands import asking, common, figures, reading, stock, totals
from shmoe.errors import InputError
from shmoe.forecast import plots
from shmoe.forecast._data import frames, labels, plans
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._files.atomic import descriptor_of, replacing
from shmoe.forecast._files.output import check_output, write_table
from shmoe.forecast._files.sales import Reading, read_future
from shmoe.forecast._model import distributed, saving
from shmoe.forecast._model.holidays import Holidays
from shmoe.forecast._model.prediction import check_levels
from shmoe.forecast._model.saving import Fitted
from shmoe.forecast._paths.joint import PATHS, check_paths
from shmoe.forecast._paths.stock import orders
from shmoe.forecast._scoring.backtest import Backtest, defeats
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.settings import Settings

ROLES = {"futr": "known in advance", "hist": "known only afterwards", "stat": "one value a series"}
FEW_SERIES = 20
STANDARD_NAMES = {"id_col": "unique_id", "time_col": "ds", "target_col": "y"}
TRAINING_ONLY = (
    "start",
    "max_steps",
    "seed",
    "freq",
    "val_size",
    "checkpoint",
    "backtest",
    "holidays",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sales", metavar="SALES", nargs="?", help="the sales file; optional with --model")
    add("--horizon", type=int, dest="h", metavar="H", help="how many periods to forecast")
    add("--out", metavar="F.csv", help="the forecast, as .csv, .tsv, .xlsx or .parquet")
    add("--level", type=float, nargs="+", default=[80], help="bands, in per cent (default: 80)")
    add("--backtest", type=int, nargs="?", const=1, metavar="N", help="score the last N horizons")
    add("--errors", metavar="F.csv", help="each series' errors in the backtest")
    add("--dry-run", action="store_true", help="show how the file is read, and stop")
    add("--save", metavar="MODEL", help="save the trained model")
    add("--model", metavar="MODEL", help="join SALES to a saved model's history, without training")
    add("--no-join", dest="join", action="store_false", help="SALES replaces that history")

    add = parser.add_argument_group("columns (by default, found by name and contents)").add_argument
    add("--id-col", dest="ids", nargs="+", metavar="NAME", help="several are joined by slashes")
    add("--time-col", dest="time", metavar="NAME", help="several are joined by commas: Year,Month")
    add("--target-col", dest="target", metavar="NAME")
    add("--one-series", action="store_true", help="no column holds ids")
    add("--count-rows", action="store_true", help="each row is one sale")
    add("--mask-col", metavar="NAME", help="1 when on sale, 0 when out of stock")
    add("--open-col", metavar="NAME", help="0 when closed: unknown before, and no sale ahead")
    for role, meaning in ROLES.items():
        meaning = f"covariates, {meaning}: columns of SALES, or of FILE"
        add(
            f"--{role}-exog",
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME[=FILE]",
            help=meaning,
        )
    add("--categorical", nargs="+", dest="cat_exog_list", metavar="NAME", help="numbers as labels")
    add("--future", metavar="FILE", help="the next H periods of the --futr-exog covariates")
    add("--holidays", metavar="COUNTRY", help="public holidays, such as US or DE-BY")

    stock.add_arguments(parser)
    totals.add_arguments(parser)
    figures.add_arguments(parser)
    reading.add_arguments(parser)
    add = common.add_training_arguments(parser).add_argument
    add(
        "--start",
        choices=("scratch", "pretrained"),
        help="the network to train (default: pretrained)",
    )
    add("--val-size", type=int, metavar="N", help="stop early, judged on the last N periods")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")


def _outputs(args: argparse.Namespace) -> list[str]:
    paths = args.out, args.stock, args.totals, args.errors, args.plot, args.plot_totals, args.save
    return list(filter(None, paths))


def _check_arguments(args: argparse.Namespace, files: list[str]) -> None:
    if args.dry_run and not args.sales:
        raise InputError("--dry-run needs a SALES file")
    if not args.model and (
        not args.sales or not (args.h is not None or args.lead_time or args.dry_run)
    ):
        raise InputError("give a SALES file and --horizon or --lead-time, or --model")
    if not (_outputs(args) or args.backtest is not None or args.dry_run):
        raise InputError(
            "there is nothing to do; give --out, --stock, --totals, --backtest, --plot or --save"
        )
    if args.model and any(getattr(args, name) is not None for name in TRAINING_ONLY):
        raise InputError(
            "--model does not train, so it takes none of --start, --steps, --seed, --freq, "
            "--val-size, --checkpoint, --holidays and --backtest"
        )
    is_fitted = args.out or args.stock or args.totals or args.plot_totals or args.save
    if args.checkpoint and args.backtest is not None and not is_fitted:
        raise InputError(
            "--checkpoint saves the final training, which --backtest alone lacks; "
            "add --out or --save"
        )
    if not args.join and (args.save or not args.model):
        raise InputError("--no-join needs --model, and leaves it as it is, so it takes no --save")
    others = [path for path in _outputs(args) if path is not args.save]
    common.check_outputs([*others, args.checkpoint], [args.sales, args.model, args.future, *files])
    common.check_outputs([args.save], [args.sales, args.future, args.checkpoint, *others, *files])
    figures.check_arguments(args)


def _open_model(
    args: argparse.Namespace, names: dict[str, list[str]]
) -> tuple[Forecaster, Settings]:
    """A new or saved model, set to read the frames that `sales.read` makes, and the settings that a
    saved one keeps."""
    if not args.model:
        lists = {f"{role}_exog_list": names[role] for role in ROLES}
        settings = common.with_arguments(Settings(), args, duplicates="sum", **lists)
        return Forecaster.from_settings(settings), settings
    model = Forecaster.load(args.model, device=args.device)
    saved, schema = model.settings, model.fitted.schema
    if args.h not in (None, saved.h):
        raise InputError(f"--horizon is {args.h}, but {args.model} was trained for {saved.h}")
    encodings = schema.future | schema.past | schema.static
    if unknown := [name for role in ROLES for name in names[role] if name not in encodings]:
        raise InputError(f"{args.model} was trained without the covariate {unknown[0]!r}")
    coded = [name for name, encoding in encodings.items() if encoding.categories is not None]
    kept = common.with_arguments(saved, args, cat_exog_list=saved.cat_exog_list)
    model.settings = kept.replace(duplicates="sum", cat_exog_list=coded, **STANDARD_NAMES)
    return model, kept


def _check_results(args: argparse.Namespace, panel: Panel, settings: Settings) -> None:
    """Fails now rather than after training."""
    for path, rows in ((args.out, settings.h), (args.errors, 1)):
        if path:
            check_output(path, len(panel.ids) * rows, panel.ids)
    figures.chosen(args.plot_items, panel)
    if settings.holidays and not args.model:
        Holidays.fit(settings.holidays, panel.grid)


class _Job(NamedTuple):
    """What the flags and the files come to."""

    model: Forecaster
    kept: Settings
    fitted: Panel  # what a new model trains on
    panel: Panel  # the same with the items' names, and those that only the plan has
    sales: Reading | None
    futr_df: pd.DataFrame | None
    asked: totals.Asked
    ordered: stock.Asked
    levels: list[float]


def _with_names(panel: Panel, sales: Reading | None) -> Panel:
    """They come after the fit, which would take an item's name or price for a group."""
    if sales is None or (table := sales.described) is None:
        return panel
    ids, columns = pd.Index(table["unique_id"]), table.drop(columns="unique_id")
    return replace(panel, labels=labels.overlaid(panel, ids, columns))


def _read(args: argparse.Namespace) -> _Job:
    pairs = {role: list(map(common.name_and_file, getattr(args, f"{role}_exog"))) for role in ROLES}
    files = {name: file for items in pairs.values() for name, file in items if file}
    asked, ordered = totals.Asked.of(args), stock.Asked.of(args)
    asked = asked._replace(files=asked.files | ordered.files)
    _check_arguments(args, [*files.values(), *asked.files.values()])
    levels = check_levels(args.level)
    model, kept = _open_model(args, {role: [p[0] for p in items] for role, items in pairs.items()})
    panel, sales = model.fitted.history if args.model else None, None
    options = asked.reading(reading.options_of(args, model.settings), model.settings, panel)
    options = ordered.reading(options, list(model.settings.stat_exog_list))
    if args.sales or panel is None:
        remembered = model.fitted.schema.reading if args.model else None
        own = replace(options, describes=bool(args.stock or args.save), remembered=remembered)
        panel, sales = reading.take(args, model, own, files)
    futr_df, settings = sales.sales.futr_df if sales else None, model.settings
    if args.future:
        if not (names := [*settings.futr_exog_list, *filter(None, [settings.open_col])]):
            raise InputError("--future needs --futr-exog or --open-col to name its columns")
        futr_df = read_future(args.future, options, list(dict.fromkeys(names)))

    panel = ordered.counted(
        asked.described(panel, options, settings), sales.sales.df if sales else None
    )
    if args.h is None and args.lead_time and not args.model:
        model.settings = settings.replace(h=ordered.terms.longest_cover(panel))
        common.say(f"the horizon is {model.settings.h} periods, the longest that stock must cover")
    if (planned := model._with_launches(panel, futr_df)) is not panel:
        planned = asked.described(planned, options, settings)
    planned = _with_names(planned, sales)
    return _Job(model, kept, panel, planned, sales, futr_df, asked, ordered, levels)


def _backtest(args: argparse.Namespace, job: _Job) -> Backtest:
    backtest = run_backtest(job.fitted, job.model.settings, args.backtest)
    scores = backtest.scores(job.levels[0])
    common.say(f"backtest on the last {args.backtest * job.model.settings.h} periods:")
    common.say(common.format_scores(scores))
    common.warn(*defeats(scores))
    if args.totals or not args.stock:
        job.asked.report(backtest, job.fitted, job.levels[0])
    if args.stock and job.sales:
        named = _with_names(job.fitted, job.sales)
        job.ordered.report(backtest, named, job.sales.sales.df, job.asked.n_paths or PATHS)
    return backtest


def _save(args: argparse.Namespace, job: _Job) -> None:
    model, (network, schema, history) = job.model, job.model.fitted
    history = _with_names(replace(history, labels=job.fitted.labels), job.sales)
    schema = replace(schema, reading=job.sales.how) if job.sales else schema
    settings = job.kept if args.model else model.settings
    saving.save(args.save, settings, Fitted(network, schema, history), model.dependence)


class _Results(NamedTuple):
    forecast: pd.DataFrame | None
    backtest: Backtest | None
    orders: pd.DataFrame | None
    totals: pd.DataFrame | None
    cumulative: pd.DataFrame | None


def _forecast_figure(args: argparse.Namespace, job: _Job, results: _Results) -> bytes:
    forecast, ids = results.forecast, figures.chosen(args.plot_items, job.panel)
    if results.backtest and (args.plot_worst or forecast is None):
        forecast = results.backtest.to_frame(job.levels)
        ids = figures.worst(results.backtest) if args.plot_worst else ids
    figure = plots.plot_forecast(frames.history_frame(job.panel), forecast, ids)
    return figures.image(figure, args.plot)


def _write(args: argparse.Namespace, job: _Job, results: _Results) -> None:
    """Figures are drawn first, and replace their files last."""
    images = {args.plot: _forecast_figure(args, job, results)} if args.plot else {}
    if path := args.plot_totals:
        images[path] = figures.image(plots.plot_cumulative(results.cumulative), path)
    with contextlib.ExitStack() as drafts:
        for path, image in images.items():
            drafts.enter_context(replacing(path)).write_bytes(image)
        if args.errors and results.backtest:
            write_table(results.backtest.errors(), args.errors)
        if args.out:
            write_table(results.forecast, args.out)
        if results.orders is not None:
            stock.write(results.orders, args.stock)
        if results.totals is not None:
            keys = list(results.totals).index(job.model.settings.time_col)
            write_table(results.totals, args.totals, keys)


def _forecast(
    args: argparse.Namespace, job: _Job, by_period: bool, backtest: Backtest | None
) -> _Results:
    model, panel, asked, levels = job.model, job.panel, job.asked, job.levels
    forecast = model.forecast_frame(panel, job.futr_df, levels) if by_period else None
    if not (args.stock or args.totals or args.plot_totals):
        return _Results(forecast, backtest, None, None, None)
    paths, settings = (
        model.paths(panel, job.futr_df, asked.n_paths or PATHS, seed=0),
        model.settings,
    )
    policy = job.ordered.terms.resolve(panel, settings.h) if args.stock else None
    return _Results(
        forecast,
        backtest,
        None if policy is None else orders(paths, policy, settings),
        asked.table(paths, settings, levels) if args.totals else None,
        asked.cumulative(paths, settings, levels) if args.plot_totals else None,
    )


def run(args: argparse.Namespace) -> None:
    if (args.errors or args.plot_worst) and args.backtest is None:
        args.backtest = 1
    # A result that goes to the standard output has that to itself.
    is_piped = any(descriptor_of(path) == 1 for path in _outputs(args))
    with contextlib.redirect_stdout(sys.stderr if is_piped else sys.stdout):
        _run(*asking.settled(args, add_arguments, _read, _check_sense))


def _check_sense(job: _Job) -> None:
    sales, series = np.count_nonzero(job.fitted.y > 0), len(job.fitted.ids)
    if not sales or series > max(FEW_SERIES, sales / 2):
        raise InputError(
            f"it has {series:,} series with {sales:,} sales among them; name the columns with "
            "--id-col, --time-col and --target-col"
        )


def _run(args: argparse.Namespace, job: _Job) -> None:
    model, panel, settings = job.model, job.panel, job.model.settings

    # A plot alone beside --backtest shows the backtest, which needs no future covariates.
    by_period = bool(args.out or (args.plot and args.backtest is None))
    is_ahead = by_period or args.stock or args.totals or args.plot_totals
    _check_results(args, panel, settings)
    if args.stock:
        check_paths(PATHS if args.paths is None else args.paths, 0, settings.h)
        job.ordered.check(panel, settings.h, args.stock)
    if args.totals or args.plot_totals or not args.stock:
        job.asked.check(panel, settings, args.totals)
    if is_ahead:
        plans.with_future(panel.tail(1), job.futr_df, settings)
    if args.dry_run:
        return
    common.say(common.describe_backend(settings))
    distributed.join(distributed.pick_device(settings.device))

    backtest = None if args.backtest is None else _backtest(args, job)
    if not args.model and (is_ahead or args.save):
        model.fit_panel(job.fitted)
    if args.save:
        _save(args, job)
    results = _forecast(args, job, by_period, backtest)
    if distributed.is_main():
        _write(args, job, results)
    for path in _outputs(args):
        common.say(f"wrote {path}")
