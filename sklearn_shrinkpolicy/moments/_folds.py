"""Random folds that do not depend on the order of the rows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Floats

N_FOLDS = 5

_SLICE = 32_768  # rows whose temporaries fit in the processor's cache


def content_hash(columns: Iterable[Array]) -> Array:
    """Return one number per row, which only equal rows share."""
    mixed: Any = None
    for values in columns:
        if mixed is None:
            mixed = np.zeros(len(values), dtype=np.uint64)
        for start in range(0, len(values), _SLICE):
            rows = slice(start, start + _SLICE)
            hashed = pd.util.hash_array(values[rows].astype(float) + 0.0)  # −0.0 becomes 0.0
            mixed[rows] = pd.util.hash_array(mixed[rows] + hashed)
    return mixed


def shuffled_ranks(columns: Sequence[Array], seed: int | None) -> Array:
    """Return a seeded permutation of the rows that follows their content, not their position.

    Equal rows may swap ranks, which changes nothing.
    """
    mixed = content_hash(columns)
    ranks = np.empty(len(mixed), dtype=np.intp)
    ranks[np.argsort(mixed)] = np.random.default_rng(seed).permutation(len(mixed))
    return ranks


def _assign_folds(
    ranks: Array, arm: Array, cluster: Array | None, n_folds: int, seed: int | None
) -> Array:
    """Give each row a fold, with each arm spread evenly, and whole clusters together."""
    if cluster is not None:
        cluster = np.unique(cluster, return_inverse=True)[1]
        usual_arm = np.round(np.bincount(cluster, arm) / np.bincount(cluster)).astype(np.intp)
        cluster_ranks = np.random.default_rng(seed).permutation(len(usual_arm))
        return _assign_folds(cluster_ranks, usual_arm, None, n_folds, seed)[cluster]

    by_arm_then_rank = np.argsort(arm.astype(np.int64) * (ranks.max() + 1) + ranks)
    folds = np.empty(len(ranks), dtype=np.min_scalar_type(n_folds))
    folds[by_arm_then_rank] = np.arange(len(ranks)) % n_folds
    return folds


class Pieces(NamedTuple):
    """Rows cut into pieces that each lie in one fold. The arrays have the shape (n_pieces,).

    ``row`` is the row that a piece came from, in rising order, and ``people`` is its part of that
    row's frequency. Both are None if no row had to be cut, so that the pieces are the rows.
    """

    fold: Array
    row: Array | None = None
    people: Floats | None = None


def split_into_folds(
    ranks: Array,
    arm: Array,
    cluster: Array | None,
    frequency: Floats | None,
    n_folds: int,
    seed: int | None,
) -> Pieces:
    """Put every person in a random fold, where a row may stand for several equal people.

    The people of one row are assigned one by one. Kept together, all who have some outcome could be
    absent from the other folds, which would then predict the opposite of that outcome. Clusters do
    stay whole, and so does the fraction of a frequency that is not a whole number.
    """
    fold = _assign_folds(ranks, arm, cluster, n_folds, seed)
    if frequency is None or cluster is not None or not (frequency >= 2).any():
        return Pieces(fold)

    shared = np.flatnonzero(frequency >= 2)
    shared = shared[np.argsort(ranks[shared])]  # so that the draws do not follow the rows' order
    whole_people = frequency[shared].astype(np.int64)
    rng = np.random.default_rng(seed)
    people = np.zeros((len(fold), n_folds))
    people[np.arange(len(fold)), fold] = frequency
    people[shared, fold[shared]] -= whole_people
    people[shared] += rng.multinomial(whole_people, np.full(n_folds, 1 / n_folds))
    row, fold_of_piece = np.nonzero(people)
    return Pieces(fold_of_piece.astype(fold.dtype), row, people[row, fold_of_piece])
