"""How `shmoe forecast` reads its sales file, and what it says about it."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace

import pandas as pd

from shmoe.commands import common
from shmoe.forecast._data import frames, suspects
from shmoe.forecast._data.cells import label, listed
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._data.strays import StrayDateWarning
from shmoe.forecast._files import remembering, review, sales
from shmoe.forecast._files.options import LAYOUTS, ReadOptions
from shmoe.forecast._files.report import Caution, Unsettled
from shmoe.forecast._files.sales import Sales
from shmoe.forecast._files.tables import about
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.settings import CHOICES, Settings

SHOWN_SERIES, SHOWN_PERIODS, SHOWN_SUSPECTS = 5, 4, 1000  # by --dry-run


def _freq(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    add = group.add_argument
    add("--layout", choices=LAYOUTS, help="one row a record, or one column a period or an item")
    add("--where", action="append", default=[], metavar="NAME=VALUE", help="pick rows; != drops")
    add("--since", metavar="DATE", help="leave out earlier sales")
    add("--until", metavar="DATE", help="leave out later sales")
    add("--freq", type=_freq, help="h, D, B, W, MS, ...; finer data is summed (default: inferred)")
    common.add_spelling_arguments(group)
    add("--language", metavar="CODE", help="of the months' names, such as de")
    add("--year", type=int, help="of the first month, where the months have none")
    add("--sheet", help="the xlsx sheet's name")
    add("--blanks", choices=("unknown", "zero"), help="empty cells of sales (default: unknown)")
    add("--gaps", choices=CHOICES["gaps"], help="periods with no row (default: zero)")
    add("--ends", choices=CHOICES["ends"], help="series end at their own last row, or the file's")
    add("--negative", choices=CHOICES["negative"], help="negative sales (default: error)")
    add("--fractional", choices=CHOICES["fractional"], help="fractional sales (default: error)")
    add("--outliers", choices=CHOICES["outliers"], help="sales that look mistyped (default: cap)")


def options_of(args: argparse.Namespace, settings: Settings) -> ReadOptions:
    alike = {k: v for k, v in vars(args).items() if k in ReadOptions.__dataclass_fields__}
    columns = args.ids or (), args.time, args.target
    return ReadOptions(*columns, categorical=settings.cat_exog_list, **alike)


def _preview(panel: Panel) -> str:
    """The first known sales of the first series, as the model will see them."""
    first = Panel(
        panel.ids[:SHOWN_SERIES],
        panel.frequency,
        panel.grid,
        panel.stop[:SHOWN_SERIES],
        panel.y[:SHOWN_SERIES],
    )
    rows = frames.history_frame(first, panel.periods).groupby("unique_id", observed=True)
    return str(rows.head(SHOWN_PERIODS).astype({"y": int}).to_string(index=False))


def _to_panel(reading: sales.Reading, model: Forecaster, as_fitted: bool, joins: bool) -> Panel:
    """Under the file's own headers, so that an error names them."""
    df, settings = reading.sales.df, model.settings
    taken = {*df, *settings.stat_exog_list}
    names = {ours: theirs for ours, theirs in reading.headers.items() if theirs not in taken}
    settings = settings.replace(time_col=names.get("ds", "ds"), target_col=names.get("y", "y"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StrayDateWarning)  # the reader has asked about each
        given = df.rename(columns=names), reading.sales.static_df, settings
        return model._join(*given) if joins else model._take(*given, as_fitted)


def read(
    args: argparse.Namespace, model: Forecaster, options: ReadOptions, files: dict[str, str]
) -> tuple[Panel, Sales]:
    """The file's own panel, which is joined to no saved history."""
    panel, reading = take(argparse.Namespace(**vars(args) | {"join": False}), model, options, files)
    return panel, reading.sales


def take(
    args: argparse.Namespace, model: Forecaster, options: ReadOptions, files: dict[str, str]
) -> tuple[Panel, sales.Reading]:
    period = like = None
    known: list[str] = []
    if args.model:
        _, schema, history = model.fitted
        period, last = schema.frequency, history.grid[-1]
        like = last.tz_localize(None) if isinstance(last, pd.Timestamp) else None
        known = list(map(label, history.ids))
    others = model.settings, files, period, like, known
    try:
        reading = sales.read(args.sales, options, *others)
    except Unsettled as unsettled:
        if not (answers := remembering.answers(unsettled.questions, options)):
            raise
        reading = sales.read(args.sales, replace(options, **answers), *others)
    notes = reading.sales.notes
    if args.ends is None:
        complete = model.settings.gaps != "zero" or review.writes_zeros(reading.sales.df)
        model.settings = model.settings.replace(ends="series" if complete else "shared")
    with about(args.sales):
        panel = _to_panel(reading, model, bool(args.model), joins=bool(args.model and args.join))

    common.say(*(note for note in notes if not isinstance(note, Caution)), model.summary)
    if args.dry_run:
        common.say(_preview(panel))
    common.warn(*(note for note in notes if isinstance(note, Caution)))
    if len(early := panel.ids[panel.stop < panel.stop.max()]) and args.ends is None:
        common.warn(
            f"{len(early):,} series end early and are forecast from there ({listed(early, 4)}); "
            "--ends shared runs them to the file's last date"
        )
    if (wild := model.suspects) is not None and len(wild):
        most = SHOWN_SUSPECTS if args.dry_run else suspects.SHOWN
        common.warn(suspects.describe(wild, model.settings.outliers, most))
    return panel, reading
