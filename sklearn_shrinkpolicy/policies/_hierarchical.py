"""The best decisions on average, when no κ can be stated."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import check_number
from .._typing import Array, Floats, Label, PerGroup
from ..effects import GroupEffects
from ..groups import Keyed, Keys
from ..posterior import GroupColumn, Posterior, group_posterior, posterior_means
from ..regret import MaxRegret, eta, simulated
from ._fitted._costs import cost_of
from ._fitted._locations import Fallback
from ._fitted._outcome_settings import OutcomeSettings
from ._fitted._rule_fit import Problem, RuleFit, round_ties
from ._rule import Rule

_USUAL_EXCESS = 1.25  # of a group's own variance over its moderated one


class HierarchicalPolicy(Rule):
    """Treat each group whose posterior mean effect covers its cost. There is nothing to tune.

    Each group borrows from the overall effect and from the groups that share its levels. In an
    ordered column (numbers, dates, bins, ordered categories) it borrows most from neighbouring
    levels, as far as the data show that the order matters. A group whose estimate lies far from
    the rest borrows little. How much is borrowed is integrated out at fixed points, so every run
    gives the same result.

    Parameters
    ----------
    safeguard : float, optional
        Never overrule a group whose own estimate is more than this many standard errors from its
        cost; such a group gets the weight 1. That gives ``regret_bound_``. 2 is a good choice.
    variance : {"moderated", "group", "pooled"}
        As in :class:`ShrinkagePolicy`. With clusters, or with estimates alone, the default leaves
        the standard errors as they are.
    cost, control, treated, greater_is_better, shares, missing, handle_unknown, outcome_model
        As in :class:`ShrinkagePolicy`, whose per-group attributes this has too.

    Attributes
    ----------
    posterior_std_, probability_ : ndarray of shape (n_groups,)
        Under the model: the effect's standard deviation, and the probability that the net effect is
        0 or more.
    expected_regret_ : float
        Under the model: the expected loss per person against the best decisions.
    feature_importances_ : ndarray of shape (n_features,)
        Under the model: each column's part in the variation of the shrunk effects. What is left
        of 1 belongs to single groups.
    prior_sensitivity_ : float
        How far ``probability_`` moves, on average, between a prior that expects a third of the
        usual differences among groups and one that expects three times as much. Above 0.04 the data
        say little about those differences, and the analysis says so. Above 0.1 the fit warns.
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
    (24, 6)
    """

    expected_regret_: float
    regret_bound_: float
    _results = ("expected_regret", "regret_bound", "covered_share", "prior_sensitivity")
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

    def _outcome_settings(self) -> OutcomeSettings:
        return replace(super()._outcome_settings(), lenient=self.variance == "moderated")

    def _n_splits(self) -> int:
        return 8

    def _weights(self, problem: Problem) -> Floats:
        return np.zeros(len(problem.design))  # pooling, which _learn_effects builds on

    def _overruled(self, cate: Floats, shrunk: Floats, std_error: Floats) -> Array:
        """Mark the net shrunk effects that the safeguard replaces."""
        if self.safeguard is None:
            return np.zeros(cate.shape, dtype=bool)
        return (np.abs(cate) >= self.safeguard * std_error) & ((cate >= 0) != (shrunk >= 0))

    def _learn_effects(self, effects: GroupEffects) -> RuleFit:
        pooled = super()._learn_effects(effects)
        known = ~np.isnan(effects.estimate)
        results = {**pooled.results, "covered_share": 1 - float(pooled.shares[~known].sum())}
        results |= {name: np.full(len(known), np.nan) for name in self._per_group}
        results["feature_importances"] = np.zeros(len(pooled.groups.levels))
        pooled = replace(pooled, results=results)
        if not known.any():
            return pooled

        cost = cost_of(self.cost, pooled.groups)
        gross = self._outcome_settings().sign * effects.estimate
        factors = _factors(pooled.groups)
        posterior = group_posterior(
            gross, pooled.std_error, effects.covariance, factors, cost, _trust(pooled)
        )
        return self._decide(pooled, posterior, cost)

    def _decide(self, pooled: RuleFit, posterior: Posterior, cost: Floats) -> RuleFit:
        """Put the posterior means in place of pooling, except where the safeguard keeps CES."""
        std_error = pooled.std_error
        net_mean = round_ties(posterior.mean - cost, cost, std_error, std_error)
        cate = round_ties(pooled.cate, cost, std_error, std_error)
        overruled = self._overruled(cate, net_mean, std_error)
        shrunk = np.where(overruled, cate, net_mean)

        # the location that, with this weight on the estimate, gives the posterior mean
        location = posterior.constant + posterior.by_column.sum(axis=0) - cost
        rest = 1 - posterior.weight
        is_shrunk = ~np.isnan(cate) & (rest > 1e-6)
        np.divide(net_mean - posterior.weight * cate, rest, out=location, where=is_shrunk)

        loss = posterior.surplus - (shrunk >= 0) * (posterior.mean - cost)
        results = {
            **pooled.results,
            "posterior_std": posterior.std,
            "probability": posterior.probability,
            "expected_regret": float(pooled.shares @ np.maximum(loss, 0)),
            "feature_importances": _importances(posterior, pooled.shares),
            "regret_bound": self._regret_bound(std_error, pooled.shares),
            "prior_sensitivity": float(pooled.shares @ posterior.prior_sensitivity),
        }
        return replace(
            pooled,
            weights=np.where(overruled, 1, posterior.weight),
            location=location,
            shrunk_cate=shrunk,
            fallback=_fallback(posterior, pooled.groups),
            results=results,
        )

    def _regret_bound(self, std_error: Floats, shares: Floats) -> float:
        """Return η(safeguard) times the average standard error, or NaN if there is no safeguard."""
        known = ~np.isnan(std_error)
        if self.safeguard is None or not shares[known].any():
            return np.nan
        return float(eta(self.safeguard) * np.average(std_error[known], weights=shares[known]))

    def _max_regret(
        self, problem: Problem, kappa: float, rtol: float, seed: int | None
    ) -> MaxRegret:
        design = problem.design
        means_of = posterior_means(design.std_error, design.covariance, _factors(problem.groups))

        def shrink(estimates: Floats) -> Floats:
            means = means_of(estimates)
            overruled = self._overruled(
                estimates - design.cost, means - design.cost, design.std_error
            )
            return np.where(overruled, estimates, means)

        worst = simulated(design, shrink, kappa, seed, effort=min(0.1, 0.01 * len(design)))
        return worst if np.isnan(self.regret_bound_) else replace(worst, upper=self.regret_bound_)


def _trust(fit: RuleFit) -> Floats | None:
    """Return less than 1 for a group whose own variance is far above its moderated one.

    One huge outcome makes an estimate stand apart, but it raises that variance in step.
    """
    if fit.support is None:
        return None
    cautious = fit.support.cautious_std_error
    ratio = np.divide(fit.std_error, cautious, out=np.ones(len(cautious)), where=cautious > 0)
    return np.minimum(_USUAL_EXCESS * ratio**2, 1)


def _factors(groups: Keys) -> list[GroupColumn]:
    groups = groups.unique()[0]
    factors = []
    for column, codes in enumerate(groups.codes.T):
        ranks = groups.ranks(column)
        if ranks is not None:
            ranks = np.append(ranks, -1)[: codes.max() + 1]  # a missing level has no rank
        factors.append(GroupColumn(codes, ranks))
    return factors


def _fallback(posterior: Posterior, groups: Keys) -> Fallback:
    """Return what each level adds to the effect of an unseen group."""
    main_effects = []
    for column, term in enumerate(posterior.by_column):
        levels, codes = groups.columns([column]).unique()
        main_effects.append(
            Keyed("location", levels, np.bincount(codes, term) / np.bincount(codes))
        )
    return Fallback(posterior.constant, tuple(main_effects))


def _importances(posterior: Posterior, shares: Floats) -> Floats:
    """Return each column's part in the variance of the posterior means, shape (n_columns,)."""
    n_columns, n_groups = posterior.by_column.shape
    if n_columns == 1:
        return np.array([float(n_groups > 1)])
    own_part = posterior.mean - posterior.constant - posterior.by_column.sum(axis=0)
    terms = np.vstack([posterior.by_column, own_part])
    variance = (terms - (terms @ shares)[:, None]) ** 2 @ shares
    if variance.sum() <= 1e-20 * (shares @ posterior.std**2):
        return np.zeros(n_columns)
    return variance[:-1] / variance.sum()
