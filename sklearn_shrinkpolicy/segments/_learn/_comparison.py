"""Estimate the effect of one arm against another, by the R-learner (Nie and Wager, 2021).

With the predicted outcome m(x), the arm's indicator W and its propensity e, the regression is

    y − m(x) = (W − e)·τ(x) + noise,

where τ(x) is the effect. Design weights make the propensity the same for all the rows.
"""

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

# The arguments of scale_prior: the probability that a term is not 0, its median scale in standard
# errors, and the spread of the scale's logarithm. A higher probability or median shrinks less,
# which keeps more of a real effect and more of the noise.
# The prior of a column's main effect.
_EFFECT_SCALES = (0.6, 1.5, 0.85)
# The prior of the term that is proportional to the predicted outcome.
_FOLLOWING_SCALES = (0.9, 2.2, 0.7)
# Multiplies those probabilities in the fit of the excess over a cap. A higher value finds more of
# an effect that lies only in the tail, and lets a few huge outcomes shape the model.
_EXCESS_LIVE = 0.1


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
        """Remove known ``effects``, shape (n_entries,), so that a fit finds only what remains."""
        outcome = self.sample.outcome - effects * self._treatment_residual
        self.sample = replace(self.sample, outcome=outcome)

    def fit(self, may_follow_outcome: bool) -> Difference:
        """Fit the effect on the capped outcome, and then, more cautiously, on the excess.

        An effect that adds a small amount leaves the excess over the cap unchanged. An effect that
        multiplies all the outcomes moves the excess by (ratio − 1) times as much as the capped
        outcome. So the effect on the excess is modelled as

            multiple · (effect on the capped outcome) + further shrunk terms,

        where the multiple is the least-squares slope, clipped to [0, ratio − 1] and not shrunk.

        With ``may_follow_outcome``, one term is proportional to the predicted outcome.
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

        Both have shape (n_entries,) and were fitted on these rows. The ``rival`` used
        ``extra_parameters`` more degrees of freedom, each of which improves its apparent fit by
        chance. As in Mallows' model averaging (Hansen, 2007), w is corrected for that optimism:

            w = (Σ residual·gap − noise variance · extra_parameters) / Σ weight·gap²,

        where gap is rival − effects, centred.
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
        """Set up the R-learner's regression for these residuals, centred and standardised."""
        sample = self.sample
        baseline = self._baseline
        centred = residual - np.average(residual, weights=sample.count * sample.design)
        standardised = replace(sample, outcome=centred / (baseline.unit or np.inf))
        return Regression(standardised, baseline.binned.own_features, self._treatment_residual)

    def _backfit(
        self, regression: Regression, may_follow_outcome: bool, live: float = 1.0
    ) -> Backfit:
        """Set up the fit. ``live`` multiplies the terms' prior probabilities, as in ``Backfit``."""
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
    """Return the posterior mean of a regression's mean, under a prior that is centred on 0.

    The prior's scales are multiples of ``unit``.
    """
    z = np.array([regression.mean / unit])
    noise = np.array([(regression.std_error / unit) ** 2])
    prior = scale_prior(0.5, *_EFFECT_SCALES[1:])
    return unit * shrink_directions(z, noise, np.ones((1, 1)), prior).mean[0]
