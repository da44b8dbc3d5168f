"""The effect model, by the R-learner: the outcome's residual on the treatment's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import Floats
from ...posterior import scale_prior, shrink_directions
from .._model import EffectModel, Term
from .._sample import Sample
from ._backfit import Backfit, Priors
from ._baseline import Baseline
from ._regression import Regression

# The arguments of scale_prior, for a column's table and for following the predicted outcome.
_EFFECT_SCALES = (0.6, 1.5, 0.85)
_FOLLOWING_SCALES = (0.9, 2.2, 0.7)
_EXCESS_LIVE = 0.1  # how much less likely a term is in the excess over a cap


class Effects(NamedTuple):
    """A model of the effects, and the standard error of an average one."""

    model: EffectModel
    std_error: float


def fit_effects(baseline: Baseline) -> Effects:
    """Compare every arm with the largest, so that a small control's noise cancels."""
    sample = baseline.binned.sample
    sizes = np.bincount(sample.arm, sample.count)
    largest = int(sizes.argmax())
    # what each arm's difference from the largest adds to each treatment's from the control
    signs = np.eye(len(sizes))[:, 1:] - np.eye(len(sizes))[:, :1]

    model = EffectModel(np.zeros(len(sizes) - 1))
    std_errors = []
    for arm in np.delete(np.arange(len(sizes)), largest).tolist():
        difference = _Comparison(baseline, _of_arms(sample, arm, largest), arm).fit()
        model += difference.model.times(baseline.unit * signs[arm])
        std_errors.append(baseline.unit * difference.std_error)
    return Effects(model, min(std_errors))


def _of_arms(sample: Sample, first: int, second: int) -> Sample:
    is_compared = (sample.arm == first) | (sample.arm == second)
    return sample if is_compared.all() else sample[np.flatnonzero(is_compared)]


class _Comparison:
    """One ``arm`` against the other in a sample, in the baseline's unit."""

    def __init__(self, baseline: Baseline, sample: Sample, arm: int) -> None:
        self._baseline = baseline
        self._sample = sample
        propensity = np.average(sample.arm == arm, weights=sample.count * sample.design)
        self._treatment_residual = (sample.arm == arm) - propensity

    def fit(self) -> Effects:
        """Fit the effect on the capped outcome, and then, more cautiously, on the excess.

        An effect that adds a small amount leaves the excess over the cap alone. One that scales all
        the outcomes moves the excess by (ratio − 1) times as much as the capped outcome. Between
        these two, the rows choose freely; anything beyond them needs evidence.
        """
        sample = self._sample
        cap = self._baseline.cap
        regression = self._regression(self._baseline.residuals(sample))
        capped = self._backfit(regression)
        std_error = cap.ratio * regression.std_error
        if not cap.binds:
            return Effects(capped, std_error)

        excess = sample.outcome - sample.predicted - self._baseline.residuals(sample)
        effects = capped.predict(sample.bins, len(sample))[:, 0]
        multiple = np.clip(self._regression(excess).slope_on(effects), 0, cap.ratio - 1)
        explained = multiple * self._baseline.unit * effects * self._treatment_residual
        regression = self._regression(excess - explained)
        regression.mean = _shrunk_mean(regression, std_error)
        beyond = self._backfit(regression, _EXCESS_LIVE)
        return Effects(capped.times(1 + multiple) + beyond, std_error)

    def _regression(self, residual: Floats) -> Regression:
        sample = self._sample
        baseline = self._baseline
        centred = residual - np.average(residual, weights=sample.count * sample.design)
        standardised = replace(sample, outcome=centred / (baseline.unit or np.inf))
        return Regression(standardised, baseline.binned.own_features, self._treatment_residual)

    def _backfit(self, regression: Regression, live: float = 1.0) -> EffectModel:
        scales = scale_prior(live * _EFFECT_SCALES[0], *_EFFECT_SCALES[1:])
        fit = Backfit(regression, Priors(scales, self._baseline.column_prior))
        if additive := self._baseline.additive:
            following = scale_prior(live * _FOLLOWING_SCALES[0], *_FOLLOWING_SCALES[1:])
            values = self._baseline.additive_values(self._sample)
            fit.add_slope(Term((additive,)), values, following)
            fit.add_slope(Term((additive, additive)), values**2, scales)
        return fit.run()


def _shrunk_mean(regression: Regression, unit: float) -> float:
    """Shrink a regression's mean toward 0, as a term whose scale is in this ``unit``."""
    z = np.array([regression.mean / unit])
    noise = np.array([(regression.std_error / unit) ** 2])
    prior = scale_prior(0.5, *_EFFECT_SCALES[1:])
    return unit * shrink_directions(z, noise, np.ones((1, 1)), prior).mean[0]
