import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy.evaluation import planned_regret, required_sample_size
from tests.helpers import design

TRIAL = {
    "shares": design("jtpa")[1],
    "outcome_std": 16_767,
    "treated_fraction": 2 / 3,
    "kappa": 250,
}


def test_jtpa_sized_trials():
    size = required_sample_size(150, **TRIAL)
    assert (size.shrinkage, size.ces) == (pytest.approx(8217, abs=2), pytest.approx(32_727, abs=2))
    for rule, n in vars(size).items():
        assert getattr(planned_regret(n, **TRIAL), rule) <= 150
        assert getattr(planned_regret(n - 1, **TRIAL), rule) > 150


def test_ces_by_hand():
    # four groups of 100, half treated: each standard error is 3·√(1/50 + 1/50)
    bound = planned_regret(400, shares=4, outcome_std=3, kappa=1).ces
    assert bound == pytest.approx(0.16997120748 * 3 * np.sqrt(2 / 50))


def test_a_trial_too_small_for_normal_errors_warns():
    with pytest.warns(UserWarning, match="normal approximation"):
        assert required_sample_size(1e6, **TRIAL).ces == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"target": 0},
        {"target": 1e-30},
        {"treated_fraction": 1},
        {"outcome_std": -1},
        {"shares": [1, 0]},
        {"shares": 0.5},
    ],
    ids=str,
)
def test_bad_plans_are_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))[:5]):
        required_sample_size(**{"target": 150} | TRIAL | changes)


def test_series_and_dicts_are_matched_by_key():
    expected = required_sample_size(0.5, kappa=1, shares=[9, 1], outcome_std=[10, 100])
    shares, std = pd.Series({"big": 9, "small": 1}), {"small": 100, "big": 10}
    for given in (std, pd.Series(std)):
        assert required_sample_size(0.5, kappa=1, shares=shares, outcome_std=given) == expected
    with pytest.raises(ValueError, match="different keys"):
        planned_regret(500, kappa=1, shares=shares, outcome_std=pd.Series([10, 100]))
