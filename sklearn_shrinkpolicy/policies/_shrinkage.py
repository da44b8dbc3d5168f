"""The shrinkage rule of Ishihara and Kurisu."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags, check_random_state
from sklearn.utils.metaestimators import available_if

from .._checks import check_choice, check_number
from .._docs import documented
from .._typing import (
    Array,
    ByKey,
    Estimator,
    Floats,
    TableLike,
)
from ..moments import label_array
from ..regret import (
    Design,
    LinearRule,
    MaxRegret,
    automatic_kappa,
    automatic_rule,
    optimal_weights,
    refine,
    searched,
    simulated,
)
from ._base import columns_for
from ._fitted._fit import Fit, fitted
from ._fitted._locations import check_location
from ._fitted._rule_fit import RuleFit
from ._fitted._settings import Settings
from ._net_effects import NetEffects
from ._rule import Rule, location_coefficients


def _randomised(policy: ShrinkagePolicy) -> bool:
    # not through fitted(): that asks for the tags, which ask this
    fit = getattr(policy, "_fit", None)
    if not (fit.settings.noise if isinstance(fit, Fit) else policy.randomization):
        raise AttributeError(
            "Only a policy fitted with randomization > 0 has probabilities to draw from."
        )
    return True


def _best_linear(design: Design, gross: Floats, kappa: float) -> tuple[Floats, Floats, float]:
    """Return the best linear rule as weights and a location, and its bound."""
    if design.covariance is not None and np.triu(design.covariance, 1).any():
        raise ValueError(
            "method='linear' needs independent estimates, and these are correlated. Use "
            "method='bound' or 'refined'."
        )
    rule = LinearRule(design.std_error, kappa)
    bound = float(design.shares @ rule.bounds(kappa))
    # where the others get no weight any location would do, and their plain mean is shown
    others = (gross.sum() - gross) / (len(gross) - 1) if len(gross) > 1 else gross.copy()
    rest = 1 - rule.weights
    np.divide(rule.apply(gross) - rule.weights * gross, rest, out=others, where=rest > 1e-9)
    return np.where(rest > 1e-9, rule.weights, 1.0), others, bound


@documented
class ShrinkagePolicy(Rule):
    """Shrink each group's estimate by the amount that limits the worst-case regret.

    Regret is the outcome that is lost, per person, by deciding from estimates in place of the true
    effects. Group k is treated when its shrunk effect covers its cost::

        w_k·θ̂_k + (1 − w_k)·mean(θ̂) ≥ cost

    Here θ̂_k is the group's own estimate. The weight w_k minimises s·η((1 − w)·κ/s), a bound on the
    group's regret, where s is the standard deviation of the shrunk effect and η is
    :func:`~sklearn_shrinkpolicy.regret.eta`. So a group leans on the others more when its estimate
    is noisy, and when κ says that the groups are alike.

    Parameters
    ----------
    kappa : float or "auto", default="auto"
        The assumption: no group's true effect is further than this from its location, in the
        outcome's units. **"auto" is our own heuristic, and not the paper's rule**, so no regret
        bound holds for it. It takes the estimated standard deviation of the true effects, but at
        least a tenth of the average standard error. No bound holds for a κ tuned on the data.
    $location
    $regressors
    method : {"bound", "refined", "linear"}, default="bound"
        The paper's weights, which minimise a bound; weights that minimise the true maximum
        regret (up to 2,000 groups); or each group's best linear combination of all estimates.
        The last two need ``location="mean"``.
    randomization : float, default=0.0
        The standard deviation of noise that is added before deciding, to keep exploring. See
        :meth:`predict_proba` and :meth:`sample`.
    verbose : bool, default=False
        Print the progress of ``method="refined"`` to standard error.
    $cost
    $control
    $treated
    $greater_is_better
    $variance
    $shares
    $missing
    $handle_unknown
    $outcome_model

    Attributes
    ----------
    $rule_attributes
    kappa_ : float
        The κ used.
    regret_bound_ : float
        If the assumption holds, the expected loss against the best decisions is at most this,
        per person in the groups that have an estimate. Their effects alone make up the location
        that κ is measured from. NaN with ``kappa="auto"``. The fit warns if there are too few
        events or rows for the normal model behind it.
    covered_share_ : float
        The share of the population in those groups.
    $location_coef_
    $column_attributes

    See Also
    --------
    CESPolicy : Trust each group's own estimate.
    PoolingPolicy : Take one decision for all the groups.
    JamesSteinPolicy : Shrink by the amount that limits the squared error.
    HierarchicalPolicy : Decide by a Bayesian model, if no κ can be stated.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, kappa=0.5, random_state=0)
    >>> policy = ShrinkagePolicy(kappa=0.5).fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([0, 0, 0, 0, 1])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.15

    The paper's own analysis starts from a table of estimates:

    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> int(policy.decisions_.sum()), round(policy.regret_bound_, 2)
    (20, 177.69)
    """

    kappa_: float
    regret_bound_: float
    covered_share_: float

    def __init__(
        self,
        kappa: float | str = "auto",
        *,
        location: str | pd.DataFrame = "mean",
        regressors: str | Sequence[str] | ByKey | None = None,
        method: str = "bound",
        randomization: float = 0.0,
        verbose: bool = False,
        cost: float | str | ByKey = 0.0,
        control: Hashable | None = None,
        treated: Hashable | None = None,
        greater_is_better: bool = True,
        variance: str = "group",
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
        self.kappa = kappa
        self.location = location
        self.regressors = regressors
        self.method = method
        self.randomization = randomization
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self, "predict_proba"):  # scikit-learn reads its width from these tags
            tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    @property
    def location_coef_(self) -> pd.DataFrame:
        """The coefficients of a regression location, and their standard errors."""
        return location_coefficients(self)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._stated_kappa()
        check_location(self.location, self.regressors)
        check_choice("method", self.method, ("bound", "refined", "linear"))
        check_number("randomization", self.randomization, 0)
        if not isinstance(self.verbose, int):
            raise ValueError(f"verbose must be True or False; got {self.verbose!r}.")
        if self.method != "bound" and not (
            isinstance(self.location, str) and self.location == "mean"
        ):
            raise ValueError(
                f"method={self.method!r} assumes that the effects lie within kappa of their plain "
                "mean, so it needs location='mean'. Use method='bound' with other locations."
            )
        if self.method == "linear" and self.randomization:
            raise ValueError(
                "method='linear' is derived without added noise. Set randomization=0, or use "
                "method='bound' or 'refined'."
            )

    def _stated_kappa(self) -> float | None:
        if isinstance(self.kappa, str) and self.kappa == "auto":
            return None
        return check_number("kappa", self.kappa, 0, alternative="'auto' or ")

    def _settings(self) -> Settings:
        return replace(
            super()._settings(),
            location=self.location,
            regressors=self.regressors,
            kappa=self._stated_kappa(),
            method=self.method,
            noise=float(self.randomization),
            n_splits=3 if self.method == "refined" else 20,
        )

    def _shrink(self, table: NetEffects) -> RuleFit:
        stated = table.settings.kappa
        if not table.known.any():
            kappa = np.nan if stated is None else stated
            return replace(table.by_overall_effect(), kappa=kappa, regret_bound=np.nan)

        problem = table.problem()
        design = problem.design
        gross = problem.gross
        kappa = float(automatic_kappa(gross[None, :], design)[0]) if stated is None else stated
        location = design.location.apply(gross)
        if self.method == "linear":
            weights, location, bound = _best_linear(design, gross, kappa)
        elif self.method == "refined":
            refined = refine(design, kappa, 1e-3, self.verbose)
            weights = refined.weights
            bound = refined.max_regret.upper
        else:
            weights = optimal_weights(design.shrunk_variance, kappa)
            bound = design.bound(weights, kappa)

        if stated is None or not table.shares[table.known].any():
            bound = np.nan
        fit = table.shrink(weights, location, problem.fallback)
        return replace(fit, kappa=kappa, regret_bound=bound)

    @staticmethod
    def _max_regret(fit: RuleFit, kappa: float, rtol: float, seed: int | None) -> MaxRegret:
        method = fit.settings.method
        if fit.settings.kappa is not None and method != "linear":
            return Rule._max_regret(fit, kappa, rtol, seed)
        design = fit.problem().design
        if fit.settings.kappa is not None:
            rule = LinearRule(design.std_error, fit.settings.kappa)
            return searched(design, rule, kappa, float(design.shares @ rule.bounds(kappa)), seed)
        if method != "bound":
            raise ValueError(
                f"With kappa='auto', max_regret refits on thousands of simulated trials, which "
                f"is too slow for method={method!r}. State kappa, or use method='bound'."
            )
        return simulated(design, automatic_rule(design), kappa, seed)

    @available_if(_randomised)
    @documented
    def predict_proba(self, X: TableLike) -> Floats:
        """Return each row's probabilities under the randomised rule. Needs ``randomization > 0``.

        Parameters
        ----------
        $new_X

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probability of control and of treatment, in the order of ``arms_``.
        """
        fit = fitted(self)
        return fit.plan.per_row(columns_for(self, X), fit.probabilities)

    @available_if(_randomised)
    @documented
    def sample(
        self,
        X: TableLike,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Array:
        """Draw an arm for each row, independently, as :meth:`predict_proba` says.

        Parameters
        ----------
        $new_X
        random_state : int, Generator, RandomState or None, default=None
            Seed of the draws.

        Returns
        -------
        ndarray of shape (n_rows,)
            The arm drawn for each row.
        """
        propensity = self.predict_proba(X)[:, 1]
        rng: Any = random_state
        if not isinstance(rng, np.random.Generator):
            rng = check_random_state(random_state)
        return label_array(self.arms_)[(rng.random(len(propensity)) < propensity).astype(np.intp)]
