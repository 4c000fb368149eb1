"""A pickled Forecaster's state, in the terms of the saved format. It names no class of ours."""

from __future__ import annotations

from typing import Any

from shmoe.errors import InputError
from shmoe.forecast._data.frames import Account
from shmoe.forecast._data.kinds import Kind
from shmoe.forecast._model import storage
from shmoe.forecast._model.saving import Contents
from shmoe.forecast.settings import Settings


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    """Attributes that a subclass or a user has added stay as they are."""
    others = dict(attributes)
    settings, fitted, dependence = (others.pop(k) for k in ("settings", "_fitted", "dependence"))
    summary, kind = others.pop("summary"), others.pop("_kind", None)
    return {
        "format": storage.VERSION,
        "settings": vars(settings),
        "model": fitted and Contents.of(settings, fitted, dependence)._asdict(),
        "summary": summary and (summary._asdict(), getattr(summary, "__dict__", {})),
        "kind": kind and kind._asdict(),
        "others": others,
    }


def decode(state: dict[str, Any]) -> dict[str, Any]:
    if "format" not in state:  # the attributes themselves, as releases up to 8c410e0 pickled them
        return state
    if state["format"] > storage.VERSION:
        raise InputError(
            f"this pickle has format version {state['format']}, but this shmoe reads up to "
            f"{storage.VERSION}; upgrade shmoe"
        )
    attributes = {
        **state["others"],
        "settings": Settings(**state["settings"]),
        "_fitted": None,
        "summary": None,
        "_kind": state["kind"] and Kind(**state["kind"]),
    }
    if state["model"]:
        _, fitted, dependence = Contents(**state["model"]).model(**state["settings"])
        attributes |= {"_fitted": fitted, "dependence": dependence}
    if state["summary"]:
        counts, more = state["summary"]
        attributes["summary"] = summary = Account(**counts)
        vars(summary).update(more)
    return attributes
