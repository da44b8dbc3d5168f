"""What welfare means, and how that reaches our policies inside Pipelines and searches."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._checks import check_choice
from .._choices import MISSING
from .._typing import Floats, Label, PerGroup, Table
from ..groups import is_keyed
from ..moments import control_label
from ..policies import (
    BasePolicy,
    MultiArmPolicy,
    Reading,
    SegmentPolicy,
    arm_costs,
    inner_of,
    reading_of,
)

_BY_ARM = MultiArmPolicy, SegmentPolicy  # their costs are keyed by arm


@dataclass(frozen=True)
class Terms:
    """What welfare means. A field left at None is read from the policy, if it is one of ours."""

    cost: PerGroup = None
    control: Label = None
    greater_is_better: bool | None = None
    missing: str | None = None

    def over(self, reading: Reading) -> Reading:
        """Override a policy's own reading."""
        given = {k: v for k, v in vars(self).items() if v is not None and k != "cost"}
        reading = replace(reading, **given)
        check_choice("greater_is_better", reading.greater_is_better, (True, False))
        check_choice("missing", reading.missing, MISSING)
        return reading

    def costs(self, arms: tuple[Label, ...]) -> Floats:
        """Return each arm's cost; the control comes first."""
        return arm_costs(0.0 if self.cost is None else self.cost, arms)


def unwrap(estimator: Any, X: Table = None) -> tuple[BasePolicy | None, Any]:
    """Find one of our policies at the end of Pipelines and searches, and X as it reaches it."""
    while not isinstance(estimator, BasePolicy):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = estimator[:-1].transform(X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif X is None and hasattr(estimator, "refit"):
            estimator = estimator.estimator
        else:
            return None, None
    return estimator, X


def on_terms(name: str, estimator: Any, given: Terms) -> Any:
    """Return a clone in which our policy is fitted on the terms that it will be scored on."""
    estimator = clone(estimator)
    _set_terms(name, estimator, {k: v for k, v in vars(given).items() if v is not None})
    return estimator


def _set_terms(name: str, estimator: Any, terms: dict[str, Any]) -> None:
    if isinstance(estimator, Pipeline):
        _set_terms(name, estimator.steps[-1][1], terms)
    elif isinstance(estimator, BasePolicy):
        if is_keyed(terms.get("cost")) and not isinstance(estimator, _BY_ARM):
            raise ValueError(
                f"cost must be one number for {name}, which has two arms. Set a cost per group on "
                "the policy itself."
            )
        for key, value in terms.items():
            holder = _holder(estimator, key)
            if not _same(getattr(holder, key), getattr(type(holder)(), key)):
                _check_same(name, key, getattr(holder, key), value)
            setattr(holder, key, value)
    elif hasattr(estimator, "refit") and not isinstance(estimator, FrozenEstimator):
        _set_terms(name, estimator.estimator, terms)
        grids = getattr(estimator, "param_grid", getattr(estimator, "param_distributions", []))
        owners = estimator.estimator.get_params() | {"": estimator.estimator}
        for grid in [grids] if isinstance(grids, Mapping) else grids:
            for path, candidates in grid.items():
                owner = owners.get(path.rpartition("__")[0])
                # what a wrapper holds itself is not for the policy inside it
                held = owner.get_params(deep=False) if isinstance(owner, BasePolicy) else ()
                for candidate in candidates if np.iterable(candidates) else ():
                    _set_terms(name, candidate, {k: v for k, v in terms.items() if k not in held})


def _holder(policy: Any, key: str) -> Any:
    """Return the policy, or the one inside it, that has the parameter ``key``."""
    while key not in policy.get_params(deep=False):
        policy.estimator = inner_of(policy)
        policy = policy.estimator
    return policy


def _check_same(name: str, key: str, own: Any, value: Any) -> None:
    if not _same(own, value):
        raise ValueError(
            f"{name} has {key}={own!r:.60}, but {key}={value!r:.60} is passed here. Set it in "
            "one place."
        )


def check_terms(name: str, estimator: Any, trained: Any, given: Terms) -> None:
    """Raise if a search's grid gave the ``trained`` policy other terms than it is scored on."""
    policy, before = unwrap(trained)[0], unwrap(estimator)[0]
    if policy is None or (before is not None and before.__sklearn_is_fitted__()):
        return
    for key, value in vars(given).items():
        if value is not None:
            _check_same(name, key, getattr(_holder(clone(policy), key), key), value)


def shared_terms(policies: dict[str, Any], given: Terms) -> Terms:
    """Return the terms for other libraries' policies; ours must agree on what welfare means."""
    ours = {name: found for name, each in policies.items() if (found := unwrap(each)[0])}
    meanings = {}
    for name, policy in ours.items():
        reading = given.over(reading_of(policy))
        holder = policy if hasattr(policy, "cost") else getattr(policy, "estimator", None)
        cost = getattr(holder, "cost", 0.0) if given.cost is None else given.cost
        meanings[name] = {
            "cost": cost,
            **vars(replace(reading, variance="", outcome_model=None, lenient=False)),
        }
        meanings[name]["control"] = control_label(reading.control)
    if not meanings:
        return given
    (first, meaning), *rest = meanings.items()
    for name, other in rest:
        for key, value in meaning.items():
            if not _same(value, other[key]):
                raise ValueError(
                    f"{first} and {name} differ in {key}, so their welfare would not be "
                    "comparable. Give every policy the same."
                )
    if len(ours) < len(policies) and any(meaning[key] is not None for key in ("treated", "shares")):
        raise ValueError(
            "Other libraries' policies cannot be scored with treated= or shares=. Keep only the "
            "rows of the two arms, and use survey_weight for the population."
        )
    by_arm = given.cost is not None or isinstance(ours[first], _BY_ARM)
    if len(ours) < len(policies) and is_keyed(meaning["cost"]) and not by_arm:
        raise ValueError(
            "Other libraries' policies cannot be scored with a cost per group. Subtract each "
            "treated row's cost from its outcome, and leave cost out."
        )
    return Terms(**{key: meaning[key] for key in vars(given)})


def _same(left: Any, right: Any) -> bool:
    keyed = [isinstance(each, Mapping | pd.Series) for each in (left, right)]
    if not all(keyed):
        return not any(keyed) and bool(left == right)
    left, right = dict(left), dict(right)
    return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
