"""What welfare means, and how that reaches our policies inside Pipelines and searches."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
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
    OutcomeSettings,
    arm_costs,
    inner_of,
    settings_of,
)


@dataclass(frozen=True)
class Terms:
    """What welfare means. A field left at None is read from the policy, if it is one of ours."""

    cost: PerGroup = None
    control: Label = None
    greater_is_better: bool | None = None
    missing: str | None = None

    @property
    def stated(self) -> dict[str, Any]:
        """The fields that are not None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def over(self, settings: OutcomeSettings) -> OutcomeSettings:
        """Override a policy's own settings."""
        settings = replace(settings, **replace(self, cost=None).stated)
        if self.cost is not None:
            settings = replace(settings, cost_metric=self._cost_metric)
        check_choice("greater_is_better", settings.greater_is_better, (True, False))
        check_choice("missing", settings.missing, MISSING)
        return settings

    def costs(self, arms: tuple[Label, ...]) -> Floats:
        """Return each arm's cost; the control comes first."""
        return arm_costs(0.0 if self.cost is None or self._cost_metric else self.cost, arms)

    @property
    def _cost_metric(self) -> str | None:
        return self.cost if isinstance(self.cost, str) else None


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
    _set_terms(name, estimator, given.stated)
    return estimator


def _set_terms(name: str, estimator: Any, terms: dict[str, Any]) -> None:
    if isinstance(estimator, Pipeline):
        _set_terms(name, estimator.steps[-1][1], terms)
    elif isinstance(estimator, BasePolicy):
        _set_on_policy(name, estimator, terms)
    elif hasattr(estimator, "refit") and not isinstance(estimator, FrozenEstimator):
        _set_terms(name, estimator.estimator, terms)
        _set_on_candidates(name, estimator, terms)


def _set_on_policy(name: str, policy: BasePolicy, terms: dict[str, Any]) -> None:
    if is_keyed(terms.get("cost")) and not settings_of(policy).cost_is_by_arm:
        raise ValueError(
            f"cost must be one number for {name}, which has two arms. Set a cost per group on "
            "the policy itself."
        )
    for key, value in terms.items():
        holder = _holder(policy, key)
        default = getattr(type(holder)(), key)
        if not _same(getattr(holder, key), default):
            _check_same(name, key, getattr(holder, key), value)
        setattr(holder, key, value)


def _set_on_candidates(name: str, search: Any, terms: dict[str, Any]) -> None:
    """Reach the policies that a search's grid lists as values."""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", []))
    owners = search.estimator.get_params() | {"": search.estimator}
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        for path, candidates in grid.items():
            owner = owners.get(path.rpartition("__")[0])
            # what a wrapper holds itself is not for the policy inside it
            of_wrapper = owner.get_params(deep=False) if isinstance(owner, BasePolicy) else ()
            passed_on = {key: value for key, value in terms.items() if key not in of_wrapper}
            for candidate in candidates if np.iterable(candidates) else ():
                _set_terms(name, candidate, passed_on)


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
    policy = unwrap(trained)[0]
    before = unwrap(estimator)[0]
    if policy is None or (before is not None and before.__sklearn_is_fitted__()):
        return
    for key, value in given.stated.items():
        _check_same(name, key, getattr(_holder(clone(policy), key), key), value)


def shared_terms(policies: dict[str, Any], given: Terms) -> Terms:
    """Return the terms for other libraries' policies; ours must agree on what welfare means."""
    unwrapped = {name: unwrap(estimator)[0] for name, estimator in policies.items()}
    ours = {name: policy for name, policy in unwrapped.items() if policy}
    if not ours:
        return given
    first, *others = ours
    meaning = _meaning(ours[first], given)
    for name in others:
        for key, value in _meaning(ours[name], given).items():
            if not _same(meaning[key], value):
                raise ValueError(
                    f"{first} and {name} differ in {key}, so their welfare would not be "
                    "comparable. Give every policy the same."
                )
    if len(ours) < len(policies):
        is_by_arm = given.cost is not None or settings_of(ours[first]).cost_is_by_arm
        _check_transferable(meaning, is_by_arm)
    return Terms(
        meaning["cost"], meaning["control"], meaning["greater_is_better"], meaning["missing"]
    )


def _meaning(policy: BasePolicy, given: Terms) -> dict[str, Any]:
    """Return all that a policy's welfare depends on, apart from its decisions."""
    own = settings_of(policy)
    settings = given.over(own.outcome)
    return {
        "cost": settings.cost_metric or (own.cost if given.cost is None else given.cost),
        "control": control_label(settings.control),
        "treated": settings.treated,
        "greater_is_better": settings.greater_is_better,
        "shares": settings.shares,
        "missing": settings.missing,
    }


def _check_transferable(meaning: dict[str, Any], cost_is_by_arm: bool) -> None:
    if meaning["treated"] is not None or meaning["shares"] is not None:
        raise ValueError(
            "Other libraries' policies cannot be scored with treated= or shares=. Keep only the "
            "rows of the two arms, and use survey_weight for the population."
        )
    if is_keyed(meaning["cost"]) and not cost_is_by_arm:
        raise ValueError(
            "Other libraries' policies cannot be scored with a cost per group. Subtract each "
            "treated row's cost from its outcome, and leave cost out."
        )


def _same(first: Any, second: Any) -> bool:
    keyed = [isinstance(value, Mapping | pd.Series) for value in (first, second)]
    if not all(keyed):
        return not any(keyed) and bool(first == second)
    first = dict(first)
    second = dict(second)
    return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
