import pytest

from shmoe.integrations import fallbacks


@pytest.fixture(autouse=True)
def _not_warned_yet(monkeypatch):
    monkeypatch.setattr(fallbacks, "_warned", set())
