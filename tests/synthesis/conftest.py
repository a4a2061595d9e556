import pytest

from sparsefir._methods import tuning


@pytest.fixture
def all_starts():
    """Ask for this to search with as many starts as a user gets."""


@pytest.fixture(autouse=True)
def few_starts(request, monkeypatch):
    """Most tests are of where a descent ends, which needs no agreement of many."""
    if "all_starts" not in request.fixturenames:
        monkeypatch.setattr(tuning, "PATIENCE", 2)
        monkeypatch.setattr(tuning, "EVALUATIONS", 700)
