"""A unit is held out or explored alike everywhere, and as the manual's recipe says."""

import hashlib
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import CESPolicy, MultiArmPolicy, apply_policy, save_policy, to_sql

ARMS = ["none", "call", "mail"]
DRAW = {"unit": "user id", "holdout": 0.2, "explore": 0.3, "salt": "o'spring ${x}"}
NUMBERS = np.array([0, -7, 7, 100, *range(10**7 - 150, 10**7 + 150), 10**14])
SPELLINGS = {
    "whole": pa.array(NUMBERS),
    "text": pa.array(map(str, NUMBERS)),
    "padded": pa.array(f" {number:012}.0 " for number in NUMBERS),
    "float": pa.array(NUMBERS.astype(float)),
    "decimal": pa.array([Decimal(f"{number}.00") for number in NUMBERS]),
}
TEXTS = ["Zoë", "a.0", "0x", "1.50", "12e45", str(uuid.UUID(int=5)), *(f"u{k}" for k in range(50))]


@pytest.fixture(scope="module")
def policy():
    """Calls the north, mails the south, and leaves the west."""
    rng = np.random.default_rng(0)
    site, arm = rng.choice(["north", "south", "west"], 900), rng.choice(ARMS, 900)
    is_best = arm == np.select([site == "north", site == "south"], ["call", "mail"], "none")
    fit = MultiArmPolicy(CESPolicy(), control="none").fit
    return fit(pd.DataFrame({"site": site}), rng.normal(5 * is_best), arm)


def table_of(units):
    sites = np.resize(["north", "south", "west"], len(units))
    return pa.table({"row": range(len(units)), "user id": units, "site": sites})


def by_the_recipe(units):
    arms = []
    for unit, decision in zip(units, np.resize(["call", "mail", "none"], len(units)), strict=True):
        digest = hashlib.md5(f"{DRAW['salt']}:{unit}".encode()).hexdigest()
        place, pick = int(digest[:8], 16) / 2**32, int(digest[8:16], 16) / 2**32
        arms.append("none" if place < 0.2 else ARMS[int(3 * pick)] if place >= 0.7 else decision)
    return arms


def in_pandas(policy, table, request):
    return apply_policy(policy, table.to_pandas(), **DRAW)["assigned"].tolist()


def in_arrow(policy, table, request):
    return apply_policy(policy, table, **DRAW)["assigned"].to_pylist()


def in_polars(policy, table, request):
    frame = pytest.importorskip("polars").from_arrow(table).lazy()
    return apply_policy(policy, frame, **DRAW).select("assigned").collect()["assigned"].to_list()


def in_dask(policy, table, request):
    frame = pytest.importorskip("dask.dataframe").from_pandas(table.to_pandas(), npartitions=3)
    return apply_policy(policy, frame, **DRAW)["assigned"].compute(scheduler="sync").tolist()


def in_duckdb(policy, table, request):
    frame = pytest.importorskip("duckdb").connect().from_arrow(table)
    return apply_policy(policy, frame, **DRAW).order("row").df()["assigned"].tolist()


def in_spark(policy, table, request):
    frame = request.getfixturevalue("spark").createDataFrame(table)
    return [row.assigned for row in sorted(apply_policy(policy, frame, **DRAW).collect())]


def in_postgres(policy, table, request):
    kinds = {"int64": "bigint", "string": "text", "double": "float8"}
    kind = kinds.get(str(table["user id"].type), "numeric")
    rows = f'unnest(%s::{kind}[], %s::text[]) AS t("user id", site)'
    query = f"SELECT {to_sql(policy, dialect='postgres', output='assigned', **DRAW)} FROM {rows}"
    columns = table["user id"].to_pylist(), table["site"].to_pylist()
    return [arm for (arm,) in request.getfixturevalue("postgres").execute(query, columns)]


def in_the_command(policy, table, request):
    run = request.getfixturevalue("run")
    save_policy(policy, "policy.json")
    table.to_pandas().to_csv("people.csv", index=False)
    flags = [f"--{name}={value}" for name, value in DRAW.items()]
    return run("predict policy.json people.csv", *flags).table()["assigned"].tolist()


ENGINES = [in_polars, in_dask, in_duckdb, in_spark, in_postgres]
BACK_ENDS = [in_pandas, in_arrow, in_the_command]
BACK_ENDS += [pytest.param(engine, marks=pytest.mark.engine) for engine in ENGINES]


