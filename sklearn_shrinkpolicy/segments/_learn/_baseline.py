"""The baseline: each row's outcome as predicted by a model that never saw the row.

This is cross-fitting (Chernozhukov et al., 2018): each fold is predicted by a model of other folds.
A model that had seen the row would take up a part of its noise. If one arm is noisier, or if the
arms' means are slightly off, that part looks like an effect, and intervals built on it are wrong.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array, Floats
from ...moments import N_FOLDS, TooFewRowsError
from .._prepare import Binned
from .._sample import Sample
from .._sizes import FEW_ROWS, GLANCE, MAX_ROWS
from .._terms import Lookup, add_up
from ._backfit import SLIGHT
from ._outcome import (
    OutcomeModel,
    fit_outcome,
    less_arm_means,
    standard_deviation,
)
from ._tails import Cap, find_cap

# An outcome model is trained on only as many folds as give it this many rows, plus FEW_ROWS for
# each level of a categorical column. More rows would take longer, and could lower the residuals'
# variance by about 3% at most.
_ENOUGH_ROWS = 30_000


@dataclass(frozen=True, eq=False)
class Baseline:
    """A binned sample with cross-fitted predictions of its outcomes.

    ``models`` maps each fold to the outcome model that predicts it. The effects are learned from
    the outcome after the ``cap`` is applied, and ``unit`` is the standard deviation of that capped
    outcome.
    """

    binned: Binned
    models: Mapping[int, OutcomeModel]
    cap: Cap
    unit: float

    def with_sample(self, sample: Sample) -> "Baseline":
        """Return the baseline with another sample, which already has its bins and predictions."""
        return replace(self, binned=replace(self.binned, sample=sample))

    def on(self, sample: Sample) -> "Baseline":
        """Bin and predict other rows of the same columns."""
        sample = self.binned.on(sample).sample
        return self.with_sample(replace(sample, predicted=self.predict(sample)))

    def predict(self, sample: Sample) -> Floats:
        """Return each entry's centred prediction by the model for its fold, shape (n_entries,)."""
        return self._by_fold(sample, OutcomeModel.predict)

    def _by_fold(self, sample: Sample, predict: Callable[[OutcomeModel, Array], Floats]) -> Floats:
        values = np.empty(len(sample))
        for fold in np.flatnonzero(np.bincount(sample.fold)).tolist():
            entries = np.flatnonzero(sample.fold == fold)
            values[entries] = predict(self.models[fold], sample.bins.take(entries, axis=1))
        return values

    def residuals(self, sample: Sample) -> Floats:
        """Return each entry's capped outcome less its prediction, shape (n_entries,).

        The predictions are on the scale of the uncapped outcome, so they are divided by the cap's
        ratio.
        """
        return self.cap.apply(sample.outcome) - sample.predicted / self.cap.ratio

    @property
    def variance(self) -> float:
        """The variance of the residuals within the arms. It is positive even for an exact fit."""
        sample = self.binned.sample[:MAX_ROWS]
        residuals = less_arm_means(sample, self.residuals(sample))
        return max(standard_deviation(residuals, sample.count), 1e-4 * self.unit) ** 2

    @property
    def additive(self) -> tuple[Lookup, ...]:
        """The outcome's main effects in X's columns, averaged over the folds' models.

        Their sum is a prognostic score, to which a part of the treatment effect may be
        proportional. Covariates and very small main effects are left out.
        """
        models = self.models.values()
        sizes = np.mean([model.sizes for model in models], axis=0)
        return tuple(
            Lookup(feature, np.mean([model.tables[feature].values for model in models], axis=0))
            for feature in np.flatnonzero(sizes > SLIGHT).tolist()
        )

    def additive_values(self, sample: Sample) -> Floats:
        """Return each entry's cross-fitted sum of the ``additive`` tables, shape (n_entries,)."""
        features = [lookup.feature for lookup in self.additive]

        def sum_of_tables(model: OutcomeModel, bins: Array) -> Floats:
            return add_up([model.tables[feature] for feature in features], bins)

        return self._by_fold(sample, sum_of_tables)


class CrossFit:
    """Makes the baselines of a sample that has bins and folds. Outcome models are cached."""

    def __init__(self, binned: Binned) -> None:
        self.binned = binned
        self._models: dict[tuple[int, ...], OutcomeModel] = {}
        n_levels = sum(feature.size for feature in binned.features if feature.is_level)
        enough_rows = _ENOUGH_ROWS + FEW_ROWS * n_levels
        self._enough_folds = math.ceil(N_FOLDS * enough_rows / len(binned.sample))
        self._filled_folds = np.flatnonzero(np.bincount(binned.sample.fold)).tolist()

    def baseline(self) -> Baseline:
        """Return the baseline of all the rows."""
        models = {fold: self._model_without({fold}, thorough=True) for fold in range(N_FOLDS)}
        return self._baseline_of(self.binned.sample, models)

    def baseline_for_refit(self, folds: Collection[int], tested: int) -> Baseline:
        """Return the baseline of some ``folds``, by models that never see the ``tested`` fold.

        These models only serve to learn a policy on a part of the rows, so a quick search will do.
        """
        models = {fold: self._model_without({fold, tested}, thorough=False) for fold in folds}
        return self._baseline_of(self.binned.sample.of_folds(folds), models)

    def _baseline_of(self, sample: Sample, models: Mapping[int, OutcomeModel]) -> Baseline:
        """Predict the sample. Its outcome is capped if at least half of the models used a cap."""
        is_capped = 2 * sum(model.is_capped for model in models.values()) >= len(models)
        cap = find_cap(sample.outcome, sample.count) if is_capped else Cap()
        unit = standard_deviation(cap.apply(sample.outcome), sample.count)
        baseline = Baseline(self.binned, models, cap, unit)
        return baseline.with_sample(replace(sample, predicted=baseline.predict(sample)))

    def _model_without(self, unseen: Collection[int], thorough: bool) -> OutcomeModel:
        """Return an outcome model that is trained on none of the ``unseen`` folds."""
        others = [fold for fold in self._filled_folds if fold not in unseen]
        folds = tuple(others[: self._enough_folds])
        if not folds:
            raise TooFewRowsError("There are too few rows to hold any out. Collect more data.")
        if folds not in self._models:
            sample = self.binned.sample
            training = replace(self.binned, sample=sample.of_folds(folds)[:MAX_ROWS])
            model = fit_outcome(training, thorough)
            # Centre all the models on the same rows. Otherwise a model's mean would depend on the
            # mix of arms in its training folds.
            self._models[folds] = model.centred(sample.bins[:, :GLANCE])
        return self._models[folds]
