"""How `shmoe forecast` reads its sales file, and what it says about it."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from shmoe.commands import common
from shmoe.forecast._data import suspects
from shmoe.forecast._data.cells import Finding, label, listed
from shmoe.forecast._io.report import Caution, Unsettled
from shmoe.forecast._reading import remembering, review, sales
from shmoe.forecast._reading.options import LAYOUTS, ReadOptions
from shmoe.forecast._reading.sales import Sales
from shmoe.forecast._reading.tables import about
from shmoe.forecast._reading.weeks import NUMBERINGS
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.history import History
from shmoe.forecast.settings import CHOICES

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
    add("--time-zone", metavar="ZONE", help="the shop's, for times that name another")
    add("--weeks", choices=NUMBERINGS, help="how weeks are numbered (default: iso)")
    add("--sheet", help="the xlsx sheet's name, or all")
    add("--blanks", choices=("unknown", "zero"), help="what empty cells of sales are")
    add("--holes", choices=("unknown", "zero"), help="what a long stretch with no row at all is")
    add("--repeats", choices=("once", "sum"), help="rows that are alike in every cell")
    add("--gaps", choices=CHOICES["gaps"], help="periods with no row (default: zero)")
    add("--ends", choices=CHOICES["ends"], help="series end at their own last row, or the file's")
    add("--negative", choices=CHOICES["negative"], help="negative sales (default: error)")
    add("--fractional", choices=CHOICES["fractional"], help="decimal sales (default: keep)")
    add("--outliers", choices=CHOICES["outliers"], help="sales that look mistyped (default: cap)")


def options_of(args: argparse.Namespace, model: Forecaster) -> ReadOptions:
    flags = {k: v for k, v in vars(args).items() if k in ReadOptions.__dataclass_fields__}
    flags |= {"id_cols": args.ids or (), "time_col": args.time, "target_col": args.target}
    flags |= {"categorical": model.settings.cat_exog_list, "on_hand": None}
    if args.model:
        flags |= {"categorical": model.history.categorical, "optional": list(model.history.static)}
    return ReadOptions(**flags, remembered=model.metadata.get("reading"))


def read(
    args: argparse.Namespace, model: Forecaster, options: ReadOptions, files: Mapping[str, str]
) -> Sales:
    """Also sets the model's `ends` by what the file does with zeros."""
    period = like = None
    known: list[str] = []
    if args.model:
        period, last = model.history.frequency, model.history.ends.max()
        like = last.tz_localize(None) if isinstance(last, pd.Timestamp) else None
        known = list(map(label, model.history.ids))
    others = model.settings, files, period, like, known
    try:
        found = sales.read(args.sales, options, *others)
    except Unsettled as unsettled:
        if not (answers := remembering.answers(unsettled.questions, options)):
            raise
        found = sales.read(args.sales, replace(options, **answers), *others)
    if args.ends is None:
        complete = model.settings.gaps != "zero" or review.writes_zeros(found.df)
        model.settings = model.settings.replace(ends="series" if complete else "shared")
    return found


def _report(args: argparse.Namespace, model: Forecaster, history: History, found: Sales) -> None:
    common.say(*(note for note in found.notes if not isinstance(note, Caution)), model.summary)
    if args.dry_run:
        rows = history.sales(None, SHOWN_SERIES).groupby("unique_id", observed=True)
        common.say(rows.head(SHOWN_PERIODS).to_string(index=False, float_format=label))
    common.warn(*(note for note in found.notes if isinstance(note, Caution)))
    ends = history.ends
    if len(early := ends.index[ends < ends.max()]) and args.ends is None:
        common.warn(
            f"{len(early):,} series end early and are forecast from there ({listed(early, 4)}); "
            "--ends shared runs them to the file's last date"
        )
    if (wild := model.suspects) is not None and len(wild):
        most = SHOWN_SUSPECTS if args.dry_run else suspects.SHOWN
        common.warn(suspects.describe(wild, model.settings.outliers, most))


def hand_over(args: argparse.Namespace, model: Forecaster, found: Sales) -> History:
    """Gives the sales to the model, under the file's own headers so that an error names them."""
    usual, taken = model.settings, {*found.df, *found.static_df}
    names = {ours: theirs for ours, theirs in found.headers.items() if theirs not in taken}
    model.settings = usual.replace(time_col=names.get("ds", "ds"), target_col=names.get("y", "y"))
    frames = found.df.rename(columns=names), found.static_df
    with about(args.sales), warnings.catch_warnings():
        warnings.simplefilter("ignore", Finding)
        if args.model and args.join:
            history = model.update(*frames, absent=args.absent, force=args.force).history
        else:
            history = model.read(*frames)
    model.settings, model.metadata["reading"] = usual, found.how
    _report(args, model, history, found)
    return history
