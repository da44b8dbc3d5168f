"""How many rows were read, and how many of them were used."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .._typing import Label
from ..groups import as_objects
from ._accumulate import accumulate
from ._attrition import Attrition
from ._moments import Moments, merge
from ._never_given import unrandomised_groups
from ._overlap import Overlap
from ._rows import Rows
from ._strata import Strata


@dataclass(frozen=True)
class RowCounts:
    """Counts of the rows that were ``read``, are ``usable`` in each arm, or are ``missing``.

    A row counts as missing if it lacks an outcome or an arm. The counts of two batches can be added
    with ``+``. With strata, ``by_stratum`` counts the usable rows in each stratum. ``unrandomised``
    counts, by group, the rows that were left out for having a propensity of 0 for some arm.
    """

    read: int = 0
    missing: int = 0
    usable: Counter[Label] = field(default_factory=Counter)
    attrition: Attrition = field(default_factory=Attrition)
    overlap: Overlap = field(default_factory=Overlap)
    by_stratum: Moments | None = None
    n_unrandomised: int = 0
    unrandomised: Moments | None = None

    @classmethod
    def of(cls, rows: Rows) -> "RowCounts":
        """Count one batch."""
        missing = 0
        if rows.keep is not None:
            missing = int((rows.arm.is_missing() | ~np.isfinite(rows.outcome)).sum())
        by_arm = np.bincount(rows.arm.positions(slice(None) if rows.keep is None else rows.keep))
        usable = Counter(dict(zip(as_objects(rows.arm.levels), by_arm.tolist(), strict=False)))
        by_stratum = None
        if rows.strata:
            bare = Rows([], None, rows.arm, rows.outcome, strata=rows.strata, keep=rows.keep)
            by_stratum = accumulate(bare)
        return cls(
            len(rows),
            missing,
            usable,
            Attrition.of(rows),
            Overlap.of(rows),
            by_stratum,
            n_unrandomised=0 if rows.unrandomised is None else len(rows.unrandomised),
            unrandomised=unrandomised_groups(rows),
        )

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.read + other.read,
            self.missing + other.missing,
            self.usable + other.usable,
            self.attrition + other.attrition,
            self.overlap + other.overlap,
            _merged(self.by_stratum, other.by_stratum),
            self.n_unrandomised + other.n_unrandomised,
            _merged(self.unrandomised, other.unrandomised),
        )

    def by_reason(self, arms: tuple[Label, ...]) -> dict[str, int]:
        """Return the rows read, and the parts that add up to them."""
        used = sum(self.usable[arm] for arm in arms)
        counts = {
            "read": self.read,
            "used": used,
            "missing": self.missing,
            "other_arms": self.usable.total() - used,
            "zero_weight": self.read - self.missing - self.usable.total() - self.n_unrandomised,
        }
        if self.n_unrandomised:
            counts["not_randomised"] = self.n_unrandomised
        if self.by_stratum is None:
            return counts
        left_out = int(Strata.of_moments(self.by_stratum).people_left_out(arms))
        return counts | {"used": used - left_out, "one_arm_strata": left_out}


def _merged(*tables: Moments | None) -> Moments | None:
    present = [table for table in tables if table is not None]
    return merge(present) if present else None
