"""Search the raw columns for people whose arm was not assigned at random.

The logs of a deployed policy can be mistaken for a randomised trial. To detect that, a decision
tree learns who got each arm, on one half of a random sample of the people. A leaf is reported if
the people of the other half in that leaf almost never got the arm, by a binomial test with a
Bonferroni correction.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr
from sklearn.tree import DecisionTreeClassifier

from .._typing import Array, Label, Name
from ..moments import NEVER_GIVEN_LEVEL, LevelSplit, NeverGiven, Rows, Units, content_hash
from ._columns import RawColumn
from ._features import Feature, find_feature
from ._segment import Segment
from ._words import describe_all

# The most people who are searched. More give the tests more power, and take longer.
_DRAWN_PEOPLE = 10_000
# The least share of a reported leaf. A lower value finds smaller regions, but a small leaf too
# often lacks, by chance, an arm that is merely rare there.
_MIN_SHARE = 0.02
# The tree's most leaves, and its fewest people in a leaf. A larger tree can describe more complex
# rules, and leaves each test with less power.
_MAX_LEAVES = 16
_MIN_LEAF = 20
# The share of a reported leaf that may have had the arm, since the true rule need not cut where the
# bins do. A higher value also reports regions in which the arm is merely rare.
_STRAY_SHARE = 0.002


class Region(NamedTuple):
    """A ``segment`` of the columns, with a ``share`` of the people, that never had an ``arm``."""

    arm: Label
    segment: Segment
    share: float


class AssignmentSearch:
    """A binned random sample of the rows, in which to examine how the arms were assigned.

    A cluster counts as one person. Rows that were left out of the analysis because they were barred
    from an arm are included here.
    """

    def __init__(self, columns: Sequence[RawColumn], rows: Rows, arms: Sequence[Label]) -> None:
        self._arms = arms
        arm = rows.arm.position_in(arms)
        is_counted = rows.usable.copy()
        if rows.unrandomised is not None:
            is_counted[rows.unrandomised] = True
        self._drawn = _drawn_rows(rows, np.flatnonzero(is_counted & (arm >= 0)), columns)
        self._arm = arm[self._drawn]

        self._features: list[Feature] = []
        self._columns = []
        for position, column in enumerate(columns):
            feature = find_feature(position, column, self._drawn, np.ones(len(self._drawn)))
            if isinstance(feature, Feature):
                self._features.append(feature)
                self._columns.append(column)
        binned = zip(self._features, self._columns, strict=True)
        self._bins = np.array([feature.bins(column, self._drawn) for feature, column in binned])

    def predicting_column(self, part: Array) -> Name | None:
        """Name a column that predicts the arm within any one part of the rows, or return None.

        ``part``, shape (n_rows,), numbers each row's part from 0. For example, it may be the arm
        that a policy chooses for the row.
        """
        part = part[self._drawn]
        numbers = np.unique(part)
        for number in numbers:
            inside = part == number
            given, arm = np.unique(self._arm[inside], return_inverse=True)
            if len(given) < 2:
                continue
            units = Units(arm, len(given), np.ones(len(arm)), np.ones(len(arm)), None)
            level = NEVER_GIVEN_LEVEL / max(len(self._features) * len(numbers), 1)
            for feature, bins in zip(self._features, self._bins, strict=True):
                if LevelSplit.of(units, bins[inside]).p_value() < level:
                    return feature.name
        return None

    def regions(self) -> list[Region]:
        """Return the regions in which an arm was never given, the largest first."""
        if not self._features or len(self._arm) < 4 * _MIN_LEAF:
            return []
        found = [region for arm in range(len(self._arms)) for region in self._regions_of(arm)]
        return sorted(found, key=lambda region: -region.share)

    def never_given(self) -> list[NeverGiven]:
        """Describe the regions in words, with one entry for each arm that has any."""
        regions = self.regions()
        found = []
        for arm in dict.fromkeys(region.arm for region in regions):
            largest, *others = (region for region in regions if region.arm == arm)
            rule = describe_all(self._features, [largest.segment], self._bins)[0].rule
            who = f"where {rule}" + (", nor to some others" if others else "")
            found.append(NeverGiven(arm, sum(each.share for each in (largest, *others)), who))
        return found

    def holds(self, region: Region) -> Array:
        """Mark all the rows that lie in a region."""
        masks = [
            mask[self._features[number].bins(self._columns[number])]
            for number, mask in region.segment.items()
        ]
        return np.all(masks, axis=0)

    def _regions_of(self, arm: int) -> Iterator[Region]:
        """Fit a tree for one arm on the even-numbered people, and test its leaves on the odd."""
        is_given = self._arm == arm
        if not is_given.any():
            return
        searched, tested = slice(0, None, 2), slice(1, None, 2)
        ranks = [
            _ranks_of_bins(feature, bins[searched], is_given[searched])
            for feature, bins in zip(self._features, self._bins, strict=True)
        ]
        ranked = np.column_stack([rank[bins] for rank, bins in zip(ranks, self._bins, strict=True)])
        tree = DecisionTreeClassifier(
            criterion="entropy",
            max_leaf_nodes=_MAX_LEAVES,
            min_samples_leaf=_MIN_LEAF,
            random_state=0,
        ).fit(ranked[searched], is_given[searched])

        leaf = tree.apply(ranked)
        n_nodes = tree.tree_.node_count
        n_tested = np.bincount(leaf[tested], minlength=n_nodes)
        n_given = np.bincount(leaf[tested][is_given[tested]], minlength=n_nodes)
        p_value = bdtr(n_given, n_tested, is_given.mean())
        is_missed = p_value < NEVER_GIVEN_LEVEL / (_MAX_LEAVES * len(self._arms))
        is_missed &= n_tested >= _MIN_SHARE * n_tested.sum()
        segments = _segments_of_nodes(tree, ranks)
        for node in np.flatnonzero(is_missed & (n_given <= _STRAY_SHARE * n_tested)).tolist():
            yield Region(self._arms[arm], segments[node], float(np.mean(leaf == node)))


def _drawn_rows(rows: Rows, counted: Array, columns: Sequence[RawColumn]) -> Array:
    """Draw people from the ``counted`` rows, in a way that does not depend on the rows' order."""
    content = content_hash([rows.outcome[counted], *(each.content(counted) for each in columns)])
    order = counted[np.lexsort((rows.arm.positions(counted), content))]
    people = np.ones(len(order)) if rows.frequency is None else rows.frequency[order]
    if rows.cluster is not None:
        order = order[np.unique(rows.cluster.positions(order), return_index=True)[1]]
        people = np.ones(len(order))
    cumulative = np.cumsum(people)
    n_drawn = int(min(cumulative[-1], _DRAWN_PEOPLE))
    places = (np.random.default_rng(0).permutation(n_drawn) + 0.5) / max(n_drawn, 1)
    return order[np.searchsorted(cumulative, places * cumulative[-1])]


def _ranks_of_bins(feature: Feature, bins: Array, is_given: Array) -> Array:
    """Return each bin's rank. Levels are ranked by how often the arm was given in them."""
    if not feature.is_level:
        return np.arange(feature.size)
    # One imagined person who had the arm keeps a level that is rare or unseen from coming first.
    rate = (np.bincount(bins, is_given, feature.size) + 1) / (
        np.bincount(bins, minlength=feature.size) + 1
    )
    return np.argsort(np.argsort(rate, kind="stable"))


def _segments_of_nodes(tree: DecisionTreeClassifier, ranks: Sequence[Array]) -> dict[int, Segment]:
    """Return the segment of each node of a tree. A parent is numbered before its children."""
    nodes = tree.tree_
    segments: dict[int, Segment] = {0: {}}
    for node in np.flatnonzero(nodes.children_left >= 0).tolist():
        feature = int(nodes.feature[node])
        goes_left = ranks[feature] <= nodes.threshold[node]
        held = segments[node].get(feature, True)
        segments[nodes.children_left[node]] = segments[node] | {feature: held & goes_left}
        segments[nodes.children_right[node]] = segments[node] | {feature: held & ~goes_left}
    return segments
