"""The best decisions on average, when no κ can be stated."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._checks import check_number
from .._docs import documented
from .._typing import (
    Array,
    ByKey,
    Estimator,
    Floats,
)
from ..effects import GroupEffects, origin_of
from ..groups import Keyed, Keys
from ..posterior import (
    GroupColumn,
    Posterior,
    group_posterior,
    posterior_means,
    shrink_correlations,
)
from ..regret import MaxRegret, eta, simulated
from ._fitted._beliefs import Beliefs
from ._fitted._locations import Fallback
from ._fitted._rule_fit import RuleFit
from ._fitted._settings import Settings
from ._net_effects import NetEffects
from ._rule import Rule

_USUAL_EXCESS = 1.25  # of a group's own variance over its moderated one


@documented
class HierarchicalPolicy(Rule):
    """Treat each group whose posterior mean effect covers its cost. There is nothing to tune.

    Each group borrows from the overall effect and from the groups that share its levels. In an
    ordered column (numbers, dates, bins, ordered categories) it borrows most from neighbouring
    levels, as far as the data show that the order matters. A group whose estimate lies far from
    the rest borrows little. How much is borrowed is integrated out at fixed points, so every run
    gives the same result. Group k is treated when::

        E[θ_k | every group's estimate] ≥ cost

    Parameters
    ----------
    safeguard : float, default=None
        Never overrule a group whose own estimate is more than this many standard errors from its
        cost; such a group gets the weight 1. That gives ``regret_bound_``. 2 is a good choice.
    $cost
    $control
    $treated
    $greater_is_better
    variance : {"moderated", "group", "pooled"}, default="moderated"
        Whether the standard errors use each group's variance pulled toward a common one, its own
        variance, or each arm's pooled one. With clusters, or with estimates alone, the default
        leaves the standard errors as they are.
    $shares
    $missing
    $handle_unknown
    $outcome_model

    Attributes
    ----------
    $rule_attributes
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
    $column_attributes

    See Also
    --------
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.
    SegmentPolicy : Find readable segments in raw columns.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import HierarchicalPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, kappa=0.5, random_state=0)
    >>> policy = HierarchicalPolicy().fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([0, 0, 0, 0, 1])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.15

    It also takes a table of estimates:

    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = HierarchicalPolicy(cost=774).fit_effects(load_jtpa())
    >>> int(policy.decisions_.sum()), int((policy.probability_ > 0.9).sum())
    (24, 6)
    """

    expected_regret_: float
    regret_bound_: float

    def __init__(
        self,
        *,
        safeguard: float | None = None,
        cost: float | str | ByKey = 0.0,
        control: Hashable | None = None,
        treated: Hashable | None = None,
        greater_is_better: bool = True,
        variance: str = "moderated",
        shares: ByKey | None = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Estimator | None = None,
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

    def _settings(self) -> Settings:
        settings = super()._settings()
        outcome = replace(settings.outcome, lenient=self.variance == "moderated")
        return replace(settings, outcome=outcome, safeguard=self.safeguard, n_splits=8)

    def _shrink(self, table: NetEffects) -> RuleFit:
        """Take the posterior means, except where the safeguard keeps a group's own estimate."""
        if not table.known.any():
            beliefs = Beliefs.unknown(table.groups)
            return replace(table.by_overall_effect(), regret_bound=np.nan, beliefs=beliefs)

        effects = table.effects
        columns = _factors(table.groups)
        covariance = _believed_covariance(effects)
        posterior = group_posterior(
            table.gross, effects.std_error, covariance, columns, table.cost, _trust(effects)
        )
        net_mean = table.round_ties(posterior.mean - table.cost)
        cate = table.round_ties(table.cate)
        overruled = _overruled(cate, net_mean, effects.std_error, self.safeguard)
        shrunk = np.where(overruled, cate, net_mean)

        # the location that, with this weight on the estimate, gives the posterior mean
        location = posterior.constant + posterior.by_column.sum(axis=0) - table.cost
        rest = 1 - posterior.weight
        is_shrunk = table.known & (rest > 1e-6)
        np.divide(net_mean - posterior.weight * cate, rest, out=location, where=is_shrunk)

        loss = posterior.surplus - (shrunk >= 0) * (posterior.mean - table.cost)
        beliefs = Beliefs(
            posterior_std=posterior.std,
            probability=posterior.probability,
            feature_importances=_importances(posterior, table.shares),
            expected_regret=float(table.shares @ np.maximum(loss, 0)),
            prior_sensitivity=float(table.shares @ posterior.prior_sensitivity),
        )
        weights = np.where(overruled, 1, posterior.weight)
        fit = table.fit(weights, location, shrunk, _fallback(posterior, table.groups))
        return replace(fit, regret_bound=self._regret_bound(table), beliefs=beliefs)

    def _regret_bound(self, table: NetEffects) -> float:
        """Return η(safeguard) times the average standard error, or NaN if there is no safeguard."""
        shares = table.shares[table.known]
        if self.safeguard is None or not shares.any():
            return np.nan
        std_error = np.average(table.effects.std_error[table.known], weights=shares)
        return float(eta(self.safeguard) * std_error)

    @staticmethod
    def _max_regret(fit: RuleFit, kappa: float, rtol: float, seed: int | None) -> MaxRegret:
        problem = fit.problem()
        design = problem.design
        covariance = _believed_covariance(fit.effects)
        if covariance is not None:
            covariance = covariance[np.ix_(problem.known, problem.known)]
        means_of = posterior_means(design.std_error, covariance, _factors(problem.groups))

        def shrink(estimates: Floats) -> Floats:
            means = means_of(estimates)
            cate, net_mean = estimates - design.cost, means - design.cost
            overruled = _overruled(cate, net_mean, design.std_error, fit.settings.safeguard)
            return np.where(overruled, estimates, means)

        worst = simulated(design, shrink, kappa, seed, effort=min(0.1, 0.01 * len(design)))
        bound = fit.regret_bound
        return worst if bound is None or np.isnan(bound) else replace(worst, upper=bound)


def _overruled(cate: Floats, shrunk: Floats, std_error: Floats, safeguard: float | None) -> Array:
    """Mark the net shrunk effects that the safeguard replaces."""
    if safeguard is None:
        return np.zeros(cate.shape, dtype=bool)
    return (np.abs(cate) >= safeguard * std_error) & ((cate >= 0) != (shrunk >= 0))


def _believed_covariance(effects: GroupEffects) -> Floats | None:
    """Return the estimates' covariance: shrunk if it came from rows, and as it is if stated."""
    support = origin_of(effects).support
    if effects.covariance is None or support is None:
        return effects.covariance
    return shrink_correlations(effects.covariance, support.degrees_of_freedom)


def _trust(effects: GroupEffects) -> Floats | None:
    """Return less than 1 for a group whose own variance is far above its moderated one.

    One huge outcome makes an estimate stand apart, but it raises that variance in step.
    """
    support = origin_of(effects).support
    if support is None:
        return None
    cautious = support.cautious_std_error
    ratio = np.divide(effects.std_error, cautious, out=np.ones(len(cautious)), where=cautious > 0)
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
