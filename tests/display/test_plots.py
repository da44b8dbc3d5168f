import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.pipeline import make_pipeline

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, JamesSteinPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy._text import fit_label, limit_text
from sklearn_shrinkpolicy.display import (
    ComparisonDisplay,
    EffectsDisplay,
    EffectTermsDisplay,
    GainCurveDisplay,
    KappaPathDisplay,
    MaxRegretDisplay,
    SegmentsDisplay,
    WeightsDisplay,
)
from sklearn_shrinkpolicy.evaluation import compare_policies
from sklearn_shrinkpolicy.policies import EWMPolicy, MultiArmPolicy, SegmentPolicy
from tests.helpers import JTPA, trial, xy
from tests.policies.test_segments import people

FROM_POLICY = [EffectsDisplay, WeightsDisplay, MaxRegretDisplay, KappaPathDisplay]


def drawn(display, label):
    return next(each for each in display.ax_.collections if each.get_label() == label)


def test_effects_show_the_papers_intervals_and_decisions(jtpa):
    display = EffectsDisplay.from_estimator(jtpa, sort=False)
    ends = np.array(drawn(display, "95% interval").get_segments())[:, :, 0]
    assert_allclose(ends[:, 1] - ends[:, 0], 2 * 1.959964 * np.array(JTPA["std_error"]), rtol=1e-4)
    assert (drawn(display, "shrunk: do not treat").get_offsets()[:, 1] + 1).tolist() == [
        3,
        5,
        15,
        16,
    ]


def test_decisions_differ_in_shape_as_well_as_colour(jtpa):
    display = EffectsDisplay.from_estimator(jtpa)
    yes, no = (
        drawn(display, f"shrunk: {name}").get_paths()[0] for name in ("treat", "do not treat")
    )
    assert not np.array_equal(yes.vertices, no.vertices)


def test_weights_are_drawn_against_errors_on_the_given_axes(jtpa):
    _, ax = plt.subplots()
    assert WeightsDisplay.from_estimator(jtpa, ax=ax).ax_ is ax
    errors, weights = ax.collections[0].get_offsets().T
    assert_allclose(errors, JTPA["std_error"], rtol=1e-4)
    assert (np.diff(weights[np.argsort(errors)]) < 0).all()


def test_max_regret_refits_at_each_kappa(jtpa):
    display = MaxRegretDisplay.from_estimator(jtpa, [25, 100, 500])
    assert_allclose(display.ax_.lines[0].get_ydata(), [79.09, 88.06, 174.65], rtol=1e-3)
    assert list(display.regrets) == ["ShrinkagePolicy", "CES", "pooling"]
    kept = MaxRegretDisplay.from_estimator(jtpa, [25], refit=False)
    assert kept.regrets["ShrinkagePolicy"][0].lower > 100


def test_a_simulated_regret_is_named_so(jtpa):
    policy = JamesSteinPolicy().fit_effects(GroupEffects.from_estimates([1, 2, 0, 4], 1.0))
    legend = MaxRegretDisplay.from_estimator({"_JS": policy}, [0.5]).ax_.get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_JS (simulated)"]


def test_the_path_shows_the_groups_that_ces_and_pooling_disagree_on(jtpa):
    display = KappaPathDisplay.from_estimator(jtpa)
    assert len(display.ax_.get_yticks()) == (jtpa.cate_ < 0).sum()
    ends = np.array(drawn(display, "treat").get_segments())[:, 1, 0]
    assert ((ends > 500) & (ends < 1000)).sum() == 5


def test_the_comparison_draws_each_difference():
    comparison = compare_policies({"$a$": ShrinkagePolicy(), "b": CESPolicy()}, *xy(trial()))
    ax = ComparisonDisplay(comparison).plot().ax_
    names = [text.get_text() for text in ax.get_yticklabels()]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], comparison.table["difference"][names])


@pytest.mark.parametrize("kind", [EffectsDisplay, KappaPathDisplay])
def test_labels_stay_text_and_inside_the_figure(awkward, kind):
    options = {"show_stable": True} if kind is KappaPathDisplay else {}
    display = kind.from_estimator(awkward, **options)
    display.figure_.canvas.draw()  # as mathematics, one label would not parse
    texts = display.ax_.get_yticklabels()
    assert {"$100 - $200", r"$\oops{$"} <= {text.get_text() for text in texts}
    boxes = [text.get_window_extent() for text in texts]
    assert min(box.x0 for box in boxes) >= 0
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("kind", FROM_POLICY)
@pytest.mark.parametrize("size", [1, 500])
def test_any_number_of_groups_fits_a_page(kind, size):
    rng = np.random.default_rng(0)
    effects = GroupEffects.from_estimates(rng.normal(size=size), rng.uniform(0.5, 2, size))
    display = kind.from_estimator(ShrinkagePolicy(0.3).fit_effects(effects))
    display.figure_.canvas.draw()
    assert display.figure_.get_figheight() <= 8
    assert len(display.ax_.get_yticks()) < 15


