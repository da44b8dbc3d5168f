import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, KappaWarning
from tests.helpers import ignoring

MOMENTS = {
    "n_treated": [4, 10],
    "mean_treated": [3.0, 1.0],
    "var_treated": [8.0, 5.0],
    "n_control": [2, 4],
    "mean_control": [1.0, 2.0],
    "var_control": [4.0, 2.0],
}


def test_every_column_is_sorted_with_its_group():
    effects = GroupEffects.from_estimates(
        [1, 2], groups=["b", "a"], shares=[1, 3], covariance=[[1, 0.5], [0.5, 4]]
    )
    assert effects.groups["x0"].tolist() == ["a", "b"]
    assert_allclose(
        [effects.estimate, effects.std_error, effects.shares], [[2, 1], [2, 1], [0.75, 0.25]]
    )
    assert_allclose(effects.covariance, [[4, 0.5], [0.5, 1]])


def test_labelled_columns_are_matched_by_label():
    estimate = pd.Series({"b": 1.0, "a": 2.0}).rename_axis("site")
    effects = GroupEffects.from_estimates(
        estimate, pd.Series({"a": 5, "b": 7}), shares={"a": 1, "b": 3}
    )
    assert effects.to_frame().loc["b", ["estimate", "std_error", "share"]].tolist() == [1, 7, 0.75]
    assert ShrinkagePolicy().fit_effects(effects).feature_names_in_.tolist() == ["site"]


def test_columns_of_a_filtered_table_stay_together():
    table = pd.DataFrame({"g": list("cab"), "e": [1.0, 2, 3], "s": [4.0, 5, 6]}, index=[9, 2, 5])
    for estimate in (table["e"], table["e"].to_numpy()):
        effects = GroupEffects.from_estimates(estimate, table["s"], groups=table["g"])
        assert_allclose([effects.estimate, effects.std_error], [[2, 3, 1], [5, 6, 4]])


def test_a_series_in_another_order_is_not_read_by_position():
    estimate = pd.Series([1.0, 2.0]).iloc[::-1]
    effects = GroupEffects.from_estimates(estimate, pd.Series([10.0, 20.0]))
    assert_allclose([effects.estimate, effects.std_error], [[1, 2], [10, 20]])


@pytest.mark.filterwarnings("ignore:The standard error is 0")
@ignoring(KappaWarning)
def test_a_stated_error_of_zero_gets_the_weight_one():
    policy = ShrinkagePolicy(0.1).fit_effects(GroupEffects.from_estimates([-0.1, 5, 5], [0, 1, 1]))
    assert (policy.weights_[0], policy.decisions_[0]) == (1, 0)
    assert np.isfinite(policy.regret_bound_)


def test_moments_by_hand():
    effects = GroupEffects.from_moments(**MOMENTS, groups=[("b", 1), ("a", 2)])
    assert_allclose(
        [effects.estimate, effects.std_error, effects.shares], [[-1, 2], [1, 2], [0.7, 0.3]]
    )


def test_a_missing_variance_is_borrowed_with_a_warning():
    with pytest.warns(UserWarning, match="var_treated is missing for the group 1"):
        effects = GroupEffects.from_moments(**MOMENTS | {"var_treated": [8.0, None]})
    assert_allclose(effects.std_error**2, [4, 8 / 10 + 2 / 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std_error": None}, "Give std_error or covariance"),
        ({"std_error": [1, -1]}, "std_error"),
        ({"std_error": [1, np.nan]}, "std_error is missing for the group 1"),
        ({"std_error": [1, 1, 1]}, "one value per group"),
        ({"estimate": [1, np.inf]}, "estimate"),
        ({"estimate": [np.nan, np.nan]}, "Every estimate is missing"),
        ({"groups": ["a", "a"]}, "lists 'a' more than once"),
        ({"groups": ["a"]}, "groups has 1 keys"),
        ({"shares": {0: 1}}, "shares has no entry for the group 1"),
    ],
)
def test_bad_tables_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        GroupEffects.from_estimates(**{"estimate": [1, 2], "std_error": 1} | arguments)


def test_scores_are_averaged_within_groups():
    data = pd.DataFrame({"g": list("aaabb"), "score": [1.0, 2, 6, -1, -3]})
    effects = GroupEffects.from_scores(data["score"], data["g"])
    assert_allclose([effects.estimate, effects.std_error**2], [[3, -2], [7 / 3, 1]])
    outcomes = np.column_stack([np.arange(5), np.arange(5) + data["score"]])
    for scores in (outcomes, data["score"].to_numpy()[:, None, None]):
        assert_allclose(GroupEffects.from_scores(scores, list("aaabb")).estimate, [3, -2])
    with pytest.raises(ValueError, match="finite"):
        GroupEffects.from_scores([1, np.nan], ["a", "a"])


@pytest.mark.parametrize("keys", [[3, 1, 2], [4, 1, 2], [4, 0, 2]])
def test_evenly_spaced_integer_keys_are_still_keys(keys):
    errors = pd.Series(dict(zip(sorted(keys), [1, 2, 30], strict=True)))
    for effects in (
        GroupEffects.from_estimates([5, 1, 2], errors, groups=keys),
        GroupEffects.from_estimates(dict(zip(keys, [5, 1, 2], strict=True)), errors),
    ):
        assert effects.std_error.tolist() == [1, 2, 30]


def test_a_default_index_is_told_from_the_groups_zero_one_two():
    table = pd.DataFrame({"g": [2, 0, 1], "effect": [5, 1, 2], "se": [30, 1, 2]})
    sizes = pd.Series([1, 1, 2], pd.RangeIndex(3, name="g"))
    effects = GroupEffects.from_estimates(table.effect, table.se, groups=table.g, shares=sizes)
    assert (effects.std_error.tolist(), effects.shares.tolist()) == ([1, 2, 30], [0.25, 0.25, 0.5])
    with pytest.raises(ValueError, match="positions or group keys"):
        GroupEffects.from_estimates([5, 1, 2], table.se, groups=[2, 0, 1])


@pytest.mark.parametrize(("control", "treated"), [(1, 2), (1, 0), ("old", "new")])
@ignoring(FewRowsWarning)
def test_rows_added_to_moments_join_the_right_arms(control, treated):
    policy = ShrinkagePolicy(control=control, treated=treated)
    policy.fit_effects(GroupEffects.from_moments(**MOMENTS))
    policy.partial_fit([[0]] * 2, [8.0, 4.0], [treated, control])
    assert_allclose(policy.cate_, [(4 * 3 + 8) / 5 - (2 * 1 + 4) / 3, -1])
    assert policy.arms_ == (control, treated)


@ignoring(FewRowsWarning)
def test_added_rows_change_neither_stated_shares_nor_the_control_in_silence():
    policy = ShrinkagePolicy().fit_effects(GroupEffects.from_moments(**MOMENTS, shares=[9, 1]))
    with pytest.raises(ValueError, match="shares="):
        policy.partial_fit([[0]] * 2, [8.0, 4.0], [1, 0])
    batch = [[0]] * 4, [1.0, 2.0, 5.0, 7.0], [0, 0, 1, 1]
    policy = ShrinkagePolicy().fit_effects(ShrinkagePolicy(control=1).fit(*batch).effects_)
    with pytest.raises(ValueError, match="control arm so far is 1"):
        policy.partial_fit(*batch)
    assert policy.arms_ == (1, 0)
