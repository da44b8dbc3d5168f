import io
from dataclasses import dataclass

import pandas as pd
import pytest

from sklearn_shrinkpolicy.cli import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    def table(self, **options):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), keep_default_na=False, na_values=[""], **options)

    def refusal(self):
        """The one message that a mistake gets."""
        assert (self.status, self.out) == (2, "")
        (message,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        return message


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. The first argument is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def call(words, *others):
        status = main([*words.split(), *map(str, others)])
        return Result(status, *capsys.readouterr())

    return call
