"""Forecast a CSV, TSV, xlsx or Parquet file of sales, in any usual layout."""

from __future__ import annotations

import argparse
import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from shmoe.commands import common, reading, totals
from shmoe.errors import InputError
from shmoe.forecast import plots
from shmoe.forecast._data import frames
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._files.atomic import replacing
from shmoe.forecast._files.output import check_output, write_table
from shmoe.forecast._files.sales import read_future
from shmoe.forecast._model import distributed
from shmoe.forecast._model.holidays import Holidays
from shmoe.forecast._model.prediction import check_levels
from shmoe.forecast._paths.joint import PATHS
from shmoe.forecast._scoring.backtest import Backtest, defeats
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROLES = {"futr": "known in advance", "hist": "known only afterwards", "stat": "one value a series"}
STANDARD_NAMES = {"id_col": "unique_id", "time_col": "ds", "target_col": "y"}
TRAINING_ONLY = (
    "start",
    "max_steps",
    "seed",
    "freq",
    "val_size",
    "checkpoint",
    "backtest",
    "save",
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
    add("--plot", metavar="F.png", help="draw the six largest forecasts")
    add("--save", metavar="MODEL", help="save the trained model")
    add("--model", metavar="MODEL", help="forecast from a saved model, without training")

    add = parser.add_argument_group("columns (by default, found by name and contents)").add_argument
    add("--id-col", dest="ids", nargs="+", metavar="NAME", help="several are joined by slashes")
    add("--time-col", dest="time", metavar="NAME", help="several are joined by commas: Year,Month")
    add("--target-col", dest="target", metavar="NAME")
    add("--count-rows", action="store_true", help="each row is one sale")
    add("--mask-col", metavar="NAME", help="1 when on sale, 0 when out of stock")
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

    totals.add_arguments(parser)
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
    paths = args.out, args.totals, args.errors, args.plot, args.plot_totals, args.save
    return list(filter(None, paths))


def _check_arguments(args: argparse.Namespace, files: list[str]) -> None:
    if args.dry_run and not args.sales:
        raise InputError("--dry-run needs a SALES file")
    if not args.model and (not args.sales or (args.h is None and not args.dry_run)):
        raise InputError("give a SALES file and --horizon, or --model")
    if not (_outputs(args) or args.backtest is not None or args.dry_run):
        raise InputError(
            "there is nothing to do; give --out, --totals, --backtest, --plot or --save"
        )
    if args.model and any(getattr(args, name) is not None for name in TRAINING_ONLY):
        raise InputError(
            "--model does not train, so it takes none of --start, --steps, --seed, --freq, "
            "--val-size, --checkpoint, --holidays, --backtest and --save"
        )
    inputs = [args.sales, args.model, args.future, *files]
    common.check_outputs([*_outputs(args), args.checkpoint], inputs)
    for flag, path in (("--plot", args.plot), ("--plot-totals", args.plot_totals)):
        if path and Path(path).suffix[1:].lower() not in ("png", "svg", "pdf", "jpg"):
            raise InputError(f"{flag} is {path}, but must end in .png, .svg, .pdf or .jpg")
        if path:
            plots.new_figure()


def _open_model(args: argparse.Namespace, names: dict[str, list[str]]) -> Forecaster:
    """A new or saved model, set to read the frames that `read_sales` makes."""
    if not args.model:
        lists = {f"{role}_exog_list": names[role] for role in ROLES}
        return Forecaster.from_settings(
            common.with_arguments(Settings(), args, duplicates="sum", **lists)
        )
    model = Forecaster.load(args.model, device=args.device)
    saved, schema = model.settings, model.fitted.schema
    if args.h not in (None, saved.h):
        raise InputError(f"--horizon is {args.h}, but {args.model} was trained for {saved.h}")
    encodings = schema.future | schema.past | schema.static
    if unknown := [name for role in ROLES for name in names[role] if name not in encodings]:
        raise InputError(f"{args.model} was trained without the covariate {unknown[0]!r}")
    labels = [name for name, encoding in encodings.items() if encoding.categories is not None]
    changes = {"duplicates": "sum", "cat_exog_list": labels, **STANDARD_NAMES}
    model.settings = common.with_arguments(saved, args, **changes)
    return model


def _check_results(args: argparse.Namespace, panel: Panel, settings: Settings) -> None:
    """Fails now rather than after training."""
    for path, rows in ((args.out, settings.h), (args.errors, 1)):
        if path:
            check_output(path, len(panel.ids) * rows, panel.ids)
    if settings.holidays and not args.model:
        Holidays.fit(settings.holidays, panel.grid)


def _image(figure: Figure, path: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:], dpi=110)
    return image.getvalue()


