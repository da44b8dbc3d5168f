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

# A model takes only as many folds as give it so many rows, and a few more for each level of a
# column. More would take longer, and could lower the residuals' variance by about 3% at most.
_ENOUGH_ROWS = 30_000


@dataclass(frozen=True, eq=False)
class Baseline:
    """Rows with their predicted outcomes, and the ``models`` that predicted each fold.

    The effects are learned from the outcome under the ``cap``. Its standard deviation is ``unit``.
    """

    binned: Binned
    models: Mapping[int, OutcomeModel]
    cap: Cap
    unit: float

    def with_sample(self, sample: Sample) -> "Baseline":
        """Return the baseline for a part of its own sample."""
        return replace(self, binned=replace(self.binned, sample=sample))

    def on(self, sample: Sample) -> "Baseline":
        """Bin and predict other rows of the same columns."""
        sample = self.binned.on(sample).sample
        return self.with_sample(replace(sample, predicted=self.predict(sample)))

    def predict(self, sample: Sample) -> Floats:
        """Return what the columns add to each entry's outcome, by the model for its fold."""
        return self._by_fold(sample, OutcomeModel.predict)

    def _by_fold(self, sample: Sample, predict: Callable[[OutcomeModel, Array], Floats]) -> Floats:
        values = np.empty(len(sample))
        for fold in np.flatnonzero(np.bincount(sample.fold)).tolist():
            entries = np.flatnonzero(sample.fold == fold)
            values[entries] = predict(self.models[fold], sample.bins.take(entries, axis=1))
        return values

    def residuals(self, sample: Sample) -> Floats:
        """Return each entry's capped outcome, less what its columns add to that."""
        return self.cap.apply(sample.outcome) - sample.predicted / self.cap.ratio

    @property
    def variance(self) -> float:
        """The variance of the residuals within the arms. It is positive even for an exact fit."""
        sample = self.binned.sample[:MAX_ROWS]
        residuals = less_arm_means(sample, self.residuals(sample))
        return max(standard_deviation(residuals, sample.count), 1e-4 * self.unit) ** 2

    @property
    def additive(self) -> tuple[Lookup, ...]:
        """The part of the prediction that is a sum over X's own columns, averaged over folds."""
        models = self.models.values()
        sizes = np.mean([model.sizes for model in models], axis=0)
        return tuple(
            Lookup(feature, np.mean([model.tables[feature].values for model in models], axis=0))
            for feature in np.flatnonzero(sizes > SLIGHT).tolist()
        )

    def additive_values(self, sample: Sample) -> Floats:
        """Return that sum for each entry, by the tables of the model for its fold."""
        features = [lookup.feature for lookup in self.additive]

        def sum_of_tables(model: OutcomeModel, bins: Array) -> Floats:
            return add_up([model.tables[feature] for feature in features], bins)

        return self._by_fold(sample, sum_of_tables)


class CrossFit:
    """Makes baselines for a binned sample that is in folds. No outcome model is fitted twice."""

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
        """Return the baseline of some folds, in which no row of the ``tested`` fold has a part.

        Its models only serve to learn a policy on a part of the rows, so a quick search will do.
        """
        models = {fold: self._model_without({fold, tested}, thorough=False) for fold in folds}
        return self._baseline_of(self.binned.sample.of_folds(folds), models)

    def _baseline_of(self, sample: Sample, models: Mapping[int, OutcomeModel]) -> Baseline:
        is_capped = 2 * sum(model.is_capped for model in models.values()) >= len(models)
        cap = find_cap(sample.outcome, sample.count) if is_capped else Cap()
        unit = standard_deviation(cap.apply(sample.outcome), sample.count)
        baseline = Baseline(self.binned, models, cap, unit)
        return baseline.with_sample(replace(sample, predicted=baseline.predict(sample)))

    def _model_without(self, unseen: Collection[int], thorough: bool) -> OutcomeModel:
        others = [fold for fold in self._filled_folds if fold not in unseen]
        folds = tuple(others[: self._enough_folds])
        if not folds:
            raise TooFewRowsError("There are too few rows to hold any out. Collect more data.")
        if folds not in self._models:
            sample = self.binned.sample
            training = replace(self.binned, sample=sample.of_folds(folds)[:MAX_ROWS])
            model = fit_outcome(training, thorough)
            # All the models get one level. A fold's own level would carry its mix of the arms.
            self._models[folds] = model.centred(sample.bins[:, :GLANCE])
        return self._models[folds]
