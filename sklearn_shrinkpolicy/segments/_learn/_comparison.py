"""One arm against another, by the R-learner: the outcome's residual on the treatment's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import Floats
from ...posterior import scale_prior, shrink_directions
from .._sample import Sample
from .._terms import Term, TermSum
from ._backfit import Backfit
from ._baseline import Baseline
from ._regression import Regression

# The arguments of scale_prior: for a column's table, and for following the predicted outcome.
_EFFECT_SCALES = (0.6, 1.5, 0.85)
_FOLLOWING_SCALES = (0.9, 2.2, 0.7)
_EXCESS_LIVE = 0.1  # how much less likely a term is in the excess over a cap


class Difference(NamedTuple):
    """A ``model`` of the difference between two arms, and the standard error of its average."""

    model: TermSum
    std_error: float
    degrees_of_freedom: float


class Comparison:
    """One ``arm`` against a ``reference`` arm, in the ``sample`` of the two."""

    def __init__(self, baseline: Baseline, arm: int, reference: int) -> None:
        self._baseline = baseline
        self.sample = _of_arms(baseline.binned.sample, arm, reference)
        is_treated = self.sample.arm == arm
        propensity = np.average(is_treated, weights=self.sample.count * self.sample.design)
        self._treatment_residual = is_treated - propensity

    def take_out(self, effects: Floats) -> None:
        """Take a known effect of each entry out of its outcome, so that a fit finds the rest."""
        outcome = self.sample.outcome - effects * self._treatment_residual
        self.sample = replace(self.sample, outcome=outcome)

    def fit(self, may_follow_outcome: bool) -> Difference:
        """Fit the effect on the capped outcome, and then, more cautiously, on the excess.

        An effect that adds a small amount leaves the excess over the cap alone. One that scales all
        the outcomes moves the excess by (ratio − 1) times as much as the capped outcome. Between
        these two, the rows choose freely; anything beyond them needs evidence.
        """
        sample = self.sample
        cap = self._baseline.cap
        unit = self._baseline.unit
        regression = self._regression(self._baseline.residuals(sample))
        fit = self._backfit(regression, may_follow_outcome)
        capped = fit.run()
        std_error = cap.ratio * regression.std_error
        if not cap.binds:
            return Difference(capped.times(unit), unit * std_error, fit.degrees_of_freedom)

        excess = sample.outcome - sample.predicted - self._baseline.residuals(sample)
        effects = capped.predict(sample.bins, len(sample))[:, 0]
        multiple = np.clip(self._regression(excess).slope_on(effects), 0, cap.ratio - 1)
        regression = self._regression(excess - multiple * unit * effects * self._treatment_residual)
        regression.mean = _shrunk_mean(regression, std_error)
        beyond = self._backfit(regression, may_follow_outcome, _EXCESS_LIVE).run()
        whole = capped.times(1 + multiple) + beyond
        return Difference(whole.times(unit), unit * std_error, fit.degrees_of_freedom)

    def share_of_rival(self, effects: Floats, rival: Floats, extra_parameters: float) -> float:
        """Return the w in [0, 1] for which (1 − w) · effects + w · rival should predict best.

        Both hold an effect for each entry, and were fitted on these rows, the ``rival`` with so
        many ``extra_parameters``. Each parameter fits one variance of the noise, so that much is
        taken off the least-squares slope, as in Mallows' model averaging (Hansen, 2007).
        """
        sample = self.sample
        residual = sample.outcome - sample.predicted
        regression = self._regression(residual - effects * self._treatment_residual)
        gap = (rival - effects) / (self._baseline.unit or np.inf)
        gap -= regression.weight @ gap
        information = float(regression.weight @ gap**2)
        if information <= 1e-12 * regression.std_error**2:
            return 0.0
        noise = regression.std_error**2 * max(regression.robust_variance(gap) / information, 1.0)
        slope = (regression.residual @ gap - noise * extra_parameters) / information
        return float(np.clip(slope, 0, 1))

    def _regression(self, residual: Floats) -> Regression:
        sample = self.sample
        baseline = self._baseline
        centred = residual - np.average(residual, weights=sample.count * sample.design)
        standardised = replace(sample, outcome=centred / (baseline.unit or np.inf))
        return Regression(standardised, baseline.binned.own_features, self._treatment_residual)

    def _backfit(
        self, regression: Regression, may_follow_outcome: bool, live: float = 1.0
    ) -> Backfit:
        """Set up the fit. Each term is ``live`` times as likely to be there as it usually is."""
        fit = Backfit(regression, _EFFECT_SCALES, live=live)
        if may_follow_outcome and (additive := self._baseline.additive):
            values = self._baseline.additive_values(self.sample)
            prior = scale_prior(live * _FOLLOWING_SCALES[0], *_FOLLOWING_SCALES[1:])
            fit.add_slope(Term((additive,)), values, prior)
        return fit


def _of_arms(sample: Sample, first: int, second: int) -> Sample:
    is_compared = (sample.arm == first) | (sample.arm == second)
    return sample if is_compared.all() else sample[np.flatnonzero(is_compared)]


def _shrunk_mean(regression: Regression, unit: float) -> float:
    """Shrink a regression's mean toward 0, as a term whose scale is in this ``unit``."""
    z = np.array([regression.mean / unit])
    noise = np.array([(regression.std_error / unit) ** 2])
    prior = scale_prior(0.5, *_EFFECT_SCALES[1:])
    return unit * shrink_directions(z, noise, np.ones((1, 1)), prior).mean[0]
