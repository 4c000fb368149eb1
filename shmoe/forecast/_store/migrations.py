"""Brings what earlier releases saved to today's terms. No other module asks for a version.

Version  Added
2        Feature set 2, holidays, and the treatment of mistyped sales
3        How errors go together, and the static columns
4        The pretrained network, the network's config, and merged names of lunar holidays
5        Settings as given, joins that can be undone, a checkpoint's holidays, feature set 6,
         decimal sales, sold-out periods, and the choice among a period's holidays
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from shmoe.forecast._data import suspects
from shmoe.forecast._data.continuity import Export
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs import holidays
from shmoe.forecast._inputs.schema import ROLES
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._store.storage import VERSION, Fields, Tensors
from shmoe.forecast.settings import SCRATCH, Settings
from shmoe.nn.config import SwitchHurdleConfig

# The settings that version 1 lacked, at the values that give its results.
VERSION_1: dict[str, Any] = {"outliers": "keep", "holidays": None, "feature_set": 1}
# Those that it had, in the order in which a checkpoint's fingerprint has them.
FIRST_SETTINGS = """
    h freq input_size max_steps seed futr_exog_list hist_exog_list stat_exog_list cat_exog_list
    id_col time_col target_col mask_col gaps ends duplicates negative fractional long_range d_model
    d_hidden d_decoder num_heads num_layers num_experts self_attention gate activation objective
    balance_weight epoch_steps batch_size learning_rate weight_decay forcing_share averaging_share
    unknown_rate recency val_size val_check_steps early_stop_patience_steps
""".split()  # noqa: SIM905
PANEL_FIELDS = ("ids", "first", "periods", "categories", "labels", "mistyped")


def _as_given(values: dict[str, Any]) -> dict[str, Any]:
    """Up to version 4, a network's setting counted only where it differed from its default."""
    return values | {name: None for name, usual in SCRATCH.items() if values.get(name) == usual}


def _settings(saved: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Static columns that were saved go on being saved."""
    return _as_given(VERSION_1 | saved) | {"static_cols": columns}


def _export(settings: dict[str, Any]) -> Export:
    """The command ran every series to the last date just where its file left zeros out."""
    return Export(omits_zeros=settings["gaps"] == "zero" and settings["ends"] == "shared")


def model(fields: Fields, tensors: Tensors) -> tuple[Fields, Tensors]:
    if fields["version"] == VERSION:
        return fields, tensors
    fields = {"labels": {}, "mistyped": None, "dependence": None, "network": None} | fields
    schema = fields["schema"] | {"export": _export(fields["settings"])}
    reading = schema.pop("reading", None)
    changes = {
        "settings": _settings(fields["settings"], list(fields["labels"])),
        "schema": schema,
        "panels": [{name: fields[name] for name in PANEL_FIELDS}],
        "earlier": [],
        "metadata": {"reading": reading} if reading else {},
    }
    of_the_panel = {"y", "stop", *ROLES}
    names = {name: "panel0/" * (name.split("/")[0] in of_the_panel) + name for name in tensors}
    return fields | changes, {names[name]: tensor for name, tensor in tensors.items()}


def network_config(settings: Settings, windows: Windows) -> SwitchHurdleConfig:
    """Of a model from before version 4."""
    return settings.replace(start="scratch").network(**windows.input_sizes())


def with_bars(fitted: Fitted) -> Fitted:
    """A model from before version 4 has only its history to judge mistyped sales by."""
    bars = fitted.schema.bars or list(suspects.bars_of(fitted.history.y))
    return fitted._replace(schema=replace(fitted.schema, bars=bars))


def pickled_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Up to version 4, a pickle of a Forecaster held its attributes as they were."""
    values, fitted = vars(attributes["settings"]), attributes["_fitted"]
    labels = fitted and fitted.history.labels
    settings = Settings(**_settings(values, [] if labels is None else list(labels)))
    if fitted is None:
        return attributes | {"settings": settings}
    network, schema, history = fitted
    reading = vars(schema).get("reading")
    schema = replace(schema, export=_export(values))
    network = Windows(history, schema).network(network)
    fitted = with_bars(Fitted(network, schema, suspects.as_treated(history)))
    changes = {"settings": fitted.described(settings), "_fitted": fitted}
    return attributes | changes | {"metadata": {"reading": reading} if reading else {}}


def pickled_state(state: dict[str, Any]) -> dict[str, Any]:
    """Later pickles of version 4 held that version's file, with pandas' objects beside it."""
    if state["format"] == VERSION:
        return state
    parts = dict(state["model"] or {})
    fields, tensors = parts.pop("fields", None), parts.pop("tensors", None)
    contents = fields and model(fields | parts | {"version": 4}, tensors)
    settings = _settings(state["settings"], list(parts.get("labels", ())))
    return state | {"settings": settings, "model": contents}


def fingerprinted(settings: Settings) -> dict[str, Any]:
    """A setting that came later counts only where it differs from its default. So adding one, or
    moving one, changes no earlier run's fingerprint."""
    values = settings.portable()
    values |= {name: usual for name, usual in SCRATCH.items() if values[name] is None}
    del values["start"]  # the weights that a run starts from stand for it
    del values["static_cols"]  # which training does not read
    if values["fractional"] == "keep":  # on whole numbers, which is all that "error" let through
        values["fractional"] = "error"
    described = {name: values.pop(name) for name in FIRST_SETTINGS}
    version_2 = {name: values.pop(name) for name in VERSION_1}
    if version_2 != VERSION_1:
        described |= version_2
    return described | {k: v for k, v in sorted(values.items()) if v != getattr(type(settings), k)}


def settings_it_may_have(fields: Fields, settings: Settings) -> list[Settings]:
    """What these settings meant when that checkpoint's run began, the oldest meaning last."""
    if "start" in settings.given and settings.start != "scratch":
        return [settings]
    if fields.get("start"):  # the weights that it began from
        return [Settings(**_as_given(settings.as_given()))]
    scratch = settings.replace(start="scratch")
    is_usual = (scratch.outliers, scratch.holidays, scratch.feature_set) == ("cap", None, 2)
    return [scratch, scratch.replace(**VERSION_1)] if is_usual else [scratch]


def _holidays_of_version_3(place: str, years: range) -> dict[str, list[str]]:
    calendar, dates = holidays.calendar_of(place, years), dict[str, list[str]]()
    for day in sorted(calendar):
        dates.setdefault(calendar.get_list(day)[0], []).append(day.isoformat())
    return dates


def checkpoints_holidays(
    fields: Fields, panel: Panel, place: str | None
) -> holidays.Holidays | None:
    """None where today's will do."""
    if fields["version"] < 5 and place:
        dates_of = _holidays_of_version_3 if fields["version"] < 4 else holidays.holidays_of
        return replace(holidays.Holidays.fit(place, panel.grid, dates_of), by_mobility=False)
    return holidays.Holidays(**saved) if (saved := fields.get("holidays")) else None
