"""Derived columns and links survive a file, and are written in every dialect of SQL."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sqlglot
from numpy.testing import assert_array_equal
from scipy.special import expit
from sklearn import clone

from sklearn_shrinkpolicy import SegmentPolicy, load_policy, save_policy, to_sql
from sklearn_shrinkpolicy._choices import DIALECTS
from sklearn_shrinkpolicy.parsing import ColumnFacts
from sklearn_shrinkpolicy.policies import with_spellings

from .test_derived import RULES, accounts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = ["sent", "joined", "bought"]
FEW = ["sent", "before", "after"]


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


@pytest.mark.slow
def test_the_policies_use_what_they_are_meant_to():
    for name in "logit", "log":
        assert policies("")[name]._fit.model.linked.link == name
    rules = " ".join(policies("")["dates"].rules_ + policies("")["relations"].rules_)
    for words in "sent on", "sent from", "sent in", " / limit", " - before", " - joined":
        assert words in rules


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["", "Asia/Kolkata"])
def test_a_saved_policy_has_the_same_effects(zone, tmp_path):
    for policy in policies(zone).values():
        save_policy(policy, tmp_path / "p.json")
        X = new_rows(zone)[policy.feature_names_in_]
        effects = load_policy(tmp_path / "p.json").decision_function(X)
        assert_array_equal(effects, policy.decision_function(X))


@pytest.mark.parametrize("dialect", sorted(set(DIALECTS) - {"sqlite"}))
@pytest.mark.parametrize("zone", ["", "Europe/Berlin"])
def test_the_sql_parses_in_every_dialect(dialect, zone):
    names = set()
    for name in "dates", "relations":
        parsed = sqlglot.parse_one(to_sql(policies(zone)[name], dialect=dialect), dialect)
        names |= {column.name for column in parsed.find_all(sqlglot.exp.Column)}
    assert names == {*TIMES, "balance", "limit", "before", "after"}
