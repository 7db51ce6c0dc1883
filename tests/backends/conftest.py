import pytest


@pytest.fixture(autouse=True)
def native(monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", "native")
