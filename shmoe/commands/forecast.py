"""Forecast a CSV, TSV, xlsx or Parquet file of sales, in any usual layout."""

from __future__ import annotations

import argparse
import contextlib
import sys
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from shmoe.commands import asking, common, figures, reading, stock, totals
from shmoe.errors import InputError
from shmoe.forecast import plots
from shmoe.forecast._data.cells import show
from shmoe.forecast._io.atomic import descriptor_of, replacing
from shmoe.forecast._io.output import check_output, write_table
from shmoe.forecast._model import distributed
from shmoe.forecast._model.prediction import check_levels
from shmoe.forecast._reading import describing
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.side_files import read_future, read_static
from shmoe.forecast.evaluation import Evaluation
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.history import History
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
    meaning = "score the last N horizons (default: 1, or with --stock enough for eight orders)"
    add("--backtest", type=int, nargs="?", const=True, metavar="N", help=meaning)
    add("--errors", metavar="F.csv", help="each series' errors in the backtest")
    add("--dry-run", action="store_true", help="show how the file is read, and stop")
    add("--save", metavar="MODEL", help="save the trained model")
    add("--model", metavar="MODEL", help="join SALES to a saved model's history, without training")

    add = parser.add_argument_group("joining SALES to --model").add_argument
    add("--absent", choices=("zero", "unknown"), help="what the cells with no row are, if it asks")
    add("--force", action="store_true", help="join rows that do not seem to continue the history")
    add("--undo", action="store_true", help="first take back the model's latest join")
    add("--no-join", dest="join", action="store_false", help="SALES replaces that history")

    add = parser.add_argument_group("columns (by default, found by name and contents)").add_argument
    add("--id-col", dest="ids", nargs="+", metavar="NAME", help="several are joined by slashes")
    add("--time-col", dest="time", metavar="NAME", help="several are joined by commas: Year,Month")
    add("--target-col", dest="target", metavar="NAME")
    add("--one-series", action="store_true", help="no column holds ids")
    add("--count-rows", action="store_true", help="each row is one sale")
    add("--mask-col", metavar="NAME[=FILE]", help="1 when on sale, 0 when out of stock")
    add("--sold-out-col", metavar="NAME[=FILE]", help="1 when demand was at least the sales")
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
    tables = args.out, args.stock, args.totals, args.errors
    return list(filter(None, [*tables, args.plot, args.plot_totals, args.plot_stock, args.save]))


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
    if (args.undo and not args.model) or (
        (args.absent or args.force) and not (args.model and args.sales)
    ):
        raise InputError(
            "--undo needs --model, and --absent and --force a SALES file to join to it"
        )
    others = [path for path in _outputs(args) if path is not args.save]
    common.check_outputs([*others, args.checkpoint], [args.sales, args.model, args.future, *files])
    common.check_outputs([args.save], [args.sales, args.future, args.checkpoint, *others, *files])
    figures.check_arguments(args)


def _marks(args: argparse.Namespace) -> dict[str, tuple[str, str]]:
    """The column and any file of each setting for stock-outs that is given."""
    given = {flag: getattr(args, flag) for flag in ("mask_col", "sold_out_col")}
    return {flag: common.name_and_file(text) for flag, text in given.items() if text}


def _open_model(
    args: argparse.Namespace, names: dict[str, list[str]], columns: list[str]
) -> tuple[Forecaster, dict[str, Any]]:
    """A new or saved model, set to read the reader's frames and to keep those static `columns`.
    Also the settings that a saved one gets back before it is saved again."""
    marks = {flag: name for flag, (name, _) in _marks(args).items()}
    if not args.model:
        lists = {f"{role}_exog_list": names[role] for role in ROLES}
        settings = common.with_arguments(
            Settings(duplicates="sum", static_cols=columns), args, **lists, **marks
        )
        return Forecaster(**settings.as_given()), {}
    model = Forecaster.load(args.model, device=args.device, backend=args.backend or "auto")
    saved = model.settings
    if args.h not in (None, saved.h):
        raise InputError(f"--horizon is {args.h}, but {args.model} was trained for {saved.h}")
    known = {*saved.futr_exog_list, *saved.hist_exog_list, *saved.stat_exog_list}
    if unknown := [name for role in ROLES for name in names[role] if name not in known]:
        raise InputError(f"{args.model} was trained without the covariate {unknown[0]!r}")
    kept = {name: getattr(saved, name) for name in (*STANDARD_NAMES, "duplicates")}
    changes = {"duplicates": "sum", "cat_exog_list": saved.cat_exog_list, **STANDARD_NAMES}
    columns = list(dict.fromkeys([*saved.static_cols, *columns]))
    model.settings = common.with_arguments(saved, args, static_cols=columns, **changes, **marks)
    if args.undo:
        last = model.undo().history.ends.max()
        common.say(f"took back the latest join; the history ends on {show(last)}")
    return model, kept | {"ends": args.ends or saved.ends}


