"""Derived columns and links decide in files, engines and SQL as they do in ``predict``."""

import sqlite3
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sqlglot
from numpy.testing import assert_array_equal
from scipy.special import expit
from sklearn import clone

from sklearn_shrinkpolicy import SegmentPolicy, apply_policy, load_policy, save_policy, to_sql
from sklearn_shrinkpolicy._choices import DIALECTS
from sklearn_shrinkpolicy.parsing import ColumnFacts
from sklearn_shrinkpolicy.policies import with_spellings

from .test_derived import RULES, accounts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = ["sent", "joined", "bought"]
FEW = ["sent", "before", "after"]


def engines(*names):
    return [pytest.param(name, marks=pytest.mark.engine) for name in names]


def zoned(X, zone):
    if not zone:
        return X
    return X.assign(**{name: X[name].dt.tz_localize("UTC").dt.tz_convert(zone) for name in TIMES})


@cache
def policies(zone):
    """Between them, these read every kind of derived column, and have both links."""
    X = zoned(accounts(3000), zone)
    rng = np.random.default_rng(2)
    arm = rng.integers(3, size=len(X))
    weekend, _, evening, winter, in_use, _, grew, was_quick = (
        2.0 * rule(X) - 1 for rule in RULES.values()
    )
    is_treated = np.minimum(arm, 1)
    segments = SegmentPolicy(max_segments=12)
    model = SegmentPolicy(max_segments=None, cost=0.05)
    written = [ColumnFacts(("9999-12-31",) if name in TIMES else ("-999",)) for name in X]

    def with_codes(effect):
        fitted = clone(segments).fit(X, rng.normal(is_treated * effect), is_treated)
        return with_spellings(fitted, written)

    log_odds = X["before"] / 15 + np.choose(arm, [0, evening, grew])
    mean = np.exp(X["before"] / 30 + 0.3 * is_treated * in_use)
    return {
        "dates": with_codes(weekend + evening + winter),
        "relations": with_codes(in_use + grew + was_quick),
        "logit": clone(model).fit(X[FEW], rng.random(len(X)) < expit(log_odds), arm),
        "log": clone(model).fit(X[["balance", "limit", "before"]], rng.poisson(mean), is_treated),
    }


def predicted(policy, X):
    return policy.predict(X[policy.feature_names_in_])


@cache
def new_rows(zone):
    X = accounts(700, seed=9).astype({"orders": float, **dict.fromkeys(TIMES, "M8[us]")})
    rng = np.random.default_rng(0)
    X.loc[::17, "limit"] = 0
    X.loc[::19, "balance"] = -999
    X.loc[::23, "before"] = np.inf
    X.loc[::46, "after"] = np.inf
    X.loc[::13, "sent"] = X["sent"][::13].dt.floor("h") - pd.Timedelta(1, "ms")
    X.loc[::29, "sent"] -= pd.Timedelta(20_000, "D")
    return zoned(X.mask(rng.random(X.shape) < 0.03), zone)


def test_the_policies_use_what_they_are_meant_to():
    for name in "logit", "log":
        assert policies("")[name]._fit.model.linked.link == name
    rules = " ".join(policies("")["dates"].rules_ + policies("")["relations"].rules_)
    for words in "sent on", "sent from", "sent in", " / limit", " - before", " - joined":
        assert words in rules


@pytest.mark.parametrize("zone", ["", "Asia/Kolkata"])
def test_a_saved_policy_has_the_same_effects(zone, tmp_path):
    for policy in policies(zone).values():
        save_policy(policy, tmp_path / "p.json")
        X = new_rows(zone)[policy.feature_names_in_]
        effects = load_policy(tmp_path / "p.json").decision_function(X)
        assert_array_equal(effects, policy.decision_function(X))


def arrow_rows(zone, narrow=False):
    X = new_rows(zone)
    X = X.astype(dict.fromkeys(["before", "after"], "float32")) if narrow else X
    return pa.Table.from_pandas(X.assign(id=range(len(X))), preserve_index=False)


