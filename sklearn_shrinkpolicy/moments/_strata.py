"""Strata, within which the arms were assigned: their propensities, and those that lack an arm.

An arm's propensity in a stratum is its share of that stratum's people. Dividing by it makes every
arm stand for the whole stratum, so a split that differs between strata causes no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import warn
from .._typing import Array, Floats, Label
from ..exceptions import DesignWarning
from ..groups import Cells, Keys
from ._arms import TooFewRowsError
from ._balance import LevelSplit, Units
from ._moments import Moments
from ._rows import Rows

_NAMED = 5  # strata that a message names
# If this share of the clusters that span strata keep one arm, the arm was not drawn anew in each.
_KEEPING = 0.8
_SPLIT_LEVEL = 1e-6  # the probability of a false warning that the split differs by group


@dataclass(frozen=True, eq=False)
class Strata:
    """A table of strata by arms, made from rows or from cells.

    ``stratum`` and ``arm`` give the position in the table of each row or cell. ``people`` and
    ``propensity`` have the shape (n_strata, n_arms), and ``labels`` names the arms. If the rows
    came with weights, an arm's propensity is its total weight in the stratum, divided by the
    stratum's population.
    """

    keys: Keys
    labels: list[Label]
    stratum: Array
    arm: Array
    people: Floats
    propensity: Floats

    @classmethod
    def of_moments(cls, moments: Moments) -> Self:
        """Tabulate cells."""
        keys, stratum = moments.strata.unique()
        sums = moments.sums
        totals = (sums.count, sums.mass, sums.weight)
        return cls._of(keys, moments.arms, stratum, moments.arm_codes, totals)

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        """Tabulate the usable rows."""
        used = np.flatnonzero(rows.usable)
        keys, stratum = number_strata(rows.take(used))
        frequency, survey, design = (
            np.ones(len(used)) if values is None else values for values in rows.weights(used)
        )
        totals = (frequency, frequency * survey, frequency * design)
        return cls._of(keys, rows.labels, stratum, rows.arm.positions(used), totals)

    @classmethod
    def _of(
        cls, keys: Keys, labels: list[Label], stratum: Array, arm: Array, totals: Sequence[Floats]
    ) -> Self:
        """``totals`` holds the people, the mass and the weight of each row or cell."""
        place = stratum * len(labels) + arm
        shape = (len(keys), len(labels))
        people, mass, weight = (
            np.bincount(place, values, len(keys) * len(labels)).reshape(shape).astype(float)
            for values in totals
        )
        return cls(keys, labels, stratum, arm, people, weight / mass.sum(axis=1, keepdims=True))

    @property
    def own_propensity(self) -> Floats:
        """The propensity of each row or cell's own arm."""
        return self.propensity[self.stratum, self.arm]

    def holds(self, arms: Sequence[Label]) -> Array:
        """Tell which of these arms each stratum holds. Arms that none holds are left out."""
        is_listed = np.array([label in arms for label in self.labels], dtype=bool)
        return self.people[:, is_listed & self.people.any(axis=0)] > 0

    def people_left_out(self, arms: Sequence[Label]) -> float:
        """Count the people in ``arms`` whose stratum holds only one of those arms."""
        is_listed = np.array([label in arms for label in self.labels], dtype=bool)
        return float(self.people[self.holds(arms).sum(axis=1) < 2][:, is_listed].sum())

    def shortfall(self, arms: Sequence[Label]) -> str | None:
        """Count and name the strata that lack one of these arms, if there are any."""
        holds = self.holds(arms)
        is_short: Any = holds.any(axis=1) & ~holds.all(axis=1)
        if not is_short.any():
            return None

        is_listed = [label in arms for label in self.labels]
        n_rows = self.people[is_short][:, is_listed].sum()
        fault = "only one arm" if holds.shape[1] == 2 else "only some of the arms"
        return (
            f"{is_short.sum():,} of the {holds.any(axis=1).sum():,} strata, with {n_rows:,.0f} "
            f"rows, {'holds' if is_short.sum() == 1 else 'hold'} {fault}: "
            f"{self.keys[is_short].describe(_NAMED)}."
        )

    def kept(self, arms: Sequence[Label], n_needed: int) -> Array:
        """Mark the rows or cells whose stratum holds at least ``n_needed`` of the ``arms``.

        Warn if any stratum lacks an arm, and raise if no stratum is kept.
        """
        holds = self.holds(arms)
        is_kept = holds.sum(axis=1) >= min(n_needed, holds.shape[1])
        if len(is_kept) and not is_kept.any():
            raise no_stratum_holds(arms)
        if shortfall := self.shortfall(arms):
            warn(
                f"{shortfall} Such a stratum says nothing about the arms that it lacks, so it is "
                "left out where they are compared, and the results are about the other strata.",
                DesignWarning,
            )
        return is_kept[self.stratum]


