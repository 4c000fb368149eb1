"""Totals with default settings on three rolling windows of the public data, beside rivals.

    python -m benchmarks.forecasting.totals DATA [--sets pasta carparts m5] \\
        [--earlier] [--no-rivals]

The rivals, on pasta and car parts, need the `rivals` extra.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.forecasting.m5.clock import busy_minutes
from benchmarks.forecasting.m5.scale import long_frame
from shmoe.forecast import metrics
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._m5.data import HIERARCHY, load_m5
from shmoe.forecast._model import prediction
from shmoe.forecast._model.dependence import INDEPENDENT, quarter
from shmoe.forecast._paths import request
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.sales import read
from shmoe.forecast._scoring import calibration
from shmoe.forecast._scoring.backtest import DECILES, Window
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.settings import Settings

WINDOWS = 3
FILES = {
    "pasta": ("pasta/pasta.csv", {"promo": "pasta/promo.csv"}, 28),
    "carparts": ("carparts/carparts.csv", {}, 6),
}


def load(data: Path, name: str) -> tuple[Panel, Settings]:
    if name == "m5":
        m5 = load_m5(data / "m5")
        df = long_frame(m5, 1, m5.sales.shape[1])
        df["y"] = df["y"].mask(df["price"].isna())
        static = m5.series[HIERARCHY].assign(unique_id=df["unique_id"].unique())
        lists = {"futr_exog_list": ["price"], "stat_exog_list": ["store_id", "dept_id"]}
        settings = Settings(progress=False, **lists)
        return to_panel(df, static, settings)[0], settings
    sales, covariates, h = FILES[name]
    settings = Settings(h=h, futr_exog_list=list(covariates), progress=False)
    files = {column: str(data / path) for column, path in covariates.items()}
    df = read(str(data / sales), ReadOptions(), settings, files).df
    return to_panel(df, None, settings)[0], settings


def window_scores(window: Window, paths: Paths, settings: Settings) -> dict[str, float]:
    """The fifths are by the sales of the four horizons before the cutoff."""
    panel, h = window.history, settings.h
    asked = {"quarter": (quarter(h), None), "whole": (h, None)}
    if "store_id" in panel.static:
        asked["store days"] = (None, ["store_id"])
    totals = [request.resolve(panel, settings, *pair).total for pair in asked.values()]
    found = dict(
        zip(asked, calibration.measure_window(window, paths, totals, 80, 0.95), strict=True)
    )
    scored = ~np.isnan(window.actual).all(1)
    speed = np.nan_to_num(metrics.known_mean(panel.y[:, -4 * h :], axis=1))
    fifths = np.array_split(np.flatnonzero(scored)[np.argsort(speed[scored], kind="stable")], 5)

    row = {name: metrics.known_mean(values[..., 0]) for name, values in found.items()}
    for span in ("quarter", "whole"):
        row[f"{span}, slowest"] = found[span][fifths[0], :, 0].mean()
        row[f"{span}, fastest"] = found[span][fifths[-1], :, 0].mean()
    whole = found["whole"][scored, 0].mean(0)
    return {k: float(v) for k, v in {**row, "pinball": whole[1], "reached 95": whole[2]}.items()}


def rival_scores(window: Window, quantiles: np.ndarray) -> dict[str, float]:
    """`quantiles` is [DECILES and 0.95, S], of the totals over the known periods."""
    scored = ~np.isnan(window.actual).all(1)
    actual, quantiles = np.nansum(window.actual[scored], axis=1), quantiles[:, scored]
    pinball = metrics.mean_pinball(actual, quantiles[:-1], DECILES).mean()
    return {"pinball": pinball, "reached 95": (actual <= quantiles[-1]).mean()}


def table(windows: list[Window], settings: Settings, rivals: bool) -> pd.DataFrame:
    rows = {}
    ways = {prediction.MODEL: windows[0].model.dependence, "Independent": INDEPENDENT}
    for name, dependence in ways.items():
        paths = [Paths(w.history, w.forecast, dependence, calibration.PATHS) for w in windows]
        rows[name] = [window_scores(w, p, settings) for w, p in zip(windows, paths, strict=True)]
    if rivals:
        from benchmarks.forecasting import totals_rivals

        for name, found in totals_rivals.quantiles(windows, [*DECILES, 0.95]):
            rows[name] = [rival_scores(w, q) for w, q in zip(windows, found, strict=True)]
    return pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in rows.items()}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", choices=[*FILES, "m5"], default=[*FILES, "m5"])
    parser.add_argument("--earlier", action="store_true", help="score the span before the last")
    parser.add_argument("--no-rivals", dest="rivals", action="store_false")
    args = parser.parse_args()
    for name in args.sets:
        panel, settings = load(args.data, name)
        back = min(WINDOWS * settings.h, panel.periods // 5) * args.earlier
        start = busy_minutes()
        windows = run_backtest(panel.without_last(back), settings, WINDOWS).windows
        print(f"{name}: trained and forecast in {busy_minutes() - start:.1f} minutes")
        found = table(windows, settings, args.rivals and name in FILES)
        print(found.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
