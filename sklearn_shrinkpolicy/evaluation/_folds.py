"""The rows of an experiment in folds, and policies fitted on some and held out from the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from .._checks import check_count
from .._typing import Array, Floats
from ..groups import numbers
from ..moments import (
    N_FOLDS,
    Assigned,
    NeverGiven,
    number_strata,
    shuffled_ranks,
    split_into_folds,
    warn_of_attrition,
)
from ..policies import SegmentLearner, as_policy, fitted, shared_learner, warn_if_unreliable
from ._experiment import Experiment
from ._splitter import ExperimentKFold
from ._terms import unwrap

_MANY_ROWS = 100_000  # distinct ones, from which a search for segments is repeated only four times

_HUGE_ROWS = 500_000  # from which two folds draw the gain curve, to save memory


class Folds(ABC):
    """Some folds of an ``experiment``. Each is tested once, by a policy that did not see it."""

    experiment: Experiment

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    def tested(self) -> range:
        """The folds that are tested."""
        return range(len(self))

    @abstractmethod
    def test(self, fold: int) -> Experiment:
        """Return one fold's rows."""

    @abstractmethod
    def train(self, policy: Any, fold: int) -> Any:
        """Return a clone of the policy, fitted without one fold."""


class SplitterFolds(Folds):
    """The folds of a scikit-learn splitter, or so many shuffled ones, stratified by arm."""

    def __init__(self, experiment: Experiment, cv: Any, seed: int | None) -> None:
        self.experiment = experiment
        rows = experiment.read_units()
        arm, _, cluster, stratum = Assigned.of(rows)
        # A user's splitter may name columns too. Ours must not depend on which were named.
        X = experiment.frame if hasattr(cv, "split") and experiment.named else experiment.X
        if not hasattr(cv, "split") and stratum is not None:
            cv = ExperimentKFold(check_count("cv", cv, 2), random_state=seed)
        elif not hasattr(cv, "split"):
            kind = StratifiedKFold if cluster is None else StratifiedGroupKFold
            cv = kind(check_count("cv", cv, 2), shuffle=True, random_state=seed)
        if isinstance(cv, ExperimentKFold):
            splits = cv.split(X, experiment.outcome, cluster, treatment=arm, strata=stratum)
        else:
            splits = cv.split(arm, arm, cluster)
        self._splits = list(splits)

        tested = np.concatenate([test for _, test in self._splits])
        splits_clusters = cluster is not None and any(
            np.isin(cluster[test], cluster[train]).any() for train, test in self._splits
        )
        if np.bincount(tested).max() > 1 or splits_clusters:
            raise ValueError(
                "cv must test each row once at most, and keep each cluster in one fold. Pass a "
                "number of folds."
            )

        self._predicted = None
        if experiment.design.covariates is not None:
            fold_of_row = np.full(len(rows), -1)
            for fold, (_, test) in enumerate(self._splits):
                fold_of_row[test] = fold
            self._predicted = experiment.predicted(fold_of_row)

    def __len__(self) -> int:
        return len(self._splits)

    def test(self, fold: int) -> Experiment:
        return self.experiment.take(self._splits[fold][1])

    def predicted(self, fold: int) -> Floats | None:
        """Return what any covariates add to the outcomes of one fold's rows."""
        return None if self._predicted is None else self._predicted[self._splits[fold][1]]

    def train(self, policy: Any, fold: int) -> Any:
        return self.experiment.take(self._splits[fold][0]).fit(policy)


class RotatedFolds(Folds):
    """Five folds that do not depend on the order of the rows, and that stand in a ring.

    They are gone round in ``n_rotations`` orders. The folds serve one policy, whose fits they keep.
    ``on_fit`` is called after each.
    """

    def __init__(self, experiment: Experiment, n_rotations: int = N_FOLDS) -> None:
        self.experiment = experiment
        self.n_rotations = n_rotations
        self._first_tested = 1 if n_rotations == 1 else 0
        self.on_fit: Callable[[], None] = lambda: None
        self._trained: dict[tuple[int, int], Any] = {}

    def __len__(self) -> int:
        return N_FOLDS

    @abstractmethod
    def _fit(self, policy: Any, folds: Sequence[int], tested: int) -> Any:
        """Return a clone of the policy, fitted on these folds and to be scored on another."""

    @property
    def tested(self) -> range:
        return range(self._first_tested, N_FOLDS)

    def train(self, policy: Any, fold: int) -> Any:
        """With one rotation only the folds before this one are used, whose fit is at hand."""
        return self.train_before(policy, fold, len(self.training(fold)))

    def training(self, fold: int) -> list[int]:
        """Return the folds that ``train`` fits on, in order to test this one."""
        others = range(fold if self.n_rotations == 1 else N_FOLDS)
        return [other for other in others if other != fold]

    @abstractmethod
    def rows_in_folds(self) -> tuple[Experiment, Floats]:
        """Return every row as it was given, and its share in each fold, (n_rows, n_folds)."""

    def train_before(self, policy: Any, fold: int, n_folds: int) -> Any:
        """Return a clone of the policy, fitted on the ``n_folds`` folds before ``fold``.

        The folds form a ring, so the last fold comes before the first.
        """
        if (fold, n_folds) not in self._trained:
            before = [(fold - step) % N_FOLDS for step in range(1, n_folds + 1)]
            self._trained[fold, n_folds] = self._fit(policy, before, fold)
            self.on_fit()
        return self._trained[fold, n_folds]

    @abstractmethod
    def test_all(self) -> Experiment:
        """Return the rows of all the folds, as ``test`` does."""

    def train_on_all(self, policy: Any) -> Any:
        """Return a clone of the policy, fitted on all the rows."""
        return self.experiment.fit(policy)

    def never_given(self, policy: Any) -> Sequence[NeverGiven]:
        """Return the people who never had some arm, as a fit on most of the rows finds them."""
        ours = unwrap(self.train(policy, N_FOLDS - 1))[0]
        return () if ours is None else fitted(ours).never_given


