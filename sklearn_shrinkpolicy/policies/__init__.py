"""The scikit-learn estimators."""

from ._apply import apply_policy
from ._ces import CESPolicy
from ._ewm import EWMPolicy
from ._james_stein import JamesSteinPolicy
from ._multi_arm import MultiArmPolicy
from ._pooling import PoolingPolicy
from ._shrinkage import ShrinkagePolicy
from ._store import load_policy, save_policy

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
