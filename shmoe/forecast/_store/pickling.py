"""A pickled Forecaster's state, in the terms of the saved format. It names no class of ours."""

from __future__ import annotations

from typing import Any

from shmoe.forecast._data.frames import Account
from shmoe.forecast._data.kinds import Kind
from shmoe.forecast._store import migrations, storage
from shmoe.forecast._store.saving import Saved
from shmoe.forecast.settings import Settings

# A Forecaster's attributes that `Saved` has, in its order.
SAVED = ("settings", "_fitted", "dependence", "_earlier", "metadata")


def attributes_of(saved: Saved) -> dict[str, Any]:
    return dict(zip(SAVED, saved, strict=True))


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    """Attributes that a subclass or a user has added stay as they are."""
    others = dict(attributes)
    settings, summary, kind = (others.pop(name) for name in ("settings", "summary", "_kind"))
    saved = Saved(settings, *map(others.pop, SAVED[1:])) if others["_fitted"] else None
    return {
        "format": storage.VERSION,
        "settings": settings.as_given(),
        "model": saved and saved.contents(),
        "summary": summary and (summary._asdict(), getattr(summary, "__dict__", {})),
        "kind": kind and kind._asdict(),
        "others": others,
    }


def decode(state: dict[str, Any]) -> dict[str, Any]:
    if "format" not in state:
        return migrations.pickled_attributes(state)
    storage.refuse_newer("this pickle", state["format"])
    state = migrations.pickled_state(state)
    attributes = state["others"] | {"settings": Settings(**state["settings"])}
    attributes["_kind"] = state["kind"] and Kind(**state["kind"])
    if state["model"]:
        attributes |= attributes_of(Saved.of(*state["model"], **state["settings"]))
    if state["summary"]:
        counts, more = state["summary"]
        attributes["summary"] = summary = Account(**counts)
        vars(summary).update(more)
    return attributes
