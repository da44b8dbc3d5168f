"""Moments laid out as groups by arms."""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import warn
from .._typing import Array, Floats, Label
from ..groups import Keys
from ._moments import Moments
from ._ratio import linearised
from ._sums import Sums


@dataclass(frozen=True, eq=False)
class ArmTable:
    """``sums`` of the shape (groups, arms), with the control first.

    With clusters, ``cells`` holds the finer sums, and ``places`` each one's group, arm and cluster.
    """

    groups: Keys
    arms: tuple[Label, ...]
    sums: Sums
    mass: Floats
    cells: Sums | None = None
    places: Array | None = None
    emptied: Keys | None = None

    def pair(self, arm: int, base: int = 0) -> "ArmTable":
        """Keep one arm and the one it is compared with, with every group and its share."""
        arms = self.arms[base], self.arms[arm]
        table = replace(self, arms=arms, sums=self.sums[:, [base, arm]])
        if self.cells is None or self.places is None:
            return table
        kept = np.isin(self.places[:, 1], (base, arm))
        places = self.places[kept]
        places[:, 1] = places[:, 1] == arm
        return replace(table, cells=self.cells[kept], places=places)

    def overall(self) -> Sums:
        """Return each arm's sums over all groups."""
        n_groups, n_arms = self.sums.count.shape
        flat = Sums(*(v.reshape(-1, *v.shape[2:]) for v in vars(self.sums).values()))
        return flat.combine(np.tile(np.arange(n_arms), n_groups), n_arms)


def arm_table(moments: Moments, arms: list[int]) -> ArmTable:
    """Lay out these arms, given as positions among ``moments.arms``; others are left out."""
    labels, width = moments.arms, moments.n_columns
    if "two arms" in moments.extras and len(labels) > 2:
        raise ValueError(
            f"propensity gives one chance per row, which cannot describe {len(labels)} arms. Give "
            "a data frame with one column of chances per arm, named by its label."
        )
    rank = np.full(len(labels), -1)
    rank[arms] = np.arange(len(arms))
    arm = rank[moments.keys.codes[:, width]]
    keys, cells = moments.keys, moments.sums
    if (arm < 0).any():
        keys, cells, arm = keys[arm >= 0], cells[arm >= 0], arm[arm >= 0]
    groups, group = replace(keys.columns(range(width)), names=moments.names).unique()
    sums = cells.combine(group * len(arms) + arm, len(groups) * len(arms))
    sums = sums.reshape(len(groups), len(arms))
    if "denominator" in moments.extras:
        cells, sums = linearised(cells, sums[group, arm]), linearised(sums, sums)
    mass = sums.mass.sum(axis=1)
    if "propensity" in moments.extras and len(arms) < len(labels):
        # the chance of being in these arms may differ by group, so the shares need every row
        owner = groups.locate(moments.keys.columns(range(width)))
        mass = np.bincount(owner[owner >= 0], moments.sums.mass[owner >= 0], len(groups))
    table = ArmTable(
        groups, tuple(labels[at] for at in arms), sums, mass, emptied=moments.emptied(groups)
    )
    if "cluster" in moments.extras:
        return replace(table, cells=cells, places=np.column_stack([group, arm, keys.codes[:, -1]]))
    if "propensity" in moments.extras and len(labels) == 2:
        _check_balance(sums)
    return table


def _check_balance(sums: Sums) -> None:
    """With the right chances, each arm's weights add up to about the whole population."""
    totals = sums.weight.sum(axis=0)
    gap = np.ptp(totals)
    if gap > 6 * np.sqrt(sums.cross_sq[..., 0, 0].sum()) and gap > 0.2 * totals.mean():
        warn(
            "propensity does not fit the arms observed: "
            f"{sums.count[:, 1].sum() / sums.count.sum():.0%} of the rows are treated. It must be "
            "each row's chance of being treated, not of being a control."
        )


def warn_if_thin(table: ArmTable) -> None:
    """Warn when most rows of a comparison with the control are in groups that lack an arm.

    Also name the groups that lost all their rows.
    """
    if table.emptied:
        warn(
            f"Missing values leave no row in the group {table.emptied.describe(10)}. It is left "
            "out, and will count as unseen."
        )
    for arm in range(1, len(table.arms)):
        count = table.sums.count[:, [0, arm]]
        lacking = count.min(axis=1) == 0
        part = count[lacking].sum() / count.sum()
        if part <= 0.5:
            continue
        result = "No group has both arms, so the overall difference decides"
        if not lacking.all():
            result = f"{part:.0%} of the rows are in groups that lack an arm and get no estimate"
        if len(table.arms) > 2:
            result += f", for {table.arms[arm]!r} against the control"
        warn(f"{result}. Each distinct row of X is a group, and {_why_thin(table, count)}.")
        return


def _why_thin(table: ArmTable, count: Floats) -> str:
    """Name the column to blame, given each group's rows in the control and in one other arm."""
    groups = table.groups
    sizes = [len(levels) for levels in groups.levels]
    for at in reversed(range(len(sizes))):
        control, treated = (groups.codes[rows > 0, at] for rows in count.T)
        if sizes[at] <= len(table.arms) and not np.isin(control, treated).any():
            label = groups.labels[at]
            return f"column {label!r} gives away the arm: leave the treatment out of the groups"
    return (
        f"column {groups.labels[int(np.argmax(sizes))]!r} has {max(sizes):,} values: bin a "
        "continuous column with KBinsDiscretizer, or use fewer columns"
    )