def no_stratum_holds(arms: Sequence[Label]) -> TooFewRowsError:
    """Return the error for strata within which these arms cannot be compared."""
    return TooFewRowsError(
        f"No stratum holds all of the arms {list(arms)}, so they cannot be compared. strata is for "
        "the blocks, pairs or periods within which arms were assigned. If all the rows of each "
        "got one arm, pass it as cluster. To keep pairs whole in folds, use ExperimentKFold."
    )


def number_strata(rows: Rows) -> tuple[Keys, Array]:
    """Return the rows' distinct strata in order, and each row's position among them."""
    index = Cells(rows.stratum_columns).index()
    return index.keys, index.to_rows(np.arange(len(index.keys)))


def weighted_by_strata(moments: Moments, arms: Sequence[Label], n_needed: int = 2) -> Moments:
    """Divide each cell's weights by the propensity of its arm in its stratum.

    Only the strata that hold at least ``n_needed`` of the ``arms`` are kept.
    """
    strata = Strata.of_moments(moments)
    weighted = replace(moments, sums=moments.sums.weighted(1 / strata.own_propensity))
    is_kept = strata.kept(arms, n_needed)
    if problem := clusters_across_strata(moments):
        warn(problem, DesignWarning)
    if len(strata.keys) > 1 and strata.people.all() and _split_differs_by_group(weighted):
        warn(
            "Within the strata, the split between the arms differs by group, as it does in the "
            "logs of a policy. A difference between the strata may then pass for an effect. Pass "
            "each row's propensity too, or add the groups' columns to the strata.",
            DesignWarning,
        )
    if is_kept.all():
        return weighted

    groups, group = moments.groups.unique()
    is_lost = np.bincount(group, is_kept) == 0
    if is_lost.any():
        warn(
            f"Leaving out those strata leaves no row in the group {groups[is_lost].describe(10)}. "
            "It will count as unseen.",
            DesignWarning,
        )
    return weighted.take(is_kept)


def _split_differs_by_group(weighted: Moments) -> bool:
    """Test whether the groups hold the arms' weights in unequal parts, far beyond chance."""
    sums = weighted.sums
    squares = sums.cross_sq[:, 0, 0]
    units = Units(weighted.arm_codes, len(weighted.arms), sums.weight, squares, weighted.clusters)
    groups, group = weighted.groups.unique()
    return len(groups) > 1 and LevelSplit.of(units, group).p_value() < _SPLIT_LEVEL


def varies_within(cluster: Array, labels: Array) -> Array:
    """Tell for each cluster whether its rows or cells have several labels, shape (n_clusters,)."""
    one_label = np.zeros(cluster.max() + 1, dtype=labels.dtype)
    one_label[cluster] = labels
    return np.bincount(cluster, one_label[cluster] != labels) > 0


def clusters_across_strata(moments: Moments) -> str | None:
    """Give the cause and the remedy if clusters keep one arm through several strata."""
    cluster = moments.clusters
    if cluster is None:
        return None

    spans = varies_within(cluster, moments.strata.unique()[1])
    keeps_arm = ~varies_within(cluster, moments.arm_codes)
    if not spans.any() or keeps_arm[spans].mean() < _KEEPING:
        return None
    return (
        f"{np.count_nonzero(spans & keeps_arm):,} clusters keep one arm through several strata, so "
        "they were not assigned within them. If the split changed, the effects are biased. Give "
        "all the rows of a cluster the stratum in which it was assigned, such as its first date."
    )


def with_propensities(rows: Rows, arms: Sequence[Label] | None = None) -> Rows:
    """Replace any strata by their propensities. Keep the strata that hold all of these arms."""
    if not rows.strata:
        return rows

    if rows.barred:  # each arm then stands for other people, so the strata cannot balance the arms
        return replace(rows, strata=())

    arms = rows.labels if arms is None else arms
    strata = Strata.of_rows(rows)
    propensity = np.ones(len(rows)) if rows.propensity is None else rows.propensity.astype(float)
    propensity[rows.usable] *= strata.own_propensity
    keep = rows.usable.copy()
    keep[rows.usable] = strata.kept(arms, n_needed=len(arms))
    return replace(rows, strata=(), propensity=propensity, keep=None if keep.all() else keep)
