"""The table to publish, the average, the test of homogeneity and the location's coefficients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_generic
from statsmodels.stats.weightstats import CompareMeans

from sklearn_shrinkpolicy import (
    CESPolicy,
    GroupEffects,
    PoolingPolicy,
    ShrinkagePolicy,
    estimate_effects,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.datasets import load_eight_schools, load_jtpa
from sklearn_shrinkpolicy.effects._inference import independent_homogeneity
from sklearn_shrinkpolicy.exceptions import FewRowsWarning

JTPA = load_jtpa()


@pytest.mark.parametrize(("adjust", "method"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_the_table_is_that_of_statsmodels_on_jtpa(jtpa_rows, adjust, method):
    by = list(JTPA.groups)
    outcome, arm = "earnings", "assigned"
    expected = []
    for _, rows in jtpa_rows.groupby(by):
        treated, control = (rows[outcome][rows[arm] == label] for label in (1, 0))
        means = CompareMeans.from_data(treated, control)
        interval = means.tconfint_diff(0.1, usevar="unequal")
        pvalue = means.ttest_ind(usevar="unequal")[1]
        expected.append([control.mean(), treated.mean() - control.mean(), *interval, pvalue])
    expected = np.array(expected)
    expected[:, -1] = multipletests(expected[:, -1], method=method)[1]
    effects = estimate_effects(jtpa_rows, outcome=outcome, treatment=arm, by=by)
    table = effects.table(confidence=0.9, adjust=adjust)
    assert_allclose(table[["mean_control", "effect", "lower", "upper", "pvalue"]], expected)


def test_estimates_alone_give_normal_intervals_and_cochrans_q():
    schools = load_eight_schools()
    table = schools.table()
    assert table.filter(regex="^(n_|mean|relative)").isna().all(axis=None)
    assert_allclose(table["upper"], schools.estimate + 1.959964 * schools.std_error, rtol=1e-6)
    expected = combine_effects(schools.estimate, schools.std_error**2).test_homogeneity()
    test = schools.homogeneity_test()
    assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue])
    as_matrix = GroupEffects.from_estimates(
        schools.estimate, covariance=np.diag(schools.std_error**2)
    )
    assert as_matrix.homogeneity_test().pvalue == pytest.approx(expected.pvalue)


def test_estimated_variances_get_welchs_correction():
    means, variances, sizes = np.array([[1, 2.5, 0.3, 2], [4, 9, 1, 6], [8, 15, 6, 30]])
    expected = anova_generic(means, variances, sizes, use_var="unequal").pvalue
    found = independent_homogeneity(means, variances / sizes, sizes - 1)
    assert found.pvalue == pytest.approx(expected)


def test_the_average_takes_shares_by_key_and_any_covariance():
    effects = GroupEffects.from_estimates([1, 3], groups=["a", "b"], covariance=[[4, 1], [1, 9]])
    average = effects.average({"b": 3, "a": 1})
    assert (average.value, average.std_error**2) == pytest.approx((2.5, (4 + 6 + 81) / 16))
    with pytest.warns(FewRowsWarning, match="leaves out 50.0%"):
        assert GroupEffects.from_estimates([1, np.nan], 1).average().value == 1


@pytest.mark.parametrize("design", ["plain", "yes/no", "covariates", "cluster", "survey_weight"])
def test_the_relative_lifts_intervals_cover(design):
    rng = np.random.default_rng(0)
    n_groups, size = 2000, 300
    group = np.repeat(np.arange(n_groups), size)
    cluster = np.arange(len(group)) // 5
    arm = (rng.random(len(group)) < 0.35)[cluster if design == "cluster" else slice(None)]
    before = rng.normal(size=len(group))
    y = rng.normal(3 + 1.5 * arm + 2 * before[cluster if design == "cluster" else slice(None)])
    if design == "yes/no":
        y = 1 * (rng.random(len(group)) < 0.3 + 0.15 * arm)
    given = {"covariates": before, "cluster": cluster, "survey_weight": rng.uniform(1, 4, len(y))}
    stated = {name: values for name, values in given.items() if name == design}
    table = CESPolicy().fit(group[:, None], y, arm, **stated).effects_.table()
    covers = (table["relative_lift_lower"] < 0.5) & (table["relative_lift_upper"] > 0.5)
    assert 0.93 <= covers.mean() <= 0.97


def test_a_relative_lift_has_no_interval_if_the_control_mean_may_be_zero():
    moments = {"n_treated": [500], "n_control": [500], "var_treated": [1], "var_control": [1]}
    table = GroupEffects.from_moments(mean_treated=[1], mean_control=[0.05], **moments).table()
    assert table.filter(like="relative").iloc[0].tolist() == pytest.approx([19, -np.inf, np.inf])


@pytest.mark.parametrize("location", ["regression", "share_regression"])
@pytest.mark.parametrize("given", ["default", "names", "frame"])
def test_the_locations_coefficients_are_those_of_weighted_least_squares(location, given, tmp_path):
    groups = JTPA.groups
    names = list(groups) if given == "default" else ["race", "sex"]
    frame = groups[names].set_axis(JTPA.to_frame().index)
    regressors = {"default": None, "names": names, "frame": frame}[given]
    policy = PoolingPolicy(location=location, regressors=regressors).fit_effects(JTPA)
    save_policy(policy, tmp_path / "policy.json")

    weights = JTPA.shares if location == "share_regression" else np.ones(24)
    formula = "effect ~ " + " + ".join(f"C({name})" for name in names)
    model = smf.wls(formula, groups.assign(effect=JTPA.estimate), weights=weights).fit()
    maps = model.normalized_cov_params.to_numpy() @ (model.model.exog.T * weights)
    expected = np.c_[model.params, np.sqrt(maps**2 @ JTPA.std_error**2)]
    found = load_policy(tmp_path / "policy.json").location_coef_.to_numpy()
    assert_allclose(found[np.argsort(found[:, 0])], expected[np.argsort(expected[:, 0])])
    assert_allclose(policy.location_, model.fittedvalues)


def test_a_named_number_gets_a_slope_and_a_repeated_term_gets_nan():
    groups = pd.DataFrame({"dose": [1.0, 2, 4, 8], "double": [2.0, 4, 8, 16], "site": list("abcd")})
    effects = GroupEffects.from_estimates(5 - 2 * groups["dose"].to_numpy(), 1, groups=groups)
    policy = ShrinkagePolicy(1, location="regression", regressors=["dose", "double"])
    assert_allclose(policy.fit_effects(effects).location_coef_["coef"], [5, -2, np.nan])
    assert policy.location_coef_.index.tolist() == ["intercept", "dose", "double"]
    assert_allclose(policy.decision_function(groups.assign(site=list("bcda"))), effects.estimate)
    assert not hasattr(ShrinkagePolicy().fit_effects(effects), "location_coef_")
