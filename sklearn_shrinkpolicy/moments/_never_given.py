"""People who were never given some arm, as in the logs of a policy that passes them over."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._options import option
from .._printable import printable
from .._text import percent_text
from .._typing import Array, Floats, Label
from ..groups import Keys
from ._accumulate import accumulate
from ._moments import Moments
from ._rows import Rows

# The probability of wrongly reporting that some group was never given an arm, in an experiment
# in which everyone had the same propensities.
NEVER_GIVEN_LEVEL = 1e-4
_NAMED_GROUPS = 5  # in a message
# One small site with no treated people should fail a check, and not void the other sites' figures.
_NEGLIGIBLE_SHARE = 0.05


class NeverGiven(NamedTuple):
    """An ``arm`` that was never given to a ``share`` of the people, and ``who`` they are."""

    arm: Label
    share: float
    who: str


def describe_never_given(found: Sequence[NeverGiven]) -> str:
    """Say who was never given which arm, what follows from that, and what to do."""
    facts = " ".join(
        f"The arm {arm!r} was never given {who} ({percent_text(share)} of the people)."
        for arm, share, who in found
    )
    return (
        f"{printable(facts)} The rows say nothing of the effect on those people, so a fitted "
        "policy only guesses it from the others. If these are a policy's logs, add the trial's "
        "rows, or explore at launch. If a column was measured after the treatment, leave it out. "
        f"If rows were assigned together, pass {option('cluster')}."
    )


def hides_the_gain(found: Sequence[NeverGiven]) -> bool:
    """Tell whether so many people never had some arm that no overall gain can be stated."""
    return sum(each.share for each in found) > _NEGLIGIBLE_SHARE


def is_never_given(count: Array, share: Floats | None = None) -> Array:
    """Mark the arms that are absent from a group, where chance is too unlikely an explanation.

    ``count`` and the result have the shape (n_groups, n_arms). The null hypothesis is that each
    unit gets each arm with the probability ``share``, which by default is the arm's share of all
    the counts. Bonferroni's correction allows for the number of groups and arms.
    """
    share = count.sum(axis=0) / count.sum() if share is None else share
    probability_of_none = (1 - share) ** count.sum(axis=1, keepdims=True)
    return (count == 0) & (probability_of_none < NEVER_GIVEN_LEVEL / (2 * count.size))


def unrandomised_groups(rows: Rows) -> Moments | None:
    """Count, by group and arm, any rows that were left out for being barred from an arm."""
    if rows.unrandomised is None:
        return None
    bare = Rows(rows.groups, rows.names, rows.arm, rows.outcome, frequency=rows.frequency)
    return accumulate(bare.take(rows.unrandomised))


def groups_never_given(
    moments: Moments, arms: Sequence[Label], unrandomised: Moments | None
) -> list[NeverGiven]:
    """Find the groups that lack an arm beyond chance, or that have only ``unrandomised`` rows."""
    found = []
    n_people = moments.sums.count.sum()
    if unrandomised is not None:
        n_people += unrandomised.sums.count.sum()
        lost = unrandomised.take(moments.groups.unique()[0].locate(unrandomised.groups) < 0)
        groups, people, _ = _by_group_and_arm(lost, arms)
        found += _described(people == 0, groups, arms, people.sum(axis=1) / n_people)
    if not moments.design.has_propensity:  # propensities say that these rows could have any arm
        groups, people, units = _by_group_and_arm(moments, arms)
        found += _described(is_never_given(units), groups, arms, people.sum(axis=1) / n_people)
    return found


def _by_group_and_arm(moments: Moments, arms: Sequence[Label]) -> tuple[Keys, Array, Array]:
    """Return the groups, their people, and their units of assignment, each (n_groups, n_arms)."""
    position = np.array([arms.index(label) if label in arms else -1 for label in moments.arms])
    cells = moments.take(position[moments.arm_codes] >= 0)
    groups, group = cells.groups.unique()
    shape = (len(groups), len(arms))
    place = group * len(arms) + position[cells.arm_codes]
    people = np.bincount(place, cells.sums.count, shape[0] * shape[1]).reshape(shape)
    if cells.clusters is None:
        return groups, people, people
    return groups, people, count_clusters(place, cells.clusters, shape)


def count_clusters(place: Array, cluster: Array, shape: tuple[int, ...]) -> Array:
    """Count the distinct clusters at each place of a table, given as a flat position."""
    size = math.prod(shape)
    pieces = pd.unique(cluster.astype(np.int64) * size + place)
    return np.bincount(pieces % size, minlength=size).reshape(shape)


def _described(
    lacks: Array, groups: Keys, arms: Sequence[Label], shares: Floats
) -> list[NeverGiven]:
    """Name, for each arm, the groups that lack it."""
    return [
        NeverGiven(arm, shares[mask].sum(), f"in the group {groups[mask].describe(_NAMED_GROUPS)}")
        for arm, mask in zip(arms, lacks.T, strict=True)
        if mask.any()
    ]
