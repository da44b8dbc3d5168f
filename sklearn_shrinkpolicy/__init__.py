"""Decide which subgroups to treat after an experiment, with a bound on the regret."""

from .effects import GroupEffects, estimate_effects
from .policies import (
    CESPolicy,
    EWMPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
    apply_policy,
    load_policy,
    save_policy,
)

__version__ = "0.1.0"

__all__ = [
    "CESPolicy",
    "EWMPolicy",
    "GroupEffects",
    "JamesSteinPolicy",
    "MultiArmPolicy",
    "PoolingPolicy",
    "ShrinkagePolicy",
    "apply_policy",
    "estimate_effects",
    "load_policy",
    "save_policy",
]
