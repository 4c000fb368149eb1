"""Figures. They need the `plot` extra, and leave matplotlib's global state alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._model.prediction import MODEL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 24
CHANCE, SLOW = f"{MODEL}-p-sale", 0.3  # below it, a band shows little but zeros


def new_figure(width: float = 6, height: float = 4) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("plots need matplotlib; install shmoe's `plot` extra") from error
    return Figure(figsize=(width, height), layout="constrained")


def plot_forecast(
    df: pd.DataFrame,
    forecast: pd.DataFrame | None,
    ids: Sequence[Any] | None = None,
    *,
    backtest: pd.DataFrame | None = None,
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
) -> Figure:
    """Sales, the mean forecast and its bands, for `ids` or else the six largest forecasts.

    An item that mostly sells nothing gets its chance of a sale and that sale's mean size instead.
    `backtest`, from `cross_validation`, adds the forecasts of past windows.
    """
    shown = pd.concat([backtest, forecast])
    totals = (shown if forecast is None else forecast).groupby(id_col, observed=True)[MODEL].sum()
    ids = list(totals.nlargest(6).index if ids is None else ids)
    if not 1 <= len(ids) <= MAX_PANELS:
        raise InputError(f"{len(ids)} ids are given, but a plot takes 1 to {MAX_PANELS}")
    if absent := [series for series in ids if series not in totals.index]:
        raise InputError(f"there is no forecast for series {absent[0]!r}")
    figure, panels = _panels(len(ids))
    for axes, series in zip(panels, ids, strict=True):
        times = shown.loc[shown[id_col] == series, time_col]
        sales = df.loc[df[id_col] == series].groupby(time_col)[target_col].sum(min_count=1)
        if times.dtype.kind == "M":
            sales.index = pd.to_datetime(sales.index)
        sales = sales.loc[: times.max()].tail(max(4 * len(times), 60))
        ahead = None if forecast is None else forecast[forecast[id_col] == series]
        if ahead is not None and CHANCE in ahead and 0 < ahead[CHANCE].mean() < SLOW:
            axes.vlines(sales.index, 0, sales, color="0.35", linewidth=1.5, label="sales")
            axes.plot(sales.index, 0 * sales, color="0.35", linewidth=0.9)
            _draw_rare_sales(axes, ahead, time_col, str(series))
        else:
            axes.plot(sales.index, sales, color="0.35", linewidth=0.9, label="sales")
            if ahead is not None:
                _draw_forecast(axes, ahead, time_col, str(series))
        if backtest is not None:
            title = axes.get_title("left") or str(series)
            for _, window in backtest[backtest[id_col] == series].groupby("cutoff"):
                _draw_forecast(axes, window, time_col, title, "C4", "backtest's ")
    return _finished(figure)


def plot_cumulative(
    totals: pd.DataFrame,
    df: pd.DataFrame | None = None,
    *,
    time_col: str = "ds",
    target_col: str = "y",
) -> Figure:
    """The six largest of `predict_totals(cumulative=True)`, with their bands and quantiles.

    `df` adds the sales that followed, and needs the same ids or groups' columns.
    """
    keys = list(totals.columns[: totals.columns.get_loc(time_col)])
    groups = totals.groupby(keys or np.zeros(len(totals)), observed=True, dropna=False, sort=False)
    largest = groups[MODEL].transform("last").groupby(number := groups.ngroup()).first().nlargest(6)
    if (groups[MODEL].diff() < 0).any():
        raise InputError("these totals fall over time; give predict_totals(cumulative=True)")
    figure, panels = _panels(len(largest))
    for axes, group in zip(panels, largest.index, strict=True):
        ahead = totals[number == group]
        times, labels = ahead[time_col], ahead[keys].iloc[0]
        _draw_forecast(axes, ahead, time_col, " / ".join(map(str, labels)) or "all")
        for name in (name for name in ahead if str(name).startswith(f"{MODEL}-q-")):
            label = f"{100 * float(name.removeprefix(f'{MODEL}-q-')):g}% service"
            axes.plot(times, ahead[name], color="C1", linestyle="--", label=label)
        if df is not None:
            own = df[(df[keys] == labels).all(axis=1) & df[time_col].isin(times)]
            sales = own.groupby(time_col)[target_col].sum().cumsum()
            axes.plot(sales.index, sales, color="0.35", linewidth=0.9, label="sales")
    return _finished(figure)


def plot_shelf(shelf: pd.DataFrame, *, id_col: str = "unique_id", time_col: str = "ds") -> Figure:
    """`Forecaster.shelf`'s 24 series of the most demand: the shelf as it runs down, and what
    arrives. A shelf below 0 is back orders."""
    largest = shelf.groupby(id_col, observed=True, sort=False)["demand"].sum().nlargest(MAX_PANELS)
    figure, panels = _panels(len(largest))
    for axes, series in zip(panels, largest.index, strict=True):
        ahead = shelf[shelf[id_col] == series].reset_index(drop=True)
        _draw_shelf(axes, ahead, ahead[time_col])
        risk = f"up to a {ahead['shortage_chance'].max():.0%} chance of a shortage"
        _label(axes, ahead[time_col], f"{series}: {risk}")
    return _finished(figure)


def _draw_shelf(axes: Any, ahead: pd.DataFrame, starts: pd.Series) -> None:
    """Two points a period: after its arrivals, and at its end."""
    one = pd.Timedelta(days=1) if starts.dtype.kind == "M" else 1
    ends = starts.shift(-1).fillna(starts + starts.diff().fillna(one))
    times = pd.concat([starts, ends]).sort_index(kind="stable")
    open_orders, arrived = ahead["on_order"], ahead["on_order"] + ahead["order"]
    before = ahead["opening"] - arrived

    def line(column: str) -> pd.Series:
        opening = ahead[column].shift().fillna(before) + arrived
        return pd.concat([opening, ahead[column]]).sort_index(kind="stable")

    band = line("shelf-lo-80"), line("shelf-hi-80")
    axes.fill_between(times, *band, color="C0", alpha=0.25, lw=0, label="80% band")
    axes.plot(times, line("shelf"), color="C0", label="shelf")
    axes.vlines(starts, before, before + open_orders, "C2", linewidth=4, label="open order")
    axes.vlines(starts, before + open_orders, ahead["opening"], "C1", linewidth=4, label="order")


def _panels(count: int) -> tuple[Figure, list[Any]]:
    columns = min(2, count)
    rows = math.ceil(count / columns)
    figure = new_figure(5.5 * columns, 2.2 * rows + 0.4)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _draw_forecast(
    axes: Any, ahead: pd.DataFrame, time_col: str, title: str, color: str = "C0", whose: str = ""
) -> None:
    times, prefix = ahead[time_col], f"{MODEL}-lo-"
    for level in (name.removeprefix(prefix) for name in ahead if str(name).startswith(prefix)):
        band = ahead[prefix + level], ahead[f"{MODEL}-hi-{level}"]
        axes.fill_between(
            times, *band, color=color, alpha=0.25, lw=0, label=f"{whose}{level}% band"
        )
    axes.plot(times, ahead[MODEL], color=color, marker="." * (len(ahead) < 3), label=f"{whose}mean")
    _label(axes, times, title)


def _draw_rare_sales(axes: Any, ahead: pd.DataFrame, time_col: str, title: str) -> None:
    times, chance = ahead[time_col], ahead[CHANCE]
    size, marker = ahead[MODEL] / chance.where(chance > 0), "." * (len(ahead) < 3)
    axes.plot(times, size, color="C1", marker=marker, label="size of a sale")
    right = axes.twinx()
    right.plot(times, 100 * chance, color="C2", marker=marker, label="chance of a sale")
    right.set(ylim=(0, 100), yticks=[0, 50, 100], yticklabels=["0%", "50%", "100%"])
    right.tick_params(colors="C2")
    usual = ahead[MODEL].sum() / chance.sum()
    about = f"{usual:,.0f}" if usual >= 1 else f"{usual:.2g}"
    _label(axes, times, f"{title}: a {chance.mean():.0%} chance a period, of about {about}")


def _label(axes: Any, times: pd.Series, title: str) -> None:
    if times.dtype.kind == "M":
        _date_ticks(axes)
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)


def _finished(figure: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.set_ylim(bottom=min(0, axes.dataLim.y0))
        entries |= {
            name: handle for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=6)
    return figure


def _date_ticks(axes: Any) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def plot_routing(table: pd.DataFrame) -> Figure:
    """Stacked bars of `Forecaster.routing`'s table, a panel for each layer."""
    layers = table.index.unique("layer")
    figure = new_figure(4.5 * len(layers) + 1.2, 3)
    for i, layer in enumerate(layers):
        axes = figure.add_subplot(1, len(layers), i + 1)
        shares = 100 * table.loc[layer].drop(columns="tokens").fillna(0)
        below = shares.cumsum(axis=1) - shares
        for expert in shares:
            axes.bar(shares.index, shares[expert], bottom=below[expert], label=expert)
        axes.set(title=f"layer {layer}", ylabel="% of tokens", ylim=(0, 100))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure
