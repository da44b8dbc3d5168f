"""SQL that is short and shallow enough to be accepted, and that suits a database's own types."""

from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, SegmentPolicy, to_sql
from sklearn_shrinkpolicy.parsing import ColumnFacts
from sklearn_shrinkpolicy.policies import with_spellings

from . import back_ends

each_database = pytest.mark.parametrize(
    "decide",
    [
        back_ends.in_sqlite,
        pytest.param(back_ends.in_duckdb_sql, marks=pytest.mark.engine),
        pytest.param(back_ends.in_postgres, marks=pytest.mark.engine),
    ],
)


def with_rows(X):
    table = pa.table(X.assign(row=range(len(X))))
    types = [pa.string() if kind == pa.large_string() else kind for kind in table.schema.types]
    return table.cast(pa.schema(zip(table.column_names, types, strict=True)))


def treating(groups, is_treated):
    effects = GroupEffects.from_estimates(np.where(is_treated, 1.0, -1.0), 1, groups=groups)
    return CESPolicy(handle_unknown="control").fit_effects(effects)


@cache
def four_arms():
    """Ten numbers and 300 stores, all of which change every treatment's effect."""
    rng, n_rows = np.random.default_rng(0), 10_000
    X = pd.DataFrame(rng.normal(size=(n_rows, 10)).round(3)).add_prefix("x")
    arm, store = rng.integers(4, size=n_rows), rng.integers(300, size=n_rows)
    slopes = rng.normal(0, 0.3, size=(4, 10))
    effect = (X * slopes[arm]).sum(axis=1) + X["x0"] * X["x1"] + rng.normal(0, 0.5, 300)[store]
    y = rng.normal(0.3 * X.sum(axis=1) + (arm > 0) * effect)
    X["store"] = [f"store_{number}" for number in store]
    return SegmentPolicy(max_segments=None).fit(X, y, arm), X[:500]


@pytest.mark.slow
@each_database
def test_a_model_of_four_arms_is_short_and_runs(decide, request):
    policy, X = four_arms()
    assert len(to_sql(policy, dialect="bigquery")) < 500_000
    assert set(policy.predict(X)) == {0, 1, 2, 3}
    assert decide(policy, with_rows(X), request) == policy.predict(X).tolist()


@pytest.mark.slow
@each_database
def test_forty_dummy_columns(decide, request):
    X = pd.DataFrame(np.eye(40, dtype=int)).add_prefix("c")
    is_treated = np.arange(40) % 3 > 0
    assert decide(treating(X, is_treated), with_rows(X), request) == is_treated.tolist()


@pytest.mark.slow
@each_database
def test_more_ranges_than_an_expression_may_be_deep(decide, request):
    bins = pd.Series(pd.interval_range(0, 2400), name="x")
    X = pd.DataFrame({"x": [0.5, 1.5, 2398.5, 2399.5, 3000]})
    policy = treating(bins, np.arange(2400) % 2)
    assert decide(policy, with_rows(X), request) == [0, 1, 0, 1, 0]


@pytest.mark.slow
def test_sql_past_a_documented_limit_is_refused():
    sites = pd.Series([f"{'long name ' * 100}{number}" for number in range(1200)], name="site")
    policy = treating(sites, np.ones(len(sites)))
    assert len(to_sql(policy, dialect="postgres")) > 2**20
    for dialect, limit in ("bigquery", "1,048,576"), ("trino", "1,000,000"):
        with pytest.raises(ValueError, match=f"at most {limit}. Fit a smaller policy"):
            to_sql(policy, dialect=dialect)


@pytest.mark.engine
def test_a_missing_code_that_an_enum_lacks(postgres):
    policy = treating(pd.Series(["free", "pro"], name="plan"), [True, False])
    sql = to_sql(with_spellings(policy, [ColumnFacts(("refused",))]), dialect="postgres")
    postgres.execute("CREATE TYPE plan_type AS ENUM ('free', 'pro')")
    plans = "SELECT unnest(enum_range(NULL::plan_type)) AS plan"
    assert postgres.execute(f"SELECT {sql} FROM ({plans}) AS t").fetchall() == [(1,), (0,)]


def test_case_spaces_blanks_and_lost_zeros_get_their_arm_in_sqlite():
    policy = treating(pd.Series(["New York", "00501", "Boston", None], name="x"), [1, 1, 0, 1])
    X = pd.DataFrame({"x": [" NEW YORK", "501", "", "n/a", "Paris", "New  York", "501.0"]})
    assert back_ends.in_sqlite(policy, with_rows(X), None) == [1, 1, 1, 1, 0, None, None]