class _Job(NamedTuple):
    """What the flags and the files come to."""

    model: Forecaster
    panel: Panel
    futr_df: pd.DataFrame | None
    asked: totals.Asked
    levels: list[float]


def _read(args: argparse.Namespace) -> _Job:
    pairs = {
        role: [item.partition("=") for item in getattr(args, f"{role}_exog")] for role in ROLES
    }
    files = {name: file for items in pairs.values() for name, _, file in items if file}
    asked = totals.Asked.of(args)
    _check_arguments(args, [*files.values(), *asked.files.values()])
    levels = check_levels(args.level)
    model = _open_model(args, {role: [item[0] for item in items] for role, items in pairs.items()})
    panel, futr_df = model.fitted.history if args.model else None, None
    options = asked.reading(reading.options_of(args, model.settings), model.settings, panel)
    if args.sales or panel is None:
        panel, sales = reading.read(args, model, options, files)
        futr_df = sales.futr_df
    panel = asked.described(panel, options, model.settings)
    if args.future:
        if not model.settings.futr_exog_list:
            raise InputError("--future needs --futr-exog to name its covariates")
        futr_df = read_future(args.future, options, model.settings.futr_exog_list)
    return _Job(model, panel, futr_df, asked, levels)


def _backtest(job: _Job, windows: int) -> Backtest:
    backtest = run_backtest(job.panel, job.model.settings, windows)
    scores = backtest.scores(job.levels[0])
    common.say(f"backtest on the last {windows * job.model.settings.h} periods:")
    common.say(common.format_scores(scores))
    common.warn(*defeats(scores))
    job.asked.report(backtest, job.panel, job.levels[0])
    return backtest


class _Results(NamedTuple):
    forecast: pd.DataFrame | None
    backtest: Backtest | None
    totals: pd.DataFrame | None
    cumulative: pd.DataFrame | None


def _write(args: argparse.Namespace, job: _Job, results: _Results) -> None:
    """Figures are drawn first, and replace their files last."""
    figures = {}
    if args.plot:
        figures[args.plot] = plots.plot_forecast(frames.history_frame(job.panel), results.forecast)
    if args.plot_totals:
        figures[args.plot_totals] = plots.plot_cumulative(results.cumulative)
    with contextlib.ExitStack() as drafts:
        for path, figure in figures.items():
            drafts.enter_context(replacing(path)).write_bytes(_image(figure, path))
        if args.errors and results.backtest:
            write_table(results.backtest.errors(), args.errors)
        if args.out:
            write_table(results.forecast, args.out)
        if results.totals is not None:
            keys = list(results.totals).index(job.model.settings.time_col)
            write_table(results.totals, args.totals, keys)


def run(args: argparse.Namespace) -> None:
    args = reading.with_defaults(args, add_arguments)
    if args.errors and args.backtest is None:
        args.backtest = 1
    model, panel, futr_df, asked, levels = job = _read(args)
    settings = model.settings

    # A plot alone beside --backtest shows the backtest, which needs no future covariates.
    ahead = args.out or (args.plot and args.backtest is None)
    summed = args.totals or args.plot_totals
    _check_results(args, panel, settings)
    asked.check(panel, settings, args.totals)
    if ahead or summed:
        frames.with_future(panel.tail(1), futr_df, settings)
    if args.dry_run:
        return
    common.say(common.describe_backend(settings))
    distributed.join(distributed.pick_device(settings.device))

    backtest = None if args.backtest is None else _backtest(job, args.backtest)
    if not args.model and (ahead or summed or args.save):
        model.fit_panel(panel)
    if args.save:
        model.save(args.save)
    forecast = table = running = None
    if ahead:
        forecast = model.forecast_frame(panel, futr_df, levels)
    elif args.plot and backtest:
        forecast = backtest.to_frame(levels)
    if summed:
        paths = model.paths(panel, futr_df, asked.n_paths or PATHS, seed=0)
        table = asked.table(paths, settings, levels) if args.totals else None
        running = asked.cumulative(paths, settings, levels) if args.plot_totals else None
    if distributed.is_main():
        _write(args, job, _Results(forecast, backtest, table, running))
    for path in _outputs(args):
        common.say(f"wrote {path}")
