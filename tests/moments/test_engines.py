"""Real local engines, all on loopback."""

import os
import sys
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import EWMPolicy, ShrinkagePolicy, apply_policy, estimate_effects
from sklearn_shrinkpolicy.moments._engines import _limits
from tests.helpers import trial

ROLES = {
    "outcome": "y",
    "treatment": "arm",
    "by": ["site", "age"],
    "control": "no",
    "missing": "drop",
}


def awkward_table(shift=0.0):
    """Null and NaN in keys and outcomes, an arm with no spread, and a group with one arm."""
    data, rng = trial(3000), np.random.default_rng(0)
    data["row"], data["arm"] = range(3000), np.where(data["t"], "it's on", "no")
    data["f"], data["w"] = rng.integers(0, 3, 3000), rng.uniform(0.5, 2, 3000)
    data["e"], data["z2"] = rng.uniform(0.4, 0.6, 3000), rng.normal(size=3000)
    data.loc[(data["site"] == "a") & (data["t"] == 0), "y"] = 0.1
    data.loc[data["t"].idxmax(), "site"] = 'o\'dd "one"'
    data.loc[10::9, "site"] = data.loc[::83, "arm"] = None
    table = pa.Table.from_pandas(data.drop(columns=["age", "y"]), preserve_index=False)
    row = np.arange(3000)
    age = pa.array(np.where(row % 11 == 0, np.nan, data["age"]), mask=row % 13 == 0)
    y = pa.array(np.where(row % 41 == 0, np.nan, data["y"] + shift), mask=row % 43 == 0)
    return table.append_column("age", age).append_column("y", y)


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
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


HEAVY = [pytest.param(name, marks=pytest.mark.engine) for name in ("duckdb", "dask", "spark")]
LIGHT = ["pandas", "polars", "polars lazy", "pyarrow"]


@pytest.fixture(params=[*LIGHT, "pyarrow dataset", *HEAVY])
def engine(request):
    """The ways from a PyArrow table to the engine's frame, and from there to pandas."""
    name = request.param
    if name == "duckdb":
        return pytest.importorskip("duckdb").connect().from_arrow, lambda frame: frame.df()
    if name == "dask":
        request.getfixturevalue("dask_client")
        dd = pytest.importorskip("dask.dataframe")

        def partitioned(table):  # the filter leaves the last partitions empty
            data = pd.concat([table.to_pandas()] * 2, ignore_index=True).assign(
                at=range(2 * len(table))
            )
            return (
                dd.from_pandas(data, npartitions=11).query(f"at < {len(table)}").drop(columns="at")
            )

        return partitioned, lambda frame: frame.compute()
    if name == "spark":
        session = request.getfixturevalue("spark")
        return lambda table: session.createDataFrame(table).repartition(
            3
        ), lambda frame: frame.toArrow().to_pandas()
    return {
        "pandas": (pa.Table.to_pandas, lambda frame: frame),
        "polars": (pl.from_arrow, pl.DataFrame.to_pandas),
        "polars lazy": (
            lambda table: pl.from_arrow(table).lazy(),
            lambda frame: frame.collect().to_pandas(),
        ),
        "pyarrow": (lambda table: table, pa.Table.to_pandas),
        "pyarrow dataset": (lambda table: pyarrow.dataset.dataset(table.to_batches(700)), None),
    }[name]


def assert_same(found, expected, rtol=1e-9):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=rtol, atol=0)
    decisions = [ShrinkagePolicy().fit_effects(each).decisions_ for each in (found, expected)]
    assert_array_equal(*decisions)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"sample_weight": "f", "survey_weight": "w", "propensity": "e", "covariates": ["z", "z2"]},
        {"treatment": "t", "control": None, "treated": 1, "propensity": {0: "e", 1: 0.5}},
        {"variance": "moderated", "survey_weight": "w", "sample_weight": "f"},
    ],
    ids=["plain", "all extras", "chances by arm", "moderated"],
)
def test_engines_match_memory(engine, design):
    table, roles = awkward_table(), ROLES | design
    assert_same(
        estimate_effects(engine[0](table), **roles), estimate_effects(table.to_pandas(), **roles)
    )


