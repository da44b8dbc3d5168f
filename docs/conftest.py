import pytest


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """The pages write files, which must not land in the checkout."""
    monkeypatch.chdir(tmp_path)