@pytest.mark.parametrize("kind", FROM_POLICY)
def test_an_unfitted_policy_is_refused(kind):
    with pytest.raises(ValueError, match="not fitted"):
        kind.from_estimator(ShrinkagePolicy())


def test_without_matplotlib_the_error_names_the_extra(jtpa, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        EffectsDisplay.from_estimator(jtpa)


@given(st.text("ab -", min_size=1, max_size=300))
def test_a_label_fits_its_room(label):
    lines = fit_label(label, 20, 2).split("\n")
    assert len(lines) <= 2
    assert max(map(len, lines)) <= 20


@given(st.floats(1e-12, 1e14))
def test_a_printed_limit_is_never_below_the_limit(value):
    assert value <= float(limit_text(value).replace(",", "")) <= 1.002 * value


def test_effect_terms_show_a_planted_pair_and_column_net_of_cost():
    X, y, arm = people(8000)
    X = X.rename(columns={"plan": "$plan"})
    crossed = np.where((X["age"] > 50) == X["mobile"], 2, -2)
    y = y + arm * (1 + crossed + 2 * (X["$plan"] == "pro"))
    display = EffectTermsDisplay.from_estimator(SegmentPolicy(cost=1).fit(X, y, arm))
    display.figure_.canvas.draw()

    pair, plans = display.terms
    assert (pair.index.name, pair.columns.name) == ("age", "mobile")
    assert_allclose(pair.iloc[[0, -1]], [[2.5, -1.5], [-1.5, 2.5]], atol=0.2)
    assert_allclose(plans, [0, 2, 0, 0], atol=0.2)
    assert len(display.axes_[1].patches) == 4


def test_effect_terms_need_a_model_and_one_treatment(jtpa):
    X, y, arm = people(600)
    assert not EffectTermsDisplay.from_estimator(SegmentPolicy().fit(X, 0 * y, arm)).terms
    with pytest.raises(ValueError, match="Pass arm="):
        EffectTermsDisplay.from_estimator(SegmentPolicy().fit(X, y, np.arange(600) % 3))
    with pytest.raises(ValueError, match="use EffectsDisplay"):
        EffectTermsDisplay.from_estimator(jtpa)


OF_GROUPS = {EffectsDisplay, WeightsDisplay}
# each policy, and the displays that must draw it
DRAWN = [
    (ShrinkagePolicy(1), {*OF_GROUPS, KappaPathDisplay, MaxRegretDisplay}),
    (CESPolicy(), {*OF_GROUPS, MaxRegretDisplay}),
    (EWMPolicy(budget=0.5), OF_GROUPS),
    (MultiArmPolicy(), OF_GROUPS),
    (SegmentPolicy(), {SegmentsDisplay, EffectTermsDisplay}),
    (make_pipeline(CESPolicy()), OF_GROUPS),
]


@pytest.mark.parametrize("display", [*FROM_POLICY, SegmentsDisplay, EffectTermsDisplay])
@pytest.mark.parametrize(("policy", "drawing"), DRAWN, ids=[repr(policy) for policy, _ in DRAWN])
def test_a_display_draws_its_own_policies_and_sends_the_others_on(display, policy, drawing):
    options = {"kappas": [0.1]} if display is MaxRegretDisplay else {}
    policy = clone(policy).fit(*xy(trial()))
    if display in drawing:
        assert display.from_estimator(policy, **options).figure_.axes[0].has_data()
        return
    with pytest.raises(ValueError, match=r"[Uu]se \w+Display"):
        display.from_estimator(policy, **options)


def test_several_rankings_share_one_plot():
    X, y, arm = people(500)
    rankings = {"_age": X["age"], "$at random$": np.zeros(500)}
    ax = GainCurveDisplay.from_estimator(rankings, X, y + arm * X["age"] / 10, arm).ax_
    names = [text.get_text().split(" (Qini")[0] for text in ax.get_legend().get_texts()]
    assert names == [*rankings, "at random"]
    assert ax.lines[0].get_ydata()[10] > ax.lines[1].get_ydata()[10] + 0.5
