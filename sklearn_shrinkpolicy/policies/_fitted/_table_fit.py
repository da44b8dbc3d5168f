"""What the fits that come from a table of estimates have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..._text import limit_text
from ..._typing import Array, Floats
from ...exceptions import KappaWarning, ShrinkPolicyWarning
from ...groups import Keys
from ._constraints import Constraints
from ._fit import Fit

if TYPE_CHECKING:
    from ._rule_fit import RuleFit


@dataclass(frozen=True, eq=False)
class TableFit(Fit):
    """A fit that has a rule behind each comparison of two arms, and can be made again."""

    @property
    @abstractmethod
    def rules(self) -> tuple["RuleFit", ...]:
        """The rule of each treatment against the control."""

    @property
    def duel_rules(self) -> tuple["RuleFit", ...]:
        """The rule of each other treatment against the reference treatment."""
        return ()

    @property
    def lacking(self) -> Array:
        """A mask of the groups that have no estimate for some treatment."""
        return np.isnan(sum(rule.cate for rule in self.rules))

    @property
    def constraints(self) -> Constraints:
        """What the decisions must ignore, or be monotone in."""
        return Constraints()

    @property
    def warning(self) -> str | None:
        return next(filter(None, (rule.warning for rule in self.rules)), None)

    @property
    def objections(self) -> list[ShrinkPolicyWarning]:
        least = [kappa for rule in self.rules if (kappa := rule.least_kappa()) is not None]
        if not least:
            return []
        message = (
            f"The data reject kappa={self.rules[0].stated_kappa:g} at the 5% level: the groups' "
            "effects differ by more. The rule shrinks them too far, and its regret bound does not "
            f"hold. Use a kappa of {limit_text(max(least))} or more."
        )
        return [KappaWarning(message)]

    @property
    def prior_sensitivity(self) -> float:
        rules = (*self.rules, *self.duel_rules)
        return max(np.nan_to_num(rule.results.get("prior_sensitivity", 0.0)) for rule in rules)

    @abstractmethod
    def refit(self, estimates: Floats, scale: float) -> Self:
        """Fit on other estimates (n_groups, n_treatments), with ``scale`` times the noise."""


@dataclass(frozen=True, eq=False)
class PairFit(TableFit):
    """A fit of one treatment against one control."""

    @abstractmethod
    def gains(self, groups: Keys) -> Floats:
        """Return what treating each group is worth, or minus infinity where it is not treated."""

    def choices(self, groups: Keys) -> Array:
        return (self.gains(groups) > -np.inf).astype(np.intp)
