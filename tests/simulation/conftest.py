import pytest

from netlmi.simulation import traffic


@pytest.fixture
def set_chunk_periods(monkeypatch):
    """Return a setter for the chunk length, so that a short run has many chunk boundaries."""
    return lambda periods: monkeypatch.setattr(traffic, "CHUNK_PERIODS", periods)
