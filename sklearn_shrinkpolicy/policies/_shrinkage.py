"""The shrinkage rule of Ishihara and Kurisu."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags, check_random_state
from sklearn.utils.metaestimators import available_if

from .._checks import check_choice, check_number
from .._typing import Array, Floats, Label, PerGroup, Table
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


def _randomised(policy: "ShrinkagePolicy") -> bool:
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


class ShrinkagePolicy(Rule):
    """Shrink each group's estimate by the amount that limits the worst-case regret.

    A group is treated when its shrunk effect covers its cost; a tie treats. The method is from
    Ishihara and Kurisu, "Shrinkage Methods for Treatment Choice" (arXiv:2210.17063).

    Parameters
    ----------
    kappa : float or "auto"
        The assumption: no group's true effect is further than this from its location, in the
        outcome's units. "auto" is a heuristic for which no bound holds: the estimated standard
        deviation of the effects, but at least a tenth of the average standard error.
    location : {"mean", "share_mean", "regression", "share_regression"} or DataFrame
        What the estimates are shrunk toward: their mean, or their regression on the main
        effects of X's columns, each plain or weighted by shares. Or a matrix Ω whose index and
        columns are group keys.
    regressors : DataFrame or dict keyed by group, optional
        Numbers to regress on in place of the main effects. An intercept is added.
    method : {"bound", "refined", "linear"}
        The paper's weights, which minimise a bound; weights that minimise the true maximum
        regret (up to 2,000 groups); or each group's best linear combination of all estimates.
        The last two need ``location="mean"``.
    randomization : float
        Standard deviation of noise added before deciding, to keep exploring. See
        :meth:`predict_proba` and :meth:`sample`.
    verbose : bool
        Print the progress of ``method="refined"`` to standard error.
    cost : float, or dict or Series keyed by group
        Cost of treating one person, in the outcome's units. It is never shrunk.
    control, treated : label, optional
        The arms compared. ``control`` is needed unless it is 0 or False. ``treated`` picks one
        of several arms, and the other rows are left out.
    greater_is_better : bool
        False negates the outcome, so that positive effects and higher scores stay good.
    variance : {"group", "pooled", "moderated"}
        Use each group's own variances, as the paper does; each arm's pooled within-group
        variance; or own variances pulled toward a common one as far as they are noisy, which
        suits rare or skewed outcomes. Under "group", an arm with one row or no spread borrows the
        pooled variance.
    shares : dict or Series keyed by group, optional
        The target population's shares or sizes, if they are not the sample's.
    missing : {"raise", "drop"}
        What to do with rows whose outcome or treatment is missing.
    handle_unknown : {"pool", "control", "error"}
        Whether a group not seen in fit is decided by the location, left untreated, or refused.
    outcome_model : scikit-learn regressor, optional
        Cross-fitted on ``covariates`` to reduce variance, in place of a linear adjustment.

    Attributes
    ----------
    groups_ : DataFrame
        The groups' keys, sorted. Each array below has one entry per group.
    cate_, std_error_ : ndarray
        The estimate net of cost, and its standard error. NaN if the group lacks an arm.
    shares_ : ndarray
        Population shares.
    weights_, location_, shrunk_cate_ : ndarray
        ``shrunk_cate_ = weights_ * cate_ + (1 - weights_) * location_``, all net of cost.
    decisions_ : ndarray
        1 treats.
    effects_ : GroupEffects
        The gross estimates.
    arms_ : tuple
        The control and treated labels.
    kappa_ : float
        The κ used.
    regret_bound_ : float
        If the assumption holds, the expected loss against the best decisions is at most this,
        per person in the groups that have an estimate. Their effects alone make up the location
        that κ is measured from. NaN with ``kappa="auto"``. The fit warns if there are too few
        events or rows for the normal model behind it.
    covered_share_ : float
        The share of the population in those groups.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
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
        location: Any = "mean",
        regressors: PerGroup = None,
        method: str = "bound",
        randomization: float = 0.0,
        verbose: bool = False,
        cost: PerGroup = 0.0,
        control: Label = None,
        treated: Label = None,
        greater_is_better: bool = True,
        variance: str = "group",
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
    def predict_proba(self, X: Table) -> Floats:
        """Return each row's probabilities under the randomised rule. Needs ``randomization > 0``.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probability of control and of treatment, in the order of ``arms_``.
        """
        fit = fitted(self)
        return fit.grouping.per_row(columns_for(self, X), fit.probabilities)

    @available_if(_randomised)
    def sample(self, X: Table, random_state: Any = None) -> Array:
        """Draw an arm for each row, independently, as :meth:`predict_proba` says.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``.
        random_state : int, Generator, RandomState or None
            Seed of the draws.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        propensity = self.predict_proba(X)[:, 1]
        modern = isinstance(random_state, np.random.Generator)
        rng = random_state if modern else check_random_state(random_state)
        return label_array(self.arms_)[(rng.random(len(propensity)) < propensity).astype(np.intp)]
