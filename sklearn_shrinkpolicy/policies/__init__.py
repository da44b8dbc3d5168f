"""The scikit-learn estimators."""

from ._base import SCORE_METADATA, BasePolicy, Reading
from ._ces import CESPolicy
from ._deploy._apply import apply_policy
from ._deploy._save import load_policy, save_policy
from ._ewm import EWMPolicy
from ._james_stein import JamesSteinPolicy
from ._multi_arm import MultiArmPolicy
from ._pooling import PoolingPolicy
from ._rule import Problem, Rule
from ._shrinkage import ShrinkagePolicy
from ._two_arms import HANDLE_UNKNOWN
from ._welfare import restrict, scored_table, warn_if_unequal_chances, welfare

__all__ = [
    "CESPolicy",
    "EWMPolicy",
    "JamesSteinPolicy",
    "MultiArmPolicy",
    "PoolingPolicy",
    "ShrinkagePolicy",
    "apply_policy",
    "load_policy",
    "save_policy",
]
