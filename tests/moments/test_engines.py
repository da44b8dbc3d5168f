"""Real local engines, all on loopback."""

import datetime
import os
import time
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    apply_policy,
    estimate_effects,
)
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, NewRowsWarning
from sklearn_shrinkpolicy.moments._engines import _limits
from tests.helpers import ignoring, trial
from tests.policies.test_segments import people

pytestmark = pytest.mark.filterwarnings("ignore:Missing values leave no row")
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
    data["shift"] = rng.choice(["early", "late"], 3000)
    data["entered"] = pd.Timestamp("2025-03-01") + pd.to_timedelta(
        rng.integers(10**6, size=3000), "s"
    )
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
        {"strata": ["entered", "shift"], "covariates": "z", "survey_weight": "w"},
        {"by": ["shift", "age"], "strata": "shift", "sample_weight": "f"},
    ],
    ids=["plain", "all extras", "chances by arm", "moderated", "days", "strata that are groups"],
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
        ({"propensity": "f"}, "propensity must be (from 0 to 1|strictly between 0 and 1)"),
        ({"by": "site", "covariates": "age"}, "covariates hold missing"),
        ({"strata": "age"}, "strata has missing values"),
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"control": None, "propensity": "e"}, "control arm is unclear"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_effects(frame, **ROLES | changes)


@pytest.mark.parametrize("policy", [ShrinkagePolicy(), EWMPolicy(ignore=["age"])], ids=str)
@ignoring(NewRowsWarning)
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
def test_duckdb_joins_nanoseconds_rightly_and_refuses_intervals():
    data, duckdb = trial(), pytest.importorskip("duckdb")
    data["gap"] = pd.to_timedelta(1 * (data["site"] == "a"), "ns")
    data["at"] = pd.Timestamp("2020-01-01") + data["gap"]
    policy, frame = (
        CESPolicy().fit(data[["at"]], data[["y", "t"]]),
        duckdb.from_arrow(pa.table(data)),
    )
    decided = apply_policy(policy, frame).df()
    assert_array_equal(decided["decision"], decided["site"] != "a")
    with pytest.raises(ValueError, match="Cast that group column"):
        apply_policy(policy, frame, by="gap")


