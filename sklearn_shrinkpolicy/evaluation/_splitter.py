"""Folds for scikit-learn's tools that respect how an experiment was run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._checks import check_count
from .._docs import documented
from .._typing import Array, ColumnLike, TableLike
from ..groups import shape_of
from ..moments import RowDesign, shuffled_ranks, split_into_folds
from ._experiment import Experiment


@documented
class ExperimentKFold(BaseCrossValidator):
    """Split an experiment into shuffled folds, balanced by arm, with clusters kept whole.

    A row's fold follows from its content, so the order of the rows plays no part.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    treatment : str or array-like of shape (n_rows,), default=None
        The column of X that holds each row's arm, or those arms. Not needed if the treatment is
        the second column of ``y``, or reaches ``split`` by metadata routing.
    cluster : str or array-like of shape (n_rows,), default=None
        The column of X that labels rows which were assigned together, or those labels.
    random_state : int or None, default=0
        Seed of the shuffle.

    See Also
    --------
    compare_policies : Cross-validate several policies, with intervals for their differences.
    make_welfare_scorer : A score that depends on the decisions alone.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import ExperimentKFold
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> frame = X.assign(arm=arm)
    >>> folds = ExperimentKFold(treatment="arm")
    >>> cross_val_score(ShrinkagePolicy(), frame, y, cv=folds, params={"treatment": "arm"}).shape
    (5,)
    """

    __metadata_request__split: ClassVar = dict.fromkeys(("groups", "treatment", "cluster"), True)

    def __init__(
        self,
        n_splits: int = 5,
        *,
        treatment: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.treatment = treatment
        self.cluster = cluster
        self.random_state = random_state

    def get_n_splits(self, X: object = None, y: object = None, *_: object, **__: object) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, *_, **__ : object, default=None
            Ignored; scikit-learn passes what it passes to ``split``.

        Returns
        -------
        int
            The value of ``n_splits``.
        """
        return self.n_splits

    def split(
        self,
        X: TableLike,
        y: TableLike | None = None,
        groups: ColumnLike | None = None,
        *,
        treatment: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of each fold's training rows and test rows.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_columns)
            The rows to split.
        y : array-like of shape (n_rows,) or (n_rows, 2), default=None
            The outcome; or two columns, outcome then treatment.
        groups : array-like of shape (n_rows,), default=None
            The clusters, under scikit-learn's name for them.
        treatment, cluster : str or array-like of shape (n_rows,), default=None
            Used where the splitter was made without them.

        Yields
        ------
        train, test : ndarray of int
            The positions of the rows outside the fold, and of those in it.
        """
        treatment = _first(self.treatment, treatment)
        design = RowDesign(cluster=_first(self.cluster, cluster, groups))
        outcome = np.zeros(shape_of(X)[0]) if y is None else y
        if treatment is None and shape_of(outcome)[1:] != (2,):
            raise ValueError(
                "ExperimentKFold needs the treatment. Name its column of X, as in "
                "ExperimentKFold(treatment='arm'), or give y two columns, outcome then treatment."
            )
        rows = Experiment.of(X, outcome, treatment, design).read_units()
        clusters = None if rows.cluster is None else rows.cluster.positions()
        ranks = shuffled_ranks(rows.content, self.random_state)
        arm = rows.arm.positions()
        fold = split_into_folds(ranks, arm, clusters, None, self.n_splits, self.random_state).fold
        if len(np.unique(fold)) < self.n_splits:
            units = "rows" if clusters is None else "clusters"
            raise ValueError(f"There are fewer {units} than the {self.n_splits} folds. Use fewer.")
        for number in range(self.n_splits):
            yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)


def _first(*candidates: ColumnLike | None) -> ColumnLike | None:
    return next((candidate for candidate in candidates if candidate is not None), None)
