"""Moments laid out as groups by arms."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Floats, Label
from ..exceptions import DesignWarning, FewRowsWarning
from ..groups import Keys
from ._moments import Moments
from ._ratio import linearised
from ._strata import no_stratum_holds, weighted_by_strata
from ._sums import Sums


@dataclass(frozen=True, eq=False)
class ClusterCells:
    """The ``sums`` of each cluster within a group and arm. Every field has one entry per cell."""

    sums: Sums
    group: Array
    arm: Array
    cluster: Array

    def __getitem__(self, cells: Array) -> "ClusterCells":
        return ClusterCells(
            self.sums[cells], self.group[cells], self.arm[cells], self.cluster[cells]
        )


@dataclass(frozen=True, eq=False)
class StratumCells:
    """The ``sums`` of each group and arm within a stratum and any cluster, one entry per cell.

    Their weights have been divided by the strata's propensities.
    """

    sums: Sums
    group: Array
    arm: Array
    stratum: Array
    cluster: Array | None

    def pair(self, arm: int, base: int) -> "StratumCells":
        """Keep two arms, as 0 and 1, in the strata that hold both."""
        size = self.stratum.max() + 1
        has_base, has_arm = (
            np.bincount(self.stratum, self.arm == each, size) > 0 for each in (base, arm)
        )
        has_both = has_base & has_arm
        kept = has_both[self.stratum] & np.isin(self.arm, (base, arm))
        return StratumCells(
            self.sums[kept],
            self.group[kept],
            arm=(self.arm[kept] == arm).astype(np.intp),
            stratum=(np.cumsum(has_both) - 1)[self.stratum[kept]],
            cluster=None if self.cluster is None else self.cluster[kept],
        )


@dataclass(frozen=True, eq=False)
class ArmTable:
    """``sums`` of the shape (n_groups, n_arms), with the control first.

    ``mass`` is each group's weight in the population, and ``emptied`` lists the groups that lost
    all their rows to missing values.
    """

    groups: Keys
    arms: tuple[Label, ...]
    sums: Sums
    mass: Floats
    clusters: ClusterCells | None = None
    emptied: Keys | None = None
    strata: StratumCells | None = None

    @property
    def has_all_arms(self) -> Array:
        """A mask of the groups that have rows in every arm."""
        return self.sums.count.min(axis=1) > 0

    @property
    def signs(self) -> Floats:
        """Each arm's sign in a contrast: treated less control, or a single arm's mean."""
        return np.array([-1.0, 1.0][-len(self.arms) :])

    def pair(self, arm: int, base: int = 0) -> "ArmTable":
        """Keep one arm and the one it is compared with, with every group and its share."""
        arms = (self.arms[base], self.arms[arm])
        if self.strata is not None:
            cells = self.strata.pair(arm, base)
            if not len(cells.arm):
                raise no_stratum_holds(arms)
            return replace(self, arms=arms).with_strata(cells)

        clusters = self.clusters
        if clusters is not None:
            clusters = clusters[np.isin(clusters.arm, (base, arm))]
            clusters = replace(clusters, arm=(clusters.arm == arm).astype(np.intp))
        return replace(self, arms=arms, sums=self.sums[:, [base, arm]], clusters=clusters)

    def with_strata(self, cells: StratumCells) -> "ArmTable":
        """Return the table that these cells add up to."""
        n_arms = len(self.arms)
        size = len(self.groups) * n_arms
        place = cells.group * n_arms + cells.arm
        sums = cells.sums.combine(place, size).reshape(-1, n_arms)
        clusters = None
        if cells.cluster is not None:  # a cluster may reach into several strata
            piece, pieces = pd.factorize(cells.cluster.astype(np.int64) * size + place)
            group, arm = np.divmod(pieces % size, n_arms)
            clusters = ClusterCells(
                cells.sums.combine(piece, len(pieces)), group, arm, pieces // size
            )
        return replace(self, sums=sums, clusters=clusters, strata=cells)

    def overall(self) -> Sums:
        """Return each arm's sums over all groups, shape (n_arms,)."""
        n_groups, n_arms = self.sums.count.shape
        flat = self.sums.map(lambda values: values.reshape(-1, *values.shape[2:]))
        return flat.combine(np.tile(np.arange(n_arms), n_groups), n_arms)


