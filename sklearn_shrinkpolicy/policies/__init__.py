"""The scikit-learn estimators."""

from ._base import SCORE_METADATA, BasePolicy, as_policy, fit_moments, inner_of, reading_of
from ._ces import CESPolicy
from ._deploy._apply import apply_policy
from ._deploy._save import load_policy, save_policy
from ._deploy._sql import to_sql
from ._ewm import EWMPolicy
from ._fitted._fit import fitted
from ._fitted._lookup_fit import DECISIONS_ONLY
from ._fitted._multi_arm_fit import MultiArmFit
from ._fitted._reading import Reading
from ._fitted._rule_fit import Problem, RuleFit, round_ties
from ._fitted._welfare import (
    arm_costs,
    own_stratum,
    restrict,
    scored_table,
    warn_if_unequal_chances,
    welfare,
)
from ._hierarchical import HierarchicalPolicy
from ._james_stein import JamesSteinPolicy
from ._multi_arm import MultiArmPolicy
from ._pooling import PoolingPolicy
from ._rule import Rule
from ._segment import SegmentPolicy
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
    "apply_policy",
    "load_policy",
    "save_policy",
    "to_sql",
]