@pytest.mark.parametrize("assign", BACK_ENDS)
def test_every_back_end_follows_the_recipe_however_a_unit_is_held(policy, assign, request):
    for spelling, units in SPELLINGS.items():
        assert assign(policy, table_of(units), request) == by_the_recipe(NUMBERS), spelling
    assert assign(policy, table_of(TEXTS), request) == by_the_recipe(TEXTS)


def test_the_shares_are_the_stated_propensities_and_salts_are_independent(policy):
    people = table_of(np.arange(90_000)).to_pandas()
    drawn = apply_policy(policy, people, **DRAW)
    north = drawn[drawn["site"] == "north"]
    stated = north[[f"propensity_{arm}" for arm in ARMS]].drop_duplicates()
    assert_allclose(stated, [[0.2 + 0.1, 0.5 + 0.1, 0.1]])
    assert_allclose(north["assigned"].value_counts(True)[ARMS], stated.iloc[0], atol=0.011)

    other = apply_policy(policy, people, **DRAW | {"salt": "autumn"}).loc[north.index]
    are_held_out = north["assigned"] == "none", other["assigned"] == "none"
    assert abs(np.corrcoef(*are_held_out)[0, 1]) < 4 / len(north) ** 0.5


@settings(max_examples=15, deadline=None, derandomize=True)
@given(shares=st.lists(st.floats(0, 0.25), min_size=4, max_size=4))
def test_raising_a_share_only_adds_people_to_it(policy, shares):
    people = table_of(np.arange(600)).to_pandas()
    holdout, explore, more_held, more_explored = shares
    before = apply_policy(policy, people, unit="user id", holdout=holdout, explore=explore)
    raised = {"holdout": holdout + more_held, "explore": explore + more_explored}
    after = apply_policy(policy, people, unit="user id", **raised)
    was_moved = before["assigned"] != before["decision"]
    assert_array_equal(after["assigned"][was_moved], before["assigned"][was_moved])


@pytest.mark.engine
@pytest.mark.parametrize("shares", [(0.1, 0), (0, 0.1), (1, 0), (0, 1), (0, 0)])
def test_sql_gives_the_same_columns_and_null_with_no_identifier(policy, shares):
    draw = DRAW | dict(zip(["holdout", "explore"], shares, strict=True))
    table = table_of([*TEXTS, None, " ", "1.0E7"])
    expected = apply_policy(policy, table[:-3], **draw)
    relation = pytest.importorskip("duckdb").connect().from_arrow(table)
    for output in "assigned", "propensity_none", "propensity_mail":
        found = relation.project(to_sql(policy, output=output, **draw)).fetchall()
        assert [value for (value,) in found] == [*expected[output].to_pylist(), *[None] * 3]


@pytest.mark.parametrize("dialect", ["bigquery", "databricks", "redshift", "snowflake", "trino"])
def test_the_other_dialects_parse(policy, dialect):
    text = to_sql(policy, dialect=dialect, output="assigned", **DRAW)
    names = {
        column.name for column in sqlglot.parse_one(text, dialect).find_all(sqlglot.exp.Column)
    }
    assert names == {"site", "user id"}
    assert "MD5(" in text


@pytest.mark.parametrize(
    ("units", "changes", "message"),
    [
        (["a", None], {}, "blank in some rows"),
        (["a", " "], {}, "blank in some rows"),
        ([1.0, 1.5], {}, "has fractions"),
        ([1.0, 2.0**53], {}, "may have lost digits"),
        ([True, False], {}, "holds boolean values"),
        ([1, 2], {"unit": None}, "needs unit="),
        ([1, 2], {"unit": "user"}, "user"),
        ([1, 2], {"holdout": 0.8}, "more than 1"),
        ([1, 2], {"holdout": 10}, "holdout"),
        ([1, 2], {"name": "assigned"}, "already has a column 'assigned'"),
    ],
)
def test_mistakes_are_refused(policy, units, changes, message):
    with pytest.raises(ValueError, match=message):
        apply_policy(policy, table_of(units).to_pandas(), **DRAW | changes)


def test_sql_never_drops_a_holdout_in_silence(policy):
    with pytest.raises(ValueError, match="would hold nobody out"):
        to_sql(policy, **DRAW)
    with pytest.raises(ValueError, match="sqlite has no MD5"):
        to_sql(policy, dialect="sqlite", output="assigned", **DRAW)
