"""The outcome's own model, which removes variance before the effects are fitted.

It takes no folds: a prediction that never saw the arms cannot make an effect appear, and a shrunk
one takes up little of a real effect.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Floats
from ...posterior import scale_prior
from .._model import EffectModel, Lookup
from .._prepare import Binned
from .._sample import Sample, group_means
from ._backfit import Backfit, Priors
from ._regression import Regression
from ._tails import Cap, find_cap

_MAX_ROWS = 200_000  # more would hardly lower the residuals' variance
_OUTCOME_SCALES = (0.5, 8.0, 1.8)  # the arguments of scale_prior
_SLIGHT = 0.3  # a table smaller than this, in standard errors, is left out of the additive part
_WORTH_CAPPING = 1.5  # times as much residual variance as a cap would leave, in the same units
_PROGNOSTIC = 0.5  # how far a column that predicts the outcome is likelier to change the effect


@dataclass(frozen=True, eq=False)
class Baseline:
    """A ``model`` of the outcome under a ``cap``, whose standard deviation is ``unit``.

    The sample of ``binned`` holds the predictions. ``additive`` is the model's part that is a sum
    over X's own columns. ``column_prior`` holds each one's probability of being in a given factor.
    """

    binned: Binned
    model: EffectModel
    cap: Cap
    unit: float
    variance: float  # of the residuals
    additive: tuple[Lookup, ...]
    column_prior: Floats
    spent: float  # the share of the rows' degrees of freedom that the model took up

    def with_sample(self, sample: Sample) -> "Baseline":
        """Return the baseline for a part of its own sample."""
        return replace(self, binned=replace(self.binned, sample=sample))

    def on(self, sample: Sample) -> "Baseline":
        """Bin and predict other rows of the same columns."""
        sample = self.binned.on(sample).sample
        predicted = self.model.predict(sample.bins, len(sample))[:, 0]
        return self.with_sample(replace(sample, predicted=predicted))


def fit_baseline(binned: Binned, received: Floats | None = None) -> Baseline:
    """Predict the outcome less the effect that each row ``received``: by default its arm's mean.

    A long tail is capped only if it is noise, and not what the columns predict.
    """
    cap = find_cap(binned.sample.outcome, binned.sample.count)
    whole = _fit_under(Cap(), binned, received)
    if not cap.binds:
        return whole
    capped = _fit_under(cap, binned, None if received is None else received / cap.ratio)
    return capped if whole.variance > _WORTH_CAPPING * cap.ratio**2 * capped.variance else whole


def _fit_under(cap: Cap, binned: Binned, received: Floats | None) -> Baseline:
    sample = binned.sample
    capped = cap.apply(sample.outcome)
    mean = np.average(capped, weights=sample.count)
    centred = capped - mean
    unit = float(np.sqrt(np.average(centred**2, weights=sample.count))) if np.ptp(capped) else 0.0
    if received is None:
        arm_means = group_means(sample.arm, centred, sample.count * sample.design)
        received = arm_means[sample.arm]

    standardised = (centred - received) / (unit or np.inf)  # a constant outcome gives zeros
    head = replace(sample, outcome=standardised)[:_MAX_ROWS]
    fit = Backfit(Regression(head, binned.features, 1.0), _even_priors(len(binned.features)))
    model = fit.run().times(unit) + EffectModel(np.array([mean]))

    sizes = _table_sizes(fit, binned.n_own)
    additive = np.flatnonzero(sizes > _SLIGHT).tolist()
    predicted = model.predict(sample.bins, len(sample))[:, 0]
    return Baseline(
        binned=replace(binned, sample=replace(sample, predicted=predicted)),
        model=model,
        cap=cap,
        unit=unit,
        variance=(unit * fit.regression.std_error) ** 2 * head.count.sum(),
        additive=tuple(Lookup(feature, fit.mains[feature].values) for feature in additive),
        column_prior=_column_prior(sizes),
        spent=fit.degrees_of_freedom / sample.count.sum(),
    )


def _even_priors(n_features: int) -> Priors:
    """Return priors under which every feature is as likely as any other to predict the outcome."""
    return Priors(scale_prior(*_OUTCOME_SCALES), np.ones(n_features) / n_features)


def _table_sizes(fit: Backfit, n_columns: int) -> Floats:
    """Return the size of each of X's own columns' tables, in standard errors."""
    return np.array(
        [fit.mains[column].size if column in fit.mains else 0.0 for column in range(n_columns)]
    )


def _column_prior(sizes: Floats) -> Floats:
    """Mix equal probabilities with ones that follow each column's part in the outcome."""
    prognostic = (sizes + 0.1) / (sizes + 0.1).sum()
    return (1 - _PROGNOSTIC) / max(len(sizes), 1) + _PROGNOSTIC * prognostic