def arm_table(moments: Moments, arms: list[int]) -> ArmTable:
    """Lay out these arms, given as positions among ``moments.arms``; others are left out."""
    moments = moments.of_outcome()
    labels = moments.arms
    if moments.design.assumes_two_arms and len(labels) > 2:
        raise ValueError(
            f"propensity gives one number per row, which cannot describe {len(labels)} arms. Give "
            "a data frame with one column of propensities per arm, named by its label."
        )
    names = tuple(labels[code] for code in arms)
    if moments.design.strata:
        moments = weighted_by_strata(moments, names)

    position = np.full(len(labels), -1)
    position[arms] = np.arange(len(arms))
    arm = position[moments.arm_codes]
    compared = moments if (arm >= 0).all() else moments.take(arm >= 0)
    arm = arm[arm >= 0]

    groups, group = compared.groups.unique()
    cells = compared.sums
    sums = cells.combine(group * len(arms) + arm, len(groups) * len(arms))
    sums = sums.reshape(len(groups), len(arms))
    if moments.design.has_denominator:
        cells = linearised(cells, sums[group, arm])
        sums = linearised(sums, sums)

    mass = sums.mass.sum(axis=1)
    if moments.design.knows_propensities and len(arms) < len(labels):
        mass = _mass_in_all_arms(moments, groups)
    table = ArmTable(groups, names, sums, mass, emptied=moments.emptied(groups))
    cluster = compared.clusters
    if moments.design.strata:
        stratum = compared.strata.unique()[1]
        return table.with_strata(StratumCells(cells, group, arm, stratum, cluster))
    if cluster is not None:
        return replace(table, clusters=ClusterCells(cells, group, arm, cluster))
    if moments.design.has_propensity and len(labels) == len(arms) and not moments.design.are_logs:
        _check_balance(sums)
    return table


def _mass_in_all_arms(moments: Moments, groups: Keys) -> Array:
    """The probability of being in the compared arms may differ by group, so every row counts."""
    group = groups.locate(moments.groups)
    return np.bincount(group[group >= 0], moments.sums.mass[group >= 0], len(groups))


def _check_balance(sums: Sums) -> None:
    """With the right propensities, each arm's weights add up to about the whole population."""
    totals = sums.weight.sum(axis=0)
    gap = np.ptp(totals)
    if gap > 6 * np.sqrt(sums.cross_sq[..., 0, 0].sum()) and gap > 0.2 * totals.mean():
        warn(
            "propensity does not fit the arms observed: "
            f"{sums.count[:, 1:].sum() / sums.count.sum():.0%} of the rows are treated. It must be "
            "each row's probability of being treated, not of being a control. If it is, one arm "
            "has lost rows (a sample ratio mismatch).",
            DesignWarning,
        )


def warn_if_arms_lack(table: ArmTable) -> None:
    """Warn when most rows of a comparison with the control are in groups that lack an arm.

    Also name the groups that lost all their rows.
    """
    if table.emptied:
        warn(
            f"Missing values leave no row in the group {table.emptied.describe(10)}. It is left "
            "out, and will count as unseen.",
            FewRowsWarning,
        )
    for arm in range(1, len(table.arms)):
        count = table.sums.count[:, [0, arm]]
        lacking = count.min(axis=1) == 0
        share = count[lacking].sum() / count.sum()
        if share <= 0.5:
            continue
        result = "No group has both arms, so the overall difference decides"
        if not lacking.all():
            result = f"{share:.0%} of the rows are in groups that lack an arm and get no estimate"
        if len(table.arms) > 2:
            result += f", for {table.arms[arm]!r} against the control"
        warn(
            f"{result}. Each distinct row of X is a group, and {_cause(table, count)}.",
            FewRowsWarning,
        )
        return


def _cause(table: ArmTable, count: Floats) -> str:
    """Name the column to blame, given each group's rows in the control and in one other arm."""
    groups = table.groups
    sizes = [len(levels) for levels in groups.levels]
    for column in reversed(range(len(sizes))):
        control, treated = (groups.codes[rows > 0, column] for rows in count.T)
        if sizes[column] <= len(table.arms) and not np.isin(control, treated).any():
            label = groups.labels[column]
            return f"column {label!r} gives away the arm: leave the treatment out of the groups"
    return (
        f"column {groups.labels[int(np.argmax(sizes))]!r} has {max(sizes):,} values: bin a "
        "continuous column with KBinsDiscretizer, or use fewer columns"
    )
