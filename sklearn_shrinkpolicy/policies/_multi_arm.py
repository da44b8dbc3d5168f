"""A choice among several arms."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

import pandas as pd
from sklearn.base import clone

from .._checks import quietly
from .._docs import documented
from .._typing import (
    ByKey,
    Floats,
    Guardrails,
    Label,
    PerGroup,
)
from ..allocation import Limits
from ..effects import (
    GroupEffects,
    aligned,
    from_table,
    joined_moments,
    read_arm_effects,
    shared_control,
)
from ..groups import Keyed, Keys, is_keyed, read_keyed
from ..moments import (
    MAX_ARMS,
    ArmTable,
    Moments,
    TooFewRowsError,
    arm_table,
    check_labels,
    control_first,
    control_label,
    warn_if_arms_lack,
)
from ._base import BasePolicy, warn_if_unreliable
from ._ewm import EWMPolicy
from ._fitted._costs import check_arm_costs, cost_of
from ._fitted._metric_changes import check_measured
from ._fitted._multi_arm_fit import MultiArmFit
from ._fitted._rule_fit import PairFit
from ._fitted._settings import Recipe, Settings
from ._rule import Rule
from ._shrinkage import ShrinkagePolicy


@documented
class MultiArmPolicy(BasePolicy):
    """Compare each arm with the control by one rule, and give each group its best arm.

    A group gets the control only if every shrunk net effect is negative. The treatments are then
    compared with each other by the same rule, so the control's noise does not choose between
    them; ``decision_function`` and ``summary`` show the gaps found that way. Each arm's own
    ``regret_bound_`` concerns that arm against the control; none is claimed for the choice
    among arms.

    Parameters
    ----------
    estimator : policy, default=None
        The rule, ``ShrinkagePolicy()`` by default. It may not set ``cost``, ``control``,
        ``treated``, ``randomization``, ``budget`` or ``max_spend``.
    control : label, default=None
        Needed unless it is 0.
    cost : float, str, or dict or Series keyed by arm, default=0.0
        The cost of each arm above the control's. An arm's cost may itself be keyed by group. Or the
        name of the one of the ``metrics`` that holds what was paid for each person.
    budget, max_spend : float, default=None
        The largest share to give any treatment, and the most to spend per person in the
        population. Each group still gets one arm, and an unseen group gets the control.
    $guardrails

    Attributes
    ----------
    arms_ : tuple
        The control's label, then the others in sorted order.
    estimators_ : dict
        The fitted rule of each arm other than the control.
    groups_ : DataFrame
        The groups' keys, sorted.
    decisions_ : ndarray of shape (n_groups,)
        Each group's arm, as a position in ``arms_``: 0 is the control.
    probability_best_ : ndarray of shape (n_groups, n_arms)
        With a :class:`HierarchicalPolicy`: under the model, the probability that each arm, the
        control included, has the highest mean net of cost. It takes the posteriors as normal.
    $spending_
    $column_attributes

    See Also
    --------
    EWMPolicy : Decide under a budget or other constraints.
    SegmentPolicy : Find readable segments in raw columns.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy, MultiArmPolicy
    >>> X, arm = [["a"]] * 300, ["none", "none", "call", "call", "mail", "mail"] * 50
    >>> policy = MultiArmPolicy(CESPolicy(), control="none", cost={"call": 4, "mail": 1})
    >>> policy.fit(X, [0, 1, 5, 6, 3, 4] * 50, arm).predict([["a"]])
    array(['mail'], dtype=object)
    """

    def __init__(
        self,
        estimator: Rule | EWMPolicy | None = None,
        *,
        control: Hashable | None = None,
        cost: float | str | ByKey = 0.0,
        budget: float | None = None,
        max_spend: float | None = None,
        guardrails: Guardrails | None = None,
    ) -> None:
        self.estimator = estimator
        self.control = control
        self.cost = cost
        self.budget = budget
        self.max_spend = max_spend
        self.guardrails = guardrails

    @property
    def probability_best_(self) -> Floats:
        fit = getattr(self, "_fit", None)
        best = fit.probability_best() if isinstance(fit, MultiArmFit) else None
        if best is None:
            raise AttributeError(
                "probability_best_ needs a fitted MultiArmPolicy(HierarchicalPolicy()) that holds "
                "its estimates."
            )
        return best

    def _inner(self) -> Rule | EWMPolicy:
        return ShrinkagePolicy() if self.estimator is None else self.estimator

    def _check_parameters(self) -> None:
        inner = self._inner()
        if not isinstance(inner, Rule | EWMPolicy):
            raise ValueError(
                f"estimator must be one of the two-arm policies or None; got {inner!r}."
            )
        inner._check_parameters()
        rule = inner._settings()
        labels = (rule.outcome.control, rule.outcome.treated)
        has_cost = is_keyed(rule.cost) or rule.cost or rule.outcome.cost_metric
        if has_cost or labels != (None, None):
            raise ValueError(
                "The inner estimator sets cost, control or treated. Give cost= and control= to "
                "MultiArmPolicy itself, which compares every arm."
            )
        if rule.noise or rule.limits:
            raise ValueError(
                "randomization and budget concern one treatment, and would not hold for the choice "
                "among arms. Leave them out of the inner estimator."
            )
        limits = Limits(self.budget, self.max_spend, self.guardrails)
        limits.check()
        if limits and rule.constraints:
            raise ValueError(
                "With several arms, budget, max_spend and guardrails cannot be combined with "
                "ignore or monotone. To ignore a column, leave it out of the groups."
            )
        check_labels(self.control, None)
        check_arm_costs(self.cost, self.control)

    def _settings(self) -> Settings:
        inner = self._inner()._settings()
        return replace(
            inner,
            recipe=Recipe.of(self),
            outcome=replace(inner.outcome, control=self.control),
            cost=self.cost,
            cost_is_by_arm=True,
            limits=Limits(self.budget, self.max_spend, self.guardrails),
        )

    def _with_cost(self, cost: PerGroup) -> Rule | EWMPolicy:
        """Return a checked copy of the inner policy, with this cost."""
        policy = clone(self._inner())
        if isinstance(policy, EWMPolicy):
            policy.set_params(estimator=policy._inner().set_params(cost=cost))
        else:
            policy.set_params(cost=cost)
        policy._check_parameters()
        return policy

    def _learn(self, moments: Moments, shares: Keyed | None = None) -> MultiArmFit:
        if len(moments.arms) > MAX_ARMS:
            raise ValueError(
                f"treatment has {len(moments.arms):,} labels, and at most {MAX_ARMS} arms are "
                "compared. If these are outcomes, swap y's columns: the outcome comes first."
            )
        moments = moments.net_of(self._settings().outcome.paid)
        table = arm_table(moments, control_first(moments.arms, self.control))
        warn_if_arms_lack(table)
        if shares is not None:
            table = replace(table, mass=shares.for_groups(table.groups))

        settings = self._settings()
        compare = partial(self._compare, table, settings.outcome.variance_of(moments))
        treatments = range(1, len(table.arms))
        by_arm = tuple(compare(arm, 0) for arm in treatments)
        reference = 1 + int(table.sums.count[:, 1:].sum(axis=0).argmax())  # the largest treatment
        duels: tuple[PairFit, ...] = ()
        # the comparisons with the control have said what there is to say about the data
        with suppress(TooFewRowsError), quietly():
            duels = tuple(compare(arm, reference) for arm in treatments if arm != reference)
        return MultiArmFit.of(settings, moments, by_arm, reference, duels).within_limits()

    def _compare(self, table: ArmTable, variance: str, arm: int, base: int) -> PairFit:
        """Fit the inner policy on one arm against another, which is the control if it is 0."""
        settings = self._settings()
        cost = settings.cost_of(table.arms[arm])
        if base:
            cost = _difference(cost, settings.cost_of(table.arms[base]), table.groups)
        policy = self._with_cost(cost)
        if base and isinstance(policy, EWMPolicy):
            policy.set_params(monotone=None)  # an order says who is treated, not with what
        return policy._learn_effects(from_table(table.pair(arm, base), variance))

    def _learn_estimates(self, tables: Mapping[Label, GroupEffects], control: Label) -> MultiArmFit:
        """Fit on tables that do not tell how the treatments compare with each other."""
        settings = self._settings()
        check_measured(settings, None)
        restated = {arm: settings.outcome.restated(table) for arm, table in tables.items()}
        by_arm = tuple(
            self._with_cost(settings.cost_of(arm))._learn_effects(
                replace(table, arms=(control, arm))
            )
            for arm, table in aligned(restated).items()
        )
        return MultiArmFit.of(settings, None, by_arm).within_limits()

    def fit_effects(self, effects: Mapping[Label, GroupEffects]) -> Self:
        """Learn an arm for each group from each treatment's effects against one control.

        Parameters
        ----------
        effects : dict from each treatment's label to GroupEffects
            If they hold each arm's moments, as from rows, an engine, counts or means, the result is
            that of ``fit``. With estimates alone, the highest shrunk effect picks the treatment.

        Returns
        -------
        self
            The fitted policy. It is unchanged if the fit fails.
        """
        twin = self._clone()
        tables = read_arm_effects(effects)
        control = shared_control(tables, self.control)
        if control != control_label(self.control):
            twin.control = control
        joined = joined_moments(tables, control)
        fit = twin._learn_estimates(tables, control) if joined is None else twin._learn(*joined)
        warn_if_unreliable(fit)
        return self._adopt(fit)


def _difference(cost: PerGroup, other: PerGroup, groups: Keys) -> PerGroup:
    """Subtract two costs, for every group that has both."""
    keys = [read_keyed(entry, groups, "cost").keys for entry in (cost, other) if is_keyed(entry)]
    if not keys:
        return cost - other
    both = keys[0][keys[-1].locate(keys[0]) >= 0]
    both = replace(both, names=groups.names)
    return pd.Series(cost_of(cost, both) - cost_of(other, both), both.to_index())
