"""Find groups that get the wrong arm because they are too small to be a segment.

A second tree, with no minimum leaf size, is grown on the gain that the model expects from changing
each person's arm. A small leaf is reported if the rows in it also clearly contradict its arm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._options import option
from .._printable import printable
from .._text import level_text, rough_text
from .._typing import Array, Floats, Label
from ._learn import Learned
from ._measure import measure
from ._sample import Sample, group_means
from ._segment import MAX_SEGMENTS, Segment, assign
from ._tree import TreeSearch
from ._words import describe_all

# The search is skipped if the root mean square of the modelled losses is below this many standard
# errors of the average effect, since a group's rows are then unlikely to contradict its arm. A
# lower value searches more often, which takes time.
_WORTH_SEARCHING = 2.0
# The most leaves of the second tree. More can isolate more groups, with longer rules.
_MAX_LEAVES = 8
# A group below this share is reported even if min_share would allow it to be a segment.
_SMALL = 0.02


class Overlooked(NamedTuple):
    """A ``share`` of the people, who are ``given`` one arm but do ``better`` with another.

    ``loss`` is what each of them loses by that, net of cost, according to their own rows.
    ``remedy`` holds the settings, by name, under which they could be a segment.
    """

    rule: str
    share: float
    given: int
    better: int
    loss: float
    remedy: dict[str, float]

    def describe(self, arms: Sequence[Label]) -> str:
        """Name the group, what is wrong, and the remedy, as the user would type them."""
        names = [f"the arm “{level_text(label)}”" for label in arms]
        if tuple(arms) == (0, 1):
            names = ["the control", "the treatment"]
        settings = [option(name, value) for name, value in self.remedy.items()]
        return (
            f"People with {printable(self.rule)} ({self.share:.1%} of all) get "
            f"{names[self.given]}, but do clearly better with {names[self.better]}, by about "
            f"{rough_text(self.loss, self.loss)} each. They have no segment of their own. Pass "
            f"{' and '.join(settings)} to allow one."
        )


class OverlookedSearch:
    """Searches for overlooked groups in the rows that a model was ``learned`` from.

    ``arms_of`` gives the arm that the policy assigns to each entry of a sample. ``costs`` and
    ``is_open`` have shape (n_arms,). ``is_open`` marks the arms that can take more people; under a
    budget, only the control can.
    """

    def __init__(
        self, learned: Learned, arms_of: Callable[[Sample], Array], costs: Floats, is_open: Array
    ) -> None:
        self._learned = learned
        self._features = learned.baseline.binned.own_features
        self._arms_of = arms_of
        self._costs = costs
        self._is_open = is_open

    def find(
        self,
        measured: Sample,
        min_share: float,
        n_segments: int,
        max_segments: int,
        rng: np.random.Generator,
    ) -> list[Overlooked]:
        """Return the small groups whose ``measured`` rows contradict their arm.

        ``n_segments`` is how many segments the policy has. ``min_share`` and ``max_segments`` are
        the settings that it was fitted with.
        """
        leaves, is_promising = self._leaves(rng)
        if not is_promising.any():
            return []
        # A leaf may reach into segments that get different arms, so its people are parted by arm.
        n_arms = len(self._costs)
        group = assign(leaves, measured.bins, len(measured)) * n_arms + self._arms_of(measured)
        own = measure(measured, group, len(leaves) * n_arms)
        leaf, given = np.divmod(np.arange(len(own.shares)), n_arms)
        leaf_shares = np.bincount(leaf, own.shares)
        is_small = leaf_shares < max(min_share, _SMALL)
        is_better = own.beaten(given, self._costs) & self._is_open

        net = own.adjusted.mean - self._costs
        better = np.where(is_better, net, -np.inf).argmax(axis=1)
        words = describe_all(self._features, leaves, measured.bins)

        overlooked = []
        for part in np.flatnonzero(is_better.any(axis=1) & (is_promising & is_small)[leaf]):
            number = leaf[part]
            # The group needs one split for each condition, and at most one more to separate it from
            # a larger leaf.
            needed = n_segments + len(leaves[number]) + 1
            overlooked.append(
                Overlooked(
                    rule=" and ".join(words[number].conditions),
                    share=float(own.shares[part]),
                    given=int(given[part]),
                    better=int(better[part]),
                    loss=float(net[part, better[part]] - net[part, given[part]]),
                    remedy=_remedy(leaf_shares[number], needed, min_share, max_segments),
                )
            )
        return overlooked

    def _leaves(self, rng: np.random.Generator) -> tuple[list[Segment], Array]:
        """Return segments by the gain from a change of arm, and a mask of those that gain."""
        _, model, std_error = self._learned
        sample = self._learned.baseline.binned.sample
        gain = self._gain_of_change(sample)
        size = np.sqrt(np.average(np.maximum(gain, 0) ** 2, weights=sample.mass))
        if size <= _WORTH_SEARCHING * std_error:
            return [{}], np.array([False])
        search = TreeSearch(self._features, model, sample, _MAX_LEAVES, 0.0, rng)
        leaves = search.by_effects(gain[:, None], std_error, welfare_only=True)
        leaf = assign(leaves, sample.bins, len(sample))
        return leaves, group_means(leaf, gain, sample.mass, len(leaves)) > 0

    def _gain_of_change(self, sample: Sample) -> Floats:
        """Return what each entry would gain, by the model, from the best other arm that is open."""
        effects = self._learned.model.predict(sample.bins, len(sample))
        net = np.insert(effects, 0, 0, axis=1) - self._costs
        is_given = np.arange(len(self._costs)) == self._arms_of(sample)[:, None]
        is_other = self._is_open & ~is_given
        best_other = np.where(is_other, net, -np.inf).max(axis=1)
        return np.where(is_other.any(axis=1), best_other - net[is_given], 0)


def _remedy(share: float, needed: int, min_share: float, max_segments: int) -> dict[str, float]:
    """Return settings that allow a segment of this ``share``, and ``needed`` segments in all."""
    settings: dict[str, float] = {}
    if share < min_share:
        settings["min_share"] = float(f"{share / 2:.1g}")
    if needed > max_segments or not settings:
        settings["max_segments"] = min(max(needed, max_segments + 1), MAX_SEGMENTS)
    return settings
