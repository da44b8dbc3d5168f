"""The scikit-learn estimators."""

from ._base import (
    SCORE_METADATA,
    BasePolicy,
    as_policy,
    columns_for,
    fit_moments,
    inner_of,
    needs_rows,
    settings_of,
    unfitted,
    warn_if_unreliable,
    with_names,
    with_spellings,
)
from ._ces import CESPolicy
from ._deploy._allocate import allocate, capped_choices, in_order_of_content
from ._deploy._apply import apply_policy
from ._deploy._assigned import ASSIGNED
from ._deploy._lottery import Lottery
from ._deploy._save import load_policy, save_policy
from ._deploy._sql._to_sql import to_sql
from ._ewm import EWMPolicy
from ._fitted._costs import arm_costs
from ._fitted._fit import DECISIONS_ONLY, PRIOR_DECIDES, ROUGH_SENSITIVITY, Fit, fitted, fitted_as
from ._fitted._metric_changes import metric_changes
from ._fitted._outcome_settings import OutcomeSettings
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit, TableFit, round_ties
from ._fitted._segment_fit import Estimates, SegmentFit, deciding_rule
from ._fitted._usage import Usage
from ._hierarchical import HierarchicalPolicy
from ._james_stein import JamesSteinPolicy
from ._multi_arm import MultiArmPolicy
from ._pooling import PoolingPolicy
from ._refit import refit
from ._rule import Rule
from ._scoring._scored import (
    check_assigned_arms,
    decide_scored,
    decide_table,
    present_arms,
    warn_of_lost_weights,
    warn_of_other_outcome,
)
from ._scoring._welfare import Welfare, is_scored_alone, warn_if_unequal_propensities, welfare
from ._segment import SegmentPolicy, shared_learner, single_decision
from ._segment_learner import SegmentLearner
from ._shrinkage import ShrinkagePolicy

__all__ = [
    "CESPolicy",
    "EWMPolicy",
    "HierarchicalPolicy",
    "JamesSteinPolicy",
    "MultiArmPolicy",
    "PoolingPolicy",
    "SegmentPolicy",
    "ShrinkagePolicy",
    "allocate",
    "apply_policy",
    "load_policy",
    "save_policy",
    "to_sql",
]
