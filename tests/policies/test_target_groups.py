"""Groups that the target population has, and that the trial lacks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    HierarchicalPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
    analyze,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, SettingWarning
from tests.helpers import ignoring

POVERTY = pd.DataFrame({"poverty": np.random.default_rng(0).random(20)})
SHARES = dict.fromkeys(range(20), 1)
EVERY_REGION = pd.DataFrame({"region": range(20)})


def twelve_regions(n_arms=2):
    rng = np.random.default_rng(1)
    region, arm = rng.integers(12, size=6000), rng.integers(n_arms, size=6000)
    y = rng.normal((POVERTY["poverty"].to_numpy()[region] - 0.5) * (arm > 0))
    return pd.DataFrame({"region": region}), y, arm


def test_they_are_decided_by_their_location_and_marked():
    settings = {"location": "regression", "regressors": POVERTY}
    policy = ShrinkagePolicy(0.05, shares=SHARES, **settings).fit(*twelve_regions())
    summary = policy.summary()
    assert summary["in_trial"].tolist() == [True] * 12 + [False] * 8
    assert summary["n_treated"][12:].sum() == 0
    assert policy.covered_share_ == pytest.approx(0.6)

    line = np.polyfit(POVERTY["poverty"][:12], policy.cate_[:12], 1)
    assert_allclose(summary["shrunk_cate"][12:], np.polyval(line, POVERTY["poverty"][12:]))
    assert_array_equal(policy.predict(EVERY_REGION[12:]), summary["decision"][12:])
    alone = ShrinkagePolicy(0.05, shares=dict.fromkeys(range(12), 1), **settings)
    assert policy.regret_bound_ == pytest.approx(alone.fit(*twelve_regions()).regret_bound_)
    assert "in_trial" not in alone.summary()


@ignoring(FewRowsWarning)
@pytest.mark.parametrize(
    "policy",
    [
        *(rule(shares=SHARES) for rule in (CESPolicy, PoolingPolicy, JamesSteinPolicy)),
        HierarchicalPolicy(shares=SHARES),
        EWMPolicy(ShrinkagePolicy(shares=SHARES), budget=0.2),
        MultiArmPolicy(ShrinkagePolicy(shares=SHARES)),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_every_rule_analyses_saves_and_reports_them(policy, tmp_path):
    X, y, arm = twelve_regions(2 + isinstance(policy, MultiArmPolicy))
    analysis = analyze(policy, X, y, arm)
    assert "leave out 40% of people" in " ".join(str(analysis).split())
    write_report(analysis, tmp_path / "report.html")
    save_policy(analysis.policy, tmp_path / "policy.json")
    loaded = load_policy(tmp_path / "policy.json")
    pd.testing.assert_frame_equal(loaded.summary(), analysis.policy.summary())
    assert loaded.summary()["in_trial"].mean() == 0.6
    assert len(loaded.partial_fit(X, y, arm).groups_) == 20
    if isinstance(policy, EWMPolicy):
        assert loaded.predict(EVERY_REGION).mean() <= 0.2


def test_the_table_of_effects_has_a_blank_row_for_each():
    effects = CESPolicy(shares=SHARES).fit(*twelve_regions()).effects_
    table = effects.table()
    pd.testing.assert_frame_equal(table[:12], CESPolicy().fit(*twelve_regions()).effects_.table())
    assert table["effect"][12:].isna().all()
    assert len(CESPolicy(variance="pooled").fit_effects(effects).cate_) == 20


def test_one_without_a_cost_is_ignored_with_a_warning():
    with pytest.warns(SettingWarning, match="ignored: 19. To decide"):
        policy = CESPolicy(shares=SHARES, cost=dict.fromkeys(range(19), 0)).fit(*twelve_regions())
    assert len(policy.groups_) == 19