class _Job(NamedTuple):
    """What the flags and the files come to."""

    model: Forecaster
    kept: dict[str, Any]  # see `_open_model`
    history: History
    given: dict[str, Any]  # df, futr_df and static_df, for the methods that forecast
    summed: totals.Asked
    ordered: stock.Asked
    levels: list[float]


def _options(
    args: argparse.Namespace, model: Forecaster, summed: totals.Asked, ordered: stock.Asked
) -> ReadOptions:
    """Those that bring the columns of the terms and the groups along from the sales file."""
    options = reading.options_of(args, model)
    elsewhere = {*summed.files, *ordered.files, *model.settings.stat_exog_list}
    named = dict.fromkeys([*summed.groups, *ordered.columns])
    groups = [name for name in summed.groups if name not in model.settings.stat_exog_list]
    return replace(
        options,
        labels=[name for name in named if name not in elsewhere],
        groups=[name for name in groups if name not in elsewhere],
        categorical=[*options.categorical, *(c for c in groups if c not in ordered.columns)],
        on_hand=ordered.counted,
        prices=bool(args.stock) and "price" not in ordered.terms,
    )


def _read(args: argparse.Namespace) -> _Job:
    pairs = {role: list(map(common.name_and_file, getattr(args, f"{role}_exog"))) for role in ROLES}
    named = chain(*pairs.values(), _marks(args).values())
    files = {name: file for name, file in named if file}
    summed, ordered = totals.Asked.of(args), stock.Asked.of(args)
    of_items = summed.files | ordered.files
    _check_arguments(args, [*files.values(), *of_items.values(), *ordered.open_orders[1:]])
    levels, names = (
        check_levels(args.level),
        {r: [p[0] for p in items] for r, items in pairs.items()},
    )
    model, kept = _open_model(args, names, list(dict.fromkeys([*summed.groups, *ordered.columns])))
    options, settings = _options(args, model, summed, ordered), model.settings

    sales = reading.read(args, model, options, files) if args.sales else None
    ids = pd.Index(sales.static_df["unique_id"]) if sales else model.history.ids
    how = sales.how if sales else model.metadata.get("reading") or {}
    options = replace(options, id_cols=options.id_cols or how.get("id_cols", ()))
    ordered = ordered.with_open_orders(options, ids)
    static = read_static(of_items, options, ids).rename_axis("unique_id").reset_index()
    given = {"df": None, "futr_df": sales and sales.futr_df, "static_df": static}
    if sales:
        more = static.drop(columns=sales.static_df.columns.drop("unique_id"), errors="ignore")
        whole = sales.static_df.merge(more, "left", on="unique_id")
        history = reading.hand_over(args, model, sales._replace(static_df=whole))
        given["df"] = None if args.join else history
        if sales.on_hand is not None:
            ordered = ordered._replace(terms=ordered.terms | {"on_hand": sales.on_hand})
    else:
        history = model.history
    if args.stock and "price" not in ordered.terms:
        price = history.price_column(*ordered.terms.values())
        ordered = ordered._replace(terms=ordered.terms | {"price": price})
    if args.future:
        if not (planned := [*settings.futr_exog_list, *filter(None, [settings.open_col])]):
            raise InputError("--future needs --futr-exog or --open-col to name its columns")
        given["futr_df"] = read_future(args.future, options, list(dict.fromkeys(planned)))
    if args.h is None and args.lead_time and not args.model:
        h = history.longest_cover(**ordered.policy)
        model.settings = model.settings.replace(h=h)
        common.say(f"the horizon is {h} periods, the longest that stock must cover")
    return _Job(model, kept, history, given, summed, ordered, levels)


def _check_sense(job: _Job) -> None:
    sales, series = int((job.history.sales(None)["y"] > 0).sum()), len(job.history.ids)
    if not sales or series > max(FEW_SERIES, sales / 2):
        raise InputError(
            f"it has {series:,} series with {sales:,} sales among them; name the columns with "
            "--id-col, --time-col and --target-col"
        )


def _paths(args: argparse.Namespace) -> dict[str, Any]:
    return {} if args.paths is None else {"n_paths": args.paths}


def _check_results(args: argparse.Namespace, job: _Job, is_ahead: bool) -> None:
    """Fails now rather than after training."""
    history, h, by = job.history, job.model.settings.h, job.summed.by
    request = job.summed.request(h) if args.totals or args.plot_totals or not args.stock else None
    job.model.check(
        job.given["df"] if args.model else history,
        job.given["futr_df"],
        job.given["static_df"],
        plan=is_ahead,
        stock=job.ordered.terms if args.stock else None,
        totals=request,
        **_paths(args),
    )
    ids, static = history.ids, history.static.assign(unique_id=history.ids)
    names = static[name].dropna() if (name := describing.description(history.static)) else ()
    keys = static.filter(["unique_id"] if by is None else by).drop_duplicates()
    tables = (
        (args.out, len(ids) * h, ids),
        (args.errors, len(ids), ids),
        (args.stock, len(ids), [*ids, *names]),
        (args.totals, len(keys) * (1 if by is None or args.lead_time else h), keys.to_numpy().flat),
    )
    for path, rows, texts in tables:
        if path:
            check_output(path, rows, texts)
    figures.chosen(args.plot_items, ids)


