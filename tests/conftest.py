import signal
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's plants, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True)
def no_user_configuration(monkeypatch):
    monkeypatch.delenv("SPARSEFIR_BACKEND", raising=False)
    monkeypatch.delenv("SPARSEFIR_CONFIG", raising=False)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts its background jobs with SIGINT ignored, and tests send it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
