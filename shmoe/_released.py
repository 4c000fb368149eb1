"""Where the names of earlier releases are now. Programs and pickles still use their old paths.

tests/integration/test_surface.py holds this table to a list of all that format version 3 offered.
"""

from shmoe_kernels._imports import Moves

# Both within shmoe.forecast.
FORECAST_MODULES = {
    "backtest": "_scoring.backtest",
    "cells": "_data.cells",
    "checkpoint": "_training.checkpoint",
    "distributed": "_model.distributed",
    "features": "_model",
    "features.anchors": "_model.frozen.anchors",
    "features.covariates": "_model.covariates",
    "features.cycles": "_model.frozen.cycles",
    "features.groups": "_model.groups",
    "features.holidays": "_model.holidays",
    "features.sales": "_model.frozen.sales",
    "files": "_files",
    "files.accounts": "_files.accounts",
    "files.atomic": "_files.atomic",
    "files.dates": "_files.dates",
    "files.evidence": "_files.contents",
    "files.headers": "_files.headers",
    "files.ids": "_files.ids",
    "files.items": "_files.items",
    "files.kinds": "_data.kinds",
    "files.long_form": "_files.long_form",
    "files.numbers": "_files.numbers",
    "files.options": "_files.options",
    "files.output": "_files.output",
    "files.period_headers": "_files.period_headers",
    "files.records": "_files.records",
    "files.report": "_files.report",
    "files.review": "_files.review",
    "files.roles": "_files.roles",
    "files.rows": "_files.rows",
    "files.sales": "_files.sales",
    "files.summing": "_files.summing",
    "files.tables": "_files.tables",
    "files.text": "_files.text",
    "files.times": "_files.times",
    "files.totals": "_files.subtotals",
    "files.wide": "_files.wide",
    "files.words": "_files.words",
    "frames": "_data.frames",
    "frequency": "_data.frequency",
    "intake": "_intake",
    "layout": "_data.placing",
    "m5": "_m5",
    "m5.alignment": "_m5.alignment",
    "m5.data": "_m5.data",
    "m5.quantiles": "_m5.quantiles",
    "m5.recipe": "_m5.recipe",
    "m5.scoring": "_m5.scoring",
    "m5.seasons": "_m5.seasons",
    "outliers": "_data",
    "outliers.pull": "_model.frozen.pull",
    "outliers.suspects": "_data.suspects",
    "panel": "_data.panel",
    "periods": "_data",
    "periods.checks": "_data.period_checks",
    "periods.uneven": "_data.uneven",
    "prediction": "_model.prediction",
    "rolling": "_scoring.rolling",
    "routing": "_model.routing",
    "sampling": "_training.sampling",
    "saving": "_model.saving",
    "schema": "_model.schema",
    "storage": "_model.storage",
    "totals": "_paths",
    "totals.dependence": "_model.dependence",
    "totals.evidence": "_paths.hindcasts",
    "totals.labels": "_data.labels",
    "totals.learning": "_paths.learning",
    "totals.own": "_paths.own",
    "totals.paths": "_paths.joint",
    "totals.request": "_paths.request",
    "totals.scores": "_scoring.calibration",
    "totals.shared": "_paths.shared",
    "totals.sums": "_paths.sums",
    "totals.tables": "_paths.tables",
    "training": "_training.loop",
    "windows": "_model.windows",
}

# The names that an old path offered, and that its module or its successor no longer has.
NAMES = {}


def install() -> None:
    package = "shmoe.forecast"
    modules = {f"{package}.{old}": f"{package}.{new}" for old, new in FORECAST_MODULES.items()}
    Moves(modules, NAMES).install()
