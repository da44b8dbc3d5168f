"""Estimates and standard errors when the arms were assigned within strata."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import (
    CESPolicy,
    MultiArmPolicy,
    estimate_effects,
    load_policy,
    save_policy,
    survival_outcome,
)
from sklearn_shrinkpolicy.effects._stratum_levels import without_levels
from sklearn_shrinkpolicy.effects._within_strata import Residuals, WithinStrata, average_pull
from sklearn_shrinkpolicy.exceptions import DesignWarning, FewRowsWarning
from sklearn_shrinkpolicy.moments import Assigned, Roles, arm_table
from tests.effects.blocked import N_GROUPS, blocked
from tests.helpers import ignoring

pytestmark = ignoring(FewRowsWarning)

BLOCKS = {"sizes": [8, 12, 20, 40] * 6, "shares": [0.25, 0.5, 0.75, 0.5, 0.3]}
PAIRS = {"sizes": [2] * 60}
CLUSTERS_IN_BLOCKS = {"sizes": [8, 12] * 9, "shares": [0.25, 0.5, 0.5, 0.5], "people": (5, 25)}
PAIRED_CLUSTERS = {"sizes": [2] * 60, "people": (10, 11)}
SMALL_BLOCKS = {"sizes": [2, 3, 4, 5, 6] * 24, "shares": 0.4}

# From difference_in_means(y ~ t, blocks = block, clusters = unit) of R's estimatr 1.0.6, by group.
ESTIMATR = {
    "blocks": (
        BLOCKS,
        [-1.206428582, 0.320157516, 0.985786284],
        [0.243376671, 0.200050158, 0.188449572],
    ),
    "pairs": (
        PAIRS,
        [-1.032956162, 0.069921452, 0.593945975],
        [0.445958256, 0.368665767, 0.292759465],
    ),
    "clusters in blocks": (
        CLUSTERS_IN_BLOCKS,
        [-1.116542492, 0.122026740, 1.257674060],
        [0.216331211, 0.185835609, 0.154439494],
    ),
    "paired clusters": (
        PAIRED_CLUSTERS,
        [-1.077949943, -0.111140214, 1.016087120],
        [0.219699269, 0.239967167, 0.164525708],
    ),
}
DESIGNS = [BLOCKS, PAIRS, SMALL_BLOCKS, CLUSTERS_IN_BLOCKS, PAIRED_CLUSTERS]


def effects_of(data, **changes):
    cluster = "unit" if data["unit"].duplicated().any() else None
    roles = {"outcome": "y", "treatment": "t", "by": "g", "strata": "block", "cluster": cluster}
    return estimate_effects(data, **roles | changes)


def assert_same(found, expected, atol=1e-8):
    assert_allclose(found.estimate, expected.estimate, atol=atol)
    assert_allclose(found.std_error, expected.std_error, atol=atol)


@pytest.mark.parametrize("name", ESTIMATR)
def test_nested_strata_agree_with_estimatr(name):
    design, estimate, std_error = ESTIMATR[name]
    effects = effects_of(blocked(**design))
    assert_allclose(effects.estimate, estimate, atol=1e-8)
    assert_allclose(effects.std_error, std_error, atol=1e-8)
    assert effects.covariance is None


@pytest.mark.slow
@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossing"])
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover_and_standard_errors_are_true(design, nested):
    tables = [effects_of(blocked(**design, nested=nested, seed=n)).table() for n in range(200)]
    table = pd.concat(tables)
    truth = table.index.to_numpy() - 1
    assert 0.925 < np.mean((table["lower"] < truth) & (truth < table["upper"])) < 0.975
    assert table["std_error"].mean() == pytest.approx(np.std(table["effect"] - truth), rel=0.1)


@pytest.mark.slow
@given(st.sampled_from(DESIGNS), st.booleans(), st.integers(0, 10**6))
def test_levels_and_a_constant_effect_change_no_standard_error(design, nested, seed):
    data = blocked(**design, nested=nested, seed=seed)
    effects = effects_of(data)
    moved = data.assign(y=data["y"] + 50 * np.sin(data["block"]) + 7 * data["t"])
    shuffled = effects_of(moved.sample(frac=1, random_state=seed))
    assert_allclose(shuffled.estimate, effects.estimate + 7, atol=1e-6)
    assert_allclose(shuffled.std_error, effects.std_error, atol=1e-6)


def test_one_stratum_is_no_strata():
    data = blocked(**BLOCKS, nested=False).assign(block="all")
    assert_same(effects_of(data), effects_of(data, strata=None))


def test_levels_are_those_of_weighted_least_squares():
    data = blocked(**BLOCKS, nested=False)
    treated = data.groupby("block")["t"].transform("mean")
    root = 1 / np.sqrt(np.where(data["t"], treated, 1 - treated))
    groups = np.eye(N_GROUPS)[data["g"]]
    terms = np.hstack([groups * data[["t"]].to_numpy(), groups, pd.get_dummies(data["block"])])
    slopes = np.linalg.lstsq(terms * root[:, None], data["y"] * root)[0]

    moments = Roles("y", "t", ("g",), strata=("block",)).summarise(data)
    sums = without_levels(arm_table(moments, [0, 1])).table.sums
    assert_allclose((sums.pivot + sums.offset)[..., 0] @ [-1, 1], slopes[:N_GROUPS], atol=1e-8)


def test_the_variance_of_a_total_in_blocks_and_in_pairs():
    """A block adds n·s² for each arm. Each pair adds its squared total, corrected for its pull."""
    stratum = np.array([0, 0, 0, 0, 0, 1, 1, 2, 2])
    arm = np.array([0, 0, 1, 1, 1, 0, 1, 0, 1])
    values = np.array([1.0, 4, 2, 3, 7, 1, 2, -5, 1])
    ones = np.ones(9)
    design = WithinStrata(Assigned(arm, stratum=stratum), ones, ones, 0 * arm, 1)
    variance = design.covariance(
        Residuals(values, values, values**2), lambda first, second: (first @ second.T).toarray()
    )
    assert variance.item() == pytest.approx(2 * 4.5 + 3 * 7 + (9 + 16) / (1 - 2 / 9))


def test_frequencies_are_repeated_rows():
    data = blocked(**SMALL_BLOCKS, nested=False)
    data["f"] = 1 + data["unit"] % 3
    repeated = data.loc[data.index.repeat(data["f"])]
    assert_same(effects_of(data, sample_weight="f"), effects_of(repeated, cluster=None))


def test_survey_weights_reweight_the_strata():
    data = blocked(**BLOCKS).assign(g=0)
    data["w"] = 1 + data["block"] % 5
    means = data.pivot_table("y", "block", "t")
    expected = np.average(means[1] - means[0], weights=data.groupby("block")["w"].sum())
    assert effects_of(data, survey_weight="w").estimate[0] == pytest.approx(expected)


@pytest.mark.parametrize("design", [BLOCKS, PAIRS])
def test_covariates_take_out_their_noise_and_those_of_a_stratum_add_nothing(design):
    data = blocked(**design, nested=False)
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    data["of_block"] = np.cos(data["block"])
    plain = effects_of(data)
    adjusted = effects_of(data.assign(y=data["y"] + 9 * data["z"]), covariates="z")
    assert_allclose(adjusted.std_error, plain.std_error, rtol=0.1)
    assert_same(effects_of(data, covariates="of_block"), plain, atol=0.03)


def test_times_count_by_the_day_and_columns_combine():
    data = blocked(**BLOCKS, nested=False)
    hours = pd.to_timedelta(24 * (data["block"] // 2) + data["unit"] % 24, "h")
    data["at"] = (pd.Timestamp("2025-01-01") + hours).dt.tz_localize("Asia/Tokyo")
    data["side"] = data["block"] % 2
    assert_same(effects_of(data, strata=["at", "side"]), effects_of(data))


def test_strata_of_one_arm_are_left_out_counted_and_named():
    data = blocked(**BLOCKS, nested=False)
    data.loc[data["block"].isin([3, 4]), "t"] = 0
    with pytest.warns(DesignWarning, match="2 of the 24 strata, with 48 rows.*one arm: 3, 4"):
        effects = effects_of(data)
    assert_same(effects, effects_of(data[~data["block"].isin([3, 4])]))
    with pytest.raises(ValueError, match=r"No stratum holds.*pass it as cluster"):
        effects_of(data, strata="unit")


@ignoring(DesignWarning)
def test_batches_and_a_saved_policy_keep_the_strata(tmp_path):
    data = blocked(**BLOCKS, nested=False).sample(frac=1, random_state=0)
    policy = CESPolicy()
    for batch in data[:300], data[300:]:
        policy.partial_fit(batch[["g", "block"]], batch["y"], batch["t"], strata="block")
        save_policy(policy, tmp_path / "policy.json")
        policy = load_policy(tmp_path / "policy.json")
    assert_same(policy.effects_, effects_of(data))


def test_each_treatment_is_compared_in_the_strata_that_hold_it():
    data = blocked(**BLOCKS)
    late = data[(data["t"] == 1) & (data["block"] >= 12)]
    both = pd.concat([data, late.assign(t=2, y=late["y"] + 1)])
    with pytest.warns(DesignWarning, match="12 of the 24 strata.*only some of the arms"):
        policy = MultiArmPolicy(CESPolicy()).fit(
            both[["g"]], both[["y", "t"]], strata=both["block"]
        )
    means = both.pivot_table("y", ["g", "block"], "t").dropna()
    sizes = both.groupby(["g", "block"]).size()[means.index]
    expected = ((means[2] - means[0]) * sizes).groupby("g").sum() / sizes.groupby("g").sum()
    assert_allclose(policy.summary()["cate"].xs(2, level=-1), expected)


def test_times_that_are_written_as_text_count_by_the_day():
    data = blocked(**BLOCKS)
    written = data["block"].map("{:02}/03/2025 ".format) + (data["unit"] % 24).map("{}:30".format)
    assert_same(effects_of(data.assign(block=written)), effects_of(data))


def test_levels_of_a_covariate_that_hold_one_arm_borrow_the_other_arm_s_slopes():
    """With one group, the estimate is then close to that of the levels which hold both arms."""
    data = blocked([300] * 8).assign(g=0, block=lambda data: data["block"].astype("category"))
    is_short = data["block"].isin([0, 1])
    data = data[~is_short | (data["t"] == 0)]
    data.loc[is_short, "y"] -= 10
    with pytest.warns(DesignWarning, match="hold only one arm.*as strata="):
        effects = effects_of(data, strata=None, covariates="block")
    expected = effects_of(data[~data["block"].isin([0, 1])])
    assert effects.estimate == pytest.approx(expected.estimate, abs=1e-6)


def test_covariates_that_absorb_the_clusters_point_to_strata():
    data = blocked(**PAIRED_CLUSTERS).assign(block=lambda data: data["block"].astype("category"))
    with pytest.warns(DesignWarning) as caught:
        effects_of(data, strata=None, covariates="block")
    assert any("half or more of an arm's clusters" in str(each.message) for each in caught)


def censored_trial(n_periods, n=6000):
    """Later periods treat more, fail sooner and are censored sooner. The arm changes nothing."""
    rng = np.random.default_rng(0)
    period = rng.integers(n_periods, size=n)
    late = period / (n_periods - 1)
    arm = 1 * (rng.random(n) < 0.2 + 0.6 * late)
    failure, dropout = rng.exponential(10 - 7 * late), rng.exponential(40 - 35 * late)
    return np.minimum(failure, dropout), failure <= dropout, arm, period


def test_large_strata_get_their_own_survival_curves():
    time, event, arm, period = censored_trial(3)
    found = survival_outcome(time, event, arm, horizon=5, strata=period, X=period[:, None])
    assert_allclose(found, survival_outcome(time, event, 2 * period + arm, horizon=5))


def test_small_strata_share_a_curve_that_is_weighted_by_their_propensities():
    time, event, arm, period = censored_trial(100)
    found = survival_outcome(time, event, arm, horizon=5, strata=period)
    treated = pd.Series(arm).groupby(period).transform("mean").to_numpy()
    weight = 1 / np.where(arm, treated, 1 - treated)
    assert_allclose(found, survival_outcome(time, event, arm, horizon=5, sample_weight=weight))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[4] * 90, [10] * 60, [40] * 15], ids=lambda sizes: sizes[0])
def test_standard_errors_hold_with_very_unequal_survey_weights(sizes):
    tables = []
    for seed in range(250):
        data = blocked(sizes, 0.5 if sizes[0] == 4 else 0.2, seed=seed)
        data["w"] = np.random.default_rng(seed).lognormal(size=len(data))
        tables.append(effects_of(data, survey_weight="w").table())
    table = pd.concat(tables)
    error = table["effect"] - (table.index.to_numpy() - 1)
    assert np.sqrt(np.mean(table["std_error"] ** 2)) == pytest.approx(error.std(), rel=0.1)
    assert np.mean(error.abs() < table["upper"] - table["effect"]) > 0.925


@given(st.floats(0.01, 0.99), st.integers(1, 50))
def test_the_pull_is_exact_for_two_people_and_for_equal_weights(share, n_people):
    shares = np.array([share, 1 - share])
    kept = shares**2 @ ((np.eye(2) - shares) ** 2).sum(axis=1) / (shares @ shares)
    assert average_pull(2, shares @ shares) == pytest.approx(1 - kept)
    assert average_pull(n_people, 1 / n_people) == pytest.approx(1 / n_people)


def test_clusters_that_keep_their_arm_through_several_strata_get_a_warning():
    data = blocked(**CLUSTERS_IN_BLOCKS).assign(day=lambda data: data.index % 3)
    with pytest.warns(DesignWarning, match="keep one arm through several strata.*first date"):
        effects_of(data, strata="day")
    redrawn = np.random.default_rng(0).integers(2, size=(len(data), 3))[data["unit"], data["day"]]
    effects_of(data.assign(t=redrawn), strata="day")


def test_a_group_that_only_one_arm_strata_hold_is_named():
    data = blocked(**BLOCKS)
    data.loc[data["g"] == 1, "t"] = 0
    with pytest.warns(DesignWarning) as caught:
        assert len(effects_of(data)) == 2
    assert "no row in the group 1" in str(caught[-1].message)
