"""The best decisions on average, when no κ can be stated."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import check_number
from .._typing import Array, Floats, Label, PerGroup
from ..effects import GroupEffects
from ..groups import Keyed, Keys
from ..posterior import Factor, Posterior, group_posterior, posterior_means
from ..regret import MaxRegret, eta, simulated
from ._fitted._fit import fitted
from ._fitted._locations import Fallback
from ._fitted._reading import Reading
from ._fitted._rule_fit import Problem, RuleFit, cost_of, round_ties
from ._rule import Rule


class HierarchicalPolicy(Rule):
    """Treat each group whose posterior mean effect covers its cost. There is nothing to tune.

    Each group borrows from the overall effect and from the groups that share its levels. In an
    ordered column (numbers, dates, bins, ordered categories) it borrows most from neighbouring
    levels, as far as the data show that the order matters. How much is borrowed is integrated
    out at fixed points, so every run gives the same result.

    Parameters
    ----------
    safeguard : float, optional
        Never overrule a group whose own estimate is more than this many standard errors from its
        cost; such a group gets the weight 1. That gives ``regret_bound_``. 2 is a good choice.
    variance : {"moderated", "group", "pooled"}
        As in :class:`ShrinkagePolicy`. With clusters, or with estimates and errors alone, the
        default leaves the errors as they are.
    cost, control, treated, greater_is_better, shares, missing, handle_unknown, outcome_model
        As in :class:`ShrinkagePolicy`, whose per-group attributes this has too.

    Attributes
    ----------
    posterior_std_, probability_ : ndarray of shape (n_groups,)
        Under the model: the effect's deviation, and the chance that the net effect is 0 or more.
    expected_regret_ : float
        Under the model: the expected loss per person against the best decisions.
    feature_importances_ : ndarray of shape (n_features,)
        Under the model: each column's part in the variation of the shrunk effects. What is left
        of 1 belongs to single groups.
    regret_bound_ : float
        Whatever the true effects, the expected loss per person in the groups that have an estimate
        is at most this. NaN without a safeguard.
    covered_share_ : float
        The share of the population in those groups.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import HierarchicalPolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = HierarchicalPolicy(cost=774).fit_effects(load_jtpa())
    >>> int(policy.decisions_.sum()), int((policy.probability_ > 0.9).sum())
    (24, 8)
    """

    expected_regret_: float
    regret_bound_: float
    _results = ("expected_regret", "regret_bound", "covered_share")
    _per_group = ("posterior_std", "probability")
    _per_column = ("feature_importances",)

    def __init__(
        self,
        *,
        safeguard: float | None = None,
        cost: PerGroup = 0.0,
        control: Label = None,
        treated: Label = None,
        greater_is_better: bool = True,
        variance: str = "moderated",
        shares: PerGroup = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Any = None,
    ) -> None:
        super().__init__(
            cost=cost,
            control=control,
            treated=treated,
            greater_is_better=greater_is_better,
            variance=variance,
            shares=shares,
            missing=missing,
            handle_unknown=handle_unknown,
            outcome_model=outcome_model,
        )
        self.safeguard = safeguard

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.safeguard is not None:
            check_number("safeguard", self.safeguard, 0, alternative="None or ")

    def _reading(self) -> Reading:
        return replace(super()._reading(), lenient=self.variance == "moderated")

    def _n_splits(self) -> int:
        return 8

    def _weights(self, problem: Problem) -> Floats:
        return np.zeros(len(problem.design))  # pooling, which _learn_effects builds on

    def _overruled(self, own: Floats, shrunk: Floats, std_error: Floats) -> Array:
        """Mark the net shrunk effects that the safeguard replaces."""
        if self.safeguard is None:
            return np.zeros(own.shape, dtype=bool)
        return (np.abs(own) >= self.safeguard * std_error) & ((own >= 0) != (shrunk >= 0))

    def _learn_effects(self, effects: GroupEffects) -> RuleFit:
        fit, known = super()._learn_effects(effects), ~np.isnan(effects.estimate)
        groups, shares, errors = fit.groups, fit.shares, fit.std_error
        results = {**fit.results, "covered_share": 1 - float(shares[~known].sum())}
        results |= {name: np.full(len(groups), np.nan) for name in self._per_group}
        results["feature_importances"] = np.zeros(len(groups.levels))
        if not known.any():
            return replace(fit, results=results)
        cost, gross = cost_of(self.cost, groups), self._reading().sign * effects.estimate
        found = group_posterior(gross, errors, effects.covariance, _factors(groups), cost)
        shrunk, own = (
            round_ties(each, cost, errors, errors) for each in (found.mean - cost, fit.cate)
        )
        location = found.constant + found.by_column.sum(axis=0) - cost
        rest = 1 - found.weight
        np.divide(shrunk - found.weight * own, rest, out=location, where=known & (rest > 1e-6))
        kept = self._overruled(own, shrunk, errors)
        weights, shrunk = np.where(kept, 1, found.weight), np.where(kept, own, shrunk)
        loss = found.surplus - (shrunk >= 0) * (found.mean - cost)
        results |= {"posterior_std": found.std, "probability": found.probability}
        results["expected_regret"] = float(shares @ np.maximum(loss, 0))
        results["feature_importances"] = _importances(found, groups, shares)
        if self.safeguard is not None and shares[known].any():
            typical = np.average(errors[known], weights=shares[known])
            results["regret_bound"] = float(eta(self.safeguard) * typical)
        by_level = []
        for at, term in enumerate(found.by_column):
            levels, codes = groups.columns([at]).unique()
            by_level.append(
                Keyed("location", levels, np.bincount(codes, term) / np.bincount(codes))
            )
        fallback = Fallback(found.constant, tuple(by_level))
        return replace(
            fit,
            weights=weights,
            location=location,
            shrunk_cate=shrunk,
            fallback=fallback,
            results=results,
        )

    def _max_regret(
        self, problem: Problem, kappa: float, rtol: float, seed: int | None
    ) -> MaxRegret:
        design = problem.design
        means = posterior_means(design.std_error, design.covariance, _factors(problem.groups))

        def shrink(estimates: Floats) -> Floats:
            found = means(estimates)
            kept = self._overruled(estimates - design.cost, found - design.cost, design.std_error)
            return np.where(kept, estimates, found)

        found = simulated(design, shrink, kappa, seed, min(0.1, 0.01 * len(design)))
        bound = fitted(self).results["regret_bound"]
        return found if np.isnan(bound) else replace(found, upper=bound)


def _factors(groups: Keys) -> list[Factor]:
    groups, factors = groups.unique()[0], []
    for at, codes in enumerate(groups.codes.T):
        ranks = groups.ranks(at)
        factors.append(
            Factor(codes, None if ranks is None else np.append(ranks, -1)[: codes.max() + 1])
        )
    return factors


def _importances(found: Posterior, groups: Keys, shares: Floats) -> Floats:
    if len(groups.levels) == 1:
        return np.array([float(len(groups) > 1)])
    parts = np.vstack([found.by_column, found.mean - found.constant - found.by_column.sum(axis=0)])
    variation = (parts - (parts @ shares)[:, None]) ** 2 @ shares
    visible = variation.sum() > 1e-20 * (shares @ found.std**2)
    return variation[:-1] / variation.sum() if visible else 0 * variation[:-1]
