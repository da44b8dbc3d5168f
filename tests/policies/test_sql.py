"""Names and labels in SQL, and files without moments. tests/deployment runs the SQL."""

import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy._choices import DIALECTS
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, KappaWarning
from tests.deployment.back_ends import in_sqlite
from tests.helpers import ignoring

SITE, AGE, DAY = 'se"lect -- `x`\\', "from", "Order.date"
SITES = ["o'dd", "back\\", "-- no", '"; drop table t; --', "${env:HOME}", "two\nlines"]
ARMS = ["it's off", "on\\", "select"]
AGES, DAYS = [0.1, 2.0, 33.3], pd.to_datetime(["2023-06-01", "2024-02-29 01:30"], format="mixed")
NEW = pd.DataFrame(
    itertools.product(
        [*SITES, "new", None],
        [*AGES, 0.05, 7, 99, np.nan],
        [*DAYS, pd.Timestamp("2024-01-01"), None],
    ),
    columns=[SITE, AGE, DAY],
)


@cache
def fitted_policies():
    rng, n = np.random.default_rng(0), 3000
    site, age, day, arm = (rng.integers(size, size=n) for size in (7, 4, 2, 3))
    X = pd.DataFrame(
        {SITE: np.array([*SITES, None])[site], AGE: np.array([*AGES, np.nan])[age], DAY: DAYS[day]}
    )
    effect = np.array([3, -3, 2, -2, 1, -1, 2])[site] + np.array([2, -2, 0, 1])[age] + 2 * day - 1
    y, t = rng.normal((arm == 1) * effect + (arm == 2) * (day - 0.5)), np.take(ARMS, arm)
    two = {"control": ARMS[0], "treated": ARMS[1]}
    policies = {
        "shrinkage": (ShrinkagePolicy(1, **two), [SITE, AGE, DAY]),
        "control": (CESPolicy(handle_unknown="control", **two), [SITE]),
        "error": (CESPolicy(handle_unknown="error", **two), [SITE, AGE]),
        "costs": (CESPolicy(cost={**dict.fromkeys([*SITES, None], 1.5), "new": -9}, **two), [SITE]),
        "hierarchical": (HierarchicalPolicy(**two), [AGE, SITE]),
        "ordered": (
            EWMPolicy(CESPolicy(**two), ignore=[DAY], monotone={AGE: [0.1, 2, 7, 33.3]}),
            [SITE, AGE, DAY],
        ),
        "budget": (EWMPolicy(CESPolicy(**two), budget=0.3), [SITE, DAY]),
        "arms": (
            MultiArmPolicy(PoolingPolicy(location="regression"), control=ARMS[0]),
            [SITE, DAY],
        ),
        "capped arms": (MultiArmPolicy(control=ARMS[0], cost=0.1, max_spend=0.05), [SITE, DAY]),
        "segments": (SegmentPolicy(max_segments=20, control=ARMS[0]), [SITE, AGE, DAY]),
        "model": (SegmentPolicy(max_segments=None, cost=0.3, **two), [SITE, AGE, DAY]),
        "model of arms": (SegmentPolicy(max_segments=None, control=ARMS[0]), [SITE, AGE, DAY]),
        "one segment": (SegmentPolicy(max_segments=1, **two), [SITE]),
    }
    with pytest.warns(KappaWarning):  # a small κ, so that the location decides some groups
        found = {name: policy.fit(X[by], y, t) for name, (policy, by) in policies.items()}
    binned = X.assign(**{AGE: pd.cut(X[AGE], [0.05, 0.1, 10, 50])})[[AGE, SITE]]
    return found | {
        "bins": CESPolicy(**two).fit(binned, y, t),
        "binned segments": SegmentPolicy(**two).fit(binned, y, t),
        "binned model": SegmentPolicy(max_segments=None, **two).fit(binned, y, t),
    }


def predicted(policy):
    """Row by row, since a policy may refuse some."""
    X = NEW[list(policy.feature_names_in_)]
    with warnings.catch_warnings(action="ignore"):
        try:
            return policy.predict(X).tolist()
        except ValueError:
            distinct = X.drop_duplicates()
        answers = []
        for at in range(len(distinct)):
            try:
                answers.append(policy.predict(distinct.iloc[[at]])[0])
            except ValueError:
                answers.append(None)
    return (
        X.merge(distinct.assign(arm=pd.array(answers, object)), how="left")["arm"]
        .astype(object)
        .where(lambda s: s.notna(), None)
        .tolist()
    )


@cache
def expected(name):
    return predicted(fitted_policies()[name])


@pytest.mark.parametrize("name", ["costs", "ordered"])
def test_the_sql_knows_levels_that_only_a_setting_names(name):
    table = pa.table(NEW.assign(row=range(len(NEW))))
    assert in_sqlite(fitted_policies()[name], table, None) == expected(name)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_labels_and_names_stay_text_when_parsed(dialect):
    parsed = sqlglot.parse_one(to_sql(fitted_policies()["error"], dialect=dialect), dialect)
    assert {column.name for column in parsed.find_all(sqlglot.exp.Column)} == {SITE, AGE}
    assert {each.name for each in parsed.find_all(sqlglot.exp.Literal)} >= {*SITES[:4], *ARMS[:2]}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_model_parses_in_every_dialect(dialect):
    parsed = sqlglot.parse_one(to_sql(fitted_policies()["binned model"], dialect=dialect), dialect)
    assert {column.name for column in parsed.find_all(sqlglot.exp.Column)} == {SITE, AGE}


@pytest.mark.parametrize("level", [pd.Timedelta(1), b"x", "nul\0"])
def test_what_sql_cannot_express_is_refused(level):
    effects = GroupEffects.from_estimates([1], 1, groups=pd.Series([level], name="g", dtype=object))
    with pytest.raises(ValueError, match="SQL cannot express"):
        to_sql(CESPolicy(handle_unknown="control").fit_effects(effects))


def test_the_command_prints_the_same(run):
    save_policy(policy := fitted_policies()["arms"], "p.json", moments=False)
    assert run("sql p.json --dialect postgres").out == to_sql(policy, dialect="postgres") + "\n"


def test_a_file_without_moments_decides_alike(tmp_path):
    for name, policy in fitted_policies().items():
        save_policy(policy, tmp_path / "p.json", moments=False)
        loaded = load_policy(tmp_path / "p.json")
        assert predicted(loaded) == expected(name), name
        if "model" not in name:  # which needs its effects in order to decide
            with pytest.raises(ValueError, match="moments=False"):
                loaded.decision_function(NEW[list(policy.feature_names_in_)].dropna()[:1])


@ignoring(FewRowsWarning)
def test_such_a_file_depends_on_the_outcomes_through_the_decisions_alone(tmp_path):
    X, arm, texts = pd.DataFrame({"g": list("aabbbb")}), [0, 1] * 3, set()
    for y in [0, 123.45, 9, 2, 8, 3], [1, 90, 7, 0, 5, 1]:
        policy = CESPolicy(cost=1).fit(X, y, arm)
        save_policy(policy, tmp_path / "p.json", moments=False)
        texts.add((tmp_path / "p.json").read_text())
        assert load_policy(tmp_path / "p.json").score(X, y, arm) == policy.score(X, y, arm)
    assert len(texts) == 1
