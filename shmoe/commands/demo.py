"""Train on a built-in synthetic store, and compare with a naive forecast."""

from __future__ import annotations

import argparse

from shmoe.commands import common
from shmoe.forecast.forecaster import Forecaster
from shmoe.forecast.settings import Settings
from shmoe.forecast.synthetic import make_store

SETTINGS = Settings(futr_exog_list=["promo"], stat_exog_list=["department"])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_training_arguments(parser)


def run(args: argparse.Namespace) -> None:
    settings, store = common.with_arguments(SETTINGS, args), make_store()
    common.say(
        f"{store['unique_id'].nunique()} synthetic items, {store['ds'].nunique()} days, "
        f"{(store['y'] == 0).mean():.0%} zeros; the last {settings.h} days are held out",
        common.describe_backend(settings),
    )
    common.say(common.format_scores(Forecaster.from_settings(settings).backtest(store)))
