import glob
import io
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

# Each worker of `pytest -n auto` has one core. Threads of its own would spin against the others'.
# The libraries read these once, so they are set before anything imports numpy.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from sklearn_shrinkpolicy.cli import main
from sklearn_shrinkpolicy.datasets._derive_jtpa import read_jtpa

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=400)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("SHRINKPOLICY_DATA"):
        pytest.skip("SHRINKPOLICY_DATA does not name the folder of real experiments")
    return Path(os.environ["SHRINKPOLICY_DATA"])


@pytest.fixture(scope="session")
def jtpa_rows(data_dir):
    return read_jtpa(data_dir / "jtpa.tab")


@pytest.fixture(scope="session")
def hillstrom(data_dir):
    return pd.read_csv(data_dir / "hillstrom.csv")


@pytest.fixture(scope="session")
def penn(data_dir):
    return pd.read_csv(data_dir / "penn_jae.dat", sep=r"\s+")


@pytest.fixture(scope="session")
def thornton(data_dir):
    return pd.read_stata(data_dir / "thornton_hiv.dta")


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def words(self):
        """The messages, without the line breaks of wrapping."""
        return " ".join(self.err.split())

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


@pytest.fixture(scope="session")
def spark():
    sql = pytest.importorskip("pyspark.sql")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
        }
        with (
            sql.SparkSession.builder.master("local[2]")
            .config(map=settings)
            .getOrCreate() as session
        ):
            yield session


@pytest.fixture(scope="session")
def postgres():
    """A server of our own, on loopback."""
    psycopg = pytest.importorskip("psycopg")
    programs = Path(
        max(
            glob.glob("/usr/lib/postgresql/*/bin/initdb"),
            default=shutil.which("initdb") or "initdb",
        )
    ).parent
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        user = "nobody" if os.getuid() == 0 else None  # the server refuses to run as root
        if user:
            shutil.chown(folder, user)
        call = partial(subprocess.run, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        call(
            [
                programs / "initdb",
                "-D",
                "data",
                "-U",
                "test",
                "-A",
                "trust",
                "-E",
                "UTF8",
                "--no-sync",
            ]
        )
        control = [programs / "pg_ctl", "-D", "data", "-l", "log"]
        call([*control, "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "start"])
        try:
            with psycopg.connect(
                host="127.0.0.1", port=port, user="test", dbname="postgres", autocommit=True
            ) as link:
                yield link
        finally:
            call([*control, "-m", "immediate", "stop"])
