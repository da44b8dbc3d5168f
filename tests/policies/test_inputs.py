"""What users bring, and what they get."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, JamesSteinPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, KappaWarning, NewRowsWarning
from tests.helpers import RULES, ignoring, rows, seeds, trial, xy

DATA = trial()
X, Y = xy(DATA)
y, t = DATA["y"], DATA["t"]
every_rule = pytest.mark.parametrize("rule", RULES)


@pytest.mark.parametrize("changed", [X[["age", "site"]], X.rename(columns={"age": "old"})])
def test_renamed_or_reordered_columns_get_scikit_learns_error(changed):
    policy = CESPolicy().fit(X, Y)
    for call in (policy.predict, lambda X: policy.score(X, Y), lambda X: policy.partial_fit(X, Y)):
        with pytest.raises(ValueError, match="feature names should match"):
            call(changed)


def test_reordered_numbered_columns_are_refused():
    numbered = X.set_axis([0, 1], axis=1)
    with pytest.raises(ValueError, match="Reorder"):
        CESPolicy().fit(numbered, Y).predict(numbered[[1, 0]])


@ignoring(NewRowsWarning)
def test_unseen_groups():
    new = pd.DataFrame({"site": ["a", "new"], "age": [0, 0]})
    policy = CESPolicy().fit(X, Y)
    assert_allclose(policy.decision_function(new), [policy.cate_[0], policy.cate_.mean()])
    assert policy.predict(new).tolist() == [0, 1]
    assert policy.set_params(handle_unknown="control").predict(new).tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"not seen in fit: \('new', 0\)"):
        policy.set_params(handle_unknown="error").predict(new)


def test_a_column_that_matches_nothing_warns():
    with pytest.warns(UserWarning, match="No value of column 'age'.*'0x', '1x'"):
        CESPolicy().fit(X, Y).predict(X.assign(age=X["age"].astype(str) + "x"))


@pytest.mark.filterwarnings("ignore:Arm . has no spread")
@ignoring(FewRowsWarning)
def test_a_continuous_column_is_named():
    with pytest.warns(UserWarning, match="lack an arm.*column 'z'.*KBinsDiscretizer"):
        CESPolicy().fit(DATA[["site", "z"]].round(2), Y)


@every_rule
def test_with_no_complete_group_the_overall_difference_decides(rule):
    with pytest.warns(UserWarning, match="overall difference decides.*column 'z'"):
        policy = rule(cost=0.1).fit(DATA[["z"]], Y)
    assert_allclose(policy.shrunk_cate_, y[t == 1].mean() - y[t == 0].mean() - 0.1)
    assert np.isfinite(policy.score(DATA[["z"]], Y))


@pytest.mark.parametrize(
    ("labels", "control"),
    [
        ([0, 1], None),
        ([False, True], None),
        ([0.0, 1.0], None),
        (["z", "ad"], "z"),
        ([2, 1], 2),
        ([1, 0], 1),
    ],
)
def test_predictions_use_the_users_labels(labels, control):
    policy = CESPolicy(control=control).fit(X, y, np.array(labels)[t])
    expected = np.array(labels)[CESPolicy().fit(X, Y).predict(X)].tolist()
    assert list(policy.arms_) == labels
    assert policy.predict(X).tolist() == expected
    assert type(policy.predict(X).tolist()[0]) is type(labels[0])


@pytest.mark.parametrize(
    "target",
    [
        np.column_stack([y, np.array(["no", "ad"])[t]]),
        list(zip(y, np.array(["no", "ad"])[t], strict=True)),
        pl.DataFrame({"y": y, "t": np.array(["no", "ad"])[t]}),
    ],
    ids=["text array", "list", "polars"],
)
def test_two_column_targets_in_any_container(target):
    assert_allclose(CESPolicy(control="no").fit(X, target).cate_, CESPolicy().fit(X, Y).cate_)


def test_treated_leaves_the_other_arms_out():
    other = DATA.assign(t=2, y=np.nan, site="elsewhere")
    both = pd.concat([DATA, other, other.assign(y=1e9)], ignore_index=True)
    policy, expected = CESPolicy(control=0, treated=1).fit(*xy(both)), CESPolicy().fit(X, Y)
    assert_frame_equal(policy.summary(), expected.summary())
    assert policy.score(*xy(both)) == pytest.approx(expected.score(X, Y))


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({}, (X, y), r"column of X.*two columns.*treatment= as an array"),
        ({}, (X, Y, t), "treatment= is given too"),
        ({}, (X, DATA[["y", "t", "z"]]), "y has 3 columns"),
        ({}, (X, DATA[["t", "y"]]), "the outcome comes first"),
        ({}, (X, y, np.where(t, "ad", "control")), r"\['ad', 'control'\].*Pass control='ad' or"),
        ({}, (X, y, t + 1), r"labels \[1, 2\], so the control arm is unclear"),
        ({}, (X, y, t * 2), r"labels \[0, 2\], so the control arm is unclear"),
        ({"treated": 0}, (X, Y), "control arm is unclear"),
        ({"control": "0"}, (X, Y), r"control='0' is not among the treatment labels \[0, 1\]"),
        ({"treated": 3}, (X, Y), "treated=3 is not among"),
        ({}, (X, y, np.arange(600) % 3), "treated=, or compare all with MultiArmPolicy"),
        ({}, (X, y, t * 0), "only one arm"),
        ({}, (X[:0], Y[:0]), "no rows"),
        ({}, (X, y.replace(y[0], np.inf), t), "infinite"),
        ({"missing": "drop"}, (X, y.replace(y[0], -np.inf), t), "infinite"),
        ({}, (X, y[:-1], t), "600 rows but y has 599"),
        ({}, (X, y, t[:-1]), "600 rows but treatment has 599"),
        ({}, (X, y.mask(y.index < 3), t.mask(y.index == 9)), "in 4 of the rows.*missing='drop'"),
        ({"missing": "drop"}, (X, y * np.nan, t), "no rows to use"),
        ({}, (X, DATA["site"], t), "outcome y must hold numbers"),
        ({}, (X["site"], Y), "Reshape your data"),
        ({}, (pl.from_pandas(X).lazy(), Y), "estimate_effects"),
    ],
)
def test_bad_data_is_named_and_leaves_the_fit_as_it_was(parameters, arguments, message):
    policy = ShrinkagePolicy().fit(DATA[["age"]], Y)
    before = policy.summary()
    with pytest.raises(ValueError, match=message):
        policy.set_params(**parameters).fit(*arguments)
    assert_frame_equal(policy.summary(), before)
    assert policy.feature_names_in_.tolist() == ["age"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kappa", -1), ("kappa", "big"), ("kappa", np.nan), ("kappa", np.inf), ("kappa", True),
        ("kappa", None), ("cost", 1j), ("cost", [1, 2]), ("cost", np.nan), ("variance", "x"),
        ("missing", None), ("handle_unknown", "ignore"), ("greater_is_better", "no"),
        ("method", "exact"), ("location", "median"), ("randomization", -1), ("control", [0]),
        ("shares", [0.5, 0.5]), ("verbose", "yes"),
    ],
)  # fmt: skip
def test_a_bad_parameter_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=f"{name} must be") as error:
        ShrinkagePolicy(**{name: value}).fit(X, Y)
    assert repr(value) in str(error.value)


def test_missing_rows_can_be_dropped():
    holes = DATA.astype({"y": "Float64", "t": "Int8"})
    holes.loc[:9, "y"] = holes.loc[5:19, "t"] = pd.NA
    found = CESPolicy(missing="drop").fit(*xy(holes)).summary()
    assert_frame_equal(found, CESPolicy().fit(*xy(DATA[20:])).summary())


def test_a_shuffled_index_is_read_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="same index as X in another order"):
        policy = CESPolicy().fit(X, y.set_axis(y.index[::-1]), t)
    assert_allclose(policy.cate_, CESPolicy().fit(X, Y).cate_)


@ignoring(KappaWarning)
def test_a_group_lacking_an_arm_is_left_out_and_follows_the_location():
    lone = DATA[:200].assign(site="d", age=0, t=1, y=-99.0)
    with pytest.warns(UserWarning, match=r"arm 0 was never given in the group \('d', 0\)"):
        policy = ShrinkagePolicy(0.1).fit(*xy(pd.concat([DATA, lone], ignore_index=True)))
    without = ShrinkagePolicy(0.1).fit(X, Y)
    assert_allclose(policy.weights_, [*without.weights_, 0])
    assert policy.regret_bound_ == pytest.approx(without.regret_bound_)
    assert policy.covered_share_ == pytest.approx(0.75)
    row = policy.summary().loc["d", 0]
    assert np.isnan(row["cate"])
    assert (row["n_control"], row["shrunk_cate"]) == (0, pytest.approx(without.cate_.mean()))


def test_partial_fit_waits_for_both_arms():
    policy = CESPolicy().partial_fit(X[t == 1], Y[t == 1])
    with pytest.raises(NotFittedError, match="only one arm"):
        policy.predict(X)
    with pytest.raises(ValueError, match="infinite"):
        policy.partial_fit(X, y * np.inf, t)
    policy.partial_fit(X[t == 0], Y[t == 0])
    with pytest.raises(ValueError, match="3 labels"):
        policy.partial_fit(X, y, t + 1)
    assert_frame_equal(policy.summary(), CESPolicy().fit(X, Y).summary())
    assert policy.fit(X[:300], Y[:300]).summary()[["n_treated", "n_control"]].sum().sum() == 300


def test_partial_fit_refuses_to_forget_a_table():
    policy = CESPolicy().fit_effects(GroupEffects.from_estimates([1], [1]))
    with pytest.raises(ValueError, match="fitted on estimates alone"):
        policy.partial_fit(X, Y)


def test_few_groups_are_not_shrunk():
    assert ShrinkagePolicy(0.0).fit(np.zeros((600, 1)), Y).weights_.tolist() == [1]
    with pytest.warns(UserWarning, match="more than 3 groups"):
        assert JamesSteinPolicy().fit(DATA[["site"]], Y).weights_.tolist() == [1, 1, 1]


def test_classic_james_stein_refuses_unequal_errors():
    with pytest.raises(ValueError, match="'positive' or 'sure'"):
        JamesSteinPolicy(method="classic").fit(X, Y)


def test_fractional_frequencies_warn():
    with pytest.warns(UserWarning, match="survey_weight"):
        CESPolicy().fit(X, Y, sample_weight=np.full(600, 0.5))


def test_inputs_are_never_modified():
    arguments = {"X": X.to_numpy(), "y": y.to_numpy(), "treatment": t.to_numpy()}
    arguments |= {"sample_weight": np.ones(600), "propensity": np.full(600, 0.5)}
    before = copy.deepcopy(arguments)
    ShrinkagePolicy(greater_is_better=False).fit(**arguments).score(**arguments)
    for name, value in before.items():
        assert_array_equal(arguments[name], value)


@given(seeds)
@ignoring(FewRowsWarning)
def test_a_tie_treats_in_any_row_order(seed):
    groups, outcome, arm = rows({"a": ([1] * 3 + [0] * 7, [1] * 9 + [0] * 21)})
    order = np.random.default_rng(seed).permutation(40)
    policy = CESPolicy().fit(groups.iloc[order], outcome.iloc[order], arm.iloc[order])
    assert policy.decisions_.tolist() == [1]


@pytest.mark.slow
@every_rule
@given(seed=seeds)
def test_row_order_and_labels_do_not_matter(rule, seed):
    data = trial(200, seed)
    other = data.sample(frac=1, random_state=seed % 1000)
    other = other.assign(
        site=other["site"].map({"a": 9, "b": -1, "c": 4}), t=other["t"].map({0: "z", 1: "a"})
    )
    expected = rule().fit(*xy(data)).decision_function(xy(data)[0])
    found = rule(control="z").fit(*xy(other)).decision_function(xy(other)[0])
    assert_allclose(found, expected[other.index], atol=1e-9)


@pytest.mark.slow
@every_rule
@given(seed=seeds, unit=st.sampled_from([1e-9, 0.37, 1e9]))
@ignoring(KappaWarning)
def test_rescaling_the_outcome_leaves_weights_unchanged(rule, seed, unit):
    data = trial(200, seed)

    def fit(unit):
        stated = {"kappa": 0.2 * unit} if rule is ShrinkagePolicy and seed % 2 else {}
        return rule(cost=0.1 * unit, **stated).fit(*xy(data.assign(y=data["y"] * unit)))

    assert_allclose(fit(unit).weights_, fit(1).weights_, atol=1e-8)
    assert_array_equal(fit(unit).decisions_, fit(1).decisions_)


@every_rule
def test_lower_is_better_is_the_negated_outcome(rule):
    flipped = rule(cost=0.2, greater_is_better=False).fit(X, -y, t)
    plain = rule(cost=0.2).fit(X, y, t)
    assert_frame_equal(flipped.summary(), plain.summary())
    assert flipped.score(X, -y, t) == pytest.approx(plain.score(X, y, t))
    again = rule(cost=0.2, greater_is_better=False).fit_effects(flipped.effects_)
    assert_frame_equal(again.summary(), plain.summary())


def test_rounding_is_not_taken_for_spread():
    other = {"b": ([0, 1] * 5, [0, 2] * 5)}
    exact = CESPolicy().fit(*rows({"a": ([0.3] * 4, [0.3] * 4), **other}))
    rounded = CESPolicy().fit(*rows({"a": ([0.3, 0.1 + 0.2] * 2, [0.3, 0.1 + 0.2] * 2), **other}))
    assert_allclose(rounded.std_error_, exact.std_error_)


@pytest.mark.parametrize("names", [["treatment", "bought"], ["mailed", "outcome"]])
def test_swapped_columns_are_reported_when_their_names_show_it(names):
    data = trial()
    y = pd.DataFrame(dict(zip(names, [data["t"], data["y"] > 0], strict=True)))
    with pytest.warns(UserWarning, match="wrong way round"):
        CESPolicy().fit(data[["site"]], y)


def test_the_treatment_among_the_groups_is_named():
    data = trial()
    with (
        pytest.warns(UserWarning, match="was never given"),
        pytest.warns(UserWarning, match="column 't' gives away the arm"),
    ):
        CESPolicy().fit(data[["site", "t"]], data["y"], data["t"])
