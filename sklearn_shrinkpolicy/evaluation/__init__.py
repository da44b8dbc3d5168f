"""Welfare on held-out rows, the choice of κ, and planning a trial."""

from ._area import Area
from ._challenger import lead_of_refit
from ._compare import PolicyComparison, compare_policies
from ._curve import GainCurve, curve_of_folds, gain_curve
from ._experiment import Experiment
from ._folds import RotatedFolds, random_folds
from ._gain import PolicyGain, as_policy_gain, estimate_gain
from ._gain_from_rows import Gains, OwnGains, gains_from_rows, own_gains_from_rows
from ._gain_from_table import gains_from_table, own_gains_from_table
from ._kappa_path import KappaPath, kappa_path
from ._kappa_test import KappaTest, kappa_test
from ._logs import read_logs
from ._over_random import (
    UNKNOWN_GAIN,
    Gain,
    OverRandom,
    over_random_from_rows,
    over_random_from_table,
    untargeted_in_rows,
)
from ._planning import PlannedRegret, SampleSize, planned_regret, required_sample_size
from ._scored_policy import UNMEASURED, Measured, ScoredPolicy, with_design_of_logs
from ._scorers import make_welfare_scorer, welfare_scorer
from ._side_effects import side_effects
from ._splitter import ExperimentKFold
from ._terms import Terms, unwrap
from ._value import PolicyValue, policy_value
from ._whole_model import could_use_model, lead_of_model

__all__ = [
    "ExperimentKFold",
    "GainCurve",
    "KappaPath",
    "KappaTest",
    "PlannedRegret",
    "PolicyComparison",
    "PolicyGain",
    "PolicyValue",
    "SampleSize",
    "compare_policies",
    "estimate_gain",
    "gain_curve",
    "kappa_path",
    "kappa_test",
    "make_welfare_scorer",
    "planned_regret",
    "policy_value",
    "required_sample_size",
    "welfare_scorer",
]
