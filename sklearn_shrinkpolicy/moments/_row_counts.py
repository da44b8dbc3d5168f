"""How many rows were read, and how many of them were used."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .._typing import Label
from ..groups import as_objects
from ._attrition import Attrition
from ._overlap import Overlap
from ._rows import Rows


@dataclass(frozen=True)
class RowCounts:
    """The rows that were ``read``, the usable ones by arm, and those that lack something.

    Counts of batches are added.
    """

    read: int = 0
    missing: int = 0
    usable: Counter[Label] = field(default_factory=Counter)
    attrition: Attrition = field(default_factory=Attrition)
    overlap: Overlap = field(default_factory=Overlap)

    @classmethod
    def of(cls, rows: Rows) -> "RowCounts":
        """Count one batch."""
        missing = 0
        if rows.keep is not None:
            missing = int((rows.arm.is_missing() | ~np.isfinite(rows.outcome)).sum())
        by_arm = np.bincount(rows.arm.positions(slice(None) if rows.keep is None else rows.keep))
        usable = Counter(dict(zip(as_objects(rows.arm.levels), by_arm.tolist(), strict=False)))
        return cls(len(rows), missing, usable, Attrition.of(rows), Overlap.of(rows))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.read + other.read,
            self.missing + other.missing,
            self.usable + other.usable,
            self.attrition + other.attrition,
            self.overlap + other.overlap,
        )

    def by_reason(self, arms: tuple[Label, ...]) -> dict[str, int]:
        """Return the rows read, and the parts that add up to them."""
        used = sum(self.usable[arm] for arm in arms)
        return {
            "read": self.read,
            "used": used,
            "missing": self.missing,
            "other_arms": self.usable.total() - used,
            "zero_weight": self.read - self.missing - self.usable.total(),
        }
