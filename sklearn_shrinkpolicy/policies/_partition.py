"""From an effect model to groups of people, each with its effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats
from ..allocation import best_arms, priority
from ..segments import (
    Baseline,
    EffectModel,
    Feature,
    Learned,
    Lookup,
    OwnRows,
    Segment,
    Term,
    TermSum,
    TreeSearch,
    assign,
    chance_z,
    corrections,
    group_means,
    measure,
)
from ._fitted._segment_fit import Estimates
from ._fitted._settings import SegmentSettings

_TIE = 1e-6  # in standard deviations of the effects
_ENOUGH_CELLS = 10  # to fill a budget with


class Partition(NamedTuple):
    """The ``segments``, or None for one group per arm; their ``net`` effects and ``own`` rows."""

    segments: list[Segment] | None
    net: Floats  # (n_groups, n_treatments)
    own: OwnRows

    def estimates(self, costs: Floats, model: EffectModel) -> Estimates:
        """Return the effects, with intervals at least as wide as the groups' own rows would give.

        How far to shrink is itself uncertain. As a heuristic, the distance between the shrunk and
        the own estimate counts as further noise, up to one standard error. Any more of it is what
        the search for a group that stands out would produce. Nothing is left beyond the effects
        that the ``model`` knows to be possible.
        """
        own = self.own.adjusted
        distance = np.abs(own.effects - costs[1:] - self.net)
        in_std_errors = np.minimum(
            distance / np.where(own.std_errors > 0, own.std_errors, np.inf), 1
        )
        half_width = own.half_widths * np.hypot(1, in_std_errors)
        possible = model.less(costs[1:]).possible
        net = possible(self.net)
        return Estimates(
            net=net,
            lower=possible(net - half_width),
            upper=possible(net + half_width),
            raw=self.own.plain.effects - costs[1:],
            counts=self.own.counts,
        )


class Partitioner:
    """Finds groups in the rows that were ``learned`` from, and tabulates the ``measured`` ones."""

    def __init__(
        self, settings: SegmentSettings, learned: Learned, measured: Baseline, costs: Floats
    ) -> None:
        self._settings = settings
        self._learned = learned
        self._measured = measured
        self._costs = costs
        self._sample = learned.baseline.binned.sample
        self._net = self._net_effects(learned.baseline)

    def _net_effects(self, baseline: Baseline) -> Floats:
        sample = baseline.binned.sample
        net = self._learned.model.predict(sample.bins, len(sample)) - self._costs[1:]
        net[np.abs(net) <= 1e-6 * self._learned.std_error] = 0  # a tie, but for rounding
        return net

    def find(self, rng: np.random.Generator) -> Partition:
        """Find the groups. One whose own rows clearly contradict the model is decided by them."""
        if self._settings.max_segments is None:
            return self._by_arm()
        queue = self._priority(self._net) if self._settings.limits else None
        if queue is not None:
            return self._following_rows(self._of(self._by_priority(queue, rng)))

        search = self._search(self._learned.model, rng)
        std_error = self._learned.std_error
        partition = self._of(search.by_effects(self._net, std_error, welfare_only=False))
        if self._contradicted(partition).any():
            # the rows of a segment that was picked from many levels stand out by chance
            partition = self._of(search.by_effects(self._net, std_error, welfare_only=True))
        return self._following_rows(partition)

    def _search(self, model: EffectModel, rng: np.random.Generator) -> TreeSearch:
        features = self._learned.baseline.binned.own_features
        max_segments = int(self._settings.max_segments or 1)
        return TreeSearch(
            features, model, self._sample, max_segments, self._settings.min_share, rng
        )

    def _priority(self, net: Floats) -> Floats | None:
        return priority(self._settings.limits, net, self._sample.mass, self._costs)

    def _by_priority(self, queue: Floats, rng: np.random.Generator) -> list[Segment]:
        """If the limits end among many whom the model ranks alike, part those by any column."""
        sample = self._sample
        model = self._learned.model
        distance = np.abs(queue.max(axis=1))
        if (
            np.average(distance == distance.min(), weights=sample.mass)
            > 2 * self._settings.min_share
        ):
            size = max(self._net.std(), self._learned.std_error) * np.ones(self._net.shape[1])
            order = _any_order(self._learned.baseline.binned.own_features).times(size)
            untied = self._priority(self._net + _TIE * order.predict(sample.bins, len(sample)))
            queue = queue if untied is None else untied
            model = replace(model, additive=model.additive + order)
        return self._search(model, rng).by_priority(queue)

    def _by_arm(self) -> Partition:
        net = self._net
        if self._measured is not self._learned.baseline:
            net = self._net_effects(self._measured)
        n_arms = len(self._costs)
        group = best_arms(net)
        means = _means(group, net, self._measured.binned.sample.mass, n_arms)
        return Partition(None, means, measure(self._measured.binned.sample, group, n_arms))

    def _of(self, segments: list[Segment]) -> Partition:
        group = assign(segments, self._sample.bins, len(self._sample))
        modelled = _means(group, self._net, self._sample.mass, len(segments))
        if self._measured is not self._learned.baseline:
            everyone = self._measured.binned.sample
            group = assign(segments, everyone.bins, len(everyone))
        own_rows = measure(self._measured.binned.sample, group, len(segments))

        costs = self._costs[1:]
        by_chance = chance_z(self._learned.baseline.binned.features, segments)
        moves = corrections(modelled + costs, own_rows.adjusted, own_rows.shares, by_chance)
        return Partition(segments, modelled + moves, own_rows)

    def _contradicted(self, partition: Partition) -> Array:
        return partition.own.beaten(best_arms(partition.net), self._costs).sum(axis=1) > 0

    def _following_rows(self, partition: Partition) -> Partition:
        """Where the model is contradicted even so, take the segment's own estimates."""
        measured = partition.own.adjusted.effects - self._costs[1:]
        is_replaced = self._contradicted(partition)[:, None] & ~np.isnan(measured)
        return partition._replace(net=np.where(is_replaced, measured, partition.net))


def _means(group: Array, net: Floats, mass: Floats, n_groups: int) -> Floats:
    return np.column_stack([group_means(group, effects, mass, n_groups) for effects in net.T])


def _any_order(features: Sequence[Feature]) -> TermSum:
    """Return a model that tells people apart by the columns with the most bins."""
    terms = []
    n_cells = 1
    for number in np.argsort([-feature.size for feature in features], kind="stable").tolist():
        if n_cells < _ENOUGH_CELLS:
            values = np.linspace(1, 0, features[number].size) / n_cells
            terms.append(Term.product([Lookup(number, values)]))
            n_cells *= max(features[number].size - 2, 2)
    return TermSum(np.zeros(1), tuple(terms))