def spark_frame(request, table):
    from pyspark.sql.pandas.types import from_arrow_schema

    session = request.getfixturevalue("spark")
    session.conf.set("spark.sql.session.timeZone", "America/New_York")
    request.addfinalizer(lambda: session.conf.unset("spark.sql.session.timeZone"))
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    rows = [list(row.values()) for row in table.to_pylist()]
    return session.createDataFrame(rows, schema).coalesce(1).cache()


@pytest.mark.parametrize("zone", ["", "Europe/Berlin"])
@pytest.mark.parametrize("engine", ["polars", *engines("duckdb", "spark")])
def test_an_engine_equals_predict(engine, zone, request):
    table = arrow_rows(zone, narrow=bool(zone))
    chosen = policies(zone)
    if engine == "polars":
        frame, collect = pl.from_arrow(table).lazy(), lambda found: found.collect().to_pandas()
    elif engine == "duckdb":
        frame = pytest.importorskip("duckdb").connect().from_arrow(table)
        collect = type(frame).df
    else:  # it takes long to plan each query
        frame, collect = spark_frame(request, table), lambda found: found.toPandas()
        chosen = {name: chosen[name] for name in (["dates"] if zone else ["relations", "log"])}
    for name, policy in chosen.items():
        found = collect(apply_policy(policy, frame)).sort_values("id")["decision"]
        assert_array_equal(found, predicted(policy, new_rows(zone)), name)


def test_an_engine_reads_text_as_predict_does():
    X = new_rows("").dropna().replace(np.inf, 0)
    as_text = pl.from_pandas(X.astype(dict.fromkeys(["sent", "joined", "limit"], str))).lazy()
    for policy in policies("").values():
        found = apply_policy(policy, as_text).collect()["decision"]
        assert_array_equal(found, predicted(policy, X))


def sql_runner(dialect, table, request):
    if dialect == "spark":
        spark_frame(request, table).createOrReplaceTempView("t")
        return lambda query: request.getfixturevalue("spark").sql(query).collect()
    if dialect == "duckdb":
        link = pytest.importorskip("duckdb").connect()
        link.from_arrow(table).create("t")
    else:
        is_sqlite = dialect == "sqlite"
        link = sqlite3.connect(":memory:") if is_sqlite else request.getfixturevalue("postgres")
        time = "timestamptz" if table.schema.field("sent").type.tz else "timestamp"
        columns = [f'"{name}" {time if name in TIMES else "float8"}' for name in table.column_names]
        link.execute("DROP TABLE IF EXISTS t")
        link.execute(f"CREATE TABLE t ({', '.join(columns)})")
        rows = [
            [value and value.isoformat() if name in TIMES else value for name, value in row.items()]
            for row in table.to_pylist()
        ]
        marks = ", ".join(["?" if is_sqlite else "%s"] * len(columns))
        link.cursor().executemany(f"INSERT INTO t VALUES ({marks})", rows)
    if dialect != "sqlite":
        link.execute("SET TIME ZONE 'America/New_York'")
        request.addfinalizer(lambda: link.execute("SET TIME ZONE 'UTC'"))
    return lambda query: link.execute(query).fetchall()


@pytest.mark.parametrize("has_zone", [False, True])
@pytest.mark.parametrize(
    "dialect",
    [
        "sqlite",
        *engines("duckdb", "postgres", "spark"),
    ],
)
def test_the_sql_equals_predict(dialect, has_zone, request):
    zone = has_zone * ("UTC" if dialect == "sqlite" else "Europe/Berlin")
    query = sql_runner(dialect, arrow_rows(zone), request)
    for name, policy in policies(zone).items():
        found = query(f"SELECT {to_sql(policy, dialect=dialect)} FROM t ORDER BY id")
        assert_array_equal(np.ravel(found), predicted(policy, new_rows(zone)), name)


@pytest.mark.parametrize("dialect", sorted(set(DIALECTS) - {"sqlite"}))
@pytest.mark.parametrize("zone", ["", "Europe/Berlin"])
def test_the_sql_parses_in_every_dialect(dialect, zone):
    names = set()
    for name in "dates", "relations":
        parsed = sqlglot.parse_one(to_sql(policies(zone)[name], dialect=dialect), dialect)
        names |= {column.name for column in parsed.find_all(sqlglot.exp.Column)}
    assert names == {*TIMES, "balance", "limit", "before", "after"}
