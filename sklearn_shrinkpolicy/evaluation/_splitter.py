"""Folds for scikit-learn's tools that respect how an experiment was run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._checks import check_count
from .._docs import documented
from .._typing import Array, ColumnLike, Table, TableLike
from ..groups import names_of, shape_of
from ..moments import Assigned, NamedColumns, RowDesign, shuffled_ranks, split_into_folds
from ._experiment import Experiment


@documented
class ExperimentKFold(BaseCrossValidator):
    """Split an experiment into shuffled folds, balanced by arm, with clusters kept whole.

    A row's fold follows from its content, so the order of the rows plays no part. A stratum is
    spread evenly over the folds if it has enough in each arm. Otherwise it stays whole, as a pair
    does.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    treatment : str or array-like of shape (n_rows,), default=None
        The column of X that holds each row's arm, or those arms. Not needed if the treatment is
        the second column of ``y``, or reaches ``split`` by metadata routing.
    cluster : str or array-like of shape (n_rows,), default=None
        The column of X that labels rows which were assigned together, or those labels.
    strata : str, list of str, or array-like of shape (n_rows,) or (n_rows, n_columns), default=None
        The columns of X that label the blocks, pairs or periods, or those labels.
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

    __metadata_request__split: ClassVar = dict.fromkeys(
        ("groups", "treatment", "cluster", "strata"), True
    )

    def __init__(
        self,
        n_splits: int = 5,
        *,
        treatment: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        strata: str | TableLike | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.treatment = treatment
        self.cluster = cluster
        self.strata = strata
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
        strata: str | TableLike | None = None,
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
        treatment, cluster, strata : str or array-like of shape (n_rows,), default=None
            Used where the splitter was made without them, or with a name that X lacks.

        Yields
        ------
        train, test : ndarray of int
            The positions of the rows outside the fold, and of those in it.
        """
        treatment = _own_or_passed(X, self.treatment, treatment)
        design = RowDesign(
            cluster=_own_or_passed(X, self.cluster, groups if cluster is None else cluster),
            strata=_own_or_passed(X, self.strata, strata),
        )
        outcome = np.zeros(shape_of(X)[0]) if y is None else y
        if treatment is None and shape_of(outcome)[1:] != (2,):
            raise ValueError(
                "ExperimentKFold needs the treatment. Name its column of X, as in "
                "ExperimentKFold(treatment='arm'), or give y two columns, outcome then treatment."
            )
        rows = Experiment.of(X, outcome, treatment, design).read_units()
        ranks = shuffled_ranks(rows.content, self.random_state)
        fold = split_into_folds(ranks, Assigned.of(rows), self.n_splits, self.random_state).fold
        if len(np.unique(fold)) < self.n_splits:
            units = "clusters" if rows.cluster else "small strata" if rows.strata else "rows"
            raise ValueError(f"There are fewer {units} than the {self.n_splits} folds. Use fewer.")
        for number in range(self.n_splits):
            yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)


def _own_or_passed(X: Table, own: Any, passed: Any) -> Any:
    """An outer function may have taken a named column out of X, and pass its values instead."""
    named = NamedColumns.among(X, None, RowDesign(strata=own)).columns
    is_absent = not set(named) <= set(names_of(X) or ())
    return passed if own is None or (is_absent and passed is not None) else own