KINDS = {
    "date": pa.array([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)]),
    "decimal": pa.array([Decimal("0.5"), Decimal("1.5")]),
    "clock change": pa.array(
        [1636263000 * 10**6, 1636266600 * 10**6], pa.timestamp("us", "America/New_York")
    ),
    "plain time": pa.array(
        [datetime.datetime(2021, 3, 14, 2, 30), datetime.datetime(2021, 11, 7, 1, 30)]
    ),
    "letter case": pa.array(["a", "A"]),
    "bytes": pa.array([b"\xff", b"\xfe"]),
    "float32": pa.array([0.1, 0.2], pa.float32()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_keys_and_arms_of_any_type_under_any_name(engine, kind, request):
    row = np.arange(64)
    group, arm, chance = row // 32, row % 2, 0.2 + 0.6 * (row % 3 == 0)
    y = 5 * arm * (1 - 2 * group) + chance + np.sin(row) / 9
    columns = {
        "age.group": KINDS[kind].take(group),
        "^t$": KINDS[kind].take(arm),
        "Y": -y,
        "y": y,
        "p": chance,
        "row": row,
    }
    if request.node.callspec.params["engine"] in ("spark", "duckdb"):
        del columns["Y"]  # these rename or refuse such twins when they import Arrow
    table, control = pa.table(columns), pd.Series(KINDS[kind].to_pandas()).iloc[0]
    roles = {"outcome": "y", "treatment": "^t$", "by": "age.group", "propensity": "p"}
    if request.node.callspec.params["engine"] == "spark":
        session = request.getfixturevalue("spark")
        session.conf.set("spark.sql.session.timeZone", "America/New_York")
        request.addfinalizer(partial(session.conf.unset, "spark.sql.session.timeZone"))
        from pyspark.sql.pandas.types import from_arrow_schema

        plain = table.rename_columns(list("abcde"))
        frame = session.createDataFrame(plain, from_arrow_schema(plain.schema, True)).toDF(*columns)
    elif request.node.callspec.params["engine"] == "dask" and kind in ("date", "decimal", "bytes"):
        with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
            frame = engine[0](table)
    else:
        frame = engine[0](table)
    found = estimate_effects(frame, **roles, control=control)
    expected = CESPolicy().fit(group[:, None], y, arm, propensity=chance)
    assert_allclose(np.sort(found.estimate), np.sort(expected.cate_))
    if engine[1] is not None:
        decided = engine[1](apply_policy(CESPolicy().fit_effects(replace(found, arms=None)), frame))
        assert list(decided) == [*columns, "decision"]
        assert_array_equal(decided.sort_values("row")["decision"], 1 - group)


@pytest.mark.parametrize("max_segments", [1, 12, None])
def test_segments_are_applied_in_every_engine(engine, max_segments):
    if engine[1] is None:
        pytest.skip("a dataset cannot gain a column")
    X, y, arm = people(1000)
    X = X.assign(joined=X["joined"].dt.tz_localize("UTC"), spend=X["spend"].astype("float32"))
    y = y + arm * (
        2 * (X["joined"] >= "2024") + 2 * (X["spend"] > 20) - 3 * (X["plan"] == "pro") - 1
    )
    policy = SegmentPolicy(max_segments=max_segments).fit(X, y, arm)
    frame = engine[0](pa.table(X.assign(row=X.index)))
    decided = engine[1](apply_policy(policy, frame, segment="segment")).sort_values("row")
    assert_array_equal(decided[["segment", "decision"]].T, [policy.apply(X), policy.predict(X)])


def test_a_source_that_changes_between_scans_is_refused():
    frame = pl.LazyFrame({"g": np.arange(4000) // 4, "t": np.arange(4000) % 2, "y": 100.0})
    sample = frame.filter(pl.int_range(pl.len()).shuffle() < 500)
    with pytest.raises(ValueError, match="changed between two scans"):
        estimate_effects(sample, outcome="y", treatment="t", by="g")


@pytest.mark.parametrize("kind", ["string_view", "Int128"])
@ignoring(FewRowsWarning)
def test_newer_arrow_and_polars_types(kind):
    table = pa.table(
        {"g": ["1", "1", "2", "2"] * 2, "t": [0, 1] * 4, "y": [0, 5, 5, 0, 1, 6, 6, 1]}
    )
    frame = pl.from_arrow(table).cast({"g": pl.Int128})
    if kind == "string_view":
        frame = table.set_column(0, "g", pa.array(table["g"].to_pylist(), pa.string_view()))
    policy = CESPolicy().fit_effects(estimate_effects(frame, outcome="y", treatment="t", by="g"))
    assert np.asarray(apply_policy(policy, frame)["decision"]).tolist() == [1, 1, 0, 0] * 2


@pytest.mark.engine
@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("duckdb", "if(g = 0, 'a', 'A') COLLATE NOCASE"),
        ("duckdb", "md5(g::text)::UUID"),
        ("duckdb", "g::BIT"),
        ("duckdb", "g::HUGEINT"),
        ("spark", "if(g = 0, 'a', 'A') COLLATE UTF8_LCASE"),
    ],
)
def test_an_engines_own_types_and_collations(name, key, request):
    rows = "(SELECT id, id % 2 AS t, CAST(id >= 8 AS INT) AS g FROM range(16) AS r(id))"
    query = f"SELECT {key} AS k, g, t, -t AS Y, t * (5 - 10 * g) + id / 99 AS y FROM {rows}"
    frame = (
        pytest.importorskip("duckdb").connect()
        if name == "duckdb"
        else request.getfixturevalue("spark")
    ).sql(query)
    effects = estimate_effects(frame, outcome="y", treatment="t", by="k")
    assert_allclose(np.sort(effects.estimate), [-5, 5], atol=0.02)
    with pytest.warns(FewRowsWarning, match="only 4 rows"):
        policy = CESPolicy().fit_effects(effects)
    decided = apply_policy(policy, frame)
    assert {
        (row[1], row[-1]) for row in (decided.fetchall() if name == "duckdb" else decided.collect())
    } == {(0, 1), (1, 0)}


@pytest.mark.engine
def test_a_date_that_python_lacks_is_refused():
    frame = pytest.importorskip("duckdb").sql("SELECT 'infinity'::date AS g, 1 AS t, 1 AS y")
    with pytest.raises(ValueError, match="cannot name a group"):
        estimate_effects(frame, outcome="y", treatment="t", by="g")
