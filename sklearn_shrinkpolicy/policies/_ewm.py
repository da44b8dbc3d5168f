"""Empirical welfare maximisation under constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import check_number
from .._typing import Array, Floats
from ..effects import GroupEffects
from ..groups import Keys
from ._base import Reading
from ._ces import CESPolicy
from ._constraints import Grid
from ._rule import Rule
from ._two_arms import TwoArmPolicy

SHARED_ARRAYS = ("cate_", "std_error_", "shares_", "weights_", "location_", "shrunk_cate_")


class EWMPolicy(TwoArmPolicy):
    """Take the decisions of the highest estimated welfare among those that constraints allow.

    This is the rule of Kitagawa and Tetenov (2018), solved exactly. No regret bound is claimed.
    An unseen group gets the decision that ``ignore`` and ``monotone`` imply. If they imply
    none, its location and cost decide within those constraints; under a budget it stays untreated.

    Parameters
    ----------
    estimator : policy, optional
        Supplies the effects, the cost and the arms. ``CESPolicy()`` by default; any other rule
        supplies its shrunk effects.
    ignore : list of columns, optional
        Decisions may not depend on these. Give names, or positions if X has no names.
    monotone : dict from column to a list of levels, optional
        All else equal, treating an earlier level treats the later ones.
    budget : float, optional
        The largest share of the population to treat.

    Attributes
    ----------
    estimator_ : policy
        The fitted inner policy, whose per-group attributes are repeated here.
        ``decision_function`` gives its effects, whose sign a constraint may overrule.
    decisions_ : ndarray
        1 treats.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy, EWMPolicy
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
        ignore: Sequence[Any] | None = None,
        monotone: Mapping[Any, Sequence[Any]] | None = None,
        budget: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.ignore = ignore
        self.monotone = monotone
        self.budget = budget

    def _inner(self) -> Rule:
        return CESPolicy() if self.estimator is None else self.estimator

    def _check_parameters(self) -> None:
        if not isinstance(self._inner(), Rule):
            raise ValueError(
                "estimator must be a ShrinkagePolicy, CESPolicy, PoolingPolicy or "
                f"JamesSteinPolicy, or None; got {self.estimator!r}."
            )
        self._inner()._check_parameters()
        if self._inner()._noise():
            raise ValueError("Random decisions would break the constraints. Set randomization=0.")
        if not (self.ignore is None or isinstance(self.ignore, int) or np.iterable(self.ignore)):
            raise ValueError(f"ignore must be a list of columns or None; got {self.ignore!r}.")
        if not (self.monotone is None or isinstance(self.monotone, Mapping)):
            raise ValueError(
                "monotone must be a dict from a column to its levels in order; got "
                f"{self.monotone!r}."
            )
        if self.budget is not None:
            check_number("budget", self.budget, 0, 1, alternative="None or a share: ")

    def _reading(self) -> Reading:
        return self._inner()._reading()

    def _fit_effects(self, effects: GroupEffects) -> None:
        self._adopt(clone(self._inner()).fit_effects(effects))
        self.decisions_ = self.estimator_.decisions_
        if self._constrained():
            grid = Grid(self._groups, self.ignore, self.monotone)
            cells = grid.cells(self._groups)
            self.decisions_ = grid.best(cells, self.shrunk_cate_, self.shares_, self.budget)

    def _adopt(self, inner: Rule) -> None:
        self.estimator_ = inner
        for name in SHARED_ARRAYS:
            setattr(self, name, getattr(inner, name))

    def _constrained(self) -> bool:
        ignores = self.ignore is not None and np.size(self.ignore) > 0
        return bool(ignores or self.monotone or self.budget is not None)

    def _effects_of(self, groups: Keys) -> Floats:
        return self.estimator_._effects_of(groups)

    def _costs(self, groups: Keys) -> Floats:
        return self.estimator_._costs(groups)

    def _choices(self, groups: Keys) -> Array:
        return (self._gains(groups) > -np.inf).astype(np.intp)

    def _gains(self, groups: Keys) -> Floats:
        if not self._constrained():
            return self.estimator_._gains(groups)
        handle_unknown = self.estimator_.handle_unknown
        self._find(groups, handle_unknown)
        grid = Grid(self._groups, self.ignore, self.monotone)
        seen, cells = grid.cells(self._groups), grid.cells(groups)
        treated, untreated = (
            np.append(marks, False) for marks in grid.forced(seen, self.decisions_)
        )
        mass = np.bincount(seen, self.shares_, len(treated))
        total = np.bincount(seen, self.shares_ * self.shrunk_cate_, len(treated))
        average = float(self.shares_ @ self.shrunk_cate_)
        gains = np.divide(total, mass, out=np.full(len(mass), average), where=mass > 0)
        gains = np.where(treated, gains, -np.inf)[cells]
        is_open = ~(treated | untreated)[cells]
        if is_open.any() and handle_unknown == "pool" and self.budget is None:
            gains[is_open] = self._open_gains(grid, groups[is_open])
        return gains

    def _open_gains(self, grid: Grid, groups: Keys) -> Floats:
        """Let the location decide where no fitted decision does, within the constraints.

        A cell is valued over all the groups it could hold, so that no decision depends on which
        other rows are being predicted.
        """
        inner = self.estimator_
        inner._unseen_effects(groups)  # raises for a group that lacks a cost or regressors
        possible = inner._decidable_groups() or grid.completions(groups)
        grid = grid.over(Keys.concat([groups, self._groups, possible]))
        treated, _ = grid.forced(grid.cells(self._groups), self.decisions_)
        cells = grid.cells(possible)
        totals = np.bincount(cells, inner._unseen_effects(possible), len(treated))
        values = totals / np.maximum(np.bincount(cells, minlength=len(treated)), 1)
        losing = np.flatnonzero((values < 0) & ~treated)
        _, untreated = grid.forced(losing, np.zeros(len(losing)))
        return np.where(untreated, -np.inf, values)[grid.cells(groups)]
