"""Random folds that do not depend on the order of the rows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Floats
from ._assigned import Assigned

N_FOLDS = 5

_AMPLE_IN_FOLD = 20  # people expected, with which a fold is empty about once in a billion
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


def _dealt(ranks: Array, pile: Array, n_folds: int) -> Array:
    """Deal each pile out to the folds, in the order of the ranks."""
    by_pile_then_rank = np.argsort(pile.astype(np.int64) * (ranks.max() + 1) + ranks)
    folds = np.empty(len(ranks), dtype=np.min_scalar_type(n_folds))
    folds[by_pile_then_rank] = np.arange(len(ranks)) % n_folds
    return folds


def _assign_folds(ranks: Array, assigned: Assigned, n_folds: int, seed: int | None) -> Array:
    """Give each row a fold, with each arm spread evenly, and whole clusters together."""
    if assigned.cluster is None:
        return _dealt(ranks, assigned.arm, n_folds)
    cluster = np.unique(assigned.cluster, return_inverse=True)[1]
    usual_arm = np.round(np.bincount(cluster, assigned.arm) / np.bincount(cluster))
    cluster_ranks = np.random.default_rng(seed).permutation(len(usual_arm))
    return _dealt(cluster_ranks, usual_arm, n_folds)[cluster]


def _assign_within_strata(
    ranks: Array, assigned: Assigned, is_small: Array, n_folds: int, seed: int | None
) -> Array:
    """Spread each arm of each stratum evenly. Clusters and small strata stay whole."""
    pile = np.where(is_small, 0, 1 + assigned.place)
    bundle = assigned.bundles(is_small)
    is_tied = bundle >= 0
    bundles, bundle = np.unique(bundle[is_tied], return_inverse=True)
    bundle_pile = np.full(len(bundles), pile.max())
    np.minimum.at(bundle_pile, bundle, pile[is_tied])

    bundle_ranks = np.random.default_rng(seed).permutation(len(bundles))
    of_units = _dealt(
        np.append(bundle_ranks, ranks[~is_tied]), np.append(bundle_pile, pile[~is_tied]), n_folds
    )
    folds = np.empty(len(ranks), dtype=of_units.dtype)
    folds[is_tied] = of_units[bundle]
    folds[~is_tied] = of_units[len(bundles) :]
    return folds


class Pieces(NamedTuple):
    """Rows cut into pieces that each lie in one fold. The arrays have the shape (n_pieces,).

    ``row`` is the row that a piece came from, in rising order, and ``people`` is its part of that
    row's frequency. Both are None if no row had to be cut, so that the pieces are the rows.
    """

    fold: Array
    row: Array | None = None
    people: Floats | None = None


def split_into_folds(ranks: Array, assigned: Assigned, n_folds: int, seed: int | None) -> Pieces:
    """Put every person in a random fold, where a row may stand for several equal people.

    The people of one row are assigned one by one. Kept together, all who have some outcome could be
    absent from the other folds, which would then predict the opposite of that outcome. Clusters do
    stay whole, as do strata that are too small to give each arm to every fold, and the fraction of
    a frequency that is not a whole number.
    """
    frequency = assigned.people
    is_shared = np.zeros(len(ranks), dtype=bool)
    if frequency is not None and assigned.cluster is None:
        is_shared = frequency >= 2

    if assigned.stratum is None:
        fold = _assign_folds(ranks, assigned, n_folds, seed)
    else:
        is_small = assigned.in_small_stratum(n_folds)
        is_shared &= ~is_small
        people_in_place = assigned.units_by_stratum().ravel()[assigned.place]
        is_scarce = is_shared & (people_in_place < _AMPLE_IN_FOLD * n_folds)
        if is_scarce.any():
            return _split_singly(ranks, assigned, is_scarce, n_folds, seed)
        fold = _assign_within_strata(ranks, assigned, is_small, n_folds, seed)
    if frequency is None or not is_shared.any():
        return Pieces(fold)

    shared = np.flatnonzero(is_shared)
    shared = shared[np.argsort(ranks[shared])]  # so that the draws do not follow the rows' order
    whole_people = frequency[shared].astype(np.int64)
    rng = np.random.default_rng(seed)
    people = np.zeros((len(fold), n_folds))
    people[np.arange(len(fold)), fold] = frequency
    people[shared, fold[shared]] -= whole_people
    people[shared] += rng.multinomial(whole_people, np.full(n_folds, 1 / n_folds))
    row, fold_of_piece = np.nonzero(people)
    return Pieces(fold_of_piece.astype(fold.dtype), row, people[row, fold_of_piece])


def _split_singly(
    ranks: Array, assigned: Assigned, is_scarce: Array, n_folds: int, seed: int | None
) -> Pieces:
    """Make a row of each person in these rows, lest chance leave a fold without any of them."""
    assert assigned.people is not None
    n_copies = np.where(is_scarce, assigned.people, 1).astype(np.intp)
    row = np.repeat(np.arange(len(ranks)), n_copies)
    people = (assigned.people / n_copies)[row]
    copies = assigned.take(row)._replace(people=people)
    pieces = split_into_folds(shuffled_ranks([ranks[row]], seed), copies, n_folds, seed)
    if pieces.row is None:
        return Pieces(pieces.fold, row, people)
    return pieces._replace(row=row[pieces.row])
