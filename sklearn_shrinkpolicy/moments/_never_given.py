"""People who were never given some arm, as in the logs of a policy that passes them over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._options import option
from .._printable import printable
from .._text import percent_text
from .._typing import Array, Floats, Label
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
    groups, group = moments.groups.unique()
    n_people = moments.sums.count.sum()
    found = []
    if unrandomised is not None:
        n_people += unrandomised.sums.count.sum()
        lost = unrandomised.take(groups.locate(unrandomised.groups) < 0)
        for code, label in enumerate(lost.arms):
            of_arm = lost.take(lost.arm_codes == code)
            if len(of_arm.keys):
                lacked = arms[1] if label == arms[0] else arms[0]
                who = f"in the group {of_arm.groups.unique()[0].describe(_NAMED_GROUPS)}"
                found.append(NeverGiven(lacked, of_arm.sums.count.sum() / n_people, who))
    if moments.design.has_propensity:  # which says that every other row could have had every arm
        return found

    shape = (len(groups), len(moments.arms))
    cell = np.ravel_multi_index((group, moments.arm_codes), shape)
    people = np.bincount(cell, moments.sums.count, shape[0] * shape[1]).reshape(shape)
    units = people
    if moments.clusters is not None:  # the rows of a cluster get their arm by one coin
        pieces = np.unique(np.column_stack([cell, moments.clusters]), axis=0)
        units = np.bincount(pieces[:, 0], minlength=people.size).reshape(shape)
    compared = [moments.arms.index(label) for label in arms]
    for label, lacks in zip(arms, is_never_given(units[:, compared]).T, strict=True):
        if lacks.any():
            who = f"in the group {groups[lacks].describe(_NAMED_GROUPS)}"
            found.append(NeverGiven(label, people[lacks].sum() / n_people, who))
    return found
