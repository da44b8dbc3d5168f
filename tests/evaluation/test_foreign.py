"""Users' own decisions, scores and models are scored beside ours."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

from sklearn_shrinkpolicy import CESPolicy, EWMPolicy
from sklearn_shrinkpolicy.evaluation import compare_policies, gain_curve, policy_value
from sklearn_shrinkpolicy.exceptions import SettingWarning

RNG = np.random.default_rng(0)
X = pd.DataFrame({"site": RNG.integers(4, size=4000)})
BEFORE = RNG.normal(size=4000)
ARM = RNG.integers(2, size=4000)
EFFECT = X["site"].to_numpy() - 0.75  # which exceeds a cost of 1 in the last two sites
Y = RNG.normal(10 + 5 * BEFORE + ARM * EFFECT)


class WithEffect:
    """The interface of EconML."""

    def effect(self, X):
        return X["site"].to_numpy() - 0.75


class WithUplift(BaseEstimator):
    """The interface of scikit-uplift."""

    def fit(self, X, y, treatment):
        means = pd.Series(y).groupby([X["site"].to_numpy(), treatment]).mean().unstack()
        self.uplift_ = (means[1] - means[0]).to_numpy()
        return self

    def predict(self, X):
        return self.uplift_[X["site"]]


FITTED_UPLIFT = WithUplift().fit(X, ARM * EFFECT, ARM)
ALIKE = {
    "truth values": EFFECT > 1,
    "a list": ((EFFECT > 1) * 1).tolist(),
    "scores": pd.Series(EFFECT),
    "effect": WithEffect(),
    "uplift": FITTED_UPLIFT,
}


def by_hand():
    """Return the gain of treating the last two sites, from each site's difference of means."""
    means = pd.Series(Y).groupby([X["site"], ARM]).mean().unstack()
    return ((means[1] - means[0] - 1) * X["site"].value_counts(normalize=True))[[2, 3]].sum()


@pytest.mark.parametrize("kind", ALIKE)
def test_decisions_scores_and_models_get_the_value_of_their_decisions(kind):
    gain = policy_value(ALIKE[kind], X, Y, ARM, cost=1).gain_over_none
    assert gain.value == pytest.approx(by_hand())


def test_arms_with_text_labels_and_no_columns():
    labels = np.array(["none", "ad"])
    expected = policy_value(EFFECT > 1, None, Y, ARM, cost=1)
    for decisions in (EFFECT, EFFECT > 1, labels[(EFFECT > 1) * 1]):
        value = policy_value(decisions, None, Y, labels[ARM], cost=1, control="none")
        assert value.value == pytest.approx(expected.value)


def test_a_models_effect_on_a_bad_outcome_is_good_if_negative():
    value = policy_value(WithEffect(), X, Y, ARM, greater_is_better=False)
    assert value == policy_value(EFFECT < 0, X, Y, ARM, greater_is_better=False)
    assert gain_curve(WithEffect(), X, Y, ARM, greater_is_better=False).area.value > 0


@pytest.mark.parametrize(
    ("policy", "terms", "cause"),
    [
        (EFFECT[:10], {}, "Give one for each row"),
        (np.where(EFFECT > 0, EFFECT, np.nan), {}, "none missing"),
        (EFFECT, {"greater_is_better": False}, "whether a high score is good"),
        (LinearRegression().fit(X, Y), {}, "must answer in the treatment's labels"),
        ("policy.json", {}, "has no predict or effect"),
    ],
)
def test_what_cannot_be_read_as_decisions_is_refused(policy, terms, cause):
    with pytest.raises(ValueError, match=cause):
        policy_value(policy, X, Y, ARM, **terms)


def test_covariates_narrow_the_gain_and_keep_the_values_own_noise():
    plain = policy_value(EFFECT, X, Y, ARM, cost=1)
    adjusted = policy_value(EFFECT, X, Y, ARM, cost=1, covariates=BEFORE)
    truth = np.maximum(EFFECT - 1, 0).mean()
    assert adjusted.gain_over_none.std_error < plain.gain_over_none.std_error / 4
    assert abs(adjusted.gain_over_none.value - truth) < 3 * adjusted.gain_over_none.std_error
    assert adjusted.std_error == pytest.approx(np.sqrt((25 + 2) / 4000), rel=0.05)


def test_a_comparison_scores_them_beside_ours():
    rivals = ALIKE | {"ours": CESPolicy(), "refitted": WithUplift()}
    comparison = compare_policies(rivals, X, Y, ARM, cost=1)
    difference = comparison.table["difference"]
    assert (difference[list(ALIKE)] == 0).all()
    assert difference["refitted"] == pytest.approx(difference["ours"])  # the same rule
    assert f"{list(ALIKE)} were not refitted" in comparison.notes[-1]


def test_a_comparison_says_if_the_limits_differ():
    limited = EWMPolicy(CESPolicy(), budget=0.3)
    with pytest.warns(SettingWarning, match="not held to the same limits"):
        assert "same limits" in str(compare_policies([limited, EFFECT], X, Y, ARM))
