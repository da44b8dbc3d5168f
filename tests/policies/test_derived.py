"""Parts of dates, ratios and gaps: how they are found, and how they are put in words."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import SegmentPolicy, apply_policy, load_policy, save_policy, to_sql
from sklearn_shrinkpolicy.display import EffectTermsDisplay
from sklearn_shrinkpolicy.exceptions import NewRowsWarning
from sklearn_shrinkpolicy.segments import DatePart, Relation
from sklearn_shrinkpolicy.segments._offers import relative_spreads
from tests.helpers import seeds
from tests.segments.conftest import binned

N = 4000


def accounts(n_rows=N, seed=0):
    rng = np.random.default_rng(seed)
    minutes = rng.integers(1000 * 24 * 60, size=(2, n_rows))
    sent, joined = (pd.Timestamp("2022-01-01") + pd.to_timedelta(each, "min") for each in minutes)
    limit = rng.lognormal(8, 1, n_rows).round(-1) + 10
    orders = 1 + rng.poisson(rng.lognormal(1.5, 0.9, n_rows))
    before = rng.normal(0, 20, n_rows).round(1)
    return pd.DataFrame(
        {
            "sent": sent,
            "joined": joined.normalize(),
            "bought": joined.normalize() + pd.to_timedelta(rng.integers(60, size=n_rows), "D"),
            "balance": limit * rng.integers(20, size=n_rows) / 20,
            "limit": limit,
            "orders": orders,
            "spend": (orders * rng.lognormal(3.5, 0.4, n_rows)).round(2),
            "before": before,
            "after": (before + rng.integers(-3, 9, n_rows) / 10).round(1),
        }
    )


def fitted(X, gains, **settings):
    rng = np.random.default_rng(1)
    arm = rng.integers(2, size=len(X))
    return SegmentPolicy(**settings).fit(X, rng.normal(arm * np.where(gains, 2, -2)), arm)


RULES = {
    "sent on Sat or Sun": lambda X: X["sent"].dt.day_name().isin(["Saturday", "Sunday"]),
    "sent on Mon to Thu": lambda X: X["sent"].dt.day_of_week < 4,
    "sent from 18:00 to 23:59": lambda X: X["sent"].dt.hour >= 18,
    "sent in Nov or Dec": lambda X: X["sent"].dt.month > 10,
    "balance / limit > 0.4": lambda X: 10 * X["balance"] > 4 * X["limit"],
    "spend / orders > 30": lambda X: X["spend"] > 30 * X["orders"],
    "after - before > 0.2": lambda X: X["after"] - X["before"] > 0.25,
    "bought - joined <= 30 days": lambda X: (X["bought"] - X["joined"]).dt.days <= 30,
}


@pytest.mark.parametrize("rule", RULES)
def test_a_planted_rule_is_found_in_plain_words_and_saved(rule, tmp_path):
    X = accounts()
    policy = fitted(X, RULES[rule](X))
    assert len(policy.rules_) == 2
    assert policy.rules_[0] == rule

    new = accounts(1000, seed=5)
    save_policy(policy, tmp_path / "p.json", moments=False)
    for each in policy, load_policy(tmp_path / "p.json"):
        assert_array_equal(each.predict(new), RULES[rule](new))
    importances = pd.Series(policy.feature_importances_, X.columns)
    assert importances[[name for name in X if name in rule.split()]].sum() > 0.95


def test_zoned_dates_are_read_on_their_own_clocks():
    X = accounts()[["sent"]]
    X["sent"] = X["sent"].dt.tz_localize("UTC").dt.tz_convert("America/Los_Angeles")
    is_evening = X["sent"].dt.hour >= 18
    policy = fitted(X, is_evening)
    assert policy.rules_[0] == "sent from 18:00 to 23:59 (America/Los_Angeles)"
    assert_array_equal(policy.predict(X.assign(sent=X["sent"].dt.tz_convert("UTC"))), is_evening)
    without_zone = X.assign(sent=X["sent"].dt.tz_localize(None))
    for rows in without_zone, pl.from_pandas(without_zone).lazy():
        with pytest.warns(NewRowsWarning, match="had a time zone in fit"):
            apply_policy(policy, rows)
    with pytest.raises(ValueError, match="SQLite has no time zones"):
        to_sql(policy, dialect="sqlite")


def test_an_hour_rule_warns_of_dates_that_lost_their_times():
    X = accounts(1000)[["sent"]]
    policy = fitted(X, X["sent"].dt.hour >= 18)
    dates = X.assign(sent=X["sent"].dt.date)
    for rows in dates, dates.astype(str), pl.from_pandas(dates).lazy():
        with pytest.warns(NewRowsWarning, match="every date here is at midnight"):
            apply_policy(policy, rows)


@given(
    st.integers(10**8, 4 * 10**9),
    st.sampled_from(["", "UTC", "Asia/Kathmandu", "America/St_Johns", "Europe/Berlin"]),
)
def test_a_dates_parts_are_those_of_the_standard_library(second, zone):
    clock = datetime.fromtimestamp(second, ZoneInfo(zone or "UTC"))
    expected = {"weekday": clock.isoweekday(), "hour": clock.hour, "month": clock.month}
    for operation, part in expected.items():
        found = DatePart(operation, zone).numbers(np.array([second, np.nan]))
        assert_array_equal(found, [part, np.nan])


def test_a_ratio_to_nothing_is_missing():
    ratios = Relation("ratio").numbers(np.array([1.0, 0, 0, np.inf]), np.array([0.0, 0, 2, np.inf]))
    assert_array_equal(ratios, [np.nan, np.nan, 0, np.nan])


@given(seeds)
def test_relative_spreads_equal_those_of_the_complete_pairs(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(1e6, 1, (3, 40)) + rng.normal(size=40)
    table[rng.random(table.shape) < 0.2] = np.nan
    count = rng.integers(1, 4, 40)
    first, second = pd.DataFrame(np.repeat(table[:2], count, axis=1).T).dropna().to_numpy().T
    expected = np.var(first - second) / (first.var() + second.var())
    assert_allclose(relative_spreads(table, 1.0 * count)[0, 1], expected, rtol=1e-6)


def offered(X):
    rng = np.random.default_rng(0)
    features = binned(X, rng.normal(size=len(X)), rng.integers(2, size=len(X))).features
    return {feature.name for feature in features if feature.derivation}


def test_only_what_the_columns_support_is_offered():
    X = accounts()
    rng = np.random.default_rng(3)
    assert offered(X[["joined"]]) == {"weekday of joined", "month of joined"}
    one_week = pd.Timestamp("2024-03-04") + pd.to_timedelta(rng.random(N) * 7, "D")
    assert offered(pd.DataFrame({"sent": one_week})) == {"hour of sent"}
    assert offered(X[["limit", "orders", "before"]]) == set()
    assert offered(X[["before", "after"]]) == {"after - before"}
    rating = rng.integers(1, 7, N)
    assert offered(pd.DataFrame({"a": rating, "b": rating + rng.integers(2, size=N)})) == set()
    assert offered(X[["limit"]].assign(twin=X["limit"])) == set()


def test_a_column_that_the_user_derived_is_not_offered_again():
    X = accounts()[["balance", "limit"]]
    assert "balance / limit" in offered(X)
    assert "balance / limit" not in offered(
        X.assign(**{"balance / limit": X.eval("balance/limit")})
    )


def test_the_terms_of_a_dates_part_are_drawn_with_its_names():
    X = accounts()
    policy = fitted(X, RULES["sent on Sat or Sun"](X))
    effects = EffectTermsDisplay.from_estimator(policy).terms[0]
    assert effects.index.name == "weekday of sent"
    assert_allclose(effects[["Mon", "Fri", "Sat", "Sun"]], [-2, -2, 2, 2], atol=0.2)


@pytest.mark.parametrize(
    ("field", "value"), [("operation", "year"), ("zone", "Nowhere/Town"), ("other", 1)]
)
def test_a_file_with_an_unknown_derivation_is_refused(field, value, tmp_path):
    X = accounts(1000)[["sent"]]
    save_policy(fitted(X, X["sent"].dt.hour >= 12), path := tmp_path / "p.json", moments=False)
    document = json.loads(path.read_text())
    document["policy"]["features"][0]["derivation"][field] = value
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"damaged|cannot be derived"):
        load_policy(path)
