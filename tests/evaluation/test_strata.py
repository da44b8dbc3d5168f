"""Scores, folds and intervals when the arms were assigned within strata."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, cross_val_score

from sklearn_shrinkpolicy import CESPolicy, PoolingPolicy, SegmentPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.evaluation import (
    ExperimentKFold,
    compare_policies,
    estimate_gain,
    gain_curve,
    make_welfare_scorer,
    policy_value,
    welfare_scorer,
)
from sklearn_shrinkpolicy.exceptions import DesignWarning, FewRowsWarning
from sklearn_shrinkpolicy.moments import Assigned, split_into_folds
from tests.effects.blocked import blocked
from tests.effects.test_strata import BLOCKS, DESIGNS, PAIRS, effects_of
from tests.helpers import ignoring

pytestmark = ignoring(FewRowsWarning)
RAMP = {"sizes": [500] * 4, "shares": [0.1, 0.2, 0.5, 0.8], "nested": False}


def arguments(data):
    cluster = data["unit"] if data["unit"].duplicated().any() else None
    return (data[["g"]], data["y"], data["t"]), {"strata": data["block"], "cluster": cluster}


def treating(groups):
    """A policy that treats these groups, whatever the rows say."""
    rows, _ = arguments(blocked(**RAMP))
    cost = {group: -100 if group in groups else 100 for group in range(3)}
    return CESPolicy(cost=cost).fit(*rows)


def test_scores_equal_those_with_the_strata_s_own_propensities():
    data = blocked(**RAMP)
    rows, _ = arguments(data)
    propensity = data.groupby("block")["t"].transform("mean")
    policy = CESPolicy().fit(*rows, strata=data["block"])
    for scorer in type(policy).score, welfare_scorer, make_welfare_scorer():
        expected = scorer(policy, *rows, propensity=propensity)
        assert scorer(policy, *rows, strata=data["block"]) == pytest.approx(expected)
    with pytest.warns(DesignWarning, match="fitted with strata"):
        policy.score(*rows)


@pytest.mark.parametrize("design", [BLOCKS, PAIRS])
def test_the_gain_of_treating_all_has_the_standard_error_of_the_overall_effect(design):
    data = blocked(**design).assign(g=0)
    rows, stated = arguments(data)
    gain = policy_value(treating([0]), *rows, **stated, cost=0).gain_over_none
    effect = effects_of(data)
    assert gain.value == pytest.approx(effect.estimate[0])
    assert gain.std_error == pytest.approx(effect.std_error[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossing"])
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_for_a_gain_cover(design, nested):
    policy = treating([2])
    covered = []
    for seed in range(100):
        data = blocked(**design, nested=nested, seed=seed)
        rows, stated = arguments(data)
        lower, upper = policy_value(
            policy, *rows, **stated, cost=0
        ).gain_over_none.confidence_interval
        covered.append(lower < np.mean(data["g"] == 2) < upper)
    assert np.mean(covered) >= 0.9


@given(st.sampled_from([*DESIGNS, RAMP]), st.integers(0, 10**6))
def test_each_fold_of_a_stratum_holds_both_arms_and_whole_clusters(design, seed):
    data = blocked(**design | {"seed": seed})
    rows, stated = arguments(data)
    for number, (_, test) in enumerate(
        ExperimentKFold(**stated).split(*rows[:2], treatment=rows[2])
    ):
        data.loc[test, "fold"] = number
    assert (data.groupby(["block", "fold"])["t"].nunique() == 2).all()
    assert (data.groupby("unit")["fold"].nunique() == 1).all()
    if design is RAMP:
        assert (data.groupby(["block", "t"])["fold"].value_counts(normalize=True) == 0.2).all()


@given(st.integers(0, 10**6))
def test_rows_of_several_people_leave_no_fold_of_a_stratum_without_an_arm(seed):
    people = np.array([5, 6.5, 1, 2, 4000, 7])
    assigned = Assigned(np.arange(6) % 2, people, stratum=np.arange(6) // 2)
    pieces = split_into_folds(np.arange(6), assigned, 5, seed)
    table = pd.crosstab(pieces.row, pieces.fold, pieces.people, aggfunc="sum").fillna(0).to_numpy()
    assert table.sum(axis=1) == pytest.approx(people)
    assert_array_equal(table[::2] > 0, table[1::2] > 0)


@pytest.mark.slow
def test_a_ramp_up_misleads_no_evaluation():
    """Later periods treat more and have higher outcomes, and the average effect is 0."""
    rows, stated = arguments(data := blocked(**RAMP))
    rows = (rows[0], data["y"] + 5 * data["block"], rows[2])
    gain = estimate_gain(CESPolicy(), *rows, **stated)
    assert gain.over_none.value == pytest.approx(1 / 3, abs=0.25)
    table = compare_policies(
        {"pooling": PoolingPolicy(), "ces": CESPolicy()}, *rows, **stated
    ).table
    assert table["value"].max() - table["value"].min() < 1
    curve = gain_curve(data["g"], *rows, **stated)
    assert abs(curve.area.value - 2 / 9) < 3 * curve.area.std_error
    difference = curve.area - gain_curve(-data["g"], *rows, **stated).area
    assert difference.std_error == pytest.approx(2 * curve.area.std_error, rel=0.05)


@pytest.mark.slow
def test_strata_reach_every_step_by_name_or_by_routing():
    data = blocked(**PAIRS)
    named = {"treatment": "t", "strata": "block"}
    X = data[["g", "t", "block"]]
    by_name = cross_val_score(CESPolicy(), X, data["y"], cv=ExperimentKFold(**named), params=named)
    with config_context(enable_metadata_routing=True):
        routed = {name: data[column] for name, column in named.items()}
        scores = cross_val_score(
            CESPolicy(), X[["g"]], data["y"], cv=ExperimentKFold(), params=routed
        )
    assert scores.mean() == pytest.approx(by_name.mean(), abs=0.3)

    search = GridSearchCV(ShrinkagePolicy(), {"kappa": [0.1, 1]}, cv=ExperimentKFold(**named))
    table = compare_policies({"search": search}, X, data["y"], **named, cv=2).table
    assert np.isfinite(table["value"]).all()


@pytest.mark.parametrize(
    "design", [RAMP, {"sizes": [2] * 300}, {"sizes": [2] * 60, "people": (5, 9)}]
)
def test_one_segment_has_about_the_interval_of_the_overall_effect(design):
    data = blocked(**design).assign(g=0)
    data["y"] += 3 * np.sin(data["block"])
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(data))})
    rows, stated = arguments(data)
    found = SegmentPolicy(max_segments=1).fit(X, *rows[1:], **stated).summary().iloc[0]
    expected = effects_of(data).table().iloc[0]
    margin = expected["upper"] - expected["effect"]
    assert found["lower"] == pytest.approx(expected["lower"], abs=margin / 2)
    assert found["upper"] == pytest.approx(expected["upper"], abs=margin / 2)


@pytest.mark.slow
def test_segments_take_a_covariate_that_predicts_the_arm_as_strata():
    data = blocked(**RAMP)
    rows, stated = arguments(data)
    with pytest.warns(DesignWarning, match=r"\['block'\] predict the arm.*taken as strata"):
        implied = estimate_gain(SegmentPolicy(), *rows, covariates=data[["block"]])
    assert implied == estimate_gain(SegmentPolicy(), *rows, covariates=data[["block"]], **stated)


@pytest.mark.parametrize(
    "evaluate", [estimate_gain, gain_curve, lambda p, *rows: compare_policies([p], *rows)]
)
def test_refitting_without_the_strata_of_the_fit_gets_a_warning(evaluate):
    rows, stated = arguments(blocked(**RAMP))
    with pytest.warns(DesignWarning, match="fitted with strata"):
        evaluate(CESPolicy().fit(*rows, **stated), *rows)