def _backtest(args: argparse.Namespace, job: _Job) -> Evaluation:
    h, windows = job.model.settings.h, int(args.backtest)
    if args.backtest is True and args.stock:
        windows = job.history.windows_to_play(h, **job.ordered.policy)
    found, level = job.model.evaluate(job.history, windows), job.levels[0]
    scores = found.scores(level)
    common.say(f"backtest on the last {windows * h} periods:")
    common.say(common.format_scores(scores))
    if args.totals or not args.stock:
        table = found.totals(
            job.summed.periods, job.summed.by, job.summed.service_level, level, **_paths(args)
        )
        common.say("totals, and their service level:", common.format_scores(table))
    if args.stock:
        common.say("the orders, played in turn, against a bootstrap of each item's own history:")
        common.say(common.format_scores(found.stock(**job.ordered.policy, **_paths(args))))
    return found


def _save(args: argparse.Namespace, job: _Job) -> None:
    reads_files = job.model.settings
    job.model.settings = reads_files.replace(**job.kept)
    job.model.save(args.save)
    job.model.settings = reads_files


def _forecast(args: argparse.Namespace, job: _Job, by_period: bool) -> dict[str, pd.DataFrame]:
    """By the flag of each result."""
    model, given, results = job.model, job.given | _paths(args), {}
    bands: dict[str, Any] = {"level": job.levels, "quantiles": job.summed.quantiles}
    if by_period:
        results["out"] = model.predict(given["futr_df"], job.levels, given["df"])
    if args.stock:
        results["stock"] = model.stock(**job.ordered.terms, **given)
        common.say(*stock.describe(results["stock"]))
    if args.plot_stock:
        drawn = figures.of_the_list(results["stock"], args.plot_items)
        results["shelf"] = model.shelf(drawn, on_order=job.ordered.terms.get("on_order"), **given)
    if args.totals:
        results["totals"] = model.predict_totals(
            **given, **bands, **job.summed.request(model.settings.h)
        )
    if args.plot_totals:
        results["plot_totals"] = model.predict_totals(
            **given, **bands, by=job.summed.by, cumulative=True
        )
    return results


def _write(
    args: argparse.Namespace, job: _Job, results: dict[str, pd.DataFrame], past: Evaluation | None
) -> None:
    """Figures are drawn first, and replace their files last."""
    images = {}
    if args.plot:
        ids = figures.chosen(args.plot_items, job.history.ids)
        ids = figures.worst(past.errors()) if past and args.plot_worst else ids
        tested = past.forecasts(job.levels) if past else None
        figure = plots.plot_forecast(job.history.sales(), results.get("out"), ids, backtest=tested)
        images[args.plot] = figures.image(figure, args.plot)
    if path := args.plot_totals:
        images[path] = figures.image(plots.plot_cumulative(results["plot_totals"]), path)
    if path := args.plot_stock:
        images[path] = figures.image(plots.plot_shelf(results["shelf"]), path)
    with contextlib.ExitStack() as drafts:
        for path, image in images.items():
            drafts.enter_context(replacing(path)).write_bytes(image)
        if args.errors and past:
            write_table(past.errors(), args.errors)
        if args.out:
            write_table(results["out"], args.out)
        if args.stock:
            stock.write(results["stock"], args.stock, job.model.metadata.get("reading") or {})
        if args.totals:
            write_table(results["totals"], args.totals, list(results["totals"]).index("ds"))


def _run(args: argparse.Namespace, job: _Job) -> None:
    model, settings = job.model, job.model.settings
    # Without the plan that a forecast needs, a plot beside --backtest shows that alone.
    lacks_plan = bool(settings.futr_exog_list) and job.given["futr_df"] is None
    by_period = bool(args.out or (args.plot and not (lacks_plan and args.backtest is not None)))
    is_ahead = bool(by_period or args.stock or args.totals or args.plot_totals)
    _check_results(args, job, is_ahead)
    if args.dry_run:
        return
    common.say(common.describe_backend(settings))
    distributed.join(distributed.pick_device(settings.device))

    past = None if args.backtest is None else _backtest(args, job)
    if not args.model and (is_ahead or args.save):
        model.fit(job.history)
    if args.save:
        _save(args, job)
    results = _forecast(args, job, by_period)
    if distributed.is_main():
        _write(args, job, results, past)
    for path in _outputs(args):
        common.say(f"wrote {path}")


def run(args: argparse.Namespace) -> None:
    if (args.errors or args.plot_worst) and args.backtest is None:
        args.backtest = True
    # A result that goes to the standard output has that to itself.
    is_piped = any(descriptor_of(path) == 1 for path in _outputs(args))
    with contextlib.redirect_stdout(sys.stderr if is_piped else sys.stdout):
        _run(*asking.settled(args, add_arguments, _read, _check_sense))
