"""A model of the outcome, fitted on some rows in order to predict other rows.

It is the same sum of shrunk terms as the effect model. Subtracting its predictions removes variance
from the outcome, so that the effects can be seen more clearly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array, Floats
from .._features import Feature
from .._prepare import Binned
from .._sample import Sample, group_means
from .._terms import Lookup, TermSum
from ._backfit import Backfit
from ._regression import Regression
from ._tails import Cap, find_cap

# The arguments of scale_prior for a column's main effect on the outcome. The prior is wider than
# that of a treatment effect, so it shrinks strong predictors less and lets in more noise.
_OUTCOME_SCALES = (0.5, 8.0, 1.8)
# The cap is used if the uncapped fit has more than this many times the residual variance of the
# capped fit, in the same units. A lower value caps more often, which lowers variance and risks
# bias.
_WORTH_CAPPING = 1.5


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """A ``model`` of how the outcome departs from its arm's mean, in the outcome's units.

    ``tables`` holds the centred main effect of each of X's features, in standard deviations of the
    outcome that was fitted. ``sizes``, shape (n_own,), holds the tables' standard deviations in
    standard errors of the mean outcome. ``variance`` is the variance of the residuals, and
    ``is_capped`` tells whether the model was learned from a capped outcome.
    """

    model: TermSum
    tables: tuple[Lookup, ...]
    sizes: Floats
    variance: float
    is_capped: bool

    def predict(self, bins: Array) -> Floats:
        """Return the prediction for rows with these bins, shape (n_rows,)."""
        return self.model.predict(bins, bins.shape[1])[:, 0]

    def mapped(self, change: Callable[[Lookup], Lookup]) -> "OutcomeModel":
        """Return the model with each of its look-ups changed."""
        return replace(
            self, model=self.model.mapped(change), tables=tuple(map(change, self.tables))
        )

    def centred(self, bins: Array) -> "OutcomeModel":
        """Return the model whose predictions have a mean of 0 in rows with these bins."""
        return replace(self, model=self.model + TermSum(np.array([-self.predict(bins).mean()])))


def fit_outcome(binned: Binned, thorough: bool) -> OutcomeModel:
    """Fit the outcome, less the mean of each row's arm. ``thorough`` is as in ``Backfit``.

    A long-tailed outcome is fitted with and without a cap. The capped fit is kept only if it has
    much less residual variance, that is, if the tail is noise which the columns do not predict.
    """
    cap = find_cap(binned.sample.outcome, binned.sample.count)
    whole = _fit_under(Cap(), binned, thorough)
    if not cap.binds:
        return whole
    capped = _fit_under(cap, binned, thorough)
    return capped if whole.variance > _WORTH_CAPPING * capped.variance else whole


def _fit_under(cap: Cap, binned: Binned, thorough: bool) -> OutcomeModel:
    """Fit the capped outcome, and scale the model up to the size of the whole outcome."""
    sample = binned.sample
    capped = cap.apply(sample.outcome)
    unit = standard_deviation(capped, sample.count)
    standardised = less_arm_means(sample, capped) / (unit or np.inf)  # zeros if it is constant
    fit = backfit_outcome(replace(sample, outcome=standardised), binned.features, thorough)
    scale = cap.ratio * unit
    model = fit.run()

    tables, sizes = _own_tables(model, fit.regression, binned.n_own)
    variance = (scale * fit.regression.std_error) ** 2 * sample.count.sum()
    return OutcomeModel(model.times(scale), tables, sizes, variance, cap.binds)


def _own_tables(
    model: TermSum, regression: Regression, n_own: int
) -> tuple[tuple[Lookup, ...], Floats]:
    """Return the centred main effect of each of X's features, and its size in standard errors."""
    alone = dict(term.factors[0][0] for term in model.terms if len(term.factors) == 1)
    tables = []
    sizes = np.zeros(n_own)
    for number, margin in enumerate(regression.margins[:n_own]):
        values = alone.get(number, 0 * margin.shares)
        tables.append(Lookup(number, values - margin.shares @ values))
        sizes[number] = np.sqrt(margin.shares @ tables[-1].values ** 2) / regression.std_error
    return tuple(tables), sizes


def backfit_outcome(sample: Sample, features: Sequence[Feature], thorough: bool) -> Backfit:
    """Set up the fit of a standardised outcome."""
    return Backfit(Regression(sample, features, 1.0), _OUTCOME_SCALES, thorough)


def less_arm_means(sample: Sample, values: Floats) -> Floats:
    """Return each entry's value less the weighted mean of the values in its arm."""
    return values - group_means(sample.arm, values, sample.count * sample.design)[sample.arm]


def standard_deviation(values: Floats, count: Floats) -> float:
    """Return the standard deviation weighted by ``count``; exactly 0 if all values are equal."""
    if not np.ptp(values):
        return 0.0
    centred = values - np.average(values, weights=count)
    return float(np.sqrt(np.average(centred**2, weights=count)))
