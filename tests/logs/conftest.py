import pytest

from tests.logs.banks import get_bank_path

__all__ = ["get_bank_path"]


@pytest.fixture(autouse=True)
def enter_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
