"""A policy's parameters as values. They are all that a fit knows of its estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from ..._typing import Label, PerGroup
from ...allocation import Limits
from ._constraints import Constraints
from ._costs import cost_of_arm
from ._outcome_settings import OutcomeSettings


class Recipe(NamedTuple):
    """A policy's class and parameters, from which it can be saved, or built again."""

    kind: type
    parameters: Mapping[str, Any]

    @classmethod
    def of(cls, policy: Any) -> Self:
        """Return the recipe of a policy."""
        return cls(type(policy), policy.get_params(deep=False))

    def build(self) -> Any:
        """Return an unfitted policy. It shares the parameters' values, so it must not be edited."""
        return self.kind(**self.parameters)


@dataclass(frozen=True, eq=False)
class Settings:
    """Fields that are named for a parameter hold its value. A wrapper has those of its rule too.

    ``kappa`` is None unless the user states one, and ``noise`` is the ``randomization``.
    ``n_splits`` is how many times ``estimate_gain`` can afford to split a table and refit.
    """

    recipe: Recipe
    outcome: OutcomeSettings
    cost: PerGroup
    cost_is_by_arm: bool = False  # and not by group, if it is keyed
    limits: Limits = field(default_factory=Limits)
    constraints: Constraints = field(default_factory=Constraints)
    handle_unknown: str = "pool"
    location: Any = "mean"
    regressors: PerGroup = None
    kappa: float | None = None
    method: str = ""
    noise: float = 0.0
    safeguard: float | None = None
    n_splits: int = 20

    def __post_init__(self) -> None:
        # A cost that names a metric is taken from each row's outcome, so no fixed cost is left.
        if isinstance(self.cost, str):
            object.__setattr__(self, "outcome", replace(self.outcome, cost_metric=self.cost))
            object.__setattr__(self, "cost", 0.0)

    @property
    def measured(self) -> list[str]:
        """The metrics that decisions depend on: any that was paid, and those with a guardrail."""
        names = [self.outcome.cost_metric, *(self.limits.guardrails or ())]
        return list(dict.fromkeys(filter(None, names)))

    def cost_of(self, arm: Label) -> PerGroup:
        """Return one treatment's cost: a number, or values keyed by group."""
        return cost_of_arm(self.cost, arm) if self.cost_is_by_arm else self.cost

    def for_new_rows(self, parameters: Mapping[str, Any]) -> Self:
        """Return the settings with ``handle_unknown`` and ``missing`` taken from ``parameters``.

        A user may change these two parameters after a fit, since they also apply to new rows.
        """
        changed = {
            name: parameters[name]
            for name in ("handle_unknown", "missing")
            if name in parameters and parameters[name] != self.recipe.parameters.get(name)
        }
        if not changed:
            return self
        return replace(
            self,
            recipe=Recipe(
                self.recipe.kind,
                {name: changed.get(name, value) for name, value in self.recipe.parameters.items()},
            ),
            outcome=replace(self.outcome, missing=changed.get("missing", self.outcome.missing)),
            handle_unknown=changed.get("handle_unknown", self.handle_unknown),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SegmentSettings(Settings):
    """The settings of a :class:`SegmentPolicy`, with those of its search."""

    estimator: Any
    max_segments: int | None
    min_share: float
    categorical_features: Any
    random_state: int | None
