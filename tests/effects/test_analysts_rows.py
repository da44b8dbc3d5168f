import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from sklearn_shrinkpolicy import CESPolicy, MultiArmPolicy, SegmentPolicy, estimate_effects
from sklearn_shrinkpolicy.evaluation import welfare_scorer
from tests.helpers import trial, xy

ROLES = {"outcome": "y", "treatment": "t", "by": "site"}


def sessions(seed=0):
    rng, data = np.random.default_rng(seed), trial(900)
    return data.assign(d=(d := rng.poisson(3, 900)), y=rng.binomial(d, rng.beta(2, 3, 900)))


@pytest.mark.parametrize("container", [pd.DataFrame, lambda data: pl.from_pandas(data).lazy()])
def test_a_ratio_matches_the_delta_method(container):
    def by_hand(cell):
        ratio = cell["y"].sum() / cell["d"].sum()
        variance = (cell["y"] - ratio * cell["d"]).var() / len(cell) / cell["d"].mean() ** 2
        return pd.Series({"ratio": ratio, "variance": variance})

    cells = sessions().groupby(["t", "site"])[["y", "d"]].apply(by_hand)
    found = estimate_effects(container(sessions()), **ROLES, denominator="d")
    assert_allclose(found.estimate, cells["ratio"][1] - cells["ratio"][0])
    assert_allclose(found.std_error**2, cells["variance"][1] + cells["variance"][0])


def test_a_ratio_with_clusters_and_covariates_in_the_command(run):
    data = sessions().assign(user=range(900), one=1)
    alone = estimate_effects(data, **ROLES, denominator="d")
    assert_allclose(
        estimate_effects(data, **ROLES, denominator="d", cluster="user").std_error, alone.std_error
    )
    data.to_csv("a.csv")
    flags = "--denominator one --covariates z --categorical-covariates d --format csv"
    found = run("fit a.csv --outcome y --treatment t --by site " + flags).table()
    expected = estimate_effects(data.astype({"d": "category"}), **ROLES, covariates=["z", "d"])
    assert_allclose(found[["cate", "std_error"]].T, [expected.estimate, expected.std_error])


@pytest.mark.parametrize(
    "kind", [pd.Categorical, lambda block: block.astype(str).astype(object) + "x"]
)
def test_a_categorical_covariate_is_its_dummies(kind):
    (X, y), block = xy(trial()), np.arange(600) % 3
    y = y.assign(y=y["y"] + 10 * (block == 1))
    expected = CESPolicy().fit(X, y, covariates=pd.get_dummies(block, drop_first=True))
    found = CESPolicy().fit(X, y, covariates=pd.DataFrame({"block": kind(block)}))
    assert_allclose([found.cate_, found.std_error_], [expected.cate_, expected.std_error_])


@pytest.mark.parametrize("kind", [CESPolicy, MultiArmPolicy, SegmentPolicy])
def test_a_cost_for_each_row_is_refused(kind):
    data = trial()
    with pytest.raises(ValueError, match=r"y - cost \* treated"):
        kind(cost=data["z"]).fit(data[["age"]], data[["y", "t"]])


def test_rates_weighted_by_users_are_pointed_to_counts():
    rates = np.random.default_rng(0).binomial(1000, 0.05, 20) / 1000
    with pytest.warns(UserWarning, match="from_counts"):
        CESPolicy().fit([[0]] * 20, rates, [0, 1] * 10, sample_weight=[1000] * 20)


def test_two_outcomes_are_not_advised_to_become_a_treatment():
    data = trial()
    with pytest.raises(ValueError, match="one outcome") as error:
        CESPolicy().fit(data[["site"]], data[["y", "age"]], data["t"])
    assert "without" not in str(error.value)


def test_the_scorer_in_a_dict_gets_the_weights():
    search = GridSearchCV(CESPolicy(), {}, scoring={"w": welfare_scorer}, refit="w", cv=2)
    weights = 1 + np.arange(600) % 3
    plain = GridSearchCV(CESPolicy(), {}, cv=2).fit(*xy(trial()), sample_weight=weights)
    assert search.fit(*xy(trial()), sample_weight=weights).best_score_ == plain.best_score_


def test_both_hours_of_a_clock_change_are_groups():
    hours = pa.array(
        np.repeat([1636263000, 1636266600], 4) * 10**6, pa.timestamp("us", "America/New_York")
    )
    table = pa.table({"site": hours, "t": [0, 1] * 4, "y": [0, 5, 1, 6, 5, 0, 6, 1]})
    for data in table, table.to_pandas(), pl.from_arrow(table).lazy():
        assert estimate_effects(data, **ROLES).estimate.tolist() == [5, -5]
