"""Mergeable moments: all that is kept of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import warn
from .._options import is_command
from .._typing import Array, Floats, Label, Name
from ..exceptions import InputWarning
from ..groups import Keys, as_objects, objects, sort_levels
from ._design import DesignRecord
from ._sums import Sums


@dataclass(frozen=True, eq=False)
class Moments:
    """``sums`` for each distinct row of ``keys``: the group, the arm, any stratum and cluster.

    ``design`` records what else the rows came with; only batches with the same can be merged.
    """

    keys: Keys
    sums: Sums
    names: tuple[Name, ...] | None
    design: DesignRecord = field(default_factory=DesignRecord)
    n_missing: int = 0
    fractional: bool = False
    dropped: Keys | None = None  # the groups of the rows that are missing something

    @property
    def groups(self) -> Keys:
        """Each cell's group."""
        return replace(self.keys.columns(range(self.n_columns)), names=self.names)

    def emptied(self, groups: Keys) -> Keys | None:
        """Return the groups that are not among these only because their rows were dropped."""
        if not self.dropped:
            return None
        return replace(self.dropped[groups.locate(self.dropped) < 0], names=self.names)

    @property
    def n_columns(self) -> int:
        """The number of columns that define a group."""
        return len(self.keys.levels) - 1 - len(self.design.strata) - self.design.has_cluster

    @property
    def strata(self) -> Keys:
        """Each cell's stratum. The design must have some."""
        first = self.n_columns + 1
        return self.keys.columns(range(first, first + len(self.design.strata)))

    @property
    def clusters(self) -> Array | None:
        """The number of each cell's cluster, if there are any."""
        return self.keys.codes[:, -1] if self.design.has_cluster else None

    @property
    def arms(self) -> list[Any]:
        """The treatment labels found, in sorted order."""
        return list(as_objects(self.keys.levels[self.n_columns]))

    @property
    def arm_codes(self) -> Array:
        """Each cell's arm, as a position in ``arms``."""
        return self.keys.codes[:, self.n_columns]

    @property
    def arm_counts(self) -> Array:
        """The number of people in each of the ``arms``."""
        return np.bincount(self.arm_codes, self.sums.count)[: len(self.arms)]

    def take(self, cells: Array) -> "Moments":
        """Keep these cells."""
        return replace(self, keys=self.keys[cells], sums=self.sums[cells])

    def tidy(self) -> "Moments":
        """Sort the cells, merge those with equal keys and drop the empty ones."""
        filled = np.flatnonzero(self.sums.count > 0)
        keys, target = self.keys[filled].unique()
        sums = self.sums if len(filled) == len(self.keys) else self.sums[filled]
        return replace(self, keys=keys, sums=sums.combine(target, len(keys)))

    def as_one_group(self, with_covariates: bool = False) -> "Moments":
        """Merge all the groups. The covariates are dropped, unless they are asked for."""
        n_columns = self.n_columns
        codes = np.insert(self.keys.codes[:, n_columns:], 0, 0, axis=1)
        keys = Keys((np.zeros(1, dtype=int), *self.keys.levels[n_columns:]), codes, None)
        if with_covariates:
            return Moments(keys, self.sums, None, self.design).tidy()
        width = 1 + self.design.n_outcomes
        sums = replace(
            self.sums,
            pivot=self.sums.pivot[:, : width - 1],
            cross=self.sums.cross[:, :width, :width],
            cross_sq=self.sums.cross_sq[:, :width, :width],
        )
        return Moments(keys, sums, None, self.design.with_covariates([])).tidy()

    def net_of(self, paid: tuple[str, float] | None) -> "Moments":
        """Note which metric was paid, if any, with the sign that takes it from the outcome."""
        if paid is not None:
            self.design.metric_position(paid[0])  # which raises if there is no such metric
            if self.design.has_denominator:
                raise ValueError("A ratio cannot be net of a metric. Give cost as a number.")
        return replace(self, design=replace(self.design, paid=paid))

    def of_outcome(self) -> "Moments":
        """Return the moments without their metrics. The outcome is net of any that was paid."""
        if not self.design.metrics:
            return self
        return self._mixed(self._outcome_weights(), self.design.has_denominator)

    def _outcome_weights(self) -> Floats:
        weights = np.eye(self.sums.pivot.shape[1])[0]
        if self.design.paid is not None:
            name, sign = self.design.paid
            weights[self.design.metric_position(name)] = sign
        return weights

    def of_metric(self, name: str) -> "Moments":
        """Return the moments in which one metric is the outcome."""
        weights = np.eye(self.sums.pivot.shape[1])[self.design.metric_position(name)]
        return self._mixed(weights, has_denominator=False)

    def less_metric(self, name: str, multiple: Floats) -> "Moments":
        """Return those of the outcome less a metric, times a ``multiple`` that is given by cell."""
        weights = np.tile(self._outcome_weights(), (len(multiple), 1))
        weights[:, self.design.metric_position(name)] -= multiple
        return self._mixed(weights, has_denominator=False)

    def _mixed(self, weights: Floats, has_denominator: bool) -> "Moments":
        others = [*[1] * has_denominator, *self.design.covariate_positions]
        design = replace(self.design, has_denominator=has_denominator, metrics=(), paid=None)
        return replace(self, sums=self.sums.mixed(weights, others), design=design)

    def of_arm(self, label: Label) -> "Moments":
        """Keep the cells of one arm."""
        return replace(self.take(self.arm_codes == self.arms.index(label)), n_missing=0)

    def labelled(self, arms: tuple[Label, ...]) -> "Moments":
        """Give the arms 0 and 1 these labels."""
        levels, positions = sort_levels(objects(arms))
        codes = self.keys.codes.copy()
        codes[:, -1] = positions[self.keys.column(-1)]
        keys = replace(self.keys, levels=(*self.keys.levels[:-1], levels), codes=codes)
        return replace(self, keys=keys).tidy()

    def report(self, missing: str) -> None:
        """Raise or warn about what was met in the rows."""
        if self.n_missing and missing == "raise":
            raise ValueError(
                f"The outcome or the treatment is missing (NaN) in {self.n_missing:,} of the rows. "
                "Fill them in, or pass missing='drop' to leave those rows out."
                + " A policy takes that as a parameter, by set_params too." * (not is_command())
                + (" If that is a row of totals or of units, remove it." * (self.n_missing == 1))
            )
        if self.fractional:
            warn(
                "sample_weight has fractions, but it counts how often a row occurred: survey "
                "weights read that way give wrong standard errors. Pass those as survey_weight.",
                InputWarning,
            )


def merge(batches: Sequence[Moments]) -> Moments:
    """Return the moments of all the batches' rows together."""
    first = batches[0]
    for batch in batches[1:]:
        if (batch.names, batch.n_columns) != (first.names, first.n_columns):
            raise ValueError(
                f"The batches define groups by different columns: {first.names or first.n_columns} "
                f"and {batch.names or batch.n_columns}. Use the same columns in the same order."
            )
        if batch.design != first.design:
            raise ValueError(
                f"One batch came with {first.design.to_words()} and another with "
                f"{batch.design.to_words()}. Give every batch the same propensity, covariates, "
                "cluster, strata, metrics and survey_weight arguments, and a categorical covariate "
                "the same categories."
            )
    dropped = [batch.dropped for batch in batches if batch.dropped]

    return Moments(
        Keys.concat([batch.keys for batch in batches]),
        Sums.concatenate([batch.sums for batch in batches]),
        first.names,
        first.design,
        sum(batch.n_missing for batch in batches),
        any(batch.fractional for batch in batches),
        Keys.concat(dropped).unique()[0] if dropped else None,
    ).tidy()