def random_folds(policy: Any, experiment: Experiment, seed: int | None) -> RotatedFolds:
    """Return folds for any estimator."""
    rows = (experiment.X, experiment.outcome, experiment.treatment, experiment.design)
    learner = shared_learner(policy, *rows)
    if learner is None:
        return RowFolds(experiment, seed)
    return _SegmentFolds(learner, experiment, seed)


class RowFolds(RotatedFolds):
    """Folds for any estimator. A row is cut up if its people are in several folds."""

    def __init__(self, experiment: Experiment, seed: int | None) -> None:
        super().__init__(experiment)
        rows = experiment.read_units()
        ranks = shuffled_ranks(rows.content, seed)
        self._fold, row, people = split_into_folds(ranks, Assigned.of(rows), N_FOLDS, seed)

        self._pieces = replace(experiment, origin=np.arange(len(rows)))
        if row is not None and people is not None:
            self._pieces = experiment.take(row).with_people(people)
        self._scored = self._pieces.adjusted(self._fold)

    def rows_in_folds(self) -> tuple[Experiment, Floats]:
        return self._pieces, np.eye(N_FOLDS)[self._fold]

    def test(self, fold: int) -> Experiment:
        return self._scored.take(np.flatnonzero(self._fold == fold))

    def test_all(self) -> Experiment:
        return self._scored

    def _fit(self, policy: Any, folds: Sequence[int], tested: int) -> Any:
        return self._pieces.take(np.flatnonzero(np.isin(self._fold, folds))).fit(policy)


class _SegmentFolds(RotatedFolds):
    """Folds whose refits share the bins, which depend on X alone, and some models of the outcome.

    A fold is scored against the predictions of a model of the other folds. The policy that is
    scored on it was learned from models that did not see that fold either.
    """

    def __init__(self, learner: SegmentLearner, experiment: Experiment, seed: int | None) -> None:
        self._learner = learner
        self._cross_fit = self._learner.cross_fit(seed)
        self._sample = self._cross_fit.binned.sample
        self._predicted = self._learner.predicted_outcomes(self._cross_fit)
        if learner.rows.strata and experiment.design.strata is None:  # found among the covariates
            strata = number_strata(learner.rows)[1]
            experiment = replace(experiment, design=replace(experiment.design, strata=strata))
        super().__init__(experiment, 1 if len(self._sample) >= _MANY_ROWS else N_FOLDS)
        if len(self._sample) >= _HUGE_ROWS:
            self._first_tested = N_FOLDS - 2

    def rows_in_folds(self) -> tuple[Experiment, Floats]:
        return self.experiment, self._learner.fold_shares(self._cross_fit)

    def test(self, fold: int) -> Experiment:
        return self._scored(np.flatnonzero(self._sample.fold == fold))

    def test_all(self) -> Experiment:
        return self._scored(np.arange(len(self._sample)))

    def _scored(self, entries: Array) -> Experiment:
        """Return these entries' people, with what their columns predict taken from the outcome."""
        taken = self.experiment.take(self._sample.row[entries])
        outcome = numbers(taken.outcome, "y") - self._predicted[entries]
        people = self._sample.count[entries]
        if (people != 1).any() or taken.design.sample_weight is not None:
            taken = taken.with_people(people)
        return replace(taken, outcome=outcome, origin=None)  # equal rows are merged

    def _fit(self, policy: Any, folds: Sequence[int], tested: int) -> Any:
        fit = self._learner.refit(self._cross_fit, folds, tested)
        warn_if_unreliable(fit)
        return as_policy(fit)

    def never_given(self, policy: Any) -> Sequence[NeverGiven]:
        return self._learner.never_given()

    def train_on_all(self, policy: Any) -> Any:
        fit = self._learner.fit()
        warn_if_unreliable(fit)
        warn_of_attrition(self._learner.rows, fit.arms)
        return as_policy(fit)
