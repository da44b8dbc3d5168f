"""From an effect model to groups of people, each with its effects."""

from collections.abc import Mapping, Sequence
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
    LearnedMetric,
    Lookup,
    ModelSum,
    OwnRows,
    Sample,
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
from ._charges import settle_charges
from ._fitted._segment_fit import Estimates, total_charges
from ._fitted._settings import SegmentSettings

_TIE = 1e-5  # the size of a tie-break, as a part of the usual size of the effects
_ENOUGH_CELLS = 10  # to fill a budget with segments; a model takes the square of it
_FEW_TIED = 0.005  # a share of the people, which a model may leave of a budget
_DRAWN_PEOPLE = 2000  # for the sizes of the terms that the tree may split by


class Partition(NamedTuple):
    """The groups that were found, with their ``net`` effects.

    ``segments`` is None if there is simply one group for each arm. ``own`` holds the estimates from
    each group's rows alone. ``changes`` holds each measured metric's modelled change, with the
    shape (n_groups, n_arms).
    """

    segments: list[Segment] | None
    net: Floats  # (n_groups, n_treatments)
    own: OwnRows
    changes: dict[str, Floats]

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
    """Finds groups in the rows that were ``learned`` from, and tabulates the ``measured`` ones.

    ``model`` is the learned one, to which a tiny tie-break is added if the limits need one.
    ``charges`` holds the limits' prices, and the models of the ``metrics``.
    """

    def __init__(
        self,
        settings: SegmentSettings,
        learned: Learned,
        measured: Baseline,
        costs: Floats,
        metrics: Mapping[str, LearnedMetric],
    ) -> None:
        self._settings = settings
        self._learned = learned
        self._measured = measured
        self._costs = costs
        self._sample = learned.baseline.binned.sample
        self.model = learned.model
        self._net = self._net_effects(learned.baseline)
        self._tie_break = TermSum(np.zeros(len(costs) - 1))
        self._settle(metrics)
        if self._ends_in_a_tie():
            size = max(np.abs(self._net).mean(), learned.std_error) * np.ones(len(costs) - 1)
            n_cells = _ENOUGH_CELLS if settings.max_segments else _ENOUGH_CELLS**2
            self._tie_break = _any_order(learned.baseline.binned.own_features, n_cells).times(size)
            additive = self.model.additive + self._tie_break.times(_TIE)
            self.model = replace(self.model, additive=additive)
            self._settle(metrics)

    def _settle(self, metrics: Mapping[str, LearnedMetric]) -> None:
        settings = self._settings
        net = ModelSum.of(self.model.less(self._costs[1:]))
        self.charges = settle_charges(settings, self._costs, net, self._sample, metrics)
        charged = total_charges(settings, self._costs, self.charges.models, self.charges.prices)
        self._priced_model = net + charged.times(-1.0)

    def _priced(self, sample: Sample) -> Floats:
        return self._priced_model.predict(sample.bins, len(sample))

    def _ends_in_a_tie(self) -> bool:
        """Tell whether the limits end among many whom the models rank alike."""
        if not self.charges.prices.any():
            return False
        distance = np.abs(self._priced(self._sample).max(axis=1))
        tied = np.average(distance == distance.min(), weights=self._sample.mass)
        settings = self._settings
        return bool(tied > (2 * settings.min_share if settings.max_segments else _FEW_TIED))

    def _net_effects(self, baseline: Baseline) -> Floats:
        sample = baseline.binned.sample
        net = self._learned.model.predict(sample.bins, len(sample)) - self._costs[1:]
        net[np.abs(net) <= 1e-6 * self._learned.std_error] = 0  # a tie, but for rounding
        return net

    def find(self, rng: np.random.Generator) -> Partition:
        """Find the groups. A group whose rows clearly contradict the model is decided by them."""
        if self._settings.max_segments is None:
            return self._by_arm()
        if self.charges.prices.any():
            return self._following_rows(self._of(self._by_priority(rng)))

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

    def _by_priority(self, rng: np.random.Generator) -> list[Segment]:
        """Cut by the columns of all the models, and by those of any tie-break."""
        sample = self._sample
        terms = self._priced_model.linearised(sample.bins[:, :_DRAWN_PEOPLE]) + self._tie_break
        queue = priority(self._priced(sample), sample.mass)
        return self._search(EffectModel(terms), rng).by_priority(queue)

    def _by_arm(self) -> Partition:
        sample = self._measured.binned.sample
        net = self._net
        if self._measured is not self._learned.baseline:
            net = self._net_effects(self._measured)
        n_arms = len(self._costs)
        group = best_arms(self._priced(sample) if self.charges.prices.any() else net)
        means = _means(group, net, sample.mass, n_arms)
        own_rows = measure(sample, group, n_arms)
        return Partition(None, means, own_rows, self._changes(sample, group, n_arms))

    def _changes(self, sample: Sample, group: Array, n_groups: int) -> dict[str, Floats]:
        changes = {}
        for name, model in self.charges.models.items():
            means = _means(group, model.predict(sample.bins, len(sample)), sample.mass, n_groups)
            changes[name] = np.insert(np.nan_to_num(means), 0, 0, axis=1)
        return changes

    def _of(self, segments: list[Segment]) -> Partition:
        group = assign(segments, self._sample.bins, len(self._sample))
        modelled = _means(group, self._net, self._sample.mass, len(segments))
        changes = self._changes(self._sample, group, len(segments))
        if self._measured is not self._learned.baseline:
            everyone = self._measured.binned.sample
            group = assign(segments, everyone.bins, len(everyone))
        own_rows = measure(self._measured.binned.sample, group, len(segments))

        costs = self._costs[1:]
        by_chance = chance_z(self._learned.baseline.binned.features, segments)
        moves = corrections(modelled + costs, own_rows.adjusted, own_rows.shares, by_chance)
        return Partition(segments, modelled + moves, own_rows, changes)

    def _contradicted(self, partition: Partition) -> Array:
        return partition.own.beaten(best_arms(partition.net), self._costs).sum(axis=1) > 0

    def _following_rows(self, partition: Partition) -> Partition:
        """Where the model is contradicted even so, take the segment's own estimates."""
        measured = partition.own.adjusted.effects - self._costs[1:]
        is_replaced = self._contradicted(partition)[:, None] & ~np.isnan(measured)
        return partition._replace(net=np.where(is_replaced, measured, partition.net))


def _means(group: Array, net: Floats, mass: Floats, n_groups: int) -> Floats:
    return np.column_stack([group_means(group, effects, mass, n_groups) for effects in net.T])


def _any_order(features: Sequence[Feature], enough_cells: int) -> TermSum:
    """Return a model that tells people apart by the columns with the most bins.

    It only lowers effects, so that it also tells apart those at the greatest possible effect.
    """
    terms = []
    n_cells = 1
    for number in np.argsort([-feature.size for feature in features], kind="stable").tolist():
        if n_cells < enough_cells:
            values = np.linspace(0, -1, features[number].size) / n_cells
            terms.append(Term.product([Lookup(number, values)]))
            n_cells *= max(features[number].size - 2, 2)
    return TermSum(np.zeros(1), tuple(terms))