def test_outcomes_near_a_billion(engine):
    found = estimate_effects(engine[0](awkward_table(1e9)), **ROLES)
    assert_same(found, estimate_effects(awkward_table(1e9).to_pandas(), **ROLES))
    unshifted = estimate_effects(awkward_table().to_pandas(), **ROLES)
    assert_allclose(
        [found.estimate, found.std_error], [unshifted.estimate, unshifted.std_error], atol=1e-6
    )


def test_bad_rows_get_the_same_errors(engine):
    table = awkward_table()
    lost = table.to_pandas()[["y", "arm"]].isna().any(axis=1).sum()
    frame = engine[0](table.append_column("huge", pa.array(np.r_[1, np.inf, np.ones(2998)])))
    for changes, message in [
        ({"missing": "raise"}, f"in {lost} of the rows"),
        ({"outcome": "huge"}, "infinite"),
        ({"sample_weight": "z"}, "sample_weight must be finite and >= 0"),
        ({"propensity": "f"}, "strictly between 0 and 1"),
        ({"by": "site", "covariates": "age"}, "covariates hold missing"),
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"control": None, "propensity": "e"}, "control arm is unclear"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_effects(frame, **ROLES | changes)


@pytest.mark.parametrize("policy", [ShrinkagePolicy(), EWMPolicy(ignore=["age"])], ids=str)
def test_a_policy_is_applied_inside_the_engine(engine, policy):
    (send, collect), table = engine, awkward_table()
    data, frame = table.to_pandas(), send(table)
    policy.fit_effects(estimate_effects(data[data["site"] != "b"], **ROLES))
    if collect is None:
        with pytest.raises(ValueError, match="cannot gain a column"):
            apply_policy(policy, frame)
        return
    result = apply_policy(policy, frame)
    assert type(result) is type(frame)
    result = collect(result).sort_values("row")
    assert list(result.columns) == [*data.columns, "decision"]
    assert result["decision"].tolist() == policy.predict(data[["site", "age"]]).tolist()
    assert set(result["decision"]) == {"no", "it's on"}
    with pytest.raises(ValueError, match="already has a column"):
        apply_policy(policy, frame, name="y")


def test_rows_are_never_collected_unasked(monkeypatch):
    frame = pl.from_arrow(awkward_table()).lazy()
    with pytest.raises(ValueError, match="cluster cannot run inside this engine"):
        estimate_effects(frame, cluster="row", **ROLES)
    monkeypatch.setattr(_limits, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="as large as the rows"):
        estimate_effects(frame, **ROLES | {"by": "row"})


@pytest.mark.engine
def test_a_worker_lost_mid_run_changes_nothing(dask_client, tmp_path):
    data, marker = awkward_table().to_pandas(), tmp_path / "lost"

    def die_once(partition):
        if len(partition) and partition["row"].iloc[0] == 1500 and not marker.exists():
            time.sleep(0.5)  # let this worker hold finished results that are then lost
            marker.touch()
            os._exit(1)
        return partition

    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=10)
    found = estimate_effects(frame.map_partitions(die_once, meta=frame._meta), **ROLES)
    assert marker.exists()
    assert_same(found, estimate_effects(data, **ROLES))


@pytest.mark.engine
@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01"), pd.Timedelta(0)])
def test_duckdb_refuses_keys_that_it_would_join_wrongly(origin):
    data = trial()
    data["at"] = origin + pd.to_timedelta(data["age"], "ns")
    policy = ShrinkagePolicy().fit(data[["at"]], data["y"], data["t"])
    with pytest.raises(ValueError, match="Cast that group column"):
        apply_policy(policy, pytest.importorskip("duckdb").from_arrow(pa.Table.from_pandas(data)))
