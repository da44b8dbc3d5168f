"""Empirical welfare maximisation under constraints."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._docs import documented
from .._typing import Guardrails
from ..allocation import Allocation, Limits
from ..effects import GroupEffects
from ..groups import as_names
from ..moments import Moments
from ._base import BasePolicy
from ._ces import CESPolicy
from ._fitted._constrained_fit import ConstrainedFit
from ._fitted._constraints import CellLayout, Constraints
from ._fitted._metric_changes import check_measured
from ._fitted._settings import Recipe, Settings
from ._rule import Rule


@documented
class EWMPolicy(BasePolicy):
    """Take the decisions of the highest estimated welfare among those that constraints allow.

    This is the rule of Kitagawa and Tetenov (2018). The decisions are proved best, or a warning
    gives the most that better ones could gain. No regret bound is claimed.
    An unseen group gets the decision that ``ignore`` and ``monotone`` imply. If they imply
    none, its location and cost decide within those constraints; under a budget it stays untreated.

    Parameters
    ----------
    estimator : policy, default=None
        Supplies the effects, the cost and the arms. ``CESPolicy()`` by default; any other rule
        supplies its shrunk effects.
    ignore : list of columns, default=None
        Decisions may not depend on these. Give names, or positions if X has no names.
    monotone : dict from column to a list of levels, default=None
        All else equal, treating an earlier level treats the later ones.
    $budget
    $max_spend
    $guardrails

    Attributes
    ----------
    estimator_ : policy
        The fitted inner policy, whose per-group attributes are repeated here.
        ``decision_function`` gives its effects, whose sign a constraint may overrule.
    decisions_ : ndarray
        1 treats.
    $spending_
    groups_ : DataFrame
        The groups' keys, sorted.
    arms_ : tuple
        The labels of the control and of the treatment.
    $column_attributes

    See Also
    --------
    MultiArmPolicy : Choose among several treatments.
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.

    References
    ----------
    Toru Kitagawa and Aleksey Tetenov, "Who Should Be Treated? Empirical Welfare Maximization
    Methods for Treatment Choice", Econometrica 86(2), 2018.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import EWMPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, kappa=0.5, random_state=0)
    >>> policy = EWMPolicy(budget=0.2).fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([0, 0, 0, 0, 0])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.1

    Race may not matter, and where men are treated, so are women:

    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> women_too = {"sex": ["male", "female"]}
    >>> policy = EWMPolicy(CESPolicy(cost=774), ignore=["race"], monotone=women_too)
    >>> int(policy.fit_effects(load_jtpa()).decisions_.sum())
    18
    """

    def __init__(
        self,
        estimator: Rule | None = None,
        *,
        ignore: Sequence[str | int] | None = None,
        monotone: Mapping[str | int, Sequence[Hashable]] | None = None,
        budget: float | None = None,
        max_spend: float | None = None,
        guardrails: Guardrails | None = None,
    ) -> None:
        self.estimator = estimator
        self.ignore = ignore
        self.monotone = monotone
        self.budget = budget
        self.max_spend = max_spend
        self.guardrails = guardrails

    def _inner(self) -> Rule:
        return CESPolicy() if self.estimator is None else self.estimator

    def _check_parameters(self) -> None:
        if not isinstance(self._inner(), Rule):
            raise ValueError(
                "estimator must be a ShrinkagePolicy, HierarchicalPolicy, CESPolicy, "
                f"PoolingPolicy or JamesSteinPolicy, or None; got {self.estimator!r}."
            )
        self._inner()._check_parameters()
        if self._inner()._settings().noise:
            raise ValueError("Random decisions would break the constraints. Set randomization=0.")
        if not (self.ignore is None or isinstance(self.ignore, int) or np.iterable(self.ignore)):
            raise ValueError(f"ignore must be a list of columns or None; got {self.ignore!r}.")
        if not (self.monotone is None or isinstance(self.monotone, Mapping)):
            raise ValueError(
                "monotone must be a dict from a column to its levels in order; got "
                f"{self.monotone!r}."
            )
        Limits(self.budget, self.max_spend, self.guardrails).check()

    def _settings(self) -> Settings:
        return replace(
            self._inner()._settings(),
            recipe=Recipe.of(self),
            limits=Limits(self.budget, self.max_spend, self.guardrails),
            constraints=Constraints(as_names(self.ignore), self.monotone or {}),
        )

    def _learn(self, moments: Moments) -> ConstrainedFit:
        return self._learn_effects(self._settings().outcome.effects(moments))

    def _learn_effects(self, effects: GroupEffects) -> ConstrainedFit:
        settings = self._settings()
        rule = self._inner()._learn_effects(effects)
        fit = ConstrainedFit.of(settings, rule, Allocation(rule.decisions, np.zeros(0)))
        if not (settings.constraints or settings.limits):
            return fit
        check_measured(settings, rule.moments)
        layout = CellLayout(rule.groups, settings.constraints)
        cells = layout.cells(rule.groups)
        allocation = layout.grid.best(cells, rule.shrunk_cate, rule.shares, fit.loads())
        return replace(fit, allocation=allocation)

    fit_effects = Rule.fit_effects
